//! The items that one user has lately been shown, and has not responded to.

use super::ALLOCATION_OVERHEAD;
use crate::model::ItemOrd;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use std::collections::VecDeque;

/// Items that are remembered for each user.
const REMEMBERED: usize = 256;
/// A showing wears off by this half-life in minutes: three days.
const HALF_LIFE: f32 = 3.0 * 24.0 * 60.0;

/// The impressions of one item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Showing {
    pub(crate) item: ItemOrd,
    /// The minute of the newest.
    pub(crate) minute: i32,
    /// Their faded count, as of that minute.
    count: f32,
}

/// What is left at the minute `now` of an impression in another `minute`.
fn fade(minute: i32, now: i32) -> f32 {
    (-(now.saturating_sub(minute).max(0) as f32) / HALF_LIFE).exp2()
}

impl Showing {
    pub(crate) fn count_at(&self, now: i32) -> f32 {
        self.count * fade(self.minute, now)
    }

    /// The same, less the newest impression.
    pub(crate) fn earlier_count_at(&self, now: i32) -> f32 {
        (self.count - 1.0).max(0.0) * fade(self.minute, now)
    }
}

/// One user's showings, with the last to arrive at the back.
#[derive(Clone, Debug, Default)]
pub(crate) struct Showings(VecDeque<Showing>);

impl Showings {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Showing> {
        self.0.iter()
    }

    pub(crate) fn remove(&mut self, item: ItemOrd) -> Option<Showing> {
        let at = self.0.iter().rposition(|showing| showing.item == item)?;
        self.0.remove(at)
    }

    /// Counts an impression. If it `is_first` of its item, no earlier one need be looked for.
    pub(crate) fn add(&mut self, item: ItemOrd, minute: i32, is_first: bool) {
        let earlier = if is_first { None } else { self.remove(item) };
        let newest = earlier.map_or(minute, |earlier| earlier.minute.max(minute));
        let count = earlier.map_or(0.0, |earlier| earlier.count_at(newest));
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(Showing {
            item,
            minute: newest,
            count: count + fade(minute, newest),
        });
    }

    /// Takes in another user's showings.
    pub(super) fn absorb(&mut self, other: &Self) {
        let mut by_time: Vec<Showing> = self.0.drain(..).chain(other.iter().copied()).collect();
        by_time.sort_by_key(|showing| showing.minute);
        for mut showing in by_time {
            let earlier = self.remove(showing.item);
            showing.count += earlier.map_or(0.0, |earlier| earlier.count_at(showing.minute));
            self.0.push_back(showing);
        }
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED));
    }

    /// Takes back one of several impressions of an item.
    pub(crate) fn subtract(&mut self, item: ItemOrd, minute: i32) {
        if let Some(showing) = self.0.iter_mut().find(|showing| showing.item == item) {
            showing.count = (showing.count - fade(minute, showing.minute)).max(0.0);
        }
    }

    pub(super) fn retain(&mut self, is_kept: impl Fn(ItemOrd) -> bool) {
        self.0.retain(|showing| is_kept(showing.item));
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.0.capacity() * size_of::<Showing>() + 2 * ALLOCATION_OVERHEAD
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut previous = 0;
        out.put_list(&self.0, |out, showing| {
            out.put_ordinal(showing.item);
            out.put_signed(i64::from(showing.minute) - previous);
            let count = Some(showing.count).filter(|&count| count != 1.0);
            out.put_option(count, Encode::put_f32);
            previous = showing.minute.into();
        });
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let mut minute = 0_i32;
        let showings: VecDeque<Showing> = reader.list(|reader| {
            let item = reader.ordinal()?;
            let next = i64::from(minute).saturating_add(reader.signed()?);
            minute = next.try_into().map_err(|_| Malformed)?;
            let count = reader.option(Reader::f32)?.unwrap_or(1.0);
            let showing = Showing {
                item,
                minute,
                count,
            };
            (count >= 0.0).then_some(showing).ok_or(Malformed)
        })?;
        if showings.len() > REMEMBERED {
            return Err(Malformed);
        }
        Ok(Self(showings))
    }
}
