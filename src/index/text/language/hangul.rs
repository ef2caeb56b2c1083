//! What a Korean syllable may become while it is being typed.
//!
//! A keyboard shows ㄹ, 라, 람, 라며 and then 라면: a syllable grows a letter at a time, and its last
//! consonant may yet move on to the next. Unicode orders syllables by initial, vowel and final, so
//! all that one may become are neighbours.

use std::ops::RangeInclusive;

const FIRST_SYLLABLE: u32 = '가' as u32;
const FIRST_INITIAL: u32 = 0x1100;
const INITIALS: u32 = 19;
const VOWELS: u32 = 21;
/// The first stands for none.
const FINALS: u32 = 28;

/// For each vowel that others start with, the last of those: ㅗ to ㅚ, ㅜ to ㅟ and ㅡ to ㅢ.
const GROWING_VOWELS: [(u32, u32); 3] = [(8, 11), (13, 16), (18, 19)];
/// The same for finals: ㄱ to ㄳ, ㄴ to ㄶ, ㄹ to ㅀ and ㅂ to ㅄ.
const GROWING_FINALS: [(u32, u32); 4] = [(1, 3), (4, 6), (8, 15), (17, 18)];
/// For each final from the second on, the final that stays when its last consonant moves on, and
/// the initial which that becomes.
#[rustfmt::skip]
const MOVES: [(u32, u32); FINALS as usize - 1] = [
    (0, 0), (0, 1), (1, 9), (0, 2), (4, 12), (4, 18), (0, 3), (0, 5), (8, 0), (8, 6), (8, 7), (8, 9),
    (8, 16), (8, 17), (8, 18), (0, 6), (0, 7), (17, 9), (0, 9), (0, 10), (0, 11), (0, 12), (0, 14),
    (0, 15), (0, 16), (0, 17), (0, 18),
];

pub(crate) struct HalfTyped {
    /// What it may become.
    pub(crate) grown: RangeInclusive<char>,
    /// If its last consonant may move on: what it would be then, and what would follow.
    pub(crate) parted: Option<(char, RangeInclusive<char>)>,
}

pub(crate) fn is_syllable(c: char) -> bool {
    ('가'..='힣').contains(&c)
}

fn syllable(initial: u32, vowel: u32, last: u32) -> char {
    char::from_u32(FIRST_SYLLABLE + (initial * VOWELS + vowel) * FINALS + last).unwrap_or('가')
}

fn starting_with(initial: u32) -> RangeInclusive<char> {
    syllable(initial, 0, 0)..=syllable(initial, VOWELS - 1, FINALS - 1)
}

fn last_grown(table: &[(u32, u32)], letter: u32) -> u32 {
    let growing = table.iter().find(|(first, _)| *first == letter);
    growing.map_or(letter, |(_, last)| *last)
}

/// `None` unless `c` is a syllable, or the consonant that starts one.
pub(crate) fn half_typed(c: char) -> Option<HalfTyped> {
    if (FIRST_INITIAL..FIRST_INITIAL + INITIALS).contains(&(c as u32)) {
        let grown = starting_with(c as u32 - FIRST_INITIAL);
        return Some(HalfTyped {
            grown,
            parted: None,
        });
    }
    let number = is_syllable(c).then(|| c as u32 - FIRST_SYLLABLE)?;
    let initial = number / FINALS / VOWELS;
    let vowel = number / FINALS % VOWELS;
    let last = number % FINALS;
    if last == 0 {
        let grown = c..=syllable(initial, last_grown(&GROWING_VOWELS, vowel), FINALS - 1);
        return Some(HalfTyped {
            grown,
            parted: None,
        });
    }
    let (stays, moves) = MOVES[last as usize - 1];
    Some(HalfTyped {
        grown: c..=syllable(initial, vowel, last_grown(&GROWING_FINALS, last)),
        parted: Some((syllable(initial, vowel, stays), starting_with(moves))),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syllable_grows_or_gives_its_last_consonant_to_the_next() {
        for (typed, meant) in [('\u{1100}', '김'), ('기', '김'), ('고', '관'), ('달', '닭')]
        {
            assert!(half_typed(typed).unwrap().grown.contains(&meant), "{meant}");
        }
        assert!(!half_typed('기').unwrap().grown.contains(&'까'));
        for (typed, first, second) in [('람', '라', '면'), ('닭', '달', '걀'), ('갛', '가', '하')]
        {
            let (stays, next) = half_typed(typed).unwrap().parted.unwrap();
            assert!(stays == first && next.contains(&second), "{typed}");
        }
        assert!(half_typed('a').is_none());
    }
}
