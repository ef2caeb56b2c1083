//! Kinds of signal.

use crate::model::{DAY, Error, HOUR, Micros, Result, limits};
use std::time::Duration;

/// A kind's place in the schema.
pub(crate) type KindId = u16;

pub(crate) const DEFAULT_HALF_LIVES: [Micros; 5] =
    [HOUR, DAY, DAY.times(7), DAY.times(30), DAY.times(365)];

/// The kinds that every database starts with, in the order of their ids.
pub(super) const BUILT_IN: [(&str, Polarity); 10] = [
    ("view", Polarity::Positive),
    ("click", Polarity::Positive),
    ("like", Polarity::Positive),
    ("comment", Polarity::Positive),
    ("share", Polarity::Positive),
    ("save", Polarity::Positive),
    ("complete", Polarity::Positive),
    ("skip", Polarity::Negative),
    ("dislike", Polarity::Negative),
    ("impression", Polarity::Neutral),
];
/// A baseline is at least this many times as long as the half-life that is compared with it.
const BASELINE_FACTOR: i64 = 30;

// The places of some kinds in `BUILT_IN`.
pub(crate) const LIKE: KindId = 2;
pub(crate) const DISLIKE: KindId = 8;
pub(crate) const IMPRESSION: KindId = 9;

/// Whether a kind of signal speaks for an item or against it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Polarity {
    /// Adds to `trending` and `top`.
    Positive,
    /// Is taken from `trending` and `top`.
    Negative,
    /// Is only counted.
    Neutral,
}

impl Polarity {
    /// In the order of their stored codes, with their names in a schema file.
    pub(super) const NAMED: [(Self, &str); 3] = [
        (Self::Positive, "positive"),
        (Self::Negative, "negative"),
        (Self::Neutral, "neutral"),
    ];

    pub(crate) fn sign(self) -> f64 {
        match self {
            Self::Positive => 1.0,
            Self::Negative => -1.0,
            Self::Neutral => 0.0,
        }
    }
}

/// When a write of a signal returns. A batch takes the strictest level among its signals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// After a sync that takes in nothing queued behind it. No crash or power cut loses it.
    Immediate,
    /// After a sync that is shared with everything queued. No crash or power cut loses it.
    Batched,
    /// Once it is queued. It is durable and visible within
    /// [`max_delay`](crate::Builder::max_delay), and a crash before then loses it.
    Eventual,
}

impl Durability {
    /// From the strictest, in the order of their stored codes, with their names in a schema file.
    pub(super) const NAMED: [(Self, &str); 3] = [
        (Self::Immediate, "immediate"),
        (Self::Batched, "batched"),
        (Self::Eventual, "eventual"),
    ];

    pub(crate) fn stricter(self, other: Self) -> Self {
        if (self as u8) < other as u8 {
            self
        } else {
            other
        }
    }
}

/// The definition of a kind of signal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SignalKind {
    /// The name that signals give.
    pub name: String,
    /// Whether it speaks for an item or against it.
    pub polarity: Polarity,
    /// The half-lives of its decayed scores.
    pub half_lives: Vec<Duration>,
    /// When its writes return.
    pub durability: Durability,
    /// Whether a user's repeats on an item are ignored.
    pub once_per_user: bool,
}

impl SignalKind {
    /// A [`Batched`](Durability::Batched) kind with half-lives of 1h, 24h, 7d, 30d and 365d.
    ///
    /// It is positive, unless `name` is a built-in kind that is not.
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        let built_in = BUILT_IN.iter().find(|(built_in, _)| *built_in == name);
        let polarity = built_in.map_or(Polarity::Positive, |(_, polarity)| *polarity);
        let half_lives = DEFAULT_HALF_LIVES.map(Micros::to_duration).into();
        Self {
            name,
            polarity,
            half_lives,
            durability: Durability::Batched,
            once_per_user: false,
        }
    }

    /// Sets the polarity.
    #[must_use]
    pub fn polarity(self, polarity: Polarity) -> Self {
        Self { polarity, ..self }
    }

    /// Sets one to five half-lives, each from a minute to 100 years.
    ///
    /// `trending` at some half-life adds up the kinds that keep it. Changing the half-lives of a
    /// kind in use recomputes its scores from the event history.
    #[must_use]
    pub fn half_lives(self, half_lives: impl IntoIterator<Item = Duration>) -> Self {
        Self {
            half_lives: half_lives.into_iter().collect(),
            ..self
        }
    }

    /// Sets the durability.
    #[must_use]
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// From now on, ignores a signal from a user who already has one of this kind on the item.
    ///
    /// Retention keeps such signals, so that a user can take one back at any age.
    #[must_use]
    pub fn once_per_user(self, once_per_user: bool) -> Self {
        Self {
            once_per_user,
            ..self
        }
    }

    pub(crate) fn half_life_micros(&self) -> impl ExactSizeIterator<Item = Micros> {
        self.half_lives.iter().map(|&length| Micros::of(length))
    }

    /// The half-life that shows this kind's usual rate, for `rising` to compare its score at
    /// `short` with.
    ///
    /// That is the shortest of its own that is at least 30 times as long, or else its longest.
    /// `None` if it does not keep `short`, or keeps nothing longer.
    pub(crate) fn baseline(&self, short: Micros) -> Option<Micros> {
        if self.half_life_micros().all(|kept| kept != short) {
            return None;
        }
        let far_longer = self
            .half_life_micros()
            .filter(|&long| long >= short.times(BASELINE_FACTOR));
        let longest = self.half_life_micros().max();
        far_longer.min().or(longest).filter(|&long| long > short)
    }

    pub(super) fn check(&self) -> Result<()> {
        Error::bound(
            "the number of half-lives",
            self.half_lives.len(),
            limits::HALF_LIVES,
        )?;
        let allowed = limits::SHORTEST_HALF_LIFE..=limits::LONGEST_HALF_LIFE;
        let all_allowed = self
            .half_life_micros()
            .all(|length| allowed.contains(&length));
        if self.half_lives.is_empty() || !all_allowed {
            return Err(Error::invalid(
                "half-life",
                format!(
                    "{:?} needs at least one, and each from a minute to 100 years",
                    self.name
                ),
            ));
        }
        Ok(())
    }
}
