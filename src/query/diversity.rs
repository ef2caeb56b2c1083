//! Caps and discounts: what the items already served mean for the next one.

use super::context::QueryContext;
use super::request::RankOptions;
use crate::model::{CreatorOrd, Error, FieldId, Load, Profile, Result, StoredValue, TAGS};
use crate::state::Metadata;
use smallvec::SmallVec;

/// Fields that one query can cap.
const CAPS: usize = 8;

type Value = SmallVec<[u8; 16]>;

struct Cap {
    field: FieldId,
    most: usize,
    counts: foldhash::HashMap<Value, usize>,
}

fn values(metadata: &Metadata, field: FieldId) -> impl Iterator<Item = Value> {
    let bytes = |value: StoredValue<'_>| match value.exact() {
        // Adding zero turns −0 into 0.
        Some(number) => (number.nearest + 0.0)
            .to_le_bytes()
            .into_iter()
            .chain(number.rest.unwrap_or(0).to_le_bytes())
            .collect(),
        None => Value::from_slice(value.keyword().unwrap_or_default()),
    };
    metadata.fields().values(field).map(bytes)
}

/// The share of their tags that two items have in common.
pub(super) fn tag_overlap(a: &Metadata, b: &Metadata) -> f64 {
    let a: SmallVec<[_; 8]> = a.fields().keywords(TAGS).take(32).collect();
    let b: SmallVec<[_; 8]> = b.fields().keywords(TAGS).take(32).collect();
    let shared = a.iter().filter(|tag| b.contains(tag)).count();
    shared as f64 / (a.len() + b.len() - shared).max(1) as f64
}

/// An item with no creator, or no value for a capped field, is never held back by it.
pub(super) struct Diversity {
    most_per_creator: usize,
    discounts_creators: bool,
    mmr: f64,
    creators: foldhash::HashMap<CreatorOrd, usize>,
    caps: Vec<Cap>,
    /// For MMR, the items served.
    served: Vec<Metadata>,
}

/// How far an item has been compared with those served.
#[derive(Clone, Copy, Default)]
pub(super) struct Likeness {
    compared: usize,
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
            return Err(Error::invalid(
                "mmr",
                format!("{} is not from 0 to below 1", options.mmr),
            ));
        }
        let mut diversity = Self {
            most_per_creator: profile
                .and_then(|profile| profile.max_per_creator)
                .unwrap_or(usize::MAX),
            discounts_creators: options
                .creator_discount
                .or(profile.map(|profile| profile.creator_discount))
                .unwrap_or(false),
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
                (name, most) => diversity.caps.push(Cap {
                    field: context.layout.registry.field(name)?.0,
                    most,
                    counts: Default::default(),
                }),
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

    fn served_of(&self, metadata: &Metadata) -> usize {
        metadata
            .creator
            .and_then(|creator| self.creators.get(&creator))
            .copied()
            .unwrap_or(0)
    }

    /// Whether no cap keeps the item out. Once one does, it always will.
    pub(super) fn has_room(&self, metadata: &Metadata) -> bool {
        self.served_of(metadata) < self.most_per_creator
            && self.caps.iter().all(|cap| {
                values(metadata, cap.field)
                    .all(|value| cap.counts.get(&value).is_none_or(|&count| count < cap.most))
            })
    }

    /// What the item's score counts for. It only ever falls as more are served.
    pub(super) fn factor(&self, metadata: &Metadata, likeness: &mut Likeness) -> f64 {
        for served in &self.served[likeness.compared..] {
            let similarity = metadata
                .sketch
                .as_ref()
                .zip(served.sketch.as_ref())
                .map_or_else(|| tag_overlap(metadata, served), |(a, b)| a.cosine(b));
            likeness.greatest = likeness.greatest.max(similarity.min(1.0));
        }
        likeness.compared = self.served.len();
        let by_creator = if self.discounts_creators {
            0.75 * 0.5_f64.powi(self.served_of(metadata) as i32) + 0.25
        } else {
            1.0
        };
        by_creator * (1.0 - self.mmr * likeness.greatest)
    }

    pub(super) fn serve(&mut self, metadata: &Metadata) {
        if let Some(creator) = metadata.creator {
            *self.creators.entry(creator).or_default() += 1;
        }
        for cap in &mut self.caps {
            for value in values(metadata, cap.field) {
                *cap.counts.entry(value).or_default() += 1;
            }
        }
        if self.mmr > 0.0 {
            self.served.push(metadata.clone());
        }
    }
}
