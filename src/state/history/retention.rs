//! Which events are still part of the history.

use super::Event;
use crate::model::{KindId, Registry, Timestamp, limits};

/// The rule for which events have expired.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    /// Events before this time have expired. It is [`Timestamp::BEFORE_ALL`] if none has.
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
        event.time >= self.horizon || (event.user.is_some() && self.is_lasting(event.kind))
    }

    fn is_lasting(&self, kind: KindId) -> bool {
        let word = self.lasting_kinds.get(usize::from(kind) / 64);
        word.is_some_and(|word| word & (1 << (kind % 64)) != 0)
    }

    /// Whether it keeps any event from before the horizon.
    pub(super) fn has_exceptions(&self) -> bool {
        self.horizon != Timestamp::BEFORE_ALL && self.lasting_kinds.iter().any(|&kinds| kinds != 0)
    }
}
