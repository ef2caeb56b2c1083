//! Custom ways to rank.

use crate::model::{Filter, Id};

/// Which items a profile scores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Candidates {
    /// Every item that passes the filters. The result is the exact top of them.
    All,
    /// The items of the creators whom the user follows.
    Following,
    /// This many of the newest items that pass the filters.
    Newest(usize),
    /// This many of the most trending items that pass the filters.
    Trending(usize),
}

/// A stored, named way to rank: a source of candidates and a score.
///
/// ```
/// # use ebbdb::Profile;
/// let front_page =
///     Profile::new("front_page", "gravity(count(like) - count(dislike))").pins(["rules"]);
/// ```
///
#[doc = include_str!("../../../docs/formulas.md")]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Profile {
    /// The name that queries give.
    pub name: String,
    /// The score expression.
    pub score: String,
    /// Which items are scored.
    pub candidates: Candidates,
    /// Applied as well as the query's own filter.
    pub filter: Option<Filter>,
    /// Items that come first in a feed, in this order, if they pass the filters. A search ignores
    /// them.
    pub pins: Vec<Id>,
    /// The cap on one creator's items, unless the query sets its own.
    pub max_per_creator: Option<usize>,
    /// Whether a creator's later items are marked down.
    pub creator_discount: bool,
}

impl Profile {
    /// A profile that ranks every item by `score`.
    pub fn new(name: impl Into<String>, score: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            score: score.into(),
            candidates: Candidates::All,
            filter: None,
            pins: Vec::new(),
            max_per_creator: None,
            creator_discount: false,
        }
    }

    /// Sets the source of candidates.
    #[must_use]
    pub fn candidates(self, candidates: Candidates) -> Self {
        Self { candidates, ..self }
    }

    /// Sets the filter.
    #[must_use]
    pub fn filter(self, filter: Filter) -> Self {
        Self {
            filter: Some(filter),
            ..self
        }
    }

    /// Sets the pinned items.
    #[must_use]
    pub fn pins(self, pins: impl IntoIterator<Item = impl Into<Id>>) -> Self {
        Self {
            pins: pins.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Caps the items of any one creator.
    #[must_use]
    pub fn max_per_creator(self, most: usize) -> Self {
        Self {
            max_per_creator: Some(most),
            ..self
        }
    }

    /// Turns the creator discount on or off.
    #[must_use]
    pub fn creator_discount(self, creator_discount: bool) -> Self {
        Self {
            creator_discount,
            ..self
        }
    }
}
