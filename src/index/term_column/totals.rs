//! Adding up some items by their terms: counting them for a facet, or summing their scores.

use super::{ITEMS_PER_PAGE, TermColumn, WORDS_PER_PAGE};
use crate::index::{FANOUT, Lanes};
use crate::lockfree::{not_zero, widest};
use crate::model::{BitList, Formula, ItemMask, ItemOrd, Ordinal};
use std::ops::AddAssign;

/// How many pages a query counts before it lets a waiting writer in, and looks at the clock.
const PAGES_PER_HOLD: usize = if cfg!(test) { 2 } else { 8 };
/// The same for the terms that it reads afterwards.
const TERMS_PER_HOLD: usize = if cfg!(test) { 16 } else { 8192 };
const NODES_PER_WORD: usize = u64::BITS as usize / FANOUT;

/// Gives what each of sixteen items' scores is multiplied by.
pub(crate) type Factor<'f> = &'f dyn Fn(&[ItemOrd; FANOUT]) -> Lanes;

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

    /// Turns the counts into those of all other items. `None` unless they are whole, and the column
    /// has had no more `changes` than before the counting.
    fn take_from_all(&mut self, changes: u64) -> Option<()> {
        for (at, counts) in self.totals.chunks_mut(TERMS_PER_HOLD).enumerate() {
            let contents = self.column.0.read();
            if contents.changes != changes {
                return None;
            }
            let entries = &contents.dictionary.entries[at * TERMS_PER_HOLD..];
            for (count, entry) in counts.iter_mut().zip(entries) {
                *count = entry.items - *count;
            }
        }
        self.is_complete.then_some(())
    }
}

impl TermColumn {
    /// Counts the terms of `items` in each of `columns`, for as long as `goes_on` allows.
    pub(crate) fn count<'c>(
        columns: impl Iterator<Item = &'c Self>,
        items: &ItemMask,
        goes_on: impl Fn() -> bool,
    ) -> Vec<TermTotals<'c, u32>> {
        let columns: Vec<&Self> = columns.collect();
        let has_most = items.len() > u64::from(items.capacity() / 2);
        if has_most && let Some(all) = Self::count_by_the_rest(&columns, items, &goes_on) {
            return all;
        }
        Self::count_words(&columns, items.words(), &goes_on)
    }

    /// Counts the items that are not among `items`, and takes those from the numbers that the
    /// dictionaries keep. `None` if a column changes meanwhile, or time runs out.
    fn count_by_the_rest<'c>(
        columns: &[&'c Self],
        items: &ItemMask,
        goes_on: &impl Fn() -> bool,
    ) -> Option<Vec<TermTotals<'c, u32>>> {
        let mut rest: Vec<u64> = items.words().iter().map(|word| !word).collect();
        let mut versions = Vec::with_capacity(columns.len());
        for column in columns {
            let contents = column.0.read();
            versions.push(contents.changes);
            // These stand for the items that are newer than the query.
            let words = contents.pages.len() * WORDS_PER_PAGE;
            rest.resize(words.max(rest.len()), u64::MAX);
        }
        let mut all = Self::count_words(columns, &rest, goes_on);
        for (counts, version) in all.iter_mut().zip(versions) {
            counts.take_from_all(version)?;
        }
        Some(all)
    }

    fn count_words<'c>(
        columns: &[&'c Self],
        words: &[u64],
        goes_on: &impl Fn() -> bool,
    ) -> Vec<TermTotals<'c, u32>> {
        let mut all: Vec<_> = columns
            .iter()
            .map(|column| TermTotals::new(column))
            .collect();
        let mut lists: [BitList; PAGES_PER_HOLD] =
            std::array::from_fn(|_| BitList::new(WORDS_PER_PAGE));
        let stretches = words.chunks(PAGES_PER_HOLD * WORDS_PER_PAGE);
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
    /// gives the scores of the sixteen items of a bottom node. Those that are not 0 are then
    /// multiplied by any `factor`, which is asked for sixteen such items at a time.
    pub(crate) fn sum(
        &self,
        items: &ItemMask,
        scores_of: impl Fn(u32) -> Lanes + Copy,
        factor: Option<Factor<'_>>,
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
                || list.set(&score_page(items, at, &mut scores, scores_of)),
            );
            let scores = scores.as_flattened_mut();
            if let Some(factor) = factor {
                multiply(scores, at, list.places(), factor);
            }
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
    let nodes = (page * scores.len()) as u32..;
    for (node, lanes) in nodes.clone().zip(&mut *scores) {
        if items.sixteen(node) != 0 {
            *lanes = scores_of(node);
        }
    }
    // This has a loop of its own, since reading a score just after it is stored stalls the processor.
    let mut words = [0; WORDS_PER_PAGE];
    for (at, (node, lanes)) in nodes.zip(&*scores).enumerate() {
        let wanted = items.sixteen(node);
        if wanted != 0 {
            let shift = at % NODES_PER_WORD * FANOUT;
            words[at / NODES_PER_WORD] |= u64::from(wanted & not_zero(lanes)) << shift;
        }
    }
    words
}

/// Multiplies the `scores` at some `places` of a page.
fn multiply(scores: &mut [f64], page: usize, places: &[u16], factor: Factor<'_>) {
    let item_at = |place: u16| ItemOrd::new((page * ITEMS_PER_PAGE) as u32 + u32::from(place));
    for places in places.chunks(FANOUT) {
        let items = std::array::from_fn(|lane| item_at(places[lane.min(places.len() - 1)]));
        for (&place, factor) in places.iter().zip(factor(&items)) {
            let score = &mut scores[usize::from(place)];
            *score = Formula::clamp(*score * factor);
        }
    }
}
