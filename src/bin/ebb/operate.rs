//! The commands that change one thing, or look after the files.

use crate::args::Edit;
use crate::output::note;
use crate::session::open;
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
            ensure!(db.item(item)?.is_some(), "there is no item {item:?}");
            if *undo {
                db.restore_item(item)
            } else {
                db.archive_item(item)
            }?;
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
                db.remove_edge(edge)
            } else {
                db.add_edge(edge)
            }?;
        }
        Edit::Retract {
            db,
            kind,
            item,
            user,
            id: Some(id),
        } => {
            if !open(db)?.retract_with_id(kind, item, user, id)? {
                note("Nothing was taken back: this is a retry, or there is no such signal.");
            }
        }
        Edit::Retract {
            db,
            kind,
            item,
            user,
            id: None,
        } => {
            ensure!(
                open(db)?.retract(kind, item, user)?,
                "{user:?} has no retained {kind:?} on {item:?}"
            );
        }
        // Asking twice is no failure: what matters is that the user is not there.
        Edit::Erase { db, user } => note(if open(db)?.erase_user(user)? {
            "Erased."
        } else {
            "There is no such user."
        }),
        Edit::Schema { db } => open(db)?.schema().to_toml().lines().try_for_each(|line| {
            crate::output::line(crate::output::escape(line, |_, c| {
                crate::output::is_disruptive(c)
            }))
        })?,
        Edit::Compact { db } => {
            let db = open(db)?;
            db.compact()?;
            match crate::session::retention() {
                Some(age) => note(format_args!(
                    "Dropped the events before {}, but for those of once-per-user kinds. Scores \
                     and counts are as they were.",
                    db.now() - age
                )),
                None => note("Compacted. With no --retention, every event is kept."),
            }
        }
        Edit::Backup { db, dest } => Db::backup_closed(db, dest)?,
        Edit::Verify { db } => verify(db)?,
        Edit::Repair { db, dest } => repair(
            db,
            dest.clone()
                .unwrap_or_else(|| PathBuf::from_iter(db).with_added_extension("repaired")),
        )?,
    }
    Ok(())
}

fn verify(db: &Path) -> Result<()> {
    let damage = Db::verify(db)?;
    damage.iter().for_each(note);
    if !damage.is_empty() {
        bail!("{} is damaged", db.display());
    }
    Ok(crate::output::line("No damage found.")?)
}

fn repair(db: &Path, dest: PathBuf) -> Result<()> {
    let losses = Db::repair(db, &dest).map_err(|error| match &error {
        ebbdb::Error::Io { path, .. } if *path == dest => {
            anyhow!("{error}; name another directory after the database")
        }
        _ => error.into(),
    })?;
    for loss in &losses {
        let cause = loss.cause.to_string();
        // The advice to repair has been taken.
        crate::output::line(crate::output::printable(&format!(
            "Lost: {}, because {}.",
            loss.what,
            cause.rsplit_once("; ").map_or(&*cause, |(fact, _)| fact)
        )))?;
    }
    let outcome = if losses.is_empty() {
        "Nothing was lost. "
    } else {
        ""
    };
    let saved = open(&dest)?.stats();
    let [items, users, signals] =
        [saved.items, saved.users, saved.signals].map(crate::output::count);
    let copy = crate::output::printable(&dest.to_string_lossy());
    Ok(crate::output::line(format_args!(
        "{outcome}The copy, {copy}, has {items} items, {users} users and {signals} signals."
    ))?)
}
