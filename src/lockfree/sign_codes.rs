//! Comparing a rounded vector with many vectors of signs, in AVX2 where the processor has it.

use super::prefetch;
use std::cell::OnceCell;

/// How many signs the vector kernel takes at once. A code has a multiple of this many.
pub(crate) const SIGNS_PER_CHUNK: usize = 128;
/// How many rows it takes at once.
pub(crate) const ROWS_PER_BLOCK: usize = 32;
/// A level is from 0 to this.
pub(crate) const TOP_LEVEL: u8 = 7;

const WORD: usize = u64::BITS as usize;

/// A vector of levels. Its distance from a code is the sum, over the components, of how far the
/// level is from the top if the sign bit is set, and from 0 if not.
pub(crate) struct Levels {
    /// For each word of signs, the three bits of the levels, from the highest. Only the scalar twin
    /// needs these.
    planes: OnceCell<Vec<[u64; 3]>>,
    levels: Vec<u8>,
    /// For each four components, the distance from each value that their signs can have.
    #[cfg(target_arch = "x86_64")]
    tables: Vec<[u8; 16]>,
}

/// Codes, as runs of words that each start with the signs.
#[derive(Clone, Copy)]
pub(crate) struct SignCodes<'c> {
    pub(crate) words: &'c [u64],
    /// How many words there are from the start of one to the start of the next.
    pub(crate) width: usize,
}

impl<'c> SignCodes<'c> {
    #[inline(always)]
    pub(crate) fn get(self, row: u32) -> &'c [u64] {
        &self.words[row as usize * self.width..][..self.width]
    }

    /// Starts loading the ends of a code.
    #[inline(always)]
    pub(crate) fn prefetch(self, row: u32) {
        let start = self.words.as_ptr().wrapping_add(row as usize * self.width);
        prefetch(start);
        prefetch(start.wrapping_add(self.width - 1));
    }
}

/// One bit for each of up to 64 values.
pub(crate) fn pack_bits<T: Copy>(values: &[T], bit: impl Fn(T) -> bool) -> u64 {
    let from_last = values.iter().rev();
    from_last.fold(0, |word, &value| 2 * word + u64::from(bit(value)))
}

impl Levels {
    /// There must be a multiple of [`SIGNS_PER_CHUNK`], and few enough for a distance to fit 16
    /// bits.
    pub(crate) fn new(levels: Vec<u8>) -> Self {
        Self {
            planes: OnceCell::new(),
            #[cfg(target_arch = "x86_64")]
            tables: levels.as_chunks().0.iter().map(avx2::table).collect(),
            levels,
        }
    }

    /// The distance from the code of each of `rows`.
    #[inline]
    pub(crate) fn distances(
        &self,
        codes: SignCodes<'_>,
        rows: &[u32; ROWS_PER_BLOCK],
    ) -> [u16; ROWS_PER_BLOCK] {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            return unsafe { avx2::distances(&self.tables, codes, rows) };
        }
        rows.map(|row| self.scalar_distance(codes.get(row)))
    }

    fn scalar_distance(&self, code: &[u64]) -> u16 {
        let of_word =
            |levels: &[u8]| [4, 2, 1].map(|bit| pack_bits(levels, |level| level & bit != 0));
        let planes = self
            .planes
            .get_or_init(|| self.levels.chunks(WORD).map(of_word).collect());
        let mut distance = 0;
        for (signs, [high, middle, low]) in code.iter().zip(planes) {
            distance += 4 * (signs ^ high).count_ones()
                + 2 * (signs ^ middle).count_ones()
                + (signs ^ low).count_ones();
        }
        distance as u16
    }
}

/// Sixteen bytes of each code are transposed, so that a register has one byte of every row. A
/// shuffle then looks up all of those in a table at once.
#[cfg(target_arch = "x86_64")]
mod avx2 {
    use super::{ROWS_PER_BLOCK, SignCodes, TOP_LEVEL};
    use std::arch::x86_64::*;

    pub(super) fn table(levels: &[u8; 4]) -> [u8; 16] {
        /// For each of the four signs, a 1 in the bytes of the values in which it is set.
        const SET: [u128; 4] = [
            0x0100_0100_0100_0100_0100_0100_0100_0100,
            0x0101_0000_0101_0000_0101_0000_0101_0000,
            0x0101_0101_0000_0000_0101_0101_0000_0000,
            0x0101_0101_0101_0101_0000_0000_0000_0000,
        ];
        const EVERY_BYTE: u128 = u128::MAX / 255;
        let mut table = 0;
        for (&level, set) in levels.iter().zip(SET) {
            table += set * u128::from(TOP_LEVEL - level) + (EVERY_BYTE - set) * u128::from(level);
        }
        table.to_le_bytes()
    }

    /// One of the four rounds that transpose the bytes of each half of the registers.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn interleave(before: &[__m256i; 16]) -> [__m256i; 16] {
        let mut after = *before;
        for at in 0..8 {
            after[2 * at] = _mm256_unpacklo_epi8(before[at], before[at + 8]);
            after[2 * at + 1] = _mm256_unpackhi_epi8(before[at], before[at + 8]);
        }
        after
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn look_up(table: &[u8; 16], signs: __m256i) -> __m256i {
        // SAFETY: the table has the sixteen bytes that are loaded.
        let table = unsafe { _mm_loadu_si128(table.as_ptr().cast()) };
        let four_signs = _mm256_and_si256(signs, _mm256_set1_epi8(0x0f));
        _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(table), four_signs)
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn distances(
        tables: &[[u8; 16]],
        codes: SignCodes<'_>,
        rows: &[u32; ROWS_PER_BLOCK],
    ) -> [u16; ROWS_PER_BLOCK] {
        // A chunk has two words, and two tables for each of its bytes.
        let chunks = tables.as_chunks::<32>().0;
        let last_row = rows.iter().copied().fold(0, u32::max);
        assert!(codes.get(last_row).len() >= 2 * chunks.len());
        let start = |at: usize, chunk: usize| {
            let word = rows[at] as usize * codes.width + 2 * chunk;
            codes.words.as_ptr().wrapping_add(word).cast::<__m128i>()
        };

        let zero = _mm256_setzero_si256();
        // The sums of rows 0 to 7 and 16 to 23, and those of the others.
        let mut first = zero;
        let mut second = zero;
        for (chunk, tables) in chunks.iter().enumerate() {
            let mut bytes = [zero; 16];
            for (at, both) in bytes.iter_mut().enumerate() {
                // SAFETY: even the last of the rows has two words for every chunk.
                *both = unsafe { _mm256_loadu2_m128i(start(at + 16, chunk), start(at, chunk)) };
            }
            for _ in 0..4 {
                bytes = interleave(&bytes);
            }
            // The distances of four bytes come to at most 224, and so fit one.
            for (four, tables) in bytes
                .as_chunks::<4>()
                .0
                .iter()
                .zip(tables.as_chunks::<8>().0)
            {
                let mut sums = zero;
                for (at, &signs) in four.iter().enumerate() {
                    let low = look_up(&tables[2 * at], signs);
                    let high = look_up(&tables[2 * at + 1], _mm256_srli_epi16::<4>(signs));
                    sums = _mm256_add_epi8(sums, _mm256_add_epi8(low, high));
                }
                first = _mm256_add_epi16(first, _mm256_unpacklo_epi8(sums, zero));
                second = _mm256_add_epi16(second, _mm256_unpackhi_epi8(sums, zero));
            }
        }
        let in_order = [
            _mm256_permute2x128_si256::<0x20>(first, second),
            _mm256_permute2x128_si256::<0x31>(first, second),
        ];
        // SAFETY: both are 64 bytes, and any bits will do for an integer.
        unsafe { std::mem::transmute::<[__m256i; 2], [u16; ROWS_PER_BLOCK]>(in_order) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_agrees_with_its_scalar_twin_and_with_the_definition() {
        let mut rng = fastrand::Rng::with_seed(1);
        for signs in [128, 384, 8192] {
            let width = signs / WORD + 1;
            let mut words: Vec<u64> = (0..50 * width).map(|_| rng.u64(..)).collect();
            words[..width].fill(0);
            let codes = SignCodes {
                words: &words,
                width,
            };
            let random: Vec<u8> = (0..signs).map(|_| rng.u8(..=TOP_LEVEL)).collect();
            for levels in [random, vec![TOP_LEVEL; signs]] {
                let mut rows = std::array::from_fn(|_| rng.u32(..50));
                rows[5] = 0;
                let defined = |row: u32| -> u16 {
                    let is_set = |at: usize| (codes.get(row)[at / WORD] >> (at % WORD)) & 1 == 1;
                    let term = |at: usize| {
                        if is_set(at) {
                            TOP_LEVEL - levels[at]
                        } else {
                            levels[at]
                        }
                    };
                    (0..signs).map(term).map(u16::from).sum()
                };
                let levels = Levels::new(levels.clone());
                assert_eq!(levels.distances(codes, &rows), rows.map(defined));
                assert_eq!(
                    rows.map(|row| levels.scalar_distance(codes.get(row))),
                    rows.map(defined)
                );
            }
        }
    }
}
