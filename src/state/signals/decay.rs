//! Forward decay (Cormode et al., 2009), in a form that cannot overflow.
//!
//! An event at time t adds weight × 2^(t/h) for good, and the score at T is that sum over
//! 2^(T/h). The sum is held as a float times a power of two with an exponent of its own.

use crate::model::{Micros, Timestamp};

/// Half-lives that one cell keeps. The place of each among them is its **lane**.
pub(crate) const LANES: usize = 5;
/// Exponents count half-lives from this long before 1970, so that no event's is negative.
const ORIGIN: i64 = (1 << 32) * 1_000_000;
/// The bits of a float below its exponent.
const MANTISSA_BITS: u32 = 52;
/// What is added to a float's exponent before it is stored.
const EXPONENT_BIAS: i64 = 1023;
/// Scores are capped at two to this power, which is under the cap on every value in a formula.
const MAX_SCORE_EXPONENT: i64 = 498;
/// A sum that is less than this share of one of its terms is taken for rounding error.
const CANCELLATION: f64 = 1e-12;
/// 2^52: one unit of a float's exponent, in its bits.
const EXPONENT_UNIT: f64 = (1_u64 << MANTISSA_BITS) as f64;

/// 2^exponent for an exponent up to 0, and 0 where that underflows.
#[inline]
pub(crate) fn shrink(exponent: i64) -> f64 {
    let biased = (exponent.min(0) + EXPONENT_BIAS).max(0);
    f64::from_bits((biased as u64) << MANTISSA_BITS)
}

/// 2^x for each x from 0 to 1, by its series. Side by side, all five take less time than two calls
/// of `exp2`.
#[inline]
fn powers_of_two(exponents: [f64; LANES]) -> [f64; LANES] {
    const TERMS: [f64; 15] = {
        let mut terms = [1.0; 15];
        let mut at = 1;
        while at < terms.len() {
            terms[at] = terms[at - 1] * std::f64::consts::LN_2 / at as f64;
            at += 1;
        }
        terms
    };
    // Horner's rule, in every lane at once.
    let mut sums = [0.0; LANES];
    for term in TERMS.iter().rev() {
        sums = std::array::from_fn(|lane| sums[lane] * exponents[lane] + term);
    }
    sums
}

/// Half-lives from the origin to `time`.
#[inline]
fn elapsed(time: Timestamp, inverse: f64) -> f64 {
    time.0.saturating_add(ORIGIN) as f64 * inverse
}

/// The half-lives of a kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HalfLives {
    /// Zero in an unused lane.
    lengths: [Micros; LANES],
    inverses: [f64; LANES],
}

/// A time, worked out for each half-life: 2^(t/h) is `fraction` × 2^`whole`.
#[derive(Clone, Copy)]
pub(crate) struct DecayFactors {
    pub(crate) time: Timestamp,
    pub(crate) whole: [i64; LANES],
    pub(crate) fraction: [f64; LANES],
}

impl HalfLives {
    pub(crate) fn new(mut lengths: impl Iterator<Item = Micros>) -> Self {
        let lengths = std::array::from_fn(|_| lengths.next().unwrap_or_default());
        Self {
            lengths,
            inverses: lengths.map(|length| {
                if length.0 == 0 {
                    0.0
                } else {
                    1.0 / length.0 as f64
                }
            }),
        }
    }

    pub(crate) fn lane(&self, half_life: Micros) -> Option<usize> {
        self.lengths.iter().position(|&length| length == half_life)
    }

    /// Whole half-lives from the origin to `time`.
    #[inline]
    pub(crate) fn exponent(&self, lane: usize, time: Timestamp) -> i64 {
        elapsed(time, self.inverses[lane]) as i64
    }

    pub(crate) fn factors(&self, time: Timestamp) -> DecayFactors {
        let whole = std::array::from_fn(|lane| self.exponent(lane, time));
        let parts =
            std::array::from_fn(|lane| elapsed(time, self.inverses[lane]) - whole[lane] as f64);
        DecayFactors {
            time,
            whole,
            fraction: powers_of_two(parts),
        }
    }
}

/// `mantissa` × 2^`exponent`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WideFloat {
    pub(crate) mantissa: f64,
    pub(crate) exponent: i64,
}

impl WideFloat {
    /// `self + weight × other`. What is left of a cancellation is rounding error, and becomes zero.
    #[inline]
    pub(crate) fn plus(self, weight: f64, other: Self) -> Self {
        if other.mantissa == 0.0 {
            return self;
        } else if self.mantissa == 0.0 {
            return Self {
                mantissa: weight * other.mantissa,
                ..other
            };
        }
        let exponent = self.exponent.max(other.exponent);
        let ours = self.mantissa * shrink(self.exponent - exponent);
        let sum = ours + weight * other.mantissa * shrink(other.exponent - exponent);
        Self {
            mantissa: if sum.abs() < CANCELLATION * ours.abs() {
                0.0
            } else {
                sum
            },
            exponent,
        }
    }

    /// One float that orders as the values do, at any time and however small they have become.
    ///
    /// It is the value's sign times a logarithm that is linear between powers of two, which a
    /// float's bits already are. That makes [`DecayScale::read`] exact, and cheaper than an `exp2`.
    #[inline]
    pub(crate) fn key(self) -> f64 {
        if self.mantissa == 0.0 {
            return 0.0;
        }
        let logarithm = self.mantissa.abs().to_bits() as i64 as f64 / EXPONENT_UNIT;
        (logarithm + self.exponent as f64).copysign(self.mantissa)
    }

    pub(crate) fn from_key(key: f64) -> Self {
        if key == 0.0 {
            return Self::default();
        }
        Self {
            mantissa: (1.0 + key.abs().fract()).copysign(key),
            exponent: key.abs() as i64 - EXPONENT_BIAS,
        }
    }
}

/// Turns keys into scores at one time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DecayScale {
    /// Whole half-lives from the origin to that time.
    whole: f64,
    /// From 0.5 to 1: the decay within the current half-life.
    within: f64,
}

impl DecayScale {
    #[inline]
    pub(crate) fn new(half_life: Micros, time: Timestamp) -> Self {
        let elapsed = elapsed(time, 1.0 / half_life.0 as f64);
        let whole = elapsed.floor();
        Self {
            whole,
            within: (whole - elapsed).exp2(),
        }
    }

    /// The score. Monotonic in the key. Beyond 2^498, for a time long before the events, it is
    /// capped.
    #[inline]
    pub(crate) fn read(self, key: f64) -> f64 {
        // Rounding to 28 bits drops the key's own rounding error, so that one half comes out as
        // 0.5.
        const DROPPED: u64 = (1 << 24) - 1;
        let logarithm = key.abs() - self.whole;
        let logarithm = if logarithm >= 2.0 && key != 0.0 {
            logarithm.min((EXPONENT_BIAS + MAX_SCORE_EXPONENT) as f64)
        } else {
            0.0
        };
        // Adding 2^12 fixes the exponent, leaving the logarithm in fixed point with 40 fraction
        // bits. Unlike a cast to an integer, this vectorises on every target.
        let scaled = f64::from_bits((logarithm + 4096.0).to_bits() << 12) * self.within;
        let rounded = f64::from_bits((scaled.to_bits() + DROPPED / 2) & !DROPPED);
        // Adding zero turns −0 into 0.
        rounded.copysign(key) + 0.0
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_series_agrees_with_exp2() {
        for step in 0..=1000 {
            let exponent = f64::from(step) / 1000.0;
            let [.., power] = super::powers_of_two([exponent; super::LANES]);
            assert!((power - exponent.exp2()).abs() < 1e-14, "{exponent}");
        }
    }
}
