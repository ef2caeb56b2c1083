//! An automaton for the words that are within a slip or two of a typed one.
//!
//! A slip adds, drops or changes a letter, or swaps two. This runs the nondeterministic automaton
//! on bit sets, since building a deterministic one takes longer than a whole search. It can also
//! keep slips out of a word's start, which spares it most of a vocabulary.

/// The most letters that a typed word may have.
pub(crate) const MOST_LETTERS: usize = 30;
/// One for each number of slips.
const ROWS: usize = 3;

/// Which words are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// Those that are near as a whole.
    Whole,
    /// Those with a start that is near, unless they start with the very word.
    Start,
}

pub(crate) struct Near {
    letters: Vec<char>,
    /// The letters before the first that may have a slip.
    pub(super) sure_start: String,
    /// For each row, bit `i` is set if the slip that leads to it may come after `i` letters.
    allowed: [u32; ROWS],
    extent: Extent,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct State {
    /// Bit `i` of row `n` is set if the word so far is `n` slips from the first `i` letters.
    rows: [u32; ROWS],
    /// The same for where the next letter would lead, if it completes a swap.
    swaps: [u32; ROWS],
    /// Whether the word so far has a start that is near, where that is enough.
    has_started_near: bool,
}

impl Near {
    /// Forgives one slip for each of `earliest`, which says how many letters must come before it.
    pub(crate) fn new(typed: &str, earliest: &[usize], extent: Extent) -> Self {
        let letters: Vec<char> = typed.chars().take(MOST_LETTERS).collect();
        let mut allowed = [0; ROWS];
        for (row, &first) in allowed[1..].iter_mut().zip(earliest) {
            *row = (first..=letters.len()).fold(0, |bits, at| bits | 1 << at);
        }
        let sure = earliest.first().copied().unwrap_or(letters.len());
        Self {
            sure_start: letters.iter().take(sure).collect(),
            letters,
            allowed,
            extent,
        }
    }

    fn end(&self) -> u32 {
        1 << self.letters.len()
    }

    pub(super) fn start(&self) -> State {
        let mut state = State::default();
        state.rows[0] = 1;
        for row in 1..ROWS {
            state.rows[row] = (state.rows[row - 1] & self.allowed[row]) << 1;
        }
        state
    }

    pub(super) fn accepts(&self, state: &State) -> bool {
        state.has_started_near || state.rows.iter().any(|row| row & self.end() != 0)
    }

    /// `None` if no word that goes on with `letter` is wanted.
    #[inline]
    pub(super) fn step(&self, before: &State, letter: char) -> Option<State> {
        // Bit `i + 1` is set if it is letter `i`.
        let same = (0..).zip(&self.letters).filter(|(_, it)| **it == letter);
        let places = same.fold(0, |bits, (at, _)| bits | 2 << at);
        let mut after = State {
            has_started_near: before.has_started_near,
            ..State::default()
        };
        after.rows[0] = (before.rows[0] << 1) & places;
        for row in 1..ROWS {
            let may_slip = before.rows[row - 1] & self.allowed[row];
            let kept = (before.rows[row] << 1) & places;
            let dropped = (after.rows[row - 1] & self.allowed[row]) << 1;
            let swapped = before.swaps[row] & (places << 1);
            // Staying adds a letter, and moving on changes one.
            let reached = kept | may_slip | may_slip << 1 | dropped | swapped;
            after.rows[row] = reached & (2 * self.end() - 1);
            after.swaps[row] = (may_slip << 2) & places;
        }
        if self.extent == Extent::Start {
            if after.rows[0] & self.end() != 0 {
                return None;
            }
            after.has_started_near = self.accepts(&after);
        }
        (after != State::default()).then_some(after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(near: &Near, word: &str) -> bool {
        let step = |state: State, letter| near.step(&state, letter);
        let end = word.chars().try_fold(near.start(), step);
        end.is_some_and(|state| near.accepts(&state))
    }

    #[test]
    fn it_accepts_what_is_within_the_distance_as_a_whole_or_by_its_start() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = |least: usize| -> String {
            let letter = |rng: &mut fastrand::Rng| rng.choice(['a', 'b', 'ж', '東']).unwrap();
            (0..rng.usize(least..7)).map(|_| letter(&mut rng)).collect()
        };
        for round in 0..30_000 {
            let (typed, word) = (word(3), word(1));
            let earliest = &[0, 0][..round % 3];
            let is_near = |word: &str| strsim::osa_distance(&typed, word) <= earliest.len();
            let mut ends = word.char_indices().map(|(at, c)| at + c.len_utf8());
            let starts_near = ends.any(|end| is_near(&word[..end]));
            for (extent, expected) in [
                (Extent::Whole, is_near(&word)),
                (Extent::Start, starts_near && !word.starts_with(&typed)),
            ] {
                let near = Near::new(&typed, earliest, extent);
                assert_eq!(accepts(&near, &word), expected, "{typed} {word}");
            }
        }
    }

    #[test]
    fn slips_come_no_earlier_than_allowed() {
        let near = Near::new("guitar", &[1, 4], Extent::Whole);
        assert!(accepts(&near, "gitar") && accepts(&near, "gitra"));
        assert!(!accepts(&near, "quitar") && !accepts(&near, "gaatar"));
    }
}
