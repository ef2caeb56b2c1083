//! Times as they are written in different places.

use ebbdb::Timestamp;
use std::ops::RangeInclusive;
use unicode_normalization::UnicodeNormalization;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
    /// Year, month, day, as in 24/03/01
    Ymd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum TimeUnit {
    /// Unix seconds
    S,
    /// Unix milliseconds
    Ms,
    /// Unix microseconds
    Us,
    /// Unix nanoseconds
    Ns,
    /// A spreadsheet's days since 1899-12-30
    Excel,
    /// The year alone
    Year,
    /// The digits of a date, from 202403 to 20240301143000
    Compact,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

/// A time that is one of these numbers is more likely a year than Unix seconds.
pub(super) const LIKELY_YEARS: RangeInclusive<f64> = 1800.0..=2100.0;
/// Two-digit years from this one on are in the 1900s, as POSIX has it.
const FIRST_YEAR_OF_1900S: u32 = 69;
/// A spreadsheet's number for 1970-01-01.
const EXCEL_UNIX_EPOCH: f64 = 25_569.0;
const SECONDS_PER_DAY: f64 = 86_400.0;
/// The whole part of a number under this fits an `i64`.
const LARGEST_COUNT: f64 = 9e18;
/// Text that is longer than this is never taken for a date.
const LONGEST_DATE: usize = 80;

/// What a date is if its day comes first, and if its month does. Most spellings give the same both
/// ways.
#[derive(Clone, Copy, Default)]
pub(super) struct DateReadings {
    pub(super) day_first: Option<Timestamp>,
    pub(super) month_first: Option<Timestamp>,
}

impl DateReadings {
    pub(super) fn of(text: &str) -> Self {
        if text.len() > LONGEST_DATE || !text.contains(char::is_numeric) {
            return Self::default();
        }
        if text.contains(['-', 'T'])
            && let Ok(time) = text.parse()
        {
            return Self::either_way(Some(time));
        }
        let normalised = text.nfkc().collect::<String>().to_lowercase();
        spelled(&with_colon_for_h(normalised)).unwrap_or_default()
    }

    fn either_way(time: Option<Timestamp>) -> Self {
        Self {
            day_first: time,
            month_first: time,
        }
    }
}

/// A number in a date.
#[derive(Clone, Copy)]
struct DatePart {
    value: u32,
    digits: usize,
}

impl DatePart {
    /// Reads `3` or `3rd`.
    fn read(word: &str) -> Option<Self> {
        let without_suffix = ["st", "nd", "rd", "th"]
            .iter()
            .find_map(|suffix| word.strip_suffix(suffix));
        let digits = without_suffix.unwrap_or(word);
        Some(Self {
            value: digits.parse().ok()?,
            digits: digits.len(),
        })
    }

    fn is_full_year(self) -> bool {
        self.digits == 4
    }

    fn as_year(self) -> Option<u32> {
        match self.digits {
            4 => Some(self.value),
            2 if self.value < FIRST_YEAR_OF_1900S => Some(2000 + self.value),
            2 => Some(1900 + self.value),
            _ => None,
        }
    }
}

/// A time on the command line.
pub(crate) fn time(text: &str) -> Result<Timestamp, String> {
    match text.parse::<u32>() {
        Ok(number) if LIKELY_YEARS.contains(&number.into()) => Err(format!(
            "that could be a year or Unix seconds; write a date such as {text}-01-01"
        )),
        _ => read(text, None, None),
    }
}

/// A time in a file.
#[inline]
pub(super) fn read(
    text: &str,
    order: Option<DateOrder>,
    unit: Option<TimeUnit>,
) -> Result<Timestamp, String> {
    if let Some(time) = counted(text, unit) {
        return Ok(time);
    }
    if order == Some(DateOrder::Ymd) {
        return year_first(text).map_or_else(|| read(text, None, unit), Ok);
    }
    let DateReadings {
        day_first,
        month_first,
    } = DateReadings::of(text);
    match (day_first, month_first, order) {
        (None, None, _) if let Some(start) = month_alone(text) => Ok(start),
        (None, None, _) if clock(text).is_some() => Err(format!(
            "{text:?} is a time of day with no date; if another column has that, name both with \
             --map time=DATE+TIME"
        )),
        (None, None, _) => Err(format!(
            "{text:?} is not a time; write Unix time, or a date such as 2024-03-01 or 2024-03-01 \
             14:30:00+01:00"
        )),
        (Some(time), _, Some(DateOrder::Dmy)) | (_, Some(time), Some(DateOrder::Mdy)) => Ok(time),
        (Some(time), None, None) | (None, Some(time), None) => Ok(time),
        (Some(one_way), Some(the_other), None) if one_way == the_other => Ok(one_way),
        (_, _, None) => Err(format!(
            "{text:?} may start with the day or the month; settle it with --date-order dmy or \
             --date-order mdy"
        )),
        (_, _, Some(_)) => Err(format!(
            "{text:?} has its day and month in the other order than the rest of the column"
        )),
    }
}

/// A date such as 24/03/01, if its first two digits are its year.
pub(super) fn year_first(text: &str) -> Option<Timestamp> {
    let (digits, rest) = text.split_at_checked(2)?;
    let year = DatePart::read(digits)?.as_year()?;
    let has_mark = rest.starts_with(['/', '-', '.']);
    has_mark.then(|| DateReadings::of(&format!("{year}{rest}")).day_first)?
}

/// The start of a month such as 2024-03. That could as well be a season or a code, so it is only
/// read where a time is due.
fn month_alone(text: &str) -> Option<Timestamp> {
    let is_as_long = text.len() == "yyyy-mm".len();
    is_as_long.then(|| format!("{}-01", text.replace('/', "-")).parse().ok())?
}

/// A time that is a number.
#[inline]
fn counted(text: &str, unit: Option<TimeUnit>) -> Option<Timestamp> {
    let (whole, fraction) = whole_and_fraction(text)?;
    // As Unix times, 20240301 and 20240301143000 would be in 1970 and 2611.
    let is_surely_compact = text.len() == "yyyymmdd".len() || text.len() == "yyyymmddhhmmss".len();
    if unit.is_none()
        && is_surely_compact
        && let Some(time) = compact_date(text)
    {
        return Some(time);
    }
    let scaled = |micros_per_unit: i64| {
        let rest = (fraction * micros_per_unit as f64).round() as i64;
        Timestamp::from_micros(whole.saturating_mul(micros_per_unit).saturating_add(rest))
    };
    Some(match unit.unwrap_or_else(|| unit_by_size(whole)) {
        TimeUnit::S => scaled(1_000_000),
        TimeUnit::Ms => scaled(1000),
        TimeUnit::Us => scaled(1),
        TimeUnit::Ns => Timestamp::from_micros(whole.div_euclid(1000)),
        TimeUnit::Excel => {
            let days = whole as f64 + fraction - EXCEL_UNIX_EPOCH;
            Timestamp::from_secs((days * SECONDS_PER_DAY).round() as i64)
        }
        TimeUnit::Year => format!("{whole:04}-01-01").parse().ok()?,
        TimeUnit::Compact => compact_date(text)?,
    })
}

/// An integer keeps all its digits this way, which nanoseconds need.
#[inline]
fn whole_and_fraction(text: &str) -> Option<(i64, f64)> {
    if let Ok(whole) = text.parse() {
        return Some((whole, 0.0));
    }
    if !text.starts_with(|c: char| c.is_ascii_digit() || c == '-') {
        return None;
    }
    let number: f64 = text.replace(',', ".").parse().ok()?;
    (number.abs() < LARGEST_COUNT).then(|| (number as i64, number.fract()))
}

/// Reads the digits of a year and a month, and then of as much of the rest as there is.
pub(super) fn compact_date(text: &str) -> Option<Timestamp> {
    const DATE: usize = "yyyymmdd".len();
    const TO_SECONDS: usize = "yyyymmddhhmmss".len();
    let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
    if !is_number || !(text.starts_with("19") || text.starts_with("20")) {
        return None;
    }
    let whole = match text.len() {
        6 => format!("{text}01"),
        DATE => text.to_owned(),
        10 | 12 | TO_SECONDS => format!("{}T{}", &text[..DATE], &text[DATE..]),
        17 => format!(
            "{}T{}.{}",
            &text[..DATE],
            &text[DATE..TO_SECONDS],
            &text[TO_SECONDS..]
        ),
        _ => return None,
    };
    whole.parse().ok()
}

/// The microseconds since midnight that `text` says, if it is a time of day alone. An offset is
/// taken away.
pub(super) fn clock(text: &str) -> Option<i64> {
    if text.len() > LONGEST_DATE || !text.contains(':') {
        return None;
    }
    let (date, clock) = split_clock(&text.to_lowercase())?;
    let time: Timestamp = format!("1970-01-01T{clock}").parse().ok()?;
    date.trim().is_empty().then_some(time.as_micros())
}

/// Whether `time` is a day alone.
pub(super) fn is_midnight(time: Timestamp) -> bool {
    time.as_micros() % (SECONDS_PER_DAY as i64 * 1_000_000) == 0
}

/// Whether `time` is within a year of the start of Unix time, where counts that are no times land.
#[inline]
pub(super) fn is_near_1970(time: Timestamp) -> bool {
    time.as_secs().abs() < 365 * SECONDS_PER_DAY as i64
}

/// `number` as Unix time, in `unit` or else in the one that suits its size.
pub(super) fn of_number(number: f64, unit: Option<TimeUnit>) -> Option<Timestamp> {
    counted(&format!("{number:.0}"), unit)
}

/// The unit that puts a Unix time between the years 1973 and 5138.
#[inline]
fn unit_by_size(count: i64) -> TimeUnit {
    match count.unsigned_abs() {
        size if size < 10_u64.pow(11) => TimeUnit::S,
        size if size < 10_u64.pow(14) => TimeUnit::Ms,
        size if size < 10_u64.pow(17) => TimeUnit::Us,
        _ => TimeUnit::Ns,
    }
}

/// French has 10h30 for 10:30.
fn with_colon_for_h(mut text: String) -> String {
    let is_between_digits = |bytes: &[u8]| matches!(bytes, [b'0'..=b'9', b'h', b'0'..=b'9']);
    if let Some(before) = text.as_bytes().windows(3).position(is_between_digits) {
        text.replace_range(before + 1..before + 2, ":");
    }
    text
}

/// Takes a date apart, and has the library read it back in RFC 3339's order.
fn spelled(text: &str) -> Option<DateReadings> {
    // JavaScript adds the name of the zone in brackets.
    let (date, clock) = split_clock(text.split(" (").next()?)?;
    let mut numbers = Vec::new();
    let mut named_month = None;
    for word in date.split([' ', ',', '/', '.', '-', '年', '月', '日']) {
        if matches!(word, "" | "at" | "of") {
            continue;
        }
        let place_among = |names: &[&str]| {
            names
                .iter()
                .position(|name| word.len() >= 3 && name.starts_with(word))
        };
        match place_among(&MONTHS) {
            Some(at) if named_month.is_none() => named_month = Some(at as u32 + 1),
            None if place_among(&WEEKDAYS).is_some() => {}
            _ => numbers.push(DatePart::read(word)?),
        }
    }

    let time = |year: DatePart, month: u32, day: DatePart| {
        format!("{:04}-{month:02}-{:02}T{clock}", year.as_year()?, day.value)
            .parse()
            .ok()
    };
    let has_dots = date.contains('.');
    let unambiguous = match (named_month, &numbers[..]) {
        (Some(month), &[year, day]) if year.is_full_year() => time(year, month, day),
        (Some(month), &[day, year]) => time(year, month, day),
        (None, &[year, month, day]) if year.is_full_year() => time(year, month.value, day),
        (None, &[digits]) if digits.digits == "yyyymmdd".len() && text.contains(':') => {
            format!("{}T{clock}", digits.value).parse().ok()
        }
        // Nowhere that writes dates with dots puts the month first.
        (None, &[day, month, year]) if year.is_full_year() && has_dots => {
            time(year, month.value, day)
        }
        // With dots and any other length, it is more likely a version, such as 1.2.10.
        (None, &[first, second, year]) if !has_dots || date.trim().len() == "dd.mm.yy".len() => {
            return Some(DateReadings {
                day_first: time(year, second.value, first),
                month_first: time(year, first.value, second),
            });
        }
        _ => return None,
    };
    Some(DateReadings::either_way(unambiguous))
}

/// The text without its time of day, and that time with its offset, as RFC 3339 has them.
fn split_clock(text: &str) -> Option<(String, String)> {
    let Some(colon) = text.find(':') else {
        return Some((text.to_owned(), "00:00".to_owned()));
    };
    // Web servers' logs join the year to the time with a colon.
    let digits = text[..colon]
        .bytes()
        .rev()
        .take_while(u8::is_ascii_digit)
        .count();
    let start = if digits == 4 {
        colon + 1
    } else {
        colon - digits
    };
    let (before, from_clock) = text.split_at(start);
    let clock_len = from_clock.find(|c: char| !c.is_ascii_digit() && !":.".contains(c));
    let (clock, after) = from_clock.split_at(clock_len.unwrap_or(from_clock.len()));
    let (hour, rest) = clock.split_once(':')?;

    let before = before.trim_end_matches(':');
    let mut hour = hour.parse::<u32>().ok()?;
    let mut offset = "";
    let mut date = before.strip_suffix('t').unwrap_or(before).to_owned();
    for word in after.split([' ', ',']) {
        let word = word.trim_start_matches("utc").trim_start_matches("gmt");
        match word {
            "" | "z" => {}
            "am" | "a.m." if (1..=12).contains(&hour) => hour %= 12,
            "pm" | "p.m." if (1..=12).contains(&hour) => hour = hour % 12 + 12,
            _ if word.starts_with(['+', '-']) => offset = word,
            _ => date = format!("{date} {word}"),
        }
    }
    Some((date, format!("{hour:02}:{rest}{offset}")))
}
