//! Rebuilding the graph without the nodes that no item has any more, a step at a time.

use super::graph::Graph;
use super::store::ItemKeys;
use crate::model::{ItemOrd, Result};

/// A graph that will replace the one in use. New vectors are added to both meanwhile.
pub(super) struct Successor {
    pub(super) graph: Graph,
    /// The keys that it has yet to copy.
    lacking: Vec<u64>,
}

impl Successor {
    /// An empty successor to `old`, which is to get the vectors of the items in `item_keys`.
    pub(super) fn new(old: &Graph, item_keys: &ItemKeys) -> Result<Self> {
        // In the items' order, so that the same data gives the same graph.
        let mut by_item: Vec<(&ItemOrd, &u64)> = item_keys.keys.iter().collect();
        by_item.sort_unstable();
        Ok(Self {
            graph: Graph::new(old.config, old.scale, None)?,
            lacking: by_item.into_iter().map(|(_, &key)| key).collect(),
        })
    }

    /// Copies up to `count` more vectors.
    pub(super) fn copy_from(&mut self, old: &Graph, count: usize) -> Result<()> {
        let remaining = self.lacking.len().saturating_sub(count);
        for &key in &self.lacking[remaining..] {
            if let Some(vector) = old.get(key)? {
                self.graph.add(key, &vector)?;
            }
        }
        self.lacking.truncate(remaining);
        Ok(())
    }

    pub(super) fn is_complete(&self) -> bool {
        self.lacking.is_empty()
    }
}
