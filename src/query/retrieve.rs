//! Answering `retrieve`: choosing a stream for the profile and the filter.

use super::context::{QueryContext, QueryRunner};
use super::cursor::Fingerprint;
use super::evaluator::ScoreEvaluator;
use super::filters::{FilterRules, HardFilters};
use super::page_builder::PageBuilder;
use super::profiles::{Plan, Scorer};
use super::ranking::Ranking;
use super::stream::{CachedTop, Groups, Newest, Ranked, Shuffle, Sorted, TopKSearch};
use super::{Page, Retrieve, ignored};
use crate::index::Grouping;
use crate::model::{Candidates, DAY, ItemBitmap, ItemOrd, Result, StoredProfile};
use crate::state::ColumnKey;

/// Walking an order costs about as much for each item as scoring this many from a bitmap.
const WALK_COST: u64 = 8;

/// Allowed items, best first.
type Stream<'r> = &'r mut dyn Iterator<Item = Ranked>;

impl QueryRunner<'_> {
    pub(crate) fn retrieve(self, query: &Retrieve) -> Result<Page> {
        self.run(&query.common, |context| retrieve(context, query))
    }
}

fn retrieve(context: &QueryContext<'_>, query: &Retrieve) -> Result<Page> {
    let profile = query.options.profile.as_deref().unwrap_or_default();
    let (plan, stored) = Plan::of(context, profile, &query.options)?;
    let filters = hard_filters(context, query, &plan, stored)?;
    context
        .ignored
        .set(ignored::in_feed(query, &plan, stored, &filters));

    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    if let Some(item) = &query.item {
        fingerprint.add(item.as_str().as_bytes());
    }
    let definition = stored.map(|stored| &stored.profile);
    let page_builder =
        PageBuilder::new(&filters, &query.options, definition, fingerprint.finish())?;
    let scorer = Scorer::new(&filters, &plan, query.options.seed, query.item.as_ref())?;
    let feed = Feed {
        query,
        plan: &plan,
        filters: &filters,
        scorer: &scorer,
        wanted: page_builder.wanted(),
    };
    feed.with_stream(|stream| {
        let exploration = match &scorer {
            Scorer::ForYou(for_you) => for_you.exploration(query.options.seed),
            _ => None,
        };
        let ranking = Ranking {
            stream,
            key_kind: scorer.key_kind(&filters),
            key_of: &|item| feed.key_of(item),
            explain: &|item| scorer.explain(&filters, item, 0.0),
            exploration,
        };
        page_builder.page(ranking, Vec::new())
    })
}

fn hard_filters<'a>(
    context: &'a QueryContext<'a>,
    query: &'a Retrieve,
    plan: &Plan<'_>,
    stored: Option<&'a StoredProfile>,
) -> Result<HardFilters<'a>> {
    let except = match (plan, &query.item) {
        (Plan::Related, Some(id)) => context.state.items.find(id, context.guard),
        _ => None,
    };
    let rules = FilterRules {
        honours_mutes: true,
        skips_seen_and_own: matches!(plan, Plan::ForYou),
        followed_only: plan.is_of_followed(),
        filter: stored.and_then(|stored| stored.filter.as_ref()),
        candidates: query.candidates.as_deref(),
        except,
    };
    let mut filters = HardFilters::new(context, &query.common, rules)?;
    if matches!(plan, Plan::Scored(_, Candidates::Following)) {
        filters.confine_to_followed()?;
    }
    Ok(filters)
}

/// What is needed to choose and start a feed's stream.
///
/// Streams are of many types and borrow from the stack, so each method passes its stream to `fill`,
/// which makes the page.
struct Feed<'s, 'a> {
    query: &'s Retrieve,
    plan: &'s Plan<'a>,
    filters: &'s HardFilters<'a>,
    scorer: &'s Scorer<'s, 'a>,
    /// About how many items the page will draw.
    wanted: usize,
}

impl<'a> Feed<'_, 'a> {
    fn with_stream(&self, fill: impl FnOnce(Stream<'_>) -> Page) -> Result<Page> {
        let filters = self.filters;
        let has_own_candidates = self.query.candidates.is_some();
        if let Plan::Scored(_, candidates) = self.plan {
            // A custom profile may rank only the newest items, or only the most trending.
            match *candidates {
                Candidates::Newest(count) => return self.among_newest(count, fill),
                Candidates::Trending(count) => return self.among_trending(count, fill),
                Candidates::All | Candidates::Following => {}
            }
        }
        match self.scorer {
            Scorer::Formula(evaluator, _) | Scorer::Decayed(evaluator, ..) => {
                Ok(self.top(evaluator, fill))
            }
            Scorer::Created => {
                let groups = if self.plan.is_of_followed() {
                    Groups::Followed
                } else {
                    Groups::Everyone
                };
                self.newest(groups, self.wanted, fill)
            }
            Scorer::Shuffle(_) if self.is_selective(self.wanted) => Ok(self.whole_bitmap(fill)),
            Scorer::Shuffle(order) => Ok(fill(&mut Shuffle::new(filters, *order))),
            Scorer::ForYou(_) | Scorer::Related(_) if has_own_candidates => {
                Ok(self.whole_bitmap(fill))
            }
            Scorer::ForYou(for_you) => {
                let candidates = self.sorted(for_you.candidates()?);
                // This search starts only if the candidates run out.
                let reserve = std::iter::once_with(|| {
                    TopKSearch::new(filters, for_you.reserve(), self.wanted)
                });
                let rescored = reserve.flatten().map(|ranked| self.ranked(ranked.item));
                Ok(fill(&mut candidates.chain(rescored)))
            }
            Scorer::Related(related) => Ok(fill(&mut self.sorted(related.candidates()?))),
        }
    }

    /// Scores the newest `count` items.
    fn among_newest(&self, count: usize, fill: impl FnOnce(Stream<'_>) -> Page) -> Result<Page> {
        self.newest(Groups::Everyone, count, |newest| {
            fill(&mut self.sorted(first(newest, count)))
        })
    }

    /// Scores the `count` most trending items.
    fn among_trending(&self, count: usize, fill: impl FnOnce(Stream<'_>) -> Page) -> Result<Page> {
        let context = self.filters.context;
        let column_key = ColumnKey::net_decayed(context.half_life.unwrap_or(DAY), context.scope);
        let keys = ScoreEvaluator::column(context, column_key)?;
        let mut trending = TopKSearch::new(self.filters, &keys, count);
        Ok(fill(&mut self.sorted(first(&mut trending, count))))
    }

    /// Scores all of the filter's bitmap, which is small or is the caller's own list.
    fn whole_bitmap(&self, fill: impl FnOnce(Stream<'_>) -> Page) -> Page {
        let listed = self.filters.within().into_iter().flat_map(ItemBitmap::iter);
        let allowed = listed.filter(|&item| self.filters.allows(item));
        fill(&mut self.sorted(allowed))
    }

    /// The exact top of a score, from a top-k cache if there is one.
    fn top(&self, evaluator: &ScoreEvaluator<'a>, fill: impl FnOnce(Stream<'_>) -> Page) -> Page {
        let cacheable = CachedTop::new(self.filters, evaluator, self.wanted);
        if let Some(mut cached) = cacheable.as_ref().and_then(CachedTop::stream) {
            return fill(&mut cached);
        }
        let page = fill(&mut TopKSearch::new(self.filters, evaluator, self.wanted));
        if let Some(cacheable) = &cacheable {
            cacheable.note_miss();
        }
        page
    }

    /// The allowed items from newest to oldest, of which about `wanted` will be drawn.
    fn newest(
        &self,
        groups: Groups,
        wanted: usize,
        fill: impl FnOnce(Stream<'_>) -> Page,
    ) -> Result<Page> {
        let filters = self.filters;
        let context = filters.context;
        // With a bitmap or a range, the tree skips what the timeline of all items would have to
        // walk past. The followed creators' timelines are short already.
        let tree_skips_more = || {
            groups == Groups::Everyone && (filters.within().is_some() || filters.has_range_checks())
        };
        // The timelines have no dormant item.
        if self.is_selective(wanted) || tree_skips_more() || context.sees_dormant {
            let by_creation = ScoreEvaluator::by_creation(context)?;
            return Ok(fill(&mut TopKSearch::new(filters, &by_creation, wanted)));
        }
        let grouping = match groups {
            Groups::Everyone => Grouping::Everyone,
            Groups::Followed => Grouping::ByCreator,
        };
        let timeline = context.timeline(grouping)?;
        Ok(fill(&mut Newest::new(filters, &timeline, groups)))
    }

    /// Whether the filter's bitmap is quicker to score than an order is to walk for `wanted` items.
    fn is_selective(&self, wanted: usize) -> bool {
        let Some(within) = self.filters.within() else {
            return false;
        };
        // A walk passes all / len items for each that it finds, and scoring takes len.
        let all = u64::from(self.filters.context.state.items.ids.len());
        within.len().saturating_pow(2) <= WALK_COST * wanted as u64 * all
    }

    fn key_of(&self, item: ItemOrd) -> f64 {
        self.scorer.key(self.filters, item, 0.0)
    }

    fn ranked(&self, item: ItemOrd) -> Ranked {
        Ranked {
            item,
            key: self.key_of(item),
        }
    }

    /// Scores every one of `items`, and gives them best first.
    fn sorted(&self, items: impl IntoIterator<Item = ItemOrd>) -> Sorted<'a> {
        Sorted::new(
            self.filters,
            items.into_iter().map(|item| self.ranked(item)),
        )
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
