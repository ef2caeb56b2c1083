//! Making sure that rows whose ids the database knows are retries of events that it has.

use super::positions;
use super::spool::{Origin, time_of};
use anyhow::Result;
use ebbdb::{Db, Signal};
use std::collections::HashMap;
use std::hash::BuildHasher;

const DAY_MICROS: i64 = 24 * 60 * 60 * 1_000_000;
/// The log whose position is when events with ids were first imported, in microseconds.
const FIRST_IMPORT_LOG: &str = "import:ids";

/// The rows with known ids for which no event has been found yet.
#[derive(Default)]
pub(super) struct KnownIds {
    pub(super) rows: u64,
    /// Each one's file and line, by [`Self::key`].
    unconfirmed: HashMap<u64, (Origin, u64)>,
}

impl KnownIds {
    /// A retry may have been given another time, but not by days.
    fn key(&self, signal: &Signal, day: Option<i64>) -> u64 {
        let content = (signal.kind(), &signal.item, &signal.user, day);
        self.unconfirmed.hasher().hash_one(content)
    }

    /// With `ignores_time`, an event of any time will confirm it.
    pub(super) fn add(&mut self, signal: &Signal, ignores_time: bool, origin: Origin, line: u64) {
        let has_day = signal.time.is_some() && !ignores_time;
        let key = self.key(signal, has_day.then(|| time_of(signal) / DAY_MICROS));
        self.unconfirmed.entry(key).or_insert((origin, line));
        self.rows += 1;
    }

    /// Takes an event of the database.
    pub(super) fn confirm(&mut self, event: &Signal) {
        if self.unconfirmed.is_empty() {
            return;
        }
        let day = time_of(event) / DAY_MICROS;
        for day in [None, Some(day - 1), Some(day), Some(day + 1)] {
            self.unconfirmed.remove(&self.key(event, day));
        }
    }

    /// How many different rows are left, and the file and the line of the first.
    pub(super) fn unconfirmed(&self) -> Option<(u64, (Origin, u64))> {
        let first = self.unconfirmed.values().min()?;
        Some((self.unconfirmed.len() as u64, *first))
    }
}

/// Whether the database may have forgotten the ids of some events, as it does after a day.
pub(super) fn may_have_expired(db: &Db) -> Result<bool> {
    let first_import = db.position(FIRST_IMPORT_LOG)?;
    Ok(first_import.is_none_or(|first| db.now().as_micros() - first.cast_signed() >= DAY_MICROS))
}

pub(super) fn note_import(db: &Db) -> Result<()> {
    if db.position(FIRST_IMPORT_LOG)?.is_some() {
        return Ok(());
    }
    positions::store_now(db, FIRST_IMPORT_LOG)
}
