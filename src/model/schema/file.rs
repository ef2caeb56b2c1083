//! The schema as a TOML file.

use super::{
    Candidates, Durability, Metric, Polarity, Profile, Schema, Settings, SignalKind, TextWeights,
    VectorStorage,
};
use crate::model::{Error, FieldType, Filter, Id, Result, format_duration, limits, parse_duration};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    signals: BTreeMap<String, KindTable>,
    fields: BTreeMap<String, String>,
    attributes: BTreeMap<String, String>,
    cohorts: BTreeMap<String, String>,
    profiles: BTreeMap<String, ProfileTable>,
    search: SearchTable,
    vectors: VectorsTable,
    for_you: ForYouTable,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct KindTable {
    polarity: Option<String>,
    half_lives: Option<Vec<String>>,
    durability: Option<String>,
    once_per_user: Option<bool>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct ProfileTable {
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
#[serde(deny_unknown_fields, expecting = "a table")]
struct SearchTable {
    language: Option<String>,
    title_weight: Option<u8>,
    text_weight: Option<u8>,
    tags_weight: Option<u8>,
    synonyms: Option<Vec<Vec<String>>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    fields: BTreeMap<String, u8>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct VectorsTable {
    dimensions: Option<usize>,
    metric: Option<String>,
    storage: Option<String>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct ForYouTable {
    exploration: Option<f64>,
    frozen: Option<bool>,
}

/// The value that has this `name`, in any case.
fn choose<T: Copy>(what: &'static str, named: &[(T, impl AsRef<str>)], name: &str) -> Result<T> {
    for (value, known) in named {
        if known.as_ref().eq_ignore_ascii_case(name.trim()) {
            return Ok(*value);
        }
    }
    let names: Vec<&str> = named.iter().map(|(_, known)| known.as_ref()).collect();
    let problem = format!("{name:?} is not one of {}", names.join(", "));
    Err(Error::invalid(what, problem))
}

fn name_of<T: PartialEq>(value: T, named: &[(T, &str)]) -> Option<String> {
    let (_, name) = named.iter().find(|(known, _)| *known == value)?;
    Some((*name).to_owned())
}

fn read_kind((name, given): (String, KindTable)) -> Result<SignalKind> {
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

fn read_candidates(source: &str) -> Result<Candidates> {
    let (word, count) = source.split_once(' ').unwrap_or((source, ""));
    match (word, count.trim().parse()) {
        _ if source == "all" => Ok(Candidates::All),
        _ if source == "following" => Ok(Candidates::Following),
        ("newest", Ok(count)) => Ok(Candidates::Newest(count)),
        ("trending", Ok(count)) => Ok(Candidates::Trending(count)),
        _ => {
            let examples = r#""all", "following", "newest 500" or "trending 500""#;
            let problem = format!("{source:?} is not like {examples}");
            Err(Error::invalid("candidates", problem))
        }
    }
}

fn read_profile((name, given): (String, ProfileTable)) -> Result<Profile> {
    let candidates = read_candidates(given.candidates.as_deref().unwrap_or("all"))?;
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

fn read_fields(table: BTreeMap<String, String>) -> Result<Vec<(String, FieldType)>> {
    let types = FieldType::ALL.map(|field_type| (field_type, field_type.to_string()));
    let mut fields = Vec::new();
    for (name, type_name) in table {
        fields.push((name, choose("field type", &types, &type_name)?));
    }
    Ok(fields)
}

fn read_cohort((name, filter): (String, String)) -> Result<(String, Filter)> {
    Ok((name, Filter::parse(&filter)?))
}

/// `None` if the table sets no weight. Otherwise those that it leaves out have their defaults.
fn read_text_weights(search: &SearchTable) -> Option<TextWeights> {
    search
        .title_weight
        .or(search.text_weight)
        .or(search.tags_weight)?;
    Some(TextWeights {
        title: search.title_weight.unwrap_or(TextWeights::DEFAULT.title),
        text: search.text_weight.unwrap_or(TextWeights::DEFAULT.text),
        tags: search.tags_weight.unwrap_or(TextWeights::DEFAULT.tags),
    })
}

fn read_settings(
    search: SearchTable,
    vectors: VectorsTable,
    for_you: ForYouTable,
) -> Result<Settings> {
    let read_metric = |name: String| choose("metric", &Metric::NAMED, &name);
    let read_storage = |name: String| choose("vector storage", &VectorStorage::NAMED, &name);
    Ok(Settings {
        text_weights: read_text_weights(&search),
        language: search.language.map(|language| language.to_lowercase()),
        dimensions: vectors.dimensions,
        metric: vectors.metric.map(read_metric).transpose()?,
        storage: vectors.storage.map(read_storage).transpose()?,
        exploration: for_you.exploration,
        frozen: for_you.frozen,
    })
}

fn syntax_error(text: &str, error: &toml::de::Error) -> Error {
    let offset = error.span().map_or(0, |span| span.start);
    let before = text.bytes().take(offset);
    let line = before.filter(|&byte| byte == b'\n').count() + 1;
    Error::syntax(text, offset, format!("line {line}: {}", error.message()))
}

pub(super) fn read(text: &str) -> Result<Schema> {
    Error::bound("a schema file's length", text.len(), limits::SCHEMA_BYTES)?;
    let mut file: File = toml::from_str(text).map_err(|error| syntax_error(text, &error))?;
    let signals = file.signals.into_iter().map(read_kind);
    let cohorts = file.cohorts.into_iter().map(read_cohort);
    let profiles = file.profiles.into_iter().map(read_profile);
    Ok(Schema {
        signals: signals.collect::<Result<_>>()?,
        fields: read_fields(file.fields)?,
        attributes: read_fields(file.attributes)?,
        cohorts: cohorts.collect::<Result<_>>()?,
        profiles: profiles.collect::<Result<_>>()?,
        searchable: std::mem::take(&mut file.search.fields)
            .into_iter()
            .collect(),
        synonyms: file.search.synonyms.take(),
        settings: read_settings(file.search, file.vectors, file.for_you)?,
    })
}

fn write_kind(kind: &SignalKind) -> (String, KindTable) {
    let half_lives = kind.half_lives.iter().copied().map(format_duration);
    let table = KindTable {
        polarity: name_of(kind.polarity, &Polarity::NAMED),
        half_lives: Some(half_lives.collect()),
        durability: name_of(kind.durability, &Durability::NAMED),
        once_per_user: Some(kind.once_per_user),
    };
    (kind.name.clone(), table)
}

fn write_profile(profile: &Profile) -> (String, ProfileTable) {
    let candidates = match profile.candidates {
        Candidates::All => "all".to_owned(),
        Candidates::Following => "following".to_owned(),
        Candidates::Newest(count) => format!("newest {count}"),
        Candidates::Trending(count) => format!("trending {count}"),
    };
    let pins = profile.pins.iter().map(|pin| Pin::Text(pin.to_string()));
    let table = ProfileTable {
        score: profile.score.clone(),
        candidates: Some(candidates),
        filter: profile.filter.as_ref().map(Filter::to_string),
        pins: pins.collect(),
        max_per_creator: profile.max_per_creator,
        creator_discount: Some(profile.creator_discount),
    };
    (profile.name.clone(), table)
}

/// A table of the text forms of field types or filters.
fn write_as_text(named: &[(String, impl ToString)]) -> BTreeMap<String, String> {
    named
        .iter()
        .map(|(name, value)| (name.clone(), value.to_string()))
        .collect()
}

pub(super) fn write(schema: &Schema) -> String {
    let settings = &schema.settings;
    let file = File {
        signals: schema.signals.iter().map(write_kind).collect(),
        fields: write_as_text(&schema.fields),
        attributes: write_as_text(&schema.attributes),
        cohorts: write_as_text(&schema.cohorts),
        profiles: schema.profiles.iter().map(write_profile).collect(),
        search: SearchTable {
            language: settings.language.clone(),
            title_weight: settings.text_weights.map(|weights| weights.title),
            text_weight: settings.text_weights.map(|weights| weights.text),
            tags_weight: settings.text_weights.map(|weights| weights.tags),
            synonyms: schema.synonyms.clone(),
            fields: schema.searchable.iter().cloned().collect(),
        },
        vectors: VectorsTable {
            dimensions: settings.dimensions,
            metric: settings
                .metric
                .and_then(|metric| name_of(metric, &Metric::NAMED)),
            storage: settings
                .storage
                .and_then(|storage| name_of(storage, &VectorStorage::NAMED)),
        },
        for_you: ForYouTable {
            exploration: settings.exploration,
            frozen: settings.frozen,
        },
    };
    // Maps with string keys, strings, numbers and booleans always serialise.
    toml::to_string(&file).unwrap_or_default()
}
