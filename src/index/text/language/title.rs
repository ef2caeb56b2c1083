//! Reading a title as the names that people know it by.
//!
//! "Hate (Haine, La) (1995)" is "hate", and also "la haine" and "haine". "Alien: Covenant" is that,
//! and also "alien" and "covenant".

use super::{Analyzer, Form, Gap, Word, split};
use std::borrow::Cow;
use std::ops::Range;

const ARTICLES: [&str; 27] = [
    "the", "a", "an", "le", "la", "les", "l'", "un", "une", "el", "los", "las", "il", "lo", "i",
    "gli", "o", "os", "der", "die", "das", "ein", "eine", "de", "het", "den", "det",
];
const OPENING: [char; 4] = ['(', '[', '（', '【'];
const CLOSING: [char; 4] = [')', ']', '）', '】'];
/// What comes between a title and its subtitle.
const DIVIDERS: [&str; 5] = [": ", " - ", " – ", " — ", " | "];
const MOST_LESSER_NAMES: usize = 12;
/// The word that may start a bracket with another title in it.
const ALSO_KNOWN_AS: &str = "aka";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NameKind {
    /// All of the title that is outside brackets.
    Main,
    /// That without its article.
    Bare,
    /// Another title in brackets, or what comes before or after a colon.
    Lesser,
}

pub(crate) struct Name {
    pub(crate) positions: Range<usize>,
    pub(crate) kind: NameKind,
}

#[derive(Default)]
pub(crate) struct Title {
    /// In the order in which they are said, so their spans mean nothing.
    pub(crate) words: Vec<Word>,
    pub(crate) names: Vec<Name>,
    /// The positions of the articles that start its parts.
    articles: Vec<usize>,
}

fn is_article(word: &str) -> bool {
    ARTICLES.iter().any(|it| it.eq_ignore_ascii_case(word))
}

/// "Harbour, The" as "The Harbour". `None` if it does not end in an article.
fn with_article_first(text: &str) -> Option<String> {
    let (rest, last) = text.rsplit_once(',')?;
    let article = Some(last.trim()).filter(|last| is_article(last))?;
    let space = if article.ends_with('\'') { "" } else { " " };
    Some([article, space, rest.trim_start()].concat())
}

fn divided(text: &str) -> (&str, &str) {
    let places = DIVIDERS.iter().filter_map(|divider| text.find(divider));
    text.split_at(places.min().unwrap_or(text.len()))
}

impl Title {
    pub(crate) fn new(text: &str, analyzer: &Analyzer) -> Self {
        let mut title = Self::default();
        let mut main: Option<Range<usize>> = None;
        let mut rest = text;
        while !rest.is_empty() {
            let (outside, after) = rest.split_once(OPENING).unwrap_or((rest, ""));
            let (inside, after) = after.split_once(CLOSING).unwrap_or((after, ""));
            let added = title.add_part(outside, analyzer);
            if !added.is_empty() {
                main = Some(main.map_or(added.start, |main| main.start)..added.end);
            }
            title.add_bracket(inside, analyzer);
            rest = after;
        }
        let main = main.unwrap_or(0..title.len());
        title.add_name(main, NameKind::Main);
        title
    }

    /// How many positions its words take up.
    fn len(&self) -> usize {
        self.words.last().map_or(0, |word| word.positions().end)
    }

    /// The words of `name` with nothing between them.
    pub(crate) fn run_together(&self, name: &Name) -> String {
        let is_in =
            |word: &&Word| word.form != Form::Pair && name.positions.contains(&word.position);
        let words = self.words.iter().filter(is_in);
        words.map(|word| word.text.as_str()).collect()
    }

    fn add_bracket(&mut self, text: &str, analyzer: &Analyzer) {
        let first = self.words.len();
        let mut positions = self.add_part(text, analyzer);
        let words = &self.words[first..];
        // A year is no name.
        if words.iter().all(Word::has_digit) && !text.contains(char::is_alphabetic) {
            return;
        }
        if words.first().is_some_and(|word| word.text == ALSO_KNOWN_AS) {
            positions.start += 1;
        }
        self.add_name(positions, NameKind::Lesser);
    }

    /// Adds the words of some text with no brackets, and returns their positions.
    fn add_part(&mut self, text: &str, analyzer: &Analyzer) -> Range<usize> {
        let start = self.len();
        if text.trim().is_empty() {
            return start..start;
        }
        let moved = with_article_first(text);
        let (head, subtitle) = divided(moved.as_deref().unwrap_or(text));
        let head = with_article_first(head).map_or(Cow::Borrowed(head), Cow::Owned);
        let is_moved = moved.is_some() || matches!(head, Cow::Owned(_));

        // Unless it was moved, "die" or "las" may as well be part of an English name.
        let is_optional = |word: &Word| is_article(&word.text) && analyzer.is_stop_word(word);
        self.add_words(&head, Gap::Start, |word| is_moved || is_optional(word));
        let middle = self.len();
        if !subtitle.is_empty() {
            self.add_words(subtitle, Gap::Space, is_optional);
            self.add_name(start..middle, NameKind::Lesser);
            self.add_name(middle..self.len(), NameKind::Lesser);
        }
        start..self.len()
    }

    fn add_words(&mut self, text: &str, gap: Gap, is_article: impl Fn(&Word) -> bool) {
        let start = self.len();
        let mut words = split(text);
        for word in &mut words {
            word.position += start;
        }
        if let Some(first) = words.first_mut() {
            first.gap = gap;
            if is_article(first) {
                self.articles.push(start);
            }
        }
        if self.words.is_empty() {
            self.words = words;
        } else {
            self.words.append(&mut words);
        }
    }

    /// Adds a name, and the same without its article.
    fn add_name(&mut self, positions: Range<usize>, kind: NameKind) {
        if kind == NameKind::Lesser && self.names.len() >= MOST_LESSER_NAMES {
            return;
        }
        if positions.len() > 1 && self.articles.contains(&positions.start) {
            let is_main = kind == NameKind::Main;
            self.names.push(Name {
                positions: positions.start + 1..positions.end,
                kind: if is_main { NameKind::Bare } else { kind },
            });
        }
        if !positions.is_empty() {
            self.names.push(Name { positions, kind });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::text::language::Language;

    #[test]
    fn a_title_has_a_main_name_and_may_have_others() {
        let cases = [
            ("Harbour, The (1971)", "Bare harbour, Main theharbour"),
            ("Die Hard", "Main diehard"),
            ("The", "Main the"),
            (
                "Hate (Haine, La) (1995)",
                "Lesser haine, Lesser lahaine, Main hate",
            ),
            ("Seven (a.k.a. Se7en)", "Lesser se7en, Main seven"),
            (
                "Alien: Covenant",
                "Lesser alien, Lesser covenant, Main aliencovenant",
            ),
            (
                "(500) Days [HD] of Summer",
                "Lesser hd, Main dayshdofsummer",
            ),
            ("(1984", "Main 1984"),
            ("Atalante, L'", "Main latalante"),
            ("東京の天気", "Main 東京の天気"),
            ("?", ""),
        ];
        let analyzer = Language::new("english").analyzer();
        for (text, expected) in cases {
            let title = Title::new(text, &analyzer);
            let show = |name: &Name| format!("{:?} {}", name.kind, title.run_together(name));
            let names: Vec<String> = title.names.iter().map(show).collect();
            assert_eq!(names.join(", "), expected);
        }
    }
}
