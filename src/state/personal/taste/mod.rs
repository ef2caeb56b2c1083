//! A user's recent engagement. Affinities and the preference vector are sums over it.

mod engagement;
mod merge;
mod stored;

pub(crate) use engagement::{Engagement, KindBits, fade};

use super::transitions::STEP_WEIGHTS;
use super::{Reaction, WeightSet};
use crate::lockfree::{CACHE_LINE, prefetch};
use crate::model::{DISLIKE, ItemOrd, KindId, Polarity};
use crate::state::{Era, Eras};
use smallvec::SmallVec;

pub(super) const LIKED: usize = 200;
const DISLIKED: usize = 30;
/// An item is paired with this many before it.
const PARTNERS: usize = 20;
/// A longer pause than this, in minutes, ends a sitting.
pub(super) const SITTING_GAP: u32 = 60;

/// A count of sittings stops here, so that one can always be added to it.
const MAX_COUNT: u32 = u32::MAX - 1;

/// The items that a newly liked one is paired with.
type Partners = SmallVec<[ItemOrd; PARTNERS]>;

/// The liked items on one side of another, from the nearest.
#[derive(Default)]
pub(super) struct Side {
    pub(super) partners: Partners,
    /// How many of the first few are near it in time too, and so make transitions with it.
    pub(super) steps: usize,
}

impl Side {
    fn new<'a>(minute: i32, nearest_first: impl Iterator<Item = &'a Engagement> + Clone) -> Self {
        let nearest = nearest_first.clone().take(STEP_WEIGHTS.len());
        let in_sitting = nearest.take_while(|other| other.minute.abs_diff(minute) <= SITTING_GAP);
        let partners = nearest_first.take(PARTNERS).map(|other| other.item);
        Self {
            partners: partners.collect(),
            steps: in_sitting.count(),
        }
    }

    /// The items whose transitions `item` changes, itself included if there are any.
    pub(super) fn in_transitions_with(&self, item: ItemOrd) -> impl Iterator<Item = ItemOrd> {
        let own = (self.steps > 0).then_some(item);
        self.transitions().map(|(other, _)| other).chain(own)
    }

    /// The other item of each transition, with its weight.
    pub(super) fn transitions(&self) -> impl Iterator<Item = (ItemOrd, u32)> {
        let others = self.partners[..self.steps].iter().copied();
        others.zip(STEP_WEIGHTS)
    }
}

/// Which of a taste's two lists an item is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opinion {
    Liked,
    Disliked,
}

impl Opinion {
    /// What a signal of a kind with this polarity says.
    #[inline]
    pub(crate) fn of(polarity: Polarity) -> Option<Self> {
        match polarity {
            Polarity::Positive => Some(Self::Liked),
            Polarity::Negative => Some(Self::Disliked),
            Polarity::Neutral => None,
        }
    }

    pub(super) fn sign(self) -> f32 {
        match self {
            Self::Liked => 1.0,
            Self::Disliked => -1.0,
        }
    }
}

/// The items that one user liked and disliked last.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Taste {
    /// The liked items and then the disliked, each from oldest to newest.
    engagements: Vec<Engagement>,
    /// How many of them are liked.
    liked: u8,
    /// Repeats in the current sitting, up to the most that fits.
    repeats_in_sitting: u8,
    /// Different items liked in the current sitting.
    in_sitting: u32,
    /// Sittings before the current one.
    sittings: u32,
    era: Era,
}

impl Taste {
    pub(crate) fn liked(&self) -> &[Engagement] {
        &self.engagements[..self.liked.into()]
    }

    pub(crate) fn disliked(&self) -> &[Engagement] {
        &self.engagements[self.liked.into()..]
    }

    pub(super) fn likes(&self, item: ItemOrd) -> bool {
        self.liked().iter().any(|liked| liked.item == item)
    }

    /// How many repeats the user has sent in the sitting that `minute` is in.
    pub(super) fn repeats_in_sitting(&self, minute: i32) -> u8 {
        if self.starts_sitting(minute) {
            0
        } else {
            self.repeats_in_sitting
        }
    }

    /// The set of weights that suits the user at `minute`.
    pub(crate) fn situation(&self, minute: i32) -> WeightSet {
        match self.liked().last() {
            None => WeightSet::Newcomer,
            Some(last) if last.minute.abs_diff(minute) <= SITTING_GAP => WeightSet::Live,
            Some(_) => WeightSet::Returning,
        }
    }

    /// What would come before an item that was liked at `minute`.
    pub(super) fn preceding(&self, minute: i32) -> Side {
        Side::new(minute, self.liked().iter().rev())
    }

    pub(super) fn prefetch(&self) {
        for line in self
            .engagements
            .chunks(CACHE_LINE / size_of::<Engagement>())
        {
            prefetch(line.as_ptr());
        }
    }

    fn starts_sitting(&self, minute: i32) -> bool {
        self.liked()
            .last()
            .is_some_and(|last| minute.saturating_sub(last.minute) > SITTING_GAP as i32)
    }

    /// The taste as it was when the sitting that `minute` is in began, and how much an example
    /// from that sitting should weigh. `None` in a user's first sitting.
    ///
    /// A user who comes back is shown a feed for their whole sitting, so all of that is learned
    /// from. Long sittings and frequent users weigh little more than others.
    pub(super) fn before_sitting(&self, minute: i32) -> Option<(Self, f64)> {
        let (in_sitting, sittings) = if self.starts_sitting(minute) {
            (0, self.sittings + 1)
        } else {
            (self.in_sitting, self.sittings)
        };
        let earlier = self.liked().len().checked_sub(in_sitting as usize)?;
        if earlier == 0 || sittings == 0 {
            return None;
        }
        let liked = &self.liked()[..earlier];
        let ended = liked[earlier - 1]
            .minute
            .saturating_add_unsigned(SITTING_GAP);
        let disliked = self
            .disliked()
            .iter()
            .filter(|engagement| engagement.minute <= ended);
        let taste = Self {
            engagements: liked.iter().chain(disliked).copied().collect(),
            liked: earlier as u8,
            ..Self::default()
        };
        let weight = 1.0 / (f64::from(in_sitting + 1) * f64::from(sittings).sqrt());
        Some((taste, weight))
    }

    pub(super) fn has_freed_items(&self, eras: &Eras) -> bool {
        self.era < eras.current()
            && self
                .engagements
                .iter()
                .any(|engagement| !eras.holds(engagement.item, self.era))
    }

    /// Brings it into the current era.
    #[inline]
    pub(super) fn drop_freed_items(&mut self, eras: &Eras) {
        let current = eras.current();
        if self.era >= current {
            return;
        }
        let era = std::mem::replace(&mut self.era, current);
        let is_freed = |engagement: &&Engagement| !eras.holds(engagement.item, era);
        let of_sitting = self.liked().iter().rev().take(self.in_sitting as usize);
        self.in_sitting -= of_sitting.filter(is_freed).count() as u32;
        self.liked -= self.liked().iter().filter(is_freed).count() as u8;
        self.engagements.retain(|engagement| !is_freed(&engagement));
        if self.engagements.len() < self.engagements.capacity() / 2 {
            self.engagements.shrink_to_fit();
        }
    }

    /// Removes `item` from one list, and returns it with the place that it had.
    fn remove(&mut self, item: ItemOrd, opinion: Opinion) -> Option<(usize, Engagement)> {
        let (start, list) = match opinion {
            Opinion::Liked => (0, self.liked()),
            Opinion::Disliked => (self.liked.into(), self.disliked()),
        };
        let at = start + list.iter().position(|engagement| engagement.item == item)?;
        if opinion == Opinion::Liked {
            let is_of_sitting = usize::from(self.liked) - at <= self.in_sitting as usize;
            self.in_sitting -= u32::from(is_of_sitting);
            self.liked -= 1;
        }
        Some((at, self.engagements.remove(at)))
    }

    fn insert(&mut self, at: usize, engagement: Engagement) {
        // There is one of these for every user, so it grows in small steps.
        if self.engagements.len() == self.engagements.capacity() {
            self.engagements
                .reserve_exact(self.engagements.len().clamp(2, 16));
        }
        self.engagements.insert(at, engagement);
    }

    /// Notes a positive signal. Returns what came before the item, if it is newly liked.
    pub(super) fn engage(&mut self, reaction: &Reaction) -> Option<Side> {
        let Reaction { item, kind, .. } = *reaction;
        let minute = reaction.minute();
        // Looking at an item again does not take back a dislike of it.
        let is_disliked =
            |other: &Engagement| other.item == item && other.kinds.has(KindBits::place_of(DISLIKE));
        if reaction.is_repeat && self.disliked().iter().any(is_disliked) {
            return None;
        }
        if self.starts_sitting(minute) {
            self.in_sitting = 0;
            self.repeats_in_sitting = 0;
            self.sittings = self.sittings.saturating_add(1).min(MAX_COUNT);
        }
        self.repeats_in_sitting = self
            .repeats_in_sitting
            .saturating_add(reaction.is_repeat.into());

        let disliked = self.remove(item, Opinion::Disliked);
        let liked = self.remove(item, Opinion::Liked);
        let is_new = liked.is_none() && !reaction.is_repeat;
        let preceding = is_new.then(|| self.preceding(minute));
        if usize::from(self.liked) == LIKED {
            self.engagements.remove(0);
            self.liked -= 1;
        }
        let earlier = liked.or(disliked).map(|(_, earlier)| earlier);
        let mut engagement = Engagement::renewed(earlier, item, minute, kind);
        engagement.count += 1.0;
        self.insert(self.liked.into(), engagement);
        self.liked += 1;
        self.in_sitting = self.in_sitting.saturating_add(1).min(MAX_COUNT);
        preceding
    }

    /// Notes a negative signal, which overrules the view that came before it.
    pub(super) fn reject(&mut self, reaction: &Reaction) {
        let Reaction { item, kind, .. } = *reaction;
        let liked = self.remove(item, Opinion::Liked);
        let disliked = self.remove(item, Opinion::Disliked);
        if self.disliked().len() == DISLIKED {
            self.engagements.remove(self.liked.into());
        }
        let earlier = liked.or(disliked).map(|(_, earlier)| earlier);
        let engagement = Engagement::renewed(earlier, item, reaction.minute(), kind);
        self.insert(self.engagements.len(), engagement);
    }

    /// Adds what format 1 did not keep, from a taste that was rebuilt from the history: kinds,
    /// counts, and those older liked items that are `wanted`.
    pub(super) fn fill_in(&mut self, rebuilt: &Self, wanted: impl Fn(ItemOrd) -> bool) {
        let Some(oldest) = self.liked().first().map(|liked| liked.minute) else {
            return;
        };
        let mut older = Vec::new();
        for (at, past) in rebuilt.engagements.iter().enumerate() {
            let is_older_liked = at < rebuilt.liked.into() && past.minute <= oldest;
            match self.find_mut(past.item) {
                _ if !wanted(past.item) => {}
                Some(present) => {
                    present.kinds.0 |= past.kinds.0;
                    present.count = present.count.max(past.count_at(present.minute));
                }
                None if is_older_liked => older.push(*past),
                None => {}
            }
        }
        let room = LIKED - usize::from(self.liked);
        let older = &older[older.len().saturating_sub(room)..];
        self.engagements = [older, &self.engagements].concat();
        self.liked += older.len() as u8;
    }

    fn find_mut(&mut self, item: ItemOrd) -> Option<&mut Engagement> {
        self.engagements.iter_mut().find(|other| other.item == item)
    }

    /// Takes a positive signal out of its item's count.
    pub(super) fn uncount(&mut self, reaction: &Reaction) {
        if let Some(engagement) = self.find_mut(reaction.item) {
            let left = fade(reaction.minute(), engagement.minute) as f32;
            engagement.count = (engagement.count - left).max(0.0);
        }
    }

    /// Notes that the user has no signal of `kind` left on the item.
    pub(super) fn drop_kind(&mut self, item: ItemOrd, kind: KindId) {
        if let Some(engagement) = self.find_mut(item) {
            engagement.kinds = engagement.kinds.without(kind);
        }
    }

    /// Takes an item out. For a liked one, returns what came before it and what came after.
    pub(super) fn forget(&mut self, item: ItemOrd, opinion: Opinion) -> Option<[Side; 2]> {
        let (at, Engagement { minute, .. }) = self.remove(item, opinion)?;
        if opinion == Opinion::Disliked {
            return None;
        }
        let (before, after) = self.liked().split_at(at);
        Some([
            Side::new(minute, before.iter().rev()),
            Side::new(minute, after.iter()),
        ])
    }
}
