//! The vector index, on usearch.

mod file;
mod graph;
mod space;

pub(super) use file::size as saved_bytes;
pub(crate) use space::Quest;

use super::Follower;
use super::failures::{Asker, Failures};
use crate::model::{Error, Result};
use crate::state::{Backlog, FlushTarget, ReadGuard, State};
use crate::storage::Directory;
use arc_swap::ArcSwapOption;
use graph::{Graph, Shape, largest_component};
use parking_lot::Mutex;
use space::Space;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// Vectors added by one step: a few tens of milliseconds.
const STEP: usize = 64;
/// The graph is rebuilt once one node in this many belongs to no item.
const CHURN: usize = 4;
/// The file is rewritten whole, so that waits for one item in this many to have changed.
const UNSAVED: usize = 8;

/// What only the thread that maintains the index uses.
#[derive(Default)]
struct Upkeep {
    closed: bool,
    unsaved: usize,
    /// Whether the graph was made for the size of some vectors, and is not just the first guess.
    is_scaled: bool,
    /// A graph without the dead nodes, built a step at a time, and the keys that it still lacks.
    successor: Option<(Graph, Vec<u64>)>,
}

#[derive(Default)]
pub(crate) struct VectorIndex {
    space: ArcSwapOption<Space>,
    upkeep: Mutex<Upkeep>,
    failures: Failures,
    // Relaxed, all three: they only label results, count memory, and steer the next step.
    rebuilding: AtomicBool,
    successor_bytes: AtomicUsize,
    /// Set when there is no memory for the successor.
    is_cramped: AtomicBool,
}

impl VectorIndex {
    /// The nearest items first, with their similarities.
    pub(crate) fn nearest(&self, quest: &Quest<'_>) -> Result<Vec<(u32, f64)>> {
        self.space
            .load_full()
            .map_or(Ok(Vec::new()), |space| space.nearest(quest))
    }

    /// An item's vector as the index holds it.
    pub(crate) fn vector(&self, item: u32) -> Result<Option<Vec<f32>>> {
        let Some(space) = self.space.load_full() else {
            return Ok(None);
        };
        let key = space.owners.read().keys.get(&item).copied();
        key.map_or(Ok(None), |key| space.graph.load().get(key))
    }

    /// The shape of the settings in force. `None` if no item has had a vector.
    fn shape(state: &State) -> Option<Shape> {
        Shape::of(&state.layout.load().registry.settings).filter(|_| state.vector_backlog.is_used())
    }

    /// Puts the saved space in place, if there is one that the backlog can bring up to date.
    fn load(&self, shape: Shape, state: &State, directory: &Directory) -> Result<()> {
        let saved = self.failures.unless_lost(file::load(directory, shape))?;
        let usable = saved.filter(|(_, position)| state.vector_backlog.reaches(*position));
        self.rebuilding.store(usable.is_none(), Ordering::Relaxed);
        self.space.store(usable.map(|(space, _)| Arc::new(space)));
        Ok(())
    }

    /// The space for the settings in force, started anew if there is none. `None` if no item has had a vector.
    fn current(
        &self,
        upkeep: &mut Upkeep,
        state: &State,
        directory: &Directory,
    ) -> Result<Option<Arc<Space>>> {
        let Some(shape) = Self::shape(state) else {
            return Ok(None);
        };
        if self.failures.count() > 0 && self.space.load().is_none() {
            self.load(shape, state, directory)?;
        }
        match self.space.load_full() {
            Some(space) if space.shape() == shape => return Ok(Some(space)),
            Some(_) => self.rebuilding.store(true, Ordering::Relaxed),
            None => {}
        }
        self.start_over(upkeep, state, Space::new(shape, 1.0)?);
        Ok(self.space.load_full())
    }

    /// Puts the empty `space` in place, and queues every item.
    fn start_over(&self, upkeep: &mut Upkeep, state: &State, space: Space) {
        *upkeep = Upkeep::default();
        state.vector_backlog.restart(state.items.ids.len());
        self.space.store(Some(Arc::new(space)));
    }

    /// An item's vector as the index takes it.
    fn prepared(state: &State, shape: Shape, item: u32) -> Result<Option<Vec<f32>>> {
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
            .filter(|vector| vector.len() == shape.dimensions)
            .map(|vector| shape.prepare(&vector)))
    }

    /// Takes in some waiting items, and says whether more wait.
    fn take_in(
        &self,
        upkeep: &mut Upkeep,
        space: &Space,
        state: &State,
        (database, mut owed): (u64, Option<&mut FlushTarget>),
    ) -> Result<bool> {
        let items = state.vector_backlog.take(STEP, owed.as_deref_mut());
        let added = self.add(upkeep, space, state, &items, database);
        if !added.inspect_err(|_| state.vector_backlog.put_back(&items))? {
            if let Some(owed) = owed {
                *owed = FlushTarget::default();
            }
            return Ok(true);
        }
        upkeep.unsaved += items.len();
        let more = items.len() == STEP;
        self.rebuilding.fetch_and(more, Ordering::Relaxed);
        Ok(more)
    }

    /// Gives `items` their vectors. False if those needed another scale, and the index has started over with it.
    fn add(
        &self,
        upkeep: &mut Upkeep,
        space: &Space,
        state: &State,
        items: &[u32],
        database: u64,
    ) -> Result<bool> {
        let graph = space.graph.load_full();
        let vectors: Vec<_> = items
            .iter()
            .map(|&item| Self::prepared(state, graph.shape, item))
            .collect::<Result<_>>()?;
        if let Some(largest) = vectors
            .iter()
            .flatten()
            .map(|vector| largest_component(vector))
            .reduce(f32::max)
        {
            let scale = graph.shape.scale_for(largest);
            let is_first = graph.len() == 0 && !upkeep.is_scaled;
            if is_first && scale != graph.scale || !graph.can_hold(largest) {
                self.rebuilding.fetch_or(graph.len() > 0, Ordering::Relaxed);
                self.start_over(upkeep, state, Space::new(graph.shape, scale)?);
                upkeep.is_scaled = true;
                return Ok(false);
            }
        }
        let mut keys = Vec::with_capacity(items.len());
        for vector in vectors {
            let key = vector
                .as_ref()
                .map(|vector| space::key_of(vector, database));
            if let Some((key, vector)) = key.zip(vector) {
                for graph in
                    std::iter::once(&*graph).chain(upkeep.successor.as_ref().map(|(next, _)| next))
                {
                    graph.add(key, &vector)?;
                }
            }
            keys.push(key);
        }

        let mut owners = space.owners.write();
        for (&item, key) in items.iter().zip(keys) {
            owners.set(item, key);
        }
        Ok(true)
    }

    /// Does a step of rebuilding after churn, if that is due, and says whether there is more.
    fn renew(&self, upkeep: &mut Upkeep, space: &Space, state: &State) -> Result<bool> {
        let graph = space.graph.load_full();
        let live = space.owners.read().items.len();
        // With no room for two graphs, the old one goes first, and searches are partial meanwhile.
        if self.is_cramped.swap(false, Ordering::Relaxed) && upkeep.successor.is_some() {
            self.rebuilding.store(true, Ordering::Relaxed);
            self.start_over(upkeep, state, Space::new(graph.shape, graph.scale)?);
            return Ok(true);
        }
        if upkeep.successor.is_none()
            && graph.len().saturating_sub(live) > (graph.len() / CHURN).max(STEP)
        {
            // In the items' order, so that the same data gives the same graph.
            let mut owned: Vec<(u32, u64)> = space
                .owners
                .read()
                .keys
                .iter()
                .map(|(&item, &key)| (item, key))
                .collect();
            owned.sort_unstable();
            upkeep.successor = Some((
                Graph::new(graph.shape, graph.scale, None)?,
                owned.into_iter().map(|(_, key)| key).collect(),
            ));
        }
        let Some((next, lacking)) = &mut upkeep.successor else {
            return Ok(false);
        };
        let remaining = lacking.len().saturating_sub(STEP);
        for &key in &lacking[remaining..] {
            graph
                .get(key)?
                .map_or(Ok(()), |vector| next.add(key, &vector))?;
        }
        lacking.truncate(remaining);
        if let Some((next, _)) = upkeep.successor.take_if(|(_, lacking)| lacking.is_empty()) {
            space.graph.store(Arc::new(next));
            upkeep.unsaved += live;
        }
        Ok(true)
    }

    fn save(
        upkeep: &mut Upkeep,
        space: &Space,
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        if let Some(position) = state
            .vector_backlog
            .position()
            .filter(|_| upkeep.unsaved > 0)
        {
            file::save(space, directory, position)?;
            state.vector_backlog.saved(position);
            upkeep.unsaved = 0;
        }
        Ok(())
    }

    /// Runs `work` on the current space. A failure leaves at most some nodes that belong to no item.
    fn maintain(
        &self,
        state: &State,
        directory: &Directory,
        asker: Asker,
        work: impl FnOnce(&mut Upkeep, &Space) -> Result<bool>,
    ) -> Result<bool> {
        let mut upkeep = self.upkeep.lock();
        if upkeep.closed {
            return Err(Error::Closed);
        }
        let space = self.current(&mut upkeep, state, directory);
        let outcome =
            space.and_then(|space| space.map_or(Ok(false), |space| work(&mut upkeep, &space)));
        self.successor_bytes.store(
            upkeep
                .successor
                .as_ref()
                .map_or(0, |(next, _)| next.bytes()),
            Ordering::Relaxed,
        );
        self.failures.note(asker, outcome)
    }
}

impl Follower for VectorIndex {
    fn name(&self) -> &'static str {
        "vector"
    }

    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog {
        &state.vector_backlog
    }

    fn open(&self, state: &State, directory: &Directory) {
        let loaded = Self::shape(state).map_or(Ok(()), |shape| self.load(shape, state, directory));
        let _the_first_step_tries_again = self.failures.note(Asker::Caller, loaded);
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        if self.maintain(state, directory, Asker::Background, |upkeep, space| {
            Ok(self.take_in(upkeep, space, state, (directory.id, None))?
                || self.renew(upkeep, space, state)?)
        })? {
            return Ok(true);
        }
        let mut upkeep = self.upkeep.lock();
        let due = self
            .space
            .load_full()
            .filter(|space| upkeep.unsaved > (space.graph.load().len() / UNSAVED).max(16 * STEP));
        due.map_or(Ok(()), |space| {
            Self::save(&mut upkeep, &space, state, directory)
        })
        .map(|()| false)
    }

    fn take_in_owed(
        &self,
        state: &State,
        directory: &Directory,
        owed: &mut FlushTarget,
    ) -> Result<bool> {
        self.maintain(state, directory, Asker::Caller, |upkeep, space| {
            self.take_in(upkeep, space, state, (directory.id, Some(owed)))
        })
    }

    fn close(&self, state: &State, directory: &Directory, save: bool) -> Result<()> {
        let mut upkeep = std::mem::replace(
            &mut *self.upkeep.lock(),
            Upkeep {
                closed: true,
                ..Upkeep::default()
            },
        );
        self.space
            .swap(None)
            .filter(|_| save)
            .map_or(Ok(()), |space| {
                Self::save(&mut upkeep, &space, state, directory)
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
        let in_use =
            |space: &Arc<Space>| space.graph.load().bytes() + space.owners.read().keys.len() * 80;
        self.space.load().as_ref().map_or(0, in_use) + self.successor_bytes.load(Ordering::Relaxed)
    }
}
