//! `import`: check every file, and only then write them.

mod events;
mod growth;
mod plan;
mod records;
mod resume;
mod spool;

pub(crate) use events::{COHORTS, Kinds, event};
pub(crate) use plan::Plan;
pub(crate) use records::{ARCHIVED, EDGE_KINDS, Record, edge_kind};

use crate::args::Import;
use crate::input::{Role, Sheet};
use crate::output::{self, count};
use crate::session;
use anyhow::Result;
use ebbdb::Db;
use resume::Resume;
use std::time::Instant;

pub(crate) fn run(args: &Import) -> Result<()> {
    let started = Instant::now();
    let present = session::open_if_present(&args.db)?;
    let resume = |sheet: &Sheet| Resume::find(present.as_ref(), sheet, args);
    let wanted = |sheet: &Sheet| {
        let known = resume(sheet)?.map(|resume| resume.known);
        let name = sheet.name();
        match known {
            None => output::note(format_args!(
                "{name}: skipped, as it has been imported already; --again imports it once more"
            )),
            Some(0) => {}
            Some(rows) => output::note(format_args!(
                "{name}: its first {} rows have been imported already, and are left out",
                count(rows)
            )),
        }
        Ok(known)
    };
    let mut plan = Plan::check(
        &args.files,
        &present.as_ref().map(Db::schema).unwrap_or_default(),
        wanted,
    )?;
    if args.dry_run {
        for file in &plan.files {
            output::note(format_args!(
                "{}: {} {} would be imported",
                file.sheet.name(),
                count(file.rows),
                file.sheet.role().name()
            ));
        }
        output::note("Nothing was written.");
        return Ok(());
    }
    let db = present
        .clone()
        .map_or_else(|| session::create(&args.db), Ok)?;
    let items_before = db.stats().items;
    plan.define_fields(&db)?;
    // Cohorts are defined once their users are in, so that those users' earlier signals count.
    for roles in [
        &[Role::Users][..],
        &[Role::Items, Role::Edges, Role::Events],
    ] {
        for file in plan
            .files
            .iter_mut()
            .filter(|file| roles.contains(&file.sheet.role()))
        {
            let Some(resume) = resume(&file.sheet)? else {
                continue;
            };
            let written = resume.write(&db, file)?;
            let role = file.sheet.role();
            let remark = match role {
                Role::Events if written.applied < written.rows => format!(
                    ", of which {} were duplicates, once-per-user repeats or for deleted items",
                    count(written.rows - written.applied)
                ),
                Role::Items => Some(written.rows.saturating_sub(db.stats().items - items_before))
                    .filter(|&replaced| replaced > 0)
                    .map(|replaced| {
                        format!(
                            ", of which {} replaced one with the same id",
                            count(replaced)
                        )
                    })
                    .unwrap_or_default(),
                _ => String::new(),
            };
            output::note(format_args!(
                "{}: imported {} {}{remark}",
                file.sheet.name(),
                count(written.rows),
                role.name()
            ));
        }
        if roles == [Role::Users] {
            plan.define_rankings(&db)?;
        }
    }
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

/// Flushes, showing how much indexing and learning is left.
fn catch_up(db: &Db) -> Result<()> {
    let left = || Some(db.stats()).map_or(0, |stats| stats.indexing_lag + stats.learning_lag);
    let total = left();
    let (finished, finishing) = std::sync::mpsc::channel();
    let progress = output::progress("indexing", total, false);
    std::thread::scope(|scope| {
        scope.spawn(move || finished.send(db.flush()));
        loop {
            match finishing.recv_timeout(std::time::Duration::from_millis(200)) {
                Err(std::sync::mpsc::RecvTimeoutError::Timeout) => {
                    progress.set_position(total.saturating_sub(left()));
                }
                outcome => return Ok(outcome??),
            }
        }
    })
}
