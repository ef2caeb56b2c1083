//! Blocks of numbers that threads share, and a scan's loads and comparisons of them. Those are in
//! AVX2 where the processor has it, and each has a scalar twin.

use super::AtomicF64;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering};

/// How many codes one word of a mask stands for.
pub(crate) const CODES_PER_WORD: usize = u64::BITS as usize;

/// The codes of 64 items. Relaxed: each stands alone.
#[repr(C, align(64))]
pub(crate) struct CodeBlock([AtomicU32; CODES_PER_WORD]);

impl Default for CodeBlock {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }
}

impl CodeBlock {
    #[inline(always)]
    pub(crate) fn get(&self, place: usize) -> u32 {
        self.0[place].load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn set(&self, place: usize, code: u32) {
        self.0[place].store(code, Ordering::Relaxed);
    }

    /// Copies the codes that have a bit in `word`, and gives 0 for the others.
    #[inline(always)]
    pub(crate) fn copy_masked(&self, word: u64, codes: &mut [u32; CODES_PER_WORD]) {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            return unsafe { avx2::copy_masked(self, word, codes) };
        }
        scalar::copy_masked(self, word, codes);
    }
}

/// Sixteen floats that can be read together.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct FloatBlock([AtomicF64; 16]);

impl FloatBlock {
    #[inline(always)]
    pub(crate) fn get(&self, place: usize) -> f64 {
        self.0[place].get()
    }

    #[inline]
    pub(crate) fn set(&self, place: usize, value: f64) {
        self.0[place].set(value);
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, place: usize) {
        super::prefetch(&self.0[place]);
    }

    #[inline(always)]
    pub(crate) fn get_all(&self) -> [f64; 16] {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2.
            return unsafe { avx2::get_all(self) };
        }
        scalar::get_all(self)
    }
}

/// Clears the bit of each code that is outside `range`, which must not be empty. There is one word
/// for each block, and a block whose word is zero is not read.
pub(crate) fn keep_in_range(blocks: &[CodeBlock], words: &mut [u64], range: &RangeInclusive<u32>) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::keep_in_range(blocks, words, range) };
    }
    scalar::keep_in_range(blocks, words, range);
}

/// One bit for each of `values` that is at least `floor`.
#[inline(always)]
pub(crate) fn at_least(values: &[f64; 16], floor: f64) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::at_least(values, floor) };
    }
    scalar::at_least(values, floor)
}

/// One bit for each of `values` that is not zero.
#[inline(always)]
pub(crate) fn not_zero(values: &[f64; 16]) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { avx2::not_zero(values) };
    }
    scalar::not_zero(values)
}

mod scalar {
    use super::{CODES_PER_WORD, CodeBlock, FloatBlock, RangeInclusive};

    #[inline]
    pub(super) fn get_all(block: &FloatBlock) -> [f64; 16] {
        std::array::from_fn(|place| block.get(place))
    }

    #[inline]
    pub(super) fn not_zero(values: &[f64; 16]) -> u16 {
        let mut bits = 0;
        for (place, &value) in values.iter().enumerate() {
            bits |= u16::from(value != 0.0) << place;
        }
        bits
    }

    #[inline]
    pub(super) fn copy_masked(block: &CodeBlock, word: u64, codes: &mut [u32; CODES_PER_WORD]) {
        for (place, code) in codes.iter_mut().enumerate() {
            *code = block.get(place) * (word >> place & 1) as u32;
        }
    }

    pub(super) fn keep_in_range(
        blocks: &[CodeBlock],
        words: &mut [u64],
        range: &RangeInclusive<u32>,
    ) {
        let width = range.end() - range.start();
        for (block, word) in blocks.iter().zip(words).filter(|(_, word)| **word != 0) {
            let mut inside = 0;
            for place in 0..CODES_PER_WORD {
                let above_start = block.get(place).wrapping_sub(*range.start());
                inside |= u64::from(above_start <= width) << place;
            }
            *word &= inside;
        }
    }

    #[inline]
    pub(super) fn at_least(values: &[f64; 16], floor: f64) -> u16 {
        let mut bits = 0;
        for (place, &value) in values.iter().enumerate() {
            bits |= u16::from(value >= floor) << place;
        }
        bits
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use super::{CODES_PER_WORD, CodeBlock, FloatBlock, RangeInclusive};
    use std::arch::asm;
    use std::arch::x86_64::*;

    /// Relaxed loads of 32 bytes of atomics. The compiler never joins atomic loads, and a plain
    /// vector load beside a writer would be a data race.
    ///
    /// # Safety
    /// `A` has the layout of an atomic integer, and `atomics` is aligned to 16 bytes.
    #[target_feature(enable = "avx2")]
    #[inline]
    unsafe fn load<A, const N: usize>(atomics: &[A; N]) -> __m256i {
        const { assert!(size_of::<[A; N]>() == size_of::<__m256i>()) };
        let low: __m128i;
        let high: __m128i;
        // SAFETY: both loads are within `atomics`, and aligned. Intel and AMD guarantee that such a
        // load is atomic on a processor with AVX, so it does what several relaxed loads could.
        unsafe {
            asm!(
                "vmovdqa {low}, xmmword ptr [{atomics}]",
                "vmovdqa {high}, xmmword ptr [{atomics} + 16]",
                atomics = in(reg) atomics.as_ptr(),
                low = out(xmm_reg) low,
                high = out(xmm_reg) high,
                options(nostack, readonly, preserves_flags),
            );
        }
        _mm256_set_m128i(high, low)
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    pub(super) fn get_all(block: &FloatBlock) -> [f64; 16] {
        let mut values = [0.0; 16];
        let fours = values.as_chunks_mut::<4>().0.iter_mut();
        for (four, atomics) in fours.zip(block.0.as_chunks::<4>().0) {
            // SAFETY: a block is aligned to 64 bytes, and four floats take 32.
            let bits = unsafe { load(atomics) };
            // SAFETY: `four` has room for four floats, and this store needs no alignment.
            unsafe { _mm256_storeu_pd(four.as_mut_ptr(), _mm256_castsi256_pd(bits)) };
        }
        values
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    pub(super) fn not_zero(values: &[f64; 16]) -> u16 {
        let mut bits = 0;
        for (at, four) in values.as_chunks::<4>().0.iter().enumerate() {
            // SAFETY: `four` has four floats, and this load needs no alignment.
            let four = unsafe { _mm256_loadu_pd(four.as_ptr()) };
            let differs = _mm256_cmp_pd::<_CMP_NEQ_UQ>(four, _mm256_setzero_pd());
            bits |= (_mm256_movemask_pd(differs) as u16) << (4 * at);
        }
        bits
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    pub(super) fn copy_masked(block: &CodeBlock, word: u64, codes: &mut [u32; CODES_PER_WORD]) {
        let bits = _mm256_setr_epi32(1, 2, 4, 8, 16, 32, 64, 128);
        let eights = codes.as_chunks_mut::<8>().0.iter_mut();
        for ((eight, atomics), byte) in eights
            .zip(block.0.as_chunks::<8>().0)
            .zip(word.to_le_bytes())
        {
            let own_bits = _mm256_and_si256(_mm256_set1_epi32(byte.into()), bits);
            // SAFETY: a block is aligned to 64 bytes, and eight codes take 32.
            let loaded = unsafe { load(atomics) };
            let kept = _mm256_and_si256(loaded, _mm256_cmpeq_epi32(own_bits, bits));
            // SAFETY: `eight` has room for eight codes, and this store needs no alignment.
            unsafe { _mm256_storeu_si256(eight.as_mut_ptr().cast(), kept) };
        }
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn keep_in_range(
        blocks: &[CodeBlock],
        words: &mut [u64],
        range: &RangeInclusive<u32>,
    ) {
        let start = _mm256_set1_epi32(range.start().cast_signed());
        let width = _mm256_set1_epi32((range.end() - range.start()).cast_signed());
        for (block, word) in blocks.iter().zip(words) {
            if *word == 0 {
                continue;
            }
            let mut inside = 0;
            for (at, eight) in block.0.as_chunks::<8>().0.iter().enumerate() {
                // SAFETY: a block is aligned to 64 bytes, and eight codes take 32.
                let codes = unsafe { load(eight) };
                let above_start = _mm256_sub_epi32(codes, start);
                let is_inside =
                    _mm256_cmpeq_epi32(_mm256_min_epu32(above_start, width), above_start);
                let bits = _mm256_movemask_ps(_mm256_castsi256_ps(is_inside));
                inside |= (bits as u64) << (8 * at);
            }
            *word &= inside;
        }
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    pub(super) fn at_least(values: &[f64; 16], floor: f64) -> u16 {
        let floor = _mm256_set1_pd(floor);
        let mut bits = 0;
        for (at, &[a, b, c, d]) in values.as_chunks::<4>().0.iter().enumerate() {
            let passes = _mm256_cmp_pd::<_CMP_GE_OQ>(_mm256_setr_pd(a, b, c, d), floor);
            bits |= (_mm256_movemask_pd(passes) as u16) << (4 * at);
        }
        bits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kernel_agrees_with_its_scalar_twin_and_with_its_definition() {
        const CODES: [u32; 8] = [0, 1, 2, 77, (1 << 31) - 1, 1 << 31, u32::MAX - 1, u32::MAX];
        const VALUES: [f64; 7] = [
            f64::NEG_INFINITY,
            -1.5,
            -0.0,
            0.0,
            5e-324,
            2.0,
            f64::INFINITY,
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut code = || CODES[rng.usize(..CODES.len())];
            let blocks: [CodeBlock; 3] = Default::default();
            for block in &blocks {
                for place in 0..CODES_PER_WORD {
                    block.set(place, code());
                }
            }
            let ends = [code(), code()];
            let range = ends[0].min(ends[1])..=ends[0].max(ends[1]);
            let before = [rng.u64(..), 0, u64::MAX];
            let mut chosen = before;
            let mut twin = before;
            keep_in_range(&blocks, &mut chosen, &range);
            scalar::keep_in_range(&blocks, &mut twin, &range);
            assert_eq!(chosen, twin);
            for place in 0..CODES_PER_WORD {
                let is_kept = (chosen[2] >> place) & 1 == 1;
                assert_eq!(is_kept, range.contains(&blocks[2].get(place)));
            }

            let mut copied = [1; CODES_PER_WORD];
            let mut twin = copied;
            blocks[0].copy_masked(before[0], &mut copied);
            scalar::copy_masked(&blocks[0], before[0], &mut twin);
            assert_eq!(copied, twin);
            assert_eq!(copied[63], blocks[0].get(63) * (before[0] >> 63) as u32);

            let mut value = || VALUES[rng.usize(..VALUES.len())];
            let values = std::array::from_fn(|_| value());
            let floor = value();
            let bits = at_least(&values, floor);
            assert_eq!(bits, scalar::at_least(&values, floor));
            assert_eq!(bits >> 15 == 1, values[15] >= floor);
            assert_eq!(not_zero(&values), scalar::not_zero(&values));
            assert_eq!(not_zero(&values) >> 15 == 1, values[15] != 0.0);

            let block = FloatBlock::default();
            for (place, &value) in values.iter().enumerate() {
                block.set(place, value);
            }
            let as_bits = |values: [f64; 16]| values.map(f64::to_bits);
            assert_eq!(as_bits(block.get_all()), as_bits(values));
            assert_eq!(as_bits(scalar::get_all(&block)), as_bits(values));
        }
    }
}
