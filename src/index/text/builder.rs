//! How an item becomes a document.

use super::language::{self, AND, Analyzer, Form, Gap, Language, NameKind, Title, Word, hangul};
use super::layout::{
    self, CREATOR, FIELD_WORDS, ITEM, JOINS, NAME_BYTES, NAMES, SHORT_PREFIX, SPELLINGS, STEMS,
    TAG_WORDS, TITLE,
};
use super::terms::Terms;
use super::values::texts_of;
use crate::model::{
    ItemOrd, ItemPart, Ordinal, Registry, Result, SearchedField, TAGS, TextWeights,
};
use crate::state::{Metadata, ReadGuard, State};
use tantivy::TantivyDocument;
use tantivy::schema::Field;

/// Makes documents.
pub(super) struct DocumentBuilder {
    analyzer: Analyzer,
    weights: TextWeights,
    fields: Vec<SearchedField>,
}

/// A document that is being made.
struct Draft<'b> {
    analyzer: &'b Analyzer,
    document: TantivyDocument,
}

impl DocumentBuilder {
    pub(super) fn new(registry: &Registry) -> Self {
        Self {
            analyzer: Language::new(registry.settings.language()).analyzer(),
            weights: registry.settings.text_weights(),
            fields: registry.searched.clone(),
        }
    }

    /// The document of an item as it is now. `None` if it has nothing to be found by.
    pub(super) fn document(&self, item: ItemOrd, state: &State) -> Result<Option<TantivyDocument>> {
        let mut draft = Draft {
            analyzer: &self.analyzer,
            document: TantivyDocument::new(),
        };
        let has_text = ReadGuard::scope(|guard| {
            let Some(metadata) = state.items.get_metadata(item, guard) else {
                return Ok(false);
            };
            self.add_metadata(&mut draft, &metadata, state, guard);
            Ok(metadata.has_text)
        })?;
        if has_text && self.weights.text > 0 {
            let body = state.bodies.get(item)?;
            let words = language::split(body.text().unwrap_or_default());
            draft.add_searched(&words, self.weights.text);
        }
        let mut document = draft.document;
        if document.len() == 0 && !has_text {
            return Ok(None);
        }
        document.add_u64(ITEM, item.get().into());
        Ok(Some(document))
    }

    fn add_metadata(
        &self,
        draft: &mut Draft<'_>,
        metadata: &Metadata,
        state: &State,
        guard: &ReadGuard,
    ) {
        if let Some(title) = &metadata.title {
            draft.add_title(title, self.weights.title);
        }
        for tag in texts_of(ItemPart::Field(TAGS), metadata, state, guard) {
            let words = language::split(&tag);
            draft.add_words(TAG_WORDS, &words);
            draft.add_keyword(&words, self.weights.tags);
        }
        for field in &self.fields {
            for text in texts_of(field.part, metadata, state, guard) {
                let words = language::split(&text);
                draft.add_words(FIELD_WORDS, &words);
                draft.add_keyword(&words, field.weight);
                if let Some(creator) = metadata.creator.filter(|_| field.part == ItemPart::Creator)
                {
                    draft.document.add_u64(CREATOR, creator.get().into());
                }
            }
        }
    }
}

impl Draft<'_> {
    fn add(&mut self, field: Field, terms: &Terms) {
        if !terms.as_str().is_empty() {
            self.document.add_text(field, terms.as_str());
        }
    }

    fn add_title(&mut self, text: &str, weight: u8) {
        let title = Title::new(text, self.analyzer);
        self.add_words(TITLE, &title.words);
        if weight == 0 {
            return;
        }
        // A phrase is looked for as it is written, and not as it is said.
        self.add_searched(&language::split(text), weight);
        self.add(JOINS, &joins(&title.words));
        let mut names = Terms::default();
        for name in &title.names {
            let letters = title.run_together(name);
            let is_lesser = name.kind == NameKind::Lesser;
            if !is_lesser {
                names.push(&layout::length_term(name.positions.len()));
            }
            if letters.len() <= NAME_BYTES {
                names.push(&if is_lesser {
                    layout::lesser_name_term(&letters)
                } else {
                    letters.into()
                });
            }
        }
        self.add(NAMES, &names);
    }

    /// Adds a tag, or a value of a field.
    fn add_keyword(&mut self, words: &[Word], weight: u8) {
        if weight > 0 {
            self.add_searched(words, weight);
            self.add(JOINS, &joins(words));
        }
    }

    fn add_searched(&mut self, words: &[Word], weight: u8) {
        let mut stems = Terms::default();
        for word in words {
            for (at, stem) in self.analyzer.stems_of(word).iter().enumerate() {
                if at == 0 && word.form != Form::Pair {
                    stems.push(stem);
                } else {
                    stems.push_beside(stem);
                }
            }
        }
        // Each copy is a value of its own, so no phrase runs from one into the next.
        for _ in 0..weight {
            self.add(STEMS, &stems);
        }
        self.add_spellings(words);
    }

    /// Adds what the words are completed and corrected from.
    fn add_spellings(&mut self, words: &[Word]) {
        let mut spellings = Terms::default();
        for word in words {
            if word.form == Form::Spaced || word.text.chars().all(hangul::is_syllable) {
                spellings.push(&layout::spelling(word));
            }
            for variant in &word.variants {
                spellings.push(&layout::variant_spelling(variant));
            }
        }
        self.add(SPELLINGS, &spellings);
    }

    /// Adds the words of the title, a tag or a searchable field to the `field` for those.
    fn add_words(&mut self, field: Field, words: &[Word]) {
        let mut terms = Terms::default();
        for word in words {
            for text in word.spellings() {
                terms.push(text);
            }
            if word.form != Form::Spaced {
                continue;
            }
            if word.written.is_some() {
                terms.push(&layout::spelling(word));
            }
            for stem in self.analyzer.stems_of(word) {
                if stem != word.text {
                    terms.push(&layout::stem_term(&stem));
                }
            }
            for text in word.spellings() {
                for (at, letter) in text.char_indices().take(SHORT_PREFIX) {
                    terms.push(&layout::prefix_term(&text[..at + letter.len_utf8()]));
                }
            }
        }
        self.add(field, &terms);
    }
}

/// Each two neighbours among `words`.
fn joins(words: &[Word]) -> Terms {
    let mut terms = Terms::default();
    let mut join = |a: &Word, b: &Word| terms.push(&(a.text.clone() + " " + b.text.as_str()));
    let is_next = |a: &Word, b: &Word| {
        a.form == Form::Spaced && b.form == Form::Spaced && b.gap != Gap::Start
    };
    for stretch in words.chunk_by(is_next) {
        for pair in stretch.windows(2) {
            join(&pair[0], &pair[1]);
        }
        // "R&B" is also typed without its sign.
        for three in stretch
            .windows(3)
            .filter(|it| it[1].text == AND && it[1].gap == Gap::Tight)
        {
            join(&three[0], &three[2]);
        }
    }
    terms
}
