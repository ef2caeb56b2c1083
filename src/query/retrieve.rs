//! Answering `retrieve`: choosing a stream for the profile and the filter.

use super::context::{QueryContext, QueryRunner};
use super::cursor::Fingerprint;
use super::evaluator::ScoreEvaluator;
use super::filters::{FilterRules, HardFilters};
use super::page_builder::{PageBuilder, Ranking};
use super::profiles::{Plan, Scorer};
use super::stream::{CachedTop, Groups, Newest, Ranked, Shuffle, Sorted, TopKSearch};
use super::{Page, Retrieve, ignored};
use crate::index::Grouping;
use crate::model::{Candidates, DAY, ItemOrd, KindSet, Measure, Result};
use crate::state::{ColumnKey, Scope};

/// Walking an order costs about as much for each item as scoring this many from a bitmap.
const WALK_COST: u64 = 8;

type Stream<'r> = &'r mut dyn Iterator<Item = Ranked>;

impl QueryRunner<'_> {
    pub(crate) fn retrieve(self, query: &Retrieve) -> Result<Page> {
        self.run(&query.common, |context| retrieve(context, query))
    }
}

fn retrieve(context: &QueryContext<'_>, query: &Retrieve) -> Result<Page> {
    let (plan, stored) = Plan::of(
        context,
        query.options.profile.as_deref().unwrap_or_default(),
        &query.options,
    )?;
    let rules = FilterRules {
        feed: true,
        personal: matches!(plan, Plan::ForYou),
        followed_only: plan.is_of_followed(),
        filter: stored.and_then(|stored| stored.filter.as_ref()),
        candidates: query.candidates.as_deref(),
        except: query
            .item
            .as_ref()
            .filter(|_| matches!(plan, Plan::Related))
            .and_then(|id| context.state.items.find(id, context.guard)),
    };
    let mut filters = HardFilters::new(context, &query.common, rules)?;
    if matches!(plan, Plan::Scored(_, Candidates::Following)) {
        filters.confine_to_followed()?;
    }
    context
        .ignored
        .set(ignored::in_feed(query, &plan, &filters));
    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    if let Some(item) = &query.item {
        fingerprint.add(item.as_str().as_bytes());
    }
    let page_builder = PageBuilder::new(
        &filters,
        &query.options,
        stored.map(|stored| &stored.profile),
        fingerprint.finish(),
    )?;
    let filters = &filters;
    let wanted = page_builder.wanted();
    let scorer = Scorer::new(filters, &plan, query.options.seed, query.item.as_ref())?;

    let key_of = |item: ItemOrd| scorer.key(filters, item, 0.0);
    let rescored = |ranked: Ranked| Ranked {
        key: key_of(ranked.item),
        ..ranked
    };
    let sorted = |items: &mut dyn Iterator<Item = ItemOrd>| {
        Sorted::new(
            filters,
            items.map(|item| Ranked {
                item,
                key: key_of(item),
            }),
        )
    };
    let page = |stream: Stream<'_>| {
        let exploration = if let Scorer::ForYou(feed) = &scorer {
            feed.exploration(query.options.seed)
        } else {
            None
        };
        Ok(page_builder.page(
            Ranking {
                stream,
                scale: scorer.scale(filters),
                key_of: &key_of,
                explain: &|item| scorer.explain(filters, item, 0.0),
                exploration,
            },
            Vec::new(),
        ))
    };
    match (&scorer, &plan) {
        (_, Plan::Scored(_, Candidates::Newest(count))) => {
            newest(filters, false, *count, |stream| {
                page(&mut sorted(&mut first(stream, *count)))
            })
        }
        (_, Plan::Scored(_, Candidates::Trending(count))) => {
            let trending = ScoreEvaluator::column(
                context,
                ColumnKey::Measure(
                    Measure::Decayed(KindSet::Net, context.half_life.unwrap_or(DAY)),
                    context.scope,
                ),
            )?;
            page(&mut sorted(&mut first(
                &mut TopKSearch::new(filters, &trending, *count),
                *count,
            )))
        }
        (Scorer::Formula(evaluator, _) | Scorer::Decayed(evaluator, ..), _) => {
            let cached_top = CachedTop::new(filters, evaluator, wanted);
            match cached_top.as_ref().and_then(CachedTop::stream) {
                Some(mut stream) => page(&mut stream),
                None => page(&mut TopKSearch::new(filters, evaluator, wanted))
                    .inspect(|_| cached_top.iter().for_each(CachedTop::consider)),
            }
        }
        (Scorer::Created, _) => newest(filters, plan.is_of_followed(), wanted, page),
        (Scorer::Shuffle(order), _) if !is_selective(filters, wanted) => page(&mut Shuffle {
            filters,
            order: *order,
            place: 0,
        }),
        (Scorer::ForYou(feed), _) if query.candidates.is_none() => {
            let reserve = std::iter::once(())
                .flat_map(|()| TopKSearch::new(filters, feed.reserve(), wanted))
                .map(rescored);
            page(&mut sorted(&mut feed.candidates()?.into_iter()).chain(reserve))
        }
        (Scorer::Related(related), _) if query.candidates.is_none() => {
            page(&mut sorted(&mut related.candidates()?.into_iter()))
        }
        _ => page(&mut sorted(
            &mut filters
                .within()
                .into_iter()
                .flat_map(|within| within.iter())
                .filter(|&item| filters.allows(item)),
        )),
    }
}

/// The first `count` different items.
fn first(stream: Stream<'_>, count: usize) -> impl Iterator<Item = ItemOrd> {
    let mut met = foldhash::HashSet::default();
    stream
        .map(|ranked| ranked.item)
        .filter(move |&item| met.insert(item))
        .take(count)
}

/// Whether the filter's bitmap is quicker to score than an order is to walk.
fn is_selective(filters: &HardFilters<'_>, wanted: usize) -> bool {
    let all = u64::from(filters.context.state.items.ids.len());
    filters
        .within()
        .is_some_and(|within| within.len().saturating_pow(2) <= WALK_COST * wanted as u64 * all)
}

/// Gives `take` the allowed items from newest to oldest.
fn newest<T>(
    filters: &HardFilters<'_>,
    followed: bool,
    wanted: usize,
    take: impl FnOnce(Stream<'_>) -> Result<T>,
) -> Result<T> {
    let context = filters.context;
    // Bounds can also skip what a timeline would have to walk past, such as all that is too new.
    if is_selective(filters, wanted)
        || !followed && (filters.within().is_some() || filters.has_range_checks())
    {
        take(&mut TopKSearch::new(
            filters,
            &ScoreEvaluator::column(context, ColumnKey::Measure(Measure::Created, Scope::ALL))?,
            wanted,
        ))
    } else if followed {
        take(&mut Newest::new(
            filters,
            &*context.timeline(Grouping::ByCreator)?,
            Groups::Followed,
        ))
    } else {
        take(&mut Newest::new(
            filters,
            &*context.timeline(Grouping::Everyone)?,
            Groups::Everyone,
        ))
    }
}
