//! Counting windows, and the minutes that they cover.

use super::{Error, MINUTE, Result, Timestamp};
use std::fmt;
use std::str::FromStr;

/// A stretch of time over which signals are counted.
///
/// A window of n buckets is the UTC-aligned bucket that holds the query's time and the n − 1
/// before it. It parses from and prints as `1h`, `24h`, `7d`, `30d` or `all`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Window {
    /// 60 buckets of a minute.
    Hour,
    /// 24 buckets of an hour.
    Day,
    /// 168 buckets of an hour.
    Week,
    /// 30 buckets of a day.
    Month,
    /// Every signal, whatever its time.
    AllTime,
}

/// Minutes since the epoch, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MinuteSpan {
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl MinuteSpan {
    pub(crate) fn start(self) -> Timestamp {
        Timestamp::of_bucket(self.first, MINUTE)
    }

    pub(crate) fn contains(self, minute: i64) -> bool {
        (self.first..=self.last).contains(&minute)
    }
}

#[inline]
pub(crate) fn minute_of(time: Timestamp) -> i64 {
    time.bucket(MINUTE)
}

/// How a window is divided.
#[derive(Clone, Copy)]
pub(crate) struct Buckets {
    /// The minutes in one bucket.
    pub(crate) width: i64,
    pub(crate) count: i64,
}

impl Window {
    /// Every window, from the shortest.
    pub const ALL: &'static [Self] = &[
        Self::Hour,
        Self::Day,
        Self::Week,
        Self::Month,
        Self::AllTime,
    ];

    /// `None` for all time, which has no buckets.
    pub(crate) fn buckets(self) -> Option<Buckets> {
        let (width, count) = match self {
            Self::Hour => (1, 60),
            Self::Day => (60, 24),
            Self::Week => (60, 7 * 24),
            Self::Month => (24 * 60, 30),
            Self::AllTime => return None,
        };
        Some(Buckets { width, count })
    }

    /// The minutes that the window covers at `time`, or `None` for all of them.
    #[inline]
    pub(crate) fn span(self, time: Timestamp) -> Option<MinuteSpan> {
        let Buckets { width, count } = self.buckets()?;
        let end = (minute_of(time).div_euclid(width) + 1) * width;
        Some(MinuteSpan {
            first: end - width * count,
            last: end - 1,
        })
    }

    /// The window's length, which a velocity is divided by.
    pub(crate) fn hours(self) -> Result<f64> {
        let Buckets { width, count } = self.buckets().ok_or_else(|| {
            Error::invalid("window", "all time has no velocity; use 1h, 24h, 7d or 30d")
        })?;
        Ok((width * count) as f64 / 60.0)
    }
}

impl fmt::Display for Window {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Hour => "1h",
            Self::Day => "24h",
            Self::Week => "7d",
            Self::Month => "30d",
            Self::AllTime => "all",
        })
    }
}

impl FromStr for Window {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "1h" => Ok(Self::Hour),
            "24h" | "1d" => Ok(Self::Day),
            "7d" | "1w" => Ok(Self::Week),
            "30d" => Ok(Self::Month),
            "all" => Ok(Self::AllTime),
            _ => Err(Error::invalid(
                "window",
                format!("{text:?} is not one of 1h, 24h, 7d, 30d and all"),
            )),
        }
    }
}
