//! A set of items with one bit for every ordinal.

use super::{ItemBitmap, ItemOrd, Ordinal};
use std::ops::Range;

/// How many items share a word.
const WORD: usize = u64::BITS as usize;

/// An uncompressed set of the items below some ordinal. Later items are never in it.
///
/// An [`ItemBitmap`] is smaller when it has few items. This is quicker to test and to combine, and
/// is what one query works on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ItemMask {
    words: Vec<u64>,
    /// How many ordinals it has room for. The bits past them are zero.
    capacity: u32,
}

/// The places of the bits that are set, from the lowest.
#[inline(always)]
pub(crate) fn set_bits(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let place = (word != 0).then(|| word.trailing_zeros())?;
        word &= word - 1;
        Some(place)
    })
}

/// The places of the bits that are set in a run of up to 1,024 words.
///
/// Going through a list is quicker than going through the bits where words have few of them, since
/// the processor then keeps guessing wrongly where a word ends.
pub(crate) struct BitList {
    /// It has room for every bit, and for what is written past the last.
    places: Vec<u16>,
    len: usize,
}

impl BitList {
    /// This many places are written at a time, whether or not the word has as many left.
    const BATCH: usize = 4;

    /// For up to this many words.
    pub(crate) fn new(words: usize) -> Self {
        Self {
            places: vec![0; words * WORD + Self::BATCH],
            len: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, words: &[u64]) {
        let mut len = 0;
        for (at, &word) in words.iter().enumerate() {
            let first = at * WORD;
            let mut rest = word;
            for batch in self.places[len..].as_chunks_mut::<{ Self::BATCH }>().0 {
                for place in batch {
                    *place = (first + rest.trailing_zeros() as usize) as u16;
                    rest &= rest.wrapping_sub(1);
                }
                if rest == 0 {
                    break;
                }
            }
            len += word.count_ones() as usize;
        }
        self.len = len;
    }

    #[inline]
    pub(crate) fn places(&self) -> &[u16] {
        &self.places[..self.len]
    }
}

impl ItemMask {
    pub(crate) fn empty(capacity: u32) -> Self {
        Self {
            words: vec![0; (capacity as usize).div_ceil(WORD)],
            capacity,
        }
    }

    pub(crate) fn full(capacity: u32) -> Self {
        let mut mask = Self {
            words: vec![u64::MAX; (capacity as usize).div_ceil(WORD)],
            capacity,
        };
        mask.trim();
        mask
    }

    fn trim(&mut self) {
        let used = self.capacity as usize % WORD;
        if used > 0
            && let Some(last) = self.words.last_mut()
        {
            *last &= (1 << used) - 1;
        }
    }

    pub(crate) fn capacity(&self) -> u32 {
        self.capacity
    }

    /// Item `n` is bit `n % 64` of word `n / 64`.
    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        &self.words
    }

    /// The words, for clearing bits.
    #[inline]
    pub(crate) fn words_mut(&mut self) -> &mut [u64] {
        &mut self.words
    }

    #[inline]
    pub(crate) fn contains(&self, item: ItemOrd) -> bool {
        let at = item.get() as usize;
        self.words
            .get(at / WORD)
            .is_some_and(|word| (word >> (at % WORD)) & 1 != 0)
    }

    #[inline]
    pub(crate) fn insert(&mut self, item: ItemOrd) {
        if item.get() < self.capacity {
            let at = item.get() as usize;
            self.words[at / WORD] |= 1 << (at % WORD);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, item: ItemOrd) {
        let at = item.get() as usize;
        if let Some(word) = self.words.get_mut(at / WORD) {
            *word &= !(1 << (at % WORD));
        }
    }

    /// The bits of the sixteen items from `16 * group`.
    #[inline]
    pub(crate) fn sixteen(&self, group: u32) -> u16 {
        let first = group as usize * 16;
        let word = self.words.get(first / WORD).copied().unwrap_or(0);
        (word >> (first % WORD)) as u16
    }

    /// [`Self::sixteen`] for each of the sixteen groups from `16 * block`.
    #[inline(always)]
    pub(crate) fn sixteens(&self, block: u32) -> [u16; 16] {
        let word = |at: usize| self.words.get(4 * block as usize + at).copied();
        let words: [u64; 4] = std::array::from_fn(|at| word(at).unwrap_or(0));
        std::array::from_fn(|at| (words[at / 4] >> (at % 4 * 16)) as u16)
    }

    /// Removes those of the sixteen items from `16 * group` that have a bit in `bits`.
    #[inline]
    pub(crate) fn remove_of_sixteen(&mut self, group: u32, bits: u16) {
        let first = group as usize * 16;
        if let Some(word) = self.words.get_mut(first / WORD) {
            *word &= !(u64::from(bits) << (first % WORD));
        }
    }

    /// The places in `words` of a run of ordinals that starts and ends at multiples of 64.
    #[inline]
    fn span(&self, items: Range<u64>) -> Range<usize> {
        let place = |item: u64| (item / WORD as u64).min(self.words.len() as u64) as usize;
        place(items.start)..place(items.end)
    }

    /// Whether it has any of a run of ordinals that starts and ends at multiples of 64.
    #[inline]
    pub(crate) fn has_any_in(&self, items: Range<u64>) -> bool {
        self.words[self.span(items)].iter().any(|&word| word != 0)
    }

    /// Whether it has all of such a run.
    #[inline]
    pub(crate) fn has_all_in(&self, items: Range<u64>) -> bool {
        let is_within = items.end <= u64::from(self.capacity);
        is_within
            && self.words[self.span(items)]
                .iter()
                .all(|&word| word == u64::MAX)
    }

    /// Removes a run of ordinals that starts and ends at multiples of 64.
    pub(crate) fn remove_run(&mut self, items: Range<u64>) {
        let span = self.span(items);
        self.words[span].fill(0);
    }

    pub(crate) fn clear(&mut self) {
        self.words.fill(0);
    }

    pub(crate) fn len(&self) -> u64 {
        let counts = self.words.iter().map(|word| u64::from(word.count_ones()));
        counts.sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    /// The items in ascending order.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = ItemOrd> {
        self.words.iter().enumerate().flat_map(|(at, &word)| {
            set_bits(word).map(move |place| ItemOrd::new((at * WORD) as u32 + place))
        })
    }

    /// Keeps only the items that `other` has too.
    pub(crate) fn intersect(&mut self, other: &Self) {
        for (ours, theirs) in self.words.iter_mut().zip(&other.words) {
            *ours &= theirs;
        }
        if let Some(beyond) = self.words.get_mut(other.words.len()..) {
            beyond.fill(0);
        }
    }

    pub(crate) fn unite(&mut self, other: &Self) {
        for (ours, theirs) in self.words.iter_mut().zip(&other.words) {
            *ours |= theirs;
        }
        self.trim();
    }

    pub(crate) fn subtract(&mut self, other: &Self) {
        for (ours, theirs) in self.words.iter_mut().zip(&other.words) {
            *ours &= !theirs;
        }
    }

    /// The items that are in each of the masks that are given. `None` if none is.
    #[cfg(any(feature = "text", feature = "vector"))]
    pub(crate) fn in_each<const N: usize>(masks: [Option<&Self>; N]) -> Option<Self> {
        let mut masks = masks.into_iter().flatten();
        let mut all = masks.next()?.clone();
        for mask in masks {
            all.intersect(mask);
        }
        Some(all)
    }

    pub(crate) fn add_bitmap(&mut self, bitmap: &ItemBitmap) {
        bitmap.mark(&mut self.words);
        self.trim();
    }

    /// Keeps only the items that `bitmap` has too.
    pub(crate) fn intersect_bitmap(&mut self, bitmap: &ItemBitmap) {
        let mut theirs = Self::empty(self.capacity);
        theirs.add_bitmap(bitmap);
        self.intersect(&theirs);
    }
}

impl Extend<ItemOrd> for ItemMask {
    fn extend<I: IntoIterator<Item = ItemOrd>>(&mut self, items: I) {
        for item in items {
            self.insert(item);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    /// Sparse and dense stretches, which a bitmap stores in different ways.
    fn random_set(rng: &mut fastrand::Rng) -> BTreeSet<ItemOrd> {
        let mut items = BTreeSet::new();
        for stretch in 0..3 {
            let count = [0, 30, 4096, 4400, 9000][rng.usize(..5)];
            let mut ordinal = || ItemOrd::new(stretch * 65_536 + rng.u32(..65_536));
            items.extend((0..count).map(|_| ordinal()));
        }
        items
    }

    #[test]
    fn a_bit_list_has_the_place_of_each_bit_in_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut list = BitList::new(3);
        for _ in 0..500 {
            let mut word = || {
                let sparse = rng.u64(..) & rng.u64(..) & rng.u64(..) & rng.u64(..);
                [0, u64::MAX, sparse, !sparse][rng.usize(..4)]
            };
            let words = [word(), word(), word()];
            let is_set = |&place: &u16| (words[usize::from(place / 64)] >> (place % 64)) & 1 == 1;
            list.set(&words);
            assert_eq!(list.places(), Vec::from_iter((0..192).filter(is_set)));
        }
    }

    #[test]
    fn a_mask_is_a_set_of_the_items_below_its_capacity() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..30 {
            let capacity = rng.u32(..200_000);
            let mut random_mask = || {
                let mut items = random_set(&mut rng);
                let mut mask = ItemMask::empty(capacity);
                mask.add_bitmap(&items.iter().copied().collect());
                items.retain(|item| item.get() < capacity);
                assert!(mask.iter().eq(items.iter().copied()));
                assert_eq!(mask.len(), items.len() as u64);
                (mask, items)
            };
            let (a, of_a) = random_mask();
            let (b, of_b) = random_mask();
            let combined = |combine: fn(&mut ItemMask, &ItemMask)| {
                let mut mask = a.clone();
                combine(&mut mask, &b);
                mask.iter().collect::<BTreeSet<_>>()
            };
            assert_eq!(combined(ItemMask::intersect), &of_a & &of_b);
            assert_eq!(combined(ItemMask::unite), &of_a | &of_b);
            assert_eq!(combined(ItemMask::subtract), &of_a - &of_b);

            let mut runs = ItemMask::empty(capacity);
            runs.add_bitmap(&ItemBitmap::all(200_000));
            assert_eq!(runs, ItemMask::full(capacity));
        }
    }
}
