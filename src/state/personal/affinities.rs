//! What a user likes, summed from the items in their taste.

use super::sketch::WIDTH;
use super::taste::{Engagement, Taste};
use crate::model::{CreatorOrd, ItemOrd, TAGS, Timestamp, minute_of};
use crate::state::{Items, Metadata, People, ReadGuard};

/// Each engagement weighs this much of the one after it.
const RECENCY: f64 = 0.95;
/// Affinities also fade with time, by this half-life in minutes: 90 days.
const HALF_LIFE: f64 = 90.0 * 24.0 * 60.0;
/// Tags of one item that count toward affinity.
const TAGS_USED: usize = 16;

/// How much one user likes each tag, creator and direction of vector.
#[derive(Default)]
pub(crate) struct Affinities {
    /// The liked items with their weights, newest first.
    pub(crate) liked: Vec<(ItemOrd, f64)>,
    /// Each is from −1 to 1. Tags are known by their CRC-32.
    tags: foldhash::HashMap<u32, f64>,
    creators: foldhash::HashMap<CreatorOrd, f64>,
    /// The preference vector, in the space of sketches.
    preference: Option<[f32; WIDTH]>,
}

/// Each engagement with its weight, newest first.
fn by_recency(engagements: &[Engagement]) -> impl Iterator<Item = (&Engagement, f64)> {
    let weights = std::iter::successors(Some(1.0), |weight| Some(weight * RECENCY));
    engagements.iter().rev().zip(weights)
}

/// What is left of an engagement's weight at `time`.
fn fade(engagement: &Engagement, time: Timestamp) -> f64 {
    let minutes = (minute_of(time) - i64::from(engagement.minute)).max(0);
    (-(minutes as f64) / HALF_LIFE).exp2()
}

fn used_tags(metadata: &Metadata) -> impl Iterator<Item = &[u8]> {
    metadata.fields().keywords(TAGS).take(TAGS_USED)
}

impl Affinities {
    pub(crate) fn new(taste: &Taste, time: Timestamp, items: &Items, guard: &ReadGuard) -> Self {
        let mut weighted = Vec::with_capacity(taste.liked().len() + taste.disliked().len());
        for (engagements, sign) in [(taste.liked(), 1.0), (taste.disliked(), -1.0)] {
            for (engagement, weight) in by_recency(engagements) {
                weighted.push((engagement.item, sign * weight * fade(engagement, time)));
            }
        }
        items.prefetch_with_metadata(weighted.iter().map(|&(item, _)| item));

        let liked = by_recency(taste.liked()).map(|(engagement, weight)| (engagement.item, weight));
        let mut affinities = Self {
            liked: liked.collect(),
            ..Self::default()
        };
        // The 1 makes a single engagement, or many old ones, count for less than a settled taste.
        let total = 1.0 + weighted.iter().map(|(_, weight)| weight.abs()).sum::<f64>();
        for (item, weight) in weighted {
            items.metadata(item, guard, |metadata| {
                affinities.add(metadata, weight / total);
            });
        }
        affinities
    }

    fn add(&mut self, metadata: &Metadata, weight: f64) {
        for tag in used_tags(metadata) {
            *self.tags.entry(crc32fast::hash(tag)).or_default() += weight;
        }
        if let Some(creator) = metadata.creator {
            *self.creators.entry(creator).or_default() += weight;
        }
        if let Some(sketch) = &metadata.sketch {
            let preference = self.preference.get_or_insert([0.0; WIDTH]);
            for (sum, component) in preference.iter_mut().zip(sketch.unit()) {
                *sum += weight as f32 * component;
            }
        }
    }

    /// Whether any affinity could be other than 0.
    pub(super) fn has_any(&self) -> bool {
        !self.tags.is_empty() || !self.creators.is_empty() || self.preference.is_some()
    }

    pub(crate) fn for_tag(&self, tag: &[u8]) -> f64 {
        self.tags.get(&crc32fast::hash(tag)).copied().unwrap_or(0.0)
    }

    /// The sum over an item's tags, scaled so that having many tags is little help.
    pub(super) fn for_tags(&self, metadata: &Metadata) -> f64 {
        let mut count = 0.0_f64;
        let mut sum = 0.0;
        for tag in used_tags(metadata) {
            count += 1.0;
            sum += self.for_tag(tag);
        }
        sum / count.max(1.0).sqrt()
    }

    /// The square root of the affinity for an item's creator, with its sign.
    pub(super) fn for_creator(&self, metadata: &Metadata) -> f64 {
        let affinity = metadata
            .creator
            .and_then(|creator| self.creators.get(&creator));
        affinity.map_or(0.0, |&affinity| affinity.abs().sqrt().copysign(affinity))
    }

    /// The dot product of the preference vector with an item's sketch.
    pub(super) fn for_vector(&self, metadata: &Metadata) -> f64 {
        let (Some(preference), Some(sketch)) = (&self.preference, &metadata.sketch) else {
            return 0.0;
        };
        let products = preference.iter().zip(sketch.unit()).map(|(a, b)| a * b);
        products.sum::<f32>().into()
    }

    /// The creators with a positive affinity, the strongest first.
    pub(crate) fn favourite_creators(&self, people: &People) -> Vec<CreatorOrd> {
        let mut liked: Vec<(&CreatorOrd, &f64)> = self.creators.iter().collect();
        liked.retain(|(_, affinity)| **affinity > 0.0);
        let serial = |creator: &CreatorOrd| people.serial(creator.as_user());
        liked.sort_by(|(a, for_a), (b, for_b)| {
            for_b
                .total_cmp(for_a)
                .then_with(|| serial(a).cmp(&serial(b)))
        });
        liked.into_iter().map(|(&creator, _)| creator).collect()
    }
}
