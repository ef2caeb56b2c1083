//! Matching the retractions that a scan has passed with their events, which it meets later.

use super::{Arrival, Entry};
use crate::model::{ItemOrd, KindId, Ordinal, Result, Timestamp, UserOrd};
use std::collections::BTreeMap;

/// What a scrub never changes of an event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Happening {
    item: ItemOrd,
    time: Timestamp,
    kind: KindId,
    weight_bits: u64,
}

/// The rest of an event, which a scrub changes when it unties the event from an erased user.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ties {
    user: Option<UserOrd>,
    scopes: u64,
    epoch: u32,
    arrival: Arrival,
}

type Key = (Happening, Ties);

fn key_of(entry: &Entry) -> Key {
    let event = &entry.event;
    let happening = Happening {
        item: event.item,
        time: event.time,
        kind: event.kind,
        weight_bits: event.weight.to_bits(),
    };
    let ties = Ties {
        user: event.user,
        scopes: event.scopes.0,
        epoch: event.epoch,
        arrival: entry.arrival,
    };
    (happening, ties)
}

/// How many retractions wait for each event. After a merge or a purge, a great many may share an
/// item and a time.
#[derive(Default)]
pub(super) struct Retractions(BTreeMap<Key, u64>);

impl Retractions {
    pub(super) fn add(&mut self, entry: &Entry) {
        *self.0.entry(key_of(entry)).or_default() += 1;
    }

    /// Whether one of them is of the event of `entry`. If so, it is used up.
    ///
    /// A scrub may have untied one of the two from an erased user after the other was read.
    /// `may_be_untied` says whether that can be so.
    #[inline]
    pub(super) fn cancel(
        &mut self,
        entry: &Entry,
        may_be_untied: impl FnOnce() -> Result<bool>,
    ) -> Result<bool> {
        if self.0.is_empty() {
            return Ok(false);
        }
        let key = key_of(entry);
        if self.use_up(key) {
            return Ok(true);
        }
        Ok(match self.differing_in_user(key) {
            Some(other) => may_be_untied()? && self.use_up(other),
            None => false,
        })
    }

    fn use_up(&mut self, key: Key) -> bool {
        let Some(count) = self.0.remove(&key) else {
            return false;
        };
        if count > 1 {
            self.0.insert(key, count - 1);
        }
        true
    }

    /// One of the same happening that has a user if this has none, or the other way round.
    fn differing_in_user(&self, (happening, ties): Key) -> Option<Key> {
        let first = Ties {
            user: ties.user.is_none().then(|| UserOrd::new(0)),
            ..Ties::default()
        };
        let (&(found, other), _) = self.0.range((happening, first)..).next()?;
        let differs = other.user.is_none() != ties.user.is_none();
        (found == happening && differs).then_some((found, other))
    }
}
