//! The numbers of one field, as codes that a filter scans.
//!
//! A code is the number rounded to an `f32`, with its bits arranged to sort as an integer. Rounding
//! never reverses an order, so only the items that share a code with a filter's bound are in doubt.

use super::on_demand::Index;
use super::{Dormancy, FieldKey, ItemVersion, Side};
use crate::lockfree::{CODES_PER_WORD, CodeBlock, Paged, keep_in_range, widest};
use crate::model::{ItemMask, ItemOrd, Number, Ordinal, mix, set_bits};
use crate::state::{ReadGuard, State, Warmth};
use parking_lot::RwLock;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

const BLOCKS_PER_PAGE: usize = if cfg!(test) { 2 } else { 64 };
/// The most codes whose numbers are remembered. A field with more has few items for each.
const MOST_KNOWN: usize = if cfg!(test) { 32 } else { 4096 };
/// How many blocks an estimate reads.
const SAMPLED_BLOCKS: u64 = 8;
/// The code of an item with no number.
const NO_NUMBER: u32 = 0;

/// The codes of all numbers.
pub(crate) const ANY_NUMBER: RangeInclusive<u32> = NO_NUMBER + 1..=u32::MAX;

#[inline]
pub(crate) fn code_of(number: f64) -> u32 {
    const SIGN: u32 = 1 << 31;
    // Adding zero turns −0 into 0.
    let bits = (number as f32 + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

/// Those bits of `word` whose codes are `wanted`. It may ask about the block's other codes too.
#[inline(always)]
fn select(block: &CodeBlock, word: u64, wanted: impl Fn(u32) -> bool) -> u64 {
    let mut selected = 0;
    // Going from bit to bit takes about twice as long for each.
    if word.count_ones() < u64::BITS / 2 {
        for place in set_bits(word) {
            selected |= u64::from(wanted(block.get(place as usize))) << place;
        }
        return selected;
    }
    for place in (0..CODES_PER_WORD).rev() {
        selected = 2 * selected + u64::from(wanted(block.get(place)));
    }
    selected & word
}

/// The items of some words of a mask, whose first bit stands for the ordinal `first`.
fn items_of(first: u32, words: &[u64]) -> impl Iterator<Item = ItemOrd> {
    let starts = (first..).step_by(CODES_PER_WORD);
    let of_word = |(start, &word)| set_bits(word).map(move |place| ItemOrd::new(start + place));
    starts.zip(words).flat_map(of_word)
}

/// Copies the codes of the items of `words` into `room`, with [`NO_NUMBER`] in some gaps between.
fn copy_codes<'r>(
    blocks: &[CodeBlock],
    words: &[u64],
    room: &'r mut [[u32; CODES_PER_WORD]],
) -> &'r [u32] {
    let mut used = 0;
    widest(
        #[inline(always)]
        || {
            for (block, &word) in blocks.iter().zip(words).filter(|(_, word)| **word != 0) {
                block.copy_masked(word, &mut room[used]);
                used += 1;
            }
        },
    );
    room[..used].as_flattened()
}

fn count_codes(codes: &[u32], is_wanted: impl Fn(u32) -> bool) -> u64 {
    let count: u32 = widest(
        #[inline(always)]
        || codes.iter().map(|&code| u32::from(is_wanted(code))).sum(),
    );
    count.into()
}

/// The code of every item.
#[derive(Default)]
pub(crate) struct NumberIndex {
    blocks: Paged<CodeBlock, BLOCKS_PER_PAGE>,
    /// For each of the first codes that were met, the one number that has had it, or `None` if
    /// several have.
    known: RwLock<foldhash::HashMap<u32, Option<Number>>>,
}

impl NumberIndex {
    pub(super) fn set(&self, key: FieldKey, item: ItemOrd, version: ItemVersion<'_>) {
        let block = item.get() / CODES_PER_WORD as u32;
        let place = item.get() as usize % CODES_PER_WORD;
        let Some(number) = key.number(version) else {
            if let Some(block) = self.blocks.get(block) {
                block.set(place, NO_NUMBER);
            }
            return;
        };
        let code = code_of(number.nearest);
        let mut known = self.known.write();
        if known.len() < MOST_KNOWN {
            known.entry(code).or_insert(Some(number));
        }
        if let Some(sole) = known.get_mut(&code) {
            sole.take_if(|sole| *sole != number);
        }
        self.blocks.ensure(block).set(place, code);
    }

    /// `None` if the item has no number.
    #[inline]
    pub(crate) fn code(&self, item: ItemOrd) -> Option<u32> {
        let block = self.blocks.get(item.get() / CODES_PER_WORD as u32)?;
        let code = block.get(item.get() as usize % CODES_PER_WORD);
        (code != NO_NUMBER).then_some(code)
    }

    /// The number of every item that has `code`, if they are known to have the same.
    pub(crate) fn sole_number(&self, code: u32) -> Option<Number> {
        *self.known.read().get(&code)?
    }

    /// Whether the items that have `code` pass `test`. `None` if that may differ between them.
    pub(crate) fn verdict(&self, code: u32, test: impl Fn(Number) -> bool) -> Option<bool> {
        let known = self.known.read();
        match known.get(&code) {
            Some(sole) => sole.map(test),
            // No item has it, if every code is known.
            None => (known.len() < MOST_KNOWN).then_some(false),
        }
    }

    /// Gives `narrow` each page of codes with its words of `mask`. Items with no page are removed.
    fn narrow_pages(&self, mask: &mut ItemMask, narrow: impl Fn(&[CodeBlock], &mut [u64])) {
        for (page, words) in mask.words_mut().chunks_mut(BLOCKS_PER_PAGE).enumerate() {
            match self.blocks.page_of((page * BLOCKS_PER_PAGE) as u32) {
                Some(blocks) => narrow(blocks, words),
                None => words.fill(0),
            }
        }
    }

    /// Keeps the items whose codes are in `range`.
    pub(crate) fn keep_range(&self, mask: &mut ItemMask, range: &RangeInclusive<u32>) {
        if range.is_empty() {
            return mask.clear();
        }
        self.narrow_pages(mask, |blocks, words| keep_in_range(blocks, words, range));
    }

    /// Keeps the items whose codes are among the sorted `codes`.
    pub(crate) fn keep_listed(&self, mask: &mut ItemMask, codes: &[u32]) {
        const HASH_BITS: u32 = 14;
        /// 2^32 over the golden ratio.
        const SPREAD: u32 = 0x9e37_79b9;

        let (Some(&least), Some(&greatest)) = (codes.first(), codes.last()) else {
            return mask.clear();
        };
        let range = least..=greatest;
        if least == greatest {
            return self.keep_range(mask, &range);
        }
        // A table of hashes refuses nearly all other codes without a search.
        let hash = |code: u32| (code.wrapping_mul(SPREAD) >> (u32::BITS - HASH_BITS)) as usize;
        let mut may_be_listed = [false; 1 << HASH_BITS];
        for &code in codes {
            may_be_listed[hash(code)] = true;
        }
        // With every code known and no other among those hashes, the table is the whole answer.
        let is_stranger =
            |&code: &u32| may_be_listed[hash(code)] && codes.binary_search(&code).is_err();
        let known = self.known.read();
        let is_table_enough = known.len() < MOST_KNOWN && !known.keys().any(is_stranger);
        drop(known);
        self.narrow_pages(mask, |blocks, words| {
            keep_in_range(blocks, words, &range);
            for (block, word) in blocks.iter().zip(words) {
                *word = select(block, *word, |code| may_be_listed[hash(code)]);
                for place in set_bits(if is_table_enough { 0 } else { *word }) {
                    if codes.binary_search(&block.get(place as usize)).is_err() {
                        *word &= !(1 << place);
                    }
                }
            }
        });
    }

    /// Each page of codes with a copy of its words of `mask`, after the ordinal of its first item.
    fn pages<'s>(
        &'s self,
        mask: &'s ItemMask,
    ) -> impl DoubleEndedIterator<Item = (u32, &'s [CodeBlock], [u64; BLOCKS_PER_PAGE])> {
        let pages = mask.words().chunks(BLOCKS_PER_PAGE).enumerate();
        pages.filter_map(|(page, words)| {
            let first_block = (page * BLOCKS_PER_PAGE) as u32;
            let blocks: &[CodeBlock] = self.blocks.page_of(first_block)?;
            let mut copy = [0; BLOCKS_PER_PAGE];
            copy[..words.len()].copy_from_slice(words);
            Some((first_block * CODES_PER_WORD as u32, blocks, copy))
        })
    }

    /// An item of `mask` that has the least code, or the greatest, with that code.
    pub(crate) fn extreme(&self, mask: &ItemMask, side: Side) -> Option<(ItemOrd, u32)> {
        let mut found = None;
        let mut beyond = ANY_NUMBER;
        let mut pages = self.pages(mask);
        // Numbers often rise with the items, so the search starts where it is likely to end.
        let mut next_page = || match side {
            Side::Low => pages.next(),
            Side::High => pages.next_back(),
        };
        while let Some((first, blocks, mut words)) = next_page().filter(|_| !beyond.is_empty()) {
            keep_in_range(blocks, &mut words, &beyond);
            for item in items_of(first, &words) {
                let Some(code) = self.code(item).filter(|code| beyond.contains(code)) else {
                    continue;
                };
                found = Some((item, code));
                // No number has the first code or the last, which would be NaN.
                beyond = match side {
                    Side::Low => *ANY_NUMBER.start()..=code - 1,
                    Side::High => code + 1..=*ANY_NUMBER.end(),
                };
            }
        }
        found
    }

    /// How many items of `mask` are at or above each of some bounds.
    ///
    /// A bound is a code, with the [verdict](Self::verdict) on the items that share it. Where there
    /// is none, `passes` is asked about each, after the bound's place in the list.
    pub(crate) fn count_from_each(
        &self,
        mask: &ItemMask,
        bounds: &[(u32, Option<bool>)],
        passes: impl Fn(usize, ItemOrd) -> bool,
    ) -> Vec<u64> {
        let mut counts = vec![0; bounds.len()];
        let mut copies = [[NO_NUMBER; CODES_PER_WORD]; BLOCKS_PER_PAGE];
        // A page is compared with every bound while it is in the nearest cache.
        for (first, blocks, words) in self.pages(mask) {
            let codes = copy_codes(blocks, &words, &mut copies);
            for (at, &(code, verdict)) in bounds.iter().enumerate() {
                let last_below = code - u32::from(verdict == Some(true));
                counts[at] += count_codes(codes, |other| other > last_below);
                if verdict.is_none() && count_codes(codes, |other| other == code) > 0 {
                    let mut doubtful = words;
                    keep_in_range(blocks, &mut doubtful, &(code..=code));
                    let passing = items_of(first, &doubtful).filter(|&item| passes(at, item));
                    counts[at] += passing.count() as u64;
                }
            }
        }
        counts
    }

    /// About what share of the first `items` have a code that is `wanted`.
    pub(crate) fn share(&self, items: u32, wanted: impl Fn(u32) -> bool) -> f64 {
        let blocks = u64::from(items).div_ceil(CODES_PER_WORD as u64);
        let samples = SAMPLED_BLOCKS.min(blocks);
        let mut read = 0;
        let mut found = 0;
        for sample in 0..samples {
            // One from each stretch, since numbers often follow the order of the items.
            let stretch = blocks / samples;
            let block = (sample * stretch + mix(sample) % stretch) as u32;
            let len = CODES_PER_WORD.min(items as usize - block as usize * CODES_PER_WORD);
            read += len;
            if let Some(block) = self.blocks.get(block) {
                found += (0..len).filter(|&place| wanted(block.get(place))).count();
            }
        }
        found as f64 / read.max(1) as f64
    }
}

impl Index for NumberIndex {
    type Key = FieldKey;

    fn reads(_: FieldKey) -> Option<Warmth> {
        Some(Warmth::Metadata)
    }

    fn new(_: FieldKey, _: &Arc<Dormancy>) -> Self {
        Self::default()
    }

    fn fill(indexes: &[(FieldKey, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        ItemVersion::visit(state, items, guard, |item, version| {
            for &(key, numbers) in indexes {
                numbers.set(key, item, version);
            }
        });
    }

    fn bytes(&self) -> usize {
        let known = self.known.read().capacity() * size_of::<(u32, Option<Number>)>();
        self.blocks.bytes() + known
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selecting_codes_agrees_with_the_kernel_for_ranges_on_sparse_and_dense_words() {
        const CODES: [u32; 8] = [0, 1, 2, 77, (1 << 31) - 1, 1 << 31, u32::MAX - 1, u32::MAX];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut code = || CODES[rng.usize(..CODES.len())];
            let block = CodeBlock::default();
            for place in 0..CODES_PER_WORD {
                block.set(place, code());
            }
            let ends = [code(), code()];
            let range = ends[0].min(ends[1])..=ends[0].max(ends[1]);
            for word in [rng.u64(..), 0, u64::MAX] {
                let mut in_range = [word];
                keep_in_range(std::slice::from_ref(&block), &mut in_range, &range);
                let selected = select(&block, word, |code| range.contains(&code));
                assert_eq!(selected, in_range[0]);
            }
        }
    }

    #[test]
    fn codes_keep_the_order_of_their_numbers() {
        let rising = [
            f64::MIN,
            -3e30,
            -1.5,
            -1e-30,
            0.0,
            1e-30,
            19.99,
            20.0,
            1e300,
        ];
        let codes = rising.map(code_of);
        assert!(codes.is_sorted_by(|a, b| a < b));
        assert!(codes.iter().all(|code| ANY_NUMBER.contains(code)));
        assert_eq!(code_of(-0.0), code_of(0.0));
        assert_eq!(code_of(-1e-300), code_of(0.0));
    }
}
