//! Finding the rows that repeat an event of the database, or of an earlier file.
//!
//! Two events are the same if their kinds, items, users, times and weights are. Where a file has
//! one of them several times, only as many are repeats as the database or one earlier file has.

use super::spool::{DATABASE, Origin, Spool, Spooled, UNDATED};
use anyhow::Result;
use roaring::RoaringTreemap;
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

/// How one file is compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Against {
    Nothing,
    Database,
    /// The database and the earlier files.
    All,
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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    hash: u64,
    origin: Origin,
    /// Its place among the files' events.
    place: u64,
    is_vague: bool,
    is_repeat: bool,
}

/// What is known of a file before it is compared.
#[derive(Clone, Copy)]
pub(super) struct Compared {
    pub(super) against: Against,
    /// The time of its last event.
    pub(super) last: i64,
}

/// Goes through the events one instant at a time.
struct Comparer<'f> {
    /// One for each file.
    files: &'f [Compared],
    time: i64,
    instant: Vec<Event>,
    places: u64,
    /// For each origin, how many events it has had before this instant, and how many of those are
    /// not repeats.
    seen: Vec<u64>,
    kept: Vec<u64>,
    found: Comparison,
}

pub(super) fn compare(spool: &mut Spool, files: &[Compared]) -> Result<Comparison> {
    let origins = files.len() + 1;
    let mut comparer = Comparer {
        files,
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
        self.instant.push(Event {
            hash: foldhash::quality::FixedState::default().hash_one(content),
            origin: event.origin,
            place: self.places,
            is_vague: event.user.is_empty() || event.time == UNDATED,
            is_repeat: false,
        });
        self.places += u64::from(event.origin != DATABASE);
    }

    fn end_instant(&mut self) {
        let mut instant = std::mem::take(&mut self.instant);
        instant.sort_unstable();
        for same in instant.chunk_by_mut(|one, other| one.hash == other.hash) {
            self.mark_repeats(same);
        }

        instant.sort_unstable_by_key(|event| event.place);
        let mut started = Vec::new();
        for of_file in instant.chunk_by(|one, other| one.origin == other.origin) {
            let origin = usize::from(of_file[0].origin);
            let Some(file) = origin.checked_sub(1).map(|at| self.files[at]) else {
                continue;
            };
            let has_repeats = of_file.iter().any(|event| event.is_repeat);
            // Counts take a sum over the files, so they are only taken where a span needs them.
            if has_repeats || self.seen[origin] == 0 || self.time == file.last {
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

    /// `same` are equal events, in the order of their origins.
    fn mark_repeats(&mut self, same: &mut [Event]) {
        let mut in_database = 0;
        let mut most_earlier = 0;
        for copies in same.chunk_by_mut(|one, other| one.origin == other.origin) {
            let count = copies.len();
            self.found.twins += count as u64 - 1;
            let file = usize::from(copies[0].origin).checked_sub(1);
            let known = match file.map(|at| self.files[at].against) {
                None => {
                    in_database = count;
                    0
                }
                Some(Against::Nothing) => 0,
                Some(Against::Database) => in_database,
                Some(Against::All) => most_earlier,
            };
            for event in copies.iter_mut().take(known) {
                event.is_repeat = true;
            }
            most_earlier = most_earlier.max(count);
        }
    }

    fn count(&mut self, event: &Event) {
        let origin = usize::from(event.origin);
        self.found.events += 1;
        self.seen[origin] += 1;
        self.kept[origin] += u64::from(!event.is_repeat);
        if event.is_repeat {
            self.found.repeats.insert(event.place);
            let common = &mut self.found.common[origin];
            common.repeats += 1;
            common.vague += u64::from(event.is_vague);
        }
    }

    fn counts(&self, origin: usize) -> Counts {
        let earlier_origins = match self.files[origin - 1].against {
            Against::All => origin,
            Against::Database | Against::Nothing => 1,
        };
        Counts {
            own: self.seen[origin],
            earlier: self.kept[..earlier_origins].iter().sum(),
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
