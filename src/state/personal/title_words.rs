//! The words of a title, as affinities know them.
//!
//! This is not the text index's tokenizer. What is learned must be the same with or without that
//! index, and under any language setting.

use crate::state::Metadata;

/// Words of one title that count.
const WORDS_USED: usize = 12;
/// A word of fewer bytes than this is seldom about the subject.
const SHORTEST: usize = 3;

// FNV-1a.
const EMPTY_HASH: u32 = 0x811c_9dc5;
const PRIME: u32 = 0x0100_0193;

/// A hash of each of the first words of an item's title, whatever the case of its ASCII letters.
#[inline]
pub(super) fn title_words(metadata: &Metadata) -> impl Iterator<Item = u32> {
    let title = metadata.title.as_deref().unwrap_or_default().as_bytes();
    let words = title.split(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric());
    let add =
        |hash: u32, byte: &u8| (hash ^ u32::from(byte.to_ascii_lowercase())).wrapping_mul(PRIME);
    words
        .filter(|word| word.len() >= SHORTEST)
        .take(WORDS_USED)
        .map(move |word| word.iter().fold(EMPTY_HASH, add))
}
