//! Checking a closed database from end to end.

use super::Db;
use super::config::Config;
use crate::index::Indexes;
use crate::ingest::check_record;
use crate::model::{Error, ItemOrd, KindId, Ordinal, Registry, Result, Sequence};
use crate::runtime::MemoryBudget;
use crate::state::{Body, ReadGuard, Scope, State, Warmth};
use crate::storage::{Directory, Table, Wal};
use std::path::Path;

/// # Verifying and repairing
impl Db {
    /// Reads all of a database that is not open, and returns the damage found: none if it is sound.
    ///
    /// It checks every checksum, that everything decodes, that the counts agree with the event
    /// history, and the search indexes. It only reads, so the database may be read-only. Damage to
    /// a search index alone needs no repair, since opening rebuilds it.
    pub fn verify(path: impl AsRef<Path>) -> Result<Vec<Error>> {
        let mut damage = Damage::default();
        let outcome = inspect(path.as_ref(), &mut damage);
        damage.note(outcome)?;
        Ok(damage.0)
    }
}

/// The damage found so far.
#[derive(Default)]
struct Damage(Vec<Error>);

impl Damage {
    /// Keeps an error that is damage, and passes on any other.
    fn note(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(damage @ Error::Damaged { .. }) => {
                self.0.push(damage);
                Ok(())
            }
            other => other,
        }
    }
}

/// Runs every check. Damage that leaves nothing more to check is returned, and the rest is noted.
fn inspect(path: &Path, damage: &mut Damage) -> Result<()> {
    let mut config = Db::builder(path).config;
    // With no budget every entry is loaded, and so decoded.
    config.budget = MemoryBudget::UNLIMITED;
    let directory = Directory::open_to_read(path)?;
    let state = load_whole(&directory, &config);
    for fault in check_log(&directory, state.as_ref().ok())? {
        damage.note(Err(fault))?;
    }
    let state = state?;
    damage.note(check_bodies(&state))?;
    for ids in state.id_sets() {
        damage.note(ids.verify())?;
    }
    damage.note(ReadGuard::scope(|guard| {
        check_counts(&state, &directory, guard)
    }))?;
    for index in Indexes::new(&state).search_indexes() {
        damage.note(index.verify(&directory))?;
    }
    Ok(())
}

/// The state as of the last checkpoint, with every page of that read.
fn load_whole(directory: &Directory, config: &Config) -> Result<State> {
    let state = super::open::load(directory, config)?;
    state.store.verify()?;
    state.warm(Warmth::Everything, || true)?;
    Ok(state)
}

/// Returns the faults of the log. Without the checkpoint's `state`, only its checksums can be
/// checked.
fn check_log(directory: &Directory, state: Option<&State>) -> Result<Vec<Error>> {
    let from = state.map(|state| state.store.commit().sequence.next());
    let mut registry = state.map(|state| Registry::clone(&state.layout.load().registry));
    let mut check = |_: Sequence, records: &[&[u8]]| {
        if let Some(registry) = &mut registry {
            for record in records {
                check_record(record, registry)?;
            }
        }
        Ok(())
    };
    let mut faults = Vec::new();
    Wal::salvage(directory, from, &mut check, &mut |fault| faults.push(fault))?;
    Ok(faults)
}

fn check_bodies(state: &State) -> Result<()> {
    state
        .store
        .scan(Table::Bodies, |key, bytes| match Body::decode(bytes) {
            Ok(_) => Ok(()),
            Err(_) => Err(state.store.malformed(key)),
        })
}

/// Every cell's count must be that of its events, or with retention, no less.
fn check_counts(state: &State, directory: &Directory, guard: &ReadGuard) -> Result<()> {
    let layout = state.layout.load();
    let is_whole = state.history.is_whole();
    let mut events: foldhash::HashMap<(KindId, ItemOrd), u64> = foldhash::HashMap::default();
    state.history.scan(&state.items, |event| -> Result<()> {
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
        for item in ItemOrd::range(0..table.cells.end()) {
            let Some(count) = table
                .cells
                .read(item, guard, |cell| cell.count(None, guard))
            else {
                continue;
            };
            let kept = events.remove(&(table.kind, item)).unwrap_or(0);
            total += count;
            if kept > count || (is_whole && kept < count) {
                wrong += 1;
            }
        }
    }
    // The events that are left have no cell.
    wrong += events.len();
    let recorded = state.signal_count.get();
    if wrong == 0 && recorded == total {
        return Ok(());
    }
    let problem = format!(
        "{wrong} counts differ from the event history, and they add up to {total} of {recorded} \
         signals"
    );
    Err(Error::damaged(&directory.path, None, problem))
}
