//! Sparse buckets behind the window counts.
//!
//! One sorted list serves every window. An event is in exactly one bucket: its minute while that
//! is recent, then its hour, then its day, and after 32 days none. Ages are measured from the
//! newest bucket, not from the clock, so nothing has to rotate for a count to be right.

use crate::lockfree::{Guard, Words};
use crate::model::{HOUR, Micros, MinuteSpan};
use crate::state::ALLOCATION_OVERHEAD;
use smallvec::SmallVec;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// Windows are exact from memory at any time no further than this before the newest event.
pub(crate) const WARM_SLACK: Micros = HOUR;
// Widths of buckets, in minutes.
const MINUTES_IN_AN_HOUR: i64 = 60;
pub(super) const MINUTES_IN_A_DAY: i64 = 24 * MINUTES_IN_AN_HOUR;
// The ages, in minutes, up to which each width is kept. Each covers the longest window of that
// width, and the slack.
const BY_MINUTE_UNTIL: i64 = 2 * MINUTES_IN_AN_HOUR;
const BY_HOUR_UNTIL: i64 = 170 * MINUTES_IN_AN_HOUR;
pub(super) const BY_DAY_UNTIL: i64 = 32 * MINUTES_IN_A_DAY;

/// Buckets that fit in the cell itself.
const INLINE: usize = 4;
/// More than the 120 minutes, 171 hours and 33 days that can be left after folding.
const MAX_BUCKETS: usize = 384;

/// The number of events from one minute on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bucket {
    /// The first minute, counted from the epoch.
    pub(super) start: i64,
    pub(super) count: u32,
}

impl Bucket {
    /// As one word, with the start above the count.
    #[inline]
    fn pack(self) -> u64 {
        ((self.start as u64) << 32) | u64::from(self.count)
    }

    #[inline]
    fn load(word: &AtomicU64) -> Self {
        let word = word.load(Ordering::Relaxed);
        Self {
            start: word as i64 >> 32,
            count: word as u32,
        }
    }

    #[inline]
    fn store(self, word: &AtomicU64) {
        word.store(self.pack(), Ordering::Relaxed);
    }
}

#[inline]
fn round_down(minute: i64, width: i64) -> i64 {
    minute - minute.rem_euclid(width)
}

/// The first minute of the bucket that `minute` belongs in.
#[inline]
fn fold(minute: i64, newest: i64) -> Option<i64> {
    match newest - minute {
        ..BY_MINUTE_UNTIL => Some(minute),
        BY_MINUTE_UNTIL..BY_HOUR_UNTIL => Some(round_down(minute, MINUTES_IN_AN_HOUR)),
        BY_HOUR_UNTIL..BY_DAY_UNTIL => Some(round_down(minute, MINUTES_IN_A_DAY)),
        _ => None,
    }
}

/// One cell's buckets, from the oldest. Every access is `Relaxed`: the version of the cell that
/// holds the list orders them.
#[derive(Default)]
pub(super) struct WindowBuckets {
    buckets: Words<INLINE>,
    len: AtomicU32,
}

impl WindowBuckets {
    #[inline]
    fn used<'g>(&'g self, guard: &'g Guard) -> &'g [AtomicU64] {
        let room = self.buckets.room(guard);
        // A reader that overlaps a write may pair one list's length with another's room.
        &room[..room.len().min(self.len.load(Ordering::Relaxed) as usize)]
    }

    #[inline]
    pub(super) fn add(&self, minute: i64, guard: &Guard) {
        let used = self.used(guard);
        let newest = used
            .last()
            .map_or(minute, |last| Bucket::load(last).start.max(minute));
        let Some(start) = fold(minute, newest) else {
            return;
        };
        let after = if start == newest {
            used.len()
        } else {
            used.partition_point(|word| Bucket::load(word).start <= start)
        };
        if let Some(word) = used[..after].last() {
            let mut bucket = Bucket::load(word);
            if bucket.start == start {
                bucket.count = bucket.count.saturating_add(1);
                return bucket.store(word);
            }
        }

        // The event needs a bucket of its own.
        let room = self.buckets.room(guard);
        if used.len() == room.len() {
            self.refold(newest, guard);
            return self.add(minute, guard);
        }
        for at in (after..used.len()).rev() {
            room[at + 1].store(room[at].load(Ordering::Relaxed), Ordering::Relaxed);
        }
        Bucket { start, count: 1 }.store(&room[after]);
        self.len.store(used.len() as u32 + 1, Ordering::Relaxed);
    }

    /// Merges the buckets that have aged as of `newest`, and leaves room for more.
    pub(super) fn refold(&self, newest: i64, guard: &Guard) {
        let mut kept: SmallVec<[Bucket; 32]> = SmallVec::new();
        for bucket in self.iter(guard) {
            if let Some(start) = fold(bucket.start, newest) {
                kept.push(Bucket { start, ..bucket });
            }
        }
        // A bucket folded to its day's start can pass ones that were folded earlier.
        kept.sort_unstable();
        kept.dedup_by(|next, first| {
            let is_same = next.start == first.start;
            if is_same {
                first.count = first.count.saturating_add(next.count);
            }
            is_same
        });
        let capacity = if kept.len() < INLINE {
            INLINE
        } else {
            let doubled = kept.len() * 2 + 3;
            doubled.min(MAX_BUCKETS).max(kept.len() + 1)
        };
        self.fill(&kept, capacity, guard);
    }

    /// Replaces the buckets with these, which are sorted.
    pub(super) fn fill(&self, buckets: &[Bucket], capacity: usize, guard: &Guard) {
        let packed: SmallVec<[u64; 32]> = buckets.iter().map(|bucket| bucket.pack()).collect();
        self.buckets.replace(&packed, capacity, guard);
        self.len.store(packed.len() as u32, Ordering::Relaxed);
    }

    /// Takes back one event of `minute`, from whichever bucket it has been folded into.
    pub(super) fn subtract(&self, minute: i64, guard: &Guard) {
        for width in [1, MINUTES_IN_AN_HOUR, MINUTES_IN_A_DAY] {
            for word in self.used(guard) {
                let mut bucket = Bucket::load(word);
                if bucket.start == round_down(minute, width) && bucket.count > 0 {
                    bucket.count -= 1;
                    return bucket.store(word);
                }
            }
        }
    }

    #[inline]
    pub(super) fn count(&self, span: MinuteSpan, guard: &Guard) -> u64 {
        let mut total = 0;
        for bucket in self.used(guard).iter().rev().map(Bucket::load) {
            if bucket.start < span.first {
                break;
            }
            if bucket.start <= span.last {
                total += u64::from(bucket.count);
            }
        }
        total
    }

    /// Each bucket that holds something.
    pub(super) fn iter<'g>(&'g self, guard: &'g Guard) -> impl Iterator<Item = Bucket> {
        self.used(guard)
            .iter()
            .map(Bucket::load)
            .filter(|bucket| bucket.count > 0)
    }

    #[inline]
    pub(super) fn heap_bytes(&self, guard: &Guard) -> usize {
        let room = self.buckets.room(guard).len();
        // A list on the heap has one more word, for its length.
        if room > INLINE {
            (room + 1) * size_of::<u64>() + ALLOCATION_OVERHEAD
        } else {
            0
        }
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.buckets
            .prefetch(self.len.load(Ordering::Relaxed) as usize);
    }
}
