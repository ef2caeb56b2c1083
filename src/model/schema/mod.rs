//! Definitions: signal kinds, fields, cohorts, profiles and the settings of search.

mod file;
mod kind;
mod profile;
mod registry;
mod searched;
mod settings;
mod stored;

pub use kind::{Durability, Polarity, SignalKind};
pub use profile::{Candidates, Profile};
pub use settings::{Metric, VectorStorage};

pub(crate) use kind::{DEFAULT_HALF_LIVES, DISLIKE, IMPRESSION, KindId, LIKE};
pub(super) use registry::RESERVED_FIELDS;
pub(crate) use registry::{Cohort, FieldOwner, Registry, StoredProfile};
pub(crate) use searched::SearchedField;
pub(crate) use settings::{Settings, TextWeights};

use super::{FieldType, Filter, Result};

/// A set of definitions.
///
/// None is needed to start. [`Db::define`](crate::Db::define) adds these to what the database
/// has, replacing definitions of the same name, and [`Db::schema`](crate::Db::schema) returns
/// them all.
///
/// ```
/// # use ebbdb::{FieldType, Filter, Profile, Schema, SignalKind};
/// let schema = Schema::new()
///     .signal(SignalKind::new("like").once_per_user(true))
///     .attribute("country", FieldType::Keyword)
///     .cohort("uk", Filter::field("country").is("GB"))
///     .profile(Profile::new(
///         "home",
///         "decayed(view, 24h) + 4 * decayed(like, 7d)",
///     ));
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Schema {
    /// Kinds of signal.
    pub signals: Vec<SignalKind>,
    /// Fields of items.
    pub fields: Vec<(String, FieldType)>,
    /// Attributes of users.
    pub attributes: Vec<(String, FieldType)>,
    /// Named groups of users.
    pub cohorts: Vec<(String, Filter)>,
    /// Custom ways to rank.
    pub profiles: Vec<Profile>,
    /// The fields that text search covers, each with its weight.
    pub searchable: Vec<(String, u8)>,
    /// Groups of words and phrases that mean the same. `None` leaves a database's as they are.
    pub synonyms: Option<Vec<Vec<String>>>,
    pub(crate) settings: Settings,
}

impl Schema {
    /// No definitions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a schema file.
    pub fn from_toml(text: &str) -> Result<Self> {
        file::read(text)
    }

    /// Writes a schema file that [`Schema::from_toml`] reads back.
    pub fn to_toml(&self) -> String {
        file::write(self)
    }

    /// Adds a kind of signal.
    #[must_use]
    pub fn signal(mut self, kind: SignalKind) -> Self {
        self.signals.push(kind);
        self
    }

    /// Declares a field, so that filters and profiles can name it before any item has it.
    #[must_use]
    pub fn field(mut self, name: impl Into<String>, field_type: FieldType) -> Self {
        self.fields.push((name.into(), field_type));
        self
    }

    /// Declares a user attribute, so that cohorts can name it before any user has it.
    #[must_use]
    pub fn attribute(mut self, name: impl Into<String>, field_type: FieldType) -> Self {
        self.attributes.push((name.into(), field_type));
        self
    }

    /// Adds a cohort: the users whose attributes pass `filter`.
    #[must_use]
    pub fn cohort(mut self, name: impl Into<String>, filter: Filter) -> Self {
        self.cohorts.push((name.into(), filter));
        self
    }

    /// Adds a profile.
    #[must_use]
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profiles.push(profile);
        self
    }

    /// Sets the language whose words text search stems: `"english"` by default, or `"none"`.
    #[must_use]
    pub fn language(mut self, language: impl Into<String>) -> Self {
        self.settings.language = Some(language.into());
        self
    }

    /// Sets how many times, from 0 to 10, a word counts in the title, the text and the tags. The
    /// default is 2, 1 and 2.
    #[must_use]
    pub fn text_weights(mut self, title: u8, text: u8, tags: u8) -> Self {
        self.settings.text_weights = Some(TextWeights { title, text, tags });
        self
    }

    /// Has text search cover a field of keywords or numbers, or the `"creator"`. Each of its words
    /// counts `weight` times, up to 10, where one of the title counts twice. A weight of 0 takes the
    /// field out again.
    ///
    /// The field must be [declared](Self::field), or on some item. A change rebuilds the text index.
    #[must_use]
    pub fn searchable(mut self, field: impl Into<String>, weight: u8) -> Self {
        self.searchable.push((field.into(), weight));
        self
    }

    /// Sets the synonyms, in place of all earlier ones. A search for any word or phrase of a group
    /// also finds the others. They hold from the next query on, with no rebuilding.
    ///
    /// ```
    /// # use ebbdb::Schema;
    /// let schema = Schema::new().synonyms([["tv", "television"], ["nyc", "new york"]]);
    /// ```
    #[must_use]
    pub fn synonyms(
        mut self,
        groups: impl IntoIterator<Item = impl IntoIterator<Item = impl Into<String>>>,
    ) -> Self {
        let groups = groups.into_iter();
        let owned = groups.map(|group| group.into_iter().map(Into::into).collect());
        self.synonyms = Some(owned.collect());
        self
    }

    /// Sets the length of vectors, which is otherwise that of the first one. It cannot change.
    #[must_use]
    pub fn vector_dimensions(mut self, dimensions: usize) -> Self {
        self.settings.dimensions = Some(dimensions);
        self
    }

    /// Sets how vectors are compared: by cosine, unless this says otherwise.
    #[must_use]
    pub fn vector_metric(mut self, metric: Metric) -> Self {
        self.settings.metric = Some(metric);
        self
    }

    /// Sets how the index holds vectors: as half floats, unless this says otherwise.
    #[must_use]
    pub fn vector_storage(mut self, storage: VectorStorage) -> Self {
        self.settings.storage = Some(storage);
        self
    }

    /// Sets the share of `for_you`, from 0 to 0.5, that goes to new items. The default is 0.05.
    ///
    /// Without repeats, every tenth place also goes to the item nearest the user's own, popular or
    /// not. A share of 0 turns that off too, and leaves the feed in the order of its scores.
    #[must_use]
    pub fn exploration(mut self, share: f64) -> Self {
        self.settings.exploration = Some(share);
        self
    }

    /// Stops or resumes the learning of `for_you`'s weights. Users' tastes keep updating.
    #[must_use]
    pub fn freeze_weights(mut self, frozen: bool) -> Self {
        self.settings.frozen = Some(frozen);
        self
    }
}
