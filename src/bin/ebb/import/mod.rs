//! `import`: check every file, and only then write them.
//!
//! [`Plan::check`] reads the files without writing anything. A [`Writer`] then writes each, from
//! where any earlier import of it stopped.

mod checked;
mod checker;
mod continuations;
mod editions;
mod event_files;
mod event_ids;
mod events;
mod faults;
mod growth;
mod kinds;
mod known_ids;
mod others;
mod overlap;
mod plan;
mod positions;
mod progress;
mod record_file;
pub(crate) mod records;
mod repeats;
mod resume;
mod sheets;
mod sorter;
mod spool;
mod undated;
mod verdict;
mod writer;

pub(crate) use checked::Checked;
pub(crate) use events::event;
pub(crate) use kinds::{DEFAULT_KIND, Kinds};
pub(crate) use plan::Plan;
pub(crate) use records::Record;

use crate::args::{Import, Overlap, Usage};
use crate::input::Role;
use crate::output::{self, Unit, count, counted};
use crate::session;
use anyhow::{Result, anyhow};
use ebbdb::{Db, Timestamp};
use event_files::EventFiles;
use progress::{AMONG_OTHERS, FINISHED};
use record_file::RecordFile;
use resume::{Resume, Resumes};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use writer::Writer;

/// After this long, the default half-life has left little of any score.
const OLD_SECONDS: i64 = 7 * 24 * 60 * 60;
/// How often the progress of indexing is redrawn.
const REDRAW: Duration = Duration::from_millis(200);

pub(crate) fn run(args: &Import) -> Result<()> {
    let started = Instant::now();
    let present = session::open_if_present(&args.db)?;
    let mut resumes = Resumes::new(present.as_ref(), args);
    let (mut plan, of_all_events) =
        check(args, present.as_ref(), &mut resumes).map_err(|error| {
            if error.is::<Usage>() {
                error
            } else {
                anyhow!("{error:#}\nNothing was written.")
            }
        })?;
    if args.dry_run {
        for file in &plan.files {
            let name = file.name();
            let rows = counted(file.len(), file.role().name());
            output::note(format_args!("{name}: {rows} would be imported"));
        }
        output::note("Nothing was written.");
        return Ok(());
    }

    let db = match &present {
        Some(db) => db.clone(),
        None => session::create(&args.db)?,
    };
    write_records(&db, &plan, &resumes.of_records)?;
    if let Some((events, resume)) = plan.events().zip(of_all_events) {
        write_events(&db, events, &resume, &resumes)?;
    }
    catch_up(&db)?;
    let stats = db.stats();
    db.shutdown()?;
    let items = counted(stats.items, "items");
    let users = counted(stats.users, "users");
    let signals = counted(stats.signals, "signals");
    output::note(format_args!(
        "{} has {items}, {users} and {signals} ({:.1} s)",
        args.db.display(),
        started.elapsed().as_secs_f64()
    ));
    let is_old = |latest: &Timestamp| db.now().as_secs() - latest.as_secs() > OLD_SECONDS;
    if let Some(latest) = stats
        .latest_event
        .filter(is_old)
        .filter(|_| plan.events().is_some())
    {
        output::note(format_args!(
            "Its newest event is from {latest}, and scores decay with the clock, so give --at \
             latest to queries."
        ));
    }
    Ok(())
}

/// All that comes before writing. Gives the plan, and where its events are taken up.
fn check(
    args: &Import,
    db: Option<&Db>,
    resumes: &mut Resumes<'_>,
) -> Result<(Plan, Option<Resume>)> {
    let mut plan = Plan::check(&args.files, db, |sheet| resumes.add(sheet))?;
    resumes.note_skipped();
    let mut of_all_events = resumes.of_all_events()?;
    if let Some((events, resume)) = plan.events().zip(of_all_events.as_mut())
        && !resume.start.is_finished()
    {
        let choice = resume
            .overlap
            .or(args.files.overlap)
            .or(args.again.then_some(Overlap::Keep));
        overlap::settle(events, db, choice)?;
        resume.manner.leaves_out_repeats |= !events.left_out.is_empty();
    }
    Ok((plan, of_all_events))
}

/// Writes the plan, all but its events. There is one of `resumes` for each of those files.
fn write_records(db: &Db, plan: &Plan, resumes: &[Resume]) -> Result<()> {
    let files = || plan.record_files().zip(resumes);
    plan.define_fields(db)?;
    for (file, resume) in files().filter(|(file, _)| file.sheet.role() == Role::Users) {
        write_record_file(db, file, resume)?;
    }
    // Cohorts are defined once their users are in, so that those users' earlier signals count.
    plan.define_rankings(db)?;
    for (file, resume) in files().filter(|(file, _)| file.sheet.role() != Role::Users) {
        write_record_file(db, file, resume)?;
    }
    Ok(())
}

fn write_record_file(db: &Db, file: &RecordFile, resume: &Resume) -> Result<()> {
    let name = file.sheet.name();
    let role = file.sheet.role();
    let items_before = db.stats().items;
    positions::store(db, [resume.manner_fact()])?;
    let mut writer = Writer::new(db, resume, name, file.records);
    file.each(|record| writer.add(Some(record)))?;
    let written = writer.finish()?;

    let replaced = written
        .rows
        .saturating_sub(db.stats().items.saturating_sub(items_before));
    let mut remark = String::new();
    if role == Role::Items && replaced > 0 {
        remark = format!(
            ", of which {} replaced one with the same id",
            count(replaced)
        );
    }
    output::note(format_args!(
        "{name}: imported {}{remark}",
        counted(written.rows, role.name())
    ));
    Ok(())
}

fn write_events(
    db: &Db,
    events: &mut EventFiles,
    resume: &Resume,
    resumes: &Resumes<'_>,
) -> Result<()> {
    let mut facts: Vec<_> = events.files.iter().flat_map(growth::facts).collect();
    facts.extend([resume.manner_fact(), resume.reaching(0)]);
    facts.extend(resumes.marks(resume, AMONG_OTHERS));
    positions::store(db, facts)?;
    if events.files.iter().any(|file| file.tally.with_ids > 0) {
        known_ids::note_import(db)?;
    }
    if events.undated() > 0 {
        undated::note_start(
            db,
            resume.start.rows > 0 || resume.manner.leaves_out_repeats,
        )?;
    }

    let name = events.name();
    let mut writer = Writer::new(db, resume, &name, events.rows());
    events.each(|record| writer.add(record))?;
    let written = writer.finish()?;

    if events.undated() > 0 {
        undated::note_end(db)?;
    }
    let facts = events.files.iter().flat_map(editions::facts);
    positions::store(db, facts.chain(resumes.marks(resume, FINISHED)))?;

    let mut remark = String::new();
    if written.applied < written.rows {
        let ignored = count(written.rows - written.applied);
        remark = format!(
            ", of which {ignored} did not count, as duplicates, once-per-user repeats or for deleted items"
        );
    }
    output::note(format_args!(
        "{name}: imported {}{remark}",
        counted(written.rows, "events")
    ));
    Ok(())
}

/// Flushes, showing how much indexing and learning is left.
fn catch_up(db: &Db) -> Result<()> {
    let left = || {
        let stats = db.stats();
        stats.indexing_lag + stats.learning_lag
    };
    let total = left();
    let (finished, finishing) = mpsc::channel();
    let bar = output::progress("indexing", total, Unit::Rows);
    std::thread::scope(|scope| {
        scope.spawn(move || finished.send(db.flush()));
        loop {
            match finishing.recv_timeout(REDRAW) {
                Ok(flushed) => return Ok(flushed?),
                Err(RecvTimeoutError::Timeout) => bar.set_position(total.saturating_sub(left())),
                Err(panicked) => return Err(panicked.into()),
            }
        }
    })
}
