//! Salvaging a damaged database into a copy.

use super::Db;
use super::engine::Engine;
use crate::ingest::{EncodedRecord, Recount, WhenFull, check_record};
use crate::lockfree::pin;
use crate::model::{Error, Ordinal, Registry, Result, Sequence};
use crate::state::{History, IdTable, State};
use crate::storage::{CheckpointStore, Directory, Gap, Salvaged, Table, Wal};
use std::path::Path;
use std::sync::Arc;

/// Something that [`Db::repair`] could not save.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Loss {
    /// What the copy lacks.
    pub what: String,
    /// The damage behind that.
    pub cause: Error,
}

impl Db {
    /// Copies all that can be read of the database at `path` into the new directory `copy`, and
    /// returns what was lost. The data at `path` is left as it is, and may be read-only.
    ///
    /// Unlike opening, this goes on past damage in the log, so the copy may have a later write
    /// without an earlier one.
    pub fn repair(path: impl AsRef<Path>, copy: impl AsRef<Path>) -> Result<Vec<Loss>> {
        let config = Self::builder(&copy).load_shedding(false).config;
        let source = Directory::open_damaged(path.as_ref(), Wal::owner)?;
        let mut salvaged = Salvaged::Nothing {
            cause: Error::Closed,
        };
        let fill = |directory: &Directory| {
            let store = CheckpointStore::create(directory, config.budget.caches())?;
            salvaged = store.salvage_from(&source)?;
            refile_on_opening(&store)?;
            Wal::create(directory, store.commit().sequence.next())
        };
        let directory =
            Directory::create(config.disk.clone(), copy.as_ref(), Some(source.id), fill)?;

        let db = super::open::start(Arc::new(directory), config)?;
        let engine = db.engine();
        let (replay_from, mut losses) = match salvaged {
            Salvaged::Pages { covered, gaps } => (Some(covered.next()), db.close_gaps(gaps)?),
            Salvaged::Nothing { cause } => {
                let what = "everything up to the last checkpoint".to_owned();
                (None, vec![Loss { what, cause }])
            }
        };
        losses.extend(engine.replay_damaged_log(&source, replay_from)?);
        losses.extend(engine.correct_totals(&source)?);
        let flushed = db.flush();
        let closed = db.shutdown();
        flushed.and(closed)?;
        Ok(losses)
    }

    /// Works out again what the gaps took and the rest can give back, and describes what it cannot.
    fn close_gaps(&self, gaps: Vec<Gap>) -> Result<Vec<Loss>> {
        let engine = self.engine();
        let lost = |table: Table| gaps.iter().any(|gap| gap.table == table);
        let history_has_gaps = lost(Table::History) || lost(Table::BusyItems) || lost(Table::Stamp);
        let from_history =
            lost(Table::Cells) && engine.state.history.is_whole() && !history_has_gaps;
        if history_has_gaps {
            engine.state.history.mark_incomplete();
        }
        if !gaps.is_empty() {
            let scope = if from_history {
                Recount::Scores
            } else {
                Recount::Totals
            };
            engine.write_own_record(|builder| builder.recount(scope))?;
        }
        let mut losses = Vec::new();
        for gap in gaps {
            let is_mended =
                gap.table == Table::Refiling || (gap.table == Table::Cells && from_history);
            if !is_mended {
                losses.push(Loss {
                    what: describe(&gap, &engine.state),
                    cause: gap.cause,
                });
            }
        }
        Ok(losses)
    }
}

impl Engine {
    /// Writes each record of `source`'s log that can be read and understood, and returns what could
    /// not.
    fn replay_damaged_log(&self, source: &Directory, from: Option<Sequence>) -> Result<Vec<Loss>> {
        let mut registry = Registry::clone(&self.state.layout.load().registry);
        let mut unusable = Vec::new();
        let mut replay = |first: Sequence, records: &[&[u8]]| {
            for (at, record) in records.iter().enumerate() {
                let mut next_registry = registry.clone();
                if check_record(record, &mut next_registry).is_err() {
                    unusable.push(first.plus(at));
                    continue;
                }
                let record = EncodedRecord::salvaged(record);
                let _awaited_by_the_flush = self.write_queue.submit(record, WhenFull::Wait)?;
                registry = next_registry;
            }
            Ok(())
        };
        let mut losses = Vec::new();
        Wal::salvage(source, from, &mut replay, &mut |cause| {
            losses.push(Loss {
                what: "the writes in a part of the log".to_owned(),
                cause,
            });
        })?;
        if let (Some(first), Some(last)) = (unusable.first(), unusable.last()) {
            let problem = "they use kinds or fields whose definitions were lost";
            losses.push(Loss {
                what: format!("{} writes among records {first} to {last}", unusable.len()),
                cause: Error::damaged(&source.path, None, problem),
            });
        }
        Ok(losses)
    }

    /// Works out the totals again. They fall if a change of half-life in the log has recounted its
    /// kind from a history with gaps.
    fn correct_totals(&self, source: &Directory) -> Result<Option<Loss>> {
        self.barrier()?;
        let before = self.state.signal_count.get();
        self.write_own_record(|builder| builder.recount(Recount::Totals))?;
        let lost = before.saturating_sub(self.state.signal_count.get());
        let problem = "their kind was redefined, and their events were lost";
        Ok((lost > 0).then(|| Loss {
            what: format!("the scores of {lost} signals"),
            cause: Error::damaged(&source.path, None, problem),
        }))
    }
}

/// Has a salvaged store make again the tables that salvage leaves out. One of format 1 does so
/// unasked.
fn refile_on_opening(store: &CheckpointStore) -> Result<()> {
    let commit = store.commit();
    if commit.version == 1 {
        return Ok(());
    }
    store.write(
        commit.generation.saturating_add(1),
        commit.sequence,
        |checkpoint| checkpoint.put(Table::Refiling.page(0), &History::refiling_from_start()),
    )
}

/// Says what a gap held, in the user's terms.
fn describe(gap: &Gap, state: &State) -> String {
    let items = || describe_range(gap, State::HISTORIES_PER_PAGE, &state.items.ids, "items");
    let users = |per_page| describe_range(gap, per_page, &state.people.ids, "users");
    match gap.table {
        Table::People => format!("the ids of {}", users(State::IDS_PER_PAGE)),
        Table::Users => format!(
            "the attributes, edges and seen items of {}",
            users(State::USERS_PER_PAGE)
        ),
        Table::Tastes => format!("the recent tastes of {}", users(State::TASTES_PER_PAGE)),
        Table::History => format!("the past events, but not the scores, of {}", items()),
        Table::Rollups => format!("the time series of {}", items()),
        Table::BusyItems => "some past events, but not their scores".to_owned(),
        Table::UserHistory | Table::BusyUsers | Table::Tallies | Table::Refiling => {
            "nothing that could not be made again".to_owned()
        }
        Table::Cells => "some items' scores and counts".to_owned(),
        Table::OldEventIds | Table::EventIds => "event ids in the dedup window".to_owned(),
        Table::DeletedIds => {
            "the ids of some deleted items, which a late signal would bring back".to_owned()
        }
        Table::Learner => "the learned weights".to_owned(),
        Table::Neighbours => "some of what for_you and related know of items".to_owned(),
        Table::Root
        | Table::Items
        | Table::Metadata
        | Table::Bodies
        | Table::Stamp
        | Table::Numbering
        | Table::Listing => {
            "signals and changes to users since the ledger's files were written; an item added since may have the scores of one that was deleted".to_owned()
        }
    }
}

/// Names the items or the users whose pages are in a gap.
fn describe_range<O: Ordinal>(gap: &Gap, per_page: u32, ids: &IdTable<O>, noun: &str) -> String {
    // The pages at the edges are included, since they may have lost a version too.
    let first = gap.after.map_or(0, |page| page.saturating_mul(per_page));
    let end = gap
        .before
        .map_or(u32::MAX, |page| (page + 1).saturating_mul(per_page));
    let end = end.min(ids.len());
    let name = |ordinal: u32| match ids.id(O::new(ordinal), &pin()) {
        Some(id) => format!("{id:?}"),
        None => format!("number {}", ordinal + 1),
    };
    format!(
        "up to {} {noun}: those first seen from {} to {}",
        end.saturating_sub(first),
        name(first),
        name(end.saturating_sub(1))
    )
}
