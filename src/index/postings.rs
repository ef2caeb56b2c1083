//! Postings: for one keyword field, or for creators, the items that have each value.

use super::field_key::Terms;
use super::on_demand::Index;
use super::posting_list::PostingList;
use super::{Dormancy, FieldKey, ItemVersion, Term};
use crate::model::{ItemBitmap, ItemMask, ItemOrd};
use crate::state::{ReadGuard, State, Warmth};
use parking_lot::RwLock;
use std::ops::Range;
use std::sync::Arc;

/// How many terms a query looks up before it lets a waiting writer in.
const TERMS_PER_HOLD: usize = 256;

/// A query takes the lock only to get the lists that it needs, before it scores.
#[derive(Default)]
pub(crate) struct Postings(RwLock<Lists>);

#[derive(Default)]
struct Lists {
    by_term: foldhash::HashMap<Term, PostingList>,
    /// What those take together.
    bytes: usize,
    /// The items that have any term.
    with_any: PostingList,
}

impl Lists {
    #[inline]
    fn insert(&mut self, terms: Terms, item: ItemOrd) {
        if !terms.is_empty() {
            self.with_any.insert(item);
        }
        for term in terms {
            let list = self.by_term.entry(term).or_default();
            self.bytes -= list.bytes();
            list.insert(item);
            self.bytes += list.bytes();
        }
    }

    fn remove(&mut self, term: &Term, item: ItemOrd) {
        let Some(list) = self.by_term.get_mut(term) else {
            return;
        };
        self.bytes -= list.bytes();
        list.remove(item);
        self.bytes += list.bytes();
        if list.is_empty() {
            self.by_term.remove(term);
        }
    }
}

impl Postings {
    /// Moves an item between lists. It never leaves one that it is in both before and after.
    pub(super) fn replace(
        &self,
        key: FieldKey,
        item: ItemOrd,
        before: ItemVersion<'_>,
        after: ItemVersion<'_>,
    ) {
        let old = key.terms(before);
        let new = key.terms(after);
        if old == new {
            return;
        }
        let mut lists = self.0.write();
        for term in old.iter().filter(|term| !new.contains(term)) {
            lists.remove(term, item);
        }
        if new.is_empty() {
            lists.with_any.remove(item);
        }
        lists.insert(new, item);
    }

    /// The items that have this term.
    pub(crate) fn with(&self, term: &[u8]) -> Option<Arc<ItemBitmap>> {
        self.0.read().by_term.get(term).map(PostingList::to_bitmap)
    }

    /// The items that have any term.
    pub(crate) fn with_any(&self) -> Arc<ItemBitmap> {
        self.0.read().with_any.to_bitmap()
    }

    /// Visits the list of each of `terms` that has one, for as long as `visit` says to go on.
    fn visit(
        &self,
        terms: impl Iterator<Item: AsRef<[u8]>>,
        mut visit: impl FnMut(&PostingList) -> bool,
    ) {
        let mut terms = terms.peekable();
        while terms.peek().is_some() {
            let lists = self.0.read();
            for term in terms.by_ref().take(TERMS_PER_HOLD) {
                if let Some(list) = lists.by_term.get(term.as_ref())
                    && !visit(list)
                {
                    return;
                }
            }
        }
    }

    /// How many items have one of `terms`. An item counts once for each.
    pub(crate) fn count(&self, terms: impl Iterator<Item: AsRef<[u8]>>) -> u64 {
        let mut count = 0;
        self.visit(terms, |list| {
            count += list.len() as u64;
            true
        });
        count
    }

    /// The items that have one of `terms`. `None` if that means joining lists of over `most` items.
    pub(crate) fn union(
        &self,
        terms: impl Iterator<Item: AsRef<[u8]>>,
        most: u64,
    ) -> Option<Arc<ItemBitmap>> {
        let mut count = 0;
        let mut first = None;
        let mut items = Vec::new();
        self.visit(terms, |list| {
            count += list.len() as u64;
            match first {
                None => first = Some(list.to_bitmap()),
                Some(_) if count <= most => list.append_to(&mut items),
                Some(_) => return false,
            }
            true
        });
        let first = first.unwrap_or_default();
        if count == first.len() {
            return Some(first);
        }
        if count > most {
            return None;
        }
        items.extend(first.iter());
        items.sort_unstable();
        items.dedup();
        Some(Arc::new(ItemBitmap::of_sorted(&items)))
    }

    /// Adds to `mask` the items that have one of `terms`.
    pub(crate) fn mark(&self, terms: impl Iterator<Item: AsRef<[u8]>>, mask: &mut ItemMask) {
        // The long lists are read once the lock is free.
        let mut bitmaps = Vec::new();
        self.visit(terms, |list| {
            match list {
                PostingList::Plain(items) => mask.extend(items.iter().copied()),
                PostingList::Bitmap { items, .. } => bitmaps.push(Arc::clone(items)),
            }
            true
        });
        for bitmap in bitmaps {
            mask.add_bitmap(&bitmap);
        }
    }

    /// Each keyword that is `wanted`, with its items.
    #[cfg(feature = "text")]
    pub(crate) fn matching(&self, wanted: impl Fn(&str) -> bool) -> Vec<(String, Arc<ItemBitmap>)> {
        let mut found = Vec::new();
        for (term, items) in &self.0.read().by_term {
            if let Ok(keyword) = std::str::from_utf8(term)
                && wanted(keyword)
            {
                found.push((keyword.to_owned(), items.to_bitmap()));
            }
        }
        found
    }
}

impl Index for Postings {
    type Key = FieldKey;

    fn reads(_: FieldKey) -> Option<Warmth> {
        Some(Warmth::Metadata)
    }

    fn new(_: FieldKey, _: &Arc<Dormancy>) -> Self {
        Self::default()
    }

    fn fill(indexes: &[(FieldKey, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        for &(key, postings) in indexes {
            let mut lists = postings.0.write();
            ItemVersion::visit(state, items.clone(), guard, |item, version| {
                lists.insert(key.terms(version), item);
            });
        }
    }

    fn bytes(&self) -> usize {
        let lists = self.0.read();
        // With so many items, the list of all takes a bit for each.
        lists.bytes + lists.with_any.len() / 8
    }
}
