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

fn group_of(entry: &Entry) -> (ItemOrd, KindId) {
    (entry.event.item, entry.event.kind)
}

/// A merge has them by group, and a purge in the order of their arrival.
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

/// The user's events on the items that are `wanted`, from the last. It stops after `most`.
fn read_entries(
    state: &State,
    from: UserOrd,
    wanted: impl Fn(ItemOrd) -> bool,
    most: usize,
) -> Result<Vec<PendingEvent>> {
    let kinds = state.layout.load().registry.kinds.len();
    let mut events = Vec::new();
    state.history.entries_of_user(from, kinds, |entry| {
        if wanted(entry.event.item) && state.still_has_item(entry) {
            events.push(PendingEvent {
                entry: *entry,
                weight_left: 0.0,
                ends_group: false,
            });
        }
        if events.len() >= most {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    })?;
    Ok(events)
}

impl PendingEvents {
    /// Reads the events of a handover `from` a user.
    pub(crate) fn read(state: &State, from: UserOrd, heir: Option<UserOrd>) -> Result<Self> {
        let events = read_entries(state, from, |_| true, usize::MAX)?;
        Ok(Self::in_order(events, heir))
    }

    /// The same, or `None` if there are more than `most`.
    pub(crate) fn read_few(
        state: &State,
        from: UserOrd,
        heir: Option<UserOrd>,
        most: usize,
    ) -> Result<Option<Self>> {
        let events = read_entries(state, from, |_| true, most + 1)?;
        Ok((events.len() <= most).then(|| Self::in_order(events, heir)))
    }

    /// What [`Self::take_item`] would give, without keeping or sorting the user's other events.
    pub(super) fn read_item(
        state: &State,
        from: UserOrd,
        heir: UserOrd,
        item: ItemOrd,
    ) -> Result<Vec<PendingEvent>> {
        let events = read_entries(state, from, |other| other == item, usize::MAX)?;
        Ok(Self::in_order(events, Some(heir)).events)
    }

    fn in_order(mut events: Vec<PendingEvent>, heir: Option<UserOrd>) -> Self {
        events.reverse();
        match heir {
            Some(_) => events.sort_by_key(|it| group_of(&it.entry)),
            None => events.sort_by_key(|PendingEvent { entry, .. }| {
                (entry.arrival, entry.event.time, group_of(entry))
            }),
        }
        describe_groups(&mut events);
        Self {
            is_taken: vec![false; events.len()],
            events,
            next: 0,
        }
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

    /// Takes what is left of a merge's events on one item, out of their turn.
    pub(super) fn take_item(&mut self, item: ItemOrd) -> Vec<PendingEvent> {
        let start = self.events.partition_point(|it| it.entry.event.item < item);
        let end = self
            .events
            .partition_point(|it| it.entry.event.item <= item);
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
    let mut weights: foldhash::HashMap<(ItemOrd, KindId), f64> = Default::default();
    for pending in events.iter_mut().rev() {
        let later = weights.get(&group_of(&pending.entry)).copied();
        let weight_left = later.unwrap_or(0.0) + pending.entry.event.weight;
        weights.insert(group_of(&pending.entry), weight_left);
        pending.weight_left = weight_left as f32;
        pending.ends_group = later.is_none();
    }
}
