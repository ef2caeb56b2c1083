//! `import`: check every file, and only then write them.
//!
//! [`Plan::check`] reads the files without writing anything. [`Resume`] then writes each, from
//! where any earlier import of it stopped.

mod checked;
mod checker;
mod continuations;
mod event_files;
mod events;
mod faults;
mod growth;
mod kinds;
mod others;
mod plan;
mod progress;
mod record_file;
mod records;
mod resume;
mod sorter;
mod spool;

pub(crate) use checked::Checked;
pub(crate) use events::event;
pub(crate) use kinds::{DEFAULT_KIND, Kinds};
pub(crate) use plan::Plan;
pub(crate) use records::Record;

use crate::args::Import;
use crate::input::{Role, Sheet};
use crate::output::{self, Unit, count};
use crate::session;
use anyhow::Result;
use ebbdb::Db;
use resume::Resume;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// How often the progress of indexing is redrawn.
const REDRAW: Duration = Duration::from_millis(200);

pub(crate) fn run(args: &Import) -> Result<()> {
    let started = Instant::now();
    let present = session::open_if_present(&args.db)?;
    let schema = present.as_ref().map(Db::schema).unwrap_or_default();
    let mut resumes = Vec::new();
    let mut plan = Plan::check(&args.files, &schema, |sheet| {
        let resume = Resume::find(present.as_ref(), sheet, args)?;
        note_earlier_import(sheet, resume.as_ref());
        let known_rows = resume.as_ref().map(|resume| resume.known_rows);
        resumes.extend(resume);
        Ok(known_rows)
    })?;
    if args.dry_run {
        for file in &plan.files {
            let name = file.name();
            let role = file.role().name();
            output::note(format_args!(
                "{name}: {} {role} would be imported",
                count(file.len())
            ));
        }
        output::note("Nothing was written.");
        return Ok(());
    }

    let db = match present {
        Some(db) => db,
        None => session::create(&args.db)?,
    };
    write(&db, &mut plan, &resumes)?;
    catch_up(&db)?;
    let stats = db.stats();
    db.shutdown()?;
    let items = count(stats.items);
    let users = count(stats.users);
    let signals = count(stats.signals);
    output::note(format_args!(
        "{} has {items} items, {users} users and {signals} signals ({:.1} s)",
        args.db.display(),
        started.elapsed().as_secs_f64()
    ));
    Ok(())
}

fn note_earlier_import(sheet: &Sheet, resume: Option<&Resume>) {
    let name = sheet.name();
    match resume.map(|resume| resume.known_rows) {
        None => output::note(format_args!(
            "{name}: skipped, as it has been imported already; --again imports it once more"
        )),
        Some(0) => {}
        Some(rows) => output::note(format_args!(
            "{name}: its first {} rows have been imported already, and are left out",
            count(rows)
        )),
    }
}

/// Writes the plan. There is one of `resumes` for each of its files.
fn write(db: &Db, plan: &mut Plan, resumes: &[Resume]) -> Result<()> {
    let items_before = db.stats().items;
    plan.define_fields(db)?;
    for (file, resume) in plan.files.iter_mut().zip(resumes) {
        if file.role() == Role::Users {
            write_file(db, file, resume, items_before)?;
        }
    }
    // Cohorts are defined once their users are in, so that those users' earlier signals count.
    plan.define_rankings(db)?;
    for (file, resume) in plan.files.iter_mut().zip(resumes) {
        if file.role() != Role::Users {
            write_file(db, file, resume, items_before)?;
        }
    }
    Ok(())
}

fn write_file(db: &Db, file: &mut Checked, resume: &Resume, items_before: u64) -> Result<()> {
    let written = resume.write(db, file)?;
    let role = file.role();
    let mut remark = String::new();
    if role == Role::Events && written.applied < written.rows {
        let ignored = count(written.rows - written.applied);
        remark = format!(
            ", of which {ignored} were duplicates, once-per-user repeats or for deleted items"
        );
    } else if role == Role::Items {
        let replaced = written.rows.saturating_sub(db.stats().items - items_before);
        if replaced > 0 {
            remark = format!(
                ", of which {} replaced one with the same id",
                count(replaced)
            );
        }
    }
    let name = file.name();
    let rows = count(written.rows);
    output::note(format_args!(
        "{name}: imported {rows} {}{remark}",
        role.name()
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
