//! Counting results by ranges of a number or a time.
//!
//! The codes of the field's index decide nearly every item. Those that share a code with the start
//! of a range, or with the least or the greatest value, are read.

use super::Faceted;
use crate::index::{FieldKey, NumberIndex, Side, code_of};
use crate::model::{
    Comparison, DAY, Error, FieldType, HOUR, ItemMask, ItemOrd, MINUTE, Number, Operator, Result,
    SECOND, StoredValue, Timestamp, Value, limits,
};
use crate::query::context::QueryContext;
use crate::query::request::FacetRequest;
use std::cmp::Ordering;

/// A facet that is given no ranges has steps of at least this part of its span: a tenth.
const STEPS: f64 = 10.0;

/// Refuses ranges that do not suit a field of this type.
pub(super) fn check_starts(request: &FacetRequest, field_type: FieldType) -> Result<()> {
    let Some(starts) = &request.starts else {
        return Ok(());
    };
    let field = &request.field;
    Error::bound(
        "the number of a facet's ranges",
        starts.len(),
        limits::FACET_RANGES,
    )?;
    for start in starts {
        start.check(field)?;
    }
    let rises = |pair: &[Value]| {
        let order = number_of(&pair[0]).compare(number_of(&pair[1]));
        order == Some(Ordering::Less)
    };
    let problem = if !field_type.has_order() {
        format!("{field:?} has no ranges, since it holds no numbers or times")
    } else if starts.iter().any(|start| start.field_type() != field_type) {
        format!("each range of {field:?} must start at a {field_type}")
    } else if !starts.windows(2).all(rises) {
        format!("the starts of the ranges of {field:?} must rise")
    } else {
        return Ok(());
    };
    Err(Error::invalid("facet", problem))
}

/// A number or a time, as a filter has it.
fn number_of(value: &Value) -> Number {
    match (value, value.as_integer()) {
        (_, Some(integer)) => Number::integer(integer),
        (Value::Number(number), _) => Number::float(*number),
        (Value::Time(time), _) => Number::time(*time),
        _ => Number::float(0.0),
    }
}

fn at_least(start: &Value) -> Comparison {
    let bound = number_of(start);
    let is_number = start.field_type() == FieldType::Number;
    Comparison {
        operator: Operator::AtLeast,
        bound,
        twin: bound.f32_twin().filter(|_| is_number),
    }
}

/// The least of 1, 2 and 5 times a power of ten that is at least `size`, as that digit and power.
fn round_up(size: f64) -> (f64, i32) {
    let power = size.log10().floor() as i32;
    let is_enough = |&digit: &f64| digit * 10_f64.powi(power) >= size;
    match [1.0, 2.0, 5.0].into_iter().find(is_enough) {
        Some(digit) => (digit, power),
        None => (1.0, power + 1),
    }
}

/// Round numbers in equal steps of at least `size`, from the last before `least` up to `greatest`.
fn round_numbers(least: f64, greatest: f64, size: f64) -> impl Iterator<Item = f64> {
    let (digit, power) = round_up(size);
    // Dividing gives 0.3 where multiplying by 0.1 would not.
    let scale = 10_f64.powi(power.abs());
    let at = move |steps: f64| match power {
        ..0 => steps * digit / scale,
        0.. => steps * digit * scale,
    };
    let first = (least / at(1.0)).floor();
    let steps = (0..=STEPS as u32 + 1).map(move |step| at(first + f64::from(step)) + 0.0);
    steps.filter(move |start| start.is_finite() && *start <= greatest)
}

/// The starts of ranges of one round width that cover the values from `least` to `greatest`.
fn round_starts(least: &Value, greatest: &Value) -> Vec<Value> {
    let low = number_of(least).nearest;
    let high = number_of(greatest).nearest;
    let size = high / STEPS - low / STEPS;
    let mut starts: Vec<Value> = if size < f64::MIN_POSITIVE {
        Vec::new()
    } else if least.field_type() == FieldType::Time {
        let units = [DAY, HOUR, MINUTE].map(|unit| unit.in_units_of(SECOND));
        let unit = units.into_iter().find(|&unit| unit <= size).unwrap_or(1.0);
        let starts = round_numbers(low / unit, high / unit, (size / unit).max(1.0));
        let times = starts.map(|start| Timestamp::from_secs((start * unit) as i64));
        times
            .map(|time| Value::Time(time.max(Timestamp::MIN)))
            .collect()
    } else {
        // Years and stars have no use for steps of a half.
        let are_whole = low.fract() == 0.0 && high.fract() == 0.0;
        let size = if are_whole { size.max(1.0) } else { size };
        round_numbers(low, high, size).map(Value::Number).collect()
    };
    starts.dedup();
    // Rounding may have left the first start too high, or the second not high enough.
    let below = starts.partition_point(|start| at_least(start).holds(number_of(least)));
    match below.checked_sub(1) {
        Some(first) => drop(starts.drain(..first)),
        None => starts.insert(0, least.clone()),
    }
    starts
}

/// One field's values among some items.
struct Numbers<'c, 'a> {
    context: &'c QueryContext<'a>,
    key: FieldKey,
    index: &'c NumberIndex,
    items: &'c ItemMask,
}

impl Numbers<'_, '_> {
    /// `None` once time is out, too.
    fn value(&self, item: ItemOrd) -> Option<Value> {
        if self.context.out_of_time() {
            return None;
        }
        let items = &self.context.state.items;
        let metadata = items
            .get_metadata(item, self.context.guard)
            .unwrap_or_default();
        let FieldKey::Field(field) = self.key else {
            return metadata
                .stated_creation(items.header(item))
                .map(Value::Time);
        };
        match metadata.fields().values(field).next()? {
            StoredValue::Number(number) => Some(Value::of_number(number)),
            StoredValue::Time(time) => Some(Value::Time(time)),
            StoredValue::Keyword(_) | StoredValue::Boolean(_) => None,
        }
    }

    /// The least value, or the greatest.
    fn extreme(&self, side: Side) -> Option<Value> {
        let (item, code) = self.index.extreme(self.items, side)?;
        if self.index.sole_number(code).is_some() {
            return self.value(item);
        }
        let mut alike = self.items.clone();
        self.index.keep_range(&mut alike, &(code..=code));
        let values = alike.iter().filter_map(|item| self.value(item));
        let compare = |a: &Value, b: &Value| {
            let order = number_of(a).compare(number_of(b));
            order.unwrap_or(Ordering::Equal)
        };
        match side {
            Side::Low => values.min_by(compare),
            Side::High => values.max_by(compare),
        }
    }

    /// How many items have at least each of `starts`, which rise.
    fn count_from_each(&self, starts: &[Value]) -> Vec<u64> {
        let comparisons: Vec<Comparison> = starts.iter().map(at_least).collect();
        let with_verdict = |comparison: &Comparison| {
            let code = code_of(comparison.bound.nearest);
            (
                code,
                self.index.verdict(code, |number| comparison.holds(number)),
            )
        };
        let bounds: Vec<_> = comparisons.iter().map(with_verdict).collect();
        self.index.count_from_each(self.items, &bounds, |at, item| {
            let value = self.value(item);
            value.is_some_and(|value| comparisons[at].holds(number_of(&value)))
        })
    }
}

/// Gives a facet the ranges of `items`, and their least and greatest value.
pub(super) fn fill(
    faceted: &mut Faceted<'_>,
    context: &QueryContext<'_>,
    items: &ItemMask,
) -> Result<()> {
    let facet = &mut faceted.facet;
    if context.check_time() {
        facet.is_exact = false;
        return Ok(());
    }
    let numbers = Numbers {
        context,
        key: faceted.key,
        index: context.numbers(faceted.key)?,
        items,
    };
    facet.least = numbers.extreme(Side::Low);
    facet.greatest = numbers.extreme(Side::High);
    let starts = match (&faceted.request.starts, &facet.least, &facet.greatest) {
        (Some(given), _, _) => given.clone(),
        (None, Some(least), Some(greatest)) => round_starts(least, greatest),
        (None, _, _) => Vec::new(),
    };
    let from_each = numbers.count_from_each(&starts);
    for (at, start) in starts.into_iter().enumerate() {
        let beyond = from_each.get(at + 1).copied().unwrap_or(0);
        facet
            .ranges
            .push((start, from_each[at].saturating_sub(beyond)));
    }
    facet.is_exact &= !context.has_expired();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(least: f64, greatest: f64) -> Vec<f64> {
        let starts = round_starts(&least.into(), &greatest.into());
        starts
            .iter()
            .map(|start| number_of(start).nearest)
            .collect()
    }

    #[test]
    fn ranges_start_at_round_numbers() {
        assert_eq!(starts(1.0, 5.0), [1.0, 2.0, 3.0, 4.0, 5.0]);
        assert_eq!(starts(0.31, 0.85), [0.3, 0.4, 0.5, 0.6, 0.7, 0.8]);
        assert_eq!(
            starts(-30.0, 219.99),
            [-50.0, 0.0, 50.0, 100.0, 150.0, 200.0]
        );
        assert_eq!(starts(7.5, 7.5), [7.5]);
    }

    #[test]
    fn ranges_are_few_and_cover_any_two_numbers() {
        let ends = [
            f64::MIN,
            -1e19,
            -0.3,
            -5e-324,
            0.0,
            1e-310,
            1e-300,
            0.3,
            1e17,
            1e17 + 16.0,
            f64::MAX,
        ];
        for (at, &least) in ends.iter().enumerate() {
            for &greatest in &ends[at..] {
                let starts = starts(least, greatest);
                assert!(
                    starts.len() <= 12 && starts.is_sorted_by(|a, b| a < b),
                    "{starts:?}"
                );
                assert!(
                    starts[0] <= least && starts[starts.len() - 1] <= greatest,
                    "{starts:?}"
                );
            }
        }
    }
}
