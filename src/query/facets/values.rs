//! Counting results by the values of a keyword field, a boolean field or the creator.

use crate::index::{FieldKey, Term, TermTotals, creator_of_term};
use crate::query::Facet;
use crate::query::context::QueryContext;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The most values returned for one field.
const VALUES: usize = 100;
/// One more is kept, to tell whether there are others.
const KEPT: usize = VALUES + 1;

/// The commonest values so far. Among equally common ones, those that sort first.
#[derive(Default)]
struct Commonest {
    /// The one that would go first is on top.
    kept: BinaryHeap<(Reverse<u64>, Term)>,
}

impl Commonest {
    /// The count and the value to beat, once every place is taken.
    fn last_place(&self) -> Option<(Reverse<u64>, &[u8])> {
        let (count, value) = self.kept.peek().filter(|_| self.kept.len() == KEPT)?;
        Some((*count, value))
    }

    fn offer(&mut self, value: &[u8], count: u64) {
        if let Some(last) = self.last_place() {
            if (Reverse(count), value) >= last {
                return;
            }
            self.kept.pop();
        }
        self.kept.push((Reverse(count), Term::from_slice(value)));
    }

    fn into_counts(self) -> Vec<(String, u64)> {
        let mut counts = Vec::with_capacity(self.kept.len());
        for (Reverse(count), value) in self.kept.into_sorted_vec() {
            counts.push((String::from_utf8_lossy(&value).into_owned(), count));
        }
        counts
    }
}

/// Gives `read` the value that a term of `key` stands for. An erased creator has none.
pub(in crate::query) fn with_value(
    context: &QueryContext<'_>,
    key: FieldKey,
    term: &[u8],
    read: impl FnOnce(&[u8]),
) {
    if key != FieldKey::Creator {
        return read(term);
    }
    let people = &context.state.people;
    if let Some(entry) = creator_of_term(term).and_then(|it| people.creator_entry(it)) {
        entry.with_id(context.guard, read);
    }
}

/// Gives `facet` the commonest of the counted values.
pub(super) fn fill(
    facet: &mut Facet,
    context: &QueryContext<'_>,
    key: FieldKey,
    counts: &TermTotals<'_, u32>,
) {
    let goes_on = || !context.check_time();
    let mut commonest = Commonest::default();
    let offer = |term: &[u8], count: u32| {
        with_value(context, key, term, |value| {
            commonest.offer(value, count.into());
        });
        commonest
            .last_place()
            .map_or(1, |(Reverse(least), _)| least as u32)
    };
    let has_every_value = counts.offer_terms(1, None, offer, goes_on);
    facet.counts = commonest.into_counts();
    facet.has_more = facet.counts.len() > VALUES;
    facet.counts.truncate(VALUES);
    facet.is_exact &= counts.is_complete && has_every_value;
}
