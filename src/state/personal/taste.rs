//! A user's recent engagement. Affinities and the preference vector are sums over it.

use super::WeightSet;
use super::transitions::STEP_WEIGHTS;
use crate::lockfree::{CACHE_LINE, Guard, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal, Polarity, UserOrd};
use crate::state::pages::Entry;
use crate::state::{ALLOCATION_OVERHEAD, Era, Eras};
use parking_lot::RwLock;
use smallvec::SmallVec;

const LIKED: usize = 50;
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

/// A user's first positive or negative signal on an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Engagement {
    pub(crate) item: ItemOrd,
    pub(crate) minute: i32,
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
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Taste {
    /// The liked items and then the disliked, each from oldest to newest.
    engagements: Vec<Engagement>,
    /// How many of them are liked.
    liked: u8,
    /// Items liked in the current sitting.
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

    /// Notes a positive signal. Returns what came before the item, unless it was liked already.
    pub(super) fn engage(&mut self, item: ItemOrd, minute: i32) -> Option<Side> {
        if self.starts_sitting(minute) {
            self.in_sitting = 0;
            self.sittings = self.sittings.saturating_add(1).min(MAX_COUNT);
        }
        self.in_sitting = self.in_sitting.saturating_add(1).min(MAX_COUNT);
        self.remove(item, Opinion::Disliked);
        let preceding = self
            .remove(item, Opinion::Liked)
            .is_none()
            .then(|| self.preceding(minute));
        if usize::from(self.liked) == LIKED {
            self.engagements.remove(0);
            self.liked -= 1;
        }
        self.insert(self.liked.into(), Engagement { item, minute });
        self.liked += 1;
        preceding
    }

    /// Notes a negative signal, which overrules the view that came before it.
    pub(super) fn reject(&mut self, item: ItemOrd, minute: i32) {
        self.remove(item, Opinion::Liked);
        self.remove(item, Opinion::Disliked);
        if self.disliked().len() == DISLIKED {
            self.engagements.remove(self.liked.into());
        }
        self.insert(self.engagements.len(), Engagement { item, minute });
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

impl Entry for RwLock<Taste> {
    type Key = UserOrd;

    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let taste = self.read();
        out.put_varint(taste.liked.into());
        out.put_varint(taste.in_sitting.into());
        out.put_varint(taste.sittings.into());
        let mut previous = 0;
        out.put_list(&taste.engagements, |out, engagement| {
            let minute = i64::from(engagement.minute);
            out.put_raw(&engagement.item.get().to_le_bytes());
            out.put_signed(minute - previous);
            previous = minute;
        });
        taste.era.put_last(out);
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let liked: u8 = reader.int()?;
        let in_sitting: u32 = reader.int()?;
        let sittings: u32 = reader.int()?;
        let mut minute = 0_i32;
        let engagements: SmallVec<[Engagement; LIKED + DISLIKED]> = reader.list(|reader| {
            let item = ItemOrd::new(reader.fixed_u32()?);
            let next = i64::from(minute).saturating_add(reader.signed()?);
            minute = next.try_into().map_err(|_| Malformed)?;
            Ok(Engagement { item, minute })
        })?;
        let disliked = engagements
            .len()
            .checked_sub(liked.into())
            .ok_or(Malformed)?;
        if usize::from(liked) > LIKED || disliked > DISLIKED || in_sitting.max(sittings) > MAX_COUNT
        {
            return Err(Malformed);
        }
        Ok(Self::new(Taste {
            engagements: engagements.to_vec(),
            liked,
            in_sitting,
            sittings,
            era: Era::read_last(reader)?,
        }))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        self.read().engagements.capacity() * size_of::<Engagement>() + ALLOCATION_OVERHEAD
    }
}
