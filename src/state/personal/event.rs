//! What the writer tells the learner.

use super::{Example, Opinion, Popularity};
use crate::model::{
    ItemBitmap, ItemOrd, KindId, Micros, SignalKind, Timestamp, UserOrd, minute_of,
};
use crate::state::pages::LastCut;
use crate::state::{Event, Scope};

/// One step of the log, as far as it concerns personal state.
pub(crate) enum LearnerEvent {
    Reacted(Reaction, Option<Box<Example>>),
    /// The signal has been taken back.
    Retracted(Reaction),
    /// The user has no signal of this kind left on the item.
    Withdrawn {
        user: UserOrd,
        item: ItemOrd,
        kind: KindId,
        /// What the kind says, unless they have a signal of another kind that says the same.
        lost_opinion: Option<Opinion>,
    },
    /// The user is to be forgotten.
    Erased {
        user: UserOrd,
    },
    /// One of a purged user's signals, which come again in the order of their arrival. The user has
    /// been [erased](Self::Erased) before the first.
    Purged(Reaction),
    /// One user's taste is to join another's.
    Merged {
        from: UserOrd,
        into: UserOrd,
    },
    /// An era has begun, for which these ordinals were freed.
    Freed(Box<ItemBitmap>),
    /// A checkpoint ends here.
    Cut(LastCut),
}

/// A signal of a positive or a negative kind.
#[derive(Clone, Copy)]
pub(crate) struct Reaction {
    pub(crate) user: Option<UserOrd>,
    pub(crate) item: ItemOrd,
    pub(crate) time: Timestamp,
    pub(crate) opinion: Opinion,
    /// Whether its user has a signal of the same kind on the item already.
    pub(crate) is_repeat: bool,
    pub(super) kind: KindId,
    pub(super) weight: f32,
    /// Whether its kind keeps each of [`Popularity::HALF_LIVES`].
    pub(super) lanes: [bool; Popularity::LANES],
}

impl Reaction {
    /// `None` if the event's `kind` is neutral.
    #[inline]
    pub(crate) fn of(event: &Event, kind: &SignalKind) -> Option<Self> {
        let is_kept = |half_life: Micros| kind.half_lives.contains(&half_life.to_duration());
        Some(Self {
            user: event.user,
            item: event.item,
            time: event.time,
            opinion: Opinion::of(kind.polarity)?,
            is_repeat: event.scopes.contains(Scope::REPEATS),
            kind: event.kind,
            weight: event.weight as f32,
            lanes: Popularity::HALF_LIVES.map(is_kept),
        })
    }

    #[inline]
    pub(super) fn minute(&self) -> i32 {
        minute(self.time)
    }
}

/// A time as personal state keeps it. An `i32` of minutes reaches the year 6053.
#[inline]
pub(crate) fn minute(time: Timestamp) -> i32 {
    minute_of(time).clamp(i32::MIN.into(), i32::MAX.into()) as i32
}
