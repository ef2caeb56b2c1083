//! Reading one number from any item, with the names looked up once.

use super::{Layout, Scope, SignalTable, WideFloat};
use crate::model::{
    DISLIKE, FieldId, Formula, ItemOrd, KindSet, LIKE, Measure, Micros, MinuteSpan, Polarity,
    Timestamp, VoteScore,
};
use crate::state::{Items, ReadGuard};
use smallvec::SmallVec;

/// A number about an item that does not depend on the time of asking, so it can be indexed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ColumnKey {
    /// A decayed measure gives its key, and a count is of all time.
    Measure(Measure, Scope),
    /// The count within fixed minutes.
    WindowCount(KindSet, Scope, MinuteSpan),
    /// The key of the net decayed score, with each user counted once for each kind.
    DistinctUsers(Micros),
}

impl ColumnKey {
    pub(crate) fn reads_signals(self) -> bool {
        match self {
            Self::Measure(measure, _) => measure.reads_signals(),
            Self::WindowCount(..) | Self::DistinctUsers(_) => true,
        }
    }

    /// Whether putting an item can change it. A new item's ratio starts at the prior, not at zero.
    pub(crate) fn follows_item(self) -> bool {
        !self.reads_signals()
            || matches!(
                self,
                Self::Measure(Measure::Votes(VoteScore::Hot) | Measure::Ratio { .. }, _)
            )
    }
}

/// Tracks with their signs, and for decayed scores, their lanes.
type Terms<'a> = SmallVec<[(&'a SignalTable, f64, usize); 2]>;

#[derive(Clone, Copy)]
enum Rule {
    Ratio { prior: f64, strength: f64 },
    Votes(VoteScore),
}

enum Reading<'a> {
    Decayed(Terms<'a>),
    Count(Terms<'a>, Option<MinuteSpan>),
    /// A function of two all-time counts.
    Pair(Rule, [Terms<'a>; 2]),
    /// A field, and what stands for it where it is missing.
    Field(FieldId, f64),
    Lacks(FieldId),
    Created,
    StatedCreation,
    Freshness,
}

/// A [`ColumnKey`], resolved against one layout.
pub(crate) struct ColumnReader<'a> {
    items: &'a Items,
    reading: Reading<'a>,
}

impl Layout {
    /// The sign with which `kind` counts toward `kinds`, or 0.
    pub(crate) fn sign(&self, kinds: KindSet, kind: crate::model::KindId) -> f64 {
        let Some(defined) = self.registry.kinds.get(usize::from(kind)) else {
            return 0.0;
        };
        let polarity = defined.polarity;
        match kinds {
            KindSet::Net => polarity.sign(),
            KindSet::Positive => f64::from(polarity == Polarity::Positive),
            KindSet::Negative => f64::from(polarity == Polarity::Negative),
            KindSet::One(one) => f64::from(one == kind),
            KindSet::Rising(short) if polarity == Polarity::Positive => {
                f64::from(defined.baseline(short).is_some())
            }
            KindSet::Rising(_) => polarity.sign(),
            KindSet::Baseline { short, long } => {
                f64::from(polarity == Polarity::Positive && defined.baseline(short) == Some(long))
            }
        }
    }

    fn terms(&self, kinds: KindSet, scope: Scope, half_life: Option<Micros>) -> Terms<'_> {
        let term = |table| {
            let table: &SignalTable = table;
            let sign = Some(self.sign(kinds, table.kind)).filter(|&sign| sign != 0.0)?;
            Some((
                table,
                sign,
                half_life.map_or(Some(0), |half_life| table.half_lives.lane(half_life))?,
            ))
        };
        self.tables
            .iter()
            .filter(|table| table.scope == scope)
            .map(|table| &**table)
            .filter_map(term)
            .collect()
    }
}

#[inline]
fn count(terms: &Terms<'_>, span: Option<MinuteSpan>, item: ItemOrd, guard: &ReadGuard) -> f64 {
    terms.iter().fold(0.0, |sum, (table, sign, _)| {
        sum + sign
            * table
                .cells
                .read(item, guard, |cell| cell.count(span, guard))
                .unwrap_or(0) as f64
    })
}

impl<'a> ColumnReader<'a> {
    pub(crate) fn new(items: &'a Items, layout: &'a Layout, column_key: ColumnKey) -> Self {
        let counts =
            |kinds: [KindSet; 2], scope: Scope| kinds.map(|kinds| layout.terms(kinds, scope, None));
        let reading = match column_key {
            ColumnKey::WindowCount(kinds, scope, span) => {
                Reading::Count(layout.terms(kinds, scope, None), Some(span))
            }
            ColumnKey::DistinctUsers(half_life) => {
                let repeats = layout
                    .terms(KindSet::Net, Scope::REPEATS, Some(half_life))
                    .into_iter()
                    .map(|(table, sign, lane)| (table, -sign, lane));
                Reading::Decayed(
                    layout
                        .terms(KindSet::Net, Scope::ALL, Some(half_life))
                        .into_iter()
                        .chain(repeats)
                        .collect(),
                )
            }
            ColumnKey::Measure(measure, scope) => match measure {
                Measure::Decayed(kinds, half_life) => {
                    Reading::Decayed(layout.terms(kinds, scope, Some(half_life)))
                }
                Measure::Count(kinds, _) => Reading::Count(layout.terms(kinds, scope, None), None),
                Measure::Ratio {
                    hits,
                    trials,
                    prior,
                    strength,
                } => {
                    let rule = Rule::Ratio {
                        prior: f64::from_bits(prior),
                        strength: f64::from_bits(strength),
                    };
                    Reading::Pair(rule, counts([hits, trials], scope))
                }
                Measure::Votes(votes) => Reading::Pair(
                    Rule::Votes(votes),
                    counts([KindSet::One(LIKE), KindSet::One(DISLIKE)], scope),
                ),
                Measure::Field(field) => Reading::Field(field, 0.0),
                Measure::FieldOr(field, missing) => Reading::Field(field, f64::from_bits(missing)),
                Measure::Lacks(field) => Reading::Lacks(field),
                Measure::Created => Reading::Created,
                Measure::StatedCreation => Reading::StatedCreation,
                Measure::Freshness => Reading::Freshness,
            },
        };
        Self { items, reading }
    }

    /// The step before [`Self::prefetch`].
    #[inline]
    pub(crate) fn prefetch_words(&self, item: ItemOrd) {
        if let Reading::Decayed(terms) | Reading::Count(terms, _) = &self.reading {
            for (table, ..) in terms {
                table.cells.prefetch_word(item);
            }
        }
    }

    /// Starts loading what [`Self::read`] will need.
    #[inline]
    pub(crate) fn prefetch(&self, item: ItemOrd) {
        if let Reading::Decayed(terms) | Reading::Count(terms, _) = &self.reading {
            for (table, ..) in terms {
                table.cells.prefetch(item);
            }
        }
    }

    #[inline]
    pub(crate) fn read(&self, item: ItemOrd, guard: &ReadGuard) -> f64 {
        match &self.reading {
            Reading::Decayed(terms) => {
                let part = |table: &SignalTable, lane: usize| {
                    table
                        .cells
                        .read(item, guard, |cell| cell.decayed(&table.half_lives, lane))
                        .unwrap_or_default()
                };
                terms
                    .iter()
                    .fold(WideFloat::default(), |sum, &(table, sign, lane)| {
                        sum.plus(sign, part(table, lane))
                    })
                    .key()
            }
            Reading::Count(terms, span) => count(terms, *span, item, guard),
            Reading::Pair(rule, [first, second]) => self.combine(
                *rule,
                count(first, None, item, guard),
                count(second, None, item, guard),
                item,
            ),
            Reading::Field(field, missing) => {
                Formula::clamp(self.number(*field, item, guard).unwrap_or(*missing))
            }
            Reading::Lacks(field) => f64::from(self.number(*field, item, guard).is_none()),
            Reading::Created => self.items.created(item).unwrap_or(Timestamp::MIN).seconds(),
            Reading::StatedCreation => {
                let postdated = self
                    .items
                    .metadata(item, guard, |metadata| metadata.postdated.get())
                    .flatten();
                postdated
                    .or(self.items.created(item))
                    .unwrap_or(Timestamp::MIN)
                    .seconds()
            }
            Reading::Freshness => self.freshness(item),
        }
    }

    fn number(&self, field: FieldId, item: ItemOrd, guard: &ReadGuard) -> Option<f64> {
        self.items
            .metadata(item, guard, |metadata| metadata.fields().number(field))?
    }

    /// One for every 12.5 hours of the time of creation.
    fn freshness(&self, item: ItemOrd) -> f64 {
        let created = self.items.created(item).map_or(0.0, Timestamp::seconds);
        (created - 1_134_028_003.0) / 45_000.0
    }

    fn combine(&self, rule: Rule, first: f64, second: f64, item: ItemOrd) -> f64 {
        match rule {
            Rule::Ratio { prior, strength } => {
                Formula::clamp((first + prior * strength) / (second + strength))
            }
            Rule::Votes(VoteScore::Hot) => {
                VoteScore::Hot.score(first, second) + self.freshness(item)
            }
            Rule::Votes(votes) => votes.score(first, second),
        }
    }
}
