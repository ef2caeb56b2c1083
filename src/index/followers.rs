//! Each creator's followers. A user's state has only the other direction.

use super::Dormancy;
use super::on_demand::Index;
use crate::model::{CreatorOrd, Ordinal, UserOrd};
use crate::state::{EdgeTo, OrdinalSet, ReadGuard, State, UserState, Warmth};
use parking_lot::RwLock;
use std::ops::Range;
use std::sync::Arc;

/// About what one follow takes in a set.
const BYTES_PER_FOLLOW: usize = 6;

#[derive(Default)]
struct Contents {
    by_creator: foldhash::HashMap<CreatorOrd, OrdinalSet>,
    follows: usize,
}

/// For each creator, the users who follow them and have not blocked them.
#[derive(Default)]
pub(crate) struct Followers(RwLock<Contents>);

impl Followers {
    /// Takes in what the `state` of a user now says of some creators.
    pub(super) fn review(
        &self,
        user: UserOrd,
        state: &UserState,
        creators: impl Iterator<Item = CreatorOrd>,
    ) {
        let contents = &mut *self.0.write();
        for creator in creators {
            let has = |edge: EdgeTo| state.has_edge(edge);
            if has(EdgeTo::Follow(creator)) && !has(EdgeTo::Block(creator)) {
                let followers = contents.by_creator.entry(creator).or_default();
                contents.follows += usize::from(followers.insert(user.get()));
            } else if let Some(followers) = contents.by_creator.get_mut(&creator) {
                contents.follows -= usize::from(followers.remove(user.get()));
                if followers.len() == 0 {
                    contents.by_creator.remove(&creator);
                }
            }
        }
    }

    /// A copy of one creator's followers.
    pub(crate) fn of(&self, creator: CreatorOrd) -> OrdinalSet {
        let contents = self.0.read();
        contents
            .by_creator
            .get(&creator)
            .cloned()
            .unwrap_or_default()
    }
}

impl Index for Followers {
    type Key = ();

    fn ordinals(state: &State) -> u32 {
        state.people.ids.len()
    }

    fn reads((): ()) -> Option<Warmth> {
        Some(Warmth::Users)
    }

    fn new((): (), _: &Arc<Dormancy>) -> Self {
        Self::default()
    }

    fn fill(indexes: &[((), &Self)], state: &State, people: Range<u32>, guard: &ReadGuard) {
        for user in UserOrd::range(people) {
            state.people.read(user, guard, |known| {
                for ((), followers) in indexes {
                    followers.review(user, known, known.followed());
                }
            });
        }
    }

    fn bytes(&self) -> usize {
        let contents = self.0.read();
        let of_creators = contents.by_creator.capacity() * size_of::<(CreatorOrd, OrdinalSet)>();
        of_creators + contents.follows * BYTES_PER_FOLLOW
    }
}
