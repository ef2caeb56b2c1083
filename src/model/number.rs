//! Numbers as filters compare them: exactly, though a float cannot hold every integer or time.

use super::{Interval, SECOND, Timestamp};
use std::cmp::Ordering;
use std::ops::RangeInclusive;

/// The integers that a field can hold.
pub(crate) const INTEGERS: RangeInclusive<i128> = i64::MIN as i128..=u64::MAX as i128;
/// From here on, several integers share a float.
const LONG: f64 = (1_u64 << 53) as f64;
/// Up to this many seconds from 1970, a float tells microseconds apart.
const FINE_SECONDS: f64 = (1_u64 << 32) as f64;

/// A float, an integer of up to 64 bits, or a time in Unix seconds.
///
/// Rounding never reverses an order, so comparing the two parts in turn compares the numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Number {
    /// The nearest float, which is what scores and indexes use.
    pub(crate) nearest: f64,
    /// What that float is short by, in units for an integer and in microseconds for a time.
    ///
    /// `None` if the float is all that is known, as for a long integer that format 1 rounded.
    pub(crate) rest: Option<i16>,
}

impl Number {
    pub(crate) const fn float(value: f64) -> Self {
        Self {
            nearest: value,
            rest: None,
        }
    }

    /// One of [`INTEGERS`].
    pub(crate) fn integer(value: i128) -> Self {
        let nearest = value as f64;
        Self {
            nearest,
            rest: (nearest.abs() >= LONG).then(|| (value - nearest as i128) as i16),
        }
    }

    #[inline]
    pub(crate) fn time(time: Timestamp) -> Self {
        let nearest = time.seconds();
        if nearest.abs() < FINE_SECONDS {
            return Self::float(nearest);
        }
        let whole_seconds = nearest.trunc() as i128 * i128::from(SECOND.0);
        let fraction = (nearest.fract() * SECOND.0 as f64).round() as i128;
        Self {
            nearest,
            rest: Some((i128::from(time.0) - whole_seconds - fraction) as i16),
        }
    }

    /// The integer that it stands for, if its float alone does not.
    pub(crate) fn long_integer(self) -> Option<i128> {
        let rest = self.rest.filter(|&rest| rest != 0)?;
        Some(self.nearest as i128 + i128::from(rest))
    }

    /// How this stored number compares with a filter's `bound`, to the precision that it was stored
    /// with.
    #[inline]
    pub(crate) fn compare(self, bound: Self) -> Option<Ordering> {
        let by_float = self.nearest.partial_cmp(&bound.nearest)?;
        let by_rest = match self.rest {
            Some(rest) => rest.cmp(&bound.rest.unwrap_or(0)),
            None => Ordering::Equal,
        };
        Some(by_float.then(by_rest))
    }

    /// Whether this stored number equals one of `listed`, which are sorted.
    pub(crate) fn is_among(self, listed: &[Self]) -> bool {
        let from = listed.partition_point(|other| other.nearest < self.nearest);
        let mut alike = listed[from..]
            .iter()
            .take_while(|other| other.nearest == self.nearest);
        alike.any(|&other| self.compare(other) == Some(Ordering::Equal))
    }

    /// The same value as an `f32` gives it when widened bit for bit, or the reverse.
    ///
    /// `19.99_f32 as f64` is 19.989999771118164. Format 1 stored that, and other programs export
    /// it, so filters take the two as equal. A whole number is only itself.
    pub(crate) fn f32_twin(self) -> Option<Self> {
        let widened = f64::from(self.nearest as f32);
        let is_fraction = widened.is_finite() && widened.fract() != 0.0;
        let written = is_fraction.then(|| as_written(self.nearest as f32))?;
        match (self.nearest == widened, self.nearest == written) {
            (true, false) => Some(Self::float(written)),
            (false, true) => Some(Self::float(widened)),
            _ => None,
        }
    }
}

/// The shortest decimal that stands for `value`, which is how it was written: 19.99 for
/// `19.99_f32`.
pub(crate) fn as_written(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

/// The numbers on one side of a bound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Comparison {
    pub(crate) operator: Operator,
    pub(crate) bound: Number,
    /// Counts as equal to the bound.
    pub(crate) twin: Option<Number>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operator {
    Below,
    AtMost,
    Equal,
    AtLeast,
    Above,
}

impl Comparison {
    #[inline]
    pub(crate) fn holds(&self, number: Number) -> bool {
        let number = if Some(number) == self.twin {
            self.bound
        } else {
            number
        };
        number.compare(self.bound).is_some_and(match self.operator {
            Operator::Below => Ordering::is_lt,
            Operator::AtMost => Ordering::is_le,
            Operator::Equal => Ordering::is_eq,
            Operator::AtLeast => Ordering::is_ge,
            Operator::Above => Ordering::is_gt,
        })
    }

    /// The floats that pass. That is exact for a bound with no twin and no rest, among numbers with
    /// none.
    pub(crate) fn floats(&self) -> Interval {
        let bound = self.bound.nearest;
        match self.operator {
            Operator::Below => Interval {
                high: bound.next_down(),
                ..Interval::ALL
            },
            Operator::AtMost => Interval {
                high: bound,
                ..Interval::ALL
            },
            Operator::Equal => Interval::point(bound),
            Operator::AtLeast => Interval {
                low: bound,
                ..Interval::ALL
            },
            Operator::Above => Interval {
                low: bound.next_up(),
                ..Interval::ALL
            },
        }
    }

    /// An interval that has the nearest float of every number that passes, for an index to look in.
    pub(crate) fn cover(&self) -> Interval {
        let shares_its_float = (self.bound.nearest.abs() >= FINE_SECONDS).then_some(self.bound);
        let mut cover = self.floats();
        for number in shares_its_float.into_iter().chain(self.twin) {
            cover = Interval {
                low: cover.low.min(number.nearest),
                high: cover.high.max(number.nearest),
            };
        }
        cover
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_and_times_keep_their_order_where_floats_run_out() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let first = rng.i128(*INTEGERS.start()..*INTEGERS.end() - 3000) >> rng.u32(..12);
            let second = first + rng.i128(0..3000);
            let number = Number::integer(first);
            assert_eq!(
                number.compare(Number::integer(second)),
                first.partial_cmp(&second)
            );
            assert_eq!(
                number.long_integer().unwrap_or(number.nearest as i128),
                first
            );

            let early = Timestamp(rng.i64(Timestamp::MIN.0..Timestamp::MAX.0) >> rng.u32(..8));
            let late = Timestamp(early.0 + rng.i64(0..40));
            assert_eq!(
                Number::time(early).compare(Number::time(late)),
                early.partial_cmp(&late)
            );
        }
    }
}
