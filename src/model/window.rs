//! Counting windows, and the minutes that they cover.

use super::{Error, Result};
use super::{MINUTE, Timestamp};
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

impl Window {
    /// Every window, from the shortest.
    pub const ALL: &'static [Self] = &[
        Self::Hour,
        Self::Day,
        Self::Week,
        Self::Month,
        Self::AllTime,
    ];

    /// Minutes in a bucket, and buckets in the window.
    pub(crate) fn buckets(self) -> Option<(i64, i64)> {
        match self {
            Self::Hour => Some((1, 60)),
            Self::Day => Some((60, 24)),
            Self::Week => Some((60, 168)),
            Self::Month => Some((1440, 30)),
            Self::AllTime => None,
        }
    }

    /// The minutes that the window covers at `time`, or `None` for all of them.
    #[inline]
    pub(crate) fn span(self, time: Timestamp) -> Option<MinuteSpan> {
        let (width, count) = self.buckets()?;
        let end = (minute_of(time).div_euclid(width) + 1) * width;
        Some(MinuteSpan {
            first: end - width * count,
            last: end - 1,
        })
    }

    /// The window's length, which a velocity is divided by.
    pub(crate) fn hours(self) -> Result<f64> {
        let (width, count) = self.buckets().ok_or_else(|| {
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
