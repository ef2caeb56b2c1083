//! The commands that change one thing, or look after the files.

use crate::args::{Edit, Usage};
use crate::output::{self, note};
use crate::request;
use crate::session::{self, open};
use crate::update;
use anyhow::{Result, anyhow, bail, ensure};
use ebbdb::{Db, Edge};
use std::path::{Path, PathBuf};

pub(crate) fn run(edit: &Edit) -> Result<()> {
    match edit {
        Edit::Delete { db, item } => {
            ensure!(open(db)?.delete_item(item)?, "there is no item {item:?}");
        }
        Edit::Archive { db, item, undo } => {
            let db = open(db)?;
            request::existing_item(&db, item)?;
            if *undo {
                db.restore_item(item)?;
            } else {
                db.archive_item(item)?;
            }
        }
        Edit::Edge {
            db,
            kind,
            target,
            user,
            undo,
        } => {
            let db = open(db)?;
            let edge = Edge::new(user, *kind, target);
            if *undo {
                db.remove_edge(edge)?;
            } else {
                db.add_edge(edge)?;
            }
        }
        Edit::Retract {
            db,
            kind,
            item,
            user,
            id,
        } => retract(&open(db)?, kind, item, user, id.as_deref())?,
        Edit::Update {
            db,
            item,
            set,
            unset,
        } => update::run(&open(db)?, item, set, unset)?,
        Edit::Erase {
            db,
            user,
            with_signals,
        } => erase(&open(db)?, user, *with_signals)?,
        Edit::Merge { db, user, into } => merge(&open(db)?, user, into)?,
        Edit::Undefine {
            db,
            profile,
            cohort,
        } => {
            undefine(&open(db)?, profile.as_deref(), cohort.as_deref())?;
        }
        Edit::Schema { db } => print_schema(&open(db)?)?,
        Edit::Compact { db } => compact(&open(db)?)?,
        Edit::Backup { db, dest } => Db::backup_closed(db, dest)?,
        Edit::Verify { db } => verify(db)?,
        Edit::Repair { db, dest } => repair(db, dest.as_deref())?,
    }
    Ok(())
}

fn retract(db: &Db, kind: &str, item: &str, user: &str, event_id: Option<&str>) -> Result<()> {
    let Some(event_id) = event_id else {
        let found = db.retract(kind, item, user)?;
        ensure!(found, "{user:?} has no retained {kind:?} on {item:?}");
        return Ok(());
    };
    if !db.retract_with_id(kind, item, user, event_id)? {
        note("Nothing was taken back: this is a retry, or there is no such signal.");
    }
    Ok(())
}

/// Asking twice is no failure: what matters is that the user is not there.
fn erase(db: &Db, user: &str, with_signals: bool) -> Result<()> {
    let was_known = if with_signals {
        db.purge_user(user)?
    } else {
        db.erase_user(user)?
    };
    if was_known {
        note("Erased.");
    } else {
        note("There is no such user.");
    }
    Ok(())
}

/// Nor is it here, and a visitor may log in before they have done anything.
fn merge(db: &Db, from: &str, into: &str) -> Result<()> {
    if from == into {
        bail!(Usage::new("--user and --into name the same user"));
    }
    let was_known = db.merge_users(from, into)?;
    ensure!(
        db.stats().pending_merges_and_purges == 0,
        "the merge was interrupted; the next command will finish it"
    );
    if was_known {
        note("Merged.");
    } else {
        note(format_args!(
            "There is no user {from:?}, so there was nothing to merge."
        ));
    }
    Ok(())
}

fn undefine(db: &Db, profile: Option<&str>, cohort: Option<&str>) -> Result<()> {
    if let Some(name) = profile {
        ensure!(
            db.remove_profile(name)?,
            "there is no custom profile {name:?}"
        );
    }
    if let Some(name) = cohort {
        ensure!(db.remove_cohort(name)?, "there is no cohort {name:?}");
    }
    Ok(())
}

fn print_schema(db: &Db) -> Result<()> {
    for line in db.schema().to_toml().lines() {
        // TOML has the same escapes as JSON.
        output::line(output::escape(line, |_, c| output::is_disruptive(c)))?;
    }
    Ok(())
}

fn compact(db: &Db) -> Result<()> {
    let before = db.stats();
    db.compact()?;
    let after = db.stats();
    if (after.items, after.users) != (before.items, before.users) {
        note(format_args!(
            "Expired items deleted: {}. Idle users forgotten: {}.",
            before.items - after.items,
            before.users - after.users
        ));
    }
    match session::retention() {
        Some(age) => note(format_args!(
            "Dropped the events before {}, but for those of once-per-user kinds. Scores and \
             counts are as they were.",
            db.now() - age
        )),
        None => note("Compacted. With no --retention, every event is kept."),
    }
    Ok(())
}

fn verify(db: &Path) -> Result<()> {
    let damage = Db::verify(db)?;
    for error in &damage {
        note(error);
    }
    if !damage.is_empty() {
        bail!("{} is damaged", db.display());
    }
    Ok(output::line("No damage found.")?)
}

fn repair(db: &Path, dest: Option<&Path>) -> Result<()> {
    // Collecting the components drops any slash at the end.
    let beside = || PathBuf::from_iter(db).with_added_extension("repaired");
    let dest = dest.map_or_else(beside, Path::to_owned);
    let losses = Db::repair(db, &dest).map_err(|error| match &error {
        ebbdb::Error::Io { path, .. } if *path == dest => {
            anyhow!("{error}; name another directory after the database")
        }
        _ => error.into(),
    })?;
    for loss in &losses {
        let cause = loss.cause.to_string();
        // What follows the last semicolon is the advice to repair, which has been taken.
        let fact = cause.rsplit_once("; ").map_or(&*cause, |(fact, _)| fact);
        let line = format!("Lost: {}, because {fact}.", loss.what);
        output::line(output::printable(&line))?;
    }

    let outcome = if losses.is_empty() {
        "Nothing was lost. "
    } else {
        ""
    };
    let saved = open(&dest)?.stats();
    let items = output::count(saved.items);
    let users = output::count(saved.users);
    let signals = output::count(saved.signals);
    let copy = output::printable(&dest.to_string_lossy());
    Ok(output::line(format_args!(
        "{outcome}The copy, {copy}, has {items} items, {users} users and {signals} signals."
    ))?)
}
