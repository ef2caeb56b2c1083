//! Bounds on a curve, for sixteen inputs at once.
//!
//! A power or an exponential takes longer than all the rest of a bound. The curves of age have a
//! different input in every lane, so they are estimated with vector instructions, and given a
//! margin. The other curves usually have counts as inputs, which repeat and tie, so those are
//! exact.

use crate::index::{Lanes, Side};
use crate::lockfree::widest;
use crate::model::Curve;
use crate::query::lanes::each;
use std::f64::consts::{LN_2, LOG2_E};

/// [`log2`] and [`exp2`] are out by less than this, in the logarithm.
const MARGIN: f64 = 4e-6;
/// Two to less than this is zero, however it is rounded.
const UNDERFLOW: f64 = -1100.0;
/// Two to this is still a normal number.
const LEAST_EXPONENT: f64 = -1000.0;
const FRACTION_BITS: u32 = 52;
const EXPONENT_BIAS: f64 = 1023.0;
/// Adding this to a small number rounds it, and leaves the integer in the lowest bits.
const TO_INTEGER: f64 = (1_u64 << FRACTION_BITS) as f64;

/// Whether the curve's bounds may be a little wider than its values.
pub(super) fn is_estimated(curve: Curve) -> bool {
    match curve {
        Curve::Exponential(_) | Curve::Gaussian(_) | Curve::Gravity(_) => true,
        Curve::Ln
        | Curve::Log10
        | Curve::Exp
        | Curve::Power(_)
        | Curve::Odd(_)
        | Curve::Linear(_) => false,
    }
}

/// For each input, a number that the curve's value is not above, or not below.
#[inline]
pub(super) fn bound(curve: Curve, inputs: Lanes, side: Side) -> Lanes {
    // Items that have one date, or none, must tie exactly for a search to pass over them.
    if inputs.iter().all(|&input| input == inputs[0]) {
        return exactly(curve, inputs);
    }
    widest(
        #[inline(always)]
        || {
            let ages = each(inputs, |age| if age > 0.0 { age } else { 0.0 });
            match curve {
                Curve::Exponential(half) => {
                    powers_of_two(each(ages, |age| -age / half), MARGIN, side)
                }
                Curve::Gaussian(half) => {
                    let exponents = each(ages, |age| -(age / half) * (age / half));
                    powers_of_two(exponents, MARGIN, side)
                }
                Curve::Gravity(power) => {
                    let exponents = each(ages, |age| -power * log2(age + 2.0));
                    powers_of_two(exponents, MARGIN * (1.0 + power), side)
                }
                Curve::Ln
                | Curve::Log10
                | Curve::Exp
                | Curve::Power(_)
                | Curve::Odd(_)
                | Curve::Linear(_) => exactly(curve, inputs),
            }
        },
    )
}

/// Neighbouring lanes are often equal, and then share one evaluation.
fn exactly(curve: Curve, inputs: Lanes) -> Lanes {
    let mut last_input = f64::NAN;
    let mut last_output = 0.0;
    inputs.map(|input| {
        if input != last_input {
            last_input = input;
            last_output = curve.at(input);
        }
        last_output
    })
}

/// Bounds on two to each of `exponents`, which are not above zero and are out by up to `margin`.
#[inline(always)]
fn powers_of_two(exponents: Lanes, margin: f64, side: Side) -> Lanes {
    let (shift, zero_below) = match side {
        Side::High => (margin, UNDERFLOW),
        Side::Low => (-margin, LEAST_EXPONENT),
    };
    each(exponents, |exponent| {
        let shifted = exponent + shift;
        let in_range = shifted.clamp(LEAST_EXPONENT, 0.5);
        if shifted >= zero_below {
            exp2(in_range)
        } else {
            0.0
        }
    })
}

/// For a number from 1.
#[inline(always)]
fn log2(number: f64) -> f64 {
    let bits = number.to_bits();
    let biased = f64::from_bits((bits >> FRACTION_BITS) | TO_INTEGER.to_bits()) - TO_INTEGER;
    let mantissa = f64::from_bits((bits & ((1 << FRACTION_BITS) - 1)) | 1.0_f64.to_bits());
    // ln m = 2 (t + t³/3 + t⁵/5 + …), where t = (m − 1)/(m + 1) is below a third.
    let t = (mantissa - 1.0) / (mantissa + 1.0);
    let mut series = 1.0 / 9.0;
    for coefficient in [1.0 / 7.0, 1.0 / 5.0, 1.0 / 3.0, 1.0] {
        series = series * (t * t) + coefficient;
    }
    biased - EXPONENT_BIAS + 2.0 * LOG2_E * t * series
}

/// For an exponent from [`LEAST_EXPONENT`] to 1.
#[inline(always)]
fn exp2(exponent: f64) -> f64 {
    let biased = exponent + (EXPONENT_BIAS + TO_INTEGER);
    let whole = biased - (EXPONENT_BIAS + TO_INTEGER);
    // Taylor's series for the rest, which is within a half.
    let rest = (exponent - whole) * LN_2;
    let mut series = 1.0 / 720.0;
    for coefficient in [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
        series = series * rest + coefficient;
    }
    series * f64::from_bits(biased.to_bits() << FRACTION_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_estimated_curve_lies_between_bounds_that_are_close_to_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut scale = |most: f64| 10.0_f64.powf(most * (2.0 * rng.f64() - 1.0));
            let curves = [
                Curve::Exponential(scale(4.0)),
                Curve::Gaussian(scale(4.0)),
                Curve::Gravity(scale(1.5)),
            ];
            let mut ages: Lanes = std::array::from_fn(|_| scale(8.0));
            ages[..3].copy_from_slice(&[0.0, -3.0, 1e150]);
            for curve in curves {
                let low = bound(curve, ages, Side::Low);
                let high = bound(curve, ages, Side::High);
                for (lane, &age) in ages.iter().enumerate() {
                    let value = curve.at(age);
                    assert!(
                        low[lane] <= value && value <= high[lane],
                        "{curve:?} at {age}"
                    );
                    assert!(
                        high[lane] - low[lane] <= 1e-3 * value + 1e-300,
                        "{curve:?} at {age}"
                    );
                }
            }
        }
    }
}
