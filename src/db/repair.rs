//! Salvaging a damaged database into a copy.

use super::Db;
use crate::ingest::{EncodedRecord, RecordHeader, WhenFull};
use crate::model::{Error, ItemOrd, Ordinal, Registry, Result, Sequence, Timestamp, UserOrd};
use crate::state::State;
use crate::storage::{CheckpointStore, Directory, Gap, Table, Wal, salvage};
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
        let source = Directory::open_damaged(path.as_ref())?;
        let mut checkpoint = Err(Error::Closed);
        let directory = Directory::create(
            config.disk.clone(),
            copy.as_ref(),
            Some(source.id),
            |directory| {
                let store = CheckpointStore::open(directory, true, config.budget.caches())?;
                checkpoint = salvage(&source, &store)?;
                if checkpoint.is_err() {
                    store.write(1, Sequence::ZERO, |_| Ok(()))?;
                }
                Wal::create(directory, store.commit().sequence.next())
            },
        )?;
        let db = super::open::start(Arc::new(directory), config)?;
        let (covered, mut losses) = match checkpoint {
            Ok((covered, gaps)) => (Some(covered.next()), db.close_gaps(gaps)?),
            Err(cause) => (
                None,
                vec![Loss {
                    what: "everything up to the last checkpoint".to_owned(),
                    cause,
                }],
            ),
        };

        let engine = db.engine();
        let mut unusable = Vec::new();
        let mut registry = Registry::clone(&engine.state.layout.load().registry);
        let mut replay = |first: Sequence, records: &[&[u8]]| {
            for (at, record) in records.iter().enumerate() {
                let mut next = registry.clone();
                match RecordHeader::check(record, &mut next) {
                    Ok(()) => {
                        registry = engine
                            .write_queue
                            .admit(EncodedRecord::salvaged(record), WhenFull::Wait)
                            .map(|_| next)?;
                    }
                    Err(_) => unusable.push(first.plus(at)),
                }
            }
            Ok(Ok(()))
        };
        Wal::salvage(&source, covered, &mut replay, &mut |cause| {
            losses.push(Loss {
                what: "the writes in a part of the log".to_owned(),
                cause,
            });
        })?;
        if let (Some(first), Some(last)) = (unusable.first(), unusable.last()) {
            let cause = Error::damaged(
                &source.path,
                None,
                "they use kinds or fields whose definitions were lost",
            );
            losses.push(Loss {
                what: format!("{} writes among records {first} to {last}", unusable.len()),
                cause,
            });
        }
        // A change of half-life in the log recounts its kind from the history, gaps and all.
        let counted = engine.barrier().map(|()| engine.state.signal_count.get())?;
        engine.write_directly(|builder| builder.recount(false))?;
        if let Some(lost @ 1..) = counted.checked_sub(engine.state.signal_count.get()) {
            let cause = Error::damaged(
                &source.path,
                None,
                "their kind was redefined, and their events were lost",
            );
            losses.push(Loss {
                what: format!("the scores of {lost} signals"),
                cause,
            });
        }
        db.flush().and(db.shutdown()).map(|()| losses)
    }

    /// Works out again what the gaps took and the rest can give back, and describes what it cannot.
    fn close_gaps(&self, gaps: Vec<Gap>) -> Result<Vec<Loss>> {
        let engine = self.engine();
        let lost = |table: Table| gaps.iter().any(|gap| gap.table == table);
        let whole = engine.state.history.horizon() == Timestamp::BEFORE_ALL
            && !lost(Table::History)
            && !lost(Table::Stamp);
        let from_history = lost(Table::Cells) && whole;
        if lost(Table::History) || lost(Table::Stamp) {
            engine.state.history.mark_incomplete();
        }
        if !gaps.is_empty() {
            engine.write_directly(|builder| builder.recount(from_history))?;
        }
        Ok(gaps
            .into_iter()
            .filter(|gap| gap.table != Table::Cells || !from_history)
            .map(|gap| Loss {
                what: describe(&gap, &engine.state),
                cause: gap.cause,
            })
            .collect())
    }
}

fn describe(gap: &Gap, state: &State) -> String {
    let items = Some("items");
    let people = Some("users");
    let (what, whose) = match gap.table {
        Table::People => ("the ids", people),
        Table::Users => ("the attributes, edges and seen items", people),
        Table::Tastes => ("the recent tastes", people),
        Table::History => ("the past events, but not the scores,", items),
        Table::Rollups => ("the time series", items),
        Table::Cells => ("some items' scores and counts", None),
        Table::Dedup => ("event ids in the dedup window", None),
        Table::Learner => ("the learned weights", None),
        Table::Neighbours => ("some items' co-engagement", None),
        _ => (
            "signals and changes to users since the ledger's files were written",
            None,
        ),
    };
    let Some(noun) = whose else {
        return what.to_owned();
    };
    // The pages at the edges may have lost a version too.
    let width = State::ordinals_per_page(gap.table);
    let first = gap.between.0.map_or(0, |page| page.saturating_mul(width));
    let end = gap
        .between
        .1
        .map_or(u32::MAX, |page| (page + 1).saturating_mul(width))
        .min(if whose == items {
            state.items.ids.len()
        } else {
            state.people.ids.len()
        });
    let name = |ordinal: u32| {
        let id = if whose == items {
            state.items.ids.id(ItemOrd::new(ordinal))
        } else {
            state.people.ids.id(UserOrd::new(ordinal))
        };
        id.map_or_else(|| format!("number {}", ordinal + 1), |id| format!("{id:?}"))
    };
    format!(
        "{what} of up to {} {noun}: those first seen from {} to {}",
        end.saturating_sub(first),
        name(first),
        name(end.saturating_sub(1))
    )
}
