//! Times as they are written in different places.

use ebbdb::Timestamp;
use unicode_normalization::UnicodeNormalization;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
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

/// A time on the command line.
pub(crate) fn time(text: &str) -> Result<Timestamp, String> {
    match text.parse::<u32>() {
        Ok(1800..=2100) => Err(format!(
            "that could be a year or Unix seconds; write a date such as {text}-01-01"
        )),
        _ => read(text, None, None),
    }
}

#[inline]
pub(super) fn read(
    text: &str,
    order: Option<DateOrder>,
    unit: Option<TimeUnit>,
) -> Result<Timestamp, String> {
    if let Some(time) = counted(text, unit) {
        return Ok(time);
    }
    match (dates(text), order) {
        ([None, None], _) => Err(format!(
            "{text:?} is not a time; write Unix time, or a date such as 2024-03-01 or 2024-03-01 \
             14:30:00+01:00"
        )),
        ([Some(time), _], Some(DateOrder::Dmy))
        | ([_, Some(time)], Some(DateOrder::Mdy))
        | ([Some(time), None] | [None, Some(time)], None) => Ok(time),
        ([Some(day_first), Some(month_first)], None) if day_first == month_first => Ok(day_first),
        (_, None) => Err(format!(
            "{text:?} may start with the day or the month; settle it with --date-order dmy or \
             --date-order mdy"
        )),
        (_, Some(_)) => Err(format!(
            "{text:?} has its day and month in the other order than the rest of the column"
        )),
    }
}

/// A time that is a number. With no unit, its size tells: each unit covers the years 1973 to 5138.
#[inline]
pub(super) fn counted(text: &str, unit: Option<TimeUnit>) -> Option<Timestamp> {
    let (whole, fraction) = match text.parse::<i64>() {
        Ok(whole) => (whole, 0.0),
        Err(_) if text.starts_with(|c: char| c.is_ascii_digit() || c == '-') => text
            .replace(',', ".")
            .parse::<f64>()
            .ok()
            .filter(|number| number.abs() < 9e18)
            .map(|number| (number as i64, number.fract()))?,
        Err(_) => return None,
    };
    // As Unix times, 20240301 and 20240301143000 would be in 1970 and 2611.
    if unit.is_none()
        && matches!(text.len(), 8 | 14)
        && (text.starts_with("19") || text.starts_with("20"))
    {
        let compact = text.split_at_checked(8).and_then(|(day, clock)| {
            if clock.is_empty() {
                day.parse()
            } else {
                format!("{day}T{clock}").parse()
            }
            .ok()
        });
        if compact.is_some() {
            return compact;
        }
    }
    let by_size = || {
        [TimeUnit::S, TimeUnit::Ms, TimeUnit::Us, TimeUnit::Ns][[11, 14, 17]
            .iter()
            .filter(|&&digits| whole.unsigned_abs() >= 10_u64.pow(digits))
            .count()]
    };
    let scaled = |whole: i64, micros: i64| {
        Timestamp::from_micros(
            whole
                .saturating_mul(micros)
                .saturating_add((fraction * micros as f64).round() as i64),
        )
    };
    Some(match unit.unwrap_or_else(by_size) {
        TimeUnit::S => scaled(whole, 1_000_000),
        TimeUnit::Ms => scaled(whole, 1000),
        TimeUnit::Us => scaled(whole, 1),
        TimeUnit::Ns => Timestamp::from_micros(whole.div_euclid(1000)),
        TimeUnit::Excel => {
            Timestamp::from_secs((((whole as f64 + fraction) - 25_569.0) * 86_400.0).round() as i64)
        }
        TimeUnit::Year => format!("{whole:04}-01-01").parse().ok()?,
    })
}

/// What a date is if its day comes first, and if its month does. Most spellings give the same both
/// ways.
pub(super) fn dates(text: &str) -> [Option<Timestamp>; 2] {
    if text.len() > 80 || !text.contains(char::is_numeric) {
        return [None; 2];
    } else if let Some(Ok(time)) = text.contains('-').then(|| text.parse()) {
        return [Some(time); 2];
    }
    spelled(&text.nfkc().collect::<String>().to_lowercase()).unwrap_or([None; 2])
}

/// Takes a date apart, and has the library read it back in RFC 3339's order.
fn spelled(text: &str) -> Option<[Option<Timestamp>; 2]> {
    let (date, clock) = split_clock(text.split(" (").next()?)?;
    let mut numbers = Vec::new();
    let mut month = None;
    for word in date
        .split([' ', ',', '/', '.', '-', '年', '月', '日'])
        .filter(|word| !word.is_empty() && *word != "at" && *word != "of")
    {
        let named = |names: &[&str]| {
            names
                .iter()
                .position(|name| word.len() >= 3 && name.starts_with(word))
        };
        match named(&MONTHS) {
            Some(at) if month.is_none() => month = Some(at as u32 + 1),
            None if named(&WEEKDAYS).is_some() => {}
            _ => {
                let digits = ["st", "nd", "rd", "th"]
                    .iter()
                    .find_map(|suffix| word.strip_suffix(suffix))
                    .unwrap_or(word);
                numbers.push((digits.parse::<u32>().ok()?, digits.len()));
            }
        }
    }
    let make = |(year, digits): (u32, usize), month: u32, day: u32| {
        let year = match digits {
            4 => year,
            2 => year + if year < 69 { 2000 } else { 1900 },
            _ => return None,
        };
        format!("{year:04}-{month:02}-{day:02}T{clock}")
            .parse()
            .ok()
    };
    Some(match (month, &numbers[..]) {
        (Some(month), &[year @ (_, 4), (day, _)] | &[(day, _), year]) => {
            [make(year, month, day); 2]
        }
        (None, &[year @ (_, 4), (month, _), (day, _)]) => [make(year, month, day); 2],
        // Nowhere that writes dates with dots puts the month first.
        (None, &[(day, _), (month, _), year @ (_, 4)]) if date.contains('.') => {
            [make(year, month, day); 2]
        }
        (None, &[(first, _), (second, _), year])
            if !date.contains('.') || date.trim().len() == 8 =>
        {
            [make(year, second, first), make(year, first, second)]
        }
        _ => return None,
    })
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
    let end = start
        + text[start..]
            .find(|c: char| !c.is_ascii_digit() && !":.".contains(c))
            .unwrap_or(text.len() - start);
    let (hour, rest) = text[start..end].split_once(':')?;
    let before = text[..start].trim_end_matches(':');
    let mut hour = hour.parse::<u32>().ok()?;
    let mut offset = "";
    let mut date = before.strip_suffix('t').unwrap_or(before).to_owned();
    for word in text[end..]
        .split([' ', ','])
        .map(|word| word.trim_start_matches("utc").trim_start_matches("gmt"))
    {
        match word {
            "" | "z" => {}
            "am" | "pm" | "a.m." | "p.m." if (1..=12).contains(&hour) => {
                hour = hour % 12 + if word.starts_with('p') { 12 } else { 0 }
            }
            _ if word.starts_with(['+', '-']) => offset = word,
            _ => date = format!("{date} {word}"),
        }
    }
    Some((date, format!("{hour:02}:{rest}{offset}")))
}
