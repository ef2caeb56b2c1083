//! SQLite as an expert would set it up for this work.

use crate::support::*;
use crate::workload::{Forward, PeerPage};
use ebbdb::Timestamp;
use rusqlite::{Connection, params};
use std::collections::BTreeMap;
use std::path::Path;

const SETUP: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA cache_size = -1000000;
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA wal_autocheckpoint = 20000;
    CREATE TABLE items (
        id INTEGER PRIMARY KEY, category INTEGER, language INTEGER, size INTEGER, quality REAL,
        score REAL DEFAULT 0, views REAL DEFAULT 0, likes REAL DEFAULT 0
    );";
const INDEXES: &str = "
    CREATE INDEX by_score ON items (score DESC);
    CREATE INDEX by_category ON items (category, score DESC);";
const INSERT: &str =
    "INSERT INTO items (id, category, language, size, quality) VALUES (?, ?, ?, ?, ?)";
const UPDATE: &str =
    "UPDATE items SET score = score + ?, views = views + ?, likes = likes + ? WHERE id = ?";

/// What some events add to an item's row.
#[derive(Clone, Copy, Default)]
struct Gains {
    /// The trending score, at 24h.
    score: f64,
    /// At 24h.
    views: f64,
    /// At 7d.
    likes: f64,
}

impl Gains {
    fn add(&mut self, event: &Event, forward: Forward) {
        let day = forward.weight(event.time, 1.0);
        self.score += day;
        if event.like {
            self.likes += forward.weight(event.time, 7.0);
        } else {
            self.views += day;
        }
    }
}

pub(crate) struct Sqlite {
    connection: Connection,
    forward: Forward,
}

impl Sqlite {
    pub(crate) fn create(path: &Path, forward: Forward) -> Outcome<Self> {
        let mut connection = Connection::open(path)?;
        connection.execute_batch(SETUP)?;
        let transaction = connection.transaction()?;
        for id in 0..ITEMS {
            let Fields {
                category,
                language,
                size,
                quality,
                ..
            } = Fields::of(id);
            let mut insert = transaction.prepare_cached(INSERT)?;
            insert.execute(params![id, category, language, size, quality])?;
        }
        transaction.execute_batch(INDEXES)?;
        transaction.commit()?;
        Ok(Self {
            connection,
            forward,
        })
    }

    /// One transaction, with one update for each item, in the order of the table.
    pub(crate) fn record(&mut self, events: &[Event]) -> Outcome {
        let mut sums = BTreeMap::<u32, Gains>::new();
        for event in events {
            sums.entry(event.item).or_default().add(event, self.forward);
        }
        let transaction = self.connection.transaction()?;
        let mut update = transaction.prepare_cached(UPDATE)?;
        for (id, gains) in sums {
            update.execute(params![gains.score, gains.views, gains.likes, id])?;
        }
        drop(update);
        Ok(transaction.commit()?)
    }

    /// Takes in events that are not timed, and tidies up.
    pub(crate) fn load(&mut self, events: &[Event]) -> Outcome {
        self.record(events)?;
        Ok(self
            .connection
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE); REINDEX; ANALYZE;")?)
    }

    /// Adds the index for [`Self::trending_with`]. It comes after the signals have been timed, so
    /// SQLite has its benefit without its cost.
    pub(crate) fn index_two_fields(&self) -> Outcome {
        let sql = "CREATE INDEX by_both ON items (language, size, score DESC); ANALYZE;";
        Ok(self.connection.execute_batch(sql)?)
    }

    pub(crate) fn trending(&self) -> Outcome<PeerPage> {
        self.top(
            "SELECT id, score FROM items ORDER BY score DESC LIMIT 50",
            [],
        )
    }

    pub(crate) fn trending_in_category(&self, category: usize) -> Outcome<PeerPage> {
        let sql = "SELECT id, score FROM items WHERE category = ? ORDER BY score DESC LIMIT 50";
        self.top(sql, [category as i64])
    }

    pub(crate) fn trending_with(&self, language: usize, size: usize) -> Outcome<PeerPage> {
        let sql = "SELECT id, score FROM items WHERE language = ? AND size = ?
            ORDER BY score DESC LIMIT 50";
        self.top(sql, [language as i64, size as i64])
    }

    pub(crate) fn blend(&self, now: Timestamp) -> Outcome<PeerPage> {
        let sql = "SELECT id, views / ? + 5 * likes / ? + 20 * quality AS blend FROM items
            ORDER BY blend DESC LIMIT 50";
        self.top(
            sql,
            [self.forward.weight(now, 1.0), self.forward.weight(now, 7.0)],
        )
    }

    fn top(&self, sql: &str, values: impl rusqlite::Params) -> Outcome<PeerPage> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let rows = statement.query_map(values, |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}
