//! An item's popularity, as the features of `for_you` see it.

use crate::model::{DEFAULT_HALF_LIVES, ItemOrd, Micros, Timestamp};
use crate::state::{ColumnKey, ColumnReader, DecayScale, Items, Layout, ReadGuard};

/// Added before a logarithm, so that no signal at all is a little worse than one old signal.
const FLOOR: f64 = 0.3;
/// Keeps a score within the range of an `f32`.
const MAX_SCORE: f64 = 1e30;

/// The logarithms of an item's decayed scores at each of [`Self::HALF_LIVES`], with each user
/// counted once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Popularity(pub(super) [f32; Popularity::LANES]);

impl Popularity {
    pub(crate) const LANES: usize = DEFAULT_HALF_LIVES.len();
    pub(crate) const HALF_LIVES: [Micros; Self::LANES] = DEFAULT_HALF_LIVES;

    // The lane of each half-life.
    pub(crate) const HOUR: usize = 0;
    pub(crate) const DAY: usize = 1;
    pub(crate) const WEEK: usize = 2;
    pub(crate) const MONTH: usize = 3;
    pub(crate) const YEAR: usize = 4;

    /// The half-life at which a cohort's interest is compared with everyone's.
    pub(crate) const COHORT_HALF_LIFE: Micros = Self::HALF_LIVES[Self::MONTH];

    pub(crate) fn of(scores: [f64; Self::LANES]) -> Self {
        Self(scores.map(logarithm))
    }

    /// A function that reads an item's scores at `time` from its cells.
    pub(crate) fn scores_from_cells<'a>(
        items: &'a Items,
        layout: &'a Layout,
        time: Timestamp,
        guard: &'a ReadGuard,
    ) -> impl Fn(ItemOrd) -> [f64; Self::LANES] {
        let lanes = Self::HALF_LIVES.map(|half_life| {
            let reader = ColumnReader::new(items, layout, ColumnKey::DistinctUsers(half_life));
            (reader, DecayScale::new(half_life, time))
        });
        move |item| {
            let lanes = lanes.each_ref();
            lanes.map(|(reader, scale)| scale.read(reader.read(item, guard)))
        }
    }

    #[inline]
    pub(super) fn at(&self, lane: usize) -> f64 {
        self.0[lane].into()
    }

    /// How far the item's week stands above its year.
    #[inline]
    pub(super) fn momentum(&self) -> f64 {
        self.at(Self::WEEK) - self.at(Self::YEAR)
    }

    /// How far the item's score in a cohort falls short of its score with everyone. It is never
    /// above zero, so one member's repeats cannot lift an item above its standing with everyone.
    pub(crate) fn cohort_share(&self, score: f64) -> f32 {
        (logarithm(score) - self.0[Self::MONTH]).min(0.0)
    }
}

/// A negative score is mirrored around that of 0, so an item with more against it than for it falls
/// below one with nothing.
fn logarithm(score: f64) -> f32 {
    let size = (FLOOR + score.abs().min(MAX_SCORE)) as f32;
    if score < 0.0 {
        2.0 * (FLOOR as f32).ln() - size.ln()
    } else {
        size.ln()
    }
}
