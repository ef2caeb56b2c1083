//! The values of queries' options, from arguments and from JSON.

use crate::input;
use ebbdb::{Timestamp, Window, parse_duration};
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

/// A query's time.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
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

impl FromStr for At {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "latest" {
            Ok(Self::Latest)
        } else {
            input::time(text).map(Self::Time)
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct HalfLife(pub(crate) Duration);

impl FromStr for HalfLife {
    type Err = ebbdb::Error;

    fn from_str(text: &str) -> ebbdb::Result<Self> {
        parse_duration(text).map(Self)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct WindowName(pub(crate) Window);

impl FromStr for WindowName {
    type Err = ebbdb::Error;

    fn from_str(text: &str) -> ebbdb::Result<Self> {
        text.parse().map(Self)
    }
}

/// In JSON, each of these types is a string that reads as its argument does.
macro_rules! written_as_strings {
    ($($name:ident),+) => {$(
        impl TryFrom<String> for $name {
            type Error = <Self as FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        #[cfg(feature = "serve")]
        impl schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                String::json_schema(generator)
            }
        }
    )+};
}

written_as_strings!(At, HalfLife, WindowName);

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

/// In JSON, an option of `NAME=VALUE` pairs is an object.
pub(super) type ByName<T> = BTreeMap<String, T>;

pub(super) fn pairs<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    json: D,
) -> Result<Vec<(String, T)>, D::Error> {
    Ok(ByName::deserialize(json)?.into_iter().collect())
}

/// Where a facet's range starts: a number or a time.
#[derive(Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "a range starts at a number or a time")]
pub(super) enum Start {
    Number(serde_json::Number),
    Time(String),
}

/// Each field with its starts, as an argument would list them.
pub(super) fn lists_of_starts<'de, D: Deserializer<'de>>(
    json: D,
) -> Result<Vec<(String, String)>, D::Error> {
    let text_of = |start| match start {
        Start::Number(number) => number.to_string(),
        Start::Time(time) => time,
    };
    let mut lists = Vec::new();
    for (field, starts) in ByName::<Vec<Start>>::deserialize(json)? {
        let starts: Vec<String> = starts.into_iter().map(text_of).collect();
        lists.push((field, starts.join(",")));
    }
    Ok(lists)
}
