//! What the schema says of vectors, and the arithmetic that follows from it.

use crate::model::{Metric, Settings, VectorStorage};
use std::borrow::Cow;

/// The largest finite half float.
pub(super) const LARGEST_HALF: f32 = 65_504.0;
/// Vectors whose largest component is under this are scaled up.
const FAINT: f32 = 1.0 / 64.0;
/// With a greater scale, a squared distance could overflow.
const MAX_SCALE: f32 = (1_u64 << 40) as f32;

/// An index is rebuilt if any of this changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VectorConfig {
    pub(super) dimensions: usize,
    pub(super) metric: Metric,
    pub(super) storage: VectorStorage,
}

impl VectorConfig {
    /// `None` until the number of dimensions is known.
    pub(super) fn of(settings: &Settings) -> Option<Self> {
        Some(Self {
            dimensions: settings.dimensions?,
            metric: settings.metric(),
            storage: settings.storage(),
        })
    }

    /// The size of one stored vector.
    pub(super) fn vector_bytes(self) -> usize {
        let component_bytes = match self.storage {
            VectorStorage::F32 => 4,
            VectorStorage::F16 => 2,
            VectorStorage::I8 => 1,
        };
        self.dimensions * component_bytes
    }

    /// `vector` as the index takes it. For cosines it gets length 1, which no storage under- or
    /// overflows.
    pub(super) fn prepare(self, vector: &[f32]) -> Vec<f32> {
        let squares = vector.iter().map(|&component| f64::from(component).powi(2));
        let length = squares.sum::<f64>().sqrt();
        let scale = if self.metric == Metric::Cosine && length > 0.0 {
            1.0 / length
        } else {
            1.0
        };
        vector
            .iter()
            .map(|&component| (f64::from(component) * scale) as f32)
            .collect()
    }

    /// What a graph should multiply prepared vectors by, if their components are up to `largest`.
    ///
    /// Half floats lose small components, and usearch's distance of 1 − dot loses small products.
    pub(super) fn scale_for(self, largest: f32) -> f32 {
        if self.metric == Metric::Cosine || largest >= FAINT {
            1.0
        } else {
            normaliser(largest)
        }
    }

    /// A stored vector as [`Self::similarity`] takes it. Rounding to bytes changes its length.
    pub(super) fn as_compared(self, stored: &[f32]) -> Cow<'_, [f32]> {
        if self.storage == VectorStorage::I8 {
            self.prepare(stored).into()
        } else {
            stored.into()
        }
    }

    /// The cosine, the dot product, or minus the distance.
    #[inline(always)]
    pub(super) fn similarity(self, query: &[f32], stored: &[f32]) -> f64 {
        match (self.metric, self.storage) {
            (Metric::L2, _) => {
                let squared = sum_of_terms(query, stored, |a, b| (a - b) * (a - b));
                -f64::from(squared).sqrt()
            }
            // Rounding to bytes changes the length noticeably.
            (_, VectorStorage::I8) => {
                let length = dot(stored, stored).sqrt().max(f32::MIN_POSITIVE);
                f64::from(dot(query, stored) / length)
            }
            _ => f64::from(dot(query, stored)),
        }
    }
}

/// Adds up `term` over the pairs of components.
#[inline(always)]
fn sum_of_terms(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    /// Keeping this many running sums lets the loop use vector instructions.
    const SUMS: usize = 16;
    let (a, a_rest) = a.as_chunks::<SUMS>();
    let (b, b_rest) = b.as_chunks::<SUMS>();
    let mut sums = [0.0; SUMS];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..SUMS {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b));
    sums.iter().sum::<f32>() + rest.sum::<f32>()
}

#[inline(always)]
pub(super) fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum_of_terms(a, b, |a, b| a * b)
}

pub(super) fn largest_component(vector: &[f32]) -> f32 {
    vector
        .iter()
        .map(|component| component.abs())
        .fold(0.0, f32::max)
}

/// The power of two that brings `largest` to between 1 and 2. Multiplying by it rounds nothing.
pub(super) fn normaliser(largest: f32) -> f32 {
    (-largest.log2().floor()).exp2().min(MAX_SCALE)
}

pub(super) fn scaled(vector: &[f32], scale: f32) -> Vec<f32> {
    vector.iter().map(|component| component * scale).collect()
}
