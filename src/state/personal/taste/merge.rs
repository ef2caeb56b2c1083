//! Making one taste of two, when their users turn out to be one.

use super::{DISLIKED, Engagement, LIKED, MAX_COUNT, Opinion, SITTING_GAP, Side, Taste};
use crate::model::ItemOrd;

impl Taste {
    pub(in crate::state::personal) fn is_empty(&self) -> bool {
        self.engagements.is_empty()
    }

    /// Each liked item, with what came before it.
    pub(in crate::state::personal) fn pairings(&self) -> impl Iterator<Item = (ItemOrd, Side)> {
        let liked = self.liked();
        liked.iter().enumerate().map(|(at, engagement)| {
            let before = Side::new(engagement.minute, liked[..at].iter().rev());
            (engagement.item, before)
        })
    }

    fn opinions(&self) -> impl Iterator<Item = (Engagement, Opinion)> {
        let liked = self.liked().iter().map(|&it| (it, Opinion::Liked));
        liked.chain(self.disliked().iter().map(|&it| (it, Opinion::Disliked)))
    }

    /// Takes in the items of `other`, in the order of time. Both must be of the current era.
    pub(in crate::state::personal) fn absorb(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        let mut by_time: Vec<_> = self.opinions().chain(other.opinions()).collect();
        by_time.sort_by_key(|(engagement, _)| engagement.minute);
        // Of an item that both have, the later opinion stands.
        let mut joined: Vec<(Engagement, Opinion)> = Vec::with_capacity(by_time.len());
        for (mut engagement, opinion) in by_time {
            if let Some(at) = joined.iter().position(|(it, _)| it.item == engagement.item) {
                let (earlier, _) = joined.remove(at);
                engagement.count += earlier.count_at(engagement.minute);
                engagement.kinds.0 |= earlier.kinds.0;
            }
            joined.push((engagement, opinion));
        }
        let last = |wanted: Opinion, most: usize| {
            let alike = joined.iter().filter(|(_, opinion)| *opinion == wanted);
            let mut list: Vec<Engagement> = alike.map(|(engagement, _)| *engagement).collect();
            list.split_off(list.len().saturating_sub(most))
        };

        let liked = last(Opinion::Liked, LIKED);
        let is_one_sitting =
            |a: &Engagement, b: &Engagement| a.minute.abs_diff(b.minute) <= SITTING_GAP;
        let sittings = liked.chunk_by(is_one_sitting);
        let earlier_sittings = sittings.clone().skip(1).count() as u32;
        self.in_sitting = sittings.last().map_or(0, <[Engagement]>::len) as u32;
        self.sittings = self
            .sittings
            .saturating_add(other.sittings)
            .clamp(earlier_sittings, MAX_COUNT);
        self.liked = liked.len() as u8;
        self.engagements = [liked, last(Opinion::Disliked, DISLIKED)].concat();
    }
}
