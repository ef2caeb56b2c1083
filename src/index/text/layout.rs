//! The fields of the text index, and how an item becomes a document.

use super::words::{self, Accented, Analyzer, Form, Word};
use crate::model::{ItemOrd, Ordinal, Settings, TAGS, TextWeights};
use crate::state::Metadata;
use tantivy::TantivyDocument;
use tantivy::schema::{
    FAST, Field, INDEXED, IndexRecordOption, Schema, TextFieldIndexing, TextOptions,
};
use tantivy::tokenizer::{PreTokenizedString, Token};

pub(super) const ITEM_NAME: &str = "item";
/// The item's ordinal.
pub(super) const ITEM: Field = Field::from_field_id(0);
/// The stems of the title, text and tags, each repeated by its weight. That is BM25F, with one
/// posting list for a word instead of three.
pub(super) const STEMS: Field = Field::from_field_id(1);
/// Every word as it was spelled. Only its dictionary is used, to complete and correct words.
pub(super) const SPELLINGS: Field = Field::from_field_id(2);
/// The words of the title and of the tags, for suggestions, each with its short prefixes.
pub(super) const TITLE: Field = Field::from_field_id(3);
pub(super) const TAG_WORDS: Field = Field::from_field_id(4);
/// Prefixes up to this many characters match too many words to expand, so they are terms
/// themselves.
pub(super) const SHORT_PREFIX: usize = 3;
/// Starts such a term, and no word.
pub(super) const PREFIX_MARK: char = '^';
/// The most stems that are remembered at once.
const MAX_CACHED_STEMS: usize = 50_000;

pub(super) fn schema() -> Schema {
    let indexed = |detail: IndexRecordOption| {
        let indexing = TextFieldIndexing::default()
            .set_tokenizer("whitespace")
            .set_index_option(detail)
            .set_fieldnorms(detail.has_freq());
        TextOptions::default().set_indexing_options(indexing)
    };
    let mut schema = Schema::builder();
    schema.add_u64_field(ITEM_NAME, INDEXED | FAST);
    schema.add_text_field("stems", indexed(IndexRecordOption::WithFreqsAndPositions));
    for name in ["spellings", "title", "tag_words"] {
        schema.add_text_field(name, indexed(IndexRecordOption::Basic));
    }
    schema.build()
}

/// Makes documents.
pub(super) struct DocumentBuilder {
    analyzer: Analyzer,
    weights: TextWeights,
    stems: foldhash::HashMap<Box<str>, String>,
}

impl DocumentBuilder {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            analyzer: Analyzer::new(settings.language()),
            weights: settings.text_weights(),
            stems: Default::default(),
        }
    }

    fn stem(&mut self, word: &str) -> String {
        if let Some(stem) = self.stems.get(word) {
            return stem.clone();
        }
        if self.stems.len() == MAX_CACHED_STEMS {
            self.stems.clear();
        }
        let stem = self.analyzer.stem(word);
        self.stems.insert(word.into(), stem.clone());
        stem
    }

    pub(super) fn document(
        &mut self,
        item: ItemOrd,
        metadata: &Metadata,
        text: Option<&str>,
    ) -> TantivyDocument {
        let mut document = TantivyDocument::new();
        document.add_u64(ITEM, item.get().into());
        let weights = self.weights;
        if let Some(title) = &metadata.title {
            self.add(&mut document, title, weights.title, Some(TITLE));
        }
        if let Some(text) = &text {
            self.add(&mut document, text, weights.text, None);
        }
        for tag in metadata.fields().keywords(TAGS) {
            let tag = String::from_utf8_lossy(tag);
            self.add(&mut document, &tag, weights.tags, Some(TAG_WORDS));
        }
        document
    }

    /// Adds a title, a text or a tag. `suggestions` is the field for suggesting it, if it has one.
    fn add(
        &mut self,
        document: &mut TantivyDocument,
        text: &str,
        weight: u8,
        suggestions: Option<Field>,
    ) {
        let folded = words::fold(text);
        let words = words::split(&folded);
        if let Some(field) = suggestions {
            document.add_text(field, suggestion_terms(&words));
        }
        if weight == 0 {
            return;
        }
        let spellings: String = spaced(&words).flat_map(|word| [word, " "]).collect();
        document.add_text(SPELLINGS, spellings);

        // Each copy is a value of its own, so no phrase runs from one into the next.
        let accented = words::accented(text);
        let has_one_term_per_position =
            accented.is_empty() && words.iter().all(|word| word.form != Form::Pair);
        if has_one_term_per_position {
            let stems: String = words
                .iter()
                .map(|word| self.stem(word.text) + " ")
                .collect();
            for _ in 0..weight {
                document.add_text(STEMS, &stems);
            }
        } else {
            let tokens = self.tokens(&words, &accented);
            for _ in 0..weight {
                document.add_pre_tokenized_text(STEMS, tokens.clone());
            }
        }
    }

    /// The stems of `words` with their positions. A word with accents may have two stems.
    fn tokens(&mut self, words: &[Word<'_>], accented: &Accented) -> PreTokenizedString {
        let mut tokens = Vec::with_capacity(words.len());
        for word in words {
            let token = |text: String| Token {
                position: word.position,
                text,
                ..Token::default()
            };
            let plain = if word.form == Form::Spaced {
                self.stem(word.text)
            } else {
                word.text.to_owned()
            };
            if let Some(with_accents) = accented.get(word.text) {
                let stem = self.stem(with_accents);
                if stem != plain {
                    tokens.push(token(stem));
                }
            }
            tokens.push(token(plain));
        }
        PreTokenizedString {
            text: String::new(),
            tokens,
        }
    }
}

fn spaced<'w>(words: &[Word<'w>]) -> impl Iterator<Item = &'w str> {
    words
        .iter()
        .filter(|word| word.form == Form::Spaced)
        .map(|word| word.text)
}

/// The words and then their short prefixes, with a space after each: "jazz ^j ^ja ^jaz ".
fn suggestion_terms(words: &[Word<'_>]) -> String {
    let mut terms: String = words.iter().flat_map(|word| [word.text, " "]).collect();
    for word in spaced(words) {
        for (at, letter) in word.char_indices().take(SHORT_PREFIX) {
            terms.push(PREFIX_MARK);
            terms.push_str(&word[..at + letter.len_utf8()]);
            terms.push(' ');
        }
    }
    terms
}
