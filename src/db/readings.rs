//! One item's counts, scores and history.

use super::Db;
use crate::lockfree::{Guard, pin};
use crate::model::{
    DAY, Error, HOUR, Id, ItemOrd, KindId, KindSet, Micros, Result, Timestamp, Window, minute_of,
};
use crate::state::{DecayScale, HOURLY_SPAN, HalfLives, ReadGuard, Scope, SignalCell};
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::Duration;

/// Buckets in one series.
const LONGEST_SERIES: usize = 100_000;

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
        Readings {
            db: self,
            item: self.engine().state.items.find(item.into(), &pin()),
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

    /// Reads the item's cell of `kind`, if it has one, after `check` has passed the kind.
    #[inline]
    fn cell<T: Default>(
        &self,
        kind: &str,
        half_life: Option<Micros>,
        read: impl FnOnce(&SignalCell, &HalfLives, &Guard) -> T,
    ) -> Result<(KindId, T)> {
        self.time.check("query time")?;
        let state = &self.db.running()?.state;
        let layout = state.layout.load();
        let kind = layout.registry.kind_id(kind)?;
        let table = layout.table(Scope::ALL, kind);
        if let Some(half_life) = half_life.filter(|&half_life| {
            table.is_none_or(|table| table.half_lives.lane(half_life).is_none())
                || half_life == Micros::ZERO
        }) {
            layout
                .registry
                .check_half_life(KindSet::One(kind), half_life)?;
        }
        let Some((table, item)) = table.zip(self.item) else {
            return Ok((kind, T::default()));
        };
        let value = ReadGuard::scope(|guard| {
            Ok(table
                .cells
                .read(item, guard, |cell| read(cell, &table.half_lives, guard)))
        })?;
        Ok((kind, value.unwrap_or_default()))
    }

    /// Visits the times of the item's retained events of `kind`, which must go back to `from`.
    fn events(
        &self,
        kind: KindId,
        from: Timestamp,
        mut visit: impl FnMut(Timestamp),
    ) -> Result<()> {
        let history = &self.db.engine().state.history;
        if from < history.horizon() {
            return Err(Error::invalid(
                "query time",
                format!(
                    "retention has dropped the events before {}; ask about a later time",
                    history.horizon()
                ),
            ));
        }
        self.item.map_or(Ok(()), |item| {
            history.scan_item(item, |event| {
                Some(event.time)
                    .filter(|_| event.kind == kind)
                    .into_iter()
                    .for_each(&mut visit);
                ControlFlow::Continue(())
            })
        })
    }

    /// The number of signals of a kind in a window.
    pub fn count(&self, kind: &str, window: Window) -> Result<u64> {
        let span = window.span(self.time);
        let (kind, mut count) = self.cell(kind, None, |cell, _, guard| cell.count(span, guard))?;
        if let Some(span) = span.filter(|_| !self.db.engine().state.is_warm_at(self.time)) {
            count = 0;
            self.events(kind, span.start(), |time| {
                count += u64::from(span.contains(minute_of(time)));
            })?;
        }
        Ok(count)
    }

    /// The decayed score of a kind, at one of its half-lives.
    pub fn decayed_score(&self, kind: &str, half_life: Duration) -> Result<f64> {
        let half_life = Micros::of(half_life);
        let (_, key) = self.cell(kind, Some(half_life), |cell, half_lives, _| {
            half_lives
                .lane(half_life)
                .map_or(0.0, |lane| cell.decayed(half_lives, lane).key())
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
        Ok(
            self.decayed_score(kind, half_life)? * std::f64::consts::LN_2
                / (half_life.as_secs_f64() / 3600.0),
        )
    }

    /// The counts of a kind in the last `buckets` hours or days, oldest first, each with its start.
    pub fn series(&self, kind: &str, step: Step, buckets: usize) -> Result<Vec<(Timestamp, u64)>> {
        Error::bound("the number of buckets", buckets, LONGEST_SERIES)?;
        let state = &self.db.engine().state;
        let (kind, ()) = self.cell(kind, None, |_, _, _| ())?;
        let width = if step == Step::Hour { HOUR } else { DAY };
        let first = self.time.bucket(width) + 1 - buckets as i64;
        let mut counts = BTreeMap::new();
        if step == Step::Hour
            && state
                .latest()
                .is_some_and(|latest| Timestamp::of_bucket(first, HOUR) < latest.minus(HOURLY_SPAN))
        {
            self.events(kind, Timestamp::of_bucket(first, HOUR), |time| {
                *counts.entry(time.bucket(HOUR)).or_default() += 1;
            })?;
        } else if let Some(item) = self.item {
            counts = state.history.series(item, kind, width)?;
        }
        Ok((first..)
            .take(buckets)
            .map(|bucket| {
                (
                    Timestamp::of_bucket(bucket, width),
                    counts.get(&bucket).map_or(0, |&count| count.max(0) as u64),
                )
            })
            .collect())
    }
}
