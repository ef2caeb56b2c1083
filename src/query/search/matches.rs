//! Finding matches by text and by vector, and fusing the two into one relevance.

use super::by_text::TextMatches;
use crate::index::{ANY_NUMBER, FieldKey, SearchKind};
use crate::model::{Error, ItemMask, ItemOrd, Load, Result};
use crate::query::context::QueryContext;
use crate::query::facets::{self, Counts};
use crate::query::filters::HardFilters;
use crate::query::page::Partial;
use crate::query::request::Search;
use std::cell::Cell;

/// Items with their scores, in no order.
pub(super) type Scored = Vec<(ItemOrd, f64)>;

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
    /// The best score of any round so far, by each way of searching. A later round may leave out the
    /// item that has it.
    best_by_text: Cell<f64>,
    best_by_vector: Cell<f64>,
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
        // Under critical load, a hybrid search uses its vector alone.
        let sheds_text = context.load == Load::Critical && query.vector.is_some();
        let text = match &query.text {
            Some(text) if !sheds_text => TextMatches::new(context, text)?,
            _ => TextMatches::default(),
        };
        Ok(Self {
            filters,
            text,
            vector: query.vector.as_deref(),
            best_by_text: Cell::new(f64::MIN),
            best_by_vector: Cell::new(f64::MIN),
        })
    }

    /// The best `count` allowed items of each way of searching, `among` some if those are given.
    pub(super) fn best(&self, count: usize, among: Option<&ItemMask>) -> Result<Round> {
        let mut by_text = self.text.best(self.filters, count, among)?;
        let mut by_vector = self.by_vector(count, among)?;
        let is_text_full = by_text.len() >= count;
        let is_vector_full = by_vector.len() >= count;
        let is_hybrid = !by_text.is_empty() && !by_vector.is_empty();

        // A floor is the score that becomes a relevance of 0. BM25 has a true zero, but in a hybrid
        // search it is measured as similarities are, so that the two can be averaged.
        let text_floor = if is_hybrid && is_text_full {
            worst(&by_text)
        } else {
            0.0
        };
        // Similarities have no true zero, so they are measured from the last of a full list.
        let least_similar = worst(&by_vector);
        let vector_floor = if is_vector_full {
            least_similar
        } else if least_similar < 0.0 {
            // Far enough below that the last item keeps some relevance.
            2.0 * least_similar
        } else {
            0.0
        };
        rescale(&mut by_text, text_floor, &self.best_by_text);
        rescale(&mut by_vector, vector_floor, &self.best_by_vector);

        let mut found = by_text;
        found.append(&mut by_vector);
        if is_hybrid {
            found = mean_of_both(found);
        }
        Ok(Round {
            found,
            may_have_more: is_text_full || is_vector_full,
        })
    }

    #[cfg(feature = "vector")]
    fn by_vector(&self, count: usize, among: Option<&ItemMask>) -> Result<Scored> {
        match self.vector {
            Some(vector) => self.filters.nearest(vector, count, among),
            None => Ok(Vec::new()),
        }
    }

    #[cfg(not(feature = "vector"))]
    fn by_vector(&self, _: usize, _: Option<&ItemMask>) -> Result<Scored> {
        Ok(Vec::new())
    }

    /// Counts what the query asks for. `by_text` has the items that its text matches.
    pub(super) fn count(&self, query: &Search, by_text: &ItemMask) -> Result<Counts> {
        facets::count(self.filters, &query.common, &query.options, &|filters| {
            let mut items = self.with_vectors(by_text)?;
            filters.keep_allowed(&mut items);
            Ok(items)
        })
    }

    /// The matches `by_text`, and if the query has a vector, every item that has one.
    pub(super) fn with_vectors(&self, by_text: &ItemMask) -> Result<ItemMask> {
        let mut items = by_text.clone();
        if self.vector.is_some() {
            let mut with_vector = ItemMask::full(self.filters.items);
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

/// The lowest score, or `f64::MAX` if there is none.
fn worst(found: &Scored) -> f64 {
    found
        .iter()
        .map(|(_, score)| *score)
        .fold(f64::MAX, f64::min)
}

/// Scales scores so that the best so far has 1 and `floor` has 0.
fn rescale(found: &mut Scored, floor: f64, best_so_far: &Cell<f64>) {
    let best = found
        .iter()
        .map(|(_, score)| *score)
        .fold(best_so_far.get(), f64::max);
    best_so_far.set(best);
    for (_, score) in found {
        *score = if best > floor {
            (*score - floor) / (best - floor)
        } else {
            1.0
        };
    }
}

/// Gives each item the mean of its two scores. One that only one way found has 0 for the other.
fn mean_of_both(mut found: Scored) -> Scored {
    found.sort_by_key(|(item, _)| *item);
    let mut means = Vec::with_capacity(found.len());
    for scores in found.chunk_by(|(a, _), (b, _)| a == b) {
        let (item, _) = scores[0];
        means.push((item, scores.iter().map(|(_, score)| score / 2.0).sum()));
    }
    means
}
