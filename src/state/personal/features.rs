//! The features of `for_you`, computed the same way for learning and for serving.

use super::sketch::WIDTH;
use super::taste::{Engagement, Taste};
use crate::model::{
    CreatorOrd, DAY, DEFAULT_HALF_LIVES, ItemOrd, Micros, TAGS, Timestamp, minute_of,
};
use crate::state::{Items, Metadata, ReadGuard};

/// Each feature's name, its weight before any learning, and how firmly that is held.
pub(crate) const FEATURES: [(&str, f64, f64); COUNT] = [
    ("trending_1h", 0.0, 50.0),
    ("trending_24h", 0.2, 2.0),
    ("trending_7d", 0.2, 2.0),
    ("trending_30d", 0.2, 2.0),
    ("trending_365d", 0.2, 2.0),
    ("co_engagement", 0.5, 2.0),
    ("log_co_engagement", 0.4, 2.0),
    ("tags", 1.5, 1.0),
    ("creator", 1.5, 1.0),
    ("following", 1.5, 1.0),
    ("cohort", 0.8, 2.0),
    ("embedding", 3.0, 0.5),
];
pub(super) const COUNT: usize = 12;

pub(crate) const POPULARITY_HALF_LIVES: [Micros; 5] = DEFAULT_HALF_LIVES;
/// Added before a logarithm, so that no signal at all is a little worse than one old signal.
const POPULARITY_FLOOR: f64 = 0.3;
const CO_ENGAGEMENT_FLOOR: f64 = 0.05;
/// Each visit weighs this much of the one after it.
const RECENCY: f64 = 0.95;
/// Affinities also fade with time, by this half-life in minutes.
const AFFINITY_HALF_LIFE: f64 = 90.0 * 1440.0;
/// Tags of one item that count toward affinity.
const TAGS_USED: usize = 16;

/// The learned weights, and the number of examples behind them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Weights {
    pub(crate) values: [f64; COUNT],
    pub(crate) examples: u64,
}

/// The logarithms of an item's decayed scores, with each user counted once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Popularity(pub(super) [f32; 5]);

impl Popularity {
    /// The half-life at which a cohort's interest is compared with everyone's.
    pub(crate) const COHORT_HALF_LIFE: Micros = DAY.times(30);

    /// An item with more against it than for it falls below one with nothing.
    fn logarithm(score: f64) -> f32 {
        let size = (POPULARITY_FLOOR + score.abs().min(1e30)) as f32;
        if score < 0.0 {
            2.0 * (POPULARITY_FLOOR as f32).ln() - size.ln()
        } else {
            size.ln()
        }
    }

    pub(crate) fn of(scores: [f64; 5]) -> Self {
        Self(scores.map(Self::logarithm))
    }

    /// How far the item's score in a cohort falls short of its score with everyone. Never above
    /// zero, so one member's repeats cannot lift an item for the rest.
    pub(crate) fn cohort_share(&self, score: f64) -> f32 {
        (Self::logarithm(score) - self.0[3]).min(0.0)
    }
}

/// What is known of a candidate apart from its metadata.
pub(crate) struct CandidateStats {
    pub(crate) popularity: Popularity,
    /// Scaled so that the user's best candidate has 1.
    pub(crate) co_engagement: f64,
    pub(crate) followed: bool,
    /// See [`Popularity::cohort_share`]; 0 for a user in no cohort.
    pub(crate) cohort: f32,
}

/// A user's affinities, summed from their taste.
pub(crate) struct Affinities {
    /// The liked items with their weights, newest first.
    pub(crate) liked: Vec<(ItemOrd, f64)>,
    /// Each from −1 to 1. Tags are known by their CRC-32.
    tags: foldhash::HashMap<u32, f64>,
    creators: foldhash::HashMap<CreatorOrd, f64>,
    /// The preference vector, in the space of sketches.
    preference: Option<[f32; WIDTH]>,
}

fn weighted(engagements: &[Engagement]) -> impl Iterator<Item = (&Engagement, f64)> {
    engagements
        .iter()
        .rev()
        .zip(std::iter::successors(Some(1.0), |weight| {
            Some(weight * RECENCY)
        }))
}

impl Affinities {
    pub(crate) fn new(taste: &Taste, time: Timestamp, items: &Items, guard: &ReadGuard) -> Self {
        let liked = weighted(taste.liked())
            .map(|(engagement, weight)| (engagement.item, weight))
            .collect();
        let mut context = Self {
            liked,
            tags: Default::default(),
            creators: Default::default(),
            preference: None,
        };
        let fade = |engagement: &Engagement| {
            (-((minute_of(time) - i64::from(engagement.minute)).max(0) as f64) / AFFINITY_HALF_LIFE)
                .exp2()
        };
        let signed = |engagements, sign: f64| {
            weighted(engagements).map(move |(engagement, weight)| {
                (engagement.item, sign * weight * fade(engagement))
            })
        };
        let engagements: Vec<(ItemOrd, f64)> = signed(taste.liked(), 1.0)
            .chain(signed(taste.disliked(), -1.0))
            .collect();
        for &(item, _) in &engagements {
            items.prefetch(item);
        }
        for &(item, _) in &engagements {
            items.prefetch_metadata(item);
        }
        // The 1 makes a single visit, or many old ones, count for less than a settled taste.
        let total = 1.0
            + engagements
                .iter()
                .map(|(_, weight)| weight.abs())
                .sum::<f64>();
        for (item, weight) in engagements {
            items.metadata(item, guard, |metadata| {
                context.add(metadata, weight / total);
            });
        }
        context
    }

    fn add(&mut self, metadata: &Metadata, weight: f64) {
        for tag in metadata.fields().keywords(TAGS).take(TAGS_USED) {
            *self.tags.entry(crc32fast::hash(tag)).or_default() += weight;
        }
        if let Some(creator) = metadata.creator {
            *self.creators.entry(creator).or_default() += weight;
        }
        if let Some(sketch) = &metadata.sketch {
            for (sum, component) in self
                .preference
                .get_or_insert([0.0; WIDTH])
                .iter_mut()
                .zip(sketch.unit())
            {
                *sum += weight as f32 * component;
            }
        }
    }

    pub(crate) fn tag_affinity(&self, tag: &[u8]) -> f64 {
        self.tags.get(&crc32fast::hash(tag)).copied().unwrap_or(0.0)
    }

    /// The creators with a positive affinity, the strongest first.
    pub(crate) fn favourite_creators(&self) -> Vec<CreatorOrd> {
        let mut liked: Vec<(CreatorOrd, f64)> = self
            .creators
            .iter()
            .filter(|(_, affinity)| **affinity > 0.0)
            .map(|(&creator, &affinity)| (creator, affinity))
            .collect();
        liked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        liked.into_iter().map(|(creator, _)| creator).collect()
    }

    /// Whether [`Self::features`] has any use for metadata.
    pub(crate) fn reads_metadata(&self) -> bool {
        !self.tags.is_empty() || !self.creators.is_empty() || self.preference.is_some()
    }

    /// In the order of [`FEATURES`].
    pub(crate) fn features(
        &self,
        stats: &CandidateStats,
        metadata: Option<&Metadata>,
    ) -> [f64; COUNT] {
        let mut tags = 0.0;
        let mut creator = 0.0;
        let mut embedding = 0.0;
        if let Some(metadata) = metadata {
            let affinities = metadata
                .fields()
                .keywords(TAGS)
                .take(TAGS_USED)
                .map(|tag| self.tag_affinity(tag));
            let (count, sum) = affinities.fold((0.0_f64, 0.0), |(count, sum), affinity| {
                (count + 1.0, sum + affinity)
            });
            tags = sum / count.max(1.0).sqrt();
            creator = metadata
                .creator
                .and_then(|creator| self.creators.get(&creator))
                .map_or(0.0, |affinity| affinity.abs().sqrt().copysign(*affinity));
            if let (Some(preference), Some(sketch)) = (&self.preference, &metadata.sketch) {
                embedding = preference
                    .iter()
                    .zip(sketch.unit())
                    .map(|(a, b)| a * b)
                    .sum::<f32>()
                    .into();
            }
        }
        let [hour, day, week, month, year] = stats.popularity.0.map(f64::from);
        let co = stats.co_engagement;
        let log_co = if co > 0.0 {
            (co / CO_ENGAGEMENT_FLOOR).ln_1p()
        } else {
            0.0
        };
        [
            hour,
            day,
            week,
            month,
            year,
            co,
            log_co,
            tags,
            creator,
            f64::from(stats.followed),
            stats.cohort.into(),
            embedding,
        ]
    }
}
