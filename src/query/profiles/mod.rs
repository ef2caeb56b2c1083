//! Profiles: what each name ranks by, and where its candidates come from.

mod audience;
mod for_you;
mod related;
mod scorer;
mod shortlist;

pub(super) use for_you::ForYou;
pub(super) use related::Related;
pub(super) use scorer::Scorer;
pub(super) use shortlist::{newest_first, shortlist};

use super::context::QueryContext;
use super::request::RankOptions;
use crate::model::{
    Candidates, DAY, Error, Formula, HOUR, KindSet, Measure, Micros, Polarity, Registry, Result,
    Score, StoredProfile, Text, VoteScore, Window, limits, parse_score,
};
use std::borrow::Cow;
use std::collections::BTreeSet;

/// Signals that `rising` adds to every baseline, so that a handful on an unknown item is no surge.
const RISING_PRIOR: f64 = 5.0;

/// What a profile's name stands for.
pub(super) enum Plan<'a> {
    /// A formula, over all items or some.
    Scored(Cow<'a, Score>, Candidates),
    /// The net decayed score at a half-life.
    Trending(Micros),
    /// The newest items of everyone, or of followed creators.
    Newest {
        followed: bool,
    },
    Shuffle,
    ForYou,
    Related,
}

impl<'a> Plan<'a> {
    /// The plan, and the definition if the profile is a custom one. `unsaved` is from
    /// [`compile_unsaved`].
    pub(super) fn of(
        context: &QueryContext<'a>,
        name: &str,
        unsaved: Option<&'a StoredProfile>,
        options: &RankOptions,
    ) -> Result<(Self, Option<&'a StoredProfile>)> {
        let registry = &context.layout.registry;
        if let Some(stored) = unsaved.or_else(|| custom_profile(registry, name)) {
            let score = with_parameters(stored, registry, &options.parameters)?;
            let plan = Self::Scored(score, stored.profile.candidates);
            return Ok((plan, Some(stored)));
        }
        let scored = |formula: Formula, names: &[&str]| {
            Self::Scored(
                Cow::Owned(Score {
                    formula,
                    names: names.iter().map(|&name| name.into()).collect(),
                }),
                Candidates::All,
            )
        };
        let window = options.window.unwrap_or(Window::AllTime);
        let plan = match name {
            "trending" => Self::Trending(trending_half_life(context)?),
            "top" if options.explain && window != Window::AllTime => scored(
                Formula::Sum(vec![
                    (1.0, Formula::count(KindSet::Positive, window)),
                    (-1.0, Formula::count(KindSet::Negative, window)),
                ]),
                &["positive signals", "negative signals"],
            ),
            "top" => scored(Formula::count(KindSet::Net, window), &["count(net)"]),
            "new" => Self::Newest { followed: false },
            "following" => Self::Newest { followed: true },
            "hot" => scored(Formula::votes(VoteScore::Hot, window), &["hot()"]),
            "best" => scored(Formula::votes(VoteScore::Best, window), &["best()"]),
            "controversial" => scored(
                Formula::votes(VoteScore::Controversial, window),
                &["controversial()"],
            ),
            "rising" => {
                let formula = rising(registry, context.half_life.unwrap_or(HOUR))?;
                scored(formula, &["recent / (usual + 5)"])
            }
            "shuffle" => Self::Shuffle,
            "for_you" => Self::ForYou,
            "related" => Self::Related,
            _ => return Err(unknown_profile(registry, name)),
        };
        Ok((plan, None))
    }

    /// Whether it ranks by the learned score, alone or among other terms.
    pub(super) fn is_personal(&self) -> bool {
        match self {
            Self::Scored(score, _) => score.formula.reads_learned(),
            other => matches!(other, Self::ForYou),
        }
    }

    pub(super) fn is_of_followed(&self) -> bool {
        matches!(
            self,
            Self::Newest { followed: true } | Self::Scored(_, Candidates::Following)
        )
    }
}

/// The profile that the query has brought with it, if any.
pub(super) fn compile_unsaved(
    context: &QueryContext<'_>,
    options: &RankOptions,
) -> Result<Option<StoredProfile>> {
    let registry = &context.layout.registry;
    let unsaved = options.unsaved.as_deref();
    unsaved.map(|profile| registry.compile(profile)).transpose()
}

fn custom_profile<'r>(registry: &'r Registry, name: &str) -> Option<&'r StoredProfile> {
    // No custom profile has such a name, so the commonest queries need not search the list.
    if Registry::is_reserved_profile(name) {
        return None;
    }
    let mut profiles = registry.profiles.iter().map(|stored| &**stored);
    profiles.find(|stored| stored.profile.name == name)
}

/// A custom profile's score, with the values that the query has `given` its parameters.
fn with_parameters<'r>(
    stored: &'r StoredProfile,
    registry: &Registry,
    given: &[(Text, f64)],
) -> Result<Cow<'r, Score>> {
    if given.is_empty() {
        return Ok(Cow::Borrowed(&stored.score));
    }
    Error::bound("the number of parameters", given.len(), limits::PARAMETERS)?;
    if let Some((name, value)) = given.iter().find(|(_, value)| !value.is_finite()) {
        let problem = format!("{name:?} is {value}; give a finite number");
        return Err(Error::invalid("parameter", problem));
    }
    // Compiling it again takes microseconds, and the values then cost what constants do.
    let (score, _) = parse_score(&stored.profile.score, registry, given)?;
    Ok(Cow::Owned(score))
}

fn unknown_profile(registry: &Registry, name: &str) -> Error {
    let custom = registry
        .profiles
        .iter()
        .map(|stored| stored.profile.name.as_str());
    let known = Registry::BUILT_IN_PROFILES.into_iter().chain(custom);
    Error::unknown("profile", name, known)
}

/// The query's own half-life, which has been checked already, or else a day.
fn trending_half_life(context: &QueryContext<'_>) -> Result<Micros> {
    if let Some(half_life) = context.half_life {
        return Ok(half_life);
    }
    context.layout.registry.check_half_life(KindSet::Net, DAY)?;
    Ok(DAY)
}

/// The net score at a short half-life, over what the item's long-run rate would make it.
///
/// A steady rate gives a decayed score in proportion to the half-life. Kinds keep different
/// half-lives, so each is held against a longer one of its own.
fn rising(registry: &Registry, short: Micros) -> Result<Formula> {
    registry.check_half_life(KindSet::Net, short)?;
    let positive = registry
        .kinds
        .iter()
        .filter(|kind| kind.polarity == Polarity::Positive);
    let baselines: BTreeSet<Micros> = positive.filter_map(|kind| kind.baseline(short)).collect();
    if baselines.is_empty() {
        return Err(Error::invalid(
            "half-life",
            "`rising` needs a positive kind that keeps it and a longer one; choose a shorter one",
        ));
    }
    let mut usual = vec![(1.0, Formula::Constant(RISING_PRIOR))];
    for long in baselines {
        let score = Formula::Leaf(Measure::Decayed(KindSet::Baseline { short, long }, long));
        usual.push((short.in_units_of(long), score));
    }
    let recent = Formula::Leaf(Measure::Decayed(KindSet::Rising(short), short));
    Ok(Formula::Quotient(Box::new([recent, Formula::Sum(usual)])))
}
