//! Filling a page from a stream: pins, diversity, exploration and the next cursor.

use super::diversity::{Diversity, Likeness};
use super::exclusions::Exclusions;
use super::facets::Counts;
use super::fields::WantedFields;
use super::filters::HardFilters;
use super::ranking::{KeyKind, Ranking};
use super::request::RankOptions;
use super::stream::{HeapEntry, Ranked};
use super::{Contribution, Highlight, Hit, Page, Stage, cursor};
use crate::index::CachedItem;
use crate::model::{Id, ItemOrd, Profile, Result, Text, limits};
use crate::state::{EdgeTo, Metadata, Serial};
use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BinaryHeap;

/// An explanation's terms may miss the score by this share of their size before the difference gets
/// a term of its own.
const ROUNDING: f64 = 1e-7;

/// How many of the items that led to a hit it names.
const CAUSES_NAMED: usize = 3;
/// The reason for a place that goes to exploration.
const EXPLORATION: &str = "exploration";

/// Gives the highlights of an item.
pub(super) type Highlighter<'h> = &'h dyn Fn(ItemOrd) -> Vec<Highlight>;

/// An item on the page.
struct Chosen {
    ranked: Ranked,
    /// Why it is not where its own key would put it. This names a term of its explanation.
    reason: Option<&'static str>,
}

impl Chosen {
    /// An item that is given a place whatever its key.
    fn placed(item: ItemOrd, ranking: &Ranking<'_, '_>, reason: &'static str) -> Self {
        let key = (ranking.key_of)(item);
        Self {
            ranked: Ranked { item, key },
            reason: Some(reason),
        }
    }
}

/// An item that may be marked down further before its turn.
struct Waiting<'a> {
    own_key: f64,
    metadata: Cow<'a, Metadata>,
    likeness: Likeness,
}

/// The state of paging, apart from any one order.
pub(super) struct PageBuilder<'s, 'a> {
    filters: &'s HardFilters<'a>,
    pub(super) exclusions: &'s Exclusions,
    /// The pinned items that are still to come, the next one last.
    pins: Vec<ItemOrd>,
    explain: bool,
    fields: WantedFields,
    highlighter: Option<Highlighter<'s>>,
    short_cursor: bool,
    fingerprint: u32,
    /// The items on earlier pages, and then on this one.
    served: Vec<Serial>,
    /// The items that have been served, are waiting, or were kept out by a cap.
    met: foldhash::HashSet<ItemOrd>,
    diversity: Option<Diversity>,
    /// Under discounts, the items that have been drawn from the stream and not yet chosen.
    waiting: BinaryHeap<HeapEntry<'a, Waiting<'a>>>,
    /// The last item drawn from the stream: none to come is better.
    frontier: Option<HeapEntry<'a>>,
}

impl<'s, 'a> PageBuilder<'s, 'a> {
    pub(super) fn new(
        filters: &'s HardFilters<'a>,
        exclusions: &'s Exclusions,
        options: &RankOptions,
        profile: Option<&Profile>,
        fingerprint: u32,
    ) -> Result<Self> {
        let context = filters.context;
        let earlier = match &options.cursor {
            Some(cursor) => cursor::decode(cursor, fingerprint, context.cursors)?,
            None => Vec::new(),
        };

        let pinned_ids = profile.iter().flat_map(|profile| &profile.pins);
        let pins = pinned_ids
            .rev()
            .filter_map(|id| context.state.items.find(id, context.guard));
        let room = earlier.len() + context.limit + 1;
        let mut page_builder = Self {
            filters,
            exclusions,
            pins: pins.collect(),
            explain: options.explain,
            fields: WantedFields::new(context, &options.fields)?,
            highlighter: None,
            short_cursor: options.short_cursor,
            fingerprint,
            served: Vec::with_capacity(room),
            met: foldhash::HashSet::with_capacity_and_hasher(room, Default::default()),
            diversity: Diversity::new(context, options, profile)?,
            waiting: BinaryHeap::new(),
            frontier: None,
        };
        for serial in earlier {
            // An item that was deleted and put again since is another, which counts as served too.
            match context.state.items.successor(serial, context.guard) {
                Some(item) if page_builder.met.insert(item) => {
                    page_builder.serve(item, None);
                    exclusions.add_served(item);
                }
                Some(_) => {}
                // It has been deleted, or this is a replica that has yet to hear of it.
                None => page_builder.served.push(serial),
            }
        }

        Ok(page_builder)
    }

    /// A pinned item need not match what was searched for.
    pub(super) fn without_pins(self) -> Self {
        Self {
            pins: Vec::new(),
            ..self
        }
    }

    pub(super) fn with_highlights(self, highlighter: Option<Highlighter<'s>>) -> Self {
        Self {
            highlighter,
            ..self
        }
    }

    /// About how many items will be drawn from the stream.
    pub(super) fn wanted(&self) -> usize {
        self.served.len() + self.filters.context.limit + 1
    }

    fn metadata(&self, item: ItemOrd) -> Cow<'a, Metadata> {
        let context = self.filters.context;
        context
            .state
            .items
            .get_metadata(item, context.guard)
            .unwrap_or_default()
    }

    #[inline(always)]
    fn serve(&mut self, item: ItemOrd, copy: Option<&CachedItem>) {
        let numbering = &self.filters.context.state.items.numbering;
        let copied = copy.map(|copy| copy.serial);
        if let Some(serial) = copied.or_else(|| numbering.serial(item)) {
            self.served.push(serial);
        }
        if let Some(diversity) = &mut self.diversity {
            let context = self.filters.context;
            let metadata = context.state.items.get_metadata(item, context.guard);
            diversity.serve(&metadata.unwrap_or_default(), self.exclusions);
        }
    }

    #[inline]
    fn admits(&self, item: ItemOrd) -> bool {
        self.diversity
            .as_ref()
            .is_none_or(|diversity| diversity.admits(&self.metadata(item), self.exclusions))
    }

    /// Takes an item out of its turn, unless it has been served or kept out.
    fn claim(&mut self, item: ItemOrd) -> bool {
        let waiting = self.waiting.len();
        self.waiting.retain(|entry| entry.ranked.item != item);
        self.met.insert(item) || self.waiting.len() < waiting
    }

    /// The next item of the list. `ceiling` is the lowest key that the stream has given so far.
    fn choose(&mut self, ranking: &mut Ranking<'_, '_>, ceiling: &mut f64) -> Option<Chosen> {
        while let Some(item) = self.pins.pop() {
            if self.filters.screen_and_test(item) && self.met.insert(item) {
                return Some(Chosen::placed(item, ranking, "pinned"));
            }
        }
        if let Some(exploration) = &mut ranking.exploration {
            while let Some(item) = exploration.next_for(self.served.len()) {
                if self.admits(item) && self.claim(item) {
                    return Some(Chosen::placed(item, ranking, EXPLORATION));
                }
            }
        }
        // A key above an earlier one comes from a write during the query, or from candidates
        // that were fetched late. It is held down, so that scores fall along the list.
        let mut stream = ranking.stream.map(|ranked| {
            *ceiling = ceiling.min(ranked.key);
            Ranked {
                key: *ceiling,
                ..ranked
            }
        });
        if self.diversity.as_ref().is_some_and(Diversity::discounts) {
            return self.choose_discounted(&mut stream, ranking.key_kind);
        }
        for ranked in stream {
            if self.met.insert(ranked.item) && self.admits(ranked.item) {
                return Some(Chosen {
                    ranked,
                    reason: None,
                });
            }
        }
        None
    }

    /// The item with the best key after discounts.
    ///
    /// Items are drawn from the stream into `waiting` until its best is ahead of all that the
    /// stream could still give. That one is then discounted for what has been served. If this
    /// lowers its key it goes back to wait, and otherwise it is chosen, since the others' keys can
    /// only fall.
    fn choose_discounted(
        &mut self,
        stream: &mut impl Iterator<Item = Ranked>,
        key_kind: KeyKind,
    ) -> Option<Chosen> {
        let mut has_stream_ended = false;
        loop {
            if !has_stream_ended && !self.is_best_ahead_of_stream() {
                match stream.find(|ranked| self.met.insert(ranked.item)) {
                    Some(ranked) => self.add_waiting(ranked)?,
                    None => has_stream_ended = true,
                }
                continue;
            }

            let mut best = self.waiting.pop()?;
            let diversity = self.diversity.as_ref()?;
            let Waiting {
                own_key,
                metadata,
                likeness,
            } = &mut best.with;
            if !diversity.admits(metadata, self.exclusions) {
                continue;
            }
            let key = key_kind.discount(*own_key, diversity.factor(metadata, likeness));
            if key == best.ranked.key {
                return Some(Chosen {
                    ranked: best.ranked,
                    reason: (key != *own_key).then_some("diversity"),
                });
            }
            best.ranked.key = key;
            self.waiting.push(best);
        }
    }

    /// Whether some waiting item is at least as good as all that the stream has yet to give.
    fn is_best_ahead_of_stream(&self) -> bool {
        match (self.waiting.peek(), &self.frontier) {
            (Some(best), Some(frontier)) => best.compare(frontier).is_ge(),
            _ => false,
        }
    }

    /// `None` if there is no such item.
    fn add_waiting(&mut self, ranked: Ranked) -> Option<()> {
        let entry = self.filters.context.state.items.ids.entry(ranked.item)?;
        self.frontier = Some(HeapEntry {
            ranked,
            entry,
            with: (),
        });
        let with = Waiting {
            own_key: ranked.key,
            metadata: self.metadata(ranked.item),
            likeness: Likeness::default(),
        };
        self.waiting.push(HeapEntry {
            ranked,
            entry,
            with,
        });
        Some(())
    }

    /// Fills the page from `ranking`.
    pub(super) fn page(mut self, mut ranking: Ranking<'_, '_>, counts: Counts) -> Page {
        let context = self.filters.context;
        context.begin(Stage::Scoring);
        if self.diversity.is_some() {
            context.begin(Stage::Diversity);
        }
        let room = context.limit.min(limits::CURSOR_DEPTH - self.served.len());
        let mut chosen = Vec::with_capacity(room);
        let mut ceiling = f64::INFINITY;
        while chosen.len() < room {
            let Some(next) = self.choose(&mut ranking, &mut ceiling) else {
                break;
            };
            let item = next.ranked.item;
            let copy = ranking
                .last_copy
                .and_then(Cell::get)
                .filter(|copy| copy.item == item);
            if copy.is_none() {
                context.state.items.prefetch(item);
            }
            self.serve(item, copy);
            chosen.push((next, copy));
        }
        for (Chosen { ranked, .. }, _) in chosen.iter().filter(|(_, copy)| copy.is_none()) {
            context.state.items.prefetch_metadata(ranked.item);
        }

        let is_full = chosen.len() == room && !context.has_expired();
        // Looking one further tells the last page from the others.
        let has_next = is_full && self.choose(&mut ranking, &mut ceiling).is_some();
        let may_have_more = has_next || (context.has_expired() && !chosen.is_empty());
        if is_full {
            // Time lost on looking further is no loss to this page.
            context.clear_timeout();
        }

        let mut hits = Vec::with_capacity(chosen.len());
        for (chosen, copy) in &chosen {
            if let Some(hit) = self.hit(chosen, *copy, &ranking) {
                hits.push(hit);
            }
        }

        let plan = self.explain.then(|| context.trace.plan());
        let next = || cursor::after_page(context, self.short_cursor, self.fingerprint, self.served);
        let cursor = may_have_more.then(next).flatten();
        Page {
            plan,
            ..context.page(hits, cursor, counts)
        }
    }

    #[inline(always)]
    fn hit(
        &self,
        chosen: &Chosen,
        copy: Option<&CachedItem>,
        ranking: &Ranking<'_, '_>,
    ) -> Option<Hit> {
        let context = self.filters.context;
        let items = &context.state.items;
        let Ranked { item, key } = chosen.ranked;
        let score = ranking.key_kind.score(key);
        let (explanation, because) = if self.explain {
            (
                explanation(chosen, score, ranking),
                self.because(item, ranking),
            )
        } else {
            (Vec::new(), Vec::new())
        };
        let fields = self.fields.of(context, item);
        let highlights = self.highlighter.map_or_else(Vec::new, |of| of(item));
        // The ordinal may have passed to another item since a cache's copy was found current.
        if !fields.is_empty() && !items.is_as_of(item, context.end) {
            return None;
        }
        // A clone would write to a count that every query for a popular item shares.
        let own = |title: &Option<Text>| title.as_deref().map(Text::from);
        let (title, id) = match copy {
            Some(copy) => (own(&copy.title), Id::from(copy.id.as_str())),
            None => {
                let title = items.metadata(item, context.guard, |metadata| own(&metadata.title));
                (
                    title.flatten(),
                    items.id_as_of(item, context.end, context.guard)?,
                )
            }
        };
        Some(Hit {
            id,
            score,
            title,
            fields,
            highlights,
            explanation,
            because,
            is_exploration: chosen.reason == Some(EXPLORATION),
        })
    }

    /// See [`Hit::because`]. It names no item that has been deleted, or that the user has hidden.
    fn because(&self, item: ItemOrd, ranking: &Ranking<'_, '_>) -> Vec<Id> {
        let context = self.filters.context;
        let items = &context.state.items;
        let mut causes = (ranking.causes)(item);
        causes.retain(|&(cause, amount)| {
            let is_hidden = self.filters.viewer.has_edge(EdgeTo::Hide(cause));
            amount > 0.0 && cause != item && items.header(cause).exists() && !is_hidden
        });
        causes.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let id_of = |(cause, _): (ItemOrd, f64)| items.id_as_of(cause, context.end, context.guard);
        let ids = causes.into_iter().filter_map(id_of);
        ids.take(CAUSES_NAMED).collect()
    }
}

/// Terms that add up to `score`: the profile's own, and one for whatever they leave over.
fn explanation(chosen: &Chosen, score: f64, ranking: &Ranking<'_, '_>) -> Vec<Contribution> {
    let mut terms = (ranking.explain)(chosen.ranked.item);
    let sum: f64 = terms.iter().map(|term| term.value).sum();
    let size: f64 = terms.iter().map(|term| term.value.abs()).sum();
    let rest = score - sum;
    if chosen.reason.is_some() || rest.abs() > ROUNDING * size {
        terms.push(Contribution::new(
            chosen.reason.unwrap_or("adjustment"),
            rest,
        ));
    }
    terms
}
