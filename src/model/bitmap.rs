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

#[inline(always)]
fn mark_one(words: &mut [u64], bit: usize) {
    if let Some(word) = words.get_mut(bit / 64) {
        *word |= 1 << (bit % 64);
    }
}

/// Sets the bits of a bitmap in Roaring's portable form. It fails on one that has runs.
fn mark_portable(portable: &[u8], words: &mut [u64]) -> Decoded<()> {
    const WITHOUT_RUNS: u32 = 12_346;
    /// A container stands for 65,536 numbers. With more than this many of them, it has a bit for
    /// each, and otherwise it lists them.
    const MOST_LISTED: usize = 4096;
    const CONTAINER_WORDS: usize = 1024;

    let mut reader = Reader(portable);
    if reader.fixed_u32()? != WITHOUT_RUNS {
        return Err(Malformed);
    }
    let containers = reader.fixed_u32()? as usize;
    let mut headers = Reader(reader.raw(4 * containers)?);
    let _offsets = reader.raw(4 * containers)?;
    for _ in 0..containers {
        let container = usize::from(u16::from_le_bytes(headers.array()?));
        let len = usize::from(u16::from_le_bytes(headers.array()?)) + 1;
        let Some(words) = words.get_mut(container * CONTAINER_WORDS..) else {
            break;
        };
        if len > MOST_LISTED {
            let (theirs, _) = reader.raw(8 * CONTAINER_WORDS)?.as_chunks();
            for (word, &bytes) in words.iter_mut().zip(theirs) {
                *word |= u64::from_le_bytes(bytes);
            }
        } else {
            let (listed, _) = reader.raw(2 * len)?.as_chunks();
            for &bytes in listed {
                mark_one(words, u16::from_le_bytes(bytes).into());
            }
        }
    }
    Ok(())
}

/// A Roaring bitmap of item ordinals.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ItemBitmap(RoaringBitmap);

impl From<RoaringBitmap> for ItemBitmap {
    fn from(ordinals: RoaringBitmap) -> Self {
        Self(ordinals)
    }
}

impl ItemBitmap {
    /// The first `count` items.
    pub(crate) fn all(count: u32) -> Self {
        let mut items = RoaringBitmap::new();
        items.insert_range(0..count);
        Self(items)
    }

    /// This is quickest if `items` are in ascending order, with no repeats.
    pub(crate) fn of_sorted(items: &[ItemOrd]) -> Self {
        let ordinals = || items.iter().map(|item| item.get());
        Self(RoaringBitmap::from_sorted_iter(ordinals()).unwrap_or_else(|_| ordinals().collect()))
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

    /// Sets the bit of each item in `words`, as far as those reach.
    pub(super) fn mark(&self, words: &mut [u64]) {
        // Roaring shows its words only in its portable form, which is far quicker to make than its
        // items are to visit.
        let mut portable = Vec::with_capacity(self.0.serialized_size());
        let _infallible = self.0.serialize_into(&mut portable);
        if mark_portable(&portable, words).is_err() {
            for ordinal in &self.0 {
                mark_one(words, ordinal as usize);
            }
        }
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
