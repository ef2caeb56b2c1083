//! Folding text, so that the ways to write one letter become the same.

use icu_casemap::CaseMapper;
use icu_properties::props::{DefaultIgnorableCodePoint, EmojiModifier, GeneralCategory, Script};
use icu_properties::{CodePointMapData, CodePointSetData};
use std::ops::Range;
use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

/// How far a katakana comes after its hiragana.
const KATAKANA_OFFSET: u32 = 'ア' as u32 - 'あ' as u32;

/// A text in lower case, without accents or compatibility forms, and with ASCII digits. Marks that
/// make other letters, as in Thai or Hindi, are kept.
pub(super) struct Folded {
    pub(super) text: String,
    /// The grapheme clusters that did not fold to one character of their own length, in order.
    changed: Vec<Cluster>,
}

/// Where one grapheme cluster is, in bytes.
struct Cluster {
    folded: Range<usize>,
    original: Range<usize>,
}

impl Folded {
    pub(super) fn new(original: &str) -> Self {
        let mut changed = Vec::new();
        if original.is_ascii() {
            let text = original.to_ascii_lowercase();
            return Self { text, changed };
        }
        let mut text = String::with_capacity(original.len());
        for (at, cluster) in original.grapheme_indices(true) {
            if cluster.is_ascii() {
                text.extend(cluster.chars().map(|c| c.to_ascii_lowercase()));
                continue;
            }
            let start = text.len();
            fold_cluster(cluster, &mut text);
            let first = text[start..].chars().next();
            let is_one_like_it = first.is_some_and(|c| c.len_utf8() == cluster.len());
            if !is_one_like_it || text.len() - start != cluster.len() {
                changed.push(Cluster {
                    folded: start..text.len(),
                    original: at..at + cluster.len(),
                });
            }
        }
        Self { text, changed }
    }

    /// The whole clusters of the original that some of the folded text came from.
    pub(super) fn origin(&self, folded: Range<usize>) -> Range<usize> {
        // The last changed cluster that starts before `end`.
        let last_before = |end: usize| {
            let count = self.changed.partition_point(|it| it.folded.start < end);
            self.changed[..count].last()
        };
        let after = |cluster: &Cluster, at: usize| {
            cluster.original.end + at.saturating_sub(cluster.folded.end)
        };
        let start = match last_before(folded.start + 1) {
            Some(cluster) if cluster.folded.contains(&folded.start) => cluster.original.start,
            Some(cluster) => after(cluster, folded.start),
            None => folded.start,
        };
        let end = last_before(folded.end).map_or(folded.end, |it| after(it, folded.end));
        start..end
    }
}

/// `text` in lower case and without compatibility forms, but with its accents.
pub(super) fn fold_case(text: &str) -> String {
    let plain: String = visible(text).nfkd().collect();
    CaseMapper::new().fold_string(&plain).nfc().collect()
}

/// The characters that show, with one form for each sign that has a part in words.
fn visible(text: &str) -> impl Iterator<Item = char> {
    let ignorable = CodePointSetData::new::<DefaultIgnorableCodePoint>();
    let shown = text.chars().filter(move |&c| !ignorable.contains(c));
    shown.map(|c| match c {
        '’' | '‘' | 'ʼ' | 'ʻ' | '´' | '׳' => '\'',
        '‐' | '‑' => '-',
        '♯' => '#',
        // These would otherwise become part of the name before them.
        '™' | '℠' | '®' | '©' => ' ',
        other => other,
    })
}

fn fold_cluster(cluster: &str, out: &mut String) {
    let decomposed: String = visible(cluster).nfkd().collect();
    let lower = CaseMapper::new().fold_string(&decomposed);
    for c in lower.chars().filter(|&c| !is_optional_mark(c)).nfc() {
        match c {
            'æ' => out.push_str("ae"),
            'œ' => out.push_str("oe"),
            'þ' => out.push_str("th"),
            other => out.push(plain_letter(other)),
        }
    }
}

/// Whether people often leave `c` out: an accent, a vowel point, a stretch or a skin tone.
fn is_optional_mark(c: char) -> bool {
    const TATWEEL: char = '\u{640}';
    const KANA_VOICING: [char; 2] = ['\u{3099}', '\u{309a}'];
    match CodePointMapData::<Script>::new().get(c) {
        Script::Inherited => !KANA_VOICING.contains(&c),
        Script::Arabic | Script::Hebrew => category(c) == GeneralCategory::NonspacingMark,
        _ => c == TATWEEL || CodePointSetData::new::<EmojiModifier>().contains(c),
    }
}

fn category(c: char) -> GeneralCategory {
    CodePointMapData::<GeneralCategory>::new().get(c)
}

/// What `c` is searched as, where Unicode's own decompositions do not say.
fn plain_letter(c: char) -> char {
    match c {
        '×' => 'x',
        'ø' => 'o',
        'ł' => 'l',
        'đ' | 'ð' => 'd',
        'ħ' => 'h',
        'ı' => 'i',
        // Alef, kaf, yeh and heh, as Arabic, Persian and Urdu keyboards have them.
        '\u{671}' => '\u{627}',
        '\u{6a9}' => '\u{643}',
        '\u{649}' | '\u{6cc}' | '\u{6d2}' => '\u{64a}',
        '\u{629}' | '\u{6be}' | '\u{6c1}' | '\u{6c3}' | '\u{6d5}' => '\u{647}',
        // The Arabic decimal point and thousands separator.
        '\u{66b}' => '.',
        '\u{66c}' => ',',
        'ァ'..='ヶ' => char::from_u32(c as u32 - KATAKANA_OFFSET).map_or(c, plain_letter),
        // Each small kana comes just before its full size.
        'ぁ' | 'ぃ' | 'ぅ' | 'ぇ' | 'ぉ' | 'っ' | 'ゃ' | 'ゅ' | 'ょ' | 'ゎ' => {
            char::from_u32(c as u32 + 1).unwrap_or(c)
        }
        _ if is_decimal(c) => ascii_digit(c),
        _ => c,
    }
}

fn is_decimal(c: char) -> bool {
    category(c) == GeneralCategory::DecimalNumber
}

/// Unicode keeps each script's digits together, from zero to nine.
fn ascii_digit(digit: char) -> char {
    let before = ('\0'..digit).rev().take_while(|&c| is_decimal(c)).count();
    char::from(b'0' + (before % 10) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ways_to_write_a_letter_fold_to_one() {
        let cases = [
            ("Café Société", "cafe societe"),
            ("STRAẞE Œuvre Łódź", "strasse oeuvre lodz"),
            ("İNCİR ılık", "incir ilik"),
            ("ΚΌΣΜΟΣ κόσμος", "κοσμοσ κοσμοσ"),
            ("Ｆｕｌｌ ﬁt so\u{ad}ft", "full fit soft"),
            ("リンゴ ﾘﾝｺﾞ", "りんご りんご"),
            ("قَلَمٌ جمـــيل أحمد", "قلم جميل احمد"),
            ("کیک مدرسة", "كيك مدرسه"),
            ("٢٠ ۱۹ १२ ๓", "20 19 12 3"),
            ("Nike™ don’t F♯", "nike  don't f#"),
            ("👍🏽 1️⃣", "👍 1"),
            ("हिन्दी ข้าว 김밥", "हिन्दी ข้าว 김밥"),
        ];
        for (text, folded) in cases {
            assert_eq!(Folded::new(text).text, folded);
        }
    }

    #[test]
    fn any_part_of_a_folded_text_comes_from_clusters_that_fold_to_it() {
        let pieces = [
            "a", "É", "e\u{301}", "⑴", "ß", "\u{200b}", "ข้", "İ", "東", " ",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let text: String = (0..8).map(|_| rng.choice(pieces).unwrap()).collect();
            let folded = Folded::new(&text);
            for (at, c) in folded.text.char_indices() {
                let origin = &text[folded.origin(at..at + c.len_utf8())];
                assert_eq!(origin.graphemes(true).count(), 1, "{text}");
                assert!(Folded::new(origin).text.contains(c), "{text}");
            }
        }
    }
}
