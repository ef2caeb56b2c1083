//! What a user likes, summed from the items in their taste.

use super::seeds::{LONG_RECENCY, Seed};
use super::sketch::WIDTH;
use super::taste::{Engagement, fade};
use super::title_words::title_words;
use crate::model::{CreatorOrd, TAGS};
use crate::state::{Items, Metadata, People, ReadGuard};

/// Tags of one item that count toward affinity.
const TAGS_USED: usize = 16;

/// How much one user likes each tag, word of a title, creator and direction of vector.
#[derive(Default)]
pub(crate) struct Affinities {
    /// Each is from −1 to 1. Tags are known by their CRC-32.
    tags: foldhash::HashMap<u32, f64>,
    words: foldhash::HashMap<u32, f64>,
    creators: foldhash::HashMap<CreatorOrd, f64>,
    /// The preference vector, in the space of sketches.
    preference: Option<[f32; WIDTH]>,
}

fn used_tags(metadata: &Metadata) -> impl Iterator<Item = &[u8]> {
    metadata.fields().keywords(TAGS).take(TAGS_USED)
}

/// The sum of the affinities for an item's tags or words, scaled so that having many is little help.
#[inline]
fn scaled_sum(affinities: impl Iterator<Item = f64>) -> f64 {
    let mut count = 0.0_f64;
    let mut sum = 0.0;
    for affinity in affinities {
        count += 1.0;
        sum += affinity;
    }
    sum / count.max(1.0).sqrt()
}

impl Affinities {
    pub(super) fn new(
        seeds: &[Seed],
        disliked: &[Engagement],
        now: i32,
        items: &Items,
        guard: &ReadGuard,
    ) -> Self {
        let mut weighted = Vec::with_capacity(seeds.len() + disliked.len());
        for seed in seeds {
            weighted.push((seed.item, seed.long * fade(seed.minute, now)));
        }
        let mut weight = -1.0;
        for engagement in disliked.iter().rev() {
            weighted.push((engagement.item, weight * fade(engagement.minute, now)));
            weight *= LONG_RECENCY;
        }
        items.prefetch_with_metadata(weighted.iter().map(|&(item, _)| item));
        for &(item, _) in &weighted {
            items.prefetch_title(item, guard);
        }

        let mut affinities = Self::default();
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
        for word in title_words(metadata) {
            *self.words.entry(word).or_default() += weight;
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
        !self.tags.is_empty()
            || !self.words.is_empty()
            || !self.creators.is_empty()
            || self.preference.is_some()
    }

    pub(crate) fn for_tag(&self, tag: &[u8]) -> f64 {
        self.tags.get(&crc32fast::hash(tag)).copied().unwrap_or(0.0)
    }

    pub(super) fn for_tags(&self, metadata: &Metadata) -> f64 {
        scaled_sum(used_tags(metadata).map(|tag| self.for_tag(tag)))
    }

    pub(super) fn for_title(&self, metadata: &Metadata) -> f64 {
        let for_word = |word: u32| self.words.get(&word).copied().unwrap_or(0.0);
        scaled_sum(title_words(metadata).map(for_word))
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
    pub(crate) fn favourite_creators(&self, people: &People) -> Vec<(CreatorOrd, f64)> {
        let mut liked: Vec<(&CreatorOrd, &f64)> = self.creators.iter().collect();
        liked.retain(|(_, affinity)| **affinity > 0.0);
        let serial = |creator: &CreatorOrd| people.serial(creator.as_user());
        liked.sort_by(|(a, for_a), (b, for_b)| {
            for_b
                .total_cmp(for_a)
                .then_with(|| serial(a).cmp(&serial(b)))
        });
        liked
            .into_iter()
            .map(|(&creator, &affinity)| (creator, affinity))
            .collect()
    }
}
