//! The schema as bytes.

use super::{
    Candidates, Cohort, Durability, Metric, Polarity, Profile, Registry, Schema, Settings,
    SignalKind, TextWeights, VectorStorage,
};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{FieldType, Filter, limits};
use std::time::Duration;

/// Comes before the definitions of search, if a schema has any. Otherwise its settings follow, as in
/// format 1, and those start with a 0 or a 1.
const SEARCH_FOLLOWS: u8 = 2;

impl Registry {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let schema = Schema {
            // Vacant places are stored too, so that the others keep their ids.
            cohorts: self.cohorts.iter().map(Cohort::definition).collect(),
            ..self.to_schema()
        };
        schema.encode(out);
        for cohort in &self.cohorts {
            out.put_varint(cohort.epoch.into());
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let mut schema = Schema::decode(reader)?;
        let cohorts = std::mem::take(&mut schema.cohorts);
        if cohorts.len() > limits::COHORTS {
            return Err(Malformed);
        }
        let mut registry = Self::default();
        registry.extend(&schema).map_err(|_| Malformed)?;
        for (name, filter) in cohorts {
            let epoch = reader.int()?;
            let cohort = if name.is_empty() {
                Ok(Cohort::vacant(epoch))
            } else {
                registry.compile_cohort(&name, &filter, epoch)
            };
            registry.cohorts.push(cohort.map_err(|_| Malformed)?);
        }
        Ok(registry)
    }
}

impl Schema {
    /// Whether it has searchable fields or synonyms.
    pub(crate) fn defines_search(&self) -> bool {
        !self.searchable.is_empty() || self.synonyms.is_some()
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(&self.signals, put_kind);
        out.put_list(&self.fields, put_field);
        out.put_list(&self.attributes, put_field);
        out.put_list(&self.cohorts, put_cohort);
        out.put_list(&self.profiles, put_profile);
        if self.defines_search() {
            out.push(SEARCH_FOLLOWS);
            put_search(out, self);
        }
        put_settings(out, &self.settings);
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let mut schema = Self {
            signals: reader.list(read_kind)?,
            fields: reader.list(read_field)?,
            attributes: reader.list(read_field)?,
            cohorts: reader.list(read_cohort)?,
            profiles: reader.list(read_profile)?,
            ..Self::default()
        };
        if let [SEARCH_FOLLOWS, rest @ ..] = reader.0 {
            reader.0 = rest;
            read_search(reader, &mut schema)?;
        }
        schema.settings = read_settings(reader)?;
        Ok(schema)
    }
}

fn put_search(out: &mut Vec<u8>, schema: &Schema) {
    out.put_list(&schema.searchable, |out, (name, weight)| {
        out.put_str(name);
        out.push(*weight);
    });
    let put_group =
        |out: &mut Vec<u8>, group: &Vec<String>| out.put_list(group, |out, it| out.put_str(it));
    out.put_option(schema.synonyms.as_ref(), |out, groups| {
        out.put_list(groups, put_group);
    });
}

fn read_search(reader: &mut Reader<'_>, schema: &mut Schema) -> Decoded<()> {
    let text = |reader: &mut Reader<'_>| reader.str().map(str::to_owned);
    schema.searchable = reader.list(|reader| Ok((text(reader)?, reader.byte()?)))?;
    schema.synonyms = reader.option(|reader| reader.list(|reader| reader.list(text)))?;
    Ok(())
}

fn put_kind(out: &mut Vec<u8>, kind: &SignalKind) {
    out.put_str(&kind.name);
    out.put_list(kind.half_life_micros(), |out, length| {
        out.put_varint(length.0 as u64);
    });
    out.push(kind.polarity as u8);
    out.push(kind.durability as u8);
    out.push(kind.once_per_user.into());
}

fn read_kind(reader: &mut Reader<'_>) -> Decoded<SignalKind> {
    Ok(SignalKind {
        name: reader.str()?.to_owned(),
        half_lives: reader.list(|reader| reader.varint().map(Duration::from_micros))?,
        polarity: read_named(reader, &Polarity::NAMED)?,
        durability: read_named(reader, &Durability::NAMED)?,
        once_per_user: reader.flag()?,
    })
}

/// Reads the code of an enum's value, which is its place in `named`.
fn read_named<T: Copy>(reader: &mut Reader<'_>, named: &[(T, &str)]) -> Decoded<T> {
    let (value, _name) = reader.choice(named)?;
    Ok(value)
}

fn put_field(out: &mut Vec<u8>, (name, field_type): &(String, FieldType)) {
    out.put_str(name);
    out.push(*field_type as u8);
}

fn read_field(reader: &mut Reader<'_>) -> Decoded<(String, FieldType)> {
    let name = reader.str()?.to_owned();
    Ok((name, reader.choice(&FieldType::ALL)?))
}

fn put_cohort(out: &mut Vec<u8>, (name, filter): &(String, Filter)) {
    out.put_str(name);
    out.put_str(filter.as_str());
}

fn read_cohort(reader: &mut Reader<'_>) -> Decoded<(String, Filter)> {
    let name = reader.str()?.to_owned();
    Ok((name, read_filter(reader)?))
}

fn put_settings(out: &mut Vec<u8>, settings: &Settings) {
    out.put_option(settings.language.as_deref(), Encode::put_str);
    out.put_option(settings.text_weights, |out, weights| {
        out.put_raw(&weights.to_bytes());
    });
    out.put_option(settings.dimensions, Encode::put_len);
    out.put_option(settings.metric, |out, metric| out.push(metric as u8));
    out.put_option(settings.storage, |out, storage| out.push(storage as u8));
    out.put_option(settings.exploration, Encode::put_f64);
    out.put_option(settings.frozen, |out, frozen| out.push(frozen.into()));
}

fn read_settings(reader: &mut Reader<'_>) -> Decoded<Settings> {
    Ok(Settings {
        language: reader.option(Reader::str)?.map(str::to_owned),
        text_weights: reader.option(Reader::array)?.map(TextWeights::from_bytes),
        dimensions: reader.option(Reader::int)?,
        metric: reader.option(|reader| read_named(reader, &Metric::NAMED))?,
        storage: reader.option(|reader| read_named(reader, &VectorStorage::NAMED))?,
        exploration: reader.option(Reader::f64)?,
        frozen: reader.option(Reader::flag)?,
    })
}

fn read_filter(reader: &mut Reader<'_>) -> Decoded<Filter> {
    Filter::parse(reader.str()?).map_err(|_| Malformed)
}

fn put_profile(out: &mut Vec<u8>, profile: &Profile) {
    out.put_str(&profile.name);
    out.put_str(&profile.score);
    let (code, count) = match profile.candidates {
        Candidates::All => (0, 0),
        Candidates::Following => (1, 0),
        Candidates::Newest(count) => (2, count),
        Candidates::Trending(count) => (3, count),
    };
    out.put_len(count);
    out.push(code);
    out.put_option(profile.filter.as_ref().map(Filter::as_str), Encode::put_str);
    out.put_list(&profile.pins, |out, pin| out.put_str(pin.as_str()));
    out.put_option(profile.max_per_creator, Encode::put_len);
    out.push(profile.creator_discount.into());
}

fn read_profile(reader: &mut Reader<'_>) -> Decoded<Profile> {
    let name = reader.str()?.to_owned();
    let score = reader.str()?.to_owned();
    let count = reader.int()?;
    Ok(Profile {
        name,
        score,
        candidates: reader.choice(&[
            Candidates::All,
            Candidates::Following,
            Candidates::Newest(count),
            Candidates::Trending(count),
        ])?,
        filter: reader.option(read_filter)?,
        pins: reader.list(|reader| reader.str().map(Into::into))?,
        max_per_creator: reader.option(Reader::int)?,
        creator_discount: reader.flag()?,
    })
}
