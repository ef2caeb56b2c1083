//! Adding a cell's events up again, after a retraction has left some lanes with too few digits.
//!
//! That happens to the short half-lives of an item that had been quiet. Old events are nothing to
//! those, so the recount stops once it has met every recent one. The cell's buckets say when that
//! is.

use super::buckets::{BY_DAY_UNTIL, Bucket, MINUTES_IN_A_DAY};
use super::decay::{HalfLives, LANES, shrink};
use super::hot::Totals;
use crate::model::{DAY, Timestamp, limits, minute_of};
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// What is given the time and the weight of each event, and says whether it needs more.
pub(crate) type EventVisitor<'a> = dyn FnMut(Timestamp, f64) -> ControlFlow<()> + 'a;

/// A sum that is smaller than this at the cell's own scale may have lost digits to underflow.
const SMALLEST_SUM: f64 = 1e-280;

/// A recount that is under way. Events may come in any order.
pub(super) struct Recount<'a> {
    half_lives: &'a HalfLives,
    /// What the retraction left.
    rough: Totals,
    /// Of the events met so far.
    met: Totals,
    /// The first day whose events are sure to be in the buckets.
    first_day: i64,
    /// How many events of each day from then on are still to come.
    awaited: BTreeMap<i64, u64>,
    /// The result, once no other event can change it.
    early: Option<Totals>,
}

impl<'a> Recount<'a> {
    /// `buckets` are those of the events that remain, and `latest` is the time of the newest event
    /// in the database.
    pub(super) fn new(
        half_lives: &'a HalfLives,
        rough: Totals,
        buckets: impl Iterator<Item = Bucket>,
        latest: Timestamp,
    ) -> Self {
        // A bucket is dated by its start, so the day at the limit may be gone already.
        let first_day = (minute_of(latest) - BY_DAY_UNTIL).div_euclid(MINUTES_IN_A_DAY) + 1;
        let mut awaited = BTreeMap::new();
        for bucket in buckets {
            let day = bucket.start.div_euclid(MINUTES_IN_A_DAY);
            if day >= first_day {
                *awaited.entry(day).or_default() += u64::from(bucket.count);
            }
        }
        Self {
            half_lives,
            rough,
            met: Totals::default(),
            first_day,
            awaited,
            early: None,
        }
    }

    /// Notes that an event in the buckets is not to be waited for, or has come. Says whether it was
    /// the last of its day.
    pub(super) fn strike_off(&mut self, time: Timestamp) -> bool {
        let day = time.bucket(DAY);
        let Some(count) = self.awaited.get_mut(&day) else {
            return false;
        };
        *count -= 1;
        *count == 0 && self.awaited.remove(&day).is_some()
    }

    pub(super) fn add(&mut self, time: Timestamp, weight: f64) -> ControlFlow<()> {
        self.met
            .add(self.half_lives, &self.half_lives.factors(time), weight);
        if self.strike_off(time) && self.met.count < self.rough.count {
            self.early = self.mended();
        }
        match self.early {
            Some(_) => ControlFlow::Break(()),
            None => ControlFlow::Continue(()),
        }
    }

    /// The rough totals with their doubtful lanes replaced, if the events still to come are too old
    /// to show in those lanes, whatever their weights.
    fn mended(&self) -> Option<Totals> {
        let last_awaited = self.awaited.keys().next_back();
        let all_before =
            Timestamp::of_bucket(last_awaited.map_or(self.first_day, |day| day + 1), DAY);
        let most_weight = (self.rough.count - self.met.count) as f64 * limits::WEIGHT;
        let mut mended = self.rough;
        for lane in (0..LANES).filter(|&lane| !self.rough.is_trusted(lane)) {
            let exponent = |time: Timestamp| self.half_lives.exponent(lane, time);
            let lag = |time: Timestamp| exponent(time) - exponent(self.rough.landmark);
            let sum = self.met.sums[lane] * shrink(lag(self.met.landmark));
            // An event adds up to twice its weight, at the scale of its own whole half-life.
            let most_to_come = 2.0 * most_weight * shrink(lag(all_before));
            if sum < SMALLEST_SUM || most_to_come > sum * f64::EPSILON {
                return None;
            }
            mended.sums[lane] = sum;
        }
        Some(mended)
    }

    pub(super) fn finish(self) -> Totals {
        if let Some(early) = self.early {
            return early;
        }
        // Events that retention has dropped are in the sums alone, unless those have nothing left
        // of them.
        if self.met.count == self.rough.count || self.rough.is_only_error() {
            Totals {
                count: self.rough.count,
                ..self.met
            }
        } else {
            self.rough
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::SignalCell;
    use super::*;
    use crate::model::{HOUR, Micros};

    #[test]
    fn a_retraction_on_an_item_that_had_gone_quiet_reads_only_its_last_days() {
        let lengths = [HOUR, DAY, DAY.times(7)];
        let half_lives = HalfLives::new(lengths.into_iter());
        let guard = &crate::lockfree::pin();
        let mut rng = fastrand::Rng::with_seed(3);
        for quiet_days in [1, 3, 10, 50] {
            let start = Timestamp::from_secs(1_700_000_000);
            // Over 100 days, each up to a day late.
            let events: Vec<(Timestamp, f64)> = (0..10_000)
                .map(|at| {
                    let offset = Micros(DAY.0 / 100 * at - rng.i64(0..DAY.0));
                    (start.plus(offset), rng.f64() * 10.0)
                })
                .collect();
            let [cell, untouched] = [(); 2].map(|()| SignalCell::default());
            for &(time, weight) in &events {
                for cell in [&cell, &untouched] {
                    cell.add(&half_lives, &half_lives.factors(time), weight, guard);
                }
            }
            let now = start.plus(DAY.times(100 + quiet_days));
            cell.add(&half_lives, &half_lives.factors(now), 1.0, guard);

            let mut read = 0;
            let remaining = |visit: &mut EventVisitor<'_>| {
                let mut newest_first = events.iter().rev().inspect(|_| read += 1);
                let _stopped = newest_first.try_for_each(|&(time, weight)| visit(time, weight));
            };
            cell.subtract(&half_lives, now, 1.0, now, remaining, guard);
            assert_eq!(
                read < 1000,
                quiet_days < 50,
                "{read} after {quiet_days} days"
            );
            for lane in 0..lengths.len() {
                let [found, expected] =
                    [&cell, &untouched].map(|cell| cell.decayed(&half_lives, lane));
                let scale = ((found.exponent - expected.exponent) as f64).exp2();
                let error = found.mantissa * scale / expected.mantissa - 1.0;
                assert!(error.abs() < 1e-10, "{error} in lane {lane}");
            }
        }
    }
}
