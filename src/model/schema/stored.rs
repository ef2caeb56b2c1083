//! The schema as bytes.

use super::{
    Candidates, Durability, Metric, Polarity, Profile, Registry, Schema, Settings, SignalKind,
    VectorStorage,
};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{FieldType, Filter};
use std::time::Duration;

impl Registry {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.to_schema().encode(out);
        for cohort in &self.cohorts {
            out.put_varint(cohort.epoch.into());
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let mut registry = Self::default();
        registry
            .extend(&Schema::decode(reader)?)
            .map_err(|_| Malformed)?;
        for cohort in &mut registry.cohorts {
            cohort.epoch = reader.int()?;
        }
        Ok(registry)
    }
}

impl Schema {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(&self.signals, |out, kind| {
            out.put_str(&kind.name);
            out.put_list(kind.half_life_micros(), |out, length| {
                out.put_varint(length.0 as u64);
            });
            out.extend([
                kind.polarity as u8,
                kind.durability as u8,
                kind.once_per_user.into(),
            ]);
        });
        for declared in [&self.fields, &self.attributes] {
            out.put_list(declared, |out, (name, field_type)| {
                out.put_str(name);
                out.push(*field_type as u8);
            });
        }
        out.put_list(&self.cohorts, |out, (name, filter)| {
            out.put_str(name);
            out.put_str(filter.as_str());
        });
        out.put_list(&self.profiles, put_profile);
        let settings = &self.settings;
        out.put_option(settings.language.as_deref(), Encode::put_str);
        out.put_option(settings.text_weights, |out, weights| out.put_raw(&weights));
        out.put_option(settings.dimensions, Encode::put_len);
        out.put_option(settings.metric, |out, metric| out.push(metric as u8));
        out.put_option(settings.storage, |out, storage| out.push(storage as u8));
        out.put_option(settings.exploration, Encode::put_f64);
        out.put_option(settings.frozen, |out, frozen| out.push(frozen.into()));
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let declared = |reader: &mut Reader<'_>| {
            reader.list(|reader| Ok((reader.str()?.to_owned(), reader.choice(&FieldType::ALL)?)))
        };
        Ok(Self {
            signals: reader.list(|reader| {
                Ok(SignalKind {
                    name: reader.str()?.to_owned(),
                    half_lives: reader.list(|reader| reader.varint().map(Duration::from_micros))?,
                    polarity: reader.choice(&Polarity::NAMED)?.0,
                    durability: reader.choice(&Durability::NAMED)?.0,
                    once_per_user: reader.flag()?,
                })
            })?,
            fields: declared(reader)?,
            attributes: declared(reader)?,
            cohorts: reader.list(|reader| Ok((reader.str()?.to_owned(), filter(reader)?)))?,
            profiles: reader.list(profile)?,
            settings: Settings {
                language: reader.option(|reader| reader.str().map(str::to_owned))?,
                text_weights: reader.option(Reader::array)?,
                dimensions: reader.option(Reader::int)?,
                metric: reader.option(|reader| Ok(reader.choice(&Metric::NAMED)?.0))?,
                storage: reader.option(|reader| Ok(reader.choice(&VectorStorage::NAMED)?.0))?,
                exploration: reader.option(Reader::f64)?,
                frozen: reader.option(Reader::flag)?,
            },
        })
    }
}

fn filter(reader: &mut Reader<'_>) -> Decoded<Filter> {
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

fn profile(reader: &mut Reader<'_>) -> Decoded<Profile> {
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
        filter: reader.option(filter)?,
        pins: reader.list(|reader| reader.str().map(Into::into))?,
        max_per_creator: reader.option(Reader::int)?,
        creator_discount: reader.flag()?,
    })
}
