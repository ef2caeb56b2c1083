//! The definitions of text search: its synonyms, and the fields that it covers.

use super::{Registry, TextWeights};
use crate::model::{Error, FieldType, ItemPart, Result, TAGS, Text, limits};

/// A field whose values are searched, or the creator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SearchedField {
    pub(crate) name: Text,
    pub(crate) part: ItemPart,
    /// How many times each of its words counts.
    pub(crate) weight: u8,
}

impl Registry {
    pub(crate) fn searches_creators(&self) -> bool {
        self.searched
            .iter()
            .any(|field| field.part == ItemPart::Creator)
    }

    pub(super) fn define_synonyms(&mut self, groups: &[Vec<String>]) -> Result<()> {
        for group in groups {
            if group.len() < 2 {
                let problem =
                    format!("{group:?} has no two words or phrases; add to it, or drop it");
                return Err(Error::invalid("synonyms", problem));
            }
            Error::bound("a group of synonyms", group.len(), limits::SYNONYMS)?;
            for synonym in group {
                Self::check_name("synonym", synonym.trim())?;
            }
        }
        let bytes = groups.iter().flatten().map(String::len).sum();
        Error::bound("the length of all synonyms", bytes, limits::SYNONYM_BYTES)?;
        self.synonyms = groups.into();
        Ok(())
    }

    /// With a `weight` of 0, the field is no longer searched.
    pub(super) fn define_searched(&mut self, name: &str, weight: u8) -> Result<()> {
        let part = self.part(name)?;
        let refuse = |problem: &str| {
            Err(Error::invalid(
                "searchable field",
                format!("{name:?} {problem}"),
            ))
        };
        let has_words = match part {
            ItemPart::Title | ItemPart::Text | ItemPart::Field(TAGS) => {
                return refuse("is searched anyway; set the text weights instead");
            }
            ItemPart::Creator => true,
            ItemPart::Field(field) => matches!(
                self.fields.get(usize::from(field)),
                Some((
                    _,
                    FieldType::Keyword | FieldType::Keywords | FieldType::Number
                ))
            ),
            ItemPart::CreatedAt | ItemPart::ExpiresAt | ItemPart::Vector => false,
        };
        if !has_words {
            return refuse("has no words; name keywords, a number or the creator");
        }
        if weight > TextWeights::MAX {
            return refuse(&format!("needs a weight from 0 to {}", TextWeights::MAX));
        }
        self.searched.retain(|field| field.name != name);
        if weight > 0 {
            let name = name.into();
            self.searched.push(SearchedField { name, part, weight });
        }
        // Another order would have the index made anew.
        self.searched.sort_by(|a, b| a.name.cmp(&b.name));
        let count = self.searched.len();
        Error::bound(
            "the number of searchable fields",
            count,
            limits::SEARCHED_FIELDS,
        )
    }
}
