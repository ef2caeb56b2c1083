//! Words that say the same as another: `2`, `ii` and `two`, or `&` and `und`.

use super::{AND, Analyzer};
use crate::model::Text;
use tantivy::tokenizer::Language;

/// Roman numerals of one decimal place.
const ROMAN_UNITS: [&str; 10] = ["", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix"];
const ROMAN_TENS: [&str; 10] = ["", "x", "xx", "xxx", "xl", "l", "lx", "lxx", "lxxx", "xc"];
const ENGLISH_NUMBERS: [&str; 21] = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
    "twenty",
];
/// The Greek letters that name things in other languages, as in "TNF-α".
const GREEK_LETTERS: [[&str; 2]; 8] = [
    ["α", "alpha"],
    ["β", "beta"],
    ["γ", "gamma"],
    ["δ", "delta"],
    ["κ", "kappa"],
    ["λ", "lambda"],
    ["π", "pi"],
    ["ω", "omega"],
];
/// Arabic writes its article as part of the next word.
const ARABIC_ARTICLE: &str = "ال";
/// The fewest letters in an Arabic noun.
const ARABIC_ROOT: usize = 3;

/// `None` from 100 on, and where it would be a size or a name, such as `xl` or `li`.
fn roman(number: usize) -> Option<String> {
    let numeral = [*ROMAN_TENS.get(number / 10)?, ROMAN_UNITS[number % 10]].concat();
    let is_clear = numeral.len() > 2 || !numeral.contains(['l', 'c']);
    (number > 0 && is_clear).then_some(numeral)
}

fn from_roman(word: &str) -> Option<usize> {
    let with_tens = |(tens, start): (usize, &&str)| {
        let units = word.strip_prefix(start)?;
        Some(10 * tens + ROMAN_UNITS.iter().position(|known| *known == units)?)
    };
    let number = ROMAN_TENS.iter().enumerate().find_map(with_tens)?;
    roman(number).map(|_| number)
}

/// The folded word for "and".
fn conjunction(language: Language) -> &'static str {
    match language {
        Language::Arabic => "و",
        Language::Danish | Language::Norwegian => "og",
        Language::Dutch => "en",
        Language::Finnish => "ja",
        Language::French => "et",
        Language::German => "und",
        Language::Greek => "και",
        Language::Hungarian => "es",
        Language::Italian | Language::Portuguese => "e",
        Language::Romanian => "si",
        Language::Russian => "и",
        Language::Spanish => "y",
        Language::Swedish => "och",
        Language::Turkish => "ve",
        _ => "n",
    }
}

/// The same Arabic word with its article, or without.
fn other_arabic_form(word: &str) -> Option<Text> {
    let noun = word.strip_prefix(ARABIC_ARTICLE);
    let is_arabic = word.starts_with(|c| ('\u{621}'..='\u{64a}').contains(&c));
    if !is_arabic || noun.unwrap_or(word).chars().count() < ARABIC_ROOT {
        return None;
    }
    Some(noun.map_or_else(|| [ARABIC_ARTICLE, word].concat().into(), Text::from))
}

impl Analyzer {
    /// The words that say the same as `word`, which is folded. If it `follows` no other word, it is
    /// not taken for a numeral of one letter, as the start of `x men` or `i robot` would be.
    pub(crate) fn equivalents(&self, word: &str, follows: bool) -> Vec<Text> {
        let named = match self.name {
            Some(Language::English) => &ENGLISH_NUMBERS[..],
            _ => &[],
        };
        let may_be_numeral = |numeral: &str| follows || numeral.len() > 1;
        // With more zeros before it, a number is a code.
        let in_digits = word
            .parse()
            .ok()
            .filter(|_| !word.starts_with('0') || word.len() <= 2);
        let number = in_digits
            .or_else(|| from_roman(word).filter(|_| may_be_numeral(word)))
            .or_else(|| named.iter().position(|name| *name == word));

        let mut same: Vec<Text> = Vec::new();
        if let Some(number) = number {
            same.push(number.to_string().into());
            same.extend((number < 10).then(|| format!("0{number}").into()));
            same.extend(
                roman(number)
                    .filter(|it| may_be_numeral(it))
                    .map(Text::from),
            );
            same.extend(named.get(number).copied().map(Text::from));
        }
        let conjunctions = [AND, self.name.map_or(AND, conjunction)];
        for pair in GREEK_LETTERS.into_iter().chain([conjunctions]) {
            if pair.contains(&word) {
                same.extend(pair.map(Text::from));
            }
        }
        same.extend(other_arabic_form(word));
        same.retain(|other| other != word);
        same
    }
}

#[cfg(test)]
mod tests {
    use crate::index::text::language::Language;

    #[test]
    fn numbers_conjunctions_and_arabic_nouns_have_other_forms() {
        let cases = [
            ("english", "2", true, "02 ii two"),
            ("english", "xiv", false, "14 fourteen"),
            ("english", "eleven", true, "11 xi"),
            ("english", "05", true, "5 v five"),
            ("english", "5", false, "05 five"),
            ("english", "x", false, ""),
            ("english", "007", true, ""),
            ("english", "40", true, ""),
            ("english", "xl", true, ""),
            ("english", "lviii", true, "58"),
            ("english", "mix", true, ""),
            ("english", "omega", true, "ω"),
            ("english", "and", true, "n"),
            ("german", "und", true, "and"),
            ("german", "12", true, "xii"),
            ("none", "كتاب", false, "الكتاب"),
            ("none", "الكتاب", false, "كتاب"),
        ];
        for (language, word, follows, same) in cases {
            let analyzer = Language::new(language).analyzer();
            assert_eq!(
                analyzer.equivalents(word, follows).join(" "),
                same,
                "{word}"
            );
        }
    }
}
