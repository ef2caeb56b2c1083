//! Finding the rows that repeat an event of the database, or of an earlier file.
//!
//! Two events are the same if their kinds, items, users, times and weights are. Where a file has
//! one of them several times, only as many are repeats as the database or one earlier file has.
//!
//! Some rows are known to be there already: by their ids, or as the start of a file that has grown.
//! Each of those accounts for one earlier event, and both are then left out of every count.

use super::spool::{DATABASE, Origin, Spool, Spooled, Standing, UNDATED};
use anyhow::Result;
use roaring::RoaringTreemap;
use std::collections::HashSet;
use std::hash::BuildHasher;

/// How many events there are, up to some time or within a span.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// Those of one file.
    pub(super) own: u64,
    /// Those of the database and of earlier files, less their own repeats.
    pub(super) earlier: u64,
}

impl Counts {
    fn since(self, start: Self) -> Self {
        Self {
            own: self.own - start.own,
            earlier: self.earlier - start.earlier,
        }
    }
}

/// A span of time, with the counts before it and at its end.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) first: i64,
    pub(super) last: i64,
    pub(super) before: Counts,
    pub(super) after: Counts,
}

impl Span {
    pub(super) fn counts(&self) -> Counts {
        self.after.since(self.before)
    }
}

/// What a file has in common with the database and the earlier files.
#[derive(Clone, Default)]
pub(super) struct Common {
    pub(super) repeats: u64,
    /// How many of those have no user or no time, and so could more easily be other events.
    pub(super) vague: u64,
    /// Whether some row that is no repeat is earlier than one that is.
    pub(super) fills_gaps: bool,
    /// From the first repeat to the last.
    pub(super) span: Option<Span>,
    /// From the file's first event to its last.
    pub(super) extent: Option<Span>,
}

pub(super) struct Comparison {
    /// One for each origin.
    pub(super) common: Vec<Common>,
    /// The places of the repeats, among the files' events in time order.
    pub(super) repeats: RoaringTreemap,
    /// How many events there are, and how many are the same as another from their own origin.
    events: u64,
    twins: u64,
}

impl Comparison {
    /// How likely two different events are to look the same, by the evidence of each origin alone.
    pub(super) fn share_of_twins(&self) -> f64 {
        self.twins as f64 / self.events.max(1) as f64
    }
}

#[derive(Clone, Copy)]
struct Event {
    hash: u64,
    /// A hash of its event id, or 0.
    id: u32,
    origin: Origin,
    /// Its place among the files' events.
    place: u64,
    is_vague: bool,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    /// It is known to be there already, or is the event that such a row stands for.
    AccountedFor,
    Kept,
    Repeat,
}

/// Goes through the events one instant at a time.
struct Comparer<'f> {
    /// The time of each file's last new event.
    ends: &'f [i64],
    time: i64,
    instant: Vec<Event>,
    places: u64,
    /// For each origin, how many events it has had before this instant, and how many of those are
    /// not repeats.
    seen: Vec<u64>,
    kept: Vec<u64>,
    found: Comparison,
}

/// `ends` has the time of each file's last new event.
pub(super) fn compare(spool: &mut Spool, ends: &[i64]) -> Result<Comparison> {
    let origins = ends.len() + 1;
    let mut comparer = Comparer {
        ends,
        time: UNDATED,
        instant: Vec::new(),
        places: 0,
        seen: vec![0; origins],
        kept: vec![0; origins],
        found: Comparison {
            common: vec![Common::default(); origins],
            repeats: RoaringTreemap::new(),
            events: 0,
            twins: 0,
        },
    };
    spool.each(|event| {
        comparer.add(&event);
        Ok(())
    })?;
    comparer.end_instant();
    Ok(comparer.found)
}

impl Comparer<'_> {
    fn add(&mut self, event: &Spooled<'_>) {
        if event.time != self.time {
            self.end_instant();
            self.time = event.time;
        }
        let content = (event.kind, event.item, event.user, event.weight.to_bits());
        let hasher = foldhash::quality::FixedState::default();
        let is_known = event.origin != DATABASE && event.standing != Standing::New;
        self.instant.push(Event {
            hash: hasher.hash_one(content),
            id: if event.event_id.is_empty() {
                0
            } else {
                hasher.hash_one(event.event_id) as u32
            },
            origin: event.origin,
            place: self.places,
            is_vague: event.user.is_empty() || event.time == UNDATED,
            fate: if is_known {
                Fate::AccountedFor
            } else {
                Fate::Kept
            },
        });
        self.places += u64::from(event.standing != Standing::Stored);
    }

    fn end_instant(&mut self) {
        let mut instant = std::mem::take(&mut self.instant);
        instant.sort_unstable_by_key(|event| (event.hash, event.origin, event.place));
        for same in instant.chunk_by_mut(|one, other| one.hash == other.hash) {
            if same.len() > 1 {
                self.mark_repeats(same);
            }
        }
        instant.retain(|event| event.fate != Fate::AccountedFor);

        instant.sort_unstable_by_key(|event| event.origin);
        let mut started = Vec::new();
        for of_file in instant.chunk_by(|one, other| one.origin == other.origin) {
            let origin = usize::from(of_file[0].origin);
            let Some(end) = origin.checked_sub(1).map(|at| self.ends[at]) else {
                continue;
            };
            let has_repeats = of_file.iter().any(|event| event.fate == Fate::Repeat);
            // Counts take a sum over the files, so they are only taken where a span needs them.
            if has_repeats || self.seen[origin] == 0 || self.time == end {
                started.push((origin, has_repeats, self.counts(origin)));
                self.found.common[origin].fills_gaps |= has_repeats && self.kept[origin] > 0;
            }
        }
        for event in instant.drain(..) {
            self.count(&event);
        }
        for (origin, has_repeats, before) in started {
            self.extend_spans(origin, has_repeats, before);
        }
        self.instant = instant;
    }

    /// `same` are equal events, in the order of their origins and rows.
    fn mark_repeats(&mut self, same: &mut [Event]) {
        let mut ids = HashSet::new();
        let mut most_earlier: usize = 0;
        let mut most_known = 0;
        for copies in same.chunk_by_mut(|one, other| one.origin == other.origin) {
            self.found.twins += copies.len() as u64 - 1;
            // The database will drop a row that has the id of an earlier file's.
            for event in copies.iter_mut().filter(|event| ids.contains(&event.id)) {
                event.fate = Fate::AccountedFor;
            }
            ids.extend(copies.iter().map(|event| event.id).filter(|&id| id != 0));

            let known = copies
                .iter()
                .filter(|event| event.fate == Fate::AccountedFor)
                .count();
            let new = copies.iter_mut().filter(|event| event.fate == Fate::Kept);
            for event in new.take(most_earlier.saturating_sub(known)) {
                event.fate = Fate::Repeat;
            }
            most_known = most_known.max(known.min(most_earlier));
            most_earlier = most_earlier.max(copies.len());
        }
        let kept = same.iter_mut().filter(|event| event.fate == Fate::Kept);
        for earlier in kept.take(most_known) {
            earlier.fate = Fate::AccountedFor;
        }
    }

    fn count(&mut self, event: &Event) {
        let origin = usize::from(event.origin);
        self.found.events += 1;
        self.seen[origin] += 1;
        if event.fate == Fate::Kept {
            self.kept[origin] += 1;
            return;
        }
        self.found.repeats.insert(event.place);
        let common = &mut self.found.common[origin];
        common.repeats += 1;
        common.vague += u64::from(event.is_vague);
    }

    fn counts(&self, origin: usize) -> Counts {
        Counts {
            own: self.seen[origin],
            earlier: self.kept[..origin].iter().sum(),
        }
    }

    /// Makes a file's spans reach this instant, at whose start the counts were `before`.
    fn extend_spans(&mut self, origin: usize, has_repeats: bool, before: Counts) {
        let here = Span {
            first: self.time,
            last: self.time,
            before,
            after: self.counts(origin),
        };
        let extend = |span: &mut Option<Span>| {
            let span = span.get_or_insert(here);
            span.last = here.last;
            span.after = here.after;
        };
        let common = &mut self.found.common[origin];
        extend(&mut common.extent);
        if has_repeats {
            extend(&mut common.span);
        }
    }
}
