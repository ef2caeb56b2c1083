//! The schema in force: every definition, with its id and its compiled form.

use super::kind::BUILT_IN;
use super::{
    Candidates, IMPRESSION, KindId, Polarity, Profile, Schema, SearchedField, Settings, SignalKind,
};
use crate::model::{
    Definition, Error, FieldId, FieldType, Filter, KindSet, Micros, Predicate, Result, Score, Text,
    format_duration, limits, parse_filter, parse_score,
};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Names that an item has of its own.
pub(in crate::model) const RESERVED_FIELDS: [&str; 8] = [
    "id",
    "title",
    "text",
    "creator",
    "tags",
    "created_at",
    "expires_at",
    "vector",
];

/// Whose fields are meant. Those of a user are called attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FieldOwner {
    Item,
    User,
}

/// A named group of users, with its filter compiled.
#[derive(Clone, Debug)]
pub(crate) struct Cohort {
    pub(crate) name: Text,
    pub(crate) filter: Filter,
    /// The value of [`Registry::cohort_epoch`] that this definition made.
    pub(crate) epoch: u32,
    pub(crate) predicate: Predicate,
}

impl Cohort {
    /// What holds the place of a cohort that has been removed. It has no name, and nobody is in it.
    pub(super) fn vacant(epoch: u32) -> Self {
        Self {
            name: Text::default(),
            filter: Filter::single(String::new()),
            epoch,
            predicate: Predicate::Any(Vec::new()),
        }
    }

    pub(crate) fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }

    pub(super) fn definition(&self) -> (String, Filter) {
        (self.name.to_string(), self.filter.clone())
    }

    fn is_defined_like(&self, other: &Self) -> bool {
        self.name == other.name && self.predicate == other.predicate
    }
}

/// A custom profile, with its score and filter compiled.
#[derive(Debug)]
pub(crate) struct StoredProfile {
    pub(crate) profile: Profile,
    /// With each parameter at its default.
    pub(crate) score: Score,
    pub(crate) parameters: Vec<Text>,
    pub(crate) filter: Option<Predicate>,
}

/// The schema in force. Kinds, fields and cohorts never move, so their places serve as ids.
#[derive(Clone, Debug)]
pub(crate) struct Registry {
    pub(crate) kinds: Vec<SignalKind>,
    pub(crate) fields: Vec<(Text, FieldType)>,
    pub(crate) attributes: Vec<(Text, FieldType)>,
    pub(crate) cohorts: Vec<Cohort>,
    pub(crate) profiles: Vec<Arc<StoredProfile>>,
    /// Sorted by name.
    pub(crate) searched: Vec<SearchedField>,
    pub(crate) synonyms: Arc<[Vec<String>]>,
    pub(crate) settings: Settings,
}

impl Default for Registry {
    fn default() -> Self {
        Self {
            kinds: BUILT_IN
                .iter()
                .map(|(name, _)| SignalKind::new(*name))
                .collect(),
            fields: vec![("tags".into(), FieldType::Keywords)],
            attributes: Vec::new(),
            cohorts: Vec::new(),
            profiles: Vec::new(),
            searched: Vec::new(),
            synonyms: Arc::default(),
            settings: Settings::default(),
        }
    }
}

/// Replaces the element that `same` finds, or adds one.
fn upsert<T>(list: &mut Vec<T>, value: T, same: impl Fn(&T, &T) -> bool) {
    match list.iter().position(|present| same(present, &value)) {
        Some(at) => list[at] = value,
        None => list.push(value),
    }
}

impl Registry {
    /// A new one goes at the end. See [`Self::is_reserved_profile`].
    pub(crate) const BUILT_IN_PROFILES: [&str; 11] = [
        "trending",
        "top",
        "new",
        "hot",
        "best",
        "controversial",
        "rising",
        "following",
        "shuffle",
        "for_you",
        "related",
    ];

    /// Whether no custom profile may have this name. That holds only for the profiles of the first
    /// release. An application may be using the name of any later one, and its profile then wins.
    pub(crate) fn is_reserved_profile(name: &str) -> bool {
        const IN_FIRST_RELEASE: usize = 11;
        Self::BUILT_IN_PROFILES[..IN_FIRST_RELEASE].contains(&name)
    }

    pub(crate) fn check_name(what: &'static str, name: &str) -> Result<()> {
        if name.is_empty() || name.contains(char::is_control) {
            return Err(Error::invalid(
                what,
                format!("{name:?} is empty or holds a control character"),
            ));
        }
        Error::bound(what, name.len(), limits::NAME_BYTES)
    }

    pub(crate) fn kind_names(&self) -> impl Iterator<Item = &str> {
        self.kinds.iter().map(|kind| kind.name.as_str())
    }

    #[inline]
    pub(crate) fn kind_id(&self, name: &str) -> Result<KindId> {
        match self.kind_names().position(|known| known == name) {
            Some(at) => Ok(at as KindId),
            None => Err(Error::unknown("signal kind", name, self.kind_names())),
        }
    }

    #[inline]
    pub(crate) fn has_kind(&self, kind: KindId) -> bool {
        usize::from(kind) < self.kinds.len()
    }

    /// The kind that says only that a user was shown an item: `impression`, unless that has been
    /// made positive.
    #[inline]
    pub(crate) fn showing_kind(&self) -> Option<KindId> {
        let impression = self.kinds.get(usize::from(IMPRESSION))?;
        (impression.polarity != Polarity::Positive).then_some(IMPRESSION)
    }

    /// The cohorts that have not been removed.
    fn named_cohorts(&self) -> impl Iterator<Item = &Cohort> {
        self.cohorts.iter().filter(|cohort| !cohort.is_vacant())
    }

    fn find_cohort(&self, name: &str) -> Option<usize> {
        let is_named = |cohort: &Cohort| cohort.name == name && !cohort.is_vacant();
        self.cohorts.iter().position(is_named)
    }

    pub(crate) fn cohort_id(&self, name: &str) -> Result<u8> {
        let names = self.named_cohorts().map(|cohort| cohort.name.as_str());
        match self.find_cohort(name) {
            Some(at) => Ok(at as u8),
            None => Err(Error::unknown("cohort", name, names)),
        }
    }

    /// Whether `next` keeps every id that this has given.
    pub(crate) fn is_extended_by(&self, next: &Self) -> bool {
        next.kinds.len() >= self.kinds.len() && next.cohorts.len() >= self.cohorts.len()
    }

    /// Whether every event would count in the same tables, and the same way, under `other`.
    pub(crate) fn counts_alike(&self, other: &Self) -> bool {
        let same_kind = |(a, b): (&SignalKind, &SignalKind)| {
            a.half_lives == b.half_lives && a.once_per_user == b.once_per_user
        };
        let same_cohort =
            |(a, b): (&Cohort, &Cohort)| a.epoch == b.epoch && a.predicate == b.predicate;
        self.kinds.len() == other.kinds.len()
            && self.cohorts.len() == other.cohorts.len()
            && self.kinds.iter().zip(&other.kinds).all(same_kind)
            && self.cohorts.iter().zip(&other.cohorts).all(same_cohort)
    }

    /// How many times a cohort has been defined or removed.
    pub(crate) fn cohort_epoch(&self) -> u32 {
        self.cohorts
            .iter()
            .map(|cohort| cohort.epoch)
            .max()
            .unwrap_or(0)
    }

    /// Finds `name` among fields or attributes.
    pub(crate) fn find(declared: &[(Text, FieldType)], name: &str) -> Option<(FieldId, FieldType)> {
        let at = declared.iter().position(|(known, _)| known == name)?;
        let (_, field_type) = declared[at];
        Some((at as FieldId, field_type))
    }

    /// The fields of items, or the attributes of users.
    pub(crate) fn fields_of(&self, owner: FieldOwner) -> &[(Text, FieldType)] {
        match owner {
            FieldOwner::Item => &self.fields,
            FieldOwner::User => &self.attributes,
        }
    }

    /// Finds an item field that a query names.
    pub(crate) fn field(&self, name: &str) -> Result<(FieldId, FieldType)> {
        let known = self.fields.iter().map(|(name, _)| name.as_str());
        Self::find(&self.fields, name).ok_or_else(|| Error::unknown("field", name, known))
    }

    /// Every half-life that one of `kinds` keeps.
    pub(crate) fn half_lives(&self, kinds: KindSet) -> impl Iterator<Item = Micros> {
        let included = match kinds {
            KindSet::One(kind) => self
                .kinds
                .get(usize::from(kind)..=usize::from(kind))
                .unwrap_or_default(),
            _ => &self.kinds,
        };
        included.iter().flat_map(SignalKind::half_life_micros)
    }

    pub(crate) fn check_half_life(&self, kinds: KindSet, half_life: Micros) -> Result<()> {
        if self.half_lives(kinds).any(|kept| kept == half_life) {
            return Ok(());
        }
        let spell = |length: Micros| format_duration(length.to_duration());
        let distinct: BTreeSet<Micros> = self.half_lives(kinds).collect();
        let kept: Vec<String> = distinct.into_iter().map(spell).collect();
        Err(Error::invalid(
            "half-life",
            format!(
                "{} is not kept; use one of {}, or define the signal kind with it",
                spell(half_life),
                kept.join(", ")
            ),
        ))
    }

    /// Adds an item field or a user attribute, or checks that the one of that name holds this type.
    pub(crate) fn declare(
        &mut self,
        owner: FieldOwner,
        name: &str,
        field_type: FieldType,
    ) -> Result<()> {
        let (declared, reserved) = match owner {
            FieldOwner::Item => (&mut self.fields, &RESERVED_FIELDS[..]),
            FieldOwner::User => (&mut self.attributes, &["id"][..]),
        };
        if reserved.contains(&name) {
            return Err(Error::invalid(
                "field",
                format!("the name {name:?} is built in; use its own setter, or another name"),
            ));
        }
        match Self::find(declared, name) {
            Some((_, fixed)) if fixed.holds(field_type) => Ok(()),
            Some((_, fixed)) => Err(Error::invalid(
                "field",
                format!(
                    "{name:?} has the type {fixed}, not {field_type}; convert the value, or use \
                     another name"
                ),
            )),
            None => {
                Self::check_name("field name", name)?;
                // An item's tags are in the list, but do not count toward the limit.
                let built_in = usize::from(owner == FieldOwner::Item);
                let count = declared.len() + 1 - built_in;
                Error::bound("the number of fields", count, limits::FIELDS)?;
                declared.push((name.into(), field_type));
                // From now on a filter means the field by that name, as it will after an opening.
                if name == "publish_at" {
                    self.compile_profiles_again()?;
                }
                Ok(())
            }
        }
    }

    fn compile_profiles_again(&mut self) -> Result<()> {
        let again = self
            .profiles
            .iter()
            .map(|stored| self.compile(&stored.profile).map(Arc::new));
        self.profiles = again.collect::<Result<_>>()?;
        Ok(())
    }

    /// Adds or replaces what `schema` defines. After an error, `self` must be thrown away.
    pub(crate) fn extend(&mut self, schema: &Schema) -> Result<()> {
        for kind in &schema.signals {
            self.define_kind(kind)?;
        }
        for (name, field_type) in &schema.fields {
            self.declare(FieldOwner::Item, name, *field_type)?;
        }
        for (name, field_type) in &schema.attributes {
            self.declare(FieldOwner::User, name, *field_type)?;
        }
        self.settings.merge(&schema.settings)?;
        for (name, weight) in &schema.searchable {
            self.define_searched(name, *weight)?;
        }
        if let Some(groups) = &schema.synonyms {
            self.define_synonyms(groups)?;
        }
        for (name, filter) in &schema.cohorts {
            self.define_cohort(name, filter)?;
        }
        for profile in &schema.profiles {
            self.define_profile(profile)?;
        }
        // A kind may have lost a half-life that a stored profile reads.
        if !schema.signals.is_empty() {
            self.compile_profiles_again()?;
        }
        Ok(())
    }

    fn define_kind(&mut self, kind: &SignalKind) -> Result<()> {
        Self::check_name("signal kind", &kind.name)?;
        kind.check()?;
        let distinct: BTreeSet<Micros> = kind.half_life_micros().collect();
        let kind = kind
            .clone()
            .half_lives(distinct.into_iter().map(Micros::to_duration));
        upsert(&mut self.kinds, kind, |a, b| a.name == b.name);
        Error::bound(
            "the number of signal kinds",
            self.kinds.len(),
            limits::KINDS,
        )
    }

    /// Compiles a cohort whose definition makes this `epoch`.
    pub(super) fn compile_cohort(&self, name: &str, filter: &Filter, epoch: u32) -> Result<Cohort> {
        Self::check_name("cohort name", name)?;
        Ok(Cohort {
            name: name.into(),
            filter: filter.clone(),
            epoch,
            predicate: parse_filter(filter.as_str(), self, FieldOwner::User)?,
        })
    }

    fn define_cohort(&mut self, name: &str, filter: &Filter) -> Result<()> {
        let cohort = self.compile_cohort(name, filter, self.cohort_epoch() + 1)?;
        let vacancy = || self.cohorts.iter().position(Cohort::is_vacant);
        match self.find_cohort(name).or_else(vacancy) {
            // Repeating a definition must not start a new epoch, which would have the cohort
            // counted again.
            Some(at) if self.cohorts[at].is_defined_like(&cohort) => {}
            Some(at) => self.cohorts[at] = cohort,
            None => self.cohorts.push(cohort),
        }
        Error::bound("the number of cohorts", self.cohorts.len(), limits::COHORTS)
    }

    pub(crate) fn defines(&self, definition: Definition, name: &str) -> bool {
        match definition {
            Definition::Profile => self.profiles.iter().any(|it| it.profile.name == name),
            Definition::Cohort => self.find_cohort(name).is_some(),
        }
    }

    pub(crate) fn remove(&mut self, definition: Definition, name: &str) {
        match definition {
            Definition::Profile => self.profiles.retain(|it| it.profile.name != name),
            Definition::Cohort => {
                if let Some(at) = self.find_cohort(name) {
                    // With a new epoch, no earlier event counts in this place any more.
                    self.cohorts[at] = Cohort::vacant(self.cohort_epoch() + 1);
                }
            }
        }
    }

    fn define_profile(&mut self, profile: &Profile) -> Result<()> {
        let compiled = Arc::new(self.compile(profile)?);
        upsert(&mut self.profiles, compiled, |a, b| {
            a.profile.name == b.profile.name
        });
        Error::bound(
            "the number of profiles",
            self.profiles.len(),
            limits::PROFILES,
        )
    }

    pub(crate) fn compile(&self, profile: &Profile) -> Result<StoredProfile> {
        Self::check_name("profile name", &profile.name)?;
        if Self::is_reserved_profile(&profile.name) {
            return Err(Error::invalid(
                "profile name",
                format!("{:?} is built in; choose another", profile.name),
            ));
        }
        Error::bound("the number of pins", profile.pins.len(), limits::PINS)?;
        for pin in &profile.pins {
            pin.check("pinned id")?;
        }
        if let Candidates::Newest(count) | Candidates::Trending(count) = profile.candidates {
            Error::bound("the number of candidates", count, limits::CURSOR_DEPTH)?;
        }
        let has_no_candidates = matches!(
            profile.candidates,
            Candidates::Newest(0) | Candidates::Trending(0)
        );
        if profile.max_per_creator == Some(0) || has_no_candidates {
            return Err(Error::invalid(
                "profile",
                "a cap or a number of candidates must be at least 1",
            ));
        }
        let filter = match &profile.filter {
            Some(filter) => Some(parse_filter(filter.as_str(), self, FieldOwner::Item)?),
            None => None,
        };
        let (score, parameters) = parse_score(&profile.score, self, &[])?;
        Ok(StoredProfile {
            profile: profile.clone(),
            score,
            parameters,
            filter,
        })
    }

    /// Every definition. Extending a new registry with it gives the same ids of kinds and fields.
    pub(crate) fn to_schema(&self) -> Schema {
        let named = |declared: &[(Text, FieldType)]| {
            declared
                .iter()
                .map(|(name, field_type)| (name.to_string(), *field_type))
                .collect()
        };
        Schema {
            signals: self.kinds.clone(),
            // The tags come first, and every database has them.
            fields: named(&self.fields[1..]),
            attributes: named(&self.attributes),
            cohorts: self.named_cohorts().map(Cohort::definition).collect(),
            profiles: self
                .profiles
                .iter()
                .map(|stored| stored.profile.clone())
                .collect(),
            searchable: self
                .searched
                .iter()
                .map(|field| (field.name.to_string(), field.weight))
                .collect(),
            synonyms: (!self.synonyms.is_empty()).then(|| self.synonyms.to_vec()),
            settings: self.settings.clone(),
        }
    }
}
