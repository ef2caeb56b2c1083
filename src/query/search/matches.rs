//! Finding matches by text and by vector, and fusing the two into one relevance.

use crate::index::SearchKind;
use crate::model::{Error, ItemOrd, Load, Result};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::{Partial, Search};

/// Bytes of a query's text that are read. The rest is ignored, since any string is a query.
#[cfg(feature = "text")]
const TEXT_BYTES: usize = 4096;
/// What a match counts for if its title has the very words typed, in their order. BM25 alone
/// prefers a short title with other forms of them.
#[cfg(feature = "text")]
const QUOTED: f64 = 1.5;

pub(super) struct Matches<'s, 'a> {
    filters: &'s HardFilters<'a>,
    #[cfg(feature = "text")]
    text: Option<crate::index::text::TextQuery>,
    vector: Option<&'s [f32]>,
}

/// Scales scores so that the best has 1 and `floor` has 0.
fn scale(found: &mut [(ItemOrd, f64)], floor: f64) {
    let best = found
        .iter()
        .map(|(_, score)| *score)
        .fold(f64::MIN, f64::max);
    for (_, score) in found.iter_mut() {
        *score = if best > floor {
            (*score - floor) / (best - floor)
        } else {
            1.0
        }
    }
}

fn worst(found: &[(ItemOrd, f64)]) -> f64 {
    found
        .iter()
        .map(|(_, score)| *score)
        .fold(f64::MAX, f64::min)
}

/// Refuses a search that needs an index which this build lacks, and notes one that is behind.
fn check_index(context: &QueryContext<'_>, kind: SearchKind, feature: &str) -> Result<()> {
    let Some(index) = context.indexes.search_index(kind) else {
        let problem =
            format!("this build cannot search by {feature}; enable the `{feature}` feature");
        return Err(Error::invalid("search", problem));
    };
    if index.is_behind() {
        context.note(Partial::Indexing);
    }
    Ok(())
}

impl<'s, 'a> Matches<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>, query: &'s Search) -> Result<Self> {
        let context = filters.context;
        if query.text.is_some() {
            check_index(context, SearchKind::Text, "text")?;
        }
        if query.vector.is_some() {
            check_index(context, SearchKind::Vector, "vector")?;
        }
        if let Some(vector) = &query.vector {
            context.layout.registry.settings.check_vector(vector)?;
        }
        let text = query
            .text
            .as_deref()
            .filter(|_| context.load < Load::Critical || query.vector.is_none());
        #[cfg(not(feature = "text"))]
        let _ = text;
        Ok(Self {
            filters,
            #[cfg(feature = "text")]
            text: text.map_or(Ok(None), |text| {
                context
                    .indexes
                    .text
                    .parse(&text[..text.floor_char_boundary(TEXT_BYTES)])
            })?,
            vector: query.vector.as_deref(),
        })
    }

    /// Signals take part in choosing these, since among thousands of equal matches they decide.
    #[cfg(feature = "text")]
    fn by_text(&self, count: usize) -> Result<Vec<(ItemOrd, f64)>> {
        use crate::model::{KindSet, Measure};
        use crate::state::{ColumnKey, DecayScale, Metadata};
        let filters = self.filters;
        let context = self.filters.context;
        let Some(matcher) = &self.text else {
            return Ok(Vec::new());
        };
        let half_life = context.half_life.unwrap_or(super::HALF_LIFE);
        let keys = context.column(ColumnKey::Measure(
            Measure::Decayed(KindSet::Net, half_life),
            context.scope,
        ))?;
        let decay = DecayScale::new(half_life, context.now);
        let lift = |key: f64| super::lift(decay.read(key)) as f32;
        let most = lift(crate::index::greatest(&keys.bounds(
            crate::index::root_level(u32::MAX),
            0,
            crate::index::Side::High,
        )));
        let items = &context.state.items;
        let selector = crate::index::text::MatchSelector {
            lift: &|item| lift(keys.value(item)),
            most_lift: most,
            wanted: &|item| !context.out_of_time() && filters.allows_via_bitmap(item),
            prefetch: &|item| {
                keys.prefetch(item);
                items.prefetch(item);
            },
        };
        let mut found = matcher.best(count, selector)?;
        if matcher.is_several_words() && context.layout.registry.settings.text_weights().title > 0 {
            for &(item, _) in &found {
                items.prefetch_metadata(item);
            }
            for &(item, _) in &found {
                items.prefetch_title(item, context.guard);
            }
            let is_quoted = |metadata: &Metadata| {
                metadata
                    .title
                    .as_deref()
                    .is_some_and(|title| matcher.is_quoted_in(title))
            };
            for (item, score) in &mut found {
                *score *= if items.metadata(*item, context.guard, is_quoted) == Some(true) {
                    QUOTED
                } else {
                    1.0
                };
            }
        }
        Ok(found)
    }

    #[cfg(not(feature = "text"))]
    fn by_text(&self, _: usize) -> Result<Vec<(ItemOrd, f64)>> {
        Ok(Vec::new())
    }

    #[cfg(feature = "vector")]
    fn by_vector(&self, vector: &[f32], count: usize) -> Result<Vec<(ItemOrd, f64)>> {
        self.filters.nearest(vector, count)
    }

    #[cfg(not(feature = "vector"))]
    fn by_vector(&self, _: &[f32], _: usize) -> Result<Vec<(ItemOrd, f64)>> {
        Ok(Vec::new())
    }

    /// The best `count` allowed items of each way of searching, with relevance from 0 to 1, and
    /// whether there may be more.
    pub(super) fn best(&self, count: usize) -> Result<(Vec<(ItemOrd, f64)>, bool)> {
        let mut by_text = self.by_text(count)?;
        let mut by_vector = self
            .vector
            .map_or(Ok(Vec::new()), |vector| self.by_vector(vector, count))?;
        let more = by_text.len().max(by_vector.len()) >= count;
        let hybrid = !by_text.is_empty() && !by_vector.is_empty();
        // BM25 has a true zero. Similarities do not, so they are measured from the last of a full
        // list, as is BM25 when the two must be comparable.
        let floor = if hybrid && by_text.len() >= count {
            worst(&by_text)
        } else {
            0.0
        };
        scale(&mut by_text, floor);
        let floor = if by_vector.len() >= count {
            worst(&by_vector)
        } else {
            (2.0 * worst(&by_vector)).min(0.0)
        };
        scale(&mut by_vector, floor);
        by_text.append(&mut by_vector);
        if hybrid {
            by_text.sort_by_key(|(item, _)| *item);
            by_text = by_text
                .chunk_by(|a, b| a.0 == b.0)
                .map(|same| (same[0].0, same.iter().map(|(_, share)| share / 2.0).sum()))
                .collect();
        }
        Ok((by_text, more))
    }

    /// Lets a word that few items have match its likely corrections too.
    pub(super) fn correct_rare_words(&mut self) -> Result<()> {
        #[cfg(feature = "text")]
        self.text
            .iter_mut()
            .try_for_each(crate::index::text::TextQuery::correct_rare_words)?;
        Ok(())
    }

    /// Whether every item with a vector is a match, however far down.
    pub(super) fn has_vector(&self) -> bool {
        self.vector.is_some()
    }

    /// Narrows [`Self::each_by_text`] to the items that have every word, if there are any.
    pub(super) fn require_every_word(&mut self) -> Result<()> {
        #[cfg(feature = "text")]
        self.text
            .iter_mut()
            .try_for_each(crate::index::text::TextQuery::require_every_word)?;
        Ok(())
    }

    /// Visits every item that the text matches, allowed or not.
    pub(super) fn each_by_text(&self, visit: impl FnMut(ItemOrd)) -> Result<()> {
        #[cfg(feature = "text")]
        return self
            .text
            .as_ref()
            .map_or(Ok(()), |matcher| matcher.each(visit));
        #[cfg(not(feature = "text"))]
        {
            let _ = (visit, self.filters);
            Ok(())
        }
    }
}
