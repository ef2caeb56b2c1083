//! What one user has done with one item.

use crate::model::{ItemOrd, KindId};

/// What a user has done fades by this half-life in minutes: 90 days.
const HALF_LIFE: f64 = 90.0 * 24.0 * 60.0;

/// A set of kinds of signal. The kinds from the 32nd on share the last bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct KindBits(pub(super) u32);

impl KindBits {
    pub(crate) const COUNT: usize = u32::BITS as usize;

    /// The bit of a kind.
    #[inline]
    pub(crate) fn place_of(kind: KindId) -> usize {
        usize::from(kind).min(Self::COUNT - 1)
    }

    #[inline]
    pub(crate) fn has(self, place: usize) -> bool {
        (self.0 >> place) & 1 == 1
    }

    /// The place of each bit that is set.
    #[inline]
    pub(crate) fn places(self) -> impl Iterator<Item = usize> {
        let end = (u32::BITS - self.0.leading_zeros()) as usize;
        (0..end).filter(move |&place| self.has(place))
    }

    /// The kinds that some of `sets` have and others lack.
    pub(crate) fn differing(sets: impl Iterator<Item = Self>) -> Self {
        let mut in_any = 0;
        let mut in_all = u32::MAX;
        for set in sets {
            in_any |= set.0;
            in_all &= set.0;
        }
        Self(in_any & !in_all)
    }

    #[inline]
    pub(crate) fn with(self, kind: KindId) -> Self {
        Self(self.0 | (1 << Self::place_of(kind)))
    }

    pub(crate) fn without(self, kind: KindId) -> Self {
        Self(self.0 & !(1 << Self::place_of(kind)))
    }
}

/// One user's positive and negative signals on one item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Engagement {
    pub(crate) item: ItemOrd,
    /// The minute of the last of them to arrive.
    pub(crate) minute: i32,
    /// The faded count of the positive ones, as of that minute.
    pub(crate) count: f32,
    /// Their kinds. Format 1 recorded none.
    pub(crate) kinds: KindBits,
}

/// What is left at the minute `now` of a signal in another `minute`.
#[inline]
pub(crate) fn fade(minute: i32, now: i32) -> f64 {
    (-f64::from(now.saturating_sub(minute).max(0)) / HALF_LIFE).exp2()
}

impl Engagement {
    /// What a signal at `minute` makes of the `earlier` engagement with its item, before it is
    /// counted.
    #[inline]
    pub(super) fn renewed(earlier: Option<Self>, item: ItemOrd, minute: i32, kind: KindId) -> Self {
        let kinds = earlier.map_or(KindBits::default(), |earlier| earlier.kinds);
        Self {
            item,
            minute,
            count: earlier.map_or(0.0, |earlier| earlier.count_at(minute)),
            kinds: kinds.with(kind),
        }
    }

    pub(crate) fn count_at(&self, minute: i32) -> f32 {
        self.count * fade(self.minute, minute) as f32
    }
}
