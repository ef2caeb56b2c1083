//! The fields of the text index, and how an item becomes a document.

use super::words::{self, Analyzer, Form};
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
/// Stems remembered at once.
const MEMO: usize = 50_000;

pub(super) fn schema() -> Schema {
    let indexed = |detail: IndexRecordOption| {
        TextOptions::default().set_indexing_options(
            TextFieldIndexing::default()
                .set_tokenizer("whitespace")
                .set_index_option(detail)
                .set_fieldnorms(detail.has_freq()),
        )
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
        if self.stems.len() == MEMO {
            self.stems.clear();
        }
        self.stems
            .entry(word.into())
            .or_insert(self.analyzer.stem(word))
            .clone()
    }

    pub(super) fn document(
        &mut self,
        item: ItemOrd,
        metadata: &Metadata,
        text: Option<&str>,
    ) -> TantivyDocument {
        let mut document = TantivyDocument::new();
        document.add_u64(ITEM, item.get().into());
        let TextWeights {
            title: title_weight,
            text: text_weight,
            tags: tag_weight,
        } = self.weights;
        if let Some(title) = &metadata.title {
            self.add(&mut document, title, title_weight, Some(TITLE));
        }
        if let Some(text) = &text {
            self.add(&mut document, text, text_weight, None);
        }
        for tag in metadata.fields().keywords(TAGS) {
            self.add(
                &mut document,
                &String::from_utf8_lossy(tag),
                tag_weight,
                Some(TAG_WORDS),
            );
        }
        document
    }

    fn add(
        &mut self,
        document: &mut TantivyDocument,
        text: &str,
        weight: u8,
        suggested: Option<Field>,
    ) {
        let folded = words::fold(text);
        let words = words::split(&folded);
        let spaced = || {
            words
                .iter()
                .filter(|word| word.form == Form::Spaced)
                .map(|word| word.text)
        };
        if let Some(field) = suggested {
            let mut terms: String = words.iter().flat_map(|word| [word.text, " "]).collect();
            for word in spaced() {
                for (at, c) in word.char_indices().take(SHORT_PREFIX) {
                    terms.push(PREFIX_MARK);
                    terms.extend([&word[..at + c.len_utf8()], " "]);
                }
            }
            document.add_text(field, terms);
        }
        if weight == 0 {
            return;
        }
        document.add_text(
            SPELLINGS,
            spaced().flat_map(|word| [word, " "]).collect::<String>(),
        );
        // Each copy is a value of its own, so no phrase runs from one into the next.
        let accented = words::accented(text);
        if accented.is_empty() && words.iter().all(|word| word.form != Form::Pair) {
            let stems: String = words
                .iter()
                .map(|word| self.stem(word.text) + " ")
                .collect();
            return (0..weight).for_each(|_| document.add_text(STEMS, &stems));
        }
        let mut tokens = Vec::with_capacity(words.len());
        for word in &words {
            let plain = if word.form == Form::Spaced {
                self.stem(word.text)
            } else {
                word.text.to_owned()
            };
            let own = accented
                .get(word.text)
                .map(|own| self.stem(own))
                .filter(|own| *own != plain);
            tokens.extend(own.into_iter().chain([plain]).map(|text| Token {
                position: word.position,
                text,
                ..Token::default()
            }));
        }
        let tokens = PreTokenizedString {
            text: String::new(),
            tokens,
        };
        for _ in 0..weight {
            document.add_pre_tokenized_text(STEMS, tokens.clone());
        }
    }
}
