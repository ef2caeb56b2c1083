//! The counts and scores of one item, each as a sum over its events.

use super::{DAY, Event, ItemState, Model};
use crate::{Id, Polarity, SignalKind, Timestamp, Window};
use std::time::Duration;

/// An item as a query sees it: at one time, and perhaps with only one cohort's signals.
#[derive(Clone, Copy)]
pub(crate) struct View<'m> {
    pub(crate) model: &'m Model,
    pub(crate) state: &'m ItemState,
    pub(crate) now: Timestamp,
    pub(crate) cohort: Option<&'static str>,
}

impl View<'_> {
    /// Adds up `value` over the events of `kind`, which may be `net` or `positive`.
    fn sum(&self, kind: &str, value: impl Fn(&Event, &SignalKind) -> f64) -> f64 {
        let mut sum = 0.0;
        for event in &self.state.events {
            if self
                .cohort
                .is_some_and(|cohort| !event.cohorts.contains(cohort))
            {
                continue;
            }
            let defined = self.model.kind(&event.kind);
            let sign = match (kind, defined.polarity) {
                ("net" | "positive", Polarity::Positive) => 1.0,
                ("net", Polarity::Negative) => -1.0,
                _ if event.kind == kind => 1.0,
                _ => continue,
            };
            sum += sign * value(event, &defined);
        }
        sum
    }

    fn count_where(&self, kind: &str, counts: impl Fn(Timestamp) -> bool) -> f64 {
        self.sum(kind, |event, _| f64::from(counts(event.time)))
    }

    pub(crate) fn decayed(&self, kind: &str, half_life: Duration) -> f64 {
        self.sum(kind, |event, defined| {
            if !defined.half_lives.contains(&half_life) || event.weight == 0.0 {
                return 0.0;
            }
            let age = self.now.as_micros() - event.time.as_micros();
            let half_lives = age as f64 / half_life.as_micros() as f64;
            event.weight * (-half_lives).exp2()
        })
    }

    pub(crate) fn count(&self, kind: &str, window: Window) -> f64 {
        let (bucket_seconds, buckets) = match window {
            Window::Hour => (60, 60),
            Window::Day => (3600, 24),
            Window::Week => (3600, 168),
            Window::Month => (86_400, 30),
            _ => (i64::MAX, 1),
        };
        let bucket = |time: Timestamp| time.as_secs().div_euclid(bucket_seconds);
        self.count_where(kind, |time| {
            let buckets_ago = bucket(self.now) - bucket(time);
            (0..buckets).contains(&buckets_ago)
        })
    }

    /// The count in the UTC day that begins at `start`.
    pub(super) fn count_in_day(&self, kind: &str, start: Timestamp) -> f64 {
        self.count_where(kind, |time| (start..start + DAY).contains(&time))
    }

    pub(crate) fn seen_by(&self, user: &Id) -> bool {
        let events = &self.state.events;
        events.iter().any(|event| event.is_by(user))
    }

    pub(crate) fn has_signal(&self, kind: &str, user: &Id) -> bool {
        let mut events = self.state.events.iter();
        events.any(|event| event.is_by(user) && event.kind == kind)
    }

    pub(crate) fn is_live(&self) -> bool {
        let expires_at = self.state.item.expires_at;
        let is_published = self.state.item.publish_at <= Some(self.now);
        is_published && !self.state.archived && expires_at.is_none_or(|expires| expires > self.now)
    }
}
