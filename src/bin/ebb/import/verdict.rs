//! What a file's repeats are taken for.
//!
//! Two people can view one item in one second, so rows that look alike prove nothing by themselves.
//! They are an overlap if:
//!
//! | The repeats | And |
//! |---|---|
//! | Have users and times, and no event has a twin in its own file | Always |
//! | Are all at the instant where the earlier events end and the file starts | The file has every earlier event of that instant |
//! | Are among many twins | Nearly all of one side's events are repeats, over their span |
//! | Are any others | Half of one side's are, or they have users and times, and far outnumber the twins |

use super::event_files::Tally;
use super::repeats::{Common, Span};
use super::spool::UNDATED;

/// Over the span of the repeats, this share of one side's events must be repeats for it to be an
/// overlap.
const USUAL_SHARE: f64 = 0.5;
/// The same, where that many could look alike by chance.
const STRICT_SHARE: f64 = 0.99;
/// They could if this share of events have a twin in their own file.
const MANY_TWINS: f64 = 0.1;
/// Events with users and times that are this much likelier to have a repeat than a twin are not
/// alike by chance, if there are [`ENOUGH`] of them to tell.
const ODDS: f64 = 4.0;
const ENOUGH: u64 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Other events that look the same.
    Chance,
    Same,
    /// Probably the same, but they lack users or times to show it, or have other ids.
    Unsure,
    /// The same, but other rows may be new versions of events that are there too.
    MayBeEdited,
}

/// What one file's repeats are judged by.
pub(super) struct Evidence<'e> {
    pub(super) file: &'e Tally,
    pub(super) common: &'e Common,
    /// The share of all events that have a twin in their own file, or in the database.
    pub(super) twins: f64,
    /// How many events the database and the earlier files have, of any time.
    pub(super) all_earlier: u64,
    /// Whether the database may have had these rows' ids, and forgotten them.
    pub(super) may_have_lost_ids: bool,
}

impl Evidence<'_> {
    pub(super) fn verdict(&self) -> Verdict {
        let Common {
            repeats,
            vague,
            span,
            extent,
            fills_gaps,
        } = *self.common;
        let Some((_, extent)) = span
            .zip(extent)
            .filter(|(span, extent)| self.is_overlap(span, extent))
        else {
            return Verdict::Chance;
        };
        let lacks_none = extent.counts().earlier <= repeats;
        let is_unedited = repeats == self.file.new_rows()
            || repeats == self.all_earlier
            || (lacks_none && !fills_gaps);
        if self.file.with_ids == self.file.rows {
            match repeats {
                _ if self.may_have_lost_ids => Verdict::Same,
                1 => Verdict::Chance,
                _ => Verdict::Unsure,
            }
        } else if vague > 0 {
            Verdict::Unsure
        } else if is_unedited {
            Verdict::Same
        } else {
            Verdict::MayBeEdited
        }
    }

    /// `span` is that of the repeats, and `extent` that of the whole file.
    fn is_overlap(&self, span: &Span, extent: &Span) -> bool {
        let repeats = self.common.repeats;
        let within = span.counts();
        let share = repeats as f64 / within.own.min(within.earlier) as f64;
        let is_distinct = self.common.vague == 0;
        let is_at_seam = span.last == extent.first
            && span.last < extent.last
            && extent.counts().earlier == within.earlier;
        let needed = if self.twins > MANY_TWINS {
            STRICT_SHARE
        } else {
            USUAL_SHARE
        };
        if is_distinct && self.twins == 0.0 {
            true
        } else if is_at_seam {
            repeats >= within.earlier
        } else if span.first == UNDATED {
            repeats > 1 && share >= needed
        } else {
            share >= needed || (is_distinct && repeats >= ENOUGH && share > ODDS * self.twins)
        }
    }
}
