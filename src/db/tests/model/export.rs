//! What an export of the model holds.

use super::{Model, is_named};
use crate::{Edge, EdgeKind, Id};
use std::collections::HashSet;

impl Model {
    /// What a new database holds once it is given this one's export.
    pub(crate) fn exported(&self) -> Self {
        let mut copy = Self {
            items: self.items.clone(),
            edges: self.exported_edges(),
            kinds: self.kinds.clone(),
            cohorts: self.cohorts.clone(),
            ..Self::default()
        };
        for state in copy.items.values_mut() {
            state.events.retain(|event| self.retention.keeps(event));
            state.item.creator.take_if(|id| !is_named(id));
        }

        // A user who was never put is known to the copy only by their signals and edges.
        let mut active: HashSet<Id> = HashSet::new();
        active.extend(copy.events().filter_map(|event| event.user.clone()));
        active.extend(copy.edges.iter().map(|edge| edge.user.clone()));
        copy.users = self.users.clone();
        copy.users
            .retain(|id, user| user.is_some() || active.contains(id));
        copy
    }

    /// A block of an erased creator becomes hides of their items.
    pub(super) fn exported_edges(&self) -> HashSet<Edge> {
        let mut edges = HashSet::new();
        for edge in &self.edges {
            if is_named(&edge.target) {
                edges.insert(edge.clone());
            } else if edge.kind == EdgeKind::Block {
                for (id, state) in &self.items {
                    if state.item.creator.as_ref() == Some(&edge.target) {
                        edges.insert(Edge::hide(&edge.user, id));
                    }
                }
            }
        }
        edges
    }
}
