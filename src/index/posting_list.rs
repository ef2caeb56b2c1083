//! The items that have one value of a field.

use crate::model::{ItemBitmap, ItemOrd};
use std::sync::Arc;

/// The most items that are kept as a plain list.
const LONGEST_PLAIN: usize = if cfg!(test) { 4 } else { 1024 };

// Rough sizes, for the memory budget.
const BYTES_PER_ITEM: usize = 4;
const BYTES_PER_PLAIN_LIST: usize = 100;
const BYTES_PER_BITMAP: usize = 1000;

/// Most creators and tags have a few items, far apart. A bitmap would make an allocation for each.
pub(super) enum PostingList {
    /// In ascending order.
    Plain(Vec<ItemOrd>),
    /// A change to a bitmap that a query still holds copies it.
    Bitmap {
        items: Arc<ItemBitmap>,
        /// A bitmap is slow to count.
        len: usize,
    },
}

impl Default for PostingList {
    fn default() -> Self {
        Self::Plain(Vec::new())
    }
}

impl PostingList {
    #[inline]
    pub(super) fn insert(&mut self, item: ItemOrd) {
        match self {
            Self::Bitmap { items, len } => *len += usize::from(Arc::make_mut(items).insert(item)),
            Self::Plain(items) => {
                if let Err(at) = items.binary_search(&item) {
                    items.insert(at, item);
                }
                let len = items.len();
                if len > LONGEST_PLAIN {
                    let items = self.to_bitmap();
                    *self = Self::Bitmap { items, len };
                }
            }
        }
    }

    pub(super) fn remove(&mut self, item: ItemOrd) {
        match self {
            Self::Bitmap { items, len } => *len -= usize::from(Arc::make_mut(items).remove(item)),
            Self::Plain(items) => items.retain(|&other| other != item),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Bitmap { len, .. } => *len,
            Self::Plain(items) => items.len(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn append_to(&self, out: &mut Vec<ItemOrd>) {
        match self {
            Self::Bitmap { items, .. } => out.extend(items.iter()),
            Self::Plain(items) => out.extend(items),
        }
    }

    pub(super) fn to_bitmap(&self) -> Arc<ItemBitmap> {
        match self {
            Self::Bitmap { items, .. } => Arc::clone(items),
            Self::Plain(items) => Arc::new(ItemBitmap::of_sorted(items)),
        }
    }

    /// About the memory that it takes. An empty list is not kept, and counts as nothing.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        match self {
            _ if self.is_empty() => 0,
            Self::Bitmap { len, .. } => BYTES_PER_BITMAP + len * BYTES_PER_ITEM,
            Self::Plain(items) => BYTES_PER_PLAIN_LIST + items.len() * BYTES_PER_ITEM,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Ordinal, Random};
    use std::collections::BTreeSet;

    #[test]
    fn a_list_is_a_set_in_either_form() {
        for seed in 0..50 {
            let mut random = Random(seed);
            let mut list = PostingList::default();
            let mut model = BTreeSet::new();
            for _ in 0..40 {
                let item = ItemOrd::new(random.below(8) * 30_000);
                let held = list.to_bitmap();
                let before = model.clone();
                if random.below(2) == 0 {
                    list.insert(item);
                    model.insert(item);
                } else {
                    list.remove(item);
                    model.remove(&item);
                }
                assert!(list.to_bitmap().iter().eq(model.iter().copied()));
                assert!(held.iter().eq(before));
                assert_eq!(list.is_empty(), model.is_empty());
                assert_eq!(list.bytes() == 0, model.is_empty());
            }
        }
    }
}
