//! The ids that no checkpoint has yet, in a hash table whose lookups can be overlapped.

use super::{Digest, Member};
use crate::lockfree::prefetch;
use crate::model::Timestamp;

const FEWEST_SLOTS: usize = 64;

/// A member's place, and enough of its digest to pass over nearly all others without reading them.
#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u32,
    /// Counted from 1. It is 0 in a free slot.
    place: u32,
}

fn tag_of(digest: Digest) -> u32 {
    digest.low as u32
}

/// Open addressing, at most half full.
pub(super) struct Recent {
    slots: Vec<Slot>,
    members: Vec<Member>,
    /// When the last of its members expires.
    pub(super) expires: Timestamp,
}

impl Default for Recent {
    fn default() -> Self {
        Self {
            slots: vec![Slot::default(); FEWEST_SLOTS],
            members: Vec::new(),
            expires: Timestamp::BEFORE_ALL,
        }
    }
}

impl Recent {
    pub(super) fn members(&self) -> &[Member] {
        &self.members
    }

    pub(super) fn bytes(&self) -> usize {
        if self.members.is_empty() {
            return 0;
        }
        size_of_val(&self.slots[..]) + size_of_val(&self.members[..])
    }

    #[inline]
    fn home(&self, tag: u32) -> usize {
        tag as usize & (self.slots.len() - 1)
    }

    #[inline]
    pub(super) fn prefetch(&self, digest: Digest) {
        prefetch(self.slots.as_ptr().wrapping_add(self.home(tag_of(digest))));
    }

    /// The place of the member with this digest, or else the free slot where it belongs.
    #[inline]
    fn probe(&self, digest: Digest) -> Result<usize, usize> {
        let tag = tag_of(digest);
        let mut at = self.home(tag);
        loop {
            let slot = self.slots[at];
            let place = (slot.place as usize).checked_sub(1).ok_or(at)?;
            if slot.tag == tag && self.members[place].digest == digest {
                return Ok(place);
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
    }

    #[inline]
    pub(super) fn has(&self, digest: Digest, now: Timestamp) -> bool {
        self.probe(digest)
            .is_ok_and(|place| self.members[place].expires > now)
    }

    #[inline]
    pub(super) fn insert(&mut self, member: Member) {
        self.expires = self.expires.max(member.expires);
        match self.probe(member.digest) {
            Ok(place) => {
                let known = &mut self.members[place];
                known.expires = known.expires.max(member.expires);
            }
            Err(free) => {
                self.members.push(member);
                self.slots[free] = Slot {
                    tag: tag_of(member.digest),
                    place: self.members.len() as u32,
                };
                if self.members.len() * 2 > self.slots.len() {
                    self.grow();
                }
            }
        }
    }

    #[cold]
    fn grow(&mut self) {
        let doubled = vec![Slot::default(); self.slots.len() * 2];
        let old = std::mem::replace(&mut self.slots, doubled);
        for slot in old.into_iter().filter(|slot| slot.place != 0) {
            let mut at = self.home(slot.tag);
            while self.slots[at].place != 0 {
                at = (at + 1) & (self.slots.len() - 1);
            }
            self.slots[at] = slot;
        }
    }
}
