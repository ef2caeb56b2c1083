//! The item of each document of a segment.
//!
//! tantivy has these too, in a packed form that takes longer to read than a match takes to score.
//! Most items are indexed in the order of their ordinals, which rise as they arrive and fall as a
//! backlog is worked off. So most blocks of documents need only their first item, and the whole map
//! fits the processor's cache.

use crate::lockfree::prefetch;
use crate::model::{ItemOrd, Ordinal};
use tantivy::DocId;

const BLOCK: u32 = if cfg!(test) { 4 } else { 128 };
/// Listed blocks are few if they are less than one in this many.
const FEW_LISTED: usize = 8;

/// The items of [`BLOCK`] consecutive documents.
#[derive(Clone, Copy)]
enum Block {
    /// Consecutive items, each `step` from the one before.
    Run { first: ItemOrd, step: i8 },
    /// Any others, which start at this place in [`DocumentItems::listed`].
    Listed(u32),
}

#[derive(Default)]
pub(super) struct DocumentItems {
    blocks: Vec<Block>,
    listed: Vec<ItemOrd>,
}

/// The item at `offset` in a run.
#[inline(always)]
fn along(first: ItemOrd, step: i8, offset: u32) -> ItemOrd {
    let distance = i32::from(step) * offset as i32;
    ItemOrd::new(first.get().wrapping_add_signed(distance))
}

/// `None` unless `items` are a whole block of consecutive ones.
fn as_run(items: &[ItemOrd]) -> Option<Block> {
    let first = *items.first()?;
    let has_step = |step: &i8| {
        let run = (0..BLOCK).map(|offset| along(first, *step, offset));
        run.eq(items.iter().copied())
    };
    let step = [1, -1].into_iter().find(has_step)?;
    Some(Block::Run { first, step })
}

impl DocumentItems {
    pub(super) fn new(items: &[ItemOrd]) -> Self {
        let mut map = Self::default();
        for block in items.chunks(BLOCK as usize) {
            if let Some(run) = as_run(block) {
                map.blocks.push(run);
            } else {
                map.blocks.push(Block::Listed(map.listed.len() as u32));
                map.listed.extend_from_slice(block);
            }
        }
        map.blocks.shrink_to_fit();
        map.listed.shrink_to_fit();
        map
    }

    /// `None` past the last document.
    #[inline(always)]
    pub(super) fn get(&self, document: DocId) -> Option<ItemOrd> {
        let offset = document % BLOCK;
        match *self.blocks.get((document / BLOCK) as usize)? {
            Block::Run { first, step } => Some(along(first, step, offset)),
            Block::Listed(start) => self.listed.get((start + offset) as usize).copied(),
        }
    }

    /// Starts loading what [`Self::get`] reads, unless too few blocks are listed for that to pay.
    #[inline]
    pub(super) fn prefetch(&self, documents: &[DocId]) {
        let listed_blocks = self.listed.len() / BLOCK as usize;
        if listed_blocks < self.blocks.len() / FEW_LISTED {
            return;
        }
        for &document in documents {
            if let Some(&Block::Listed(start)) = self.blocks.get((document / BLOCK) as usize) {
                let place = start + document % BLOCK;
                prefetch(self.listed.as_ptr().wrapping_add(place as usize));
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.blocks) + size_of_val(&*self.listed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_document_has_its_item_and_none_is_past_the_last() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut items = Vec::new();
            for _ in 0..rng.u32(..6) {
                // Some runs pass the greatest number.
                let first = rng.u32(..40).wrapping_sub(10);
                let step = rng.i32(-2..=2);
                let run = (0..rng.i32(0..15)).map(|at| first.wrapping_add_signed(at * step));
                items.extend(run.map(ItemOrd::new));
            }
            let map = DocumentItems::new(&items);
            for document in 0..items.len() + 2 * BLOCK as usize {
                assert_eq!(map.get(document as DocId), items.get(document).copied());
            }
        }
    }

    #[test]
    fn items_in_either_order_are_not_listed() {
        let mut items: Vec<ItemOrd> = ItemOrd::range(7..7 + 10 * BLOCK).collect();
        assert!(DocumentItems::new(&items).listed.is_empty());
        items.reverse();
        assert!(DocumentItems::new(&items).listed.is_empty());
    }
}
