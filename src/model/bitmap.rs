//! A compressed set of items.

use super::codec::{Decoded, Encode, Malformed, Reader};
use super::{ItemOrd, Ordinal};
use roaring::{MultiOps, RoaringBitmap};
use std::ops::{BitAnd, BitAndAssign};

/// Writes Roaring's portable form, after its length.
pub(crate) fn put_roaring(bitmap: &RoaringBitmap, out: &mut Vec<u8>) {
    let mut bytes = Vec::new();
    let _infallible = bitmap.serialize_into(&mut bytes);
    out.put_bytes(&bytes);
}

pub(crate) fn read_roaring(reader: &mut Reader<'_>) -> Decoded<RoaringBitmap> {
    RoaringBitmap::deserialize_from(reader.bytes()?).map_err(|_| Malformed)
}

/// A Roaring bitmap of item ordinals.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ItemBitmap(RoaringBitmap);

impl ItemBitmap {
    /// The first `count` items.
    pub(crate) fn all(count: u32) -> Self {
        let mut items = RoaringBitmap::new();
        items.insert_range(0..count);
        Self(items)
    }

    pub(crate) fn union<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        Self(parts.into_iter().map(|part| &part.0).union())
    }

    #[must_use]
    pub(crate) fn without(self, other: &Self) -> Self {
        Self(self.0 - &other.0)
    }

    #[inline]
    pub(crate) fn contains(&self, item: ItemOrd) -> bool {
        self.0.contains(item.get())
    }

    /// True if the item was not there.
    #[inline]
    pub(crate) fn insert(&mut self, item: ItemOrd) -> bool {
        self.0.insert(item.get())
    }

    /// As [`Self::insert`], and quicker for an item that comes after all the others.
    #[inline]
    pub(crate) fn push(&mut self, item: ItemOrd) -> bool {
        self.0.try_push(item.get()).is_ok() || self.insert(item)
    }

    /// True if the item was there.
    #[inline]
    pub(crate) fn remove(&mut self, item: ItemOrd) -> bool {
        self.0.remove(item.get())
    }

    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The items in ascending order.
    #[inline]
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = ItemOrd> {
        self.0.iter().map(ItemOrd::new)
    }

    pub(crate) fn encode(mut self, out: &mut Vec<u8>) {
        self.0.optimize();
        put_roaring(&self.0, out);
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        read_roaring(reader).map(Self)
    }
}

impl FromIterator<ItemOrd> for ItemBitmap {
    fn from_iter<I: IntoIterator<Item = ItemOrd>>(items: I) -> Self {
        Self(items.into_iter().map(ItemOrd::get).collect())
    }
}

impl Extend<ItemOrd> for ItemBitmap {
    fn extend<I: IntoIterator<Item = ItemOrd>>(&mut self, items: I) {
        self.0.extend(items.into_iter().map(ItemOrd::get));
    }
}

impl BitAnd for &ItemBitmap {
    type Output = ItemBitmap;

    fn bitand(self, other: Self) -> ItemBitmap {
        ItemBitmap(&self.0 & &other.0)
    }
}

impl BitAndAssign<&Self> for ItemBitmap {
    fn bitand_assign(&mut self, other: &Self) {
        self.0 &= &other.0;
    }
}
