//! Caps and discounts: what the items already served mean for the next one.

use super::context::QueryContext;
use super::exclusions::{Exclusions, GroupLimit};
use super::request::RankOptions;
use crate::index::FieldKey;
use crate::model::{CreatorOrd, Error, FieldId, Load, Profile, Result, StoredValue, TAGS};
use crate::state::Metadata;
use smallvec::SmallVec;

/// The most fields that one query can cap.
const CAPS: usize = 8;
/// How many of an item's tags are compared with another's.
pub(super) const TAGS_COMPARED: usize = 32;
/// What a creator's items count for when very many of them have been served. Each one served halves
/// the distance to this.
const CREATOR_DISCOUNT_FLOOR: f64 = 0.25;

/// A field's value, as bytes that are equal for equal values.
type Value = SmallVec<[u8; 16]>;

/// A limit on how many items may have each value of a field.
struct Cap {
    field: FieldId,
    most: usize,
    counts: foldhash::HashMap<Value, usize>,
}

fn comparable(value: StoredValue<'_>) -> Value {
    let Some(number) = value.exact() else {
        return Value::from_slice(value.keyword().unwrap_or_default());
    };
    // Adding zero turns −0 into 0.
    let mut bytes = Value::from_slice(&(number.nearest + 0.0).to_le_bytes());
    bytes.extend(number.rest.unwrap_or(0).to_le_bytes());
    bytes
}

impl Cap {
    fn has_room_for(&self, metadata: &Metadata) -> bool {
        metadata.fields().values(self.field).all(|value| {
            self.counts
                .get(&comparable(value))
                .is_none_or(|&count| count < self.most)
        })
    }
}

/// How alike two items are: by their vectors if both have one, and otherwise by their tags.
pub(super) fn similarity(a: &Metadata, b: &Metadata) -> f64 {
    match (&a.sketch, &b.sketch) {
        (Some(a), Some(b)) => a.cosine(b),
        _ => tag_overlap(a, b),
    }
}

/// The share of their tags that two items have in common.
pub(super) fn tag_overlap(a: &Metadata, b: &Metadata) -> f64 {
    let a: SmallVec<[_; 8]> = a.fields().keywords(TAGS).take(TAGS_COMPARED).collect();
    let b: SmallVec<[_; 8]> = b.fields().keywords(TAGS).take(TAGS_COMPARED).collect();
    let shared = a.iter().filter(|tag| b.contains(tag)).count();
    shared as f64 / (a.len() + b.len() - shared).max(1) as f64
}

/// The caps and discounts of one query, with counts of what it has served.
///
/// An item with no creator, or no value for a capped field, is never held back by it.
pub(super) struct Diversity {
    most_per_creator: usize,
    discounts_creators: bool,
    /// The strength of maximal marginal relevance (MMR), which marks down items like those served.
    mmr: f64,
    /// How many items of each creator have been served.
    creators: foldhash::HashMap<CreatorOrd, usize>,
    caps: Vec<Cap>,
    /// For MMR, the items served.
    served: Vec<Metadata>,
}

/// How far an item has been compared with those served.
#[derive(Clone, Copy, Default)]
pub(super) struct Likeness {
    /// With how many of them.
    compared: usize,
    /// Its greatest similarity to any of those.
    greatest: f64,
}

impl Diversity {
    /// `None` if the query asks for none, or the load does not allow it.
    pub(super) fn new(
        context: &QueryContext<'_>,
        options: &RankOptions,
        profile: Option<&Profile>,
    ) -> Result<Option<Self>> {
        Error::bound("the number of capped fields", options.caps.len(), CAPS)?;
        if !(0.0..1.0).contains(&options.mmr) {
            let problem = format!("{} is not from 0 to below 1", options.mmr);
            return Err(Error::invalid("mmr", problem));
        }
        let profile_cap = profile.and_then(|profile| profile.max_per_creator);
        let profile_discounts = profile.is_some_and(|profile| profile.creator_discount);
        let mut diversity = Self {
            most_per_creator: profile_cap.unwrap_or(usize::MAX),
            discounts_creators: options.creator_discount.unwrap_or(profile_discounts),
            mmr: options.mmr,
            creators: Default::default(),
            caps: Vec::new(),
            served: Vec::new(),
        };
        for (name, most) in &options.caps {
            match (name.as_str(), *most) {
                (_, 0) => {
                    return Err(Error::invalid(
                        "cap",
                        "it must be at least 1; to leave items out, use a filter",
                    ));
                }
                ("creator", most) => diversity.most_per_creator = most,
                (name, most) => {
                    let (field, _) = context.layout.registry.field(name)?;
                    diversity.caps.push(Cap {
                        field,
                        most,
                        counts: Default::default(),
                    });
                }
            }
        }
        let asked = diversity.most_per_creator != usize::MAX
            || diversity.discounts()
            || !diversity.caps.is_empty();
        Ok((asked && context.load < Load::Degraded).then_some(diversity))
    }

    /// Whether [`Self::factor`] can be below 1.
    pub(super) fn discounts(&self) -> bool {
        self.discounts_creators || self.mmr > 0.0
    }

    /// How many items of this item's creator have been served.
    fn served_of_creator(&self, metadata: &Metadata) -> usize {
        let served = metadata
            .creator
            .and_then(|creator| self.creators.get(&creator));
        served.copied().unwrap_or(0)
    }

    /// A cap that keeps the item out. Once one does, it always will.
    fn refusing_cap(&self, metadata: &Metadata) -> Option<GroupLimit> {
        if self.served_of_creator(metadata) >= self.most_per_creator {
            return Some(GroupLimit {
                key: FieldKey::Creator,
                most: self.most_per_creator,
            });
        }
        let cap = self.caps.iter().find(|cap| !cap.has_room_for(metadata))?;
        Some(GroupLimit {
            key: FieldKey::Field(cap.field),
            most: cap.most,
        })
    }

    /// Whether no cap keeps the item out. A refusal is added to `exclusions`.
    pub(super) fn admits(&self, metadata: &Metadata, exclusions: &Exclusions) -> bool {
        let refusal = self.refusing_cap(metadata);
        if let Some(cap) = refusal {
            exclusions.add_refusal(cap);
        }
        refusal.is_none()
    }

    /// What the item's score counts for. It only ever falls as more are served.
    pub(super) fn factor(&self, metadata: &Metadata, likeness: &mut Likeness) -> f64 {
        for served in &self.served[likeness.compared..] {
            likeness.greatest = likeness.greatest.max(similarity(metadata, served).min(1.0));
        }
        likeness.compared = self.served.len();
        let by_creator = if self.discounts_creators {
            let halved = 0.5_f64.powi(self.served_of_creator(metadata) as i32);
            (1.0 - CREATOR_DISCOUNT_FLOOR) * halved + CREATOR_DISCOUNT_FLOOR
        } else {
            1.0
        };
        by_creator * (1.0 - self.mmr * likeness.greatest)
    }

    /// Counts an item, and tells `exclusions` of any group that it fills.
    pub(super) fn serve(&mut self, metadata: &Metadata, exclusions: &Exclusions) {
        if let Some(creator) = metadata.creator {
            let count = self.creators.entry(creator).or_default();
            *count += 1;
            if *count == self.most_per_creator {
                exclusions.fill_creator(creator);
            }
        }
        for cap in &mut self.caps {
            for value in metadata.fields().values(cap.field) {
                let count = cap.counts.entry(comparable(value)).or_default();
                *count += 1;
                if *count == cap.most {
                    exclusions.fill_value(cap.field, value);
                }
            }
        }

        if self.mmr > 0.0 {
            self.served.push(metadata.clone());
        }
    }
}
