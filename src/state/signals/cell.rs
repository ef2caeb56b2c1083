//! Everything known of one kind of signal on one item.

use super::buckets::{BY_DAY_UNTIL, Bucket, WindowBuckets};
use super::decay::{DecayFactors, HalfLives, LANES, WideFloat};
use super::hot::{HotSignalState, Totals};
use super::recount::{EventVisitor, Recount};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, MinuteSpan, Timestamp, limits, minute_of};
use crate::state::pages::Entry;
use smallvec::SmallVec;
use std::ops::ControlFlow;

/// No real count is this large, and adding to one that is could overflow.
const MAX_COUNT: u64 = 1 << 62;

const _: () = assert!(size_of::<HotSignalState>() == 64);
// With what the slot table adds, that is two cache lines, and the hot state is the first.
const _: () = assert!(size_of::<SignalCell>() <= 112);

/// The decayed scores and the counts of one kind of signal on one item.
#[repr(C)]
#[derive(Default)]
pub(crate) struct SignalCell {
    hot: HotSignalState,
    buckets: WindowBuckets,
}

/// The totals of the times and weights that `events` gives.
fn add_up(half_lives: &HalfLives, events: impl FnOnce(&mut EventVisitor<'_>)) -> Totals {
    let mut totals = Totals::default();
    events(&mut |time, weight| {
        totals.add(half_lives, &half_lives.factors(time), weight);
        ControlFlow::Continue(())
    });
    totals
}

impl SignalCell {
    #[inline]
    pub(crate) fn add(
        &self,
        half_lives: &HalfLives,
        factors: &DecayFactors,
        weight: f64,
        guard: &Guard,
    ) {
        self.hot.update(
            |totals| totals.add(half_lives, factors, weight),
            || self.buckets.add(minute_of(factors.time), guard),
        );
    }

    /// Takes an event back out.
    ///
    /// When that leaves mostly rounding error, the sums are made again from `remaining`: the
    /// times and weights of the other events, as far as the history still has them. `latest` is the
    /// time of the newest event in the database.
    pub(crate) fn subtract(
        &self,
        half_lives: &HalfLives,
        time: Timestamp,
        weight: f64,
        latest: Timestamp,
        remaining: impl FnOnce(&mut EventVisitor<'_>),
        guard: &Guard,
    ) {
        let mut after = self.hot.version.read(|| self.hot.load());
        if !after.subtract(half_lives, &half_lives.factors(time), weight) {
            let mut recount = Recount::new(half_lives, after, self.buckets.iter(guard), latest);
            recount.strike_off(time);
            remaining(&mut |time, weight| recount.add(time, weight));
            after = recount.finish();
        }

        self.hot.update(
            |totals| *totals = after,
            || self.buckets.subtract(minute_of(time), guard),
        );
    }

    /// As [`Self::subtract`], with no history to go back to. False if that left too few digits to
    /// trust.
    pub(crate) fn subtract_roughly(
        &self,
        half_lives: &HalfLives,
        time: Timestamp,
        weight: f64,
        guard: &Guard,
    ) -> bool {
        let mut is_exact = true;
        self.subtract(half_lives, time, weight, time, |_| is_exact = false, guard);
        is_exact
    }

    /// Takes out one of several events that go together, and leaves the sums rough until
    /// [`Self::mend`]. With those still to come, it has a weight of `weight_left`.
    pub(crate) fn subtract_one_of_many(
        &self,
        half_lives: &HalfLives,
        time: Timestamp,
        weight: f64,
        weight_left: f32,
        guard: &Guard,
    ) {
        let subtract = |totals: &mut Totals| {
            // The rounding error follows the sum that they made, and not the weight of one.
            totals.retracted = totals.retracted.max(weight_left);
            totals.subtract(half_lives, &half_lives.factors(time), weight);
        };
        self.hot
            .update(subtract, || self.buckets.subtract(minute_of(time), guard));
    }

    /// Whether retractions have left some sum with too few digits.
    pub(crate) fn needs_mending(&self) -> bool {
        let totals = self.hot.version.read(|| self.hot.load());
        totals.retracted > 0.0 && !(0..LANES).all(|lane| totals.is_trusted(lane))
    }

    /// Makes those sums again from the `remaining` events, as [`Self::subtract`] does.
    pub(crate) fn mend(
        &self,
        half_lives: &HalfLives,
        latest: Timestamp,
        remaining: impl FnOnce(&mut EventVisitor<'_>),
        guard: &Guard,
    ) {
        let rough = self.hot.version.read(|| self.hot.load());
        let mut recount = Recount::new(half_lives, rough, self.buckets.iter(guard), latest);
        remaining(&mut |time, weight| recount.add(time, weight));
        let mended = recount.finish();
        self.hot.update(|totals| *totals = mended, || ());
    }

    /// Takes out one of the events that the history has dropped, given the `retained` ones. False
    /// if there is none.
    pub(crate) fn subtract_dropped(
        &self,
        half_lives: &HalfLives,
        retained: impl FnOnce(&mut EventVisitor<'_>),
        guard: &Guard,
    ) -> bool {
        let retained = add_up(half_lives, retained);
        let count = self.hot.count();
        if count <= retained.count {
            return false;
        }
        // Dropped events are the oldest. It is sure to be in a bucket only if every event is.
        let in_buckets: u64 = self
            .buckets
            .iter(guard)
            .map(|bucket| u64::from(bucket.count))
            .sum();
        let bucket = self
            .buckets
            .iter(guard)
            .next()
            .filter(|_| in_buckets == count);
        self.hot.update(
            |totals| totals.subtract_unknown(half_lives, &retained),
            || {
                if let Some(bucket) = bucket {
                    self.buckets.subtract(bucket.start, guard);
                }
            },
        );
        true
    }

    /// Whether it holds memory for buckets that no window at or after `minute` reaches.
    pub(crate) fn has_expired_buckets(&self, minute: i64, guard: &Guard) -> bool {
        self.buckets.heap_bytes(guard) > 0
            && self
                .buckets
                .iter(guard)
                .all(|bucket| minute - bucket.start >= BY_DAY_UNTIL)
    }

    pub(crate) fn expire_buckets(&self, minute: i64, guard: &Guard) {
        self.hot
            .update(|_| (), || self.buckets.refold(minute, guard));
    }

    #[inline]
    pub(crate) fn decayed(&self, half_lives: &HalfLives, lane: usize) -> WideFloat {
        self.hot.decayed(half_lives, lane)
    }

    /// The count in `span`, or of all time.
    #[inline]
    pub(crate) fn count(&self, span: Option<MinuteSpan>, guard: &Guard) -> u64 {
        match span {
            Some(span) => self.hot.version.read(|| self.buckets.count(span, guard)),
            None => self.hot.count(),
        }
    }

    #[inline]
    pub(crate) fn prefetch_buckets(&self) {
        self.buckets.prefetch();
    }
}

impl Entry for SignalCell {
    type Key = ItemOrd;

    fn encode(&self, out: &mut Vec<u8>, guard: &Guard) {
        let (totals, buckets) = self.hot.version.read(|| {
            let totals = self.hot.load();
            let buckets: SmallVec<[Bucket; 16]> = self.buckets.iter(guard).collect();
            (totals, buckets)
        });
        out.put_varint(totals.count);
        out.put_raw(&totals.landmark.0.to_le_bytes());
        for &sum in &totals.sums {
            out.put_f64(sum);
        }
        out.put_varint(totals.retracted.to_bits().into());
        let mut previous = minute_of(totals.landmark);
        out.put_list(buckets, |out, bucket| {
            out.put_signed(bucket.start - previous);
            out.put_varint(bucket.count.into());
            previous = bucket.start;
        });
    }

    fn decode(reader: &mut Reader<'_>, guard: &Guard) -> Decoded<Self> {
        let count = reader.varint()?;
        let landmark = Timestamp(i64::from_le_bytes(reader.array()?));
        let mut sums = [0.0; LANES];
        for sum in &mut sums {
            *sum = reader.f64()?;
        }
        let retracted = f32::from_bits(reader.int()?);
        // In format 1, retracting a signal of weight 0 left this in place of zero.
        if sums == [f64::MIN_POSITIVE; LANES] {
            sums = [0.0; LANES];
        }
        let mut start = minute_of(landmark);
        let buckets: SmallVec<[Bucket; 16]> = reader.list(|reader| {
            start = start.checked_add(reader.signed()?).ok_or(Malformed)?;
            i32::try_from(start).map_err(|_| Malformed)?;
            Ok(Bucket {
                start,
                count: reader.int()?,
            })
        })?;
        let is_sound = (limits::EARLIEST_EVENT..limits::LATEST_EVENT).contains(&landmark)
            && count < MAX_COUNT
            && buckets.is_sorted();
        if !is_sound {
            return Err(Malformed);
        }
        let stored = Totals {
            count,
            landmark,
            sums,
            retracted,
        };
        let cell = Self::default();
        cell.hot.update(
            |totals| *totals = stored,
            || cell.buckets.fill(&buckets, 0, guard),
        );
        Ok(cell)
    }

    #[inline]
    fn heap_bytes(&self, guard: &Guard) -> usize {
        self.buckets.heap_bytes(guard)
    }
}
