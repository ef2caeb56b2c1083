//! Something that happened to an item.

use super::{Error, Id, Registry, Result, Text, Timestamp, limits};

use std::sync::Arc;

/// One event: a view, a like, a skip.
///
/// ```
/// # use ebbdb::Signal;
/// let signal = Signal::new("like", "post-1")
///     .user("bo")
///     .event_id("request-81");
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Signal {
    pub(crate) kind: Text,
    /// The item that it happened to.
    pub item: Id,
    /// Who did it, if anyone is known.
    pub user: Option<Id>,
    /// When it happened. By default, when the database takes it.
    pub time: Option<Timestamp>,
    /// What it adds to decayed scores. It adds one to counts, whatever its weight.
    pub weight: f64,
    /// Makes retries safe: the same id counts once within the dedup window.
    pub event_id: Option<Id>,
    /// See [`Signal::restored`]. A thin pointer, since nearly every signal has none.
    pub(crate) restored: Option<Arc<Vec<String>>>,
}

impl Signal {
    /// A signal of weight 1. An unknown item is created, with nothing but its id.
    #[inline]
    pub fn new(kind: impl AsRef<str>, item: impl Into<Id>) -> Self {
        Self {
            kind: kind.as_ref().into(),
            item: item.into(),
            user: None,
            time: None,
            weight: 1.0,
            event_id: None,
            restored: None,
        }
    }

    /// The name of its kind.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// Sets the user.
    #[must_use]
    #[inline]
    pub fn user(self, user: impl Into<Id>) -> Self {
        Self {
            user: Some(user.into()),
            ..self
        }
    }

    /// Sets the time. Up to five minutes ahead of the clock is taken as now.
    #[must_use]
    #[inline]
    pub fn at(self, time: impl Into<Timestamp>) -> Self {
        Self {
            time: Some(time.into()),
            ..self
        }
    }

    /// Sets the weight, from 0 to 10^15.
    #[must_use]
    #[inline]
    pub fn weight(self, weight: f64) -> Self {
        Self { weight, ..self }
    }

    /// Sets the event id.
    #[must_use]
    #[inline]
    pub fn event_id(self, id: impl Into<Id>) -> Self {
        Self {
            event_id: Some(id.into()),
            ..self
        }
    }

    /// Marks it as a signal that has already counted in another database, in these cohorts.
    ///
    /// It counts in them and in no others, whatever its user's attributes are now, and even if it
    /// repeats a once-per-user kind. A cohort that the schema lacks is passed over.
    /// [`Db::export`](crate::Db::export) marks the signals that need it.
    #[must_use]
    pub fn restored(self, cohorts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            restored: Some(Arc::new(cohorts.into_iter().map(Into::into).collect())),
            ..self
        }
    }

    /// The cohorts given to [`Signal::restored`], if it was called.
    pub fn restored_cohorts(&self) -> Option<&[String]> {
        self.restored.as_deref().map(Vec::as_slice)
    }

    /// Checks all but the kind, and returns the time at which the signal counts.
    #[inline]
    pub(crate) fn check(&self, now: Timestamp) -> Result<Timestamp> {
        self.item.check("item id")?;
        if let Some(user) = &self.user {
            user.check("user id")?;
        }
        if let Some(id) = &self.event_id {
            id.check("event id")?;
        }
        if let Some(cohorts) = self.restored_cohorts() {
            Error::bound(
                "the number of a signal's cohorts",
                cohorts.len(),
                limits::COHORTS,
            )?;
            for name in cohorts {
                Registry::check_name("cohort name", name)?;
            }
        }
        if !(0.0..=limits::WEIGHT).contains(&self.weight) {
            let problem = format!(
                "{} is not from 0 to 1e15; to take a signal back, retract it",
                self.weight
            );
            return Err(Error::invalid("weight", problem));
        }
        let time = self.time.unwrap_or(now);
        if time > now.plus(limits::CLOCK_SKEW) {
            return Err(future_time_error(time, now));
        }
        if !(limits::EARLIEST_EVENT..limits::LATEST_EVENT).contains(&time.min(now)) {
            return Err(Error::invalid(
                "event time",
                format!("{time} is outside the years 1900 to 2199; check its unit and the clock"),
            ));
        }
        Ok(time.min(now))
    }
}

/// The error for a time that is ahead of the clock, with a guess at the mistake behind it.
#[cold]
fn future_time_error(time: Timestamp, now: Timestamp) -> Error {
    let times_too_large = time.0 / now.0.max(1);
    let hint = match times_too_large {
        ..100 => "check the sender's clock and time zone",
        100..10_000 if time.0 < i64::MAX => {
            "it is about 1,000 times too large: were milliseconds given as seconds?"
        }
        _ => "it is far too large: were microseconds or nanoseconds given as a longer unit?",
    };
    Error::FutureTime { time, now, hint }
}
