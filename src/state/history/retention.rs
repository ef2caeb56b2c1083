//! Which events are still part of the history.

use super::Event;
use crate::model::{Registry, Timestamp, limits};

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    /// Events before this time have expired. `i64::MIN` if none has.
    pub(crate) horizon: Timestamp,
    /// One bit for each once-per-user kind.
    lasting_kinds: [u64; limits::KINDS / 64],
}

impl Retention {
    pub(crate) fn new(horizon: Timestamp, registry: &Registry) -> Self {
        let mut lasting_kinds = [0; _];
        for (kind, defined) in registry.kinds.iter().enumerate() {
            lasting_kinds[kind / 64] |= u64::from(defined.once_per_user) << (kind % 64);
        }
        Self {
            horizon,
            lasting_kinds,
        }
    }

    /// A user's signal of a once-per-user kind never expires. It is a state, like a vote, which
    /// the user can change at any age, and taking it back needs its time and weight.
    #[inline]
    pub(super) fn keeps(&self, event: &Event) -> bool {
        let kind = usize::from(event.kind);
        let is_lasting = || {
            self.lasting_kinds
                .get(kind / 64)
                .is_some_and(|kinds| kinds >> (kind % 64) & 1 == 1)
        };
        event.time >= self.horizon || event.user.is_some() && is_lasting()
    }

    /// Whether it keeps any event from before the horizon.
    pub(super) fn has_exceptions(&self) -> bool {
        self.horizon != Timestamp::BEFORE_ALL && self.lasting_kinds.iter().any(|&kinds| kinds != 0)
    }
}
