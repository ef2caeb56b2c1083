//! The fields of the text index, and how their terms are spelled.

use super::language::{Form, Word};
use super::terms::TOKENIZER;
use crate::model::Text;
use tantivy::schema::{
    FAST, Field, INDEXED, IndexRecordOption, Schema, TextFieldIndexing, TextOptions,
};

pub(super) const ITEM_NAME: &str = "item";
/// The item's ordinal.
pub(super) const ITEM: Field = Field::from_field_id(0);
/// The stems of all that is searched, each repeated by the weight of its part. That is BM25F, with
/// one posting list for a word instead of one for each part.
pub(super) const STEMS: Field = Field::from_field_id(1);
/// Every word by its [`spelling`]. Its dictionaries make up the vocabulary.
pub(super) const SPELLINGS: Field = Field::from_field_id(2);
/// The words of the title, and of the tags. Each has its text, its variants, its spelling, its short
/// prefixes and its stems as terms.
pub(super) const TITLE: Field = Field::from_field_id(3);
pub(super) const TAG_WORDS: Field = Field::from_field_id(4);
/// Each two neighbouring words of titles, tags and fields, with a space between them.
pub(super) const JOINS: Field = Field::from_field_id(5);
/// Each name of the title, with its words run together, and the [lengths](length_term) of the main.
pub(super) const NAMES: Field = Field::from_field_id(6);
/// The words of the searchable fields, as those of the title are.
pub(super) const FIELD_WORDS: Field = Field::from_field_id(7);
/// The ordinal of the creator, if their id is among the item's words. Only an erasure reads it.
pub(super) const CREATOR: Field = Field::from_field_id(8);

/// Prefixes up to this many characters match too many words to expand, so they are terms
/// themselves.
pub(super) const SHORT_PREFIX: usize = 3;
/// Longer names are not terms. Nobody runs them together, and few titles have all their words.
pub(super) const NAME_BYTES: usize = 32;
/// In a spelling, this ends the folded text of a word that was written another way.
const WRITTEN_MARK: char = '\u{1}';

pub(super) fn schema() -> Schema {
    let indexed = |detail: IndexRecordOption| {
        let indexing = TextFieldIndexing::default()
            .set_tokenizer(TOKENIZER)
            .set_index_option(detail)
            .set_fieldnorms(detail.has_freq());
        TextOptions::default().set_indexing_options(indexing)
    };
    let mut schema = Schema::builder();
    schema.add_u64_field(ITEM_NAME, INDEXED | FAST);
    schema.add_text_field("stems", indexed(IndexRecordOption::WithFreqsAndPositions));
    for name in [
        "spellings",
        "title",
        "tag_words",
        "joins",
        "names",
        "field_words",
    ] {
        schema.add_text_field(name, indexed(IndexRecordOption::Basic));
    }
    schema.add_u64_field("creator", INDEXED);
    schema.build()
}

/// The term for a word just as it was written. It starts with the folded text, so that it is found
/// by that too.
pub(super) fn spelling(word: &Word) -> Text {
    match &word.written {
        Some(written) if word.form == Form::Spaced => {
            variant_spelling(&word.text) + written.as_str()
        }
        _ => word.text.clone(),
    }
}

/// The same for a variant of a word, which is not what was written.
pub(super) fn variant_spelling(variant: &str) -> Text {
    let mut term = Text::from(variant);
    term.push(WRITTEN_MARK);
    term
}

/// The folded text of a spelling.
pub(super) fn text_of(spelling: &str) -> &str {
    spelling.split(WRITTEN_MARK).next().unwrap_or(spelling)
}

/// A title has this term for the number of words in its main name, with and without its article.
pub(super) fn length_term(words: usize) -> Text {
    Text::from("=") + itoa::Buffer::new().format(words)
}

/// The term for a name other than the main one.
pub(super) fn lesser_name_term(name: &str) -> Text {
    Text::from("(") + name
}

pub(super) fn prefix_term(prefix: &str) -> Text {
    Text::from("^") + prefix
}

/// A stem has this term beside the words of a title, unless it is the text of its word.
pub(super) fn stem_term(stem: &str) -> Text {
    Text::from("~") + stem
}
