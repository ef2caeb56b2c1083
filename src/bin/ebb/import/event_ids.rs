//! Making sure that rows which share an event id are retries.
//!
//! The database counts only the first signal with an id. A column that has an order's number, or
//! that starts from 1 in each file, would lose events that way.

use super::sorter::Sorter;
use super::spool::{Origin, time_of};
use anyhow::{Context, Result};
use ebbdb::{Id, Signal};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

/// A row that has an id.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) origin: Origin,
    pub(super) line: u64,
    /// A hash of its kind, item and user.
    what: u64,
    /// A hash of its time and weight, which a retry may have been given anew.
    details: u64,
}

impl Sighting {
    fn of(signal: &Signal, origin: Origin, line: u64) -> Self {
        let mut what = Xxh3::new();
        for text in [
            signal.kind(),
            signal.item.as_str(),
            signal.user.as_ref().map_or("", Id::as_str),
        ] {
            what.update(text.as_bytes());
            what.update(&[0]);
        }
        let details = [time_of(signal).to_le_bytes(), signal.weight.to_le_bytes()];
        Self {
            origin,
            line,
            what: what.digest(),
            details: xxh3_64(details.as_flattened()),
        }
    }

    fn encode(&self, id: &Id, out: &mut Vec<u8>) {
        for number in [self.origin.into(), self.line, self.what, self.details] {
            out.extend_from_slice(&number.to_le_bytes());
        }
        out.extend_from_slice(id.as_str().as_bytes());
    }

    /// The sighting and its id.
    fn decode(record: &[u8]) -> Option<(Self, &[u8])> {
        let (numbers, id) = record.split_at_checked(4 * size_of::<u64>())?;
        let numbers: [[u8; 8]; 4] = numbers.as_chunks().0.try_into().ok()?;
        let [origin, line, what, details] = numbers.map(u64::from_le_bytes);
        let origin = origin.try_into().ok()?;
        Some((
            Self {
                origin,
                line,
                what,
                details,
            },
            id,
        ))
    }
}

/// Two rows that have one id, and are not the same.
pub(super) struct Clash {
    pub(super) id: String,
    pub(super) rows: [Sighting; 2],
}

impl Clash {
    /// Whether they differ only in their times or weights.
    pub(super) fn may_be_retry(&self) -> bool {
        self.rows[0].what == self.rows[1].what
    }
}

/// The ids of one import.
#[derive(Default)]
pub(super) struct EventIds {
    /// By a hash of the id.
    sightings: Sorter,
}

impl EventIds {
    pub(super) fn add(&mut self, signal: &Signal, origin: Origin, line: u64) -> Result<()> {
        let Some(id) = &signal.event_id else {
            return Ok(());
        };
        let sighting = Sighting::of(signal, origin, line);
        let key = xxh3_64(id.as_str().as_bytes()).cast_signed();
        self.sightings.push(key, |out| sighting.encode(id, out))
    }

    /// The earliest clash, among those that cannot be retries if there are any.
    pub(super) fn find_clash(&mut self) -> Result<Option<Clash>> {
        let rank = |clash: &Clash| {
            (
                clash.may_be_retry(),
                clash.rows[1].origin,
                clash.rows[1].line,
            )
        };
        let mut worst: Option<Clash> = None;
        let mut first: Option<Sighting> = None;
        let mut id_of_first = Vec::new();
        std::mem::take(&mut self.sightings).each(&mut |_, record| {
            let (later, id) =
                Sighting::decode(record).context("a temporary file of ids is damaged")?;
            match first.filter(|_| id == id_of_first) {
                Some(first) if (first.what, first.details) == (later.what, later.details) => {}
                Some(first) => {
                    let clash = Clash {
                        id: String::from_utf8_lossy(id).into_owned(),
                        rows: [first, later],
                    };
                    worst = worst.take().into_iter().chain([clash]).min_by_key(rank);
                }
                None => {
                    first = Some(later);
                    id.clone_into(&mut id_of_first);
                }
            }
            Ok(())
        })?;
        Ok(worst)
    }
}
