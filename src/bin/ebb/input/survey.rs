//! What the values of a column show about how to read each of them.

use super::numbers::{self, Decimal};
use super::row::Form;
use super::times::{self, DateOrder};
use ebbdb::FieldType;

/// A column is of numbers or times if this share of its values are. The rest are then bad rows, not
/// a reason to make it text.
const MOSTLY: f64 = 0.8;

#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    values: u64,
    booleans: u64,
    /// Whether some boolean is not "no", which alone may be Norway or Norwegian.
    surely_booleans: bool,
    /// The start of the first value that is neither a number nor a date.
    odd: Option<String>,
    numbers: u64,
    dates: u64,
    lists: bool,
    ambiguous_dates: bool,
    /// Whether some number is really a code: it has leading zeros, or more digits than a float
    /// holds.
    codes: bool,
    /// Whether some value reads only with a point, or only with a comma; only day first, or only
    /// month first.
    decimals: [bool; 2],
    orders: [bool; 2],
    /// The least and the greatest number.
    range: Option<(f64, f64)>,
}

fn only<T: Copy>(seen: [bool; 2], choices: [T; 2]) -> Option<T> {
    (seen[0] != seen[1]).then(|| choices[usize::from(seen[1])])
}

impl Survey {
    pub(super) fn add(&mut self, text: &str, form: Form) {
        self.lists |= form == Form::Array;
        if form == Form::Array || numbers::is_null(text) {
            return;
        }
        self.values += 1;
        self.booleans += u64::from(numbers::boolean(text).is_some());
        self.surely_booleans |=
            numbers::boolean(text).is_some() && !text.eq_ignore_ascii_case("no");
        let readings = if form == Form::Literal {
            [text.parse().ok(); 2]
        } else {
            numbers::readings(text)
        };
        if let Some(number) = readings[0].or(readings[1]) {
            self.numbers += 1;
            self.codes |= text.bytes().all(|byte| byte.is_ascii_digit())
                && (text.len() > 15 || text.len() > 1 && text.starts_with('0'));
            self.decimals = [0, 1].map(|mark| self.decimals[mark] || readings[1 - mark].is_none());
            self.range = Some(self.range.map_or((number, number), |(least, greatest)| {
                (least.min(number), greatest.max(number))
            }));
        } else if let dates @ ([Some(_), _] | [_, Some(_)]) = times::dates(text) {
            self.dates += 1;
            self.ambiguous_dates |= dates[0] != dates[1];
            self.orders = [0, 1].map(|order| self.orders[order] || dates[1 - order].is_none());
        } else {
            self.odd
                .get_or_insert_with(|| text.chars().take(40).collect());
        }
    }

    /// `None` if the column is empty.
    pub(super) fn field_type(&self) -> Option<FieldType> {
        let mostly = |count: u64| count as f64 >= MOSTLY * self.values as f64;
        Some(match self.values {
            _ if self.lists => FieldType::Keywords,
            0 => return None,
            all if self.booleans == all && self.surely_booleans => FieldType::Boolean,
            _ if mostly(self.numbers) && !self.codes => FieldType::Number,
            _ if mostly(self.dates) => FieldType::Time,
            _ => FieldType::Keyword,
        })
    }

    pub(super) fn odd_one_among_numbers(&self) -> Option<&str> {
        let doubtful = self.field_type() == Some(FieldType::Keyword)
            && !self.codes
            && self.numbers * 2 > self.values;
        self.odd.as_deref().filter(|_| doubtful)
    }

    pub(super) fn decimal(&self) -> Option<Decimal> {
        only(self.decimals, [Decimal::Point, Decimal::Comma])
    }

    /// Whether some value needs a decimal comma.
    pub(super) fn has_commas(&self) -> bool {
        self.decimals[1]
    }

    pub(super) fn date_order(&self) -> Option<DateOrder> {
        only(self.orders, [DateOrder::Dmy, DateOrder::Mdy])
    }

    /// Whether the values so far leave it open how to read them as times.
    pub(super) fn leaves_times_open(&self) -> bool {
        self.ambiguous_dates && self.date_order().is_none() || self.unlike_unix_time().is_some()
    }

    /// What else than Unix time the column's numbers all look like, and the unit that says so.
    pub(super) fn unlike_unix_time(&self) -> Option<(&'static str, &'static str)> {
        match self.range? {
            (25_000.0.., ..=60_000.0) => Some(("a spreadsheet's day numbers", "excel")),
            (1800.0.., ..=2100.0) => Some(("years", "year")),
            _ => None,
        }
    }
}
