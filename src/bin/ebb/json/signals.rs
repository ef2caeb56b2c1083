//! One item's counts and scores.

use ebbdb::{Db, Id, Readings, SignalKind, Step, Timestamp, Window, format_duration};
use indexmap::IndexMap;
use serde::Serialize;

/// How many hours the hourly counts cover.
const HOURS: usize = 24;

/// An item's numbers.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct ItemSignals {
    id: String,
    /// The time that they are as of.
    at: String,
    /// By each kind that the item has had.
    pub(crate) signals: IndexMap<String, KindSummary>,
}

/// An item's numbers for one kind of signal.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct KindSummary {
    /// By window.
    pub(crate) count: IndexMap<String, u64>,
    /// By half-life.
    pub(crate) decayed: IndexMap<String, f64>,
    /// The counts of the last days in UTC, oldest first.
    pub(crate) daily: Vec<u64>,
    /// The same for the last 24 hours.
    hourly: Vec<u64>,
}

impl ItemSignals {
    pub(crate) fn read(db: &Db, item: &Id, time: Timestamp, days: usize) -> ebbdb::Result<Self> {
        let readings = db.readings(item).at(time);
        let mut signals = IndexMap::new();
        for kind in db.schema().signals {
            if readings.count(&kind.name, Window::AllTime)? > 0 {
                let summary = KindSummary::read(readings, &kind, days)?;
                signals.insert(kind.name, summary);
            }
        }
        Ok(Self {
            id: item.to_string(),
            at: time.to_string(),
            signals,
        })
    }

    pub(crate) fn decayed_scores(&self) -> Vec<f64> {
        let summaries = self.signals.values();
        let scores = summaries.flat_map(|summary| summary.decayed.values());
        scores.copied().collect()
    }
}

impl KindSummary {
    fn read(readings: Readings<'_>, kind: &SignalKind, days: usize) -> ebbdb::Result<Self> {
        let mut count = IndexMap::new();
        for &window in Window::ALL {
            count.insert(window.to_string(), readings.count(&kind.name, window)?);
        }
        let mut decayed = IndexMap::new();
        for &half_life in &kind.half_lives {
            let score = readings.decayed_score(&kind.name, half_life)?;
            decayed.insert(format_duration(half_life), score);
        }
        let series = |step: Step, buckets: usize| -> ebbdb::Result<Vec<u64>> {
            let series = readings.series(&kind.name, step, buckets)?;
            Ok(series.into_iter().map(|(_, count)| count).collect())
        };
        Ok(Self {
            count,
            decayed,
            daily: series(Step::Day, days)?,
            hourly: series(Step::Hour, HOURS)?,
        })
    }
}
