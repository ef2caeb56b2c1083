//! Answering `retrieve`: choosing a stream for the profile and the filter.

use super::context::{QueryContext, QueryRunner};
use super::cursor::Fingerprint;
use super::exclusions::Exclusions;
use super::facets::{self, Counts};
use super::filters::{FilterRules, HardFilters};
use super::groups::{self, ItemScores};
use super::page_builder::PageBuilder;
use super::profiles::{Plan, Related, Scorer, compile_unsaved, newest_first, shortlist};
use super::ranking::Ranking;
use super::stream::{CachedTop, Order, Ranked, Request, Sorted};
use super::trace::Method;
use super::{Page, Retrieve, ignored};
use crate::index::CachedItem;
use crate::model::{Candidates, ItemBitmap, ItemMask, ItemOrd, Result, StoredProfile};
use std::cell::Cell;

/// Allowed items, best first.
type Stream<'r> = &'r mut dyn Iterator<Item = Ranked>;

impl QueryRunner<'_> {
    pub(crate) fn retrieve(self, query: &Retrieve) -> Result<Page> {
        self.run(&query.common, |context| retrieve(context, query))
    }
}

fn retrieve(context: &QueryContext<'_>, query: &Retrieve) -> Result<Page> {
    let profile = query.options.profile.as_deref().unwrap_or_default();
    let unsaved = compile_unsaved(context, &query.options)?;
    let (plan, stored) = Plan::of(context, profile, unsaved.as_ref(), &query.options)?;
    let filters = hard_filters(context, query, &plan, stored)?;
    context
        .ignored
        .set(ignored::in_feed(query, &plan, stored, &filters));

    let results = |filters: &_| results(filters, query, &plan, stored);
    if let Some(field) = &query.group_by {
        let scores = ItemScores::new(context, &plan)?;
        let fingerprint = fingerprint(context, query);
        return groups::page(&filters, query, field, &scores, fingerprint, &results);
    }

    let definition = stored.map(|stored| &stored.profile);
    let exclusions = Exclusions::default();
    let page_builder = PageBuilder::new(
        &filters,
        &exclusions,
        &query.options,
        definition,
        fingerprint(context, query),
    )?;
    let scorer = Scorer::new(&filters, &plan, query.options.seed, Some(query))?;
    let feed = Feed {
        query,
        plan: &plan,
        filters: &filters,
        scorer: &scorer,
        wanted: page_builder.wanted(),
        exclusions: &exclusions,
    };
    let counts = facets::count(&filters, &query.common, &query.options, &results)?;
    feed.page(page_builder, counts)
}

/// Exactly the items that the feed would give under `filters`, before any caps.
fn results<'a>(
    filters: &HardFilters<'a>,
    query: &Retrieve,
    plan: &Plan<'a>,
    stored: Option<&StoredProfile>,
) -> Result<ItemMask> {
    let candidates = match shortlist(filters, plan)? {
        Some(shortlisted) => shortlisted,
        None if matches!(plan, Plan::Related) && !filters.has_short_list() => {
            Related::of(filters, Some(query))?.candidates()?
        }
        None => return Ok(filters.allowed()),
    };
    let context = filters.context;
    let stored = stored.filter(|_| query.group_by.is_none());
    let pins = stored.iter().flat_map(|stored| &stored.profile.pins);
    let pinned = pins.filter_map(|id| context.state.items.find(id, context.guard));
    let mut items = ItemMask::empty(filters.items);
    items.extend(pinned.filter(|&item| filters.allows(item)));
    items.extend(candidates);
    Ok(items)
}

/// What ties a cursor to this feed.
fn fingerprint(context: &QueryContext<'_>, query: &Retrieve) -> u32 {
    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    for item in query.items.iter().flatten() {
        fingerprint.add(item.as_str().as_bytes());
    }
    if query.allows_repeats || query.kind.is_some() {
        // No id is empty, so what follows cannot be taken for an item.
        fingerprint.add(&[]);
        fingerprint.add(&[query.allows_repeats.into()]);
        fingerprint.add(query.kind.as_deref().unwrap_or_default().as_bytes());
    }
    if let Some(field) = &query.group_by {
        fingerprint.add(b"\0groups");
        fingerprint.add(field.as_bytes());
    }
    fingerprint.finish()
}

fn hard_filters<'a>(
    context: &'a QueryContext<'a>,
    query: &'a Retrieve,
    plan: &Plan<'_>,
    stored: Option<&'a StoredProfile>,
) -> Result<HardFilters<'a>> {
    let except = match (plan, &query.items) {
        (Plan::Related, Some(ids)) => &ids[..],
        _ => &[],
    };
    let rules = FilterRules {
        honours_mutes: true,
        is_personal: plan.is_personal(),
        allows_repeats: query.allows_repeats,
        followed_only: plan.is_of_followed(),
        filter: stored.and_then(|stored| stored.filter.as_ref()),
        candidates: query.candidates.as_deref(),
        except,
        ignored_field: None,
    };
    HardFilters::new(context, &query.common, rules)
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
    exclusions: &'s Exclusions,
}

impl<'a> Feed<'_, 'a> {
    fn page(&self, page_builder: PageBuilder<'_, 'a>, counts: Counts) -> Result<Page> {
        let cacheable = match (self.plan, self.scorer) {
            (Plan::Scored(_, Candidates::Newest(_) | Candidates::Trending(_)), _) => None,
            (_, Scorer::Formula(evaluator, _) | Scorer::Decayed(evaluator, ..)) => {
                CachedTop::new(self.filters, evaluator, self.wanted)
            }
            _ => None,
        };
        if let Some(top) = &cacheable
            && let Some(cache) = top.find()
        {
            let page = top.read(&cache, self.exclusions, |stream, last_copy| {
                self.fill(page_builder, stream, Some(last_copy), counts)
            });
            return Ok(page);
        }
        let page = self.with_stream(|stream| self.fill(page_builder, stream, None, counts))?;
        if let Some(top) = &cacheable {
            top.note_miss();
        }
        Ok(page)
    }

    fn fill(
        &self,
        page_builder: PageBuilder<'_, 'a>,
        stream: Stream<'_>,
        last_copy: Option<&Cell<Option<&CachedItem>>>,
        counts: Counts,
    ) -> Page {
        let exploration = match self.scorer {
            Scorer::ForYou(for_you) => for_you.exploration(self.query.options.seed),
            _ => None,
        };
        let ranking = Ranking {
            stream: &mut *stream,
            last_copy,
            key_kind: self.scorer.key_kind(self.filters),
            key_of: &|item| self.key_of(item),
            explain: &|item| self.scorer.explain(self.filters, item, 0.0),
            causes: &|item| self.scorer.causes(item),
            exploration,
        };
        page_builder.page(ranking, counts)
    }

    fn with_stream(&self, fill: impl FnOnce(Stream<'_>) -> Page) -> Result<Page> {
        if let Some(items) = shortlist(self.filters, self.plan)? {
            return Ok(fill(&mut self.sorted(items)));
        }
        match self.scorer {
            Scorer::Formula(evaluator, _) | Scorer::Decayed(evaluator, ..) => {
                Ok(fill(&mut self.request(Order::Score(evaluator)).stream()))
            }
            Scorer::Created => newest_first(self.filters, |order| {
                fill(&mut self.request(order).stream())
            }),
            Scorer::Shuffle(order) => Ok(fill(&mut self.request(Order::Shuffle(*order)).stream())),

            Scorer::ForYou(_) | Scorer::Blend(..) | Scorer::Related(_)
                if self.filters.has_short_list() =>
            {
                Ok(self.whole_bitmap(fill))
            }
            Scorer::ForYou(for_you) | Scorer::Blend(for_you, ..) => {
                let candidates = self.sorted(for_you.candidates()?.iter().copied());
                // This search starts only if the candidates run out.
                let reserve =
                    std::iter::once_with(|| self.request(Order::Score(for_you.reserve())).stream());
                let rescored = reserve.flatten().map(|ranked| self.ranked(ranked.item));
                Ok(fill(&mut candidates.chain(rescored)))
            }
            Scorer::Related(related) => Ok(fill(&mut self.sorted(related.candidates()?))),
        }
    }

    /// Scores all of the caller's own list.
    fn whole_bitmap(&self, fill: impl FnOnce(Stream<'_>) -> Page) -> Page {
        self.filters.context.trace.uses(Method::Bitmap);
        let listed = self.filters.within().into_iter().flat_map(ItemBitmap::iter);
        let allowed = listed.filter(|&item| self.filters.allows(item));
        fill(&mut self.sorted(allowed))
    }

    /// A search for the page's own items.
    fn request<'r>(&'r self, order: Order<'r, 'a>) -> Request<'r, 'a> {
        Request::new(self.filters, order, self.wanted).without(self.exclusions)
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
        let trace = &self.filters.context.trace;
        let counted = items.into_iter().inspect(|_| trace.examine(1));
        Sorted::new(self.filters, counted.map(|item| self.ranked(item)))
    }
}
