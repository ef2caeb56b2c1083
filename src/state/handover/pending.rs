//! The events that a handover has yet to deal with.
//!
//! They are read from the history once, and kept in memory. Reading them again at any point, as after
//! a crash, gives what is left in the same order.

use crate::model::{ItemOrd, KindId, Result, UserOrd};
use crate::state::{Entry, State};
use std::ops::ControlFlow;

/// An event, with what its **group** says of it: the user's events of its kind on its item.
#[derive(Clone, Copy)]
pub(crate) struct PendingEvent {
    pub(crate) entry: Entry,
    /// Its weight, with those of the group's events that follow it.
    pub(crate) weight_left: f32,
    pub(crate) ends_group: bool,
}

fn group_of(entry: &Entry) -> (KindId, ItemOrd) {
    (entry.event.kind, entry.event.item)
}

/// A merge has them by group, and a purge in the order of their arrival.
#[derive(Default)]
pub(crate) struct PendingEvents {
    events: Vec<PendingEvent>,
    is_taken: Vec<bool>,
    /// All before this place have been taken.
    next: usize,
}

impl State {
    /// Whether the item of an entry has not been deleted.
    pub(crate) fn still_has_item(&self, entry: &Entry) -> bool {
        let item = entry.event.item;
        self.items.numbering.eras.holds(item, entry.era) && self.items.header(item).exists()
    }
}

impl PendingEvents {
    /// Reads the events of a handover `from` a user. `None` if there are more than `most`.
    pub(crate) fn read(
        state: &State,
        from: UserOrd,
        heir: Option<UserOrd>,
        most: usize,
    ) -> Result<Option<Self>> {
        let kinds = state.layout.load().registry.kinds.len();
        let mut events = Vec::new();
        state.history.entries_of_user(from, kinds, |entry| {
            if state.still_has_item(entry) {
                events.push(PendingEvent {
                    entry: *entry,
                    weight_left: 0.0,
                    ends_group: false,
                });
            }
            if events.len() > most {
                return ControlFlow::Break(());
            }
            ControlFlow::Continue(())
        })?;
        if events.len() > most {
            return Ok(None);
        }

        events.reverse();
        match heir {
            Some(_) => events.sort_by_key(|it| group_of(&it.entry)),
            None => events.sort_by_key(|PendingEvent { entry, .. }| {
                (entry.arrival, entry.event.time, group_of(entry))
            }),
        }
        describe_groups(&mut events);
        Ok(Some(Self {
            is_taken: vec![false; events.len()],
            events,
            next: 0,
        }))
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    pub(crate) fn take_next(&mut self) -> Option<PendingEvent> {
        let at = (self.next..self.len()).find(|&at| !self.is_taken[at])?;
        self.next = at + 1;
        self.is_taken[at] = true;
        Some(self.events[at])
    }

    /// Takes what is left of one group of a merge, out of its turn.
    pub(crate) fn take_group(&mut self, kind: KindId, item: ItemOrd) -> Vec<PendingEvent> {
        let start = self
            .events
            .partition_point(|it| group_of(&it.entry) < (kind, item));
        let end = self
            .events
            .partition_point(|it| group_of(&it.entry) <= (kind, item));
        let mut taken = Vec::new();
        for at in start..end {
            if !std::mem::replace(&mut self.is_taken[at], true) {
                taken.push(self.events[at]);
            }
        }
        taken
    }

    pub(super) fn bytes(&self) -> usize {
        self.events.capacity() * size_of::<PendingEvent>() + self.is_taken.len()
    }
}

fn describe_groups(events: &mut [PendingEvent]) {
    let mut weights: foldhash::HashMap<(KindId, ItemOrd), f64> = Default::default();
    for pending in events.iter_mut().rev() {
        let later = weights.get(&group_of(&pending.entry)).copied();
        let weight_left = later.unwrap_or(0.0) + pending.entry.event.weight;
        weights.insert(group_of(&pending.entry), weight_left);
        pending.weight_left = weight_left as f32;
        pending.ends_group = later.is_none();
    }
}
