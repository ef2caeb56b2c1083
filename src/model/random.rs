//! Seeded randomness whose sequence is fixed for good, since stored results depend on it.

/// Scrambles a word: the SplitMix64 finaliser.
#[inline]
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// The SplitMix64 generator.
pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        mix(self.0)
    }

    /// A number in `0..bound`.
    pub(crate) fn below(&mut self, bound: u32) -> u32 {
        // The upper half of a word, read as a fraction of 2³², scales the bound.
        let fraction = self.word() >> 32;
        ((fraction * u64::from(bound)) >> 32) as u32
    }
}
