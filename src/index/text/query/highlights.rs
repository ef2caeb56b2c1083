//! Finding what to highlight in a text, and which part of a long one to show.

use super::TextQuery;
use super::occurrences::Occurrence;
use super::typed::WORDS;
use crate::index::text::language;
use crate::index::text::likeness::{COMPLETION, OTHER_FORM};
use std::ops::Range;
use unicode_segmentation::GraphemeCursor;

/// About how many bytes of a text are split into words at once.
const PIECE_BYTES: usize = 16 << 10;

/// How many occurrences of each typed word a stretch of text has.
struct Coverage {
    /// For each word, how many there are of any sort, and how many that are not guesses.
    counts: [[u32; 2]; WORDS],
    /// How many of those counts are above zero.
    worth: usize,
}

impl Coverage {
    fn change(&mut self, occurrence: &Occurrence, by: i32) {
        let sorts = if occurrence.likeness >= OTHER_FORM {
            2
        } else {
            1
        };
        for at in occurrence.typed.clone() {
            for count in &mut self.counts[at][..sorts] {
                self.worth -= usize::from(*count > 0);
                *count = count.saturating_add_signed(by);
                self.worth += usize::from(*count > 0);
            }
        }
    }
}

/// The nearest place in `text` where a grapheme cluster starts, at or before `at`.
fn cluster_start(text: &str, at: usize) -> usize {
    let at = text.floor_char_boundary(at);
    let mut cursor = GraphemeCursor::new(at, text.len(), true);
    match cursor.is_boundary(text, 0) {
        Ok(false) => cursor.prev_boundary(text, 0).ok().flatten().unwrap_or(0),
        _ => at,
    }
}

/// Up to `bytes` of `text` around `core`, in whole words where there is room for that.
fn widened(text: &str, core: Range<usize>, bytes: usize) -> Range<usize> {
    let spare = bytes.saturating_sub(core.len());
    let earliest = core
        .start
        .saturating_sub(spare / 2)
        .min(text.len().saturating_sub(bytes));
    let mut start = text.ceil_char_boundary(earliest);
    if start > 0 && !text[..start].ends_with(char::is_whitespace) {
        let before = &text[start..core.start];
        start += before.find(char::is_whitespace).unwrap_or(0);
    }
    start = cluster_start(
        text,
        core.start - text[start..core.start].trim_start().len(),
    );
    let mut end = cluster_start(text, start + bytes).max(start);
    if end < text.len() && end > core.end && !text[end..].starts_with(char::is_whitespace) {
        let space = text[core.end..end].rfind(char::is_whitespace);
        end = space.map_or(end, |at| core.end + at);
    }
    start..start + text[start..end].trim_end().len()
}

impl TextQuery {
    /// The occurrences in `text`, without guesses at a word that it has, or stop words that are beside
    /// no other word.
    fn telling_occurrences(&self, text: &str) -> Vec<Occurrence> {
        let is_stop_word = |it: &Occurrence| {
            self.typed.words[it.typed.clone()]
                .iter()
                .all(|it| it.is_stop_word)
        };
        let mut all = self.occurrences(&language::split(text));
        let mut is_found = [false; WORDS];
        for sure in all.iter().filter(|it| it.likeness >= COMPLETION) {
            is_found[sure.typed.clone()].fill(true);
        }
        all.retain(|it| it.likeness >= COMPLETION || is_found[it.typed.clone()].contains(&false));
        // Each run of neighbours is kept or dropped as a whole.
        let mut is_kept = Vec::with_capacity(all.len());
        for run in all.chunk_by(|a, b| b.positions.start <= a.positions.end) {
            is_kept.extend(std::iter::repeat_n(
                !run.iter().all(is_stop_word),
                run.len(),
            ));
        }
        let mut is_kept = is_kept.into_iter();
        all.retain(|_| is_kept.next() == Some(true));
        all
    }

    /// The bytes of `text` that match, in order and apart.
    pub(crate) fn highlights(&self, text: &str) -> Vec<Range<usize>> {
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for Occurrence { span, .. } in self.telling_occurrences(text) {
            match ranges.last_mut() {
                Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
                _ => ranges.push(span),
            }
        }
        ranges
    }

    /// The first stretch of up to `bytes` of `text` that has the most of the words, or else its start.
    /// It settles for less once it is `out_of_time`.
    pub(crate) fn snippet(
        &self,
        text: &str,
        bytes: usize,
        out_of_time: impl Fn() -> bool,
    ) -> Range<usize> {
        if text.len() <= bytes {
            return 0..text.len();
        }
        let (mut best, mut core) = (0, 0..0);
        let mut start = 0;
        while start < text.len() && best < 2 * self.wanted.len() {
            let end = widened(&text[start..], 0..0, PIECE_BYTES).end;
            let piece = &text[start..text.ceil_char_boundary(start + end.max(PIECE_BYTES / 2))];
            let (worth, span) = self.best_stretch(piece, bytes);
            if worth > best {
                (best, core) = (worth, start + span.start..start + span.end);
            }
            start += piece.len();
            if out_of_time() {
                break;
            }
        }
        widened(text, core, bytes)
    }

    /// The worth of the best stretch of `text`, and its bytes from its first match to its last.
    fn best_stretch(&self, text: &str, bytes: usize) -> (usize, Range<usize>) {
        let mut all = self.occurrences(&language::split(text));
        all.retain(|it| !self.typed.words[it.typed.start].is_stop_word && it.span.len() <= bytes);
        let mut coverage = Coverage {
            counts: [[0; 2]; WORDS],
            worth: 0,
        };
        let mut best = (0, 0..0);
        let mut first = 0;
        for last in &all {
            coverage.change(last, 1);
            while last.span.end - all[first].span.start > bytes {
                coverage.change(&all[first], -1);
                first += 1;
            }
            if coverage.worth > best.0 {
                best = (coverage.worth, all[first].span.start..last.span.end);
            }
        }
        best
    }
}
