//! SQLite as an expert would set it up for this work.

use crate::support::{Event, ITEMS, Outcome, fields};
use crate::workload::Forward;
use rusqlite::{Connection, params};
use std::path::Path;

pub(crate) struct Sqlite(Connection, Forward);

impl Sqlite {
    pub(crate) fn create(path: &Path, forward: Forward) -> Outcome<Self> {
        let mut connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -1000000; PRAGMA locking_mode = EXCLUSIVE; PRAGMA wal_autocheckpoint = 20000;
             CREATE TABLE items (id INTEGER PRIMARY KEY, category INTEGER, language INTEGER, size INTEGER, quality REAL,
                                 score REAL DEFAULT 0, views REAL DEFAULT 0, likes REAL DEFAULT 0);",
        )?;
        let transaction = connection.transaction()?;
        for (id, (category, language, size, quality, _)) in (0..ITEMS).map(|id| (id, fields(id))) {
            transaction
                .prepare_cached(
                    "INSERT INTO items (id, category, language, size, quality) VALUES (?, ?, ?, \
                     ?, ?)",
                )?
                .execute(params![id, category, language, size, quality])?;
        }
        transaction.execute_batch(
            "CREATE INDEX by_score ON items (score DESC); CREATE INDEX by_category ON items \
             (category, score DESC);",
        )?;
        transaction.commit()?;
        Ok(Self(connection, forward))
    }

    /// What an event adds to the trending score, to the views at 24h, and to the likes at 7d.
    fn gains(&self, event: &Event) -> [f64; 3] {
        let day = self.1.weight(event.time, 1.0);
        if event.like {
            [day, 0.0, self.1.weight(event.time, 7.0)]
        } else {
            [day, day, 0.0]
        }
    }

    fn add(&mut self, gains: impl Iterator<Item = (u32, [f64; 3])>) -> Outcome {
        let transaction = self.0.transaction()?;
        let mut update = transaction.prepare_cached(
            "UPDATE items SET score = score + ?, views = views + ?, likes = likes + ? WHERE id = ?",
        )?;
        for (id, [score, views, likes]) in gains {
            update.execute(params![score, views, likes, id])?;
        }
        drop(update);
        Ok(transaction.commit()?)
    }

    /// One transaction, with one update for each event.
    pub(crate) fn record(&mut self, events: &[Event]) -> Outcome {
        self.add(
            events
                .iter()
                .map(|event| (event.item, self.gains(event)))
                .collect::<Vec<_>>()
                .into_iter(),
        )
    }

    /// Takes in events that are not timed, summed by item, so that the answers can be compared.
    pub(crate) fn load(&mut self, events: &[Event]) -> Outcome {
        let mut sums = vec![[0.0; 3]; ITEMS as usize];
        for event in events {
            for (sum, gain) in sums[event.item as usize].iter_mut().zip(self.gains(event)) {
                *sum += gain;
            }
        }
        self.add((0..).zip(sums).filter(|(_, sums)| sums[0] > 0.0))?;
        Ok(self
            .0
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE); REINDEX; ANALYZE;")?)
    }

    /// Runs a query for `(id, score)` rows.
    pub(crate) fn top(&self, sql: &str, values: impl rusqlite::Params) -> Outcome<Vec<(u32, f64)>> {
        Ok(self
            .0
            .prepare_cached(sql)?
            .query_map(values, |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<Result<_, _>>()?)
    }
}
