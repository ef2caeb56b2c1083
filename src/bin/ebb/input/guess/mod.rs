//! Choosing columns by their values, and by the words in their names.
//!
//! The usual names have been taken already. What follows corrects those choices where the values
//! belie them, and fills the gaps. A column is taken if its name and its values agree. If only one
//! of them speaks for it, or two columns would do, that is an error which names the `--map`.

mod content;
mod kinds;
mod times;
mod users;

use super::columns::{self, Role};
use super::layout::Layout;
use super::options::Reading;
use super::survey::{Look, Survey};
use crate::output::{self, quoted};
use anyhow::{Error, Result, anyhow};
use ebbdb::{FieldType, SignalKind};

/// A column that no field has taken.
struct Unused<'a> {
    column: usize,
    name: &'a str,
    words: Vec<String>,
    survey: &'a Survey,
    look: Look,
}

impl Unused<'_> {
    fn has_word_of(&self, list: &str) -> bool {
        self.words.iter().any(|word| columns::is_among(list, word))
    }

    /// Whether its name is one of `cores`, with nothing around it but `fillers`. For a nested key,
    /// that is its last part or its last two.
    fn leaf_is_made_of(&self, cores: &str, fillers: &str) -> bool {
        let mut leaf = String::new();
        columns::untyped(self.name).rsplit('.').take(2).any(|part| {
            leaf.insert_str(0, &columns::squash(part));
            let mut around = cores.split(' ').filter_map(|core| leaf.split_once(core));
            around.any(|(before, after)| is_made_of(before, fillers) && is_made_of(after, fillers))
        })
    }
}

/// Whether `text` is at most two of `words`, run together.
fn is_made_of(text: &str, words: &str) -> bool {
    let mut rests = words.split(' ').filter_map(|word| text.strip_prefix(word));
    text.is_empty() || rests.any(|rest| rest.is_empty() || columns::is_among(words, rest))
}

/// What the choice of one file's columns goes by.
pub(super) struct Guesser<'a> {
    pub(super) file: &'a str,
    pub(super) header: &'a [String],
    pub(super) surveys: &'a [Survey],
    pub(super) reading: &'a Reading,
    /// The schema's fields for this role, and its kinds of signal.
    pub(super) declared: &'a [(String, FieldType)],
    pub(super) kinds: &'a [SignalKind],
}

impl<'a> Guesser<'a> {
    pub(super) fn refine(&self, layout: &mut Layout) -> Result<()> {
        self.join_mapped_times(layout)?;
        match layout.role {
            Role::Events => {
                self.choose_time(layout)?;
                self.choose_kind(layout)?;
                self.choose_user(layout)?;
                self.find_rivals(layout);
            }
            Role::Items => {
                self.release_false_times(layout);
                self.choose_content(layout);
            }
            Role::Users | Role::Edges | Role::Queries => {}
        }
        Ok(())
    }

    fn find_rivals(&self, layout: &mut Layout) {
        for unused in self.unused(layout) {
            let field = match Role::Events.field_named(unused.name) {
                Some("time") if unused.holds_times() => "time",
                Some("kind") if self.holds_kinds(&unused) => "kind",
                Some("user") => "user",
                _ if unused.is_named_as_user() && unused.look != Look::Flags => "user",
                _ => continue,
            };
            if !self.is_mapped(Role::Events, field) {
                layout.rivals.push((field, unused.column));
            }
        }
    }

    /// Whether `--map` has had the last word on `field` in this file.
    fn is_mapped(&self, role: Role, field: &str) -> bool {
        let is_found = |column: &str| columns::find_parts(self.header, column).is_some();
        let mut maps = self.reading.maps_of(role, field);
        maps.any(|(_, column)| column.is_empty() || is_found(column))
    }

    /// The column that `field` has so far.
    fn chosen(&self, layout: &Layout, field: &str) -> Option<Unused<'a>> {
        layout.column_of(field).map(|column| self.candidate(column))
    }

    fn candidate(&self, column: usize) -> Unused<'a> {
        let name = &self.header[column];
        let survey = &self.surveys[column];
        Unused {
            column,
            name,
            words: columns::words(columns::untyped(name)),
            survey,
            look: survey.look(),
        }
    }

    /// Warns of what follows from not taking `column` as `field`.
    fn hint(&self, field: &str, column: &Unused<'_>, consequence: &str) {
        let option = quoted(&format!("{field}={}", column.name));
        let remedy = format!(
            "if column {:?} has the {field}, use --map {option}",
            column.name
        );
        output::warn_once(self.file, format!("{consequence}; {remedy}"));
    }

    /// Those that have values.
    fn unused(&self, layout: &Layout) -> Vec<Unused<'a>> {
        let unused = layout
            .unassigned()
            .map(|(column, _)| self.candidate(column));
        unused.filter(|unused| unused.look != Look::Empty).collect()
    }
}

/// The error for a field that any of `columns` may hold. `otherwise` is what it means to have none.
fn doubt(field: &str, columns: &[&Unused<'_>], otherwise: &str) -> Error {
    const SHOWN: usize = 4;
    let mut described = Vec::new();
    let mut options = Vec::new();
    for Unused { name, survey, .. } in columns.iter().take(SHOWN) {
        described.push(match survey.examples.first() {
            Some(example) => format!("column {name:?} (such as {example:?})"),
            None => format!("column {name:?}"),
        });
        options.push(format!("--map {}", quoted(&format!("{field}={name}"))));
    }
    anyhow!(
        "the {field} may be in {}; settle it with {}, or with --map {field}= {otherwise}",
        described.join(" or "),
        options.join(" or ")
    )
}
