//! Numbers as they are written in different places, and ids that have been mistaken for them.

use unicode_normalization::UnicodeNormalization;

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

/// `text` with this decimal mark, and with thousands, if they are marked, in groups of three.
fn read(text: &str, decimal: char) -> Option<f64> {
    let (mantissa, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, "0"));
    let digits = whole.trim_start_matches(['+', '-']);
    let groups: Vec<&str> = digits.split([',', '.', ' ', '\'', '’']).collect();
    let grouped = groups.len() == 1
        || exponent.is_empty()
            && (1..=3).contains(&groups[0].len())
            && !digits.starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3);
    let plain = format!(
        "{}{}.{fraction}{exponent}",
        &whole[..whole.len() - digits.len()],
        groups.concat()
    );
    plain.parse().ok().filter(|number: &f64| {
        grouped && number.is_finite() && mantissa.contains(|c: char| c.is_ascii_digit())
    })
}

/// What `text` is with a decimal point, and with a decimal comma.
pub(super) fn readings(text: &str) -> [Option<f64>; 2] {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return [text.parse().ok().filter(|number: &f64| number.is_finite()); 2];
    } else if text.len() > 400 || text.starts_with(char::is_alphabetic) {
        return [None; 2];
    }
    let text: String = text
        .trim()
        .nfkc()
        .map(|c| if c == '−' { '-' } else { c })
        .collect();
    ['.', ','].map(|decimal| read(&text, decimal))
}

pub(super) fn number(text: &str, decimal: Option<Decimal>) -> Result<f64, String> {
    match (readings(text), decimal) {
        ([None, None], _) => Err(format!("{text:?} is not a finite number")),
        ([Some(number), None] | [None, Some(number)], _)
        | ([Some(number), _], Some(Decimal::Point))
        | ([_, Some(number)], Some(Decimal::Comma)) => Ok(number),
        ([Some(point), Some(comma)], None) if point == comma => Ok(point),
        ([Some(point), Some(comma)], None) => Err(format!(
            "{text:?} may be {point} or {comma}; settle it with --decimal point or --decimal comma"
        )),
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
    if number.abs() < (1_u64 << 53) as f64 {
        return number.into();
    }
    let sign = if number < 0.0 { "-" } else { "" };
    let digits: String = text.nfkc().filter(char::is_ascii_digit).collect();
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

/// What exports write for a missing number, time or flag.
pub(super) fn is_null(text: &str) -> bool {
    [
        "n/a", "na", "#n/a", "nan", "nat", "null", "none", "nil", "\\n", "-",
    ]
    .iter()
    .any(|null| null.eq_ignore_ascii_case(text))
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    [
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
    ]
    .into_iter()
    .find(|(word, _)| word.eq_ignore_ascii_case(text))
    .map(|(_, flag)| flag)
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
        (Ok(number), Some(_)) if number.fract() == 0.0 && number.abs() < 1e15 => {
            Ok(Some(format!("{number:.0}")))
        }
        (Ok(number), _) if number.abs() >= 1e11 => Err(format!(
            "the id {text} looks like a long number that a spreadsheet has rounded; export the \
             column as text, or keep it so with --ids as-written"
        )),
        _ => Err(format!(
            "the id {text} looks like an integer that was saved as a decimal; settle it with \
             --ids integers or --ids as-written"
        )),
    }
}
