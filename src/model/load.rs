//! How hard pressed the database is.

/// A step of the load ladder. Durability and hard filters are the same at every step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Load {
    /// Everything runs in full.
    #[default]
    Normal,
    /// Personal feeds and searches weigh fewer candidates, and rollups wait.
    Elevated,
    /// Fewer still, diversity is skipped, and indexing and learning wait.
    Degraded,
    /// The fewest, a hybrid search skips its text, and every query has 10 ms.
    Critical,
}

impl Load {
    /// From the lightest.
    pub(crate) const ALL: [Self; 4] =
        [Self::Normal, Self::Elevated, Self::Degraded, Self::Critical];
}

impl std::fmt::Display for Load {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(match self {
            Self::Normal => "normal",
            Self::Elevated => "elevated",
            Self::Degraded => "degraded",
            Self::Critical => "critical",
        })
    }
}
