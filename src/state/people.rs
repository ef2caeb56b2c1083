//! The table of users and creators, who share one space of ids.

use super::census::Census;
use super::ids::{ERASED, IdEntry, IdTable};
use super::pages::{Tier, Tiered};
use super::user::Standing;
use super::{Eras, UserState};
use crate::lockfree::Guard;
use crate::model::{
    CreatorOrd, HOUR, Id, ItemOrd, KindId, Ordinal, Registry, Result, Timestamp, UserOrd,
};
use crate::state::{ReadGuard, ScopeSet};
use crate::storage::{CheckpointStore, Table};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

// A person's word has, from its lowest bit: `ERASED`, two flags, an hour and a serial number.
/// They have acted, and are not only a creator or the target of an edge.
const IS_USER: i64 = 2;
/// They have been an item's creator or the target of an edge, so their ordinal is theirs for good.
const IS_CREATOR: i64 = 4;
/// The last hour in which they acted, counted from the year 1.
const HOUR_SHIFT: u32 = 3;
const HOUR_MASK: i64 = ((1 << 28) - 1) << HOUR_SHIFT;
/// How far their serial number is past their ordinal.
const SERIAL_SHIFT: u32 = 31;

#[inline]
fn hour_of(time: Timestamp) -> i64 {
    time.clamp(Timestamp::MIN, Timestamp::MAX)
        .since(Timestamp::MIN)
        .0
        / HOUR.0
}

/// What noting a user's signal found.
pub(crate) struct NotedSignal {
    /// Whether it is their first of its kind on the item.
    pub(crate) is_first: bool,
    pub(crate) cohorts: ScopeSet,
    /// Whether they have ever had an impression.
    pub(crate) has_showings: bool,
}

/// Everyone's id, and each user's state.
pub(crate) struct People {
    pub(crate) ids: IdTable<UserOrd>,
    pub(super) users: Tiered<RwLock<UserState>>,
    eras: Arc<Eras>,
    /// The schema whose cohorts users are put in as they are read or changed.
    registry: ArcSwap<Registry>,
    /// Its [epoch](Registry::cohort_epoch), which is quicker to read.
    cohort_epoch: AtomicU32,
    /// The epoch at the upgrade from format 1, which had put every user in each cohort when that
    /// was defined. Relaxed: it is set only while loading.
    pub(super) upgrade_epoch: AtomicU32,
}

impl People {
    pub(super) fn new(store: &Arc<CheckpointStore>, generation: u32, eras: &Arc<Eras>) -> Self {
        Self {
            eras: Arc::clone(eras),
            registry: ArcSwap::default(),
            cohort_epoch: AtomicU32::new(0),
            upgrade_epoch: AtomicU32::new(0),
            ids: IdTable::new(Table::People, generation),
            users: Tiered::new(store, Table::Users, 0, generation),
        }
    }

    pub(crate) fn tier(&self) -> &dyn Tier {
        &self.users
    }

    /// The ordinal of `id`, which is added if it is new.
    pub(crate) fn intern(&self, id: &str, census: &mut Census, guard: &Guard) -> Result<UserOrd> {
        if let Some(person) = self.ids.find(id, guard) {
            return Ok(person);
        }
        let free = census.free.min();
        let lead = census.serials.wrapping_sub(free.unwrap_or(self.ids.len()));
        let word = i64::from(lead) << SERIAL_SHIFT;
        let person = self.ids.place(id, word, free.map(UserOrd::new), guard)?;
        self.ids.index(id, person, guard);
        census.free.remove(person.get());
        census.serials = census.serials.wrapping_add(1);
        Ok(person)
    }

    /// How many people had come before this one. Unlike the ordinal, it depends on the log alone.
    pub(crate) fn serial(&self, person: UserOrd) -> u32 {
        person
            .get()
            .wrapping_add((self.flags(person) >> SERIAL_SHIFT) as u32)
    }

    pub(crate) fn mark_as_creator(&self, person: UserOrd) {
        self.ids.set_word(person, self.flags(person) | IS_CREATOR);
    }

    pub(crate) fn is_creator(&self, person: UserOrd) -> bool {
        self.flags(person) & IS_CREATOR != 0
    }

    /// Whether they are a user and nothing more, and the hour of their last act ended by `time`.
    pub(crate) fn is_idle_since(&self, person: UserOrd, time: Timestamp) -> bool {
        let word = self.flags(person);
        word & (IS_USER | IS_CREATOR) == IS_USER && (word & HOUR_MASK) >> HOUR_SHIFT < hour_of(time)
    }

    pub(crate) fn find_creator(&self, id: &str, guard: &Guard) -> Option<CreatorOrd> {
        self.ids.find(id, guard).map(UserOrd::as_creator)
    }

    /// The creator's id, unless they have been erased.
    pub(crate) fn creator_id(&self, creator: CreatorOrd, guard: &Guard) -> Option<Id> {
        self.ids.id(creator.as_user(), guard)
    }

    /// The same, for a caller who needs no copy.
    #[inline]
    pub(crate) fn creator_entry(&self, creator: CreatorOrd) -> Option<&IdEntry> {
        self.ids.named(creator.as_user())
    }

    /// Every ordinal whose id has been erased.
    pub(crate) fn nameless(&self) -> impl Iterator<Item = CreatorOrd> {
        let erased = self
            .ids
            .ordinals()
            .filter(|&person| self.ids.named(person).is_none());
        erased.map(UserOrd::as_creator)
    }

    #[inline]
    fn flags(&self, person: UserOrd) -> i64 {
        self.ids.entry(person).map_or(0, |entry| entry.word())
    }

    #[inline]
    pub(crate) fn is_user(&self, person: UserOrd) -> bool {
        self.flags(person) & IS_USER != 0
    }

    /// Everyone who has been put, sent a signal or made an edge.
    pub(crate) fn users(&self) -> impl Iterator<Item = UserOrd> {
        self.ids.ordinals().filter(|&person| self.is_user(person))
    }

    /// Notes that someone has acted. True if they were not a user before.
    #[inline]
    pub(crate) fn note_activity(&self, person: UserOrd, time: Timestamp) -> bool {
        let word = self.flags(person);
        let active = (word & !HOUR_MASK) | IS_USER | (hour_of(time) << HOUR_SHIFT);
        if active != word {
            self.ids.set_word(person, active);
        }
        word & IS_USER == 0
    }

    /// Has users follow the cohorts of `registry` from now on.
    pub(crate) fn follow_schema(&self, registry: &Arc<Registry>) {
        self.registry.store(Arc::clone(registry));
        // Release: publishes the registry.
        self.cohort_epoch
            .store(registry.cohort_epoch(), Ordering::Release);
    }

    #[inline]
    fn lacks_cohorts(&self, state: &UserState) -> bool {
        // Acquire: pairs with `follow_schema`.
        let epoch = self.cohort_epoch.load(Ordering::Acquire);
        epoch > self.upgrade_epoch.load(Ordering::Relaxed)
            && state
                .attributes
                .as_ref()
                .is_some_and(|attributes| attributes.epoch < epoch)
    }

    fn standing(&self, user: UserOrd) -> Standing {
        Standing {
            least_epoch: self.upgrade_epoch.load(Ordering::Relaxed),
            is_erased: !self.is_user(user),
        }
    }

    /// Brings a state up to the eras and the cohorts that have come since it last changed.
    #[inline]
    fn catch_up(&self, user: UserOrd, state: &mut UserState) {
        state.drop_freed_items(&self.eras);
        if self.lacks_cohorts(state)
            && let Some(attributes) = &mut state.attributes
        {
            attributes.follow_cohorts(&self.registry.load(), self.standing(user));
        }
    }

    /// Reads the user's state, if they have any.
    pub(crate) fn read<R>(
        &self,
        user: UserOrd,
        guard: &ReadGuard,
        read: impl FnOnce(&UserState) -> R,
    ) -> Option<R> {
        self.users.read(user, guard, |state| {
            let state = state.read();
            if !state.has_freed_items(&self.eras) && !self.lacks_cohorts(&state) {
                return read(&state);
            }
            let mut copy = state.clone();
            self.catch_up(user, &mut copy);
            read(&copy)
        })
    }

    /// The user's [founding](super::user::UserAttributes::founding) cohorts under `registry`, which
    /// is in force or is about to be.
    pub(crate) fn founding(
        &self,
        user: Option<UserOrd>,
        registry: &Registry,
        guard: &ReadGuard,
    ) -> ScopeSet {
        let of_user = |user: UserOrd| {
            self.users.inspect(user, guard, |state| {
                let state = state.read();
                let attributes = state.attributes.as_ref()?;
                Some(attributes.founding_under(registry, self.standing(user)))
            })?
        };
        user.and_then(of_user).unwrap_or_default()
    }

    /// Changes the user's state. `None` if it could not be read from disk.
    #[inline]
    pub(crate) fn update<R>(
        &self,
        user: UserOrd,
        guard: &ReadGuard,
        change: impl FnOnce(&mut UserState) -> R,
    ) -> Option<R> {
        self.users.update(user, guard, RwLock::default, |state| {
            let mut state = state.write();
            self.catch_up(user, &mut state);
            change(&mut state)
        })
    }

    /// Notes a user's signal. `None` if their state could not be read from disk.
    #[inline]
    pub(crate) fn add_signal(
        &self,
        user: UserOrd,
        kind: KindId,
        item: ItemOrd,
        guard: &ReadGuard,
    ) -> Option<NotedSignal> {
        let mut state = self.users.for_change(user, guard, RwLock::default)?.write();
        if !state.is_of_era(self.eras.current()) || self.lacks_cohorts(&state) {
            drop(state);
            return self.update(user, guard, |state| NotedSignal {
                is_first: state.add_signal(kind, item),
                cohorts: state.cohorts(),
                has_showings: state.has_showings(),
            });
        }
        let before = state.bytes_of_signals(kind);
        let is_first = state.add_signal(kind, item);
        self.users.note_growth(before, state.bytes_of_signals(kind));
        // The attributes would be one more cache miss. Relaxed: only the writer changes it.
        let has_cohorts = self.cohort_epoch.load(Ordering::Relaxed) != 0;
        Some(NotedSignal {
            is_first,
            cohorts: if has_cohorts {
                state.cohorts()
            } else {
                ScopeSet::EMPTY
            },
            has_showings: state.has_showings(),
        })
    }

    /// Starts loading what [`Self::add_signal`] needs for each user and kind, one level of pointers
    /// at a time.
    pub(crate) fn prefetch(
        &self,
        signals: impl Iterator<Item = (UserOrd, KindId)> + Clone,
        guard: &Guard,
    ) {
        for (user, _) in signals.clone() {
            self.users.prefetch_word(user);
        }
        for (user, _) in signals.clone() {
            self.users.prefetch(user);
        }
        for (user, _) in signals.clone() {
            self.users
                .peek(user, guard, |state| state.read().prefetch_sets());
        }
        for (user, kind) in signals {
            self.users
                .peek(user, guard, |state| state.read().prefetch_signals(kind));
        }
    }

    /// Notes that someone is no longer a user, until they act again.
    pub(crate) fn retire(&self, person: UserOrd) {
        self.ids
            .set_word(person, self.flags(person) & !(IS_USER | HOUR_MASK));
    }

    pub(crate) fn forget_id(&self, person: UserOrd, guard: &Guard) {
        self.retire(person);
        self.ids.release(person, self.flags(person) | ERASED, guard);
        self.ids.vacate(person, guard);
    }

    pub(crate) fn forget_state(&self, person: UserOrd, guard: &ReadGuard) {
        self.users.remove(person, guard);
    }

    /// Forgets the id and the state, but for the bits that say which cohorts their events count in.
    pub(crate) fn erase(&self, person: UserOrd, guard: &ReadGuard) {
        let registry = self.registry.load();
        let founding = self.founding(Some(person), &registry, guard);
        self.forget_id(person, guard);
        self.forget_state(person, guard);
        if !founding.is_empty() {
            self.update(person, guard, |erased| {
                let attributes = erased.attributes.get_or_insert_default();
                attributes.founding = founding;
                attributes.epoch = registry.cohort_epoch();
            });
        }
    }
}
