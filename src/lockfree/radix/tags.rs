//! Comparing a bucket's 56 tags with one tag at once.

/// Tag `i` is byte `i % 8`, from the low end, of word `i / 8`.
pub(super) type Tags = [u64; TAG_WORDS];
pub(super) const TAG_WORDS: usize = 7;
pub(super) const TAGS_PER_WORD: usize = 8;
/// A word with 1 in each byte. Multiplying a byte by it repeats that byte eight times.
const ONES: u64 = 0x0101_0101_0101_0101;

/// The first of one word's eight tags that equals `tag`.
#[inline(always)]
pub(super) fn first_matching(word: u64, tag: u8) -> Option<usize> {
    let difference = word ^ (ONES * u64::from(tag));
    // The top bit of the lowest zero byte is the lowest one set.
    let zero = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
    (zero != 0).then(|| zero.trailing_zeros() as usize / 8)
}

/// Bit `i` is set where tag `i` equals `tag`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn matching(tags: Tags, tag: u8) -> u64 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi8};
    // SAFETY: SSE2 is part of x86-64, and these touch no memory.
    let pair = |low: u64, high: u64| unsafe {
        let equal = _mm_cmpeq_epi8(
            _mm_set_epi64x(high as i64, low as i64),
            _mm_set1_epi8(tag as i8),
        );
        u64::from(_mm_movemask_epi8(equal) as u32)
    };
    pair(tags[0], tags[1])
        | pair(tags[2], tags[3]) << 16
        | pair(tags[4], tags[5]) << 32
        | (pair(tags[6], 0) & 0xff) << 48
}

/// Bit `i` is set where tag `i` equals `tag`.
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
#[inline(always)]
pub(super) fn matching(tags: Tags, tag: u8) -> u64 {
    use std::arch::aarch64::{vaddv_u8, vand_u8, vceq_u8, vcreate_u8, vdup_n_u8};
    // NEON has no movemask: give each lane its own bit and add the lanes.
    // SAFETY: NEON is enabled, and these touch no memory.
    let eight = |word: u64| unsafe {
        let equal = vceq_u8(vcreate_u8(word), vdup_n_u8(tag));
        u64::from(vaddv_u8(vand_u8(equal, vcreate_u8(0x8040_2010_0804_0201))))
    };
    let mut found = 0;
    for (at, word) in tags.into_iter().enumerate() {
        found |= eight(word) << (TAGS_PER_WORD * at);
    }
    found
}

#[cfg(not(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon")
)))]
pub(super) use portable as matching;

#[cfg(any(
    test,
    not(any(
        target_arch = "x86_64",
        all(target_arch = "aarch64", target_feature = "neon")
    ))
))]
pub(super) fn portable(tags: Tags, tag: u8) -> u64 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    /// Multiplying by this gathers the low bit of each byte into the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut found = 0;
    for (at, word) in tags.into_iter().enumerate() {
        let difference = word ^ (ONES * u64::from(tag));
        // The top bit of each zero byte, with no carry between bytes.
        let zero = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
        let eight = (zero >> 7).wrapping_mul(GATHER) >> 56;
        found |= eight << (TAGS_PER_WORD * at);
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_matching_agree_with_a_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        let tricky = [0, 1, 0x7f, 0x80, 0x81, 0xff];
        for round in 0..5000 {
            let mut byte = || {
                if round % 2 == 0 {
                    tricky[rng.usize(..6)]
                } else {
                    rng.u8(..)
                }
            };
            let bytes: [[u8; 8]; 7] = std::array::from_fn(|_| std::array::from_fn(|_| byte()));
            let tag = byte();
            let expected = (0..56)
                .filter(|i| bytes[i / 8][i % 8] == tag)
                .map(|i| 1 << i)
                .sum::<u64>();
            assert_eq!(matching(bytes.map(u64::from_le_bytes), tag), expected);
            assert_eq!(portable(bytes.map(u64::from_le_bytes), tag), expected);
            assert_eq!(
                first_matching(u64::from_le_bytes(bytes[0]), tag),
                bytes[0].iter().position(|&it| it == tag)
            );
        }
    }
}
