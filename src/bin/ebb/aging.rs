//! Pointing out that scores are 0 only because the events are old.

use crate::args::At;
use crate::output;
use ebbdb::{Db, Timestamp};
use std::sync::atomic::{AtomicBool, Ordering};

/// A score under this has decayed to nothing.
const NEGLIGIBLE: f64 = 1e-6;

/// Whether none of `scores` is worth the name, as when there are none.
fn are_negligible(scores: impl IntoIterator<Item = f64>) -> bool {
    scores.into_iter().all(|score| score.abs() < NEGLIGIBLE)
}

/// Suggests `--at latest` if it would bring back `scores`. `scores_at` asks again with another
/// clock. That is done at most once in a run, which may print thousands of pages.
pub(crate) fn note_if_decayed(
    db: &Db,
    at: Option<At>,
    scores: impl IntoIterator<Item = f64>,
    scores_at: impl FnOnce(Timestamp) -> ebbdb::Result<Vec<f64>>,
) {
    static HAS_ASKED: AtomicBool = AtomicBool::new(false);
    let Some(latest) = db.latest_event_time() else {
        return;
    };
    // Relaxed, since only one thread prints.
    if at.is_some() || !are_negligible(scores) || HAS_ASKED.swap(true, Ordering::Relaxed) {
        return;
    }
    if scores_at(latest).is_ok_and(|scores| !are_negligible(scores)) {
        output::note(format_args!(
            "Every score is 0 or nearly so, because the data is old: its newest event is from \
             {latest}. Use --at latest to rank as of then."
        ));
    }
}
