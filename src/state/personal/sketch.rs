//! A 64-byte summary of an item's vector.
//!
//! Scoring and learning compare sketches, so they need neither the vector index nor the disk,
//! and the same log gives the same weights whatever state the index is in.

use crate::model::mix;

pub(super) const WIDTH: usize = 64;

/// A count sketch, scaled to length 127: dot products estimate the vectors' cosines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sketch(pub(crate) [u8; WIDTH]);

impl Sketch {
    pub(crate) fn of(vector: &[f32]) -> Self {
        let mut sums = [0.0_f64; WIDTH];
        for (block, components) in vector.chunks(WIDTH).enumerate() {
            let signs = mix(block as u64);
            for (lane, &component) in components.iter().enumerate() {
                sums[lane] += f64::from(if signs >> lane & 1 == 0 {
                    component
                } else {
                    -component
                });
            }
        }
        let length = sums
            .iter()
            .map(|sum| sum * sum)
            .sum::<f64>()
            .sqrt()
            .max(f64::MIN_POSITIVE);
        Self(sums.map(|sum| (sum / length * 127.0).round() as i8 as u8))
    }

    /// An estimate of the two vectors' cosine.
    pub(crate) fn cosine(&self, other: &Self) -> f64 {
        f64::from(
            self.0
                .iter()
                .zip(other.0)
                .map(|(&a, b)| i32::from(a as i8) * i32::from(b as i8))
                .sum::<i32>(),
        ) / (127.0 * 127.0)
    }

    /// The components, scaled to length 1.
    pub(super) fn unit(&self) -> impl Iterator<Item = f32> {
        self.0.iter().map(|&byte| f32::from(byte as i8) / 127.0)
    }
}
