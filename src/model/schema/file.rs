//! The schema as a TOML file.

use super::{
    Candidates, Durability, Metric, Polarity, Profile, Schema, Settings, SignalKind, VectorStorage,
};
use crate::model::{Error, FieldType, Filter, Id, Result, format_duration, limits, parse_duration};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    signals: BTreeMap<String, Kind>,
    fields: BTreeMap<String, String>,
    attributes: BTreeMap<String, String>,
    cohorts: BTreeMap<String, String>,
    profiles: BTreeMap<String, Ranking>,
    search: Search,
    vectors: Vectors,
    for_you: ForYou,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Kind {
    polarity: Option<String>,
    half_lives: Option<Vec<String>>,
    durability: Option<String>,
    once_per_user: Option<bool>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Ranking {
    score: String,
    candidates: Option<String>,
    filter: Option<String>,
    #[serde(default)]
    pins: Vec<Pin>,
    max_per_creator: Option<usize>,
    creator_discount: Option<bool>,
}

#[derive(Deserialize, Serialize)]
#[serde(untagged, expecting = "an id: text or an integer")]
enum Pin {
    Text(String),
    Integer(i64),
}

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Search {
    language: Option<String>,
    title_weight: Option<u8>,
    text_weight: Option<u8>,
    tags_weight: Option<u8>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Vectors {
    dimensions: Option<usize>,
    metric: Option<String>,
    storage: Option<String>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct ForYou {
    exploration: Option<f64>,
    frozen: Option<bool>,
}

fn choose<T: Copy>(what: &'static str, named: &[(T, impl AsRef<str>)], name: &str) -> Result<T> {
    let found = named
        .iter()
        .find(|(_, known)| known.as_ref().eq_ignore_ascii_case(name.trim()));
    found.map(|(value, _)| *value).ok_or_else(|| {
        let names: Vec<&str> = named.iter().map(|(_, known)| known.as_ref()).collect();
        Error::invalid(what, format!("{name:?} is not one of {}", names.join(", ")))
    })
}

fn read_kind((name, given): (String, Kind)) -> Result<SignalKind> {
    let mut kind = SignalKind::new(name).once_per_user(given.once_per_user.unwrap_or(false));
    if let Some(name) = given.polarity {
        kind.polarity = choose("polarity", &Polarity::NAMED, &name)?;
    }
    if let Some(name) = given.durability {
        kind.durability = choose("durability", &Durability::NAMED, &name)?;
    }
    if let Some(lengths) = given.half_lives {
        kind.half_lives = lengths
            .iter()
            .map(|length| parse_duration(length))
            .collect::<Result<_>>()?;
    }
    Ok(kind)
}

fn read_profile((name, given): (String, Ranking)) -> Result<Profile> {
    let source = given.candidates.as_deref().unwrap_or("all");
    let candidates = match source
        .split_once(' ')
        .map_or((source, None), |(word, count)| {
            (word, count.trim().parse().ok())
        }) {
        _ if source == "all" => Candidates::All,
        _ if source == "following" => Candidates::Following,
        ("newest", Some(count)) => Candidates::Newest(count),
        ("trending", Some(count)) => Candidates::Trending(count),
        _ => {
            return Err(Error::invalid(
                "candidates",
                format!(
                    r#"{source:?} is not like "all", "following", "newest 500" or "trending 500""#
                ),
            ));
        }
    };
    let pin = |pin: Pin| match pin {
        Pin::Text(text) => Id::from(text),
        Pin::Integer(number) => Id::from(number),
    };
    Ok(Profile {
        name,
        score: given.score,
        candidates,
        filter: given.filter.as_deref().map(Filter::parse).transpose()?,
        pins: given.pins.into_iter().map(pin).collect(),
        max_per_creator: given.max_per_creator,
        creator_discount: given.creator_discount.unwrap_or(false),
    })
}

pub(super) fn read(text: &str) -> Result<Schema> {
    Error::bound("a schema file's length", text.len(), limits::SCHEMA_BYTES)?;
    let file: File = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1;
        Error::syntax(text, offset, format!("line {line}: {}", error.message()))
    })?;
    let types = FieldType::ALL.map(|field_type| (field_type, field_type.to_string()));
    let declared = |table: BTreeMap<String, String>| {
        table
            .into_iter()
            .map(|(name, given)| Ok((name, choose("field type", &types, &given)?)))
            .collect::<Result<_>>()
    };
    let weights = [
        file.search.title_weight,
        file.search.text_weight,
        file.search.tags_weight,
    ];
    Ok(Schema {
        signals: file
            .signals
            .into_iter()
            .map(read_kind)
            .collect::<Result<_>>()?,
        fields: declared(file.fields)?,
        attributes: declared(file.attributes)?,
        cohorts: file
            .cohorts
            .into_iter()
            .map(|(name, filter)| Ok((name, Filter::parse(&filter)?)))
            .collect::<Result<_>>()?,
        profiles: file
            .profiles
            .into_iter()
            .map(read_profile)
            .collect::<Result<_>>()?,
        settings: Settings {
            language: file.search.language.map(|language| language.to_lowercase()),
            text_weights: (weights != [None; 3]).then(|| {
                std::array::from_fn(|at| weights[at].unwrap_or(Settings::TEXT_WEIGHTS[at]))
            }),
            dimensions: file.vectors.dimensions,
            metric: file
                .vectors
                .metric
                .map(|name| choose("metric", &Metric::NAMED, &name))
                .transpose()?,
            storage: file
                .vectors
                .storage
                .map(|name| choose("vector storage", &VectorStorage::NAMED, &name))
                .transpose()?,
            exploration: file.for_you.exploration,
            frozen: file.for_you.frozen,
        },
    })
}

pub(super) fn write(schema: &Schema) -> String {
    let kind = |kind: &SignalKind| Kind {
        polarity: Some(Polarity::NAMED[kind.polarity as usize].1.to_owned()),
        half_lives: Some(
            kind.half_lives
                .iter()
                .map(|&length| format_duration(length))
                .collect(),
        ),
        durability: Some(Durability::NAMED[kind.durability as usize].1.to_owned()),
        once_per_user: Some(kind.once_per_user),
    };
    let ranking = |profile: &Profile| Ranking {
        score: profile.score.clone(),
        candidates: Some(match profile.candidates {
            Candidates::All => "all".to_owned(),
            Candidates::Following => "following".to_owned(),
            Candidates::Newest(count) => format!("newest {count}"),
            Candidates::Trending(count) => format!("trending {count}"),
        }),
        filter: profile.filter.as_ref().map(Filter::to_string),
        pins: profile
            .pins
            .iter()
            .map(|pin| Pin::Text(pin.to_string()))
            .collect(),
        max_per_creator: profile.max_per_creator,
        creator_discount: Some(profile.creator_discount),
    };
    let declared = |list: &[(String, FieldType)]| {
        list.iter()
            .map(|(name, field_type)| (name.clone(), field_type.to_string()))
            .collect()
    };
    let settings = &schema.settings;
    let weight = |at: usize| settings.text_weights.map(|weights| weights[at]);
    let file = File {
        signals: schema
            .signals
            .iter()
            .map(|defined| (defined.name.clone(), kind(defined)))
            .collect(),
        fields: declared(&schema.fields),
        attributes: declared(&schema.attributes),
        cohorts: schema
            .cohorts
            .iter()
            .map(|(name, filter)| (name.clone(), filter.to_string()))
            .collect(),
        profiles: schema
            .profiles
            .iter()
            .map(|profile| (profile.name.clone(), ranking(profile)))
            .collect(),
        search: Search {
            language: settings.language.clone(),
            title_weight: weight(0),
            text_weight: weight(1),
            tags_weight: weight(2),
        },
        vectors: Vectors {
            dimensions: settings.dimensions,
            metric: settings
                .metric
                .map(|metric| Metric::NAMED[metric as usize].1.to_owned()),
            storage: settings
                .storage
                .map(|storage| VectorStorage::NAMED[storage as usize].1.to_owned()),
        },
        for_you: ForYou {
            exploration: settings.exploration,
            frozen: settings.frozen,
        },
    };
    // Maps with string keys, strings, numbers and booleans always serialise.
    toml::to_string(&file).unwrap_or_default()
}
