//! Other spellings that a word has by the way that it is written.

use crate::model::Text;

/// A part of a word with fewer characters than this is a particle, like the `l` of `l'amour`.
const SHORTEST_PART: usize = 3;
/// Letters that people type as two where the keyboard lacks them.
const DIGRAPHS: [(char, &str); 5] = [
    ('ä', "ae"),
    ('ö', "oe"),
    ('ü', "ue"),
    ('å', "aa"),
    ('ø', "oe"),
];

/// The variants of a word that is `folded` with its signs, and `text` without them.
pub(super) fn variants(folded: &str, text: &str, written: Option<&str>) -> Vec<Text> {
    let mut variants = Vec::new();
    variants.extend(written.and_then(with_digraphs));
    if !folded.contains(['\'', '.', '+', '#']) {
        return variants;
    }
    // With one letter, the sign is what makes the name: C# is not C.
    let name = folded.trim_matches(['.', '+', '#']);
    if name.len() < folded.len() && name.len() > 1 {
        variants.push(text.trim_matches(['.', '+', '#']).into());
    }
    let version = name
        .strip_prefix('v')
        .filter(|it| it.starts_with(super::is_digit));
    variants.extend(version.map(Text::from));
    if has_thousands(name) {
        variants.push(name.replace('.', "").into());
    }
    // The first part of "won't" is another word.
    if name.contains(['\'', '.']) && !name.ends_with("n't") {
        let is_word = |part: &&str| part.chars().count() >= SHORTEST_PART;
        variants.extend(name.split(['\'', '.']).filter(is_word).map(Text::from));
    }
    variants
}

/// Whether `number` may have dots between its thousands.
fn has_thousands(number: &str) -> bool {
    let is_thousand = |part: &str| part.len() == 3 && part.bytes().all(|b| b.is_ascii_digit());
    let rest = number.split_once('.').map(|(_, rest)| rest);
    rest.is_some_and(|rest| rest.split('.').all(is_thousand))
}

fn with_digraphs(written: &str) -> Option<Text> {
    let mut spelled = String::with_capacity(written.len());
    let mut has_any = false;
    for c in written.chars().filter(|&c| c != '\'') {
        match DIGRAPHS.iter().find(|(letter, _)| *letter == c) {
            Some((_, two)) => {
                spelled.push_str(two);
                has_any = true;
            }
            None => spelled.push(c),
        }
    }
    has_any.then(|| super::fold::Folded::new(&spelled).text.into())
}
