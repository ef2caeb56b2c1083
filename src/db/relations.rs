//! What a user has done and whom they are tied to, for showing the state of a button.

use super::Db;
use crate::lockfree::Guard;
use crate::model::{Edge, EdgeKind, Id, Result};
use crate::state::{EdgeTo, ReadGuard, State, UserState};

/// # One user's edges and signals
impl Db {
    /// Whether the edge is there.
    pub fn has_edge(&self, edge: &Edge) -> Result<bool> {
        self.of_user(&edge.user, |state, user, guard| {
            let edge = state.find_edge(edge.kind, edge.target.as_str(), guard);
            edge.is_some_and(|edge| match edge {
                EdgeTo::Hide(item) => {
                    user.has_edge(edge) && user.still_means(item, &state.items.numbering.eras)
                }
                _ => user.has_edge(edge),
            })
        })
    }

    /// The creators whom the user follows, blocks or mutes, or the items that they hide, in no
    /// order.
    pub fn edge_targets(&self, user: impl Into<Id>, kind: EdgeKind) -> Result<Vec<Id>> {
        self.of_user(&user.into(), |state, user, guard| {
            state.targets_of(user, kind, guard)
        })
    }

    /// Whether the user has a signal of this kind on this item that they have not taken back.
    pub fn has_signal(&self, kind: &str, item: impl Into<Id>, user: impl Into<Id>) -> Result<bool> {
        let kind = self.engine().state.layout.load().registry.kind_id(kind)?;
        let item = item.into();
        self.of_user(&user.into(), |state, user, guard| {
            state.items.find(&item, guard).is_some_and(|item| {
                user.has_signal(kind, item) && user.still_means(item, &state.items.numbering.eras)
            })
        })
    }

    fn of_user<T: Default>(
        &self,
        id: &Id,
        read: impl FnOnce(&State, &UserState, &Guard) -> T,
    ) -> Result<T> {
        let state = &self.running()?.state;
        ReadGuard::scope(|guard| {
            let user = state.people.ids.find(id, guard);
            let value = user.and_then(|user| {
                state
                    .people
                    .read(user, guard, |user| read(state, user, guard))
            });
            Ok(value.unwrap_or_default())
        })
    }
}
