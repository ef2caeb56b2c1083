//! A user's recent engagement. Affinities and the preference vector are sums over it.

use crate::lockfree::{Guard, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal, UserOrd};
use crate::state::pages::Entry;
use parking_lot::RwLock;
use smallvec::SmallVec;

const LIKED: usize = 50;
const DISLIKED: usize = 30;
/// An item is paired with this many before it.
const PARTNERS: usize = 20;
/// A longer pause than this, in minutes, ends a sitting.
const SESSION_GAP: i32 = 60;

pub(super) type Partners = SmallVec<[ItemOrd; PARTNERS]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Engagement {
    pub(crate) item: ItemOrd,
    pub(crate) minute: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Taste {
    /// The liked items and then the disliked, each from oldest to newest.
    engagements: Vec<Engagement>,
    liked: u8,
    /// Items liked in the current sitting.
    in_session: u32,
    /// Sittings before the current one.
    sessions: u32,
}

impl Taste {
    pub(crate) fn liked(&self) -> &[Engagement] {
        &self.engagements[..self.liked.into()]
    }

    pub(crate) fn disliked(&self) -> &[Engagement] {
        &self.engagements[self.liked.into()..]
    }

    pub(super) fn partners(&self) -> Partners {
        self.liked()
            .iter()
            .rev()
            .take(PARTNERS)
            .map(|engagement| engagement.item)
            .collect()
    }

    pub(super) fn prefetch(&self) {
        for line in self.engagements.chunks(8) {
            prefetch(line.as_ptr());
        }
    }

    fn starts_session(&self, minute: i32) -> bool {
        self.liked()
            .last()
            .is_some_and(|last| minute.saturating_sub(last.minute) > SESSION_GAP)
    }

    /// The taste as it was when the sitting that `minute` is in began, and how much an example
    /// from that sitting should weigh. `None` in a user's first sitting.
    ///
    /// A feed is asked for when a user comes back, so that is what is learned. What follows
    /// seconds later is far easier to predict, and would give the wrong weights. Long sittings and
    /// frequent users weigh little more than others.
    pub(super) fn before_session(&self, minute: i32) -> Option<(Self, f64)> {
        let (in_session, sessions) = if self.starts_session(minute) {
            (0, self.sessions + 1)
        } else {
            (self.in_session, self.sessions)
        };
        let earlier = self
            .liked()
            .len()
            .checked_sub(in_session as usize)
            .filter(|&earlier| earlier > 0 && sessions > 0)?;
        let ended = self.engagements[earlier - 1]
            .minute
            .saturating_add(SESSION_GAP);
        let engagements = self.liked()[..earlier]
            .iter()
            .chain(
                self.disliked()
                    .iter()
                    .filter(|engagement| engagement.minute <= ended),
            )
            .copied()
            .collect();
        Some((
            Self {
                engagements,
                liked: earlier as u8,
                ..Self::default()
            },
            1.0 / (f64::from(in_session + 1) * f64::from(sessions).sqrt()),
        ))
    }

    /// Removes the visit of `item` from the liked or the disliked, and returns where it was.
    fn remove(&mut self, item: ItemOrd, negative: bool) -> Option<usize> {
        let (start, engagements) = if negative {
            (self.liked.into(), self.disliked())
        } else {
            (0, self.liked())
        };
        let at = start
            + engagements
                .iter()
                .position(|engagement| engagement.item == item)?;
        self.engagements.remove(at);
        self.liked -= u8::from(!negative);
        Some(at)
    }

    fn insert(&mut self, at: usize, engagement: Engagement) {
        if self.engagements.len() == self.engagements.capacity() {
            self.engagements
                .reserve_exact(self.engagements.len().clamp(2, 16));
        }
        self.engagements.insert(at, engagement);
    }

    /// Notes a positive signal. Returns the items to pair it with, unless it is among them already.
    pub(super) fn engage(&mut self, item: ItemOrd, minute: i32) -> Option<Partners> {
        if self.starts_session(minute) {
            self.in_session = 0;
            self.sessions = self.sessions.saturating_add(1).min(u32::MAX - 1);
        }
        self.in_session = self.in_session.saturating_add(1).min(u32::MAX - 1);
        self.remove(item, true);
        let partners = self.remove(item, false).is_none().then(|| self.partners());
        if usize::from(self.liked) == LIKED {
            self.engagements.remove(0);
            self.liked -= 1;
        }
        self.insert(self.liked.into(), Engagement { item, minute });
        self.liked += 1;
        partners
    }

    /// Notes a negative signal, which overrules the view that came before it.
    pub(super) fn reject(&mut self, item: ItemOrd, minute: i32) {
        self.remove(item, false);
        self.remove(item, true);
        if self.disliked().len() == DISLIKED {
            self.engagements.remove(self.liked.into());
        }
        self.insert(self.engagements.len(), Engagement { item, minute });
    }

    /// Takes an item out. For a liked one, returns the items that it was paired with.
    pub(super) fn forget(
        &mut self,
        item: ItemOrd,
        negative: bool,
    ) -> Option<SmallVec<[ItemOrd; 2 * PARTNERS]>> {
        let at = self.remove(item, negative).filter(|_| !negative)?;
        Some(
            self.liked()
                .iter()
                .take(at + PARTNERS)
                .skip(at.saturating_sub(PARTNERS))
                .map(|engagement| engagement.item)
                .collect(),
        )
    }
}

impl Entry for RwLock<Taste> {
    type Key = UserOrd;

    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let taste = self.read();
        for count in [taste.liked.into(), taste.in_session, taste.sessions].into_iter() {
            out.put_varint(count.into());
        }
        let mut previous = 0;
        out.put_list(&taste.engagements, |out, engagement| {
            out.put_raw(&engagement.item.get().to_le_bytes());
            out.put_signed(
                i64::from(engagement.minute)
                    - std::mem::replace(&mut previous, engagement.minute.into()),
            );
        });
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let liked: u8 = reader.int()?;
        let in_session: u32 = reader.int()?;
        let sessions: u32 = reader.int()?;
        let mut minute = 0_i32;
        let engagements: SmallVec<[Engagement; LIKED + DISLIKED]> = reader.list(|reader| {
            let item = ItemOrd::new(u32::from_le_bytes(reader.array()?));
            minute = i64::from(minute)
                .saturating_add(reader.signed()?)
                .try_into()
                .map_err(|_| Malformed)?;
            Ok(Engagement { item, minute })
        })?;
        let sound = usize::from(liked) <= LIKED.min(engagements.len())
            && engagements.len() - usize::from(liked) <= DISLIKED
            && in_session.max(sessions) < u32::MAX;
        sound
            .then(|| {
                Self::new(Taste {
                    engagements: engagements.to_vec(),
                    liked,
                    in_session,
                    sessions,
                })
            })
            .ok_or(Malformed)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        self.read().engagements.capacity() * size_of::<Engagement>() + 16
    }
}
