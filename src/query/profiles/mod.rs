//! Profiles: what each name ranks by, and where its candidates come from.

mod for_you;
mod related;
mod scorer;

pub(super) use for_you::ForYou;
pub(super) use related::Related;
pub(super) use scorer::Scorer;

use super::context::Context;
use super::request::Ordering;
use crate::model::{
    Candidates, DAY, Error, Formula, HOUR, Kinds, Measure, Registry, Result, Score, StoredProfile, Window,
};
use std::borrow::Cow;

/// Signals that `rising` adds to every baseline, so that a handful on an unknown item is no surge.
const RISING_PRIOR: f64 = 5.0;

/// What a profile's name stands for.
pub(super) enum Plan<'a> {
    Scored(Cow<'a, Score>, Candidates),
    /// The net decayed score at a half-life.
    Trending(i64),
    /// Of everyone, or of followed creators.
    Newest {
        followed: bool,
    },
    Shuffle,
    ForYou,
    Related,
}

impl<'a> Plan<'a> {
    /// The plan, and the definition if the profile is a custom one.
    pub(super) fn of(
        context: &Context<'a>,
        name: &str,
        ordering: &Ordering,
    ) -> Result<(Self, Option<&'a StoredProfile>)> {
        let registry = &context.layout.registry;
        let scored = |formula: Formula, names: &[&str]| {
            Self::Scored(
                Cow::Owned(Score { formula, names: names.iter().map(|&name| name.into()).collect() }),
                Candidates::All,
            )
        };
        let plan = match name {
            "trending" => Self::Trending(
                context.half_life.map_or_else(|| registry.check_half_life(Kinds::Net, DAY).map(|()| DAY), Ok)?,
            ),
            "top" => match ordering.window.unwrap_or(Window::AllTime) {
                Window::AllTime => scored(Formula::count(Kinds::Net, Window::AllTime), &["count(net)"]),
                window => scored(Formula::count(Kinds::Net, window), &["positive signals", "negative signals"]),
            },
            "new" => Self::Newest { followed: false },
            "following" => Self::Newest { followed: true },
            "hot" => scored(Formula::Leaf(Measure::Hot), &["hot()"]),
            "best" => scored(Formula::Leaf(Measure::Best), &["best()"]),
            "controversial" => scored(Formula::Leaf(Measure::Controversial), &["controversial()"]),
            "rising" => scored(rising(registry, context.half_life.unwrap_or(HOUR))?, &["recent / (usual + 5)"]),
            "shuffle" => Self::Shuffle,
            "for_you" => Self::ForYou,
            "related" => Self::Related,
            _ => {
                let known = Registry::BUILT_IN_PROFILES
                    .into_iter()
                    .chain(registry.profiles.iter().map(|stored| stored.profile.name.as_str()));
                let stored = registry
                    .profiles
                    .iter()
                    .find(|stored| stored.profile.name == name)
                    .ok_or_else(|| Error::unknown("profile", name, known))?;
                return Ok((Self::Scored(Cow::Borrowed(&stored.score), stored.profile.candidates), Some(stored)));
            }
        };
        Ok((plan, None))
    }

    pub(super) fn is_of_followed(&self) -> bool {
        matches!(self, Self::Newest { followed: true } | Self::Scored(_, Candidates::Following))
    }
}

/// The net score at a short half-life, over what the item's long-run rate would make it.
///
/// A steady rate gives a decayed score in proportion to the half-life. The baseline is the
/// shortest half-life that is at least 30 times as long, or else the longest there is.
fn rising(registry: &Registry, short: i64) -> Result<Formula> {
    registry.check_half_life(Kinds::Net, short)?;
    let long = registry
        .half_lives(Kinds::Net)
        .filter(|&long| long / 30 >= short)
        .min()
        .or(registry.half_lives(Kinds::Net).max())
        .filter(|&long| long > short);
    let long = long.ok_or_else(|| {
        Error::invalid("half-life", "`rising` needs a longer one to compare with; choose a shorter one")
    })?;
    let usual = Formula::Sum(vec![
        (short as f64 / long as f64, Formula::Leaf(Measure::Decayed(Kinds::Positive, long))),
        (1.0, Formula::Constant(RISING_PRIOR)),
    ]);
    Ok(Formula::Quotient(Box::new([Formula::Leaf(Measure::Decayed(Kinds::Net, short)), usual])))
}
