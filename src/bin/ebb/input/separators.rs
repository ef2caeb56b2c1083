//! Telling what separates the tags in a column.

use super::lists::{self, Separator};
use std::collections::BTreeSet;

/// How many different cells are kept as examples, with a mark and without, and the length of the
/// longest.
const EXAMPLES: usize = 1000;
const EXAMPLE_BYTES: usize = 1024;
/// A mark is rare if it is in fewer than one cell in this many.
const RARITY: u64 = 5;

/// The marks that may separate tags. The less likely one is to be inside a tag, the earlier it
/// comes.
const MARKS: [&str; 7] = ["|", "\n", ";", "，", "、", ",", " / "];
/// Lists whose brackets need not be more than a part of one tag, unless some have several values.
const ENCLOSURES: [(char, &str, char); 2] = [('<', "><", '>'), ('[', ",", ']')];

/// Whether `text` could have a separator other than a bar.
pub(super) fn may_be_separated(text: &str) -> bool {
    text.contains(['\n', ';', '，', '、', ',', '/', '#', '<'])
}

/// What has been seen in a column of lists.
#[derive(Default)]
pub(super) struct SeparatorSurvey {
    /// How many cells it has whose brackets do not settle it, and how many of those have each mark.
    cells: u64,
    with_marks: [u64; MARKS.len()],
    has_bracketed: bool,
    /// The separator that some cell has plainly shown.
    shown: Option<Separator>,
    examples_with_marks: BTreeSet<String>,
    examples_without: BTreeSet<String>,
}

impl SeparatorSurvey {
    pub(super) fn add(&mut self, text: &str) {
        if lists::bracketed(text).is_some() {
            self.has_bracketed = true;
            return;
        }
        self.cells += 1;
        let mut has_mark = false;
        for (mark, count) in MARKS.iter().zip(&mut self.with_marks) {
            // The semicolon of &amp; separates nothing.
            let has_it = text.contains(mark) && !(*mark == ";" && has_entity(text));
            *count += u64::from(has_it);
            has_mark |= has_it;
        }
        for (open, between, close) in ENCLOSURES {
            if lists::inside(text, open, close).is_some_and(|inner| inner.contains(between)) {
                self.shown = Some(Separator::Enclosed(open, between, close));
            }
        }
        let are_hashtags = text.split_whitespace().all(|word| word.starts_with('#'));
        if are_hashtags && text.contains(' ') && !has_mark {
            self.shown = Some(Separator::Space);
        }
        let examples = if has_mark {
            &mut self.examples_with_marks
        } else {
            &mut self.examples_without
        };
        if examples.len() < EXAMPLES && text.len() <= EXAMPLE_BYTES {
            examples.insert(text.to_owned());
        }
    }

    /// The separator, or else two that it could be.
    pub(super) fn separator(&self) -> Result<Separator, [&'static str; 2]> {
        let counts = MARKS.into_iter().zip(self.with_marks);
        let mut present = counts.filter(|(_, count)| *count > 0);
        let first = present.next();
        if let Some(shown) = self
            .shown
            .clone()
            .filter(|_| first.is_none_or(|(mark, _)| mark != "|"))
        {
            return Ok(shown);
        }
        let Some((mark, count)) = first else {
            return Ok(Separator::default());
        };
        if let Some((rival, _)) =
            present.find(|(rival, cells)| *cells > 2 * count && *rival != " / ")
        {
            return Err([mark, rival]);
        }
        if matches!(mark, "," | " / ") && !self.do_parts_recur(mark) {
            let mut examples = self.examples_with_marks.iter();
            let are_names =
                !self.examples_with_marks.is_empty() && examples.all(|text| is_one_name(text));
            if mark == " / " || self.has_bracketed || are_names {
                return Ok(Separator::default());
            }
            if self.cells > RARITY * count {
                return Err([mark, "none"]);
            }
        }
        Ok(Separator::Text(mark.to_owned()))
    }

    /// Whether what stands between marks also does so in another cell, or stands alone.
    fn do_parts_recur(&self, mark: &str) -> bool {
        let mut seen: BTreeSet<&str> = self.examples_without.iter().map(String::as_str).collect();
        let examples = self.examples_with_marks.iter();
        let mut parts = examples.flat_map(|text| text.split(mark)).map(str::trim);
        parts.any(|part| !seen.insert(part))
    }
}

/// Whether `text` is like `Health, Mind & Body`.
fn is_one_name(text: &str) -> bool {
    let last = text.rsplit_once(", ").map_or("", |(_, last)| last);
    last.contains(" & ") || last.contains(" and ")
}

fn has_entity(text: &str) -> bool {
    text.split('&').skip(1).any(|rest| {
        let name = rest.split_once(';').map_or("", |(name, _)| name);
        ["amp", "quot", "apos", "lt", "gt", "nbsp"].contains(&name) || name.starts_with('#')
    })
}
