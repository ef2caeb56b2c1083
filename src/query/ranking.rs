//! What a profile hands to the page builder: a stream of items, and how to read their keys.
//!
//! Items are ordered by a key, which is not always the score that a hit shows. See [`KeyKind`].

use super::page::Contribution;
use super::stream::Ranked;
use crate::index::CachedItem;
use crate::model::{ItemOrd, Timestamp};
use crate::state::{DecayScale, WideFloat};
use std::cell::Cell;

/// What a stream's keys are.
#[derive(Clone, Copy)]
pub(super) enum KeyKind {
    Score,
    /// Keys of decayed scores.
    Decayed(DecayScale),
    /// Unix seconds, where an item with no date has the year 1 and is shown as 0.
    Time,
}

impl KeyKind {
    #[inline]
    pub(super) fn score(self, key: f64) -> f64 {
        match self {
            Self::Decayed(decay) => decay.read(key),
            Self::Time if key == Timestamp::MIN.seconds() => 0.0,
            // Adding zero turns −0 into 0.
            Self::Score | Self::Time => key + 0.0,
        }
    }

    /// Marks a key down by `factor`. A negative score is divided, so that a discount never lifts an
    /// item.
    pub(super) fn discount(self, key: f64, factor: f64) -> f64 {
        let by = if key < 0.0 { 1.0 / factor } else { factor };
        match self {
            _ if factor == 1.0 => key,
            Self::Decayed(_) => WideFloat::default()
                .plus(by, WideFloat::from_key(key))
                .key(),
            Self::Time if key == Timestamp::MIN.seconds() => key,
            Self::Score | Self::Time => key * by,
        }
    }
}

/// An order, as a page needs it.
pub(super) struct Ranking<'r, 'c> {
    /// Allowed items, best first. An item may come twice, and the page builder drops the repeat.
    pub(super) stream: &'r mut dyn Iterator<Item = Ranked>,
    /// Where a stream from a top-k cache leaves its copy of the item that it gave last.
    pub(super) last_copy: Option<&'r Cell<Option<&'c CachedItem>>>,
    pub(super) key_kind: KeyKind,
    /// The key of any item, for pins.
    pub(super) key_of: &'r dyn Fn(ItemOrd) -> f64,
    /// The terms of an item's score.
    pub(super) explain: &'r dyn Fn(ItemOrd) -> Vec<Contribution>,
    /// The items that led to an item, each with how much.
    pub(super) causes: &'r dyn Fn(ItemOrd) -> Vec<(ItemOrd, f64)>,
    pub(super) exploration: Option<Exploration<'r>>,
}

/// The last place of every this many goes to a discovery. It is the place that costs least.
const DISCOVERY_CYCLE: usize = 10;

/// Items that get places whatever their scores. A page takes few, so each is tested in its turn.
pub(super) struct Exploration<'r> {
    pub(super) new_items: Box<dyn Iterator<Item = ItemOrd> + 'r>,
    /// Items that suit the user's taste, whether or not they are popular.
    pub(super) discoveries: Box<dyn Iterator<Item = ItemOrd> + 'r>,
    /// The share of the places that new items get.
    pub(super) share: f64,
    /// From 0 to 1: where in their cycle this user starts.
    pub(super) phase: f64,
}

impl Exploration<'_> {
    /// The next item to try for a place in the list, if it goes to one. The first place never does.
    pub(super) fn next_for(&mut self, place: usize) -> Option<ItemOrd> {
        let due_by = |place: usize| (place as f64 * self.share + self.phase) as u64;
        if place > 0
            && due_by(place) > due_by(place - 1)
            && let Some(item) = self.new_items.next()
        {
            Some(item)
        } else if (place + 1).is_multiple_of(DISCOVERY_CYCLE) {
            self.discoveries.next()
        } else {
            None
        }
    }
}
