//! Each item's popularity as the learner has met it, and the time of its first signal.
//!
//! The learner runs behind the log, so the cells would show it the future of the event that it is
//! learning from. These scores are rougher than the cells', and no feed is ranked by them.

use super::{Popularity, Reaction};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{BlockOrd, ItemOrd, MINUTE, Ordinal};
use crate::state::ReadGuard;
use crate::state::pages::{Entry, Tiered};
use std::array::from_fn;
use std::sync::atomic::{AtomicU32, Ordering};

/// Items that share an entry. With what its slot adds, that fills four cache lines.
const BLOCK: u32 = 8;
const LANES: usize = Popularity::LANES;
/// Stands for the first minute of an item that has had no signal.
const NEVER: i32 = i32::MAX;
/// Keeps a sum finite.
const MAX_SCORE: f32 = 1e30;

/// One item's decayed scores, with each user counted once for each kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Trend {
    /// The minute of its first signal.
    pub(super) first: i32,
    /// The minute that the scores are for.
    pub(super) minute: i32,
    pub(super) scores: [f32; LANES],
}

/// What is left of a score in each lane after the minutes `from` one `to` another.
#[inline]
fn decay(from: i32, to: i32) -> [f32; LANES] {
    let minutes = to.saturating_sub(from).max(0) as f32;
    Popularity::HALF_LIVES.map(|half_life| (-minutes / half_life.in_units_of(MINUTE) as f32).exp2())
}

impl Trend {
    const NONE: Self = Self {
        first: NEVER,
        minute: i32::MIN,
        scores: [0.0; LANES],
    };

    pub(super) fn new(first: i32, minute: i32, scores: [f64; LANES]) -> Self {
        Self {
            first,
            minute,
            scores: scores.map(|score| (score as f32).clamp(-MAX_SCORE, MAX_SCORE)),
        }
    }

    pub(super) fn scores_at(&self, minute: i32) -> [f64; LANES] {
        let left = decay(self.minute, minute);
        from_fn(|lane| f64::from(self.scores[lane] * left[lane]))
    }

    /// Adds a signal's weight times `sign`.
    #[inline]
    fn add(&mut self, reaction: &Reaction, sign: f32) {
        let minute = reaction.minute();
        let is_late = minute < self.minute;
        let left = decay(minute.min(self.minute), minute.max(self.minute));
        let weight = (sign * reaction.weight).clamp(-MAX_SCORE, MAX_SCORE);
        for (lane, score) in self.scores.iter_mut().enumerate() {
            let added = if reaction.lanes[lane] { weight } else { 0.0 };
            let sum = if is_late {
                *score + added * left[lane]
            } else {
                *score * left[lane] + added
            };
            *score = sum.clamp(-MAX_SCORE, MAX_SCORE);
        }
        self.minute = self.minute.max(minute);
        self.first = self.first.min(minute);
    }
}

/// A [`Trend`] in words. Relaxed: one thread writes, and others read only the first minute, or hold
/// its lock.
struct StoredTrend {
    first: AtomicU32,
    minute: AtomicU32,
    scores: [AtomicU32; LANES],
}

impl StoredTrend {
    fn new(trend: Trend) -> Self {
        Self {
            first: AtomicU32::new(trend.first as u32),
            minute: AtomicU32::new(trend.minute as u32),
            scores: trend.scores.map(|score| AtomicU32::new(score.to_bits())),
        }
    }

    #[inline]
    fn load(&self) -> Trend {
        Trend {
            first: self.first.load(Ordering::Relaxed) as i32,
            minute: self.minute.load(Ordering::Relaxed) as i32,
            scores: from_fn(|lane| f32::from_bits(self.scores[lane].load(Ordering::Relaxed))),
        }
    }

    #[inline]
    fn store(&self, trend: Trend) {
        self.first.store(trend.first as u32, Ordering::Relaxed);
        self.minute.store(trend.minute as u32, Ordering::Relaxed);
        for (word, score) in self.scores.iter().zip(trend.scores) {
            word.store(score.to_bits(), Ordering::Relaxed);
        }
    }
}

/// The trends of a run of items.
pub(super) struct TrendBlock([StoredTrend; BLOCK as usize]);

impl Default for TrendBlock {
    fn default() -> Self {
        Self(from_fn(|_| StoredTrend::new(Trend::NONE)))
    }
}

/// For each item, whether it has a trend, and then that trend's minutes and scores.
impl Entry for TrendBlock {
    type Key = BlockOrd;
    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        for stored in &self.0 {
            let trend = Some(stored.load()).filter(|trend| *trend != Trend::NONE);
            out.put_option(trend, |out, trend| {
                out.put_signed(trend.first.into());
                out.put_signed(trend.minute.into());
                for score in trend.scores {
                    out.put_f32(score);
                }
            });
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let read_trend = |reader: &mut Reader<'_>| {
            let mut trend = Trend {
                first: reader.signed()?.try_into().map_err(|_| Malformed)?,
                minute: reader.signed()?.try_into().map_err(|_| Malformed)?,
                ..Trend::NONE
            };
            for score in &mut trend.scores {
                *score = reader.f32()?;
            }
            Ok(trend)
        };
        let block = Self::default();
        for stored in &block.0 {
            stored.store(reader.option(read_trend)?.unwrap_or(Trend::NONE));
        }
        Ok(block)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        0
    }
}

/// The block that has an item's trend, and the item's place in it.
#[inline]
fn locate(item: ItemOrd) -> (BlockOrd, usize) {
    let block = BlockOrd::new(item.get() / BLOCK);
    (block, (item.get() % BLOCK) as usize)
}

/// Every item's [`Trend`].
pub(super) struct Trends(pub(super) Tiered<TrendBlock>);

impl Trends {
    #[inline]
    pub(super) fn of(&self, item: ItemOrd, guard: &ReadGuard) -> Trend {
        let (block, place) = locate(item);
        let trend = self.0.read(block, guard, |trends| trends.0[place].load());
        trend.unwrap_or(Trend::NONE)
    }

    #[inline]
    pub(super) fn change(&self, item: ItemOrd, guard: &ReadGuard, change: impl FnOnce(&mut Trend)) {
        let (block, place) = locate(item);
        self.0.update(block, guard, TrendBlock::default, |trends| {
            let mut trend = trends.0[place].load();
            change(&mut trend);
            trends.0[place].store(trend);
        });
    }

    /// Counts a signal with a `step` of 1, or takes it back with −1.
    pub(super) fn count(&self, reaction: &Reaction, step: f32, guard: &ReadGuard) {
        if !reaction.is_repeat {
            let sign = step * reaction.opinion.sign();
            self.change(reaction.item, guard, |trend| trend.add(reaction, sign));
        }
    }

    pub(super) fn forget(&self, item: ItemOrd, guard: &ReadGuard) {
        let (block, place) = locate(item);
        self.0
            .update_existing(block, guard, |trends| trends.0[place].store(Trend::NONE));
    }

    #[inline]
    pub(super) fn prefetch(&self, item: ItemOrd) {
        let (block, place) = locate(item);
        self.0
            .prefetch_part(block, place * size_of::<StoredTrend>());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{DAY, Timestamp};
    use crate::state::personal::Opinion;

    #[test]
    fn scores_are_the_decayed_sums_in_whatever_order_signals_come() {
        let mut rng = fastrand::Rng::with_seed(3);
        let end = 40 * DAY.in_units_of(MINUTE) as i32;
        let mut trend = Trend::NONE;
        let mut expected = [0.0; LANES];
        let mut first = end;
        for _ in 0..2000 {
            let minute = rng.i32(0..=end);
            let reaction = Reaction {
                user: None,
                item: ItemOrd::new(0),
                time: Timestamp::of_bucket(minute.into(), MINUTE),
                opinion: Opinion::Liked,
                is_repeat: false,
                kind: 0,
                weight: rng.f32(),
                lanes: from_fn(|_| rng.bool()),
            };
            trend.add(&reaction, 1.0);
            first = first.min(minute);
            for lane in (0..LANES).filter(|&lane| reaction.lanes[lane]) {
                let half_life = Popularity::HALF_LIVES[lane].in_units_of(MINUTE);
                let left = (f64::from(minute - end) / half_life).exp2();
                expected[lane] += f64::from(reaction.weight) * left;
            }
        }
        assert_eq!(trend.first, first);
        for (score, expected) in trend.scores_at(end).into_iter().zip(expected) {
            assert!((score / expected - 1.0).abs() < 1e-3, "{score} {expected}");
        }
    }
}
