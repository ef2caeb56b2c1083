//! Adding up some items by their terms: counting them for a facet, or summing their scores.

use super::{ITEMS_PER_PAGE, TermColumn, WORDS_PER_PAGE};
use crate::index::{FANOUT, Lanes};
use crate::lockfree::{at_least, widest};
use crate::model::{BitList, ItemMask};
use std::ops::AddAssign;

/// How many pages a query counts before it lets a waiting writer in, and looks at the clock.
const PAGES_PER_HOLD: usize = if cfg!(test) { 2 } else { 8 };
/// The same for the terms that it reads afterwards.
const TERMS_PER_HOLD: usize = if cfg!(test) { 16 } else { 8192 };
const NODES_PER_WORD: usize = u64::BITS as usize / FANOUT;

/// A count or a sum.
pub(crate) trait Total: Copy + Default + AddAssign + PartialOrd {}

impl Total for u32 {}
impl Total for f64 {}

/// A total for each term of a column.
pub(crate) struct TermTotals<'c, T> {
    column: &'c TermColumn,
    /// By the terms' ids.
    totals: Vec<T>,
    /// The value of [`Dictionary::added`](super::Dictionary::added) before the adding.
    added: u64,
    /// Whether every item was added.
    pub(crate) is_complete: bool,
}

impl<'c, T: Total> TermTotals<'c, T> {
    fn new(column: &'c TermColumn) -> Self {
        let dictionary = &column.0.read().dictionary;
        Self {
            column,
            totals: vec![T::default(); dictionary.entries.len()],
            added: dictionary.added,
            is_complete: false,
        }
    }

    /// Gives `offer` each term with its total, other than those below `least`, or later below what
    /// it last returned. With `counts`, it also leaves out the terms that no item had there.
    ///
    /// It goes on for as long as `goes_on` allows, and says whether that was to the end.
    pub(crate) fn offer_terms(
        &self,
        mut least: T,
        counts: Option<&TermTotals<'_, u32>>,
        mut offer: impl FnMut(&[u8], T) -> T,
        goes_on: impl Fn() -> bool,
    ) -> bool {
        let is_counted = |id: usize| counts.is_none_or(|counts| counts.totals.get(id) > Some(&0));
        for (at, totals) in self.totals.chunks(TERMS_PER_HOLD).enumerate() {
            if at > 0 && !goes_on() {
                return false;
            }
            let contents = self.column.0.read();
            for (id, &total) in (at * TERMS_PER_HOLD..).zip(totals) {
                if total < least || !is_counted(id) {
                    continue;
                }
                // A term that has gone meanwhile has no items, and its id may have passed to
                // another.
                let entry = &contents.dictionary.entries[id];
                if entry.items > 0 && entry.added_at <= self.added {
                    least = offer(&entry.term, total);
                }
            }
        }
        true
    }
}

impl TermTotals<'_, u32> {
    /// Counts the items of `lists`, which has one list for each page from `first_page` on.
    fn count(&mut self, first_page: usize, lists: &[BitList]) {
        let contents = self.column.0.read();
        let pages = contents.pages.iter().skip(first_page);
        let mut loading = None;
        for (page, list) in pages.zip(lists) {
            page.prefetch(list.places());
            if let Some((arrived, places)) = loading.replace((page, list.places())) {
                arrived.add_up(places, &mut self.totals, |_| 1);
            }
        }
        if let Some((last, places)) = loading {
            last.add_up(places, &mut self.totals, |_| 1);
        }
    }
}

impl TermColumn {
    /// Counts the terms of `items` in each of `columns`, for as long as `goes_on` allows.
    pub(crate) fn count<'c>(
        columns: impl Iterator<Item = &'c Self>,
        items: &ItemMask,
        goes_on: impl Fn() -> bool,
    ) -> Vec<TermTotals<'c, u32>> {
        let mut all: Vec<TermTotals<'c, u32>> = columns.map(TermTotals::new).collect();
        let mut lists: [BitList; PAGES_PER_HOLD] =
            std::array::from_fn(|_| BitList::new(WORDS_PER_PAGE));
        let stretches = items.words().chunks(PAGES_PER_HOLD * WORDS_PER_PAGE);
        for (at, stretch) in stretches.enumerate() {
            let lists = &mut lists[..stretch.len().div_ceil(WORDS_PER_PAGE)];
            for (list, words) in lists.iter_mut().zip(stretch.chunks(WORDS_PER_PAGE)) {
                widest(
                    #[inline(always)]
                    || list.set(words),
                );
            }
            for counts in &mut all {
                if !goes_on() {
                    return all;
                }
                counts.count(at * PAGES_PER_HOLD, lists);
            }
        }
        for counts in &mut all {
            counts.is_complete = true;
        }
        all
    }

    /// Sums the scores of `items` by their terms, for as long as `goes_on` allows. `scores_of`
    /// gives the scores of the sixteen items of a bottom node.
    pub(crate) fn sum(
        &self,
        items: &ItemMask,
        scores_of: impl Fn(u32) -> Lanes,
        goes_on: impl Fn() -> bool,
    ) -> TermTotals<'_, f64> {
        let mut sums = TermTotals::new(self);
        let mut scores = vec![[0.0; FANOUT]; ITEMS_PER_PAGE / FANOUT];
        let mut list = BitList::new(WORDS_PER_PAGE);
        for at in 0..items.words().len().div_ceil(WORDS_PER_PAGE) {
            if at.is_multiple_of(PAGES_PER_HOLD) && !goes_on() {
                return sums;
            }
            widest(
                #[inline(always)]
                || list.set(&score_page(items, at, &mut scores, &scores_of)),
            );
            let scores = scores.as_flattened();
            if let Some(page) = self.0.read().pages.get(at) {
                page.add_up(list.places(), &mut sums.totals, |place| scores[place]);
            }
        }
        sums.is_complete = true;
        sums
    }
}

/// Fills in the scores of a page's `items`, and returns the words of those that are not 0.
#[inline(always)]
fn score_page(
    items: &ItemMask,
    page: usize,
    scores: &mut [Lanes],
    scores_of: impl Fn(u32) -> Lanes,
) -> [u64; WORDS_PER_PAGE] {
    let mut words = [0; WORDS_PER_PAGE];
    let first_node = page * scores.len();
    for (at, lanes) in scores.iter_mut().enumerate() {
        let node = (first_node + at) as u32;
        let wanted = items.sixteen(node);
        if wanted != 0 {
            *lanes = scores_of(node);
            let is_not_zero = at_least(&lanes.map(f64::abs), 0_f64.next_up());
            let shift = at % NODES_PER_WORD * FANOUT;
            words[at / NODES_PER_WORD] |= u64::from(wanted & is_not_zero) << shift;
        }
    }
    words
}
