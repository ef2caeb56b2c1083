//! Scopes: the groups of signals that are counted apart.

use crate::model::{Cohort, Registry};
use std::ops::{BitAnd, BitOr};

/// Which signals a table counts: all of them, the repeats, or those of one cohort. The number is
/// stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Scope(pub(super) u8);

impl Scope {
    pub(crate) const ALL: Self = Self(0);
    /// Signals from a user who already had one of that kind on the item. `for_you` discounts them.
    pub(crate) const REPEATS: Self = Self(1);
    const FIRST_COHORT: u8 = 2;

    pub(crate) fn number(self) -> u8 {
        self.0
    }

    pub(crate) fn numbered(number: u8) -> Option<Self> {
        (u32::from(number) < u64::BITS).then_some(Self(number))
    }

    pub(crate) fn cohort(id: u8) -> Self {
        Self(Self::FIRST_COHORT + id)
    }

    /// The cohort that it stands for, if it does for one.
    pub(crate) fn cohort_in(self, registry: &Registry) -> Option<&Cohort> {
        let id = self.0.checked_sub(Self::FIRST_COHORT)?;
        registry.cohorts.get(usize::from(id))
    }

    pub(super) fn exists_in(self, registry: &Registry) -> bool {
        self.0 < Self::FIRST_COHORT || self.cohort_in(registry).is_some()
    }
}

/// A set of scopes. It is stored as this word, which has one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ScopeSet(pub(crate) u64);

impl ScopeSet {
    pub(crate) const EMPTY: Self = Self(0);

    /// The cohorts that are `wanted`, given their place in the schema and their definition.
    pub(crate) fn cohorts_where(
        registry: &Registry,
        wanted: impl Fn(usize, &Cohort) -> bool,
    ) -> Self {
        let mut set = Self::EMPTY;
        for (id, cohort) in registry.cohorts.iter().enumerate() {
            if wanted(id, cohort) {
                set = set.with(Scope::cohort(id as u8));
            }
        }
        set
    }

    /// The places of the cohorts that have been removed.
    pub(crate) fn vacant_in(registry: &Registry) -> Self {
        Self::cohorts_where(registry, |_, cohort| cohort.is_vacant())
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    #[inline]
    pub(crate) fn contains(self, scope: Scope) -> bool {
        self.0 & (1 << scope.0) != 0
    }

    #[inline]
    #[must_use]
    pub(crate) fn with(self, scope: Scope) -> Self {
        Self(self.0 | (1 << scope.0))
    }

    #[must_use]
    pub(crate) fn without(self, scope: Scope) -> Self {
        Self(self.0 & !(1 << scope.0))
    }

    #[must_use]
    pub(crate) fn minus(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The cohorts in the set.
    pub(crate) fn cohorts(self) -> Self {
        self.without(Scope::ALL).without(Scope::REPEATS)
    }

    /// The same set, except that each of `scopes` is in it only if `source` has it.
    #[must_use]
    pub(crate) fn replacing(self, scopes: Self, source: Self) -> Self {
        Self(self.0 & !scopes.0) | (source & scopes)
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = Scope> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            if rest == 0 {
                return None;
            }
            let lowest = Scope(rest.trailing_zeros() as u8);
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl BitAnd for ScopeSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for ScopeSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
