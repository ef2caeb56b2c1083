//! Lengths of time: the engine's own unit, and how filters and schema files spell them.

use super::{Error, Result};
use std::time::Duration;

/// A length of time in microseconds. Unlike a [`Duration`], it is one word and may be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Micros(pub(crate) i64);

const MILLISECOND: Micros = Micros(1000);
pub(crate) const SECOND: Micros = MILLISECOND.times(1000);
pub(crate) const MINUTE: Micros = SECOND.times(60);
pub(crate) const HOUR: Micros = MINUTE.times(60);
pub(crate) const DAY: Micros = HOUR.times(24);

/// The units that a duration can be spelled in, from the longest.
const UNITS: [(&str, Micros); 6] = [
    ("w", DAY.times(7)),
    ("d", DAY),
    ("h", HOUR),
    ("m", MINUTE),
    ("s", SECOND),
    ("ms", MILLISECOND),
];

impl Micros {
    pub(crate) const ZERO: Self = Self(0);
    /// Adding this to any valid time cannot overflow.
    const MAX: u128 = 1 << 61;

    /// The same length, capped at about 73,000 years.
    #[inline]
    pub(crate) fn of(duration: Duration) -> Self {
        Self(duration.as_micros().min(Self::MAX) as i64)
    }

    pub(crate) fn from_millis(millis: u64) -> Self {
        MILLISECOND.times(millis.try_into().unwrap_or(i64::MAX))
    }

    /// A negative length becomes zero.
    pub(crate) fn to_duration(self) -> Duration {
        Duration::from_micros(self.0.max(0) as u64)
    }

    #[inline]
    pub(crate) const fn times(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    /// How many of `unit` this is, with the fraction.
    #[inline]
    pub(crate) fn in_units_of(self, unit: Self) -> f64 {
        self.0 as f64 / unit.0 as f64
    }
}

/// Reads a duration such as `90s`, `15m`, `1.5h`, `7d` or `2w`, as filters and schema files spell
/// it.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit_name) = text.split_at(unit_start);
    let unit = UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit_name.trim()));

    if let Ok(number) = number.trim().parse::<f64>()
        && let Some((_, unit)) = unit
        && number >= 0.0
    {
        let micros = (number * unit.0 as f64).round();
        return Ok(Duration::from_micros(micros as u64));
    }
    let problem = format!("{text:?} is not a number followed by ms, s, m, h, d or w");
    Err(Error::invalid("duration", problem))
}

/// Spells a duration as [`parse_duration`] reads it: `1h`, `24h`, `7d`.
pub fn format_duration(duration: Duration) -> String {
    let length = Micros::of(duration);
    if length == DAY {
        return "24h".to_owned();
    }
    // Weeks are read but never written.
    for (name, unit) in UNITS.into_iter().filter(|&(_, unit)| unit <= DAY) {
        if length.0 % unit.0 == 0 {
            return format!("{}{name}", length.0 / unit.0);
        }
    }
    format!("{}ms", length.in_units_of(MILLISECOND))
}
