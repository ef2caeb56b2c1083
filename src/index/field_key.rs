//! What an index of the items' values is about.

use super::ItemVersion;
use crate::model::{CreatorOrd, FieldId, Number, Ordinal, StoredValue};
use crate::state::Metadata;
use smallvec::SmallVec;

/// A field, or something else about an item that can be filtered or counted as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FieldKey {
    Field(FieldId),
    Creator,
    /// The time that an item ages from.
    Created,
    /// Its time of creation as it was given.
    StatedCreation,
    /// 1 for an item that has a vector.
    HasVector,
}

/// A keyword, a creator's ordinal, or the word for a boolean.
pub(crate) type Term = SmallVec<[u8; 16]>;
pub(super) type Terms = SmallVec<[Term; 4]>;

#[inline]
pub(crate) fn creator_term(creator: CreatorOrd) -> [u8; 4] {
    creator.get().to_le_bytes()
}

pub(crate) fn boolean_term(flag: bool) -> &'static [u8] {
    if flag { b"true" } else { b"false" }
}

/// The reverse of [`creator_term`].
pub(crate) fn creator_of_term(term: &[u8]) -> Option<CreatorOrd> {
    Some(CreatorOrd::new(u32::from_le_bytes(term.try_into().ok()?)))
}

impl FieldKey {
    /// The terms that an item is filed under. A number has none.
    pub(super) fn terms(self, version: ItemVersion<'_>) -> Terms {
        let Some(metadata) = version.metadata else {
            return SmallVec::new();
        };
        let term = |value: StoredValue<'_>| match value {
            StoredValue::Keyword(keyword) => Some(Term::from_slice(keyword)),
            StoredValue::Boolean(flag) => Some(Term::from_slice(boolean_term(flag))),
            StoredValue::Number(_) | StoredValue::Time(_) => None,
        };
        match self {
            Self::Field(field) => metadata.fields().values(field).filter_map(term).collect(),
            Self::Creator => {
                let term = metadata.creator.map(creator_term);
                term.iter().map(|term| Term::from_slice(term)).collect()
            }
            Self::Created | Self::StatedCreation | Self::HasVector => SmallVec::new(),
        }
    }

    /// An item's number, as a filter sees it.
    pub(super) fn number(self, version: ItemVersion<'_>) -> Option<Number> {
        let created = version.header.created;
        match self {
            Self::Field(field) => version.metadata?.fields().values(field).next()?.exact(),
            Self::Created => created.map(Number::time),
            Self::StatedCreation => {
                let stated = |metadata: &Metadata| metadata.stated_creation(version.header);
                version.metadata.map_or(created, stated).map(Number::time)
            }
            Self::HasVector => version
                .metadata?
                .sketch
                .as_ref()
                .and(Some(Number::float(1.0))),
            Self::Creator => None,
        }
    }
}
