//! What a user has done and whom they are tied to, for showing the state of a button.

use super::Db;
use crate::lockfree::Guard;
use crate::model::{Edge, EdgeKind, Error, Id, ItemOrd, Result, limits};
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
        Ok(self.has_signals(kind, [item], user)? == [true])
    }

    /// [`Db::has_signal`] for each of up to 100,000 items, in their order. One call gives the state
    /// of every like button on a page.
    pub fn has_signals(
        &self,
        kind: &str,
        items: impl IntoIterator<Item = impl Into<Id>>,
        user: impl Into<Id>,
    ) -> Result<Vec<bool>> {
        let kind = self.engine().state.layout.load().registry.kind_id(kind)?;
        let ids: Vec<Id> = items
            .into_iter()
            .take(limits::ID_LIST + 1)
            .map(Into::into)
            .collect();
        Error::bound("the number of items", ids.len(), limits::ID_LIST)?;
        let mut answers = self.of_user(&user.into(), |state, user, guard| {
            let has_signal = |item: ItemOrd| {
                user.has_signal(kind, item) && user.still_means(item, &state.items.numbering.eras)
            };
            let found = ids.iter().map(|id| state.items.find(id, guard));
            found
                .map(|item| item.is_some_and(has_signal))
                .collect::<Vec<bool>>()
        })?;
        // An unknown user has none.
        answers.resize(ids.len(), false);
        Ok(answers)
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
