//! Tracks: the cells of one kind of signal, as seen from one scope.

use super::{HalfLives, SignalCell};
use crate::model::{Cohort, KindId, Registry};
use crate::state::Event;
use crate::state::pages::Tiered;
use crate::storage::{CheckpointStore, Table};
use std::sync::Arc;

/// Which signals a track counts. The number is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Scope(u8);

impl Scope {
    pub(crate) const ALL: Self = Self(0);
    /// Signals from a user who already had one of that kind on the item. `for_you` discounts them.
    pub(crate) const REPEATS: Self = Self(1);

    pub(crate) fn cohort(id: u8) -> Self {
        Self(id + 2)
    }

    /// The set of the cohorts that are `wanted`, given their scope and definition.
    pub(crate) fn cohorts_where(registry: &Registry, wanted: impl Fn(u8, &Cohort) -> bool) -> u64 {
        let mut set = 0;
        for (id, cohort) in (0..).zip(&registry.cohorts) {
            if wanted(id, cohort) {
                set |= Self::cohort(id).bit();
            }
        }
        set
    }

    /// The cohort that it stands for, if it does for one.
    pub(crate) fn cohort_in(self, registry: &Registry) -> Option<&Cohort> {
        registry.cohorts.get(usize::from(self.0.checked_sub(2)?))
    }

    /// A set of scopes is a word with these bits.
    pub(crate) fn bit(self) -> u64 {
        1 << self.0
    }

    #[inline]
    pub(crate) fn each(mut set: u64) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let scope = (set != 0).then(|| Self(set.trailing_zeros() as u8))?;
            set &= set - 1;
            Some(scope)
        })
    }
}

pub(crate) struct SignalTable {
    pub(crate) scope: Scope,
    pub(crate) kind: KindId,
    pub(crate) half_lives: HalfLives,
    pub(crate) cells: Tiered<SignalCell>,
}

impl SignalTable {
    pub(crate) fn new(
        store: &Arc<CheckpointStore>,
        registry: &Registry,
        scope: Scope,
        kind: KindId,
        generation: u32,
    ) -> Self {
        let half_lives = HalfLives::new(registry.kinds[usize::from(kind)].half_life_micros());
        Self {
            scope,
            kind,
            half_lives,
            cells: Tiered::new(
                store,
                Table::Cells,
                u32::from(scope.0) << 16 | u32::from(kind),
                generation,
            ),
        }
    }

    /// The scope and kind whose pages have this part.
    pub(crate) fn named_by(part: u32, registry: &Registry) -> Option<(Scope, KindId)> {
        let scope = (part >> 16) as usize;
        let kind = part as KindId;
        (scope < registry.cohorts.len() + 2 && usize::from(kind) < registry.kinds.len())
            .then_some((Scope(scope as u8), kind))
    }
}

/// The schema with the tracks that follow from it. Replaced whole, so a query sees one version.
#[derive(Clone, Default)]
pub(crate) struct Layout {
    pub(crate) registry: Arc<Registry>,
    /// Sorted by scope and kind. A track exists from its first signal.
    pub(crate) tables: Vec<Arc<SignalTable>>,
}

impl Layout {
    #[inline]
    pub(crate) fn place(&self, scope: Scope, kind: KindId) -> Result<usize, usize> {
        self.tables
            .binary_search_by_key(&(scope, kind), |table| (table.scope, table.kind))
    }

    #[inline]
    pub(crate) fn table(&self, scope: Scope, kind: KindId) -> Option<&SignalTable> {
        self.place(scope, kind).ok().map(|at| &*self.tables[at])
    }

    /// The scopes that a stored event counts in now. For a cohort defined since it arrived, that
    /// is decided by its user's `founding` cohorts.
    pub(crate) fn scopes_of(&self, event: &Event, founding: impl FnOnce() -> u64) -> u64 {
        let newer = (0..)
            .zip(&self.registry.cohorts)
            .filter(|(_, cohort)| cohort.epoch > event.epoch);
        let newer: u64 = newer.map(|(id, _)| Scope::cohort(id).bit()).sum();
        Scope::ALL.bit() | event.scopes & !newer | if newer == 0 { 0 } else { founding() & newer }
    }

    /// Adds `table`, in place of the one of its scope and kind.
    pub(crate) fn set(&mut self, table: Arc<SignalTable>) {
        match self.place(table.scope, table.kind) {
            Ok(at) => self.tables[at] = table,
            Err(at) => self.tables.insert(at, table),
        }
    }
}
