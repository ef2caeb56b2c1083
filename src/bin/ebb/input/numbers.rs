//! Numbers as they are written in different places, and ids that have been mistaken for them.

use super::money::Money;
use unicode_normalization::UnicodeNormalization;

/// Text that is longer than this is never taken for a number.
const LONGEST_NUMBER: usize = 400;
/// From this size on, a float cannot hold every integer.
pub(crate) const INEXACT_FROM: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
/// An id that was saved as a decimal has kept its digits if it is under this.
const EXACT_ID_BELOW: f64 = 1e15;
/// Spreadsheets show numbers from this size on in scientific notation, and save them rounded.
const SPREADSHEETS_ROUND_FROM: f64 = 1e11;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Ids {
    /// Keep them as they are
    AsWritten,
    /// Read 12.0 and 1.2E+1 as 12
    Integers,
}

/// What some text is as a number, under each decimal mark.
#[derive(Clone, Copy)]
pub(super) struct NumberReadings {
    pub(super) with_point: Option<f64>,
    pub(super) with_comma: Option<f64>,
    pub(super) currency: Option<&'static str>,
}

impl NumberReadings {
    pub(super) fn of(text: &str) -> Self {
        if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Self::either_way(finite(text));
        }
        let Some(money) = Money::of(text) else {
            return Self::of_plain(text);
        };
        let mut readings = Self::of_plain(&money.number);
        readings.currency = Some(money.currency);
        if money.has_comma_for_thousands()
            && money.number.contains(',')
            && readings.with_point.is_some()
        {
            readings.with_comma = None;
        }
        readings
    }

    fn of_plain(text: &str) -> Self {
        if text.len() > LONGEST_NUMBER || text.starts_with(char::is_alphabetic) {
            return Self::either_way(None);
        }
        let text: String = text
            .trim()
            .nfkc()
            .map(|c| if c == '−' { '-' } else { c })
            .collect();
        Self {
            with_point: read(&text, '.'),
            with_comma: read(&text, ','),
            currency: None,
        }
    }

    pub(super) fn either_way(number: Option<f64>) -> Self {
        Self {
            with_point: number,
            with_comma: number,
            currency: None,
        }
    }
}

/// `text` as Rust and JSON write a number.
pub(super) fn finite(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// `text` with this decimal mark, and with thousands, if they are marked, in groups of three.
fn read(text: &str, decimal: char) -> Option<f64> {
    let (mantissa, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    if !mantissa.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, "0"));
    let digits = whole.trim_start_matches(['+', '-']);
    let sign = &whole[..whole.len() - digits.len()];
    let groups: Vec<&str> = digits.split([',', '.', ' ', '\'', '’']).collect();
    if let [first, later @ ..] = &groups[..]
        && !later.is_empty()
    {
        let are_thousands = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && later.iter().all(|group| group.len() == 3);
        if !are_thousands || !exponent.is_empty() {
            return None;
        }
    }
    finite(&format!("{sign}{}.{fraction}{exponent}", groups.concat()))
}

/// Reads a number. `decimal` settles one that could be read in two ways.
pub(super) fn number(text: &str, decimal: Option<Decimal>) -> Result<f64, String> {
    let readings = NumberReadings::of(text);
    match (readings.with_point, readings.with_comma) {
        (None, None) => Err(format!("{text:?} is not a finite number")),
        (Some(number), None) | (None, Some(number)) => Ok(number),
        (Some(point), Some(comma)) => match decimal {
            Some(Decimal::Point) => Ok(point),
            Some(Decimal::Comma) => Ok(comma),
            None if point == comma => Ok(point),
            None => Err(format!(
                "{text:?} may be {point} or {comma}; settle it with --decimal point or \
                 --decimal comma"
            )),
        },
    }
}

/// `text` as a plain integer of up to 64 bits, with every digit kept.
pub(super) fn integer(text: &str) -> Option<ebbdb::Value> {
    let signed = text.parse::<i64>().map(ebbdb::Value::from);
    signed
        .or_else(|_| text.parse::<u64>().map(ebbdb::Value::from))
        .ok()
}

/// The `number` that `text` was read as. A long integer keeps its digits, though they are grouped
/// or end in `.0`.
pub(super) fn with_every_digit(text: &str, number: f64) -> ebbdb::Value {
    if number.abs() < INEXACT_FROM {
        return number.into();
    }
    let sign = if number < 0.0 { "-" } else { "" };
    let from_first_digit = text.nfkc().skip_while(|c| !c.is_ascii_digit());
    let before_exponent = from_first_digit.take_while(|c| !matches!(c, 'e' | 'E'));
    let digits: String = before_exponent.filter(char::is_ascii_digit).collect();
    let if_integer_has = |length: usize| {
        let (whole, fraction) = digits.split_at_checked(length)?;
        let exact = integer(&format!("{sign}{whole}"))?;
        let is_it =
            fraction.bytes().all(|digit| digit == b'0') && exact.as_integer()? as f64 == number;
        is_it.then_some(exact)
    };
    // A row of nines rounds up to a float that has one digit more.
    let length = format!("{:.0}", number.abs().trunc()).len();
    let exact = if_integer_has(length).or_else(|| if_integer_has(length - 1));
    exact.unwrap_or(number.into())
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    let is = |word: &str| word.eq_ignore_ascii_case(text);
    // Postgres writes t and f.
    if is("true") || is("yes") || text == "t" {
        Some(true)
    } else if is("false") || is("no") || text == "f" {
        Some(false)
    } else {
        None
    }
}

/// The integer that an id such as `12.0` or `1.2E+1` stands for. `None` if it is to stay as it is.
#[inline]
pub(super) fn mangled_id(text: &str, ids: Option<Ids>) -> Result<Option<String>, String> {
    let scientific = text.contains('+') && text.contains(['e', 'E']);
    if !(scientific || text.ends_with(".0")) || ids == Some(Ids::AsWritten) {
        return Ok(None);
    }
    match (text.replace(',', ".").parse::<f64>(), ids) {
        (Err(_), _) => Ok(None),
        (Ok(number), Some(_)) if number.fract() == 0.0 && number.abs() < EXACT_ID_BELOW => {
            Ok(Some(format!("{number:.0}")))
        }
        (Ok(number), _) if number.abs() >= SPREADSHEETS_ROUND_FROM => Err(format!(
            "the id {text} looks like a long number that a spreadsheet has rounded; export the \
             column as text, or keep it so with --ids as-written"
        )),
        _ => Err(format!(
            "the id {text} looks like an integer that was saved as a decimal; settle it with \
             --ids integers or --ids as-written"
        )),
    }
}
