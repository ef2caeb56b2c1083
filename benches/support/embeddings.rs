//! Synthetic embeddings, and their true neighbours.

use super::seeded_by;

pub(crate) const DIMENSIONS: usize = 384;
/// Like real embeddings, the vectors vary in far fewer directions than they have dimensions.
const FACTORS: usize = 32;
const TOPICS: u64 = 500;

pub(crate) struct Embeddings {
    rng: fastrand::Rng,
    basis: Vec<Vec<f32>>,
}

impl Embeddings {
    pub(crate) fn new() -> Self {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut direction = |_| (0..DIMENSIONS).map(|_| rng.f32() - 0.5).collect();
        let basis = (0..FACTORS).map(&mut direction).collect();
        Self { rng, basis }
    }

    /// A vector of length 1, near that of a random topic.
    pub(crate) fn vector(&mut self) -> Vec<f32> {
        let mut topic = seeded_by(self.rng.u64(..TOPICS));
        let mut vector: Vec<f32> = (0..DIMENSIONS)
            .map(|_| 0.5 * (self.rng.f32() - 0.5))
            .collect();
        for direction in &self.basis {
            let weight = topic.f32() + self.rng.f32() - 1.0;
            for (component, along) in vector.iter_mut().zip(direction) {
                *component += weight * along;
            }
        }
        let length = dot(&vector, &vector).sqrt();
        vector.iter().map(|component| component / length).collect()
    }
}

/// A number below 1,000, so that `share < n` keeps n items in a thousand.
pub(crate) fn share_of(id: usize) -> usize {
    id * 7919 % 1000
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The places of all the `vectors`, from the nearest to `query`.
pub(crate) fn by_nearness(vectors: &[Vec<f32>], query: &[f32]) -> Vec<u32> {
    let products: Vec<f32> = vectors.iter().map(|vector| dot(vector, query)).collect();
    let mut places: Vec<u32> = (0..vectors.len() as u32).collect();
    places.sort_unstable_by(|&a, &b| products[b as usize].total_cmp(&products[a as usize]));
    places
}
