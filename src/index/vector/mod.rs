//! The vector index, on usearch: keeping it up with the items, and saving it.

mod config;
mod file;
mod graph;
mod store;
mod successor;
pub(super) use file::size as saved_bytes;
pub(crate) use store::VectorQuery;

use super::failures::{Failures, Requester};
use super::{OnClose, SearchIndex, SearchKind};
use crate::model::{Error, ItemOrd, Result};
use crate::state::{Backlog, FlushTarget, ReadGuard, State};
use crate::storage::Directory;
use arc_swap::ArcSwapOption;
use config::{VectorConfig, largest_component};
use graph::Graph;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use store::VectorStore;
use successor::Successor;

/// How many vectors one step adds. That takes a few tens of milliseconds.
const STEP: usize = 64;
/// The graph is rebuilt once one node in this many belongs to no item.
const CHURN: usize = 4;
/// The file is rewritten whole, so that waits for one item in this many to have changed.
const UNSAVED: usize = 8;

/// It also waits for this many changes, however small the index is.
const FEWEST_UNSAVED: usize = 16 * STEP;

/// How adding some vectors ended.
#[derive(PartialEq, Eq)]
enum Added {
    All,
    /// They needed another scale, and the index has started over with it.
    StartedOver,
}

/// What only the thread that maintains the index uses.
#[derive(Default)]
struct Maintenance {
    closed: bool,
    /// How many items have changed since the file was written.
    unsaved: usize,
    /// Whether the graph was made for the size of some vectors, and is not just the first guess.
    is_scaled: bool,
    successor: Option<Successor>,
}

impl Maintenance {
    /// The scale that `vectors` need, if `graph` will not do for them.
    fn new_scale_for(&self, vectors: &[Option<Vec<f32>>], graph: &Graph) -> Option<f32> {
        let largest_of_each = vectors
            .iter()
            .flatten()
            .map(|vector| largest_component(vector));
        let largest = largest_of_each.reduce(f32::max)?;
        let scale = graph.config.scale_for(largest);
        let is_first_guess_wrong = graph.len() == 0 && !self.is_scaled && scale != graph.scale;
        (is_first_guess_wrong || !graph.can_hold(largest)).then_some(scale)
    }
}

/// The vector index of a database.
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
        match self.store.load_full() {
            Some(store) => store.nearest(request),
            None => Ok(Vec::new()),
        }
    }

    /// An item's vector as the index holds it.
    pub(crate) fn vector(&self, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        let Some(store) = self.store.load_full() else {
            return Ok(None);
        };
        let key = store.item_keys.read().keys.get(&item).copied();
        match key {
            Some(key) => store.graph.load().get(key),
            None => Ok(None),
        }
    }

    /// The settings in force. `None` if no item has had a vector.
    fn config(state: &State) -> Option<VectorConfig> {
        let config = VectorConfig::of(&state.layout.load().registry.settings)?;
        state.vector_backlog.is_used().then_some(config)
    }

    /// Puts the saved store in place, if there is one that the backlog can bring up to date.
    fn load(&self, config: VectorConfig, state: &State, directory: &Directory) -> Result<()> {
        let saved = self.failures.unless_lost(file::load(directory, config))?;
        let usable = saved.filter(|saved| state.vector_backlog.reaches(saved.position));
        self.rebuilding.store(usable.is_none(), Ordering::Relaxed);
        self.store.store(usable.map(|saved| Arc::new(saved.store)));
        Ok(())
    }

    /// The store for the settings in force, started anew if there is none. `None` if no item has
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
        self.start_over(maintenance, state, VectorStore::empty(config, 1.0)?);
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
                .metadata(item, guard, |metadata| metadata.sketch.is_some()))
        })?;
        if has_vector != Some(true) {
            return Ok(None);
        }
        let vector = state.bodies.get(item)?.vector();
        let fitting = vector.filter(|vector| vector.len() == config.dimensions);
        Ok(fitting.map(|vector| config.prepare(&vector)))
    }

    /// Takes in some waiting items, and says whether more wait.
    fn take_in(
        &self,
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
        database: u64,
        mut target: Option<&mut FlushTarget>,
    ) -> Result<bool> {
        let items = state.vector_backlog.take(STEP, target.as_deref_mut());
        let added = self
            .add(maintenance, store, state, &items, database)
            .inspect_err(|_| state.vector_backlog.put_back(&items))?;
        if added == Added::StartedOver {
            // Every item waits again, and a flush must see them all taken in.
            if let Some(target) = target {
                *target = FlushTarget::default();
            }
            return Ok(true);
        }
        state.vector_backlog.published();
        maintenance.unsaved += items.len();
        let more = items.len() == STEP;
        if !more {
            self.rebuilding.store(false, Ordering::Relaxed);
        }
        Ok(more)
    }

    /// Gives `items` their vectors.
    fn add(
        &self,
        maintenance: &mut Maintenance,
        store: &VectorStore,
        state: &State,
        items: &[ItemOrd],
        database: u64,
    ) -> Result<Added> {
        let graph = store.graph.load_full();
        let mut vectors = Vec::with_capacity(items.len());
        for &item in items {
            vectors.push(Self::prepared(state, graph.config, item)?);
        }
        if let Some(scale) = maintenance.new_scale_for(&vectors, &graph) {
            if graph.len() > 0 {
                self.rebuilding.store(true, Ordering::Relaxed);
            }
            self.start_over(maintenance, state, VectorStore::empty(graph.config, scale)?);
            maintenance.is_scaled = true;
            return Ok(Added::StartedOver);
        }

        let mut keys = Vec::with_capacity(items.len());
        for vector in vectors {
            let Some(vector) = vector else {
                keys.push(None);
                continue;
            };
            let key = store::key_of(&vector, database);
            graph.add(key, &vector)?;
            if let Some(successor) = &maintenance.successor {
                successor.graph.add(key, &vector)?;
            }
            keys.push(Some(key));
        }
        let mut item_keys = store.item_keys.write();
        for (&item, key) in items.iter().zip(keys) {
            item_keys.set(item, key);
        }
        Ok(Added::All)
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
                VectorStore::empty(graph.config, graph.scale)?,
            );
            return Ok(true);
        }
        let dead = graph.len().saturating_sub(live);
        if maintenance.successor.is_none() && dead > (graph.len() / CHURN).max(STEP) {
            maintenance.successor = Some(Successor::new(&graph, &store.item_keys.read())?);
        }
        let Some(successor) = &mut maintenance.successor else {
            return Ok(false);
        };
        successor.copy_from(&graph, STEP)?;
        if let Some(successor) = maintenance
            .successor
            .take_if(|successor| successor.is_complete())
        {
            store.graph.store(Arc::new(successor.graph));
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
        if maintenance.unsaved > 0
            && let Some(position) = state.vector_backlog.position()
        {
            file::save(store, directory, position)?;
            state.vector_backlog.saved(position);
            maintenance.unsaved = 0;
        }
        Ok(())
    }

    /// Runs `work` on the current store. A failure leaves at most some nodes that belong to no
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
        let outcome = match self.current(&mut maintenance, state, directory) {
            Ok(Some(store)) => work(&mut maintenance, &store),
            Ok(None) => Ok(false),
            Err(cause) => Err(cause),
        };
        let successor = maintenance.successor.as_ref();
        let bytes = successor.map_or(0, |successor| successor.graph.bytes());
        self.successor_bytes.store(bytes, Ordering::Relaxed);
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
        let Some(config) = Self::config(state) else {
            return;
        };
        let loaded = self.load(config, state, directory);
        let _the_first_step_tries_again = self.failures.note(Requester::Caller, loaded);
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        let take_in_or_renew = |maintenance: &mut Maintenance, store: &VectorStore| {
            let more_wait = self.take_in(maintenance, store, state, directory.id, None)?;
            Ok(more_wait || self.renew(maintenance, store, state)?)
        };
        if self.maintain(state, directory, Requester::Background, take_in_or_renew)? {
            return Ok(true);
        }

        let mut maintenance = self.maintenance.lock();
        if let Some(store) = self.store.load_full() {
            let worth_saving = (store.graph.load().len() / UNSAVED).max(FEWEST_UNSAVED);
            if maintenance.unsaved > worth_saving {
                Self::save(&mut maintenance, &store, state, directory)?;
            }
        }
        Ok(false)
    }

    fn step_toward(
        &self,
        state: &State,
        directory: &Directory,
        target: &mut FlushTarget,
    ) -> Result<bool> {
        self.maintain(state, directory, Requester::Caller, |maintenance, store| {
            self.take_in(maintenance, store, state, directory.id, Some(target))
        })
    }

    fn close(&self, state: &State, directory: &Directory, on_close: OnClose) -> Result<()> {
        let closed = Maintenance {
            closed: true,
            ..Maintenance::default()
        };
        let mut maintenance = std::mem::replace(&mut *self.maintenance.lock(), closed);
        match (self.store.swap(None), on_close) {
            (Some(store), OnClose::Save) => Self::save(&mut maintenance, &store, state, directory),
            _ => Ok(()),
        }
    }

    fn verify(&self, directory: &Directory) -> Result<()> {
        file::verify(directory)
    }

    fn is_incomplete(&self) -> bool {
        self.rebuilding.load(Ordering::Relaxed) || self.failures.count() > 0
    }

    fn shrink(&self) {
        let has_successor = self.successor_bytes.load(Ordering::Relaxed) > 0;
        self.is_cramped.store(has_successor, Ordering::Relaxed);
    }

    fn bytes(&self) -> usize {
        let in_use = self.store.load().as_ref().map_or(0, |store| store.bytes());
        in_use + self.successor_bytes.load(Ordering::Relaxed)
    }
}
