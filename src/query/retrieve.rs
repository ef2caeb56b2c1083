//! Answering `retrieve`: choosing a stream for the profile and the filter.

use super::assemble::{Assembly, Ranking};
use super::context::{Context, Reader};
use super::cursor::Fingerprint;
use super::profiles::{Plan, Scorer};
use super::program::Program;
use super::sieve::{Demands, Sieve};
use super::stream::{Groups, Leading, Newest, Ranked, Shuffle, Sorted, Top};
use super::{Page, Retrieve, ignored};
use crate::index::Grouping;
use crate::model::{Candidates, DAY, Kinds, Measure, Result};
use crate::state::{ColumnKey, Scope};

/// Walking an order costs about as much for each item as scoring this many from a bitmap.
const WALK_COST: u64 = 8;

type Stream<'r> = &'r mut dyn Iterator<Item = Ranked>;

impl Reader<'_> {
    pub(crate) fn retrieve(self, query: &Retrieve) -> Result<Page> {
        self.run(&query.audience, |context| retrieve(context, query))
    }
}

fn retrieve(context: &Context<'_>, query: &Retrieve) -> Result<Page> {
    let (plan, stored) = Plan::of(
        context,
        query.ordering.profile.as_deref().unwrap_or_default(),
        &query.ordering,
    )?;
    let demands = Demands {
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
    let mut sieve = Sieve::new(context, &query.audience, demands)?;
    if matches!(plan, Plan::Scored(_, Candidates::Following)) {
        sieve.confine_to_followed()?;
    }
    context.ignored.set(ignored::in_feed(query, &plan, &sieve));
    let mut fingerprint = Fingerprint::new(context.database, &query.audience, &query.ordering);
    if let Some(item) = &query.item {
        fingerprint.add(item.as_str().as_bytes());
    }
    let assembly = Assembly::new(
        &sieve,
        &query.ordering,
        stored.map(|stored| &stored.profile),
        fingerprint.finish(),
    )?;
    let sieve = &sieve;
    let wanted = assembly.wanted();
    let scorer = Scorer::new(sieve, &plan, query.ordering.seed, query.item.as_ref())?;

    let key_of = |item: u32| scorer.key(sieve, item, 0.0);
    let rescored = |ranked: Ranked| Ranked {
        key: key_of(ranked.item),
        ..ranked
    };
    let sorted = |items: &mut dyn Iterator<Item = u32>| {
        Sorted::new(
            sieve,
            items.map(|item| Ranked {
                item,
                key: key_of(item),
            }),
        )
    };
    let page = |stream: Stream<'_>| {
        let exploration = if let Scorer::ForYou(feed) = &scorer {
            feed.exploration(query.ordering.seed)
        } else {
            None
        };
        Ok(assembly.page(
            Ranking {
                stream,
                scale: scorer.scale(sieve),
                key_of: &key_of,
                explain: &|item| scorer.explain(sieve, item, 0.0),
                exploration,
            },
            Vec::new(),
        ))
    };
    match (&scorer, &plan) {
        (_, Plan::Scored(_, Candidates::Newest(count))) => newest(sieve, false, *count, |stream| {
            page(&mut sorted(&mut first(stream, *count)))
        }),
        (_, Plan::Scored(_, Candidates::Trending(count))) => {
            let trending = Program::column(
                context,
                ColumnKey::Measure(
                    Measure::Decayed(Kinds::Net, context.half_life.unwrap_or(DAY)),
                    context.scope,
                ),
            )?;
            page(&mut sorted(&mut first(
                &mut Top::new(sieve, &trending, *count),
                *count,
            )))
        }
        (Scorer::Formula(program, _) | Scorer::Decayed(program, ..), _) => {
            let leading = Leading::new(sieve, program, wanted);
            match leading.as_ref().and_then(Leading::stream) {
                Some(mut stream) => page(&mut stream),
                None => page(&mut Top::new(sieve, program, wanted))
                    .inspect(|_| leading.iter().for_each(Leading::consider)),
            }
        }
        (Scorer::Created, _) => newest(sieve, plan.is_of_followed(), wanted, page),
        (Scorer::Shuffle(order), _) if !is_selective(sieve, wanted) => page(&mut Shuffle {
            sieve,
            order: *order,
            place: 0,
        }),
        (Scorer::ForYou(feed), _) if query.candidates.is_none() => {
            let reserve = std::iter::once(())
                .flat_map(|()| Top::new(sieve, feed.reserve(), wanted))
                .map(rescored);
            page(&mut sorted(&mut feed.candidates()?.into_iter()).chain(reserve))
        }
        (Scorer::Related(related), _) if query.candidates.is_none() => {
            page(&mut sorted(&mut related.candidates()?.into_iter()))
        }
        _ => page(&mut sorted(
            &mut sieve
                .within()
                .into_iter()
                .flat_map(|within| within.iter())
                .filter(|&item| sieve.allows(item)),
        )),
    }
}

/// The first `count` different items.
fn first(stream: Stream<'_>, count: usize) -> impl Iterator<Item = u32> {
    let mut met = foldhash::HashSet::default();
    stream
        .map(|ranked| ranked.item)
        .filter(move |&item| met.insert(item))
        .take(count)
}

/// Whether the filter's bitmap is quicker to score than an order is to walk.
fn is_selective(sieve: &Sieve<'_>, wanted: usize) -> bool {
    let all = u64::from(sieve.context.state.items.ids.len());
    sieve
        .within()
        .is_some_and(|within| within.len().saturating_pow(2) <= WALK_COST * wanted as u64 * all)
}

/// Gives `take` the allowed items from newest to oldest.
fn newest<T>(
    sieve: &Sieve<'_>,
    followed: bool,
    wanted: usize,
    take: impl FnOnce(Stream<'_>) -> Result<T>,
) -> Result<T> {
    let context = sieve.context;
    // Bounds can also skip what a timeline would have to walk past, such as all that is too new.
    if is_selective(sieve, wanted) || !followed && (sieve.within().is_some() || sieve.has_guards())
    {
        take(&mut Top::new(
            sieve,
            &Program::column(context, ColumnKey::Measure(Measure::Created, Scope::ALL))?,
            wanted,
        ))
    } else if followed {
        take(&mut Newest::new(
            sieve,
            &*context.timeline(Grouping::ByCreator)?,
            Groups::Followed,
        ))
    } else {
        take(&mut Newest::new(
            sieve,
            &*context.timeline(Grouping::Everyone)?,
            Groups::Everyone,
        ))
    }
}
