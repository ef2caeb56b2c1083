//! Building the graph, a few vectors at a time, on any number of threads.
//!
//! A graph is started once there are too many vectors to scan. When many of its nodes have come to
//! belong to no item, a successor is built beside it from the rest.

use super::graph::Graph;
use super::nearest::WALK_COST;
use super::store::VectorStore;
use super::stored::StoredVector;
use crate::model::Result;
use std::sync::Arc;

/// How many vectors one job links. That takes a few tens of milliseconds.
const JOB: usize = 64;
/// The graph is rebuilt once one node in this many belongs to no item.
const CHURN: usize = 4;

/// A graph that will replace the one in use. New vectors are linked into both meanwhile.
struct Successor {
    graph: Arc<Graph>,
    /// The keys that it has yet to copy.
    lacking: Vec<u64>,
}

/// The state of building one store's graph.
#[derive(Default)]
pub(super) struct Linking {
    /// The keys of the new vectors in jobs that are running.
    claimed: foldhash::HashSet<u64>,
    successor: Option<Successor>,
}

/// Work that needs no lock.
pub(super) struct Job {
    graph: Arc<Graph>,
    successor: Option<Arc<Graph>>,
    new: Vec<(u64, StoredVector)>,
    /// The keys to copy to the successor.
    copied: Vec<u64>,
}

impl Job {
    pub(super) fn len(&self) -> usize {
        self.new.len() + self.copied.len()
    }

    pub(super) fn run(&self) -> Result<()> {
        self.graph.add_all(&self.new)?;
        let Some(successor) = &self.successor else {
            return Ok(());
        };
        let mut vectors = self.new.clone();
        for &key in &self.copied {
            vectors.push((key, self.graph.get(key)?));
        }
        successor.add_all(&vectors)
    }
}

/// How many vectors are to be linked. None is, while there are too few to need a graph.
pub(super) fn waiting(store: &VectorStore) -> usize {
    let table = store.table.read();
    let needs_graph = table.rows().len() >= WALK_COST;
    if needs_graph {
        table.unlinked_keys()
    } else {
        0
    }
}

fn is_worn(store: &VectorStore) -> bool {
    let nodes = store.graph.load().len();
    let dead = nodes.saturating_sub(store.table.read().linked_keys());
    dead > (nodes / CHURN).max(JOB)
}

impl Linking {
    pub(super) fn has_work(&self, store: &VectorStore) -> bool {
        self.successor.is_some() || waiting(store) > 0 || self.is_at_turn(store)
    }

    pub(super) fn successor_bytes(&self) -> Option<usize> {
        self.successor
            .as_ref()
            .map(|successor| successor.graph.bytes())
    }

    /// Whether it is time for [`Self::turn`].
    pub(super) fn is_at_turn(&self, store: &VectorStore) -> bool {
        match &self.successor {
            Some(successor) => successor.lacking.is_empty(),
            // A running job's nodes belong to no item yet.
            None => self.claimed.is_empty() && is_worn(store),
        }
    }

    /// Starts a successor, or puts a finished one in place. No job may be running.
    pub(super) fn turn(&mut self, store: &VectorStore) -> Result<()> {
        if !self.is_at_turn(store) {
            return Ok(());
        }
        if let Some(successor) = self.successor.take() {
            store.graph.store(successor.graph);
            return Ok(());
        }
        let old = store.graph.load_full();
        let table = store.table.read();
        let linked = table.rows().iter().filter(|row| row.vector.is_none());
        let mut lacking: Vec<u64> = linked.map(|row| row.key).collect();
        // Items may share a key, and two jobs must not add it at once.
        lacking.sort_unstable();
        lacking.dedup();
        let graph = Arc::new(Graph::new(old.config, old.scale, None)?);
        self.successor = Some(Successor { graph, lacking });
        Ok(())
    }

    /// Takes some work that no other job has. [`Self::finish`] must follow.
    pub(super) fn claim(&mut self, store: &VectorStore) -> Job {
        let mut new = Vec::new();
        if waiting(store) > 0 {
            let table = store.table.read();
            let rows = table.unlinked().map(|place| &table.rows()[place as usize]);
            let unclaimed = rows.filter(|row| self.claimed.insert(row.key));
            new.extend(
                unclaimed
                    .filter_map(|row| Some((row.key, row.vector.clone()?)))
                    .take(JOB),
            );
        }
        let mut copied = Vec::new();
        if let Some(Successor { lacking, .. }) = &mut self.successor {
            copied = lacking.split_off(lacking.len().saturating_sub(JOB));
        }
        Job {
            graph: store.graph.load_full(),
            successor: self
                .successor
                .as_ref()
                .map(|successor| Arc::clone(&successor.graph)),
            new,
            copied,
        }
    }

    /// Takes back a job. If it did not succeed, its work waits again.
    pub(super) fn finish(&mut self, store: &VectorStore, job: Job, outcome: &Result<()>) {
        let mut table = store.table.write();
        for (key, _) in job.new {
            self.claimed.remove(&key);
            if outcome.is_ok() {
                table.note_linked(key);
            }
        }
        if let Some(successor) = self.successor.as_mut().filter(|_| outcome.is_err()) {
            successor.lacking.extend(job.copied);
        }
    }
}
