//! The values of queries' options.

use crate::input;
use ebbdb::Timestamp;

/// A query's time.
#[derive(Clone, Copy)]
pub(crate) enum At {
    Time(Timestamp),
    Latest,
}

impl At {
    pub(crate) fn resolve(at: Option<Self>, db: &ebbdb::Db) -> Timestamp {
        match at {
            Some(Self::Time(time)) => time,
            Some(Self::Latest) => db.latest_event_time().unwrap_or_else(|| db.now()),
            None => db.now(),
        }
    }

    /// Says so if the time asked for is before some events, which is seldom what it is taken to
    /// mean.
    pub(crate) fn warn_if_early(at: Option<Self>, db: &ebbdb::Db) {
        if let (Some(Self::Time(time)), Some(latest)) = (at, db.latest_event_time())
            && time < latest
        {
            crate::output::note(format_args!(
                "--at sets the clock, and does not leave out the later events, up to {latest}. \
                 They are in all-time counts, and in decayed scores at more than their weight."
            ));
        }
    }
}

pub(super) fn at(text: &str) -> Result<At, String> {
    if text == "latest" {
        Ok(At::Latest)
    } else {
        input::time(text).map(At::Time)
    }
}

pub(super) fn cap(text: &str) -> Result<(String, usize), String> {
    let (field, most) = input::pair(text)?;
    let count = most
        .parse()
        .map_err(|_| format!("{most:?} is not a count"))?;
    Ok((field, count))
}

pub(super) fn parameter(text: &str) -> Result<(String, f64), String> {
    let (name, value) = input::pair(text)?;
    let number = value
        .parse()
        .map_err(|_| format!("{value:?} is not a number"))?;
    Ok((name, number))
}
