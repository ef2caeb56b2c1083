//! The vector index, on usearch.

mod file;
mod graph;
mod store;

use crate::index::{OnClose, SearchKind};
pub(super) use file::size as saved_bytes;
pub(crate) use store::VectorQuery;

use super::SearchIndex;
use super::failures::{Failures, Requester};
use crate::model::{Error, ItemOrd, Result};
use crate::state::{Backlog, FlushTarget, ReadGuard, State};
use crate::storage::Directory;
use arc_swap::ArcSwapOption;
use graph::{Graph, VectorConfig, largest_component};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use store::VectorStore;

/// Vectors added by one step: a few tens of milliseconds.
const STEP: usize = 64;
/// The graph is rebuilt once one node in this many belongs to no item.
const CHURN: usize = 4;
/// The file is rewritten whole, so that waits for one item in this many to have changed.
const UNSAVED: usize = 8;

/// What only the thread that maintains the index uses.
#[derive(Default)]
struct Maintenance {
    closed: bool,
    unsaved: usize,
    /// Whether the graph was made for the size of some vectors, and is not just the first guess.
    is_scaled: bool,
    /// A graph without the dead nodes, built a step at a time, and the keys that it still lacks.
    successor: Option<(Graph, Vec<u64>)>,
}

#[derive(Default)]
pub(crate) struct VectorIndex {
    store: ArcSwapOption<VectorStore>,
    maintenance: Mutex<Maintenance>,
    failures: Failures,
    // Relaxed, all three: they only label results, count memory, and steer the next step.
    rebuilding: AtomicBool,
    successor_bytes: AtomicUsize,
    /// Set when there is no memory for the successor.
    is_cramped: AtomicBool,
}

impl VectorIndex {
    /// The nearest items first, with their similarities.
    pub(crate) fn nearest(&self, request: &VectorQuery<'_>) -> Result<Vec<(ItemOrd, f64)>> {
        self.store
            .load_full()
            .map_or(Ok(Vec::new()), |store| store.nearest(request))
    }

    /// An item's vector as the index holds it.
    pub(crate) fn vector(&self, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        let Some(store) = self.store.load_full() else {
            return Ok(None);
        };
        let key = store.item_keys.read().keys.get(&item).copied();
        key.map_or(Ok(None), |key| store.graph.load().get(key))
    }

    /// The shape of the settings in force. `None` if no item has had a vector.
    fn config(state: &State) -> Option<VectorConfig> {
        VectorConfig::of(&state.layout.load().registry.settings)
            .filter(|_| state.vector_backlog.is_used())
    }

    /// Puts the saved space in place, if there is one that the backlog can bring up to date.
    fn load(&self, config: VectorConfig, state: &State, directory: &Directory) -> Result<()> {
        let saved = self.failures.unless_lost(file::load(directory, config))?;
        let usable = saved.filter(|(_, position)| state.vector_backlog.reaches(*position));
        self.rebuilding.store(usable.is_none(), Ordering::Relaxed);
        self.store.store(usable.map(|(store, _)| Arc::new(store)));
        Ok(())
    }

    /// The space for the settings in force, started anew if there is none. `None` if no item has
    /// had a vector.
    fn current(
        &self,
        maintenance: &mut Maintenance,
        state: &State,
        directory: &Directory,
    ) -> Result<Option<Arc<VectorStore>>> {
        let Some(config) = Self::config(state) else {
            return Ok(None);
        };
        if self.failures.count() > 0 && self.store.load().is_none() {
            self.load(config, state, directory)?;
        }
        match self.store.load_full() {
            Some(store) if store.config() == config => return Ok(Some(store)),
            Some(_) => self.rebuilding.store(true, Ordering::Relaxed),
            None => {}
        }
        self.start_over(maintenance, state, VectorStore::new(config, 1.0)?);
        Ok(self.store.load_full())
    }

    /// Puts the empty `store` in place, and queues every item.
    fn start_over(&self, maintenance: &mut Maintenance, state: &State, store: VectorStore) {
        *maintenance = Maintenance::default();
        state.vector_backlog.restart(state.items.ids.len());
        self.store.store(Some(Arc::new(store)));
    }

    /// An item's vector as the index takes it.
    fn prepared(state: &State, config: VectorConfig, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        let has_vector = ReadGuard::scope(|guard| {
            Ok(state
                .items
                .metadata(item, guard, |held| held.sketch.is_some()))
        })?;
        let vector = if has_vector == Some(true) {
            state.bodies.get(item)?.vector()
        } else {
            None
        };
        Ok(vector
            .filter(|vector| vector.len() == config.dimensions)
            .map(|vector| config.prepare(&vector)))
    }

    /// Takes in some waiting items, and says whether more wait.
    fn take_in(
        &self,
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
        (database, mut owed): (u64, Option<&mut FlushTarget>),
    ) -> Result<bool> {
        let items = state.vector_backlog.take(STEP, owed.as_deref_mut());
        let added = self.add(maintenance, store, state, &items, database);
        if !added.inspect_err(|_| state.vector_backlog.put_back(&items))? {
            if let Some(owed) = owed {
                *owed = FlushTarget::default();
            }
            return Ok(true);
        }
        maintenance.unsaved += items.len();
        let more = items.len() == STEP;
        self.rebuilding.fetch_and(more, Ordering::Relaxed);
        Ok(more)
    }

    /// Gives `items` their vectors. False if those needed another scale, and the index has started
    /// over with it.
    fn add(
        &self,
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
        items: &[ItemOrd],
        database: u64,
    ) -> Result<bool> {
        let graph = store.graph.load_full();
        let vectors: Vec<_> = items
            .iter()
            .map(|&item| Self::prepared(state, graph.config, item))
            .collect::<Result<_>>()?;
        if let Some(largest) = vectors
            .iter()
            .flatten()
            .map(|vector| largest_component(vector))
            .reduce(f32::max)
        {
            let scale = graph.config.scale_for(largest);
            let is_first = graph.len() == 0 && !maintenance.is_scaled;
            if is_first && scale != graph.scale || !graph.can_hold(largest) {
                self.rebuilding.fetch_or(graph.len() > 0, Ordering::Relaxed);
                self.start_over(maintenance, state, VectorStore::new(graph.config, scale)?);
                maintenance.is_scaled = true;
                return Ok(false);
            }
        }
        let mut keys = Vec::with_capacity(items.len());
        for vector in vectors {
            let key = vector
                .as_ref()
                .map(|vector| store::key_of(vector, database));
            if let Some((key, vector)) = key.zip(vector) {
                for graph in std::iter::once(&*graph)
                    .chain(maintenance.successor.as_ref().map(|(next, _)| next))
                {
                    graph.add(key, &vector)?;
                }
            }
            keys.push(key);
        }

        let mut item_keys = store.item_keys.write();
        for (&item, key) in items.iter().zip(keys) {
            item_keys.set(item, key);
        }
        Ok(true)
    }

    /// Does a step of rebuilding after churn, if that is due, and says whether there is more.
    fn renew(
        &self,
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
    ) -> Result<bool> {
        let graph = store.graph.load_full();
        let live = store.item_keys.read().items.len();
        // With no room for two graphs, the old one goes first, and searches are partial meanwhile.
        if self.is_cramped.swap(false, Ordering::Relaxed) && maintenance.successor.is_some() {
            self.rebuilding.store(true, Ordering::Relaxed);
            self.start_over(
                maintenance,
                state,
                VectorStore::new(graph.config, graph.scale)?,
            );
            return Ok(true);
        }
        if maintenance.successor.is_none()
            && graph.len().saturating_sub(live) > (graph.len() / CHURN).max(STEP)
        {
            // In the items' order, so that the same data gives the same graph.
            let mut owned: Vec<(ItemOrd, u64)> = store
                .item_keys
                .read()
                .keys
                .iter()
                .map(|(&item, &key)| (item, key))
                .collect();
            owned.sort_unstable();
            maintenance.successor = Some((
                Graph::new(graph.config, graph.scale, None)?,
                owned.into_iter().map(|(_, key)| key).collect(),
            ));
        }
        let Some((next, lacking)) = &mut maintenance.successor else {
            return Ok(false);
        };
        let remaining = lacking.len().saturating_sub(STEP);
        for &key in &lacking[remaining..] {
            graph
                .get(key)?
                .map_or(Ok(()), |vector| next.add(key, &vector))?;
        }
        lacking.truncate(remaining);
        if let Some((next, _)) = maintenance
            .successor
            .take_if(|(_, lacking)| lacking.is_empty())
        {
            store.graph.store(Arc::new(next));
            maintenance.unsaved += live;
        }
        Ok(true)
    }

    fn save(
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        if let Some(position) = state
            .vector_backlog
            .position()
            .filter(|_| maintenance.unsaved > 0)
        {
            file::save(store, directory, position)?;
            state.vector_backlog.saved(position);
            maintenance.unsaved = 0;
        }
        Ok(())
    }

    /// Runs `work` on the current space. A failure leaves at most some nodes that belong to no
    /// item.
    fn maintain(
        &self,
        state: &State,
        directory: &Directory,
        requester: Requester,
        work: impl FnOnce(&mut Maintenance, &VectorStore) -> Result<bool>,
    ) -> Result<bool> {
        let mut maintenance = self.maintenance.lock();
        if maintenance.closed {
            return Err(Error::Closed);
        }
        let store = self.current(&mut maintenance, state, directory);
        let outcome =
            store.and_then(|store| store.map_or(Ok(false), |store| work(&mut maintenance, &store)));
        self.successor_bytes.store(
            maintenance
                .successor
                .as_ref()
                .map_or(0, |(next, _)| next.bytes()),
            Ordering::Relaxed,
        );
        self.failures.note(requester, outcome)
    }
}

impl SearchIndex for VectorIndex {
    fn kind(&self) -> SearchKind {
        SearchKind::Vector
    }

    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog {
        &state.vector_backlog
    }

    fn open(&self, state: &State, directory: &Directory) {
        let loaded =
            Self::config(state).map_or(Ok(()), |config| self.load(config, state, directory));
        let _the_first_step_tries_again = self.failures.note(Requester::Caller, loaded);
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        if self.maintain(
            state,
            directory,
            Requester::Background,
            |maintenance, store| {
                Ok(
                    self.take_in(maintenance, store, state, (directory.id, None))?
                        || self.renew(maintenance, store, state)?,
                )
            },
        )? {
            return Ok(true);
        }
        let mut maintenance = self.maintenance.lock();
        let due = self.store.load_full().filter(|store| {
            maintenance.unsaved > (store.graph.load().len() / UNSAVED).max(16 * STEP)
        });
        due.map_or(Ok(()), |store| {
            Self::save(&mut maintenance, &store, state, directory)
        })
        .map(|()| false)
    }

    fn take_in_owed(
        &self,
        state: &State,
        directory: &Directory,
        owed: &mut FlushTarget,
    ) -> Result<bool> {
        self.maintain(state, directory, Requester::Caller, |maintenance, store| {
            self.take_in(maintenance, store, state, (directory.id, Some(owed)))
        })
    }

    fn close(&self, state: &State, directory: &Directory, on_close: OnClose) -> Result<()> {
        let save = on_close == OnClose::Save;
        let mut maintenance = std::mem::replace(
            &mut *self.maintenance.lock(),
            Maintenance {
                closed: true,
                ..Maintenance::default()
            },
        );
        self.store
            .swap(None)
            .filter(|_| save)
            .map_or(Ok(()), |store| {
                Self::save(&mut maintenance, &store, state, directory)
            })
    }

    fn verify(&self, directory: &Directory) -> Result<()> {
        file::verify(directory)
    }

    fn is_behind(&self) -> bool {
        self.rebuilding.load(Ordering::Relaxed) || self.failures.count() > 0
    }

    fn shrink(&self) {
        self.is_cramped.store(
            self.successor_bytes.load(Ordering::Relaxed) > 0,
            Ordering::Relaxed,
        );
    }

    fn bytes(&self) -> usize {
        let in_use = |store: &Arc<VectorStore>| {
            store.graph.load().bytes() + store.item_keys.read().keys.len() * 80
        };
        self.store.load().as_ref().map_or(0, in_use) + self.successor_bytes.load(Ordering::Relaxed)
    }
}
