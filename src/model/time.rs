//! Instants.

use super::{Error, Micros, Result, SECOND};
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// An instant, in microseconds from the Unix epoch.
///
/// It parses from and prints as RFC 3339. A date or time with no zone is UTC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub(crate) i64);

impl Timestamp {
    /// The start of the year 1.
    pub(crate) const MIN: Self = Self::from_secs(-62_135_596_800);
    /// The end of the year 9999.
    pub(crate) const MAX: Self = Self(253_402_300_800 * SECOND.0 - 1);
    pub(crate) const EPOCH: Self = Self(0);
    /// Earlier than every valid time. It stands for "none yet" where an `Option` cannot be stored.
    pub(crate) const BEFORE_ALL: Self = Self(i64::MIN);

    /// From Unix seconds.
    pub const fn from_secs(seconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND.0))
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
        self.0.div_euclid(SECOND.0)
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
        Micros(self.0).in_units_of(SECOND)
    }

    #[inline]
    pub(crate) fn plus(self, length: Micros) -> Self {
        Self(self.0.saturating_add(length.0))
    }

    #[inline]
    pub(crate) fn minus(self, length: Micros) -> Self {
        Self(self.0.saturating_sub(length.0))
    }

    /// The time from `earlier` to this. It is negative if `earlier` is in fact later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Micros {
        Micros(self.0.saturating_sub(earlier.0))
    }

    /// The time between the two, whichever is first. For waits that must end if the clock is put
    /// back.
    pub(crate) fn distance(self, other: Self) -> Micros {
        self.since(other).max(other.since(self))
    }

    /// The number of the bucket of this `width` that holds the time, counted from the epoch.
    #[inline]
    pub(crate) fn bucket(self, width: Micros) -> i64 {
        self.0.div_euclid(width.0)
    }

    /// The start of a [bucket](Self::bucket).
    pub(crate) fn of_bucket(number: i64, width: Micros) -> Self {
        Self(width.times(number).0)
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
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(Micros::of(after).0),
            Err(before) => Self(-Micros::of(before.duration()).0),
        }
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        self.plus(Micros::of(duration))
    }
}

impl std::ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        self.minus(Micros::of(duration))
    }
}

fn civil_epoch() -> jiff::civil::DateTime {
    jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0)
}

impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match civil_epoch().checked_add(jiff::SignedDuration::from_micros(self.0)) {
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
        let since = local.duration_since(civil_epoch());
        Ok(Self(since.as_micros() as i64 - offset * SECOND.0))
    }
}
