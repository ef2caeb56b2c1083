//! The 64 bytes that a signal changes and a query reads.

use super::decay::{DecayFactors, HalfLives, LANES, WideFloat, shrink};
use crate::lockfree::sync::{AtomicI64, AtomicU32, AtomicU64, Ordering};
use crate::lockfree::{AtomicF64, SeqLock};
use crate::model::Timestamp;

/// The rounding error that taking out a weight can leave, as a share of that weight.
const ROUNDING_ERROR: f64 = 1e-13;
/// A sum that is left with less than this share of a weight taken out of it has too few digits to
/// trust.
const TRUSTED_REMAINDER: f64 = 1e-5;

/// One kind's decayed sums and all-time count for one item. It fills one cache line.
///
/// Every access is `Relaxed`: the version orders them, and makes them read as one value.
#[repr(C)]
#[derive(Default)]
pub(crate) struct HotSignalState {
    pub(crate) version: SeqLock,
    /// See [`Totals::retracted`]; an `f32`.
    retracted: AtomicU32,
    landmark: AtomicI64,
    count: AtomicU64,
    sums: [AtomicF64; LANES],
}

/// What a [`HotSignalState`] holds, as plain values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Totals {
    pub(crate) count: u64,
    /// The time of the newest event that had a weight. Each sum is scaled to its whole half-lives.
    pub(crate) landmark: Timestamp,
    pub(crate) sums: [f64; LANES],
    /// The greatest weight taken back out of the sums, which bounds the error that left behind.
    pub(crate) retracted: f32,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            count: 0,
            landmark: Timestamp::EPOCH,
            sums: [0.0; LANES],
            retracted: 0.0,
        }
    }
}

impl Totals {
    #[inline]
    pub(crate) fn add(&mut self, half_lives: &HalfLives, factors: &DecayFactors, weight: f64) {
        self.count += 1;
        if weight == 0.0 {
            return;
        }
        let empty = self.sums[0] == 0.0;
        let landmark = if empty { factors.time } else { self.landmark };
        for (lane, sum) in self.sums.iter_mut().enumerate() {
            // Whichever of the two is older shrinks to the other's scale.
            let lead = factors.whole[lane] - half_lives.exponent(lane, landmark);
            *sum = *sum * shrink(-lead) + weight * factors.fraction[lane] * shrink(lead);
        }
        self.landmark = landmark.max(factors.time);
    }

    /// Takes out one of the events that are not among the `known` ones, as an equal share of what
    /// those add up to.
    pub(crate) fn subtract_unknown(&mut self, half_lives: &HalfLives, known: &Self) {
        let unknown = self.count - known.count;
        if unknown == 1 {
            *self = *known;
            return;
        }
        for (lane, sum) in self.sums.iter_mut().enumerate() {
            let lag = half_lives.exponent(lane, known.landmark)
                - half_lives.exponent(lane, self.landmark);
            let known_sum = known.sums[lane] * shrink(lag);
            *sum -= (*sum - known_sum).max(0.0) / unknown as f64;
        }
        self.count -= 1;
    }

    /// Whether all that the sums hold is the rounding error that retractions have left.
    pub(crate) fn is_only_error(&self) -> bool {
        let error = (f64::from(self.retracted) * ROUNDING_ERROR).max(f64::MIN_POSITIVE);
        self.sums.iter().all(|&sum| sum <= error)
    }

    /// Takes an event back out. False if too little is left to be told from rounding error.
    pub(crate) fn subtract(
        &mut self,
        half_lives: &HalfLives,
        factors: &DecayFactors,
        weight: f64,
    ) -> bool {
        if self.count <= 1 {
            *self = Self::default();
            return true;
        }
        self.count -= 1;
        // It added nothing to the sums, and sums of zero must stay zero.
        if weight == 0.0 {
            return true;
        }
        self.retracted = self.retracted.max(weight as f32);
        for (lane, sum) in self.sums.iter_mut().enumerate() {
            let lead = factors.whole[lane] - half_lives.exponent(lane, self.landmark);
            *sum = (*sum - weight * factors.fraction[lane] * shrink(lead)).max(f64::MIN_POSITIVE);
        }
        let least_trusted = f64::from(self.retracted).max(weight) * TRUSTED_REMAINDER;
        self.sums.iter().all(|&sum| sum > least_trusted)
    }

    /// Whether the lane's sum is well above the error that retractions have left in it.
    pub(super) fn is_trusted(&self, lane: usize) -> bool {
        // A weight that is too small for an `f32` has been rounded down.
        let retracted = self.retracted.next_up();
        self.sums[lane] > f64::from(retracted) * TRUSTED_REMAINDER
    }
}

impl HotSignalState {
    /// Must be inside a read or write of the version.
    #[inline]
    pub(crate) fn load(&self) -> Totals {
        Totals {
            count: self.count.load(Ordering::Relaxed),
            landmark: Timestamp(self.landmark.load(Ordering::Relaxed)),
            sums: std::array::from_fn(|lane| self.sums[lane].get()),
            retracted: f32::from_bits(self.retracted.load(Ordering::Relaxed)),
        }
    }

    /// Changes the totals, and runs `also`, as one write.
    #[inline]
    pub(crate) fn update(&self, change: impl FnOnce(&mut Totals), also: impl FnOnce()) {
        self.version.write(|| {
            let mut totals = self.load();
            change(&mut totals);
            self.count.store(totals.count, Ordering::Relaxed);
            self.landmark.store(totals.landmark.0, Ordering::Relaxed);
            for (sum, value) in self.sums.iter().zip(totals.sums) {
                sum.set(value);
            }
            self.retracted
                .store(totals.retracted.to_bits(), Ordering::Relaxed);
            also();
        });
    }

    /// One word, so it needs no version check.
    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn decayed(&self, half_lives: &HalfLives, lane: usize) -> WideFloat {
        let (mantissa, landmark) = self.version.read(|| {
            let sum = self.sums[lane].get();
            (sum, Timestamp(self.landmark.load(Ordering::Relaxed)))
        });
        WideFloat {
            mantissa,
            exponent: half_lives.exponent(lane, landmark),
        }
    }
}
