//! What the values of a column show about how to read each of them.

use super::cells::Form;
use super::numbers::{self, Decimal, NumberReadings};
use super::times::{self, DateOrder, DateReadings, LIKELY_YEARS, TimeUnit};
use super::{lists, nulls, separators};
use ebbdb::{FieldType, Timestamp};
use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::time::SystemTime;

/// A column is of numbers or times if this share of its values are. The rest are then bad rows, not
/// a reason to make it text.
const MOSTLY: f64 = 0.8;
/// A float holds any integer of this many digits.
const FLOAT_DIGITS: usize = 15;
/// How many characters of an odd value are kept, to show in a warning.
const SHOWN_CHARS: usize = 40;
/// The length of a code for a country, a region or the like.
const SHORT_CODE: RangeInclusive<usize> = 2..=5;
/// A spreadsheet's numbers for the days from 1968 to 2064.
pub(super) const LIKELY_DAY_NUMBERS: RangeInclusive<f64> = 25_000.0..=60_000.0;

/// A number that would be a Unix time before this, in 1995, is not taken for one by its looks.
const EARLIEST_UNIX_TIME: Timestamp = Timestamp::from_secs(788_918_400);
/// How many of a column's first values are kept as examples, and the length of the longest.
const EXAMPLES: usize = 100;
const EXAMPLE_BYTES: usize = 100;

/// What a column's values mostly look like, as far as that bears on which field it can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Look {
    Empty,
    /// Booleans, or only 0 and 1.
    Flags,
    Dates,
    /// Times of day.
    Clocks,
    /// Numbers that would be recent Unix times or compact dates.
    TimeNumbers,
    Numbers,
    Lists,
    Text,
}

/// What has been seen in one column.
#[derive(Clone, Debug, Default)]
pub(super) struct Survey {
    /// How many values it has that are neither null nor lists, and how many of those are of each
    /// type.
    values: u64,
    booleans: u64,
    numbers: u64,
    dates: u64,
    /// How many are a few capitals, such as `EU`.
    short_codes: u64,
    /// How many are lists of strings that have been printed as text.
    printed_lists: u64,
    /// Whether some value has a mark, other than a bar, that may separate tags.
    pub(super) may_have_separators: bool,
    has_lists: bool,
    /// Whether it has a JSON string with nothing in it, which is a keyword if nothing else is
    /// there.
    has_empty_strings: bool,
    pub(super) has_lists_of_objects: bool,
    /// Whether some boolean is neither "no" nor "f", which alone may be Norway or female.
    surely_booleans: bool,
    /// The start of the first value that is neither a number nor a date.
    odd: Option<String>,
    /// Whether some number is really a code: it is marked as text, or has leading zeros or more
    /// digits than a float holds.
    has_codes: bool,
    /// The first currency. Amounts in several cannot be compared, so they are not numbers.
    currency: Option<&'static str>,
    has_several_currencies: bool,
    /// Whether some number can only be read with a decimal point, and some only with a comma.
    needs_point: bool,
    needs_comma: bool,
    /// Whether some date can only be read with its day first, and some only with its month first.
    needs_day_first: bool,
    needs_month_first: bool,
    /// Whether the order matters to some date.
    has_ambiguous_dates: bool,
    /// The least and the greatest number.
    range: Option<(f64, f64)>,
    /// Its first values.
    pub(super) examples: Vec<String>,
    /// The first word in it that could be null or could be meant, with how it was taken.
    pub(super) doubtful_null: Option<(String, Form)>,
}

impl Survey {
    pub(super) fn add(&mut self, text: &str, form: Form) {
        if form == Form::Array {
            self.has_lists = true;
            self.has_lists_of_objects |= text.trim_start_matches(['[', ' ', '\n']).starts_with('{');
            return;
        }
        if form == Form::Null || nulls::is_no_quantity(text) {
            self.has_empty_strings |= text.is_empty();
            let is_surer = self
                .doubtful_null
                .as_ref()
                .is_none_or(|(_, first)| *first != Form::Null && form == Form::Null);
            if is_surer && nulls::is_doubtful(text) {
                self.doubtful_null = Some((text.to_owned(), form));
            }
            return;
        }
        self.values += 1;
        if self.examples.len() < EXAMPLES && text.len() <= EXAMPLE_BYTES {
            self.examples.push(text.to_owned());
        }
        self.printed_lists += u64::from(form == Form::Cell && lists::of_strings(text).is_some());
        self.may_have_separators |= separators::may_be_separated(text);
        self.has_codes |= form == Form::Wrapped;
        let is_short_code =
            SHORT_CODE.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_uppercase());
        self.short_codes += u64::from(is_short_code);
        if numbers::boolean(text).is_some() {
            self.booleans += 1;
            self.surely_booleans |= !text.eq_ignore_ascii_case("no") && text != "f";
        }
        if !self.add_if_number(text, form) && !self.add_if_date(text) {
            self.note_odd(text);
        }
    }

    fn note_odd(&mut self, text: &str) {
        self.odd
            .get_or_insert_with(|| text.chars().take(SHOWN_CHARS).collect());
    }

    fn add_if_number(&mut self, text: &str, form: Form) -> bool {
        let readings = match form {
            Form::Literal => NumberReadings::either_way(text.parse().ok()),
            _ => NumberReadings::of(text),
        };
        let Some(number) = readings.with_point.or(readings.with_comma) else {
            return false;
        };
        self.numbers += 1;
        if let Some(currency) = readings.currency
            && *self.currency.get_or_insert(currency) != currency
        {
            self.has_several_currencies = true;
            self.note_odd(text);
        }
        self.needs_point |= readings.with_comma.is_none();
        self.needs_comma |= readings.with_point.is_none();
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let has_leading_zero = text.len() > 1 && text.starts_with('0');
            self.has_codes |= has_leading_zero || text.len() > FLOAT_DIGITS;
        }
        let (least, greatest) = self.range.unwrap_or((number, number));
        self.range = Some((least.min(number), greatest.max(number)));
        true
    }

    fn add_if_date(&mut self, text: &str) -> bool {
        let DateReadings {
            day_first,
            month_first,
        } = DateReadings::of(text);
        if day_first.is_none() && month_first.is_none() {
            return false;
        }
        self.dates += 1;
        self.has_ambiguous_dates |= day_first != month_first;
        self.needs_day_first |= month_first.is_none();
        self.needs_month_first |= day_first.is_none();
        true
    }

    pub(super) fn values(&self) -> u64 {
        self.values
    }

    fn are_most(&self, count: u64) -> bool {
        count as f64 >= MOSTLY * self.values as f64
    }

    /// Whether it has examples, and most of them pass `test`.
    pub(super) fn mostly(&self, test: impl Fn(&str) -> bool) -> bool {
        let passed = self.examples.iter().filter(|text| test(text)).count();
        passed > 0 && passed as f64 >= MOSTLY * self.examples.len() as f64
    }

    pub(super) fn look(&self) -> Look {
        let is_flag = |text: &str| matches!(text, "0" | "1" | "0.0" | "1.0");
        match self.field_type() {
            Some(FieldType::Keywords) => Look::Lists,
            _ if self.values == 0 => Look::Empty,
            Some(FieldType::Time) => Look::Dates,
            _ if self.booleans == self.values => Look::Flags,
            _ if self.are_all_in(0.0..=1.0) && self.mostly(is_flag) => Look::Flags,
            _ if self.mostly(|text| times::clock(text).is_some()) => Look::Clocks,
            _ if self.mostly(is_likely_time) => Look::TimeNumbers,
            _ if self.are_most(self.numbers) => Look::Numbers,
            _ => Look::Text,
        }
    }

    /// Whether its numbers are the digits of dates. Ten digits could also be a Unix time in the
    /// 2030s, so they count only if the times cannot be in the future.
    pub(super) fn is_compact(&self, is_past: bool) -> bool {
        let may_be_unix = |text: &str| text.len() == "yyyymmddhh".len() && !is_past;
        let is_date = |text: &str| times::compact_date(text).is_some() && !may_be_unix(text);
        // Those of a day or a second are read without being told, even among Unix times.
        let needs_telling = |text: &String| is_date(text) && !matches!(text.len(), 8 | 14);
        self.mostly(is_date) && self.examples.iter().any(needs_telling)
    }

    /// Whether it has numbers, and all would be times in or beside 1970.
    pub(super) fn lands_in_1970(&self, unit: Option<TimeUnit>) -> bool {
        let does = |number: f64| times::of_number(number, unit).is_some_and(times::is_near_1970);
        self.range
            .is_some_and(|(least, greatest)| does(least) && does(greatest))
    }

    /// Whether its numbers so far are too small to be Unix times or the digits of days.
    pub(super) fn has_only_small_numbers(&self) -> bool {
        self.are_all_in(-1e7..=1e7)
    }

    fn are_all_in(&self, range: RangeInclusive<f64>) -> bool {
        self.range
            .is_some_and(|(least, greatest)| range.contains(&least) && range.contains(&greatest))
    }

    /// `None` if the column is empty.
    pub(super) fn field_type(&self) -> Option<FieldType> {
        let mostly = |count: u64| self.are_most(count);
        Some(match self.values {
            _ if self.has_lists => FieldType::Keywords,
            0 if self.has_empty_strings => FieldType::Keyword,
            0 => return None,
            _ if mostly(self.printed_lists) => FieldType::Keywords,
            all if self.booleans == all && self.surely_booleans => FieldType::Boolean,
            _ if mostly(self.numbers) && !self.has_codes && !self.has_several_currencies => {
                FieldType::Number
            }
            _ if mostly(self.dates) => FieldType::Time,
            _ => FieldType::Keyword,
        })
    }

    pub(super) fn has_only_short_codes(&self) -> bool {
        self.short_codes == self.values
    }

    /// A value that makes keywords of a column in which most are numbers.
    pub(super) fn odd_one_among_numbers(&self) -> Option<&str> {
        let is_doubtful = self.field_type() == Some(FieldType::Keyword)
            && !self.has_codes
            && self.numbers * 2 >= self.values;
        self.odd.as_deref().filter(|_| is_doubtful)
    }

    /// The decimal mark, if the values agree on one.
    pub(super) fn decimal(&self) -> Option<Decimal> {
        match (self.needs_point, self.needs_comma) {
            (true, false) => Some(Decimal::Point),
            (false, true) => Some(Decimal::Comma),
            _ => None,
        }
    }

    /// Whether some value needs a decimal comma.
    pub(super) fn has_commas(&self) -> bool {
        self.needs_comma
    }

    /// The order of day and month, if the values agree on one.
    pub(super) fn date_order(&self) -> Option<DateOrder> {
        match (self.needs_day_first, self.needs_month_first) {
            (true, false) => Some(DateOrder::Dmy),
            (false, true) => Some(DateOrder::Mdy),
            _ => None,
        }
    }

    /// Whether its dates are like 24/03/01 and 24/03/15, which are more likely days of one year
    /// than the same day of many.
    pub(super) fn may_start_with_years(&self) -> bool {
        let part = |range: Range<usize>| {
            self.examples
                .iter()
                .map(|text| text.get(range.clone()))
                .collect::<BTreeSet<_>>()
                .len()
        };
        let may_be = |text: &str| times::year_first(text).is_some();
        self.needs_day_first && self.mostly(may_be) && part(0..2) == 1 && part(6..8) > 1
    }

    /// Whether the values so far leave it open if their days or their months come first.
    pub(super) fn leaves_order_open(&self) -> bool {
        self.has_ambiguous_dates && self.date_order().is_none()
    }

    /// If the column's numbers all look like some other kind of time than Unix time, a description
    /// of that, and the unit that would read them so.
    pub(super) fn unlike_unix_time(&self) -> Option<(&'static str, &'static str)> {
        if self.are_all_in(LIKELY_DAY_NUMBERS) {
            Some(("a spreadsheet's day numbers", "excel"))
        } else if self.are_all_in(LIKELY_YEARS) {
            Some(("years", "year"))
        } else {
            None
        }
    }
}

/// Whether a number is a compact date, or a Unix time from the years of the web.
fn is_likely_time(text: &str) -> bool {
    let likely = EARLIEST_UNIX_TIME..=SystemTime::now().into();
    let as_unix = numbers::finite(text).and_then(|number| times::of_number(number, None));
    [as_unix, times::compact_date(text)]
        .iter()
        .flatten()
        .any(|time| likely.contains(time))
}
