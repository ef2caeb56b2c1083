//! What to do about a file that has been corrected, or that overlaps an earlier one.
//!
//! Its repeats are left out if they surely are the same events. Where that is unclear, the import
//! stops.

use super::event_files::{EventFile, EventFiles, KEEP_EVERY_ROW};
use super::repeats::{self, Common, Comparison};
use super::resume::START_ANEW;
use super::spool::{DATABASE, Standing, UNDATED, time_of};
use super::verdict::{Evidence, Verdict};
use super::{editions, known_ids, undated};
use crate::args::Overlap;
use crate::output::{self, Unit, count};
use anyhow::{Result, bail};
use ebbdb::{Db, Exported, Timestamp};

const ROWS_BETWEEN_REDRAWS: u64 = 4096;

/// Marks the repeats among `events` that are to be left out. With no `choice`, that is worked out.
pub(super) fn settle(
    events: &mut EventFiles,
    db: Option<&Db>,
    choice: Option<Overlap>,
) -> Result<()> {
    if choice == Some(Overlap::Keep) {
        return Ok(());
    }
    let has_read_database = db.map_or(Ok(false), |db| read_database(events, db))?;
    if choice.is_none() {
        check_known_ids(events)?;
    }
    let mut common = vec![Common::default(); events.files.len()];
    if has_read_database || do_files_meet(&events.files) {
        let end = |file: &EventFile| file.tally.times().map_or(UNDATED, |(_, last)| last);
        let ends: Vec<i64> = events.files.iter().map(end).collect();
        let comparison = repeats::compare(&mut events.spool, &ends)?;
        if choice == Some(Overlap::Skip) || decide(events, &comparison, db)? {
            common = comparison.common[1..].to_vec();
            events.left_out = comparison.repeats;
        }
    }

    for (file, common) in events.files.iter().zip(common) {
        let name = file.sheet.name();
        if common.repeats > 0 {
            output::note(format_args!(
                "{name}: rows that repeat earlier events are left out, {} in all; --overlap keep \
                 counts them too",
                count(common.repeats)
            ));
        } else if let Some(db) = db.filter(|_| file.tally.with_known_ids == 0)
            && let Some(likeness) = editions::find_earlier(db, file)?
        {
            bail!(
                "{name}: row for row, it has the {likeness} of a file that has been imported. If \
                 it is a correction of that one, its events would count twice. {START_ANEW}\nIf \
                 they are other events, settle it with --overlap keep."
            );
        }
    }
    Ok(())
}

/// Whether some two files have events of the same time.
fn do_files_meet(files: &[EventFile]) -> bool {
    let mut spans: Vec<(i64, i64)> = files.iter().filter_map(|file| file.tally.times()).collect();
    spans.sort_unstable();
    spans.windows(2).any(|pair| pair[1].0 <= pair[0].1)
}

/// Adds to the spool the events of `db` that a file could repeat, and confirms the rows with known
/// ids. False if there was no need, as when the files are all newer.
fn read_database(events: &mut EventFiles, db: &Db) -> Result<bool> {
    let signals = db.stats().signals;
    let latest = db.latest_event_time().map(Timestamp::as_micros);
    let spans = || events.files.iter().filter_map(|file| file.tally.dated);
    let first = spans().map(|(first, _)| first).min();
    let last = spans().map(|(_, last)| last).max();
    let dated = first
        .zip(last)
        .filter(|_| first <= latest)
        .map(|(first, last)| first..=last);
    let undated = undated::last_import(db)?.filter(|_| events.undated() > 0);
    let has_only_this_log = matches!(&events.files[..], [log] if signals <= log.known_rows);
    let may_repeat = (dated.is_some() || undated.is_some()) && !has_only_this_log;
    if !may_repeat && events.known_ids.rows == 0 {
        return Ok(false);
    }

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
        events.known_ids.confirm(&signal);
        if undated.as_ref().is_some_and(|span| span.contains(&time)) {
            signal.time = None;
        } else if !dated.as_ref().is_some_and(|span| span.contains(&time)) {
            return Ok(());
        }
        events.spool.push(&signal, DATABASE, Standing::Stored)
    })?;
    drop(bar);

    if retained < signals && first.is_some_and(|first| first < earliest) {
        output::warn(format_args!(
            "{}: some rows are older than any event that the database has kept, so if they have \
             been imported before, they will count twice",
            events.name()
        ));
    }
    Ok(true)
}

/// A few such rows may be of events that have since been taken back or moved to another user.
fn check_known_ids(events: &EventFiles) -> Result<()> {
    let Some((unconfirmed, (origin, line))) = events.known_ids.unconfirmed() else {
        return Ok(());
    };
    let found = format!(
        "{}: its id is that of another event in the database, so it would not count. That holds \
         for {}",
        events.sheet(origin).place(line),
        output::counted(unconfirmed, "rows")
    );
    if unconfirmed * 2 >= events.known_ids.rows {
        bail!("{found}; {KEEP_EVERY_ROW}, or to leave such rows out, with --overlap skip");
    }
    output::warn(found);
    Ok(())
}

/// Whether the repeats are to be left out. It is the same for all files, so that an import that is
/// interrupted has only that to remember.
fn decide(events: &EventFiles, comparison: &Comparison, db: Option<&Db>) -> Result<bool> {
    let may_have_lost_ids = db.map_or(Ok(false), known_ids::may_have_expired)?;
    let mut all_earlier = db.map_or(0, |db| db.stats().signals);
    let mut verdicts = Vec::new();
    for (file, common) in events.files.iter().zip(&comparison.common[1..]) {
        let evidence = Evidence {
            file: &file.tally,
            common,
            twins: comparison.share_of_twins(),
            all_earlier,
            may_have_lost_ids,
        };
        if common.repeats > 0 {
            verdicts.push((file, common.repeats, evidence.verdict()));
        }
        all_earlier += file.tally.new_rows() - common.repeats;
    }

    let leaves_out = verdicts
        .iter()
        .any(|(_, _, verdict)| *verdict == Verdict::Same);
    for (file, repeats, verdict) in verdicts {
        let name = file.sheet.name();
        let found = format!(
            "{name}: {} of its {} rows look like events that are there already",
            count(repeats),
            count(file.tally.rows)
        );
        let options = "--overlap skip to leave those out, or --overlap keep to count them again";
        match verdict {
            Verdict::Same => {}
            Verdict::Chance if !leaves_out => output::warn(format_args!(
                "{found}. That could be by chance, so they are counted; --overlap skip leaves \
                 them out"
            )),
            Verdict::Chance | Verdict::Unsure => {
                bail!("{found}, and would count twice; settle it with {options}")
            }
            Verdict::MayBeEdited => bail!(
                "{found}, and would count twice; settle it with {options}.\nIf a row that had been \
                 imported was changed, its old version counts too. {START_ANEW}"
            ),
        }
    }
    Ok(leaves_out)
}
