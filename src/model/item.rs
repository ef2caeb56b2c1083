//! The things that are ranked.

use super::value::check_keywords;
use super::{Error, Id, Result, Timestamp, Value, limits};
use std::collections::BTreeMap;

/// A piece of content. Only the id is required.
///
/// ```
/// # use ebbdb::Item;
/// let item = Item::new("post-1")
///     .creator("ana")
///     .title("Modal jazz")
///     .tags(["jazz"])
///     .field("year", 1959);
/// assert_eq!(item.tags, ["jazz"]);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Item {
    /// The item's id.
    pub id: Id,
    /// Searched, suggested, and returned with each hit.
    pub title: Option<String>,
    /// Searched, and kept on disk.
    pub text: Option<String>,
    /// Who made it. Creators and users share one space of ids.
    pub creator: Option<Id>,
    /// Searched, suggested, filtered on, and learned from.
    pub tags: Vec<String>,
    /// When it was made. An item with no date ranks as older than any other.
    ///
    /// A date more than five minutes in the future is kept, and filters on `created_at` see it.
    /// The item ranks and ages by the date that it had before, or if it had none, by when it
    /// was put.
    pub created_at: Option<Timestamp>,
    /// No query returns it before this time. It ranks and ages from then, if that is later than
    /// its creation.
    pub publish_at: Option<Timestamp>,
    /// From this time on, no query returns it.
    pub expires_at: Option<Timestamp>,
    /// Its embedding. Every vector in a database has the same length.
    pub vector: Option<Vec<f32>>,
    /// Further values for filters and scores.
    pub fields: BTreeMap<String, Value>,
}

impl Item {
    /// An item with nothing but an id.
    pub fn new(id: impl Into<Id>) -> Self {
        Self {
            id: id.into(),
            title: None,
            text: None,
            creator: None,
            tags: Vec::new(),
            created_at: None,
            publish_at: None,
            expires_at: None,
            vector: None,
            fields: BTreeMap::new(),
        }
    }

    /// Sets the title.
    #[must_use]
    pub fn title(self, title: impl Into<String>) -> Self {
        Self {
            title: Some(title.into()),
            ..self
        }
    }

    /// Sets the body text.
    #[must_use]
    pub fn text(self, text: impl Into<String>) -> Self {
        Self {
            text: Some(text.into()),
            ..self
        }
    }

    /// Sets the creator.
    #[must_use]
    pub fn creator(self, creator: impl Into<Id>) -> Self {
        Self {
            creator: Some(creator.into()),
            ..self
        }
    }

    /// Sets the tags. A repeated tag is kept once.
    #[must_use]
    pub fn tags(self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            tags: tags.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Sets the time of creation.
    #[must_use]
    pub fn created_at(self, time: impl Into<Timestamp>) -> Self {
        Self {
            created_at: Some(time.into()),
            ..self
        }
    }

    /// Sets the time of publication.
    #[must_use]
    pub fn publish_at(self, time: impl Into<Timestamp>) -> Self {
        Self {
            publish_at: Some(time.into()),
            ..self
        }
    }

    /// Sets the time of expiry.
    #[must_use]
    pub fn expires_at(self, time: impl Into<Timestamp>) -> Self {
        Self {
            expires_at: Some(time.into()),
            ..self
        }
    }

    /// Sets the embedding.
    #[must_use]
    pub fn vector(self, vector: impl Into<Vec<f32>>) -> Self {
        Self {
            vector: Some(vector.into()),
            ..self
        }
    }

    /// Sets a field. A field's first value fixes its type.
    #[must_use]
    pub fn field(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.fields.insert(name.into(), value.into());
        self
    }

    /// Checks what can be checked without the schema.
    pub(crate) fn check(&self) -> Result<()> {
        self.id.check("item id")?;
        if let Some(creator) = &self.creator {
            creator.check("creator id")?;
        }
        if let Some(title) = &self.title {
            Error::bound("a title's length", title.len(), limits::TITLE_BYTES)?;
        }
        if let Some(text) = &self.text {
            Error::bound("a text's length", text.len(), limits::TEXT_BYTES)?;
        }
        check_keywords(&self.tags)?;
        if let Some(time) = self.created_at {
            time.check("created_at")?;
        }
        if let Some(time) = self.publish_at {
            time.check("publish_at")?;
        }
        if let Some(time) = self.expires_at {
            time.check("expires_at")?;
        }
        for (name, value) in &self.fields {
            value.check(name)?;
        }
        Ok(())
    }
}
