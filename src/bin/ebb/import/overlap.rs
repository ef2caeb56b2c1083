//! What to do about a file that has been corrected, or that overlaps an earlier one.
//!
//! Its repeats are left out if they surely are the same events. But two people can view one item in
//! one second, so a few rows that look alike prove nothing, and where it stays unclear, the import
//! stops.

use super::event_files::{EventFile, EventFiles};
use super::repeats::{self, Against, Common, Compared, Comparison};
use super::resume::START_ANEW;
use super::spool::{DATABASE, UNDATED, time_of};
use super::{event_ids, undated};
use crate::args::Overlap;
use crate::output::{self, Unit, count};
use anyhow::{Result, bail};
use ebbdb::{Db, Exported, Timestamp};

/// Over the span of the repeats, this share of one side's events must be repeats for it to be an
/// overlap.
const USUAL_SHARE: f64 = 0.5;
/// The same, where that many could look alike by chance.
const STRICT_SHARE: f64 = 0.99;
/// They could if this share of events have a twin in their own file.
const MANY_TWINS: f64 = 0.1;
/// Events with users and times that are this much likelier to have a repeat than a twin are not
/// alike by chance, if there are [`ENOUGH`] of them to tell.
const ODDS: f64 = 4.0;
const ENOUGH: u64 = 20;
const ROWS_BETWEEN_REDRAWS: u64 = 4096;

/// What a file's repeats are taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// Other events that look the same.
    Chance,
    Same,
    /// Probably the same, but they have no users or no times to show it.
    Vague,
    /// The same, but other rows may be new versions of events that are there too.
    MayBeEdited,
}

/// What the database holds beside the events that were compared.
#[derive(Default)]
struct Held {
    signals: u64,
    /// The time before which retention may have dropped some.
    dropped_before: Option<i64>,
}

/// Marks the repeats among `events` that are to be left out. With no `choice`, that is worked out.
pub(super) fn settle(
    events: &mut EventFiles,
    db: Option<&Db>,
    choice: Option<Overlap>,
) -> Result<()> {
    if choice == Some(Overlap::Keep) {
        return Ok(());
    }
    let trusts_ids = choice.is_none() && db.map_or(Ok(true), event_ids::are_all_remembered)?;
    let files: Vec<Compared> = events
        .files
        .iter()
        .map(|file| how_to_compare(file, trusts_ids))
        .collect();
    let held = match db {
        Some(db) => add_held(events, &files, db)?,
        None => None,
    };
    if held.is_none() && !do_files_meet(&events.files) {
        return Ok(());
    }
    let held = held.unwrap_or_default();
    let comparison = repeats::compare(&mut events.spool, &files)?;
    warn_of_dropped(events, &held);
    if choice == Some(Overlap::Skip) || decide(events, &comparison, &held)? {
        for (file, common) in with_repeats(events, &comparison) {
            let repeats = count(common.repeats);
            let name = file.sheet.name();
            output::note(format_args!(
                "{name}: {repeats} rows repeat events that are there already, and are left out; --overlap keep counts them too"
            ));
        }
        events.left_out = comparison.repeats;
    }
    Ok(())
}

fn how_to_compare(file: &EventFile, trusts_ids: bool) -> Compared {
    let against = if file.known_rows > 0 || (file.has_ids() && trusts_ids) {
        // What a log has gained at its end is new, and the database itself drops a known id.
        Against::Nothing
    } else if file.has_ids() {
        Against::Database
    } else {
        Against::All
    };
    let last = file.times().map_or(UNDATED, |(_, last)| last);
    Compared { against, last }
}

/// Whether some two files have events of the same time.
fn do_files_meet(files: &[EventFile]) -> bool {
    let mut spans: Vec<(i64, i64)> = files.iter().filter_map(EventFile::times).collect();
    spans.sort_unstable();
    spans.windows(2).any(|pair| pair[1].0 <= pair[0].1)
}

/// Adds to the spool the events of `db` that a file could repeat. `None` if there can be none, as
/// when the files are all newer, which spares reading the database.
fn add_held(events: &mut EventFiles, files: &[Compared], db: &Db) -> Result<Option<Held>> {
    let compared = || {
        let both = events.files.iter().zip(files);
        both.filter(|(_, it)| it.against != Against::Nothing)
            .map(|(file, _)| file)
    };
    let latest = db.latest_event_time().map(Timestamp::as_micros);
    let first = compared()
        .filter_map(|file| file.dated)
        .map(|(first, _)| first)
        .min();
    let last = compared()
        .filter_map(|file| file.dated)
        .map(|(_, last)| last)
        .max();
    let dated = first
        .zip(last)
        .filter(|_| first <= latest)
        .map(|(first, last)| first..=last);
    let has_undated = compared().any(|file| file.undated > 0);
    let undated = undated::last_import(db)?.filter(|_| has_undated);
    if dated.is_none() && undated.is_none() {
        return Ok(None);
    }

    let signals = db.stats().signals;
    let bar = output::progress("comparing with the database", signals, Unit::Rows);
    let mut retained = 0;
    let mut earliest = i64::MAX;
    db.export(|exported| {
        let Exported::Signal(mut signal) = exported else {
            return Ok(());
        };
        let time = time_of(&signal);
        retained += 1;
        earliest = earliest.min(time);
        if retained % ROWS_BETWEEN_REDRAWS == 0 {
            bar.set_position(retained);
        }
        if undated.as_ref().is_some_and(|span| span.contains(&time)) {
            signal.time = None;
        } else if !dated.as_ref().is_some_and(|span| span.contains(&time)) {
            return Ok(());
        }
        events.spool.push(&signal, DATABASE)
    })?;
    Ok(Some(Held {
        signals,
        dropped_before: (retained < signals).then_some(earliest),
    }))
}

fn warn_of_dropped(events: &EventFiles, held: &Held) {
    let is_older = |file: &&EventFile| {
        file.dated
            .zip(held.dropped_before)
            .is_some_and(|((first, _), before)| first < before)
    };
    if let Some(file) = events.files.iter().find(is_older) {
        output::warn(format_args!(
            "{}: some rows are older than any event that the database has kept, so if they have been \
             imported before, they will count twice",
            file.sheet.name()
        ));
    }
}

fn with_repeats<'a>(
    events: &'a EventFiles,
    comparison: &'a Comparison,
) -> impl Iterator<Item = (&'a EventFile, &'a Common)> {
    let both = events.files.iter().zip(&comparison.common[1..]);
    both.filter(|(_, common)| common.repeats > 0)
}

/// Whether the repeats are to be left out. It is the same for all files, so that an import that is
/// interrupted has only that to remember.
fn decide(events: &EventFiles, comparison: &Comparison, held: &Held) -> Result<bool> {
    let mut verdicts = Vec::new();
    let mut all_earlier = held.signals;
    for (file, common) in events.files.iter().zip(&comparison.common[1..]) {
        if common.repeats > 0 {
            let verdict = judge(file, common, comparison.share_of_twins(), all_earlier);
            verdicts.push((file, common.repeats, verdict));
        }
        all_earlier += file.rows - common.repeats;
    }

    let leaves_out = verdicts
        .iter()
        .any(|(_, _, verdict)| *verdict == Verdict::Same);
    for (file, repeats, verdict) in verdicts {
        let name = file.sheet.name();
        let found = format!(
            "{name}: {} of its {} rows look like events that are there already",
            count(repeats),
            count(file.rows)
        );
        let options = "--overlap skip to leave those out, or --overlap keep to count them again";
        match verdict {
            Verdict::Same => {}
            Verdict::Chance if !leaves_out => output::warn(format_args!(
                "{found}. So few may do so by chance, and they are counted; --overlap skip leaves them out"
            )),
            Verdict::Chance | Verdict::Vague => bail!(
                "{found}, and would count twice; settle it with {options}\nNothing was written."
            ),
            Verdict::MayBeEdited => bail!(
                "{found}, and would count twice; settle it with {options}.\nIf a row that had been \
                 imported was changed, its old version counts too. {START_ANEW}\nNothing was written."
            ),
        }
    }
    Ok(leaves_out)
}

/// `all_earlier` is how many events the database and the earlier files have, of any time.
fn judge(file: &EventFile, common: &Common, twins: f64, all_earlier: u64) -> Verdict {
    let (Some(span), Some(extent)) = (common.span, common.extent) else {
        return Verdict::Chance;
    };
    let repeats = common.repeats;
    let within = span.counts();
    let share_of = |events: u64| repeats as f64 / events as f64;
    let share = share_of(within.own.min(within.earlier));
    let is_vague = common.vague > 0;
    // The file starts at the instant at which the earlier events end, as when a log is cut in two.
    let is_at_seam = span.last == extent.first
        && span.last < extent.last
        && extent.counts().earlier == within.earlier;

    let is_overlap = if span.first == UNDATED {
        repeats > 1 && share_of(within.earlier) >= STRICT_SHARE
    } else if !is_vague && twins == 0.0 {
        true
    } else if is_at_seam {
        repeats == within.earlier
    } else {
        let needed = if twins > MANY_TWINS {
            STRICT_SHARE
        } else {
            USUAL_SHARE
        };
        share >= needed || (!is_vague && repeats >= ENOUGH && share > ODDS * twins)
    };
    if !is_overlap {
        return Verdict::Chance;
    }

    let lacks_none = extent.counts().earlier == repeats;
    let is_unedited =
        repeats == file.rows || repeats == all_earlier || (lacks_none && !common.fills_gaps);
    if file.has_ids() {
        // While the database still knows these ids, it leaves the same rows out unasked.
        Verdict::Same
    } else if is_vague {
        Verdict::Vague
    } else if is_unedited {
        Verdict::Same
    } else {
        Verdict::MayBeEdited
    }
}
