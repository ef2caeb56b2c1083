//! For one keyword or boolean field, or for creators, the values of each item. Facets count these,
//! and caps group items by them.

mod totals;

pub(crate) use totals::{Factor, TermTotals};

use super::on_demand::Index;
use super::{Dormancy, FieldKey, ItemVersion, Term};
use crate::lockfree::prefetch;
use crate::model::{ItemOrd, Ordinal};
use crate::state::{ReadGuard, State, Warmth};
use parking_lot::RwLock;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;
use totals::Total;

const ITEMS_PER_WORD: usize = u64::BITS as usize;
const WORDS_PER_PAGE: usize = if cfg!(test) { 1 } else { 64 };
const ITEMS_PER_PAGE: usize = WORDS_PER_PAGE * ITEMS_PER_WORD;
/// When this many items of a page are read, the processor loads ahead well enough by itself.
const DENSE: usize = ITEMS_PER_PAGE / 8;
/// The greatest number in a narrow [`Page`].
const LARGEST_NARROW: u32 = if cfg!(test) { 90 } else { u16::MAX as u32 };
/// Roughly what a term takes in the dictionary.
const BYTES_PER_TERM: usize = 100;

/// A term's place in the dictionary.
type TermId = u32;

struct Entry {
    term: Term,
    /// How many items have it. At zero, its id is free for another term.
    items: u32,
    /// The value of [`Dictionary::added`] once it had been added.
    added_at: u64,
}

#[derive(Default)]
struct Dictionary {
    ids: foldhash::HashMap<Term, TermId>,
    entries: Vec<Entry>,
    free: Vec<TermId>,
    /// How many terms have ever been added.
    added: u64,
}

impl Dictionary {
    /// The id of `term`, which one more item now has.
    fn acquire(&mut self, term: Term) -> TermId {
        if let Some(&id) = self.ids.get(&term) {
            self.entries[id as usize].items += 1;
            return id;
        }
        self.added += 1;
        let entry = Entry {
            term: term.clone(),
            items: 1,
            added_at: self.added,
        };
        let id = self.free.pop().unwrap_or(self.entries.len() as TermId);
        match self.entries.get_mut(id as usize) {
            Some(unused) => *unused = entry,
            None => self.entries.push(entry),
        }
        self.ids.insert(term, id);
        id
    }

    fn release(&mut self, id: TermId) {
        let entry = &mut self.entries[id as usize];
        entry.items -= 1;
        if entry.items == 0 {
            self.ids.remove(&std::mem::take(&mut entry.term));
            self.free.push(id);
        }
    }
}

/// The terms of some consecutive items, in numbers of the type `N`.
#[derive(Default)]
struct Lists<N> {
    ids: Vec<N>,
    /// Where each item's start in `ids`, and then where the last one's end. It goes only as far as
    /// the last item that has had a term.
    starts: Vec<N>,
    /// Whether any item has had more than one term.
    has_several: bool,
}

impl<N: Copy + Default + Into<u32> + TryFrom<u32>> Lists<N> {
    #[inline(always)]
    fn of(&self, place: usize) -> &[N] {
        match self.starts.get(place..place + 2) {
            Some(&[start, end]) => &self.ids[start.into() as usize..end.into() as usize],
            _ => &[],
        }
    }

    /// Every number must fit an `N`.
    fn set(&mut self, place: usize, ids: &[TermId]) {
        self.has_several |= ids.len() > 1;
        let narrow = |number: u32| N::try_from(number).unwrap_or_default();
        if self.starts.len() < place + 2 {
            self.starts.resize(place + 2, narrow(self.ids.len() as u32));
        }
        let old = self.starts[place].into() as usize..self.starts[place + 1].into() as usize;
        let growth = ids.len() as i32 - old.len() as i32;
        self.ids.splice(old, ids.iter().copied().map(narrow));
        if growth != 0 {
            for start in &mut self.starts[place + 1..] {
                *start = narrow((*start).into().wrapping_add_signed(growth));
            }
        }
    }

    /// Adds the `amount` of the item at each of `places` to the totals of its terms.
    #[inline]
    fn add_up<T: Total>(&self, places: &[u16], totals: &mut [T], amount: impl Fn(usize) -> T) {
        let mut add = |id: N, place: usize| {
            // A term that is newer than the query has no total.
            if let Some(total) = totals.get_mut(id.into() as usize) {
                *total += amount(place);
            }
        };
        let places = places.iter().map(|&place| usize::from(place));
        if self.has_one_each() {
            for (&id, place) in places.map_while(|place| Some((self.ids.get(place)?, place))) {
                add(id, place);
            }
            return;
        }
        if places.len() < DENSE {
            for &start in places.clone().map_while(|place| self.starts.get(place)) {
                prefetch(self.ids.as_ptr().wrapping_add(start.into() as usize));
            }
        }
        for place in places {
            match *self.of(place) {
                // The general loop is slow to start, and most lists are short.
                [only] => add(only, place),
                [first, second] => {
                    add(first, place);
                    add(second, place);
                }
                ref ids => {
                    for &id in ids {
                        add(id, place);
                    }
                }
            }
        }
    }

    /// Starts loading the first thing that [`Self::add_up`] reads of each item.
    fn prefetch(&self, places: &[u16]) {
        if places.len() >= DENSE {
            return;
        }
        let numbers = if self.has_one_each() {
            &self.ids
        } else {
            &self.starts
        };
        for &place in places {
            prefetch(numbers.as_ptr().wrapping_add(place.into()));
        }
    }

    /// Whether each item has exactly one term, so that `starts` need not be read.
    fn has_one_each(&self) -> bool {
        !self.has_several && self.ids.len() + 1 == self.starts.len()
    }

    fn bytes(&self) -> usize {
        (self.ids.capacity() + self.starts.capacity()) * size_of::<N>()
    }
}

/// Counting is bound by the speed of memory, so a page is narrow for as long as its numbers fit.
enum Page {
    Narrow(Lists<u16>),
    Wide(Lists<u32>),
}

impl Page {
    fn of(&self, place: usize) -> SmallVec<[TermId; 8]> {
        match self {
            Self::Narrow(lists) => lists.of(place).iter().map(|&id| id.into()).collect(),
            Self::Wide(lists) => lists.of(place).into(),
        }
    }

    #[inline]
    fn first(&self, place: usize) -> Option<TermId> {
        match self {
            Self::Narrow(lists) => lists.of(place).first().map(|&id| id.into()),
            Self::Wide(lists) => lists.of(place).first().copied(),
        }
    }

    fn set(&mut self, place: usize, ids: &[TermId]) {
        if let Self::Narrow(lists) = self {
            let len = (lists.ids.len() + ids.len()) as u32;
            if ids
                .iter()
                .chain([&len])
                .any(|&number| number > LARGEST_NARROW)
            {
                let widen = |numbers: &[u16]| numbers.iter().map(|&it| it.into()).collect();
                *self = Self::Wide(Lists {
                    ids: widen(&lists.ids),
                    starts: widen(&lists.starts),
                    has_several: lists.has_several,
                });
            }
        }
        match self {
            Self::Narrow(lists) => lists.set(place, ids),
            Self::Wide(lists) => lists.set(place, ids),
        }
    }

    fn prefetch(&self, places: &[u16]) {
        match self {
            Self::Narrow(lists) => lists.prefetch(places),
            Self::Wide(lists) => lists.prefetch(places),
        }
    }

    fn add_up<T: Total>(&self, places: &[u16], totals: &mut [T], amount: impl Fn(usize) -> T) {
        match self {
            Self::Narrow(lists) => lists.add_up(places, totals, amount),
            Self::Wide(lists) => lists.add_up(places, totals, amount),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Narrow(lists) => lists.bytes(),
            Self::Wide(lists) => lists.bytes(),
        }
    }
}

#[derive(Default)]
struct Contents {
    dictionary: Dictionary,
    pages: Vec<Page>,
    /// How many times an item's terms have changed.
    changes: u64,
}

impl Contents {
    fn set(&mut self, item: ItemOrd, terms: impl IntoIterator<Item = Term>) {
        let dictionary = &mut self.dictionary;
        let ids: SmallVec<[TermId; 8]> = terms
            .into_iter()
            .map(|term| dictionary.acquire(term))
            .collect();
        let page = item.get() as usize / ITEMS_PER_PAGE;
        let place = item.get() as usize % ITEMS_PER_PAGE;
        if self.pages.len() <= page {
            self.pages
                .resize_with(page + 1, || Page::Narrow(Lists::default()));
        }
        let page = &mut self.pages[page];
        let old = page.of(place);
        for &id in &old {
            dictionary.release(id);
        }
        if old != ids {
            page.set(place, &ids);
            self.changes += 1;
        }
    }
}

#[derive(Default)]
pub(crate) struct TermColumn(RwLock<Contents>);

impl TermColumn {
    pub(super) fn set(&self, key: FieldKey, item: ItemOrd, version: ItemVersion<'_>) {
        self.0.write().set(item, key.terms(version));
    }

    /// The id of each item's first term.
    pub(crate) fn first_ids(&self, items: impl Iterator<Item = ItemOrd>) -> Vec<Option<TermId>> {
        let contents = self.0.read();
        let first_id = |item: ItemOrd| {
            let page = contents.pages.get(item.get() as usize / ITEMS_PER_PAGE)?;
            page.first(item.get() as usize % ITEMS_PER_PAGE)
        };
        items.map(first_id).collect()
    }

    /// The term that has this id now.
    pub(crate) fn term(&self, id: TermId) -> Option<Term> {
        let contents = self.0.read();
        let entry = contents.dictionary.entries.get(id as usize)?;
        (entry.items > 0).then(|| entry.term.clone())
    }
}

impl Index for TermColumn {
    type Key = FieldKey;

    fn reads(_: FieldKey) -> Option<Warmth> {
        Some(Warmth::Metadata)
    }

    fn new(_: FieldKey, _: &Arc<Dormancy>) -> Self {
        Self::default()
    }

    fn fill(columns: &[(FieldKey, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        for &(key, column) in columns {
            let mut contents = column.0.write();
            ItemVersion::visit(state, items.clone(), guard, |item, version| {
                contents.set(item, key.terms(version));
            });
        }
    }

    fn bytes(&self) -> usize {
        let contents = self.0.read();
        let pages: usize = contents.pages.iter().map(Page::bytes).sum();
        pages + contents.dictionary.entries.len() * BYTES_PER_TERM
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ItemMask;
    use std::collections::{BTreeMap, BTreeSet};

    #[test]
    fn counts_follow_every_change_and_unused_terms_give_back_their_ids() {
        const ITEMS: u32 = 300;
        let mut rng = fastrand::Rng::with_seed(1);
        let column = TermColumn::default();
        let mut model = BTreeMap::new();
        for step in 0..6000 {
            let item = ItemOrd::new(rng.u32(..ITEMS));
            // The terms in use drift.
            let term = |_| Term::from_slice(&[(step / 40) as u8 + rng.u8(..5)]);
            let terms: BTreeSet<Term> = (0..step % 4).map(term).collect();
            column.0.write().set(item, terms.clone());
            model.insert(item, terms);
            if step % 50 != 0 {
                continue;
            }
            let mut items = ItemMask::empty(ITEMS);
            items.extend(ItemOrd::range(0..ITEMS).filter(|_| rng.bool()));
            let mut expected = BTreeMap::new();
            for term in items.iter().filter_map(|item| model.get(&item)).flatten() {
                *expected.entry(term.clone()).or_insert(0) += 1;
            }
            let mut found = BTreeMap::new();
            let keep = |term: &[u8], count: u32| {
                found.insert(Term::from_slice(term), count);
                1
            };
            let counts = TermColumn::count([&column].into_iter(), &items, || true);
            assert!(counts[0].offer_terms(1, None, keep, || true));
            assert_eq!(found, expected);
        }
        assert!(column.0.read().dictionary.entries.len() < 80);
    }
}
