//! How much an item's word is like the one that was typed.
//!
//! A match that has every word is scaled by its least alike. Signals move a score by less than a
//! quarter, so they settle the order only between neighbours on this scale.

/// The very word.
pub(super) const EXACT: f32 = 1.0;
/// The same, but joined, split, without its apostrophe, or as another sort of numeral.
pub(super) const EQUIVALENT: f32 = 0.95;
/// A synonym, a variant spelling, or the word with accents that were not typed.
pub(super) const RESPELLED: f32 = 0.75;
/// A word with the same stem or with other accents, or a code that has it as one part.
pub(super) const OTHER_FORM: f32 = 0.62;
/// A word that starts with it. All that follow are guesses.
pub(super) const COMPLETION: f32 = 0.5;
/// A compound that ends with it.
pub(super) const PART: f32 = 0.38;
pub(super) const ONE_SLIP: f32 = 0.28;
/// Also one slip in an unfinished word.
pub(super) const TWO_SLIPS: f32 = 0.2;
