//! Sparse buckets behind the window counts.
//!
//! One sorted list serves every window. An event is in exactly one bucket: its minute while that
//! is recent, then its hour, then its day, and after 32 days none. Ages are measured from the
//! newest bucket, not from the clock, so nothing has to rotate for a count to be right.

use crate::lockfree::{Guard, Words};
use crate::model::{HOUR, Micros, MinuteSpan};
use smallvec::SmallVec;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// Windows are exact from memory at any time no further than this before the newest event.
pub(crate) const WARM_SLACK: Micros = HOUR;
const INLINE: usize = 4;
/// More than the 120 minutes, 171 hours and 33 days that can be left after folding.
const MAX_BUCKETS: usize = 384;

/// A bucket is its first minute, above its count.
fn pack(minute: i64, count: u32) -> u64 {
    (minute as u64) << 32 | u64::from(count)
}

#[inline]
fn unpack(bucket: u64) -> (i64, u32) {
    (bucket as i64 >> 32, bucket as u32)
}

/// The first minute of the bucket that `minute` belongs in.
#[inline]
fn fold(minute: i64, newest: i64) -> Option<i64> {
    match newest - minute {
        ..120 => Some(minute),
        120..10_200 => Some(minute - minute.rem_euclid(60)),
        10_200..46_080 => Some(minute - minute.rem_euclid(1440)),
        _ => None,
    }
}

/// Every access is `Relaxed`: the version of the cell that holds the list orders them.
#[derive(Default)]
pub(super) struct WindowBuckets {
    buckets: Words<INLINE>,
    len: AtomicU32,
}

fn get(bucket: &AtomicU64) -> (i64, u32) {
    unpack(bucket.load(Ordering::Relaxed))
}

fn set(bucket: &AtomicU64, minute: i64, count: u32) {
    bucket.store(pack(minute, count), Ordering::Relaxed);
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
        let newest = used.last().map_or(minute, |last| get(last).0.max(minute));
        let Some(start) = fold(minute, newest) else {
            return;
        };
        let after = if start == newest {
            used.len()
        } else {
            used.partition_point(|bucket| get(bucket).0 <= start)
        };
        if let Some(bucket) = after
            .checked_sub(1)
            .map(|at| &used[at])
            .filter(|bucket| get(bucket).0 == start)
        {
            return set(bucket, start, get(bucket).1.saturating_add(1));
        }
        let room = self.buckets.room(guard);
        if used.len() == room.len() {
            self.refold(newest, guard);
            return self.add(minute, guard);
        }
        for at in (after..used.len()).rev() {
            room[at + 1].store(room[at].load(Ordering::Relaxed), Ordering::Relaxed);
        }
        set(&room[after], start, 1);
        self.len.store(used.len() as u32 + 1, Ordering::Relaxed);
    }

    /// Merges the buckets that have aged as of `newest`, and leaves room for more.
    pub(super) fn refold(&self, newest: i64, guard: &Guard) {
        let mut kept: SmallVec<[(i64, u32); 32]> = self
            .iter(guard)
            .filter_map(|(minute, count)| Some((fold(minute, newest)?, count)))
            .collect();
        // A bucket folded to its day's start can pass ones that were folded earlier.
        kept.sort_unstable();
        kept.dedup_by(|next, first| {
            let same = next.0 == first.0;
            first.1 = first.1.saturating_add(if same { next.1 } else { 0 });
            same
        });
        let capacity = if kept.len() < INLINE {
            INLINE
        } else {
            (kept.len() * 2 + 3).min(MAX_BUCKETS.max(kept.len() + 1))
        };
        self.fill(&kept, capacity, guard);
    }

    /// Replaces the buckets with these, which are sorted.
    pub(super) fn fill(&self, buckets: &[(i64, u32)], capacity: usize, guard: &Guard) {
        let packed: SmallVec<[u64; 32]> = buckets
            .iter()
            .map(|&(minute, count)| pack(minute, count))
            .collect();
        self.buckets.replace(&packed, capacity, guard);
        self.len.store(packed.len() as u32, Ordering::Relaxed);
    }

    /// Takes back one event of `minute`, from whichever bucket it has been folded into.
    pub(super) fn subtract(&self, minute: i64, guard: &Guard) {
        let holder = |width: i64| {
            self.used(guard)
                .iter()
                .find(|bucket| matches!(get(bucket), (start, 1..) if start == minute - minute.rem_euclid(width)))
        };
        if let Some(bucket) = [1, 60, 1440].into_iter().find_map(holder) {
            set(bucket, get(bucket).0, get(bucket).1 - 1);
        }
    }

    #[inline]
    pub(super) fn count(&self, span: MinuteSpan, guard: &Guard) -> u64 {
        let recent = self
            .used(guard)
            .iter()
            .rev()
            .map(get)
            .take_while(|&(minute, _)| minute >= span.first);
        recent
            .map(|(minute, count)| {
                if minute <= span.last {
                    u64::from(count)
                } else {
                    0
                }
            })
            .sum()
    }

    /// Each bucket that holds something, as its first minute and its count.
    pub(super) fn iter<'g>(&'g self, guard: &'g Guard) -> impl Iterator<Item = (i64, u32)> {
        self.used(guard)
            .iter()
            .map(get)
            .filter(|&(_, count)| count > 0)
    }

    #[inline]
    pub(super) fn heap_bytes(&self, guard: &Guard) -> usize {
        let room = self.buckets.room(guard).len();
        if room > INLINE { room * 8 + 24 } else { 0 }
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.buckets
            .prefetch(self.len.load(Ordering::Relaxed) as usize);
    }
}
