//! The vector index: keeping it up with the items, having its graph built, and saving it.

mod codes;
mod config;
mod file;
mod graph;
mod linking;
mod nearest;
mod scan;
mod store;
mod stored;
mod table;

pub(super) use file::size as saved_bytes;
pub(crate) use nearest::{Nearest, VectorQuery};

use super::failures::{Failures, Requester};
use super::{OnClose, SearchIndex, SearchKind};
use crate::model::{Error, ItemOrd, Result};
use crate::state::{Backlog, FlushTarget, ReadGuard, State};
use crate::storage::Directory;
use arc_swap::ArcSwapOption;
use config::{VectorConfig, largest_component};

use linking::Linking;
use parking_lot::{Mutex, MutexGuard, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use store::VectorStore;

/// How many items one step takes in. That takes a few milliseconds.
const STEP: usize = 512;

/// The file is rewritten whole, so that waits for one item in this many to have changed.
const UNSAVED: usize = 8;

/// It also waits for this many changes, however small the index is.
const FEWEST_UNSAVED: usize = 1024;

/// How adding some vectors ended.
#[derive(PartialEq, Eq)]
enum Added {
    All,
    /// They needed another scale, and the index has started over with it.
    StartedOver,
}

/// What only the threads that maintain the index use.
#[derive(Default)]
struct Maintenance {
    closed: bool,
    /// How many items have changed since the file was written.
    unsaved: usize,
    /// Whether the graph was made for the size of some vectors, and is not just the first guess.
    is_scaled: bool,
    /// How many more items may change before the centre of the codes is checked.
    until_drift_check: usize,
    linking: Linking,
}

impl Maintenance {
    /// The scale that `vectors` need, if `store` will not do for them.
    fn new_scale_for(&self, vectors: &[Option<Vec<f32>>], store: &VectorStore) -> Option<f32> {
        let graph = store.graph.load();
        let largest_of_each = vectors
            .iter()
            .flatten()
            .map(|vector| largest_component(vector));
        let largest = largest_of_each.reduce(f32::max)?;
        let scale = graph.config.scale_for(largest);
        let is_first_guess_wrong = store.len() == 0 && !self.is_scaled && scale != graph.scale;
        (is_first_guess_wrong || !graph.can_hold(largest)).then_some(scale)
    }
}

/// The vector index of a database.
#[derive(Default)]
pub(crate) struct VectorIndex {
    store: ArcSwapOption<VectorStore>,
    /// Shared by the jobs that link vectors, and taken alone to keep them out. It is locked before
    /// `maintenance`.
    jobs: RwLock<()>,
    maintenance: Mutex<Maintenance>,
    failures: Failures,
    // Relaxed, all three: they only label results, count memory, and steer the next step.
    rebuilding: AtomicBool,
    successor_bytes: AtomicUsize,
    /// Set when there is no memory for the successor.
    is_cramped: AtomicBool,
}

impl VectorIndex {
    pub(crate) fn nearest(&self, request: &VectorQuery<'_>) -> Result<Nearest> {
        match &*self.store.load() {
            Some(store) => store.nearest(request),
            None => Ok(Nearest::default()),
        }
    }

    /// An item's vector as the index holds it.
    pub(crate) fn vector(&self, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        match &*self.store.load() {
            Some(store) => store.vector(item),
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
        if let Some(scale) = maintenance.new_scale_for(&vectors, store) {
            if store.len() > 0 {
                self.rebuilding.store(true, Ordering::Relaxed);
            }
            self.start_over(maintenance, state, VectorStore::empty(graph.config, scale)?);
            maintenance.is_scaled = true;
            return Ok(Added::StartedOver);
        }

        store.set(items, &vectors, database);
        maintenance.until_drift_check = maintenance.until_drift_check.saturating_sub(items.len());
        if maintenance.until_drift_check == 0 && !items.is_empty() {
            store.follow_drift()?;
            maintenance.until_drift_check = store.len() / 2;
        }
        Ok(Added::All)
    }

    /// How many vectors wait to be linked into the graph.
    pub(crate) fn unlinked(&self) -> usize {
        self.store.load().as_deref().map_or(0, linking::waiting)
    }

    /// Whether [`Self::link`] has anything to do.
    pub(crate) fn needs_linking(&self) -> bool {
        let maintenance = self.maintenance.lock();
        let store = self.store.load();
        store
            .as_ref()
            .is_some_and(|store| maintenance.linking.has_work(store))
    }

    /// Links a few vectors into the graph, and says whether there may be more. Any number of
    /// threads may do this at once.
    pub(crate) fn link(&self, state: &State) -> Result<bool> {
        self.renew(state)?;
        let _running = self.jobs.read();
        let mut maintenance = self.maintenance.lock();
        let Some(store) = self.store.load_full() else {
            return Ok(false);
        };
        let job = maintenance.linking.claim(&store);
        let linked = job.len();
        let outcome = MutexGuard::unlocked(&mut maintenance, || job.run());
        // The index may have started over meanwhile.
        if self
            .store
            .load()
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, &store))
        {
            maintenance.linking.finish(&store, job, &outcome);
            maintenance.unsaved += linked;
        }
        self.count_successor(&maintenance);
        outcome.map(|()| linked > 0 || maintenance.linking.is_at_turn(&store))
    }

    /// Starts or finishes rebuilding the graph after churn, if that is due.
    fn renew(&self, state: &State) -> Result<()> {
        let mut maintenance = self.maintenance.lock();
        let Some(store) = self.store.load_full() else {
            return Ok(());
        };
        // With no room for two graphs, the old one goes first, and searches are partial meanwhile.
        if self.is_cramped.swap(false, Ordering::Relaxed)
            && maintenance.linking.successor_bytes().is_some()
        {
            let graph = store.graph.load_full();
            self.rebuilding.store(true, Ordering::Relaxed);
            self.start_over(
                &mut maintenance,
                state,
                VectorStore::empty(graph.config, graph.scale)?,
            );
            return Ok(());
        }
        if !maintenance.linking.is_at_turn(&store) {
            return Ok(());
        }
        drop(maintenance);
        let _no_job_runs = self.jobs.write();
        let mut maintenance = self.maintenance.lock();
        match self.store.load_full() {
            Some(store) => maintenance.linking.turn(&store),
            None => Ok(()),
        }
    }

    fn count_successor(&self, maintenance: &Maintenance) {
        let bytes = maintenance.linking.successor_bytes().unwrap_or(0);
        self.successor_bytes.store(bytes, Ordering::Relaxed);
    }

    fn is_worth_saving(&self) -> bool {
        let items = self.store.load().as_ref().map_or(0, |store| store.len());
        self.maintenance.lock().unsaved > (items / UNSAVED).max(FEWEST_UNSAVED)
    }

    /// No job may be running.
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

    /// Runs `work` on the current store.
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
        self.count_successor(&maintenance);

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
        let take_in = |maintenance: &mut Maintenance, store: &VectorStore| {
            self.take_in(maintenance, store, state, directory.id, None)
        };
        if self.maintain(state, directory, Requester::Background, take_in)? {
            return Ok(true);
        }
        if self.is_worth_saving() {
            let _no_job_runs = self.jobs.write();
            let mut maintenance = self.maintenance.lock();
            if let Some(store) = self.store.load_full() {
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
        let _no_job_runs = self.jobs.write();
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
