//! The text half of a search, which takes signals into account in choosing its matches.

use super::popularity::Popularity;
use crate::index::text::{MatchSelector, TextQuery, Words};
use crate::model::{ItemMask, ItemOrd, Result};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::trace::Method;
use crate::state::{Metadata, Misleading};

/// How many bytes of a query's text are read. The rest is ignored, since any string is a query.
const TEXT_BYTES: usize = 4096;
/// A filter that keeps less than this share is applied to all items first, unless there are more
/// than the next number of items for each match.
const SELECTIVE: f64 = 0.25;
const ITEMS_PER_MATCH: u32 = 128;

/// What a match counts for if its title has the very words typed, in their order. BM25 alone
/// prefers a short title with other forms of them.
const QUOTED: f64 = 1.5;

/// The items that some text matches. With no query, there are none.
#[derive(Default)]
pub(super) struct TextMatches {
    query: Option<TextQuery>,
    /// The ordinals whose documents may be those of deleted items.
    misleading: Misleading,
}

impl TextMatches {
    pub(super) fn new(context: &QueryContext<'_>, text: &str) -> Result<Self> {
        let text = &text[..text.floor_char_boundary(TEXT_BYTES)];
        let misleading = context.state.text_backlog.misleading();
        let query = context.indexes.text.parse(text)?;
        Ok(Self { query, misleading })
    }

    /// The best `count` allowed matches with their scores, `among` some items if those are given.
    /// Signals take part in choosing them, since among thousands of equal matches they decide.
    pub(super) fn best(
        &self,
        filters: &HardFilters<'_>,
        count: usize,
        among: Option<&ItemMask>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let Some(query) = &self.query else {
            return Ok(Vec::new());
        };
        let context = filters.context;
        context.trace.uses(Method::Text);
        let popularity = Popularity::new(context)?;

        // Under a selective filter, few matches are kept, and so the bar that they must pass stays
        // low.
        let is_selective = among.is_none()
            && filters.filter_share() < SELECTIVE
            && query.estimate_matches() > u64::from(filters.items / ITEMS_PER_MATCH);
        let within = is_selective.then(|| filters.mask().clone());
        let selector = MatchSelector {
            within: among.or(within.as_ref()),
            lift: &|item| {
                context.trace.examine(1);
                popularity.lift(item)
            },
            most_lift: popularity.most_lift,
            wanted: &|item| !self.misleading.contains(item) && filters.test(item),
            may_be_wanted: &|item| {
                let may_be_allowed =
                    among.is_none_or(|among| among.contains(item)) && filters.may_allow(item);
                if may_be_allowed {
                    popularity.prefetch(item);
                }
                may_be_allowed
            },
            prefetch_wanted: &|item| context.state.items.prefetch(item),
            out_of_time: &|| context.check_time(),
        };

        let mut found = query.best(count, selector)?;
        let titles_count = context.layout.registry.settings.text_weights().title > 0;
        if query.is_several_words() && titles_count {
            favour_quoted_titles(context, query, &mut found);
        }
        Ok(found)
    }

    /// Every match among the first `items`, allowed or not.
    pub(super) fn all(&self, items: u32) -> Result<ItemMask> {
        self.matching(items, Words::Any)
    }

    fn matching(&self, items: u32, words: Words) -> Result<ItemMask> {
        let Some(query) = &self.query else {
            return Ok(ItemMask::empty(items));
        };
        let mut matches = query.matches(items, words)?;
        self.misleading.remove_from(&mut matches);
        Ok(matches)
    }

    /// Lets a word that few items have match its likely corrections too.
    pub(super) fn correct_rare_words(&mut self) -> Result<()> {
        self.query
            .as_mut()
            .map_or(Ok(()), TextQuery::correct_rare_words)
    }

    /// The matches that have every word, allowed or not. If none of those `counts`, it gives all.
    pub(super) fn narrow_to_every_word(
        &self,
        items: u32,
        counts: impl Fn(ItemOrd) -> bool,
    ) -> Result<ItemMask> {
        let with_every_word = self.matching(items, Words::Every)?;
        if with_every_word.iter().any(counts) {
            return Ok(with_every_word);
        }
        self.all(items)
    }
}

fn favour_quoted_titles(
    context: &QueryContext<'_>,
    query: &TextQuery,
    found: &mut [(ItemOrd, f64)],
) {
    let items = &context.state.items;
    for &(item, _) in &*found {
        items.prefetch_metadata(item);
    }
    for &(item, _) in &*found {
        items.prefetch_title(item, context.guard);
    }
    let is_quoted = |metadata: &Metadata| {
        metadata
            .title
            .as_deref()
            .is_some_and(|title| query.is_quoted_in(title))
    };
    for (item, score) in found {
        if items.metadata(*item, context.guard, is_quoted) == Some(true) {
            *score *= QUOTED;
        }
    }
}
