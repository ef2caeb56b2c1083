//! Scoring any one item by a profile.

use super::{ForYou, Plan, Related};
use crate::model::{
    Error, Formula, Id, ItemOrd, KindSet, Measure, Micros, Result, Text, Timestamp,
};
use crate::query::Contribution;
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::query::page_builder::KeyKind;
use crate::query::stream::Permutation;
use crate::state::{ColumnKey, ColumnReader, DecayScale};

pub(in crate::query) enum Scorer<'s, 'a> {
    Formula(ScoreEvaluator<'a>, &'s [Text]),
    /// One decayed score alone, ranked by its key.
    Decayed(ScoreEvaluator<'a>, KindSet, Micros),
    Created,
    Shuffle(Permutation),
    ForYou(Box<ForYou<'s, 'a>>),
    Related(Box<Related<'s, 'a>>),
}

impl<'s, 'a> Scorer<'s, 'a> {
    pub(in crate::query) fn new(
        filters: &'s HardFilters<'a>,
        plan: &'s Plan<'a>,
        seed: u64,
        item: Option<&Id>,
    ) -> Result<Self> {
        let context = filters.context;
        let decayed = |kinds: KindSet, half_life: Micros| {
            Ok(Self::Decayed(
                ScoreEvaluator::column(
                    context,
                    ColumnKey::Measure(Measure::Decayed(kinds, half_life), context.scope),
                )?,
                kinds,
                half_life,
            ))
        };
        match plan {
            Plan::Trending(half_life) => decayed(KindSet::Net, *half_life),
            Plan::Scored(score, _) => match score.formula {
                Formula::Leaf(Measure::Decayed(kinds, half_life)) => decayed(kinds, half_life),
                _ => Ok(Self::Formula(
                    ScoreEvaluator::new(context, &score.formula, context.scope)?,
                    &score.names,
                )),
            },
            Plan::Newest { .. } => Ok(Self::Created),
            Plan::Shuffle => Ok(Self::Shuffle(Permutation::new(
                seed,
                context.state.items.ids.len(),
            ))),
            Plan::ForYou => Ok(Self::ForYou(Box::new(ForYou::new(filters)?))),
            Plan::Related => {
                let item = item.ok_or_else(|| {
                    Error::invalid(
                        "query",
                        "`related` needs an item to compare with, and is no profile for a search",
                    )
                })?;
                item.check("item id")?;
                Ok(Self::Related(Box::new(Related::new(filters, item)?)))
            }
        }
    }

    pub(in crate::query) fn scale(&self, filters: &HardFilters<'_>) -> KeyKind {
        match self {
            Self::Decayed(_, _, half_life) => {
                KeyKind::Decayed(DecayScale::new(*half_life, filters.context.now))
            }
            Self::Created => KeyKind::Time,
            _ => KeyKind::Score,
        }
    }

    pub(in crate::query) fn key(
        &self,
        filters: &HardFilters<'_>,
        item: ItemOrd,
        relevance: f64,
    ) -> f64 {
        match self {
            Self::Formula(evaluator, _) | Self::Decayed(evaluator, ..) => {
                evaluator.score_match(item, relevance)
            }
            Self::Created => filters
                .context
                .state
                .items
                .created(item)
                .unwrap_or(Timestamp::MIN)
                .seconds(),
            Self::Shuffle(order) => order.key(item),
            Self::ForYou(feed) => feed.score(item),
            Self::Related(related) => related.terms(item).iter().map(|(_, value)| value).sum(),
        }
    }

    pub(in crate::query) fn explain(
        &self,
        filters: &HardFilters<'_>,
        item: ItemOrd,
        relevance: f64,
    ) -> Vec<Contribution> {
        let context = filters.context;
        let whole = |name: &str| {
            vec![Contribution::new(
                name,
                self.scale(filters)
                    .score(self.key(filters, item, relevance)),
            )]
        };
        match self {
            Self::Formula(evaluator, names) => evaluator.explain(names, item, relevance),
            Self::Decayed(_, kinds, half_life) => {
                let layout = context.layout;
                let decay = DecayScale::new(*half_life, context.now);
                let term = |(kind, name): (u16, &str)| {
                    let reader = ColumnReader::new(
                        &context.state.items,
                        layout,
                        ColumnKey::Measure(
                            Measure::Decayed(KindSet::One(kind), *half_life),
                            context.scope,
                        ),
                    );
                    Contribution::new(
                        name,
                        layout.sign(*kinds, kind) * decay.read(reader.read(item, context.guard)),
                    )
                };
                (0..)
                    .zip(layout.registry.kind_names())
                    .map(term)
                    .filter(|term| term.value != 0.0)
                    .collect()
            }
            Self::Created => whole("created_at"),
            Self::Shuffle(_) => whole("shuffle"),
            Self::ForYou(feed) => feed.explain(item),
            Self::Related(related) => related
                .terms(item)
                .iter()
                .map(|&(name, value)| Contribution::new(name, value))
                .collect(),
        }
    }
}
