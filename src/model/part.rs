//! The parts of an item that can be named.

use super::codec::{Decoded, Encode, Malformed, Reader};
use super::{Error, FieldId, PUBLISH_AT, Registry, Result, TAGS, Wire};

/// Something that an item holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ItemPart {
    Title,
    Text,
    Creator,
    CreatedAt,
    ExpiresAt,
    Vector,
    /// A field of the schema, the tags or the time of publication.
    Field(FieldId),
}

/// The parts that are not in the schema. A part's place here is its stored code, and the codes of
/// fields follow.
const BUILT_IN: [(&str, ItemPart); 7] = [
    ("title", ItemPart::Title),
    ("text", ItemPart::Text),
    ("creator", ItemPart::Creator),
    ("created_at", ItemPart::CreatedAt),
    ("expires_at", ItemPart::ExpiresAt),
    ("vector", ItemPart::Vector),
    ("publish_at", ItemPart::Field(PUBLISH_AT)),
];
/// The gap leaves room for new parts.
const FIRST_FIELD_CODE: usize = 16;

impl Registry {
    /// The part of this name. A field comes first, since the first release let one be called
    /// `publish_at`.
    pub(crate) fn part(&self, name: &str) -> Result<ItemPart> {
        if let Some((field, _)) = Self::find(&self.fields, name) {
            return Ok(ItemPart::Field(field));
        }
        if let Some(&(_, part)) = BUILT_IN.iter().find(|(known, _)| *known == name) {
            return Ok(part);
        }
        let fields = self.fields.iter().map(|(name, _)| name.as_str());
        let known = fields.chain(BUILT_IN.map(|(name, _)| name));
        Err(Error::unknown("field", name, known))
    }
}

impl ItemPart {
    /// Whether every item can have it, whatever the schema.
    pub(crate) fn is_built_in(self) -> bool {
        self == Self::Field(TAGS) || BUILT_IN.iter().any(|(_, part)| *part == self)
    }
}

impl Wire<'_> for ItemPart {
    fn put(&self, out: &mut Vec<u8>) {
        let built_in = BUILT_IN.iter().position(|(_, part)| part == self);
        let code = match (built_in, *self) {
            (None, Self::Field(field)) => FIRST_FIELD_CODE + usize::from(field),
            (code, _) => code.unwrap_or_default(),
        };
        out.put_len(code);
    }

    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        let code: usize = reader.int()?;
        if let Some(&(_, part)) = BUILT_IN.get(code) {
            return Ok(part);
        }
        let field = code
            .checked_sub(FIRST_FIELD_CODE)
            .and_then(|field| field.try_into().ok());
        field.map(Self::Field).ok_or(Malformed)
    }
}
