//! Merges and purges that are under way. `specs/handovers.md` describes them.
//!
//! A **handover** takes one user's signals away, a few at a time: to an heir in a merge, and out of
//! every score in a purge. Only who is involved is stored. What is left to do is whatever the user's
//! history and sets still hold.

mod pending;

pub(crate) use pending::{PendingEvent, PendingEvents};

use super::{Counter, State};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal, Result, UserOrd};
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// A step should hold the writer lock for about this long.
const STEP_TIME: Duration = Duration::from_millis(2);
const SMALLEST_STEP: u32 = if cfg!(test) { 2 } else { 16 };
/// Purging an event can take a thousand times as long as purging the one before, if its item has to
/// be counted again. So a purge's steps stay small, however quick they have been.
const LARGEST_PURGE_STEP: u32 = if cfg!(test) { 3 } else { 256 };
const LARGEST_MERGE_STEP: u32 = if cfg!(test) { 3 } else { 2048 };

/// One merge or purge.
pub(crate) struct Handover {
    /// It rises with each handover since the opening.
    pub(crate) number: u64,
    pub(crate) from: UserOrd,
    /// `None` in a purge.
    pub(crate) heir: Option<UserOrd>,
    /// `None` until they have been read from the history.
    events: Option<PendingEvents>,
    /// The items that were dealt with before then, which a reading that was under way may still have.
    settled: Vec<ItemOrd>,
    /// How many signals to ask of the next step. Applying a record never reads it.
    pub(crate) step_size: u32,
}

impl Handover {
    pub(crate) fn new(from: UserOrd, heir: Option<UserOrd>) -> Self {
        Self {
            number: 0,
            from,
            heir,
            events: None,
            settled: Vec::new(),
            step_size: SMALLEST_STEP,
        }
    }

    pub(crate) fn has_events(&self) -> bool {
        self.events.is_some()
    }

    /// Sizes the next step by how long the last one took.
    pub(crate) fn pace(&mut self, took: Duration) {
        let largest = match self.heir {
            Some(_) => LARGEST_MERGE_STEP,
            None => LARGEST_PURGE_STEP,
        };
        let factor = STEP_TIME.div_duration_f64(took).min(2.0);
        let size = f64::from(self.step_size) * factor;
        self.step_size = (size as u32).clamp(SMALLEST_STEP, largest);
    }

    fn people(&self) -> impl Iterator<Item = UserOrd> + use<> {
        std::iter::once(self.from).chain(self.heir)
    }
}

/// What can be known of the handovers without the writer lock.
#[derive(Default)]
pub(crate) struct HandoverCounts {
    /// The number of the last to begin.
    pub(crate) begun: Counter,
    pub(crate) pending: Counter,
    /// How many steps have been applied.
    pub(crate) steps: Counter,
    /// The memory of the events that have been read for them.
    pub(crate) bytes: Counter,
}

/// The handovers that have not ended, from the oldest. No user who is handed over is also an heir.
pub(crate) struct Handovers {
    pending: VecDeque<Handover>,
    /// Each person who is part of one, with its number.
    involved: BTreeSet<(UserOrd, u64)>,
    counts: Arc<HandoverCounts>,
}

impl Handovers {
    pub(super) fn new(counts: &Arc<HandoverCounts>) -> Self {
        Self {
            pending: VecDeque::new(),
            involved: BTreeSet::new(),
            counts: Arc::clone(counts),
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Handover> {
        self.pending.iter()
    }

    /// The first with a higher number, unless it must wait for another.
    pub(crate) fn ready_after(&self, number: u64) -> Option<&Handover> {
        let at = self.pending.partition_point(|it| it.number <= number);
        let next = self.pending.get(at)?;
        (self.first_due(next).number == next.number).then_some(next)
    }

    /// Those that someone is part of, on either side.
    pub(crate) fn involving(&self, person: UserOrd) -> impl Iterator<Item = &Handover> {
        let numbers = self.involved.range((person, 0)..=(person, u64::MAX));
        numbers.filter_map(|&(_, number)| self.get(number))
    }

    /// The handover that must go on before this one can. Merges into one heir keep their order.
    pub(crate) fn first_due<'h>(&'h self, handover: &'h Handover) -> &'h Handover {
        let of_heir = handover.heir.and_then(|heir| self.involving(heir).next());
        of_heir.unwrap_or(handover)
    }

    fn place_of(&self, number: u64) -> Option<usize> {
        self.pending
            .binary_search_by_key(&number, |it| it.number)
            .ok()
    }

    pub(crate) fn get(&self, number: u64) -> Option<&Handover> {
        self.pending.get(self.place_of(number)?)
    }

    pub(crate) fn get_mut(&mut self, number: u64) -> Option<&mut Handover> {
        let at = self.place_of(number)?;
        self.pending.get_mut(at)
    }

    pub(crate) fn push(&mut self, mut handover: Handover) {
        self.counts.begun.add(1);
        self.counts.pending.add(1);
        handover.number = self.counts.begun.get();
        for person in handover.people() {
            self.involved.insert((person, handover.number));
        }
        self.pending.push_back(handover);
    }

    /// Gives a handover its events, unless it has them or has ended.
    pub(crate) fn supply(&mut self, number: u64, mut events: PendingEvents) {
        let bytes = events.bytes();
        if let Some(handover) = self.get_mut(number).filter(|it| it.events.is_none()) {
            for item in std::mem::take(&mut handover.settled) {
                events.take_item(item);
            }
            handover.events = Some(events);
            self.counts.bytes.add(bytes as i64);
        }
    }

    /// The events of a handover, unless it has ended. They have usually been read beside the log,
    /// and are read now if not.
    pub(crate) fn events(
        &mut self,
        number: u64,
        state: &State,
    ) -> Result<Option<&mut PendingEvents>> {
        if let Some(unread) = self.get(number).filter(|it| !it.has_events()) {
            self.supply(
                number,
                PendingEvents::read(state, unread.from, unread.heir)?,
            );
        }
        Ok(self.get_mut(number).and_then(|it| it.events.as_mut()))
    }

    /// Takes a merge's events on one item out of their turn, without reading all the others.
    pub(crate) fn take_item(
        &mut self,
        number: u64,
        item: ItemOrd,
        state: &State,
    ) -> Result<Vec<PendingEvent>> {
        let Some(handover) = self.get_mut(number) else {
            return Ok(Vec::new());
        };
        Ok(match (&mut handover.events, handover.heir) {
            (_, None) => Vec::new(),
            (Some(events), Some(_)) => events.take_item(item),
            (None, Some(heir)) => {
                handover.settled.push(item);
                PendingEvents::read_item(state, handover.from, heir, item)?
            }
        })
    }

    pub(crate) fn remove(&mut self, number: u64) {
        let Some(ended) = self.place_of(number).and_then(|at| self.pending.remove(at)) else {
            return;
        };
        for person in ended.people() {
            self.involved.remove(&(person, number));
        }
        self.counts.pending.add(-1);
        let bytes = ended.events.as_ref().map_or(0, PendingEvents::bytes);
        self.counts.bytes.add(-(bytes as i64));
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(&self.pending, |out, handover| {
            out.put_ordinal(handover.from);
            out.put_option(handover.heir, Encode::put_ordinal);
        });
    }

    /// For a table of this many `people`.
    pub(super) fn load(&mut self, reader: &mut Reader<'_>, people: u32) -> Decoded<()> {
        let read = |reader: &mut Reader<'_>| {
            Ok(Handover::new(
                reader.ordinal()?,
                reader.option(Reader::ordinal)?,
            ))
        };
        for handover in reader.list::<_, Vec<Handover>>(read)? {
            let is_sound = handover.people().all(|person| person.get() < people)
                && handover.heir != Some(handover.from);
            if !is_sound {
                return Err(Malformed);
            }
            self.push(handover);
        }
        Ok(())
    }
}
