//! A Bloom filter over digests, which spares nearly every new id a read from disk.

use super::Digest;
use crate::lockfree::prefetch;
use crate::model::codec::{Decoded, Encode, Reader};

const WORDS: usize = 8;
/// That is 16 bits for each id, with which about one absent id in a thousand gets through.
const IDS_PER_BLOCK: u64 = 32;
pub(super) const BLOCKS_PER_PAGE: u32 = 1024;

/// An id sets one bit in each word of one block, so looking it up loads one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Block([u64; WORDS]);

impl Block {
    const EMPTY: Self = Self([0; WORDS]);
    const FULL: Self = Self([u64::MAX; WORDS]);

    #[inline]
    fn of(digest: Digest) -> Self {
        let bit_of = |word: usize| (digest.low >> (word * 8)) % u64::from(u64::BITS);
        Self(std::array::from_fn(|word| 1 << bit_of(word)))
    }

    #[inline]
    fn add(&mut self, other: Self) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours |= theirs;
        }
    }
}

/// A filter can be **folded** to save memory: each fold merges its blocks in pairs. It then lets
/// more absent ids through, and still never stops one that is there.
pub(super) struct Filter {
    blocks: Vec<Block>,
    /// How many blocks it has on disk.
    stored_blocks: u32,
    pub(super) folds: u32,
}

impl Filter {
    /// The blocks that a filter of this many ids is stored with.
    pub(super) fn blocks_for(ids: u64) -> u32 {
        ids.div_ceil(IDS_PER_BLOCK).clamp(1, u32::MAX.into()) as u32
    }

    /// The memory that a filter of this shape takes.
    pub(super) fn bytes_for(stored_blocks: u32, folds: u32) -> usize {
        stored_blocks.div_ceil(1 << folds) as usize * size_of::<Block>()
    }

    pub(super) fn empty(stored_blocks: u32, folds: u32) -> Self {
        Self {
            blocks: vec![Block::EMPTY; stored_blocks.div_ceil(1 << folds) as usize],
            stored_blocks,
            folds,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.blocks[..])
    }

    #[inline]
    fn place(&self, digest: Digest) -> usize {
        (digest.part_among(self.stored_blocks) >> self.folds) as usize
    }

    #[inline]
    pub(super) fn insert(&mut self, digest: Digest) {
        let place = self.place(digest);
        self.blocks[place].add(Block::of(digest));
    }

    #[inline]
    pub(super) fn prefetch(&self, digest: Digest) {
        prefetch(self.blocks.as_ptr().wrapping_add(self.place(digest)));
    }

    #[inline]
    pub(super) fn may_have(&self, digest: Digest) -> bool {
        let block = &self.blocks[self.place(digest)];
        let mut missing = 0;
        for (set, wanted) in block.0.iter().zip(Block::of(digest).0) {
            missing |= wanted & !set;
        }
        missing == 0
    }

    /// The pages of a filter that has not been folded.
    pub(super) fn pages(&self) -> impl Iterator<Item = Vec<u8>> {
        self.blocks.chunks(BLOCKS_PER_PAGE as usize).map(|blocks| {
            let mut bytes = Vec::with_capacity(size_of_val(blocks));
            for word in blocks.iter().flat_map(|block| block.0) {
                bytes.put_raw(&word.to_le_bytes());
            }
            bytes
        })
    }

    /// Takes in one of those pages. One that a repair could not save lets every id through.
    pub(super) fn load(&mut self, page: u32, bytes: Option<&[u8]>) -> Decoded<()> {
        let first = page * BLOCKS_PER_PAGE;
        let end = first
            .saturating_add(BLOCKS_PER_PAGE)
            .min(self.stored_blocks);
        let mut reader = bytes.map(Reader);
        for stored in first..end {
            let mut block = Block::FULL;
            if let Some(reader) = &mut reader {
                for word in &mut block.0 {
                    *word = reader.fixed_u64()?;
                }
            }
            self.blocks[(stored >> self.folds) as usize].add(block);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_never_loses_an_id_and_lets_more_others_through() {
        const IDS: u64 = 70_001;
        let digest = |number: u64| Digest::of(&number.to_le_bytes(), 7);
        let blocks = Filter::blocks_for(IDS);
        let mut whole = Filter::empty(blocks, 0);
        for number in 0..IDS {
            whole.insert(digest(number));
        }
        for (folds, expected) in [(0, 20..200), (1, 1000..3500), (20, IDS..IDS + 1)] {
            let mut loaded = Filter::empty(blocks, folds);
            for (page, bytes) in (0..).zip(whole.pages()) {
                loaded.load(page, Some(&bytes)).unwrap();
            }
            assert_eq!(loaded.bytes(), Filter::bytes_for(blocks, folds));
            assert!((0..IDS).all(|number| loaded.may_have(digest(number))));
            let through = (IDS..2 * IDS).filter(|&number| loaded.may_have(digest(number)));
            let through = through.count() as u64;
            assert!(expected.contains(&through), "{through} at {folds} folds");
        }
    }
}
