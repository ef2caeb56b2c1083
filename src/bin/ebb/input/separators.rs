//! Telling what separates the tags in a column.

use super::lists::{self, Separator};
use std::collections::BTreeSet;

/// How many different cells are kept as examples, and the length of the longest.
const EXAMPLES: usize = 1000;
const EXAMPLE_BYTES: usize = 1024;
/// One mark is rare beside another if the other is in this many times as many cells.
const RARITY: u64 = 5;

/// What has been seen in a column of lists.
#[derive(Default)]
pub(super) struct SeparatorSurvey {
    /// How many cells it has with no brackets, and how many of those have each mark.
    cells: u64,
    with_bars: u64,
    with_semicolons: u64,
    with_commas: u64,
    /// How many are several hashtags, such as `#rock #pop`.
    with_hashtags: u64,
    examples_with_commas: BTreeSet<String>,
    examples_without: BTreeSet<String>,
}

impl SeparatorSurvey {
    pub(super) fn add(&mut self, text: &str) {
        if lists::bracketed(text).is_some() {
            return;
        }
        self.cells += 1;
        self.with_bars += u64::from(text.contains('|'));
        // The semicolon of &amp; separates nothing.
        self.with_semicolons += u64::from(text.contains(';') && !has_entity(text));
        self.with_commas += u64::from(text.contains(','));
        let are_hashtags = text.split_whitespace().all(|word| word.starts_with('#'));
        self.with_hashtags += u64::from(are_hashtags && text.contains(' '));
        let examples = if text.contains(',') {
            &mut self.examples_with_commas
        } else {
            &mut self.examples_without
        };
        if examples.len() < EXAMPLES && text.len() <= EXAMPLE_BYTES {
            examples.insert(text.to_owned());
        }
    }

    /// The separator, or else two that it could be.
    pub(super) fn separator(&self) -> Result<Separator, [&'static str; 2]> {
        // Tags often have commas in them, and seldom bars.
        let counts = [
            ("|", self.with_bars),
            (";", self.with_semicolons),
            (",", self.with_commas),
        ];
        let mut present = counts.into_iter().filter(|(_, count)| *count > 0);
        let Some((mark, count)) = present.next() else {
            return Ok(match self.with_hashtags {
                0 => Separator::default(),
                _ => Separator::Space,
            });
        };
        if let Some((rival, _)) = present.find(|(_, rival_count)| *rival_count > RARITY * count) {
            return Err([mark, rival]);
        }
        if mark == "," && !self.do_parts_recur() {
            let mut examples = self.examples_with_commas.iter();
            if !self.examples_with_commas.is_empty() && examples.all(|text| is_one_name(text)) {
                return Ok(Separator::default());
            }
            if self.cells > RARITY * count {
                return Err([mark, "none"]);
            }
        }
        Ok(Separator::Text(mark.to_owned()))
    }

    /// Whether what stands between commas also does so in another cell, or stands alone.
    fn do_parts_recur(&self) -> bool {
        let mut seen: BTreeSet<&str> = self.examples_without.iter().map(String::as_str).collect();
        let examples = self.examples_with_commas.iter();
        let mut parts = examples.flat_map(|text| text.split(',')).map(str::trim);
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
