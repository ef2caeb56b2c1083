//! Sequence numbers: the places of records in the write-ahead log.

use std::fmt;

/// The number of a log record. Records are numbered from 1, with no gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub(crate) u64);

impl Sequence {
    /// Comes before the first record. An empty database has applied the log up to here.
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const FIRST: Self = Self(1);

    #[inline]
    pub(crate) fn next(self) -> Self {
        self.plus(1)
    }

    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    #[inline]
    pub(crate) fn plus(self, records: usize) -> Self {
        Self(self.0.saturating_add(records as u64))
    }

    /// How many records this is past `earlier`, or 0 if it is not past it.
    pub(crate) fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Sequence {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
