//! Checking a closed database from end to end.

use super::Db;
use crate::index::Indexes;
use crate::ingest::RecordHeader;

use crate::model::{Error, ItemOrd, KindId, Ordinal, Registry, Result, Sequence, Timestamp};
use crate::state::{Body, ReadGuard, Scope, State};
use crate::storage::{Directory, Wal};
use std::path::Path;

/// # Verifying and repairing
impl Db {
    /// Reads all of a database that is not open, and returns the damage found: none if it is sound.
    ///
    /// It checks every checksum, that everything decodes, that the counts agree with the event
    /// history, and the search indexes. It only reads, so the database may be read-only. Damage to
    /// a search index alone needs no repair, since opening rebuilds it.
    pub fn verify(path: impl AsRef<Path>) -> Result<Vec<Error>> {
        let mut config = Self::builder(&path).config;
        // With no budget every entry is loaded, and so decoded.
        config.budget.0 = config.budget.0.max(usize::MAX >> 24);
        let mut found = Vec::new();
        let mut note = |outcome: Result<()>| match outcome {
            Err(damage @ Error::Damaged { .. }) => {
                found.push(damage);
                Ok(())
            }
            other => other,
        };
        let mut inspect = || {
            let directory = Directory::open_to_read(path.as_ref())?;
            let state = super::open::load(&directory, &config);
            let mut damage = Vec::new();
            let loaded = state.as_ref().ok();
            let mut registry = loaded.map(|state| Registry::clone(&state.layout.load().registry));
            let mut check = |_: Sequence, records: &[&[u8]]| {
                Ok(registry.as_mut().map_or(Ok(()), |registry| {
                    records
                        .iter()
                        .try_for_each(|record| RecordHeader::check(record, registry))
                }))
            };
            Wal::salvage(
                &directory,
                loaded.map(|state| state.store.commit().sequence.next()),
                &mut check,
                &mut |fault| damage.push(fault),
            )?;
            for fault in damage {
                note(Err(fault))?;
            }
            let state = state?;
            note(state.store.bodies(|key, bytes| {
                Body::decode(bytes)
                    .map(drop)
                    .map_err(|_| state.store.malformed(key))
            }))?;
            note(ReadGuard::scope(|guard| {
                check_counts(&state, &directory, guard)
            }))?;
            Indexes::new(&state)
                .search_indexes()
                .into_iter()
                .try_for_each(|index| note(index.verify(&directory)))
        };
        let outcome = inspect();
        note(outcome).map(|()| found)
    }
}

/// Every cell's count must be that of its events, or with retention, no less.
fn check_counts(state: &State, directory: &Directory, guard: &ReadGuard) -> Result<()> {
    let layout = state.layout.load();
    let whole = state.history.horizon() == Timestamp::BEFORE_ALL;
    let mut events: foldhash::HashMap<(KindId, ItemOrd), u64> = foldhash::HashMap::default();
    state.history.scan(&state.items, |event| {
        *events.entry((event.kind, event.item)).or_default() += 1;
        Ok(())
    })?;
    let mut total = 0;
    let mut wrong = 0;
    for table in layout
        .tables
        .iter()
        .filter(|table| table.scope == Scope::ALL)
    {
        for (item, count) in ItemOrd::range(0..table.cells.end()).filter_map(|item| {
            Some((
                item,
                table
                    .cells
                    .read(item, guard, |cell| cell.count(None, guard))?,
            ))
        }) {
            let kept = events.remove(&(table.kind, item)).unwrap_or(0);
            total += count;
            wrong += usize::from(kept > count || whole && kept < count);
        }
    }
    match (wrong + events.len(), state.signal_count.get()) {
        (0, recorded) if recorded == total => Ok(()),
        (wrong, recorded) => Err(Error::damaged(
            &directory.path,
            None,
            format!(
                "{wrong} counts differ from the event history, and they add up to {total} of \
                 {recorded} signals"
            ),
        )),
    }
}
