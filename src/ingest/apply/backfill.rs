//! Backfills: counting the history into new signal tables, for a new cohort or new half-lives.
//!
//! A change of schema takes effect at its own record, with the tables as the history then gives
//! them. Replay simply counts them there. A caller counts them beforehand, beside the log, and
//! keeps them up through the history's tap, so the record has only the last few changes to add.

use super::cells::{self, Update};
use crate::model::{ItemOrd, KindId, Registry, Result, UserOrd};
use crate::state::{
    EntryKind, Event, Layout, ReadGuard, Scope, ScopeSet, SignalCell, SignalTable, State, Tapped,
    Tier,
};
use parking_lot::MutexGuard;
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Events that are added together.
const BATCH: usize = 2048;
/// The writer lock is held for about this long at a time.
const LONGEST_HOLD: Duration = Duration::from_millis(4);
/// With more changes than this in the tap, another round is made before the writer lock is taken.
const FEW_CHANGES: usize = 4096;
/// Catching up is quicker than writing, so this many rounds are only a bound.
const MOST_ROUNDS: usize = 1000;

/// The signal tables that must be counted again.
#[derive(Clone, PartialEq)]
pub(crate) enum Stale {
    Everything,
    /// Every table of these cohorts, and every table of these kinds.
    Some {
        cohorts: ScopeSet,
        kinds: Vec<KindId>,
    },
}

impl Stale {
    /// What `next` redefines of `current`, if anything.
    pub(crate) fn between(current: &Registry, next: &Registry) -> Option<Self> {
        let cohorts = ScopeSet::cohorts_where(next, |id, cohort| {
            let before = current.cohorts.get(id);
            before.is_none_or(|before| before.epoch != cohort.epoch)
        });
        let mut kinds = Vec::new();
        for (kind, (before, after)) in (0..).zip(current.kinds.iter().zip(&next.kinds)) {
            if before.half_lives != after.half_lives {
                kinds.push(kind);
            }
        }
        (!cohorts.is_empty() || !kinds.is_empty()).then_some(Self::Some { cohorts, kinds })
    }

    #[inline]
    pub(crate) fn has(&self, scope: Scope, kind: KindId) -> bool {
        match self {
            Self::Everything => true,
            Self::Some { cohorts, kinds } => cohorts.contains(scope) || kinds.contains(&kind),
        }
    }

    /// Whether any event of `layout` could count in one of them under `next`.
    fn may_have_events(&self, layout: &Layout, next: &Registry) -> bool {
        let Self::Some { cohorts, kinds } = self else {
            return true;
        };
        let has_table = |&kind: &KindId| layout.table(Scope::ALL, kind).is_some();
        !cohorts.minus(ScopeSet::vacant_in(next)).is_empty() || kinds.iter().any(has_table)
    }
}

/// New signal tables that are being counted.
pub(crate) struct Backfill {
    stale: Stale,
    /// The schema that they are for, with only the new tables.
    layout: Layout,
    generation: u32,
    /// The founding cohorts by which each user's events have been counted.
    founding: foldhash::HashMap<UserOrd, ScopeSet>,
    /// The users among those whose attributes have changed since.
    changed_users: BTreeSet<UserOrd>,
    /// The items and kinds whose sums a subtraction has left with too few digits.
    inexact: BTreeSet<(ItemOrd, KindId)>,
    updates: Vec<Update>,
}

impl Backfill {
    pub(crate) fn new(state: &State, registry: Arc<Registry>, stale: Stale) -> Self {
        Self {
            stale,
            layout: Layout {
                registry,
                tables: Vec::new(),
            },
            generation: state.store.commit().generation.saturating_add(1),
            founding: Default::default(),
            changed_users: BTreeSet::new(),
            inexact: BTreeSet::new(),
            updates: Vec::new(),
        }
    }

    /// Whether it has the tables that `stale` needs under `registry`.
    pub(crate) fn suits(&self, registry: &Registry, stale: &Stale) -> bool {
        self.stale == *stale && self.layout.registry.counts_alike(registry)
    }

    /// The memory that the new tables take.
    pub(crate) fn bytes(&self) -> usize {
        self.layout
            .tables
            .iter()
            .map(|table| table.cells.hot_bytes())
            .sum()
    }

    /// Counts the whole history, for the holder of the writer lock.
    pub(super) fn count_at_once(&mut self, state: &State, guard: &ReadGuard) -> Result<()> {
        if self
            .stale
            .may_have_events(&state.layout.load(), &self.layout.registry)
        {
            state.history.scan(&state.items, |event| -> Result<()> {
                self.add(state, event, guard);
                Ok(())
            })?;
        }
        self.flush(guard);
        guard.check()
    }

    /// Counts the whole history while writers go on, and nearly catches up with them. The history's
    /// tap must be open. `between` is called after each step.
    pub(crate) fn count_beside_log(
        &mut self,
        state: &State,
        between: impl Fn(&Self) -> Result<()>,
    ) -> Result<()> {
        // With no events yet, every page can be left to the tap.
        let writer = state.try_lock_writer()?;
        if !self
            .stale
            .may_have_events(&state.layout.load(), &self.layout.registry)
        {
            state.history.take_page(|| 0, |_| ())?;
        }
        drop(writer);

        let mut has_pages = true;
        while has_pages {
            ReadGuard::scope(|guard| {
                has_pages = state.history.take_page(
                    || state.items.ids.len(),
                    |event| {
                        if state.items.header(event.item).exists() {
                            self.add(state, event, guard);
                        }
                    },
                )?;
                self.follow_tap(state, guard);
                Ok(())
            })?;
            between(self)?;
        }
        for _ in 0..MOST_ROUNDS {
            between(self)?;
            if ReadGuard::scope(|guard| Ok(self.follow_tap(state, guard)))? > FEW_CHANGES {
                continue;
            }
            let writer = state.try_lock_writer()?;
            let deadline = Instant::now() + LONGEST_HOLD;
            let is_level = ReadGuard::scope(|guard| self.catch_up(state, Some(deadline), guard))?;
            MutexGuard::unlock_fair(writer);
            if is_level {
                break;
            }
        }
        Ok(())
    }

    /// Brings the tables level with the state, for the holder of the writer lock. False if that was
    /// not done by the `deadline`.
    pub(super) fn catch_up(
        &mut self,
        state: &State,
        deadline: Option<Instant>,
        guard: &ReadGuard,
    ) -> Result<bool> {
        self.follow_tap(state, guard);
        loop {
            if let Some(user) = self.changed_users.pop_first() {
                self.move_user(state, user, guard)?;
            } else if let Some((item, kind)) = self.inexact.pop_first() {
                self.recount_cells(state, item, kind, guard)?;
            } else {
                return guard.check().map(|()| true);
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Ok(false);
            }
        }
    }

    /// The tables of `current` with the new ones in place of the stale, as of `generation`.
    pub(super) fn into_tables(
        mut self,
        state: &State,
        current: &Layout,
        generation: u32,
    ) -> Vec<Arc<SignalTable>> {
        let (stale, kept): (Vec<_>, Vec<_>) = current
            .tables
            .iter()
            .partition(|table| self.stale.has(table.scope, table.kind));
        for old in stale {
            self.layout
                .ensure_table(&state.store, old.scope, old.kind, self.generation);
        }
        let mut tables = self.layout.tables;
        for table in &tables {
            let old = current.table(table.scope, table.kind);
            table
                .cells
                .take_place_of(old.map(|old| &old.cells), generation);
        }
        tables.extend(kept.into_iter().cloned());
        tables.sort_by_key(|table| (table.scope, table.kind));
        tables
    }

    /// The scopes of the new tables that `event` counts in, given its user's `founding` cohorts.
    fn stale_scopes(&self, event: &Event, founding: ScopeSet) -> ScopeSet {
        let mut scopes = ScopeSet::EMPTY;
        if self.layout.registry.has_kind(event.kind) {
            for scope in self.layout.scopes_of(event, || founding).iter() {
                if self.stale.has(scope, event.kind) {
                    scopes = scopes.with(scope);
                }
            }
        }
        scopes
    }

    #[inline]
    fn scopes_of(&mut self, state: &State, event: &Event, guard: &ReadGuard) -> ScopeSet {
        let registry = &self.layout.registry;
        let founding = match event.user {
            Some(user) if !registry.cohorts.is_empty() => {
                let read = || state.people.founding(Some(user), registry, guard);
                *self.founding.entry(user).or_insert_with(read)
            }
            _ => ScopeSet::EMPTY,
        };
        self.stale_scopes(event, founding)
    }

    #[inline]
    fn add(&mut self, state: &State, event: &Event, guard: &ReadGuard) {
        let scopes = self.scopes_of(state, event, guard);
        self.add_to(scopes, state, event, guard);
    }

    #[inline]
    fn add_to(&mut self, scopes: ScopeSet, state: &State, event: &Event, guard: &ReadGuard) {
        for scope in scopes.iter() {
            self.layout
                .ensure_table(&state.store, scope, event.kind, self.generation);
            self.updates.push(Update::of(event, scope));
        }
        if self.updates.len() >= BATCH {
            self.flush(guard);
        }
    }

    fn flush(&mut self, guard: &ReadGuard) {
        cells::add_all(&self.layout, &self.updates, guard);
        self.updates.clear();
    }

    fn subtract_from(&mut self, scopes: ScopeSet, event: &Event, guard: &ReadGuard) {
        self.flush(guard);
        for table in scopes
            .iter()
            .filter_map(|scope| self.layout.table(scope, event.kind))
        {
            table
                .cells
                .update_existing(event.item, guard, |cell: &SignalCell| {
                    if !cell.subtract_roughly(&table.half_lives, event.time, event.weight, guard) {
                        self.inexact.insert((event.item, event.kind));
                    }
                });
        }
    }

    /// Takes in what the tap has gathered, and returns how many changes that was.
    fn follow_tap(&mut self, state: &State, guard: &ReadGuard) -> usize {
        let changes = state.history.drain_tap();
        for change in &changes {
            match change {
                Tapped::Entry(entry) => {
                    let scopes = self.scopes_of(state, &entry.event, guard);
                    match entry.kind {
                        EntryKind::Happened => self.add_to(scopes, state, &entry.event, guard),
                        EntryKind::Retracted => self.subtract_from(scopes, &entry.event, guard),
                    }
                }
                &Tapped::Cleared(item) => {
                    self.flush(guard);
                    for table in &self.layout.tables {
                        table.cells.remove(item, guard);
                    }
                }
                &Tapped::Changed(user) => {
                    self.changed_users
                        .extend(self.founding.contains_key(&user).then_some(user));
                }
            }
        }
        self.flush(guard);
        changes.len()
    }

    /// Moves a user's events to the cohorts that their attributes give now. The tap must be empty.
    fn move_user(&mut self, state: &State, user: UserOrd, guard: &ReadGuard) -> Result<()> {
        let now = state
            .people
            .founding(Some(user), &self.layout.registry, guard);
        let before = self.founding.insert(user, now).unwrap_or(now);
        if before == now {
            return Ok(());
        }
        for table in state
            .layout
            .load()
            .tables
            .iter()
            .filter(|table| table.scope == Scope::ALL)
        {
            state.history.scan_user(user, table.kind, |event| {
                if state.items.header(event.item).exists() {
                    let old = self.stale_scopes(event, before);
                    let new = self.stale_scopes(event, now);
                    self.subtract_from(old.minus(new), event, guard);
                    self.add_to(new.minus(old), state, event, guard);
                }
                ControlFlow::Continue(())
            })?;
        }
        self.flush(guard);
        Ok(())
    }

    /// Counts one item's cells of one kind afresh. The tap must be empty.
    fn recount_cells(
        &mut self,
        state: &State,
        item: ItemOrd,
        kind: KindId,
        guard: &ReadGuard,
    ) -> Result<()> {
        for table in self.layout.tables.iter().filter(|table| table.kind == kind) {
            table.cells.remove(item, guard);
        }
        if state.items.header(item).exists() {
            state.history.scan_item(item, kind, |event| {
                self.add(state, event, guard);
                ControlFlow::Continue(())
            })?;
        }
        self.flush(guard);
        Ok(())
    }
}
