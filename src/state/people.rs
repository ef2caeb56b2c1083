//! Users and creators, who share one space of ids.

use super::ids::{ERASED, IdTable};
use super::pages::{Entry, Tiered};
use super::{OrdinalSet, Scope};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{EdgeKind, Fields, KindId, Registry, Result};
use crate::state::ReadGuard;
use crate::storage::{CheckpointStore, Table};
use parking_lot::RwLock;
use std::sync::Arc;

/// Which of a user's sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UserSet {
    /// The items on which the user has a signal of this kind. Together these are the seen set.
    Signalled(KindId),
    Edges(EdgeKind),
}

impl UserSet {
    fn code(self) -> u16 {
        match self {
            Self::Edges(kind) => kind as u16,
            Self::Signalled(kind) => kind + Self::FIRST_KIND,
        }
    }

    /// Leaves codes for later kinds of edge.
    const FIRST_KIND: u16 = 16;
}

/// Attributes, and the cohorts that follow from them. Cohort sets are sets of [`Scope`]s.
#[derive(Clone, Debug, Default)]
pub(crate) struct UserAttributes {
    pub(crate) attributes: Vec<u8>,
    pub(crate) cohorts: u64,
    /// The cohorts that the user was in when each was defined, and so gave their earlier signals to.
    pub(crate) founding: u64,
}

impl UserAttributes {
    /// The cohorts that these attributes are in.
    pub(crate) fn membership(&self, registry: &Registry) -> u64 {
        let member = registry
            .cohorts
            .iter()
            .enumerate()
            .filter(|(_, cohort)| cohort.predicate.holds(Fields(&self.attributes), &|_| false));
        member.map(|(id, _)| Scope::cohort(id as u8).bit()).sum()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct UserState {
    /// `None` until the user is put. Only then can they be in a cohort.
    pub(crate) traits: Option<Box<UserAttributes>>,
    sets: Vec<(u16, OrdinalSet)>,
}

impl UserState {
    pub(crate) fn cohorts(&self) -> u64 {
        self.traits.as_ref().map_or(0, |traits| traits.cohorts)
    }

    pub(crate) fn founding(&self) -> u64 {
        self.traits.as_ref().map_or(0, |traits| traits.founding)
    }

    #[inline]
    pub(crate) fn get(&self, set: UserSet) -> Option<&OrdinalSet> {
        self.sets
            .iter()
            .find(|(code, _)| *code == set.code())
            .map(|(_, ordinals)| ordinals)
    }

    #[inline]
    pub(crate) fn has(&self, set: UserSet, ordinal: u32) -> bool {
        self.get(set)
            .is_some_and(|ordinals| ordinals.contains(ordinal))
    }

    #[inline]
    pub(crate) fn has_seen(&self, item: u32) -> bool {
        self.sets
            .iter()
            .any(|(code, items)| *code >= UserSet::FIRST_KIND && items.contains(item))
    }

    /// Adds or removes `ordinal`, and says whether that changed anything.
    pub(crate) fn set(&mut self, set: UserSet, ordinal: u32, present: bool) -> bool {
        let at = self
            .sets
            .iter()
            .position(|(code, _)| *code == set.code())
            .unwrap_or_else(|| {
                self.sets.reserve_exact(1);
                self.sets.push((set.code(), OrdinalSet::default()));
                self.sets.len() - 1
            });
        self.sets[at].1.set(ordinal, present)
    }
}

// A query copies its user's state under this lock before it scores, and holds it no longer.
impl Entry for RwLock<UserState> {
    const PER_PAGE: u32 = 16;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let user = self.read();
        out.put_option(user.traits.as_ref(), |out, traits| {
            out.put_bytes(&traits.attributes);
            out.put_varint(traits.cohorts);
            out.put_varint(traits.founding);
        });
        out.put_list(&user.sets, |out, (code, ordinals)| {
            out.put_varint((*code).into());
            ordinals.encode(out);
        });
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let traits = reader.option(|reader| {
            Ok(Box::new(UserAttributes {
                attributes: Fields::decode(reader)?.0.to_vec(),
                cohorts: reader.varint()?,
                founding: reader.varint()?,
            }))
        })?;
        let mut sets: Vec<_> =
            reader.list(|reader| Ok((reader.int()?, OrdinalSet::decode(reader)?)))?;
        sets.shrink_to_fit();
        Ok(Self::new(UserState { traits, sets }))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        let user = self.read();
        let traits = user.traits.as_ref().map_or(0, |traits| {
            size_of::<UserAttributes>() + traits.attributes.len() + 32
        });
        traits
            + 16
            + user
                .sets
                .iter()
                .map(|(_, ordinals)| size_of::<(u16, OrdinalSet)>() + ordinals.heap_bytes())
                .sum::<usize>()
    }
}

/// Set in the word of someone who has acted, and is not only a creator or the target of an edge.
const USER: i64 = 2;

pub(crate) struct People {
    pub(crate) ids: IdTable,
    pub(super) users: Tiered<RwLock<UserState>>,
}

impl People {
    pub(super) fn new(store: &Arc<CheckpointStore>, generation: u32) -> Self {
        Self {
            ids: IdTable::new(Table::People, generation),
            users: Tiered::new(store, Table::Users, 0, generation),
        }
    }

    pub(crate) fn intern(&self, id: &str, guard: &Guard) -> Result<u32> {
        self.ids.intern(id, 0, guard).map(|(person, _)| person)
    }

    #[inline]
    fn roles(&self, person: u32) -> i64 {
        self.ids.row(person).map_or(0, |row| row.word())
    }

    #[inline]
    pub(crate) fn is_user(&self, person: u32) -> bool {
        self.roles(person) & USER != 0
    }

    /// Marks someone as a user, and says whether they were not one before.
    #[inline]
    pub(crate) fn enrol(&self, person: u32) -> bool {
        let new = !self.is_user(person);
        if new {
            self.ids.set_word(person, self.roles(person) | USER);
        }
        new
    }

    pub(crate) fn read<R>(
        &self,
        user: u32,
        guard: &ReadGuard,
        read: impl FnOnce(&UserState) -> R,
    ) -> Option<R> {
        self.users.read(user, guard, |state| read(&state.read()))
    }

    /// See [`UserAttributes::founding`].
    pub(crate) fn founding(&self, user: Option<u32>, guard: &ReadGuard) -> u64 {
        user.and_then(|user| self.read(user, guard, UserState::founding))
            .unwrap_or(0)
    }

    #[inline]
    pub(crate) fn update<R>(
        &self,
        user: u32,
        guard: &ReadGuard,
        change: impl FnOnce(&mut UserState) -> R,
    ) -> Option<R> {
        self.users.update(user, guard, RwLock::default, |state| {
            change(&mut state.write())
        })
    }

    /// Starts loading the states of `users`, one level of pointers at a time.
    pub(crate) fn prefetch(&self, users: impl Iterator<Item = u32> + Clone, guard: &Guard) {
        use crate::lockfree::prefetch;
        for user in users.clone() {
            self.users.prefetch_word(user);
        }
        for user in users.clone() {
            self.users.prefetch(user);
        }
        for user in users.clone() {
            self.users
                .peek(user, guard, |state| prefetch(state.read().sets.as_ptr()));
        }
        let lists = |state: &RwLock<UserState>| {
            for (_, ordinals) in &state.read().sets {
                if let OrdinalSet::Few(list) = ordinals {
                    for line in list.chunks(16).take(8) {
                        prefetch(line.as_ptr());
                    }
                }
            }
        };
        for user in users {
            self.users.peek(user, guard, lists);
        }
    }

    /// Forgets the id and the state, but for the bits that say which cohorts their events count
    /// in. The ordinal is never used again.
    pub(crate) fn erase(&self, person: u32, guard: &ReadGuard) {
        self.ids.set_word(person, ERASED);
        let founding = self.founding(Some(person), guard);
        self.users.remove(person, guard);
        if founding != 0 {
            self.update(person, guard, |nobody| {
                nobody.traits.get_or_insert_default().founding = founding;
            });
        }
    }
}
