//! Signal tables: the cells of one kind of signal, in one scope.

use super::{HalfLives, Scope, ScopeSet, SignalCell};
use crate::model::{ItemOrd, KindId, MinuteSpan, Registry};
use crate::state::pages::Tiered;
use crate::state::{Event, ReadGuard};
use crate::storage::{CheckpointStore, Table};
use std::sync::Arc;

/// Every item's scores and counts for one kind of signal, in one scope.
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
        let part = (u32::from(scope.0) << KindId::BITS) | u32::from(kind);
        Self {
            scope,
            kind,
            half_lives,
            cells: Tiered::new(store, Table::Cells, part, generation),
        }
    }

    /// The item's count in `span`, or of all time.
    #[inline]
    pub(crate) fn count(&self, item: ItemOrd, span: Option<MinuteSpan>, guard: &ReadGuard) -> u64 {
        let count = self.cells.read(item, guard, |cell| cell.count(span, guard));
        count.unwrap_or(0)
    }

    /// The scope and the kind whose pages have this `part` in their keys.
    pub(crate) fn named_by(part: u32, registry: &Registry) -> Option<(Scope, KindId)> {
        let scope = Scope(u8::try_from(part >> KindId::BITS).ok()?);
        let kind = part as KindId;
        (scope.exists_in(registry) && registry.has_kind(kind)).then_some((scope, kind))
    }
}

/// The schema, with the signal tables that follow from it. It is replaced whole, so a query sees
/// one version.
#[derive(Clone, Default)]
pub(crate) struct Layout {
    pub(crate) registry: Arc<Registry>,
    /// Sorted by scope and kind. A table exists from its first signal.
    pub(crate) tables: Vec<Arc<SignalTable>>,
}

impl Layout {
    #[inline]
    fn search(&self, scope: Scope, kind: KindId) -> Result<usize, usize> {
        self.tables
            .binary_search_by_key(&(scope, kind), |table| (table.scope, table.kind))
    }

    #[inline]
    pub(crate) fn table(&self, scope: Scope, kind: KindId) -> Option<&SignalTable> {
        let at = self.search(scope, kind).ok()?;
        Some(&self.tables[at])
    }

    /// The table of this scope and kind. If there is none, an empty one is added.
    pub(crate) fn ensure_table(
        &mut self,
        store: &Arc<CheckpointStore>,
        scope: Scope,
        kind: KindId,
        generation: u32,
    ) -> &Arc<SignalTable> {
        let at = self.search(scope, kind).unwrap_or_else(|at| {
            let table = SignalTable::new(store, &self.registry, scope, kind, generation);
            self.tables.insert(at, Arc::new(table));
            at
        });
        &self.tables[at]
    }

    /// The scopes that a stored event counts in now. For a cohort defined since it arrived, that is
    /// decided by its user's `founding` cohorts.
    pub(crate) fn scopes_of(&self, event: &Event, founding: impl FnOnce() -> ScopeSet) -> ScopeSet {
        let counted = event.scopes.with(Scope::ALL);
        let newer = ScopeSet::cohorts_where(&self.registry, |_, cohort| cohort.epoch > event.epoch);
        if newer.is_empty() {
            return counted;
        }
        counted.replacing(newer, founding())
    }
}
