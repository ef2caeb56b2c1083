//! Scoring any one item by a profile.

use super::{ForYou, Plan, Related};
use crate::model::{Formula, ItemOrd, KindSet, Measure, Micros, Result, Text, Timestamp};
use crate::query::context::QueryContext;
use crate::query::evaluator::{Given, ScoreEvaluator, Tightness};
use crate::query::filters::HardFilters;
use crate::query::ranking::KeyKind;
use crate::query::stream::Permutation;
use crate::query::{Contribution, Retrieve};
use crate::state::{ColumnKey, ColumnReader, DecayScale};

/// A [`Plan`], made ready for one query.
pub(in crate::query) enum Scorer<'s, 'a> {
    /// A formula, with the names of its terms.
    Formula(ScoreEvaluator<'a>, &'s [Text]),
    /// One decayed score alone, ranked by its key.
    Decayed(ScoreEvaluator<'a>, KindSet, Micros),
    Created,
    Shuffle(Permutation),
    ForYou(Box<ForYou<'s, 'a>>),
    /// A formula that uses the score of `for_you`, with the names of its terms.
    Blend(Box<ForYou<'s, 'a>>, ScoreEvaluator<'a>, &'s [Text]),
    Related(Box<Related<'s, 'a>>),
}

impl<'s, 'a> Scorer<'s, 'a> {
    pub(in crate::query) fn new(
        filters: &'s HardFilters<'a>,
        plan: &'s Plan<'a>,
        seed: u64,
        feed: Option<&Retrieve>,
    ) -> Result<Self> {
        let context = filters.context;
        let decayed = |kinds: KindSet, half_life: Micros| {
            let column_key = ColumnKey::Measure(Measure::Decayed(kinds, half_life), context.scope);
            let keys = ScoreEvaluator::column(context, column_key)?;
            Ok(Self::Decayed(keys, kinds, half_life))
        };
        match plan {
            Plan::Trending(half_life) => decayed(KindSet::Net, *half_life),
            Plan::Scored(score, _) => {
                if let Formula::Leaf(Measure::Decayed(kinds, half_life)) = score.formula {
                    return decayed(kinds, half_life);
                }
                let evaluator = ScoreEvaluator::new(context, &score.formula, Tightness::Loose)?;
                if plan.is_personal() {
                    let feed = Box::new(ForYou::new(filters)?);
                    return Ok(Self::Blend(feed, evaluator, &score.names));
                }
                Ok(Self::Formula(evaluator, &score.names))
            }
            Plan::Newest { .. } => Ok(Self::Created),
            Plan::Shuffle => {
                let order = Permutation::new(seed, context.state.items.ids.len());
                Ok(Self::Shuffle(order))
            }
            Plan::ForYou => Ok(Self::ForYou(Box::new(ForYou::new(filters)?))),
            Plan::Related => Ok(Self::Related(Box::new(Related::of(filters, feed)?))),
        }
    }

    pub(in crate::query) fn key_kind(&self, filters: &HardFilters<'_>) -> KeyKind {
        match self {
            Self::Decayed(_, _, half_life) => {
                KeyKind::Decayed(DecayScale::new(*half_life, filters.context.now))
            }
            Self::Created => KeyKind::Time,
            Self::Formula(..)
            | Self::Shuffle(_)
            | Self::ForYou(_)
            | Self::Blend(..)
            | Self::Related(_) => KeyKind::Score,
        }
    }

    fn given(&self, item: ItemOrd, relevance: f64) -> Given {
        let learned = match self {
            Self::Blend(feed, ..) => feed.score(item),
            _ => 0.0,
        };
        Given { relevance, learned }
    }

    /// What `item` is ordered by. Outside a search, its `relevance` is 0.
    pub(in crate::query) fn key(
        &self,
        filters: &HardFilters<'_>,
        item: ItemOrd,
        relevance: f64,
    ) -> f64 {
        match self {
            Self::Formula(evaluator, _)
            | Self::Decayed(evaluator, ..)
            | Self::Blend(_, evaluator, _) => {
                evaluator.score_given(item, self.given(item, relevance))
            }
            Self::Created => {
                let created = filters.context.state.items.created(item);
                created.unwrap_or(Timestamp::MIN).seconds()
            }
            Self::Shuffle(order) => order.key(item),
            Self::ForYou(feed) => feed.score(item),
            Self::Related(related) => related.terms(item).iter().map(|(_, value)| value).sum(),
        }
    }

    /// The items that led to `item`, each with how much.
    pub(in crate::query) fn causes(&self, item: ItemOrd) -> Vec<(ItemOrd, f64)> {
        match self {
            Self::ForYou(feed) | Self::Blend(feed, ..) => feed.causes(item),
            Self::Related(related) => related.causes(item),
            Self::Formula(..) | Self::Decayed(..) | Self::Created | Self::Shuffle(_) => Vec::new(),
        }
    }

    pub(in crate::query) fn explain(
        &self,
        filters: &HardFilters<'_>,
        item: ItemOrd,
        relevance: f64,
    ) -> Vec<Contribution> {
        let whole = |name: &str| {
            let key = self.key(filters, item, relevance);
            vec![Contribution::new(name, self.key_kind(filters).score(key))]
        };
        match self {
            Self::Formula(evaluator, names) | Self::Blend(_, evaluator, names) => {
                evaluator.explain(names, item, self.given(item, relevance))
            }
            Self::Decayed(_, kinds, half_life) => {
                terms_by_kind(filters.context, *kinds, *half_life, item)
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

/// What each of `kinds` adds to an item's decayed score. Kinds that add nothing are left out.
fn terms_by_kind(
    context: &QueryContext<'_>,
    kinds: KindSet,
    half_life: Micros,
    item: ItemOrd,
) -> Vec<Contribution> {
    let layout = context.layout;
    let decay = DecayScale::new(half_life, context.now);
    let mut terms = Vec::new();
    for (kind, name) in (0..).zip(layout.registry.kind_names()) {
        let measure = Measure::Decayed(KindSet::One(kind), half_life);
        let reader = ColumnReader::new(
            &context.state.items,
            layout,
            ColumnKey::Measure(measure, context.scope),
        );
        let value = layout.sign(kinds, kind) * decay.read(reader.read(item, context.guard));
        if value != 0.0 {
            terms.push(Contribution::new(name, value));
        }
    }
    terms
}
