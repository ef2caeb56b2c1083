//! Merges and purges, each done all at once.

use super::{Event, Model};
use crate::{EdgeKind, Id};

impl Model {
    pub(super) fn purge(&mut self, user: &Id) {
        for state in self.items.values_mut() {
            let is_purged = |event: &mut Event| event.is_by(user) && self.retention.keeps(event);
            let purged = state.events.extract_if(.., is_purged);
            let weight: f64 = purged.map(|event| event.weight).sum();
            state.largest_retracted = state.largest_retracted.max(weight);
        }
        self.erase(user);
    }

    pub(super) fn merge(&mut self, from: &Id, into: &Id) -> bool {
        if from == into || self.users.remove(from).is_none() {
            return false;
        }
        self.users.entry(into.clone()).or_default();
        let edges: Vec<_> = self.edges.extract_if(|edge| edge.user == *from).collect();
        for mut edge in edges {
            edge.user = into.clone();
            if edge.kind == EdgeKind::Hide || edge.target != *into {
                self.edges.insert(edge);
            }
        }
        for state in self.items.values_mut() {
            let moved: Vec<Event> = state.events.extract_if(.., |it| it.is_by(from)).collect();
            for mut event in moved {
                let is_alike = |other: &Event| other.is_by(into) && other.kind == event.kind;
                let is_once = self
                    .kinds
                    .get(&event.kind)
                    .is_some_and(|it| it.once_per_user);
                if is_once && state.events.iter().any(is_alike) {
                    state.largest_retracted = state.largest_retracted.max(event.weight);
                } else {
                    event.user = Some(into.clone());
                    state.events.push(event);
                }
            }
        }
        true
    }
}
