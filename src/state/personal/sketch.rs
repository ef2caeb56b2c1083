//! A 64-byte summary of an item's vector.
//!
//! Scoring and learning compare sketches, so they need neither the vector index nor the disk,
//! and the same log gives the same weights whatever state the index is in.

use crate::model::mix;

pub(super) const WIDTH: usize = 64;

/// The length that a sketch is scaled to, so that its components fit signed bytes.
const LENGTH: f64 = i8::MAX as f64;

/// A count sketch, whose dot products estimate the vectors' cosines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sketch(pub(crate) [u8; WIDTH]);

impl Sketch {
    pub(crate) fn of(vector: &[f32]) -> Self {
        let mut sums = [0.0_f64; WIDTH];
        for (block, components) in vector.chunks(WIDTH).enumerate() {
            let signs = mix(block as u64);
            for (lane, &component) in components.iter().enumerate() {
                let is_flipped = (signs >> lane) & 1 == 1;
                sums[lane] += f64::from(if is_flipped { -component } else { component });
            }
        }
        let squares: f64 = sums.iter().map(|sum| sum * sum).sum();
        let length = squares.sqrt().max(f64::MIN_POSITIVE);
        Self(sums.map(|sum| (sum / length * LENGTH).round() as i8 as u8))
    }

    /// An estimate of the two vectors' cosine.
    pub(crate) fn cosine(&self, other: &Self) -> f64 {
        let product = |(&a, b): (&u8, u8)| i32::from(a as i8) * i32::from(b as i8);
        let dot: i32 = self.0.iter().zip(other.0).map(product).sum();
        f64::from(dot) / (LENGTH * LENGTH)
    }

    /// The components, scaled to length 1.
    pub(super) fn unit(&self) -> impl Iterator<Item = f32> {
        self.0
            .iter()
            .map(|&byte| f32::from(byte as i8) / LENGTH as f32)
    }
}
