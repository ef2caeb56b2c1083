//! Events that wait to be written in time order.
//!
//! Scores do not depend on the order of events, but what `for_you` learns does.

use super::sorter::Sorter;
use anyhow::{Context, Result};
use ebbdb::{Id, Signal, Timestamp};

/// Sorts an event with no time, which counts as now, after every other.
pub(super) const UNDATED: i64 = i64::MAX;
/// The texts are the kind, the item, the user, the event id and the cohorts.
const TEXTS: usize = 5;
/// Starts a restored event's cohorts, and ends each. No name has a control character.
const COHORT_MARK: char = '\n';

/// Where an event comes from: the database, or the file at this place from 1.
pub(super) type Origin = u16;
pub(super) const DATABASE: Origin = 0;

/// What is known of a row before it is compared with anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    New,
    /// The database knows its event id, and so will drop it.
    KnownId,
    /// It is in the database, and is only here to be compared with. So are the rows at the start of
    /// a file that has grown.
    Stored,
}

impl Standing {
    /// In the order of their codes.
    const ALL: [Self; 3] = [Self::New, Self::KnownId, Self::Stored];
}

/// An event in the spool.
pub(super) struct Spooled<'r> {
    /// In microseconds, or [`UNDATED`].
    pub(super) time: i64,
    pub(super) origin: Origin,
    pub(super) standing: Standing,
    pub(super) weight: f64,
    pub(super) kind: &'r str,
    pub(super) item: &'r str,
    /// Each of these is empty if the event has none.
    pub(super) user: &'r str,
    pub(super) event_id: &'r str,
    cohorts: &'r str,
}

impl<'r> Spooled<'r> {
    /// A record is the origin, the standing, the weight, a `u16` length for each text, and then the
    /// texts.
    #[inline]
    fn decode(time: i64, record: &'r [u8]) -> Option<Self> {
        let (origin, rest) = record.split_first_chunk()?;
        let (&standing, rest) = rest.split_first()?;
        let (weight, rest) = rest.split_first_chunk()?;
        let (lengths, rest) = rest.split_at_checked(TEXTS * size_of::<u16>())?;
        let mut rest = std::str::from_utf8(rest).ok()?;
        let mut texts = [""; TEXTS];
        for (text, &len) in texts.iter_mut().zip(lengths.as_chunks().0) {
            (*text, rest) = rest.split_at_checked(u16::from_le_bytes(len).into())?;
        }
        let [kind, item, user, event_id, cohorts] = texts;
        Some(Self {
            time,
            origin: Origin::from_le_bytes(*origin),
            standing: *Standing::ALL.get(usize::from(standing))?,
            weight: f64::from_le_bytes(*weight),
            kind,
            item,
            user,
            event_id,
            cohorts,
        })
    }

    #[inline]
    pub(super) fn to_signal(&self) -> Signal {
        let unless_empty = |id: &str| (!id.is_empty()).then(|| Id::from(id));
        let mut signal = Signal::new(self.kind, self.item);
        signal.weight = self.weight;
        signal.user = unless_empty(self.user);
        signal.event_id = unless_empty(self.event_id);
        signal.time = (self.time != UNDATED).then(|| Timestamp::from_micros(self.time));
        if let Some(names) = self.cohorts.strip_prefix(COHORT_MARK) {
            signal = signal.restored(names.split_terminator(COHORT_MARK));
        }
        signal
    }
}

/// The key that a signal is sorted by.
#[inline]
pub(super) fn time_of(signal: &Signal) -> i64 {
    signal.time.map_or(UNDATED, Timestamp::as_micros)
}

#[inline]
fn encode(signal: &Signal, origin: Origin, standing: Standing, out: &mut Vec<u8>) {
    let user = signal.user.as_ref().map_or("", Id::as_str);
    let event_id = signal.event_id.as_ref().map_or("", Id::as_str);
    let mut cohorts = String::new();
    if let Some(names) = signal.restored_cohorts() {
        cohorts.push(COHORT_MARK);
        for name in names {
            cohorts.push_str(name);
            cohorts.push(COHORT_MARK);
        }
    }
    let texts: [&str; TEXTS] = [
        signal.kind(),
        signal.item.as_str(),
        user,
        event_id,
        &cohorts,
    ];
    let lengths = texts.map(|text| (text.len() as u16).to_le_bytes());

    out.extend_from_slice(&origin.to_le_bytes());
    out.push(standing as u8);
    out.extend_from_slice(&signal.weight.to_le_bytes());
    out.extend_from_slice(lengths.as_flattened());
    for text in texts {
        out.extend_from_slice(text.as_bytes());
    }
}

#[derive(Default)]
pub(super) struct Spool(Sorter);

impl Spool {
    /// Takes a signal that has passed the library's checks, so that no text of it is long.
    #[inline]
    pub(super) fn push(
        &mut self,
        signal: &Signal,
        origin: Origin,
        standing: Standing,
    ) -> Result<()> {
        self.0
            .push(time_of(signal), |out| encode(signal, origin, standing, out))
    }

    /// Visits the events by time, and those with one time in the order they came.
    pub(super) fn each(&mut self, mut visit: impl FnMut(Spooled<'_>) -> Result<()>) -> Result<()> {
        self.0.each(&mut |time, record| {
            visit(Spooled::decode(time, record).context("a temporary file of events is damaged")?)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_stably_through_runs_and_merges_of_runs() {
        let mut rng = fastrand::Rng::with_seed(3);
        let signal = |n: u32| match rng.i64(-5..40) {
            0 => Signal::new("view", n),
            1 => Signal::new("view", n).restored(["a", "b"].into_iter().take(n as usize % 3)),
            time => Signal::new("like", n)
                .user("é")
                .event_id(n)
                .weight(0.5)
                .at(Timestamp::from_secs(time)),
        };
        let mut signals: Vec<Signal> = (0..500).map(signal).collect();
        let mut spool = Spool::default();
        for signal in &signals {
            spool.push(signal, 1, Standing::New).unwrap();
        }
        signals.sort_by_key(time_of);
        for _ in 0..2 {
            let mut sorted = Vec::new();
            let keep = |event: Spooled<'_>| {
                sorted.push(event.to_signal());
                Ok(())
            };
            spool.each(keep).unwrap();
            assert_eq!(sorted, signals);
        }
    }
}
