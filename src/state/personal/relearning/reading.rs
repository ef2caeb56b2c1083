//! One pass over the history, which keeps the newest events and gives each item its trend.

use crate::model::{ItemOrd, Ordinal, Result, Timestamp, mix};
use crate::state::history::ITEMS_PER_PAGE;
use crate::state::personal::trends::Trend;
use crate::state::personal::{Popularity, Reaction, minute};
use crate::state::{Era, Event, ReadGuard, State};
use std::cmp::Reverse;

/// A user's signal of a positive or a negative kind.
pub(super) struct PastEvent {
    pub(super) reaction: Reaction,
    /// The user's serial number, since their ordinal may pass to someone else.
    pub(super) serial: u32,
}

impl PastEvent {
    /// The history does not say in which order the events of one moment came. Taking them by item
    /// would make that look like a habit.
    fn newest_first(&self) -> Reverse<(Timestamp, u64, bool)> {
        let Reaction { item, time, .. } = self.reaction;
        let shuffled = mix((u64::from(self.serial) << 32) | u64::from(item.get()));
        Reverse((time, shuffled, self.reaction.is_repeat))
    }
}

pub(super) struct Reading {
    /// The pages of the history that are left.
    pages: std::ops::Range<u32>,
    most_events: usize,
    events: Vec<PastEvent>,
}

impl Reading {
    pub(super) fn new(state: &State, most_events: usize) -> Self {
        Self {
            pages: 0..state.items.ids.len().div_ceil(ITEMS_PER_PAGE),
            most_events,
            events: Vec::new(),
        }
    }

    fn keep_newest(&mut self) {
        self.events.sort_by_key(PastEvent::newest_first);
        self.events.truncate(self.most_events);
    }

    /// Reads one page. Once none is left, it gives the events, from the newest.
    pub(super) fn step(
        &mut self,
        state: &State,
        era: Era,
        guard: &ReadGuard,
    ) -> Result<Option<Vec<PastEvent>>> {
        let Some(page) = self.pages.next() else {
            self.keep_newest();
            return Ok(Some(std::mem::take(&mut self.events)));
        };
        let mut first_signals = [None; ITEMS_PER_PAGE as usize];
        let _scanning = state.long_scans.read();
        let note = |event: &Event| -> Result<()> {
            // It is loaded after the event, so that it has the event's kind.
            let layout = state.layout.load();
            let kind = layout.registry.kinds.get(usize::from(event.kind));
            let Some(reaction) = kind.and_then(|kind| Reaction::of(event, kind)) else {
                return Ok(());
            };
            let first = &mut first_signals[(event.item.get() % ITEMS_PER_PAGE) as usize];
            *first = Some(event.time.min(first.unwrap_or(event.time)));
            if let Some(user) = event.user {
                let serial = state.people.serial(user);
                self.events.push(PastEvent { reaction, serial });
            }
            if self.events.len() >= 2 * self.most_events {
                self.keep_newest();
            }
            Ok(())
        };
        state.history.scan_page(page, &state.items, note)?;
        let items = (page * ITEMS_PER_PAGE..).map(ItemOrd::new);
        set_trends(items.zip(first_signals), state, era, guard);
        Ok(None)
    }

    pub(super) fn bytes(&self) -> usize {
        self.events.capacity() * size_of::<PastEvent>()
    }
}

/// Gives each item the scores of its cells, and the time of its first retained signal.
fn set_trends(
    first_signals: impl Iterator<Item = (ItemOrd, Option<Timestamp>)>,
    state: &State,
    era: Era,
    guard: &ReadGuard,
) {
    let Some(latest) = state.latest() else { return };
    let layout = state.layout.load();
    let scores_of = Popularity::scores_from_cells(&state.items, &layout, latest, guard);
    let horizon = state.history.horizon();
    let tables = &state.personal.tables;
    let _learner = state.personal.lock_for_relearning();
    for (item, first_signal) in first_signals {
        if !tables.eras.holds(item, era) || !state.items.header(item).exists() {
            continue;
        }
        let scores = scores_of(item);
        let has_had_signals = scores.iter().any(|&score| score != 0.0);
        if let Some(first) = first_signal.or(has_had_signals.then_some(horizon)) {
            tables.trends.change(item, guard, |trend| {
                *trend = Trend::new(minute(first), minute(latest), scores);
            });
        }
    }
}
