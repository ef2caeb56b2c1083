//! Which column holds the kind of an event.

use super::{Guesser, Unused, doubt};
use crate::input::actions::leaning;
use crate::input::columns::{Role, is_among};
use crate::input::layout::Layout;
use crate::input::survey::Look;
use anyhow::Result;
use ebbdb::Polarity;

/// A name with one of these, and otherwise only [`SORTS`], is that of a kind.
const ACTS: &str = "\
    feedback behavior behaviour activity action interaction engagement reaction signal event \
    evt verb act btag aktion ereignis evento accion acción azione événement evenement";
const SORTS: &str = "type kind name code label user";
/// A name with one of these is that of a kind if the values are kinds too.
const HINTS: &str = "type kind op operation action event tipo typ";
/// A name with one of these is that of a kind if some value is against its item.
const OPINIONS: &str = "vote thumb thumbs swipe sentiment direction";
/// Words that make it the place where the event happened, or the like.
const PLACES: &str = "\
    page screen source referrer section placement position button url path tab module widget \
    context previous prev next last title query";
const ALL_VIEWS: &str = "to make every event a view";

impl Unused<'_> {
    fn is_named_as_kind(&self) -> bool {
        let is_against = |text: &String| leaning(text) == Some(Polarity::Negative);
        let has_opinions =
            self.has_word_of(OPINIONS) && self.survey.examples.iter().any(is_against);
        self.leaf_is_made_of(ACTS, SORTS) || has_opinions
    }

    fn hints_at_kinds(&self) -> bool {
        self.is_named_as_kind() || self.has_word_of(HINTS)
    }
}

impl Guesser<'_> {
    /// Whether a good part of a column's values are kinds of the schema, or words for what users
    /// do.
    pub(super) fn holds_kinds(&self, column: &Unused<'_>) -> bool {
        const MOST_WORDS: usize = 4;
        let is_kind = |text: &&String| {
            let is_defined = self
                .kinds
                .iter()
                .any(|kind| kind.name.eq_ignore_ascii_case(text));
            // These lean only where they are known to be kinds.
            let is_plain =
                is_among("left no false pass down", &text.to_lowercase()) || text.starts_with('-');
            let is_name = !is_plain
                && !text.contains(['/', '?'])
                && text.split_whitespace().count() <= MOST_WORDS;
            is_defined || (is_name && leaning(text).is_some())
        };
        let examples = &column.survey.examples;
        let kinds = examples.iter().filter(is_kind).count();
        // Without a name that says so, it takes most of them.
        kinds > 0 && (column.hints_at_kinds() || kinds * 2 > examples.len())
    }

    pub(super) fn choose_kind(&self, layout: &mut Layout) -> Result<()> {
        if self.is_mapped(Role::Events, "kind") {
            return Ok(());
        }
        let mut unused = self.unused(layout);
        unused
            .retain(|it| !it.has_word_of(PLACES) && matches!(it.look, Look::Text | Look::Numbers));
        let with_kinds: Vec<&Unused<'_>> =
            unused.iter().filter(|it| self.holds_kinds(it)).collect();
        let is_hinted = |it: &&Unused<'_>| it.hints_at_kinds();
        let likely: Vec<&Unused<'_>> = with_kinds.iter().copied().filter(is_hinted).collect();

        if let Some(named) = self.chosen(layout, "kind") {
            if !likely.is_empty() && !self.holds_kinds(&named) {
                return Err(doubt("kind", &[&likely[..], &[&named]].concat(), ALL_VIEWS));
            }
            return Ok(());
        }
        let named_so: Vec<&Unused<'_>> = unused.iter().filter(|it| it.is_named_as_kind()).collect();
        match (&likely[..], &with_kinds[..], &named_so[..]) {
            ([], [], []) => {}
            // With --kind, the user has said what they are.
            ([first, ..], _, _) if self.reading.kind.is_some() => {
                self.hint("kind", first, "every event gets the kind from --kind");
            }
            _ if self.reading.kind.is_some() => {}
            ([only], _, _) => layout.assign("kind", Some(only.column)),
            ([], [], columns) | ([], columns, _) | (columns, _, _) => {
                return Err(doubt("kind", columns, ALL_VIEWS));
            }
        }
        Ok(())
    }
}
