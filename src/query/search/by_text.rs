//! The text half of a search, which takes signals into account in choosing its matches.

pub(super) use crate::index::text::close_gaps;

use super::selection::Selection;
use crate::index::text::{Labels, Purpose, SuggestionSource, TextQuery, Typos, Words, texts_of};
use crate::model::{ItemMask, ItemOrd, Result};
use crate::query::Highlight;
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::request::TextOptions;
use crate::query::trace::Method;
use crate::state::{Metadata, Misleading};

/// How many bytes of a query's text are read. The rest is ignored, since any string is a query.
const TEXT_BYTES: usize = 4096;

/// The items that some text matches. With no query, there are none.
#[derive(Default)]
pub(in crate::query) struct TextMatches {
    query: Option<TextQuery>,
    /// The ordinals whose documents may be those of deleted items.
    misleading: Misleading,
    /// If the query has phrases: the items that have them.
    with_phrases: Option<ItemMask>,
    /// If it excludes words or needs them all: the items that may be results, by text or by vector.
    admitted: Option<ItemMask>,
}

impl TextMatches {
    pub(super) fn new(
        filters: &HardFilters<'_>,
        text: &str,
        options: &TextOptions,
    ) -> Result<Self> {
        Self::read(filters, text, options, Purpose::Search)
    }

    pub(in crate::query) fn read(
        filters: &HardFilters<'_>,
        text: &str,
        options: &TextOptions,
        purpose: Purpose,
    ) -> Result<Self> {
        let context = filters.context;
        let text = &text[..text.floor_char_boundary(TEXT_BYTES)];
        let typos = if options.refuses_typos {
            Typos::Refused
        } else {
            Typos::Forgiven
        };
        if context.indexes.text.prepare()? {
            context.restart_budget();
        }
        let misleading = context.state.text_backlog.misleading();
        let Some(query) =
            context
                .indexes
                .text
                .parse(text, &context.layout.registry, typos, purpose)?
        else {
            // With nothing indexed, no item has any word.
            let needs_a_word = options.needs_every_word && text.contains(char::is_alphanumeric);
            return Ok(Self {
                admitted: needs_a_word.then(|| ItemMask::empty(filters.items)),
                ..Self::default()
            });
        };
        let mut admitted = None;
        if options.needs_every_word && query.has_words() {
            admitted = Some(query.with_words(filters.items, Words::Every)?);
        }
        if let Some(excluded) = query.excluded(filters.items)? {
            let others = admitted.get_or_insert_with(|| ItemMask::full(filters.items));
            others.subtract(&excluded);
        }
        Ok(Self {
            with_phrases: query.with_phrases(filters.items)?,
            query: Some(query),
            misleading,
            admitted,
        })
    }

    /// `None` if the text keeps no item from being a result.
    pub(in crate::query) fn admitted(&self) -> Option<&ItemMask> {
        self.admitted.as_ref()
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
        let among = ItemMask::in_each([among, self.with_phrases.as_ref(), self.admitted()]);
        let selection = self.selection(query, filters, among.as_ref());
        selection.run(|selector| query.best(count, selector, &|items| titles(context, items)))
    }

    /// The `count` allowed items whose title or tags are likeliest to have every word, with what
    /// signals multiply their scores by.
    pub(in crate::query) fn likeliest_in(
        &self,
        filters: &HardFilters<'_>,
        source: SuggestionSource,
        count: usize,
    ) -> Result<Vec<(ItemOrd, f32)>> {
        let Some(query) = self.query.as_ref().filter(|it| it.unknown_words() == 0) else {
            return Ok(Vec::new());
        };
        let among = ItemMask::in_each([self.with_phrases.as_ref(), self.admitted()]);
        let selection = self.selection(query, filters, among.as_ref());
        selection.run(|selector| query.likeliest_in(source, count, selector))
    }

    /// The score of the title or a tag of an item with this `metadata`. `None` unless it has every word.
    pub(in crate::query) fn score_of(
        &self,
        context: &QueryContext<'_>,
        text: &str,
        metadata: &Metadata,
    ) -> Option<f32> {
        self.query
            .as_ref()?
            .title_score(&labels(context, text, metadata))
    }

    pub(super) fn highlights(
        &self,
        context: &QueryContext<'_>,
        item: ItemOrd,
        snippet_bytes: usize,
    ) -> Vec<Highlight> {
        let of = |query| super::highlights::of(context, query, item, snippet_bytes);
        self.query.as_ref().map(of).unwrap_or_default()
    }

    fn selection<'s, 'a>(
        &'s self,
        query: &TextQuery,
        filters: &'s HardFilters<'a>,
        among: Option<&'s ItemMask>,
    ) -> Selection<'s, 'a> {
        Selection {
            filters,
            misleading: &self.misleading,
            among,
            matches: query.estimate_matches(),
        }
    }

    /// Every match among the first `items`, allowed or not.
    pub(super) fn all(&self, items: u32) -> Result<ItemMask> {
        self.matching(items, Words::Any)
    }

    fn matching(&self, items: u32, words: Words) -> Result<ItemMask> {
        let Some(query) = &self.query else {
            return Ok(ItemMask::empty(items));
        };
        let mut matches = query.with_words(items, words)?;
        for required in self.with_phrases.iter().chain(&self.admitted) {
            matches.intersect(required);
        }
        self.misleading.remove_from(&mut matches);
        Ok(matches)
    }

    /// The matches that have every word, allowed or not: first those that need no guess, and then
    /// any others. If none of them `counts`, it gives all the matches.
    pub(super) fn narrow_to_every_word(
        &self,
        items: u32,
        counts: impl Fn(ItemOrd) -> bool,
    ) -> Result<Vec<ItemMask>> {
        let mut classes = vec![self.matching(items, Words::EverySurely)?];
        if self.query.as_ref().is_some_and(TextQuery::has_guesses) {
            let mut guessed = self.matching(items, Words::Every)?;
            guessed.subtract(&classes[0]);
            classes.push(guessed);
        }
        if classes.iter().flat_map(ItemMask::iter).any(counts) {
            return Ok(classes);
        }
        Ok(vec![self.all(items)?])
    }
}

/// An item's `title`, or one of its tags in place of that, with its searchable fields.
fn labels(context: &QueryContext<'_>, title: &str, metadata: &Metadata) -> Labels {
    let fields = context.layout.registry.searched.iter();
    let values = fields.flat_map(|it| texts_of(it.part, metadata, context.state, context.guard));
    Labels {
        title: title.into(),
        fields: values.collect(),
    }
}

fn titles(context: &QueryContext<'_>, of: &[ItemOrd]) -> Vec<Option<Labels>> {
    let items = &context.state.items;
    for &item in of {
        items.prefetch_metadata(item);
    }
    for &item in of {
        items.prefetch_title(item, context.guard);
    }
    let own = |metadata: &Metadata| Some(labels(context, metadata.title.as_deref()?, metadata));
    let read = |&item: &ItemOrd| items.metadata(item, context.guard, own).flatten();
    of.iter().map(read).collect()
}
