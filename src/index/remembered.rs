//! Remembering which on-demand indexes are in use, so that the next opening can build them ahead.
//!
//! The list is only a hint. One that cannot be understood is ignored, so its codes may change.

use super::{FieldKey, Grouping, Index, Indexes, OnDemand};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{
    DAY, HOUR, KindSet, MINUTE, Measure, Micros, Result, Timestamp, VoteScore, Window,
};
use crate::state::{ColumnKey, Scope, State};

/// The name of any on-demand index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum IndexKey {
    Column(ColumnKey),
    Postings(FieldKey),
    Numbers(FieldKey),
    Terms(FieldKey),
    Timeline(Grouping),
    Followers,
}

#[derive(Default)]
pub(super) struct Remembered {
    /// The indexes that were in use and have not been built again, with the time of their last use.
    unbuilt: Vec<(IndexKey, Timestamp)>,
    /// The list as it is on disk.
    saved: Vec<u8>,
}

impl Indexes {
    /// Takes in a list that [`Self::remember`] made, less what has gone unused for `idle_hours`.
    pub(crate) fn recall(&self, bytes: &[u8], now: Timestamp, idle_hours: u32) {
        let mut remembered = self.remembered.lock();
        remembered.saved = bytes.to_vec();
        let mut reader = Reader(bytes);
        while let (Ok(key), Ok(day)) = (decode_key(&mut reader), reader.int::<u32>()) {
            let last_used = Timestamp::of_bucket(i64::from(day) + 1, DAY).minus(MINUTE);
            if now.since(last_used) < HOUR.times(idle_hours.into()) {
                remembered.unbuilt.push((key, last_used));
            }
        }
    }

    /// Every on-demand index, with the hours since a query used it.
    pub(super) fn in_use(&self) -> Vec<(IndexKey, u32)> {
        fn named<T: Index>(
            indexes: &OnDemand<T>,
            name: fn(T::Key) -> IndexKey,
        ) -> Vec<(IndexKey, u32)> {
            let in_use = indexes.in_use().into_iter();
            in_use.map(|(key, hours)| (name(key), hours)).collect()
        }
        [
            named(&self.columns, IndexKey::Column),
            named(&self.postings, IndexKey::Postings),
            named(&self.numbers, IndexKey::Numbers),
            named(&self.term_columns, IndexKey::Terms),
            named(&self.timelines, IndexKey::Timeline),
            named(&self.followers, |()| IndexKey::Followers),
        ]
        .concat()
    }

    /// Gives `save` the list of the indexes in use, with the day of each one's last use, unless it
    /// has that list already.
    pub(crate) fn remember(
        &self,
        now: Timestamp,
        save: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let ago = |hours: u32| now.minus(HOUR.times(hours.into()));
        let mut in_use = Vec::new();
        for (key, hours) in self.in_use() {
            in_use.push((key, ago(hours)));
        }

        let mut remembered = self.remembered.lock();
        for &(key, last_used) in &remembered.unbuilt {
            if in_use.iter().all(|(built, _)| *built != key) {
                in_use.push((key, last_used));
            }
        }

        let mut entries = Vec::new();
        for (key, last_used) in in_use {
            let mut entry = Vec::new();
            if encode_key(key, &mut entry).is_some() {
                entry.put_varint(last_used.bucket(DAY).max(0) as u64);
                entries.push(entry);
            }
        }
        entries.sort_unstable();
        let bytes = entries.concat();
        if bytes != remembered.saved {
            save(&bytes)?;
            remembered.saved = bytes;
        }
        Ok(())
    }

    /// Builds the recalled indexes, for as long as `goes_on` allows. Filters come first, since a
    /// query that arrives meanwhile starts on its columns.
    pub(crate) fn build_remembered(
        &self,
        state: &State,
        now: Timestamp,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<()> {
        let mut columns = Vec::new();
        let mut postings = Vec::new();
        let mut numbers = Vec::new();
        let mut term_columns = Vec::new();
        let mut timelines = Vec::new();
        let mut followers = Vec::new();
        for &(key, last_used) in &self.remembered.lock().unbuilt {
            // Rounded up, so that saving it again gives the same day.
            let hours = (now.since(last_used).0 / HOUR.0).clamp(0, i32::MAX.into()) as u32 + 1;
            match key {
                IndexKey::Column(key) => columns.push((key, hours)),
                IndexKey::Postings(key) => postings.push((key, hours)),
                IndexKey::Numbers(key) => numbers.push((key, hours)),
                IndexKey::Terms(key) => term_columns.push((key, hours)),
                IndexKey::Timeline(key) => timelines.push((key, hours)),
                IndexKey::Followers => followers.push(((), hours)),
            }
        }
        // All warming comes first, since each of its slices would wait for one of filling postings.
        self.postings.warm_ahead(&postings, state, goes_on)?;
        self.numbers.warm_ahead(&numbers, state, goes_on)?;
        self.term_columns
            .warm_ahead(&term_columns, state, goes_on)?;
        self.columns.warm_ahead(&columns, state, goes_on)?;
        self.timelines.warm_ahead(&timelines, state, goes_on)?;
        self.followers.warm_ahead(&followers, state, goes_on)?;
        let is_complete = self.postings.build_ahead(&postings, state, goes_on)?
            && self.numbers.build_ahead(&numbers, state, goes_on)?
            && self.columns.build_ahead(&columns, state, goes_on)?
            && self
                .term_columns
                .build_ahead(&term_columns, state, goes_on)?
            && self.timelines.build_ahead(&timelines, state, goes_on)?
            && self.followers.build_ahead(&followers, state, goes_on)?;
        if is_complete {
            self.remembered.lock().unbuilt.clear();
        }
        Ok(())
    }
}

fn put_numbers<const N: usize>(out: &mut Vec<u8>, numbers: [u64; N]) {
    for number in numbers {
        out.put_varint(number);
    }
}

/// `None` for the column of a window, which will have moved on by the next opening.
fn encode_key(key: IndexKey, out: &mut Vec<u8>) -> Option<()> {
    match key {
        IndexKey::Column(ColumnKey::WindowCount(..)) => return None,
        IndexKey::Column(ColumnKey::DistinctUsers(half_life)) => {
            put_numbers(out, [0, half_life.0 as u64]);
        }
        IndexKey::Column(ColumnKey::Measure(measure, scope)) => {
            put_numbers(out, [1, scope.number().into()]);
            encode_measure(measure, out);
        }
        IndexKey::Postings(key) => put_numbers(out, [2, field_code(key)]),
        IndexKey::Numbers(key) => put_numbers(out, [3, field_code(key)]),
        IndexKey::Terms(key) => put_numbers(out, [4, field_code(key)]),
        IndexKey::Followers => out.push(5),
        IndexKey::Timeline(Grouping::Everyone) => out.push(6),
        IndexKey::Timeline(Grouping::ByCreator) => out.push(7),
    }
    Some(())
}

fn decode_key(reader: &mut Reader<'_>) -> Decoded<IndexKey> {
    Ok(match reader.byte()? {
        0 => IndexKey::Column(ColumnKey::DistinctUsers(Micros(reader.int()?))),
        1 => {
            let scope = Scope::numbered(reader.int()?).ok_or(Malformed)?;
            IndexKey::Column(ColumnKey::Measure(decode_measure(reader)?, scope))
        }
        2 => IndexKey::Postings(decode_field(reader)?),
        3 => IndexKey::Numbers(decode_field(reader)?),
        4 => IndexKey::Terms(decode_field(reader)?),
        5 => IndexKey::Followers,
        6 => IndexKey::Timeline(Grouping::Everyone),
        7 => IndexKey::Timeline(Grouping::ByCreator),
        _ => return Err(Malformed),
    })
}

/// The codes below this are for what is not a field.
const FIRST_FIELD_CODE: u64 = 16;

fn field_code(key: FieldKey) -> u64 {
    match key {
        FieldKey::Creator => 0,
        FieldKey::Created => 1,
        FieldKey::StatedCreation => 2,
        FieldKey::HasVector => 3,
        FieldKey::Field(field) => FIRST_FIELD_CODE + u64::from(field),
    }
}

fn decode_field(reader: &mut Reader<'_>) -> Decoded<FieldKey> {
    Ok(match reader.varint()? {
        0 => FieldKey::Creator,
        1 => FieldKey::Created,
        2 => FieldKey::StatedCreation,
        3 => FieldKey::HasVector,
        code => {
            let field = code.checked_sub(FIRST_FIELD_CODE).ok_or(Malformed)?;
            FieldKey::Field(field.try_into().map_err(|_| Malformed)?)
        }
    })
}

fn encode_measure(measure: Measure, out: &mut Vec<u8>) {
    match measure {
        Measure::Decayed(kinds, half_life) => {
            put_numbers(out, [0, half_life.0 as u64]);
            encode_kinds(kinds, out);
        }
        Measure::Count(kinds, window) => {
            put_numbers(out, [1, window as u64]);
            encode_kinds(kinds, out);
        }
        Measure::Ratio {
            hits,
            trials,
            prior,
            strength,
        } => {
            put_numbers(out, [2, prior, strength]);
            encode_kinds(hits, out);
            encode_kinds(trials, out);
        }
        Measure::Field(field) => put_numbers(out, [3, field.into()]),
        Measure::FieldOr(field, missing) => put_numbers(out, [4, field.into(), missing]),
        Measure::Lacks(field) => put_numbers(out, [5, field.into()]),
        Measure::Created => out.push(6),
        Measure::StatedCreation => out.push(7),
        Measure::Freshness => out.push(8),
        Measure::Votes(score) => put_numbers(out, [9, score as u64]),
    }
}

fn decode_measure(reader: &mut Reader<'_>) -> Decoded<Measure> {
    Ok(match reader.byte()? {
        0 => {
            let half_life = Micros(reader.int()?);
            Measure::Decayed(decode_kinds(reader)?, half_life)
        }
        1 => {
            let window = reader.choice(Window::ALL)?;
            Measure::Count(decode_kinds(reader)?, window)
        }
        2 => Measure::Ratio {
            prior: reader.varint()?,
            strength: reader.varint()?,
            hits: decode_kinds(reader)?,
            trials: decode_kinds(reader)?,
        },
        3 => Measure::Field(reader.int()?),
        4 => Measure::FieldOr(reader.int()?, reader.varint()?),
        5 => Measure::Lacks(reader.int()?),
        6 => Measure::Created,
        7 => Measure::StatedCreation,
        8 => Measure::Freshness,
        9 => Measure::Votes(reader.choice(&VoteScore::ALL)?),
        _ => return Err(Malformed),
    })
}

fn encode_kinds(kinds: KindSet, out: &mut Vec<u8>) {
    match kinds {
        KindSet::Net => out.push(0),
        KindSet::Positive => out.push(1),
        KindSet::Negative => out.push(2),
        KindSet::One(kind) => put_numbers(out, [3, kind.into()]),
        KindSet::Rising(short) => put_numbers(out, [4, short.0 as u64]),
        KindSet::Baseline { short, long } => put_numbers(out, [5, short.0 as u64, long.0 as u64]),
    }
}

fn decode_kinds(reader: &mut Reader<'_>) -> Decoded<KindSet> {
    Ok(match reader.byte()? {
        0 => KindSet::Net,
        1 => KindSet::Positive,
        2 => KindSet::Negative,
        3 => KindSet::One(reader.int()?),
        4 => KindSet::Rising(Micros(reader.int()?)),
        5 => KindSet::Baseline {
            short: Micros(reader.int()?),
            long: Micros(reader.int()?),
        },
        _ => return Err(Malformed),
    })
}
