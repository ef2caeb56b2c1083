//! Finding matches by text and by vector, and fusing the two into one relevance.

use super::by_text::{TextMatches, close_gaps};
use super::fusion::{Scale, Scored, mean_of_both, similarity_floor, worst};
use crate::index::{ANY_NUMBER, FieldKey, SearchKind};
use crate::model::{Error, ItemMask, Load, Result};
use crate::query::context::QueryContext;
use crate::query::facets::{self, Counts};
use crate::query::filters::HardFilters;
use crate::query::page::Partial;
use crate::query::request::Search;

/// The best matches, down to some number of them.
pub(super) struct Round {
    /// Each has a relevance from 0 to 1.
    pub(super) found: Scored,
    pub(super) may_have_more: bool,
}

/// The items that a search's text and vector match.
pub(super) struct Matches<'s, 'a> {
    filters: &'s HardFilters<'a>,
    pub(super) text: TextMatches,
    vector: Option<&'s [f32]>,
    text_scale: Scale,
    vector_scale: Scale,
}

impl<'s, 'a> Matches<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>, query: &'s Search) -> Result<Self> {
        let context = filters.context;
        if query.text.is_some() {
            check_index(context, SearchKind::Text, "text")?;
        }
        if let Some(vector) = &query.vector {
            check_index(context, SearchKind::Vector, "vector")?;
            context.layout.registry.settings.check_vector(vector)?;
        }
        let text = match &query.text {
            Some(text) => TextMatches::new(filters, text, &query.text_options)?,
            None => TextMatches::default(),
        };
        Ok(Self {
            filters,
            text,
            vector: query.vector.as_deref(),
            text_scale: Scale::default(),
            vector_scale: Scale::default(),
        })
    }

    /// Under critical load, a hybrid search ranks by its vector alone.
    fn sheds_text(&self) -> bool {
        self.filters.context.load == Load::Critical && self.vector.is_some()
    }

    /// The best `count` allowed items of each way of searching, `among` some if those are given.
    pub(super) fn best(&self, count: usize, among: Option<&ItemMask>) -> Result<Round> {
        let mut by_text = Scored::new();
        if !self.sheds_text() {
            by_text = self.text.best(self.filters, count, among)?;
        }
        let by_vector = self.by_vector(count, among)?;
        let may_have_more = by_text.len() >= count || by_vector.len() >= count;
        let is_hybrid = !by_text.is_empty() && !by_vector.is_empty();
        let mut text_floor = 0.0;
        if is_hybrid {
            close_gaps(&mut by_text);
            // A text's score has a true zero, but here it is measured as similarities are, so that
            // the two can be averaged.
            if by_text.len() >= count {
                text_floor = worst(&by_text);
            }
        }
        let vector_floor = similarity_floor(&by_vector, count);
        let by_text = self.text_scale.apply(by_text, text_floor);
        let by_vector = self.vector_scale.apply(by_vector, vector_floor);
        let found = if is_hybrid {
            mean_of_both(by_text, by_vector)
        } else {
            [by_text, by_vector].concat()
        };
        Ok(Round {
            found,
            may_have_more,
        })
    }

    #[cfg(feature = "vector")]
    fn by_vector(&self, count: usize, among: Option<&ItemMask>) -> Result<Scored> {
        let Some(vector) = self.vector else {
            return Ok(Vec::new());
        };
        let among = ItemMask::in_each([among, self.text.admitted()]);
        self.filters.nearest(vector, count, among.as_ref())
    }

    #[cfg(not(feature = "vector"))]
    fn by_vector(&self, _: usize, _: Option<&ItemMask>) -> Result<Scored> {
        Ok(Vec::new())
    }

    /// Counts what the query asks for, among the matching `items`.
    pub(super) fn count(&self, query: &Search, items: &ItemMask) -> Result<Counts> {
        facets::count(self.filters, &query.common, &query.options, &|filters| {
            let mut allowed = items.clone();
            filters.keep_allowed(&mut allowed);
            Ok(allowed)
        })
    }

    /// The matches of the text, and if the query has a vector, every item that has one.
    pub(super) fn all(&self) -> Result<ItemMask> {
        let count = self.filters.items;
        let mut items = if self.sheds_text() {
            ItemMask::empty(count)
        } else {
            self.text.all(count)?
        };
        if self.vector.is_some() {
            let admitted = self.text.admitted().cloned();
            let mut with_vector = admitted.unwrap_or_else(|| ItemMask::full(count));
            let index = self.filters.context.numbers(FieldKey::HasVector)?;
            index.keep_range(&mut with_vector, &ANY_NUMBER);
            items.unite(&with_vector);
        }
        Ok(items)
    }
}

/// Refuses a search that needs an index which this build lacks, and notes one that is behind.
fn check_index(context: &QueryContext<'_>, kind: SearchKind, feature: &str) -> Result<()> {
    let Some(index) = context.indexes.search_index(kind) else {
        let problem =
            format!("this build cannot search by {feature}; enable the `{feature}` feature");
        return Err(Error::invalid("search", problem));
    };
    if index.is_incomplete() {
        context.note(Partial::Indexing);
    }
    Ok(())
}
