//! Which columns hold the title, the text, the creator and the tags of items.
//!
//! A column that is passed over here is still kept as a field, so only names that leave little
//! doubt are taken: `Book-Title`, but not `seo_title` or `job_title`.

use super::{Guesser, Unused};
use crate::input::columns::{self, Role, is_among};
use crate::input::layout::Layout;
use crate::input::survey::Look;

/// What items are.
const THINGS: &str = "\
    item product book movie film video song track article post story news game recipe course \
    episode show podcast listing event document doc paper question anime app";
/// Where JSON keeps what it has to say of an item.
const WRAPPERS: &str =
    "properties attributes fields data metadata meta snippet source node payload";
/// Words that do not change what a column is.
const QUALIFIERS: &str = "primary main full long display plain html rendered raw";
/// Each field, with the words for it.
const FIELDS: [(&str, &str); 4] = [
    ("title", "title name headline"),
    (
        "text",
        "text description desc body content summary synopsis abstract overview",
    ),
    ("creator", "creator author artist uploader"),
    ("tags", "tags genres categories keywords"),
];

impl Unused<'_> {
    /// Whether it is named by one of `nouns`, for the sort of thing that the items are.
    fn is_named_by(&self, nouns: &str, things: &str) -> bool {
        let is_padding = |word: &str| {
            [things, WRAPPERS, QUALIFIERS]
                .iter()
                .any(|list| is_among(list, word))
        };
        let mut rest = self
            .words
            .iter()
            .map(String::as_str)
            .filter(|word| !is_padding(word));
        let has_noun = rest.next().is_some_and(|word| is_among(nouns, word));
        let is_of_person = is_among(nouns, "creator");
        has_noun && rest.all(|word| is_of_person && matches!(word, "id" | "name"))
    }
}

impl Guesser<'_> {
    pub(super) fn choose_content(&self, layout: &mut Layout) {
        let things = self.things(layout);
        for (field, nouns) in FIELDS {
            if layout.column_of(field).is_some() || self.is_mapped(Role::Items, field) {
                continue;
            }
            let mut unused = self.unused(layout);
            unused.retain(|it| !self.is_declared(it.name));
            let can_hold = |look: Look| match look {
                Look::Text => true,
                Look::Lists => matches!(field, "tags" | "text"),
                Look::Numbers | Look::TimeNumbers => matches!(field, "creator" | "title"),
                Look::Empty | Look::Flags | Look::Dates | Look::Clocks => false,
            };
            let is_it = |it: &&Unused<'_>| can_hold(it.look) && it.is_named_by(nouns, &things);
            match unused.iter().filter(is_it).collect::<Vec<_>>()[..] {
                [only] => layout.assign(field, Some(only.column)),
                _ if field == "title" => self.hint_at_title(&unused),
                _ => {}
            }
        }
    }

    /// The word for the items in the name of their id, as in `track_id`, or else any such word.
    fn things(&self, layout: &Layout) -> String {
        let id = layout
            .column_of("id")
            .map_or("", |column| &self.header[column]);
        match &columns::words(columns::untyped(id))[..] {
            [.., thing, last] if last == "id" && thing != "item" => format!("item {thing}"),
            _ => THINGS.to_owned(),
        }
    }

    fn hint_at_title(&self, unused: &[Unused<'_>]) {
        let may_be = |it: &&Unused<'_>| {
            it.look == Look::Text
                && it.has_word_of("title name titel titre titulo título nombre nom")
        };
        if let Some(column) = unused.iter().find(may_be) {
            self.hint(
                "title",
                column,
                "no item has a title, so a search will not find them",
            );
        }
    }

    /// Whether the schema has a field for this column.
    fn is_declared(&self, name: &str) -> bool {
        let snake = columns::snake_case(name);
        [name, &snake]
            .iter()
            .any(|name| columns::type_among(self.declared, name).is_some())
    }
}
