//! One item's counts, scores and history.

use super::Db;
use crate::lockfree::{Guard, pin};
use crate::model::{
    DAY, Error, HOUR, Id, ItemOrd, KindId, KindSet, Micros, Result, Timestamp, Window, minute_of,
};
use crate::state::{
    DecayScale, HOURLY_SPAN, HalfLives, Layout, ReadGuard, Scope, Serial, SignalCell, SignalTable,
};
use std::collections::BTreeMap;
use std::ops::ControlFlow;

use std::sync::Arc;
use std::time::Duration;

/// The most buckets in one series.
const LONGEST_SERIES: usize = 100_000;

const SECONDS_PER_HOUR: f64 = 3600.0;

/// The width of a bucket in [`Readings::series`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Step {
    /// An hour.
    Hour,
    /// A day, in UTC.
    Day,
}

/// An item's numbers, from [`Db::readings`]. Each is read when it is asked for, and is zero for an
/// unknown item.
#[derive(Clone, Copy, Debug)]
pub struct Readings<'db> {
    db: &'db Db,
    item: Option<ItemOrd>,
    /// Past the item's serial number.
    end: Serial,
    time: Timestamp,
}

/// # One item's signals
impl Db {
    /// The number of signals of a kind on an item, in a window that ends now.
    pub fn signal_count(&self, item: impl Into<Id>, kind: &str, window: Window) -> Result<u64> {
        self.readings(item).count(kind, window)
    }

    /// Σ weight × 2^(−age / half-life) over an item's signals of a kind.
    pub fn decayed_score(
        &self,
        item: impl Into<Id>,
        kind: &str,
        half_life: Duration,
    ) -> Result<f64> {
        self.readings(item).decayed_score(kind, half_life)
    }

    /// [`Db::signal_count`] per hour.
    pub fn velocity(&self, item: impl Into<Id>, kind: &str, window: Window) -> Result<f64> {
        self.readings(item).velocity(kind, window)
    }

    /// Those three and more, now or at another time, with the item looked up once.
    pub fn readings(&self, item: impl Into<Id>) -> Readings<'_> {
        let items = &self.engine().state.items;
        Readings {
            db: self,
            end: items.numbering.end(),
            item: items.find(item.into(), &pin()),
            time: self.now(),
        }
    }
}

impl Readings<'_> {
    /// Sets the clock for decay and windows. It does not remove later events.
    #[must_use]
    pub fn at(self, time: impl Into<Timestamp>) -> Self {
        Self {
            time: time.into(),
            ..self
        }
    }

    /// The layout in force, unless the time is out of range or the database is shut down.
    #[inline]
    fn layout(&self) -> Result<arc_swap::Guard<Arc<Layout>>> {
        self.time.check("query time")?;
        Ok(self.db.running()?.state.layout.load())
    }

    /// Whether all that has been read is of this item, and not of one that has its ordinal now.
    #[inline]
    fn is_still_there(&self) -> bool {
        let items = &self.db.engine().state.items;
        self.item
            .is_some_and(|item| items.is_as_of(item, self.end) && items.header(item).exists())
    }

    /// Reads the item's cell in `table`. Without a cell, the result is zero.
    #[inline]
    fn read_cell<T: Default>(
        &self,
        table: Option<&SignalTable>,
        read: impl FnOnce(&SignalCell, &HalfLives, &Guard) -> T,
    ) -> Result<T> {
        let (Some(table), Some(item)) = (table, self.item) else {
            return Ok(T::default());
        };
        ReadGuard::scope(|guard| {
            let value = table
                .cells
                .read(item, guard, |cell| read(cell, &table.half_lives, guard));
            Ok(value.filter(|_| self.is_still_there()).unwrap_or_default())
        })
    }

    /// Visits the times of the item's retained events of `kind`, which must go back to `from`.
    fn visit_events(
        &self,
        kind: KindId,
        from: Timestamp,
        mut visit: impl FnMut(Timestamp),
    ) -> Result<()> {
        let history = &self.db.engine().state.history;
        if from < history.horizon() {
            let problem = format!(
                "retention has dropped the events before {}; ask about a later time",
                history.horizon()
            );
            return Err(Error::invalid("query time", problem));
        }
        let Some(item) = self.item else {
            return Ok(());
        };
        history.scan_item(item, kind, |event| {
            visit(event.time);
            ControlFlow::Continue(())
        })
    }

    /// The number of signals of a kind in a window.
    pub fn count(&self, kind: &str, window: Window) -> Result<u64> {
        let layout = self.layout()?;
        let kind = layout.registry.kind_id(kind)?;
        let span = window.span(self.time);
        // A cell's buckets only cover recent times. An earlier window is counted from the history.
        if let Some(span) = span
            && !self.db.engine().state.is_warm_at(self.time)
        {
            drop(layout);
            let mut count = 0;
            self.visit_events(kind, span.start(), |time| {
                count += u64::from(span.contains(minute_of(time)));
            })?;
            return Ok(if self.is_still_there() { count } else { 0 });
        }
        self.read_cell(layout.table(Scope::ALL, kind), |cell, _, guard| {
            cell.count(span, guard)
        })
    }

    /// The decayed score of a kind, at one of its half-lives.
    pub fn decayed_score(&self, kind: &str, half_life: Duration) -> Result<f64> {
        let half_life = Micros::of(half_life);
        let layout = self.layout()?;
        let kind = layout.registry.kind_id(kind)?;
        let table = layout.table(Scope::ALL, kind);
        let lane = table.and_then(|table| table.half_lives.lane(half_life));
        // Finding it in the kind's table is the quick way to know that it is defined.
        if lane.is_none() || half_life == Micros::ZERO {
            layout
                .registry
                .check_half_life(KindSet::One(kind), half_life)?;
        }
        let key = self.read_cell(table, |cell, half_lives, _| {
            lane.map_or(0.0, |lane| cell.decayed(half_lives, lane).key())
        })?;
        Ok(DecayScale::new(half_life, self.time).read(key))
    }

    /// The count in a window, per hour.
    pub fn velocity(&self, kind: &str, window: Window) -> Result<f64> {
        Ok(self.count(kind, window)? as f64 / window.hours()?)
    }

    /// The steady rate, in weight per hour, that would give the decayed score. It has no jumps as
    /// buckets leave a window.
    pub fn smoothed_velocity(&self, kind: &str, half_life: Duration) -> Result<f64> {
        let score = self.decayed_score(kind, half_life)?;
        let half_life_hours = half_life.as_secs_f64() / SECONDS_PER_HOUR;
        Ok(score * std::f64::consts::LN_2 / half_life_hours)
    }

    /// The counts of a kind in the last `buckets` hours or days, oldest first, each with its start.
    pub fn series(&self, kind: &str, step: Step, buckets: usize) -> Result<Vec<(Timestamp, u64)>> {
        Error::bound("the number of buckets", buckets, LONGEST_SERIES)?;
        let kind = self.layout()?.registry.kind_id(kind)?;
        let width = match step {
            Step::Hour => HOUR,
            Step::Day => DAY,
        };
        let first = self.time.bucket(width) + 1 - buckets as i64;

        let state = &self.db.engine().state;
        let start = Timestamp::of_bucket(first, width);
        let predates_hourly_rollups = state
            .latest()
            .is_some_and(|latest| start < latest.minus(HOURLY_SPAN));
        let mut counts = BTreeMap::new();
        if step == Step::Hour && predates_hourly_rollups {
            self.visit_events(kind, start, |time| {
                *counts.entry(time.bucket(HOUR)).or_default() += 1;
            })?;
        } else if let Some(item) = self.item {
            counts = state.history.series(item, kind, width)?;
        }

        if !self.is_still_there() {
            counts.clear();
        }
        let mut series = Vec::with_capacity(buckets);
        for bucket in (first..).take(buckets) {
            let count = counts.get(&bucket).copied().unwrap_or(0);
            series.push((Timestamp::of_bucket(bucket, width), count.max(0) as u64));
        }
        Ok(series)
    }
}
