//! Reading typed words as their synonyms.

use super::readings::{Key, Reader};
use crate::index::text::language::{self, Analyzer};
use crate::index::text::likeness::RESPELLED;
use crate::index::text::postings::Phrase;
use crate::model::Text;
use std::sync::Arc;

/// One word or phrase of a group.
struct Synonym {
    /// Never empty.
    stems: Phrase,
    key: Key,
}

/// A schema's synonyms, ready to be looked up.
pub(crate) struct Synonyms {
    /// What they were made from.
    pub(crate) source: Arc<[Vec<String>]>,
    groups: Vec<Vec<Synonym>>,
    /// For a stem, the synonyms that start with it: the place of each one's group, and its own.
    starting: foldhash::HashMap<Text, Vec<(usize, usize)>>,
}

impl Synonym {
    /// `None` if `text` has no words.
    fn new(text: &str, analyzer: &Analyzer) -> Option<Self> {
        let words = language::query_words(text);
        let stems: Phrase = words
            .iter()
            .map(|it| (it.position, analyzer.stem_of(it)))
            .collect();
        let key = match &words[..] {
            [] => return None,
            [word] => Key::Word {
                spelling: word.text.clone(),
                stem: analyzer.stem_of(word),
            },
            _ => Key::Phrase(stems.clone()),
        };
        Some(Self { stems, key })
    }
}

impl Synonyms {
    pub(crate) fn new(source: &Arc<[Vec<String>]>, analyzer: &Analyzer) -> Self {
        let mut groups = Vec::with_capacity(source.len());
        let mut starting = foldhash::HashMap::<_, Vec<_>>::default();
        for texts in source.iter() {
            let group: Vec<_> = texts
                .iter()
                .filter_map(|it| Synonym::new(it, analyzer))
                .collect();
            for (at, synonym) in group.iter().enumerate() {
                let (_, first) = &synonym.stems[0];
                starting
                    .entry(first.clone())
                    .or_default()
                    .push((groups.len(), at));
            }
            groups.push(group);
        }
        Self {
            source: Arc::clone(source),
            groups,
            starting,
        }
    }
}

/// The most synonyms that one query is given. A word may be in any number of groups.
const MOST_SYNONYMS: usize = 128;

impl Reader<'_> {
    pub(super) fn add_synonyms(&mut self, synonyms: &Synonyms) {
        if synonyms.groups.is_empty() {
            return;
        }
        // What is in quotes means itself.
        let stems: Vec<Option<Text>> = (self.typed.iter())
            .map(|it| (!it.is_quoted).then(|| self.analyzer.stem_of(&it.word)))
            .collect();
        let most = self.readings.len() + MOST_SYNONYMS;
        for (start, first) in stems.iter().enumerate() {
            let starting = first.as_ref().and_then(|it| synonyms.starting.get(it));
            for &(group, own) in starting.into_iter().flatten() {
                let group = &synonyms.groups[group];
                let words = start..start + group[own].stems.len();
                let expected = group[own].stems.iter().map(|(_, stem)| Some(stem));
                let typed = stems.get(words.clone()).unwrap_or_default();
                if !typed.iter().map(Option::as_ref).eq(expected) {
                    continue;
                }
                let others = group.iter().filter(|it| it.stems != group[own].stems);
                for other in others.take(most - self.readings.len()) {
                    self.add(words.clone(), other.key.clone(), RESPELLED);
                }
            }
        }
    }
}
