//! Scoring a title that has every word, by reading it.
//!
//! BM25 has no part in this. Titles that have the words differ by only a few percent, so that
//! signals decide between them, unless one is just what was typed.

use super::TextQuery;
use super::occurrences::Occurrence;
use crate::index::text::language::{self, Name, NameKind, Title};
use crate::index::text::likeness::{EQUIVALENT, EXACT};
use crate::model::Text;

/// The score of a title with the very words, in order. No other part of an item reaches 2.
const IN_TITLE: f32 = 3.0;
/// What that is multiplied by if they are its whole name. Signals cannot make up for this.
const WHOLE: f32 = 1.6;
/// The same with other forms or guesses, which stay behind any title with the very words.
const GUESSED_WHOLE: f32 = 1.25;
/// A whole name loses this much if its article was not typed.
const WITHOUT_ARTICLE: f32 = 0.99;
/// The factors for being a subtitle or another title, for starting the title, and for being only in
/// its brackets.
const LESSER_NAME: f32 = 1.04;
const AT_START: f32 = 1.02;
const IN_BRACKETS: f32 = 0.8;
/// What a word counts for in a searchable field, and not in the title.
const IN_FIELD: f32 = 0.99;
/// The least alike word scales the score in full, and each other one by this share of its lack.
const OTHER_WORDS: f32 = 0.1;
/// The most that a short title gains on a long one.
const BREVITY: f32 = 0.005;

/// How many of a title's words are read. Any others count as those of a text do.
const READ_WORDS: usize = 128;

/// How far a name and the typed words have been read together.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Progress {
    position: usize,
    /// The place of the next typed word.
    typed: usize,
}

/// What an item is known by.
pub(crate) struct Labels {
    pub(crate) title: Text,
    /// The values of its searchable fields.
    pub(crate) fields: Vec<Text>,
}

impl TextQuery {
    /// For each typed word, the best that the first few of some `values` have of it.
    fn likenesses_in(&self, values: &[Text]) -> Vec<f32> {
        let mut likenesses = vec![0.0_f32; self.typed.words.len()];
        let mut room = READ_WORDS;
        for value in values.iter().take(READ_WORDS) {
            let mut words = language::split(value);
            words.truncate(room);
            room -= words.len();
            for occurrence in self.occurrences(&words) {
                for best in &mut likenesses[occurrence.typed] {
                    *best = best.max(occurrence.likeness * IN_FIELD);
                }
            }
        }
        likenesses
    }

    /// `None` unless the title has some of the words that any item has, and the fields have the rest.
    pub(crate) fn title_score(&self, labels: &Labels) -> Option<f32> {
        let title = Title::new(&labels.title, &self.analyzer);
        let occurrences = self.occurrences(&title.words[..title.words.len().min(READ_WORDS)]);
        let mut likenesses = self.likenesses_in(&labels.fields);
        let is_in_field: Vec<bool> = likenesses.iter().map(|&it| it > 0.0).collect();
        let mut places = vec![Vec::new(); likenesses.len()];
        for occurrence in &occurrences {
            for at in occurrence.typed.clone() {
                likenesses[at] = likenesses[at].max(occurrence.likeness);
                places[at].extend(occurrence.positions.clone().map(|it| it as u32));
            }
        }
        let wanted = self.wanted.iter().map(|it| likenesses[it.at]);
        let least = wanted.clone().fold(EXACT, f32::min);
        let places_of_wanted = self.wanted.iter().map(|it| it.at);
        let in_title: Vec<usize> = places_of_wanted
            .filter(|&at| !places[at].is_empty())
            .collect();
        if least == 0.0 || in_title.is_empty() {
            return None;
        }
        let lack: f32 = wanted.map(|likeness| EXACT - likeness).sum();
        let likeness = least / (1.0 + OTHER_WORDS * (lack - (EXACT - least)));

        for positions in &mut places {
            positions.sort_unstable();
        }
        let as_name = self.name_factor(&title, &occurrences, &is_in_field);
        let shape = as_name.unwrap_or_else(|| {
            self.order_factor(&places, &in_title) * place_factor(&title, &places, &in_title)
        });
        let main = title
            .names
            .iter()
            .find(|name| name.kind == NameKind::Main)?;
        let brevity = 1.0 + BREVITY / main.positions.len() as f32;
        Some(IN_TITLE * likeness * shape * brevity)
    }

    /// `None` unless the typed words are one of the title's names.
    fn name_factor(
        &self,
        title: &Title,
        occurrences: &[Occurrence],
        is_in_field: &[bool],
    ) -> Option<f32> {
        let factor = |name: &Name| {
            let likeness = self.likeness_to_name(name, occurrences, is_in_field)?;
            let whole = if likeness >= EQUIVALENT {
                WHOLE
            } else {
                GUESSED_WHOLE
            };
            Some(match name.kind {
                NameKind::Main => whole,
                NameKind::Bare => whole * WITHOUT_ARTICLE,
                NameKind::Lesser => LESSER_NAME,
            })
        };
        title.names.iter().filter_map(factor).reduce(f32::max)
    }

    /// The likeness of the least alike word, if a run of the typed words is all of `name`, and the
    /// others are in a field or elsewhere in the title, as a year may be.
    fn likeness_to_name(
        &self,
        name: &Name,
        occurrences: &[Occurrence],
        is_in_field: &[bool],
    ) -> Option<f32> {
        let is_inside = |it: &&Occurrence| name.positions.contains(&it.positions.start);
        let count = self.typed.words.len();
        let mut is_elsewhere = is_in_field.to_vec();
        for occurrence in occurrences.iter().filter(|it| !is_inside(it)) {
            is_elsewhere[occurrence.typed.clone()].fill(true);
        }
        let leading = is_elsewhere.iter().take_while(|&&it| it).count();
        let trailing = is_elsewhere.iter().rev().take_while(|&&it| it).count();

        // The best likeness with which each point can be reached.
        let mut reached = foldhash::HashMap::<Progress, f32>::default();
        for occurrence in occurrences.iter().filter(is_inside) {
            let start = Progress {
                position: occurrence.positions.start
                    + self.typed.overlap_at(occurrence.typed.start),
                typed: occurrence.typed.start,
            };
            let is_first = start.position == name.positions.start && start.typed <= leading;
            let so_far = if is_first {
                Some(EXACT)
            } else {
                reached.get(&start).copied()
            };
            if let Some(likeness) = so_far {
                let end = Progress {
                    position: occurrence.positions.end,
                    typed: occurrence.typed.end,
                };
                let best = reached.entry(end).or_default();
                *best = best.max(likeness.min(occurrence.likeness));
            }
        }
        let position = name.positions.end;
        let ends = (count - trailing..=count)
            .filter_map(|typed| reached.get(&Progress { position, typed }));
        ends.copied().reduce(f32::max)
    }
}

/// The factor for where in the title the words are. It has those of the places `in_title`.
fn place_factor(title: &Title, places: &[Vec<u32>], in_title: &[usize]) -> f32 {
    let is_own = |name: &&Name| name.kind != NameKind::Lesser;
    let own_names = || {
        title
            .names
            .iter()
            .filter(is_own)
            .map(|name| &name.positions)
    };
    let starts_one = |&at: &u32| own_names().any(|name| name.start == at as usize);
    let is_in_one = |&at: &u32| own_names().any(|name| name.contains(&(at as usize)));
    let first = places.iter().find(|positions| !positions.is_empty());
    if first.is_some_and(|first| first.iter().any(starts_one)) {
        AT_START
    } else if in_title.iter().flat_map(|&at| &places[at]).any(is_in_one) {
        1.0
    } else {
        IN_BRACKETS
    }
}
