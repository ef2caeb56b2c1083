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

/// The lengths of the series for bounds, and for values.
const ROUGH_TERMS: usize = 5;
const FINE_TERMS: usize = 11;
/// With the rough series, [`log2`] and [`exp2`] are out by less than this, in the logarithm.
const MARGIN: f64 = 4e-6;
/// Two to less than this is zero, however it is rounded.
const UNDERFLOW: f64 = -1100.0;
/// Two to this is still a normal number.
const LEAST_EXPONENT: f64 = -1000.0;
const FRACTION_BITS: u32 = 52;
const EXPONENT_BIAS: f64 = 1023.0;
/// Adding this to a small number rounds it, and leaves the integer in the lowest bits.
const TO_INTEGER: f64 = (1_u64 << FRACTION_BITS) as f64;

/// The coefficients of the series for a logarithm.
const ODD_INVERSES: [f64; FINE_TERMS] = {
    let mut coefficients = [1.0; _];
    let mut at = 1;
    while at < coefficients.len() {
        coefficients[at] = 1.0 / (2 * at + 1) as f64;
        at += 1;
    }
    coefficients
};
/// The same for an exponential, which takes two more terms.
const INVERSE_FACTORIALS: [f64; FINE_TERMS + 2] = {
    let mut coefficients = [1.0; _];
    let mut at = 1;
    while at < coefficients.len() {
        coefficients[at] = coefficients[at - 1] / at as f64;
        at += 1;
    }
    coefficients
};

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
    estimate::<ROUGH_TERMS>(curve, inputs, MARGIN, side)
}

/// The curve's values, to about ten digits.
#[inline]
pub(super) fn values(curve: Curve, inputs: Lanes) -> Lanes {
    estimate::<FINE_TERMS>(curve, inputs, 0.0, Side::Low)
}

/// Takes so many `TERMS` of each series, and leans to one `side` by a `margin`.
#[inline(always)]
fn estimate<const TERMS: usize>(curve: Curve, inputs: Lanes, margin: f64, side: Side) -> Lanes {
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
                    powers_of_two::<TERMS>(each(ages, |age| -age / half), margin, side)
                }
                Curve::Gaussian(half) => {
                    let exponents = each(ages, |age| -(age / half) * (age / half));
                    powers_of_two::<TERMS>(exponents, margin, side)
                }
                Curve::Gravity(power) => {
                    let exponents = each(ages, |age| -power * log2::<TERMS>(age + 2.0));
                    powers_of_two::<TERMS>(exponents, margin * (1.0 + power), side)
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
fn powers_of_two<const TERMS: usize>(exponents: Lanes, margin: f64, side: Side) -> Lanes {
    let (shift, zero_below) = match side {
        Side::High => (margin, UNDERFLOW),
        Side::Low => (-margin, LEAST_EXPONENT),
    };
    each(exponents, |exponent| {
        let shifted = exponent + shift;
        let in_range = shifted.clamp(LEAST_EXPONENT, 0.5);
        if shifted >= zero_below {
            exp2::<TERMS>(in_range)
        } else {
            0.0
        }
    })
}

/// For a number from 1.
#[inline(always)]
fn log2<const TERMS: usize>(number: f64) -> f64 {
    let bits = number.to_bits();
    let biased = f64::from_bits((bits >> FRACTION_BITS) | TO_INTEGER.to_bits()) - TO_INTEGER;
    let mantissa = f64::from_bits((bits & ((1 << FRACTION_BITS) - 1)) | 1.0_f64.to_bits());
    // ln m = 2 (t + t³/3 + t⁵/5 + …), where t = (m − 1)/(m + 1) is below a third.
    let t = (mantissa - 1.0) / (mantissa + 1.0);
    let mut series = ODD_INVERSES[TERMS - 1];
    for coefficient in ODD_INVERSES[..TERMS - 1].iter().rev() {
        series = series * (t * t) + coefficient;
    }
    biased - EXPONENT_BIAS + 2.0 * LOG2_E * t * series
}

/// For an exponent from [`LEAST_EXPONENT`] to 1.
#[inline(always)]
fn exp2<const TERMS: usize>(exponent: f64) -> f64 {
    let biased = exponent + (EXPONENT_BIAS + TO_INTEGER);
    let whole = biased - (EXPONENT_BIAS + TO_INTEGER);
    // Taylor's series for the rest, which is within a half.
    let rest = (exponent - whole) * LN_2;
    let mut series = INVERSE_FACTORIALS[TERMS + 1];
    for coefficient in INVERSE_FACTORIALS[..=TERMS].iter().rev() {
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
                    let error = (values(curve, ages)[lane] - value).abs();
                    assert!(error <= 1e-9 * value + 1e-300, "{curve:?} at {age}");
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
