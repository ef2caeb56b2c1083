//! Instants, durations and the clock.

use super::{Error, Result};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

// The engine counts time in microseconds.
pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

/// `duration` in microseconds, capped so that adding it to any valid time cannot overflow.
pub(crate) fn micros(duration: Duration) -> i64 {
    duration.as_micros().min(1 << 61) as i64
}

/// An instant, in microseconds from the Unix epoch.
///
/// It parses from and prints as RFC 3339. A date or time with no zone is UTC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub(crate) i64);

impl Timestamp {
    /// The start of the year 1.
    pub(crate) const MIN: Self = Self(-62_135_596_800 * SECOND);
    /// The end of the year 9999.
    pub(crate) const MAX: Self = Self(253_402_300_800 * SECOND - 1);

    /// From Unix seconds.
    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND))
    }

    /// From Unix milliseconds.
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    /// From Unix microseconds.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    /// Unix seconds, rounded down.
    pub const fn as_secs(self) -> i64 {
        self.0.div_euclid(SECOND)
    }

    /// Unix milliseconds, rounded down.
    pub const fn as_millis(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Unix microseconds.
    pub const fn as_micros(self) -> i64 {
        self.0
    }

    /// Unix seconds with their fraction, as filters and scores see a time.
    pub(crate) fn seconds(self) -> f64 {
        self.0 as f64 / SECOND as f64
    }

    pub(crate) fn check(self, what: &'static str) -> Result<Self> {
        if (Self::MIN..=Self::MAX).contains(&self) {
            return Ok(self);
        }
        Err(Error::invalid(
            what,
            format!("{self} is outside the years 1 to 9999; check its unit"),
        ))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(
            time.duration_since(UNIX_EPOCH)
                .map_or_else(|before| -micros(before.duration()), micros),
        )
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl std::ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let epoch = jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0);
        match epoch.checked_add(jiff::SignedDuration::from_micros(self.0)) {
            Ok(time) => write!(out, "{time}Z"),
            Err(_) => write!(out, "{} Unix seconds", self.as_secs()),
        }
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |_| {
            Error::invalid(
                "time",
                format!("{text:?} is not like 2024-03-01 or 2024-03-01T12:00:00Z"),
            )
        };
        let pieces = jiff::fmt::temporal::Pieces::parse(text).map_err(invalid)?;
        let offset = match (pieces.to_numeric_offset(), pieces.time_zone_annotation()) {
            (None, Some(_)) => {
                return Err(Error::invalid(
                    "time",
                    format!("{text:?} names a zone; give its offset too"),
                ));
            }
            (offset, _) => offset.map_or(0, |offset| i64::from(offset.seconds())),
        };
        let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
        let since = local.duration_since(jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0));
        Ok(Self(since.as_micros() as i64 - offset * SECOND))
    }
}

const UNITS: [(&str, i64); 6] = [
    ("w", 7 * DAY),
    ("d", DAY),
    ("h", HOUR),
    ("m", MINUTE),
    ("s", SECOND),
    ("ms", 1000),
];

/// Reads a duration such as `90s`, `15m`, `1.5h`, `7d` or `2w`, as filters and schema files spell it.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
    match (number.trim().parse::<f64>(), unit) {
        (Ok(number), Some((_, unit))) if number >= 0.0 => {
            Ok(Duration::from_micros((number * *unit as f64).round() as u64))
        }
        _ => Err(Error::invalid(
            "duration",
            format!("{text:?} is not a number followed by ms, s, m, h, d or w"),
        )),
    }
}

/// Spells a duration as [`parse_duration`] reads it: `1h`, `24h`, `7d`.
pub fn format_duration(duration: Duration) -> String {
    let length = micros(duration);
    match UNITS[1..]
        .iter()
        .find(|(_, unit)| length % unit == 0 && !(length == DAY && *unit == DAY))
    {
        Some((name, unit)) => format!("{}{name}", length / unit),
        None => format!("{}ms", length as f64 / 1000.0),
    }
}

/// The source of the current time. See [`ManualClock`] for tests and replays.
pub trait Clock: Send + Sync + 'static {
    /// The current time.
    fn now(&self) -> Timestamp;
}

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }
}

/// A clock that moves only when told to. Its clones show the same time.
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicI64>);

// Relaxed throughout: the time stands alone.
impl ManualClock {
    /// A clock that shows `time`.
    pub fn new(time: Timestamp) -> Self {
        Self(Arc::new(AtomicI64::new(time.0)))
    }

    /// Moves to `time`, forward or back.
    pub fn set(&self, time: Timestamp) {
        self.0.store(time.0, Ordering::Relaxed);
    }

    /// Moves forward.
    pub fn advance(&self, by: Duration) {
        self.0.fetch_add(micros(by), Ordering::Relaxed);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(Ordering::Relaxed))
    }
}
