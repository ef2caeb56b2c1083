//! Short codes of vectors, from which a similarity can be estimated with a known error.
//!
//! This is the RaBitQ method (Gao and Long, 2024). A vector's offset from a centre is rotated at
//! random, and its code is the sign of each component. A query is rotated likewise and rounded to
//! eight levels, so comparing the two takes a few instructions.

use super::config::{VectorConfig, dot};
use crate::lockfree::{
    Levels, ROWS_PER_BLOCK, SIGNS_PER_CHUNK, SignCodes, TOP_LEVEL, pack_bits, widest,
};
use crate::model::{Metric, mix};

const WORD: usize = u64::BITS as usize;
/// The rotation is this many rounds of random signs and a Hadamard transform.
const ROUNDS: usize = 4;
/// A query's components are rounded to eight levels, this many standard deviations apart. That is
/// the best spacing for a normal distribution, which the rotation gives them.
const LEVEL_SPACING: f32 = 0.586;
/// The variance of an estimate, for vectors of length 1: 1 − 2/π.
const CODE_VARIANCE: f32 = 0.364;
/// How many standard deviations an estimate is raised by, to be taken for an upper bound.
const MARGIN: f32 = 1.6;
/// The rows of a block are close together if its ends are no further apart than this.
const DENSE: u32 = 64;

/// The Walsh–Hadamard transform, less its scaling. The length is a power of two, from 8.
#[inline(always)]
fn hadamard(values: &mut [f32]) {
    for eight in values.as_chunks_mut::<8>().0 {
        for half in [1, 2, 4] {
            let before = *eight;
            *eight = std::array::from_fn(|at| {
                let sign = if at & half == 0 { 1.0 } else { -1.0 };
                before[at ^ half] + sign * before[at]
            });
        }
    }
    let mut half = 8;
    while half < values.len() {
        for block in values.chunks_exact_mut(2 * half) {
            let (low, high) = block.split_at_mut(half);
            for (low, high) in low.iter_mut().zip(high) {
                let sum = *low + *high;
                *high = *low - *high;
                *low = sum;
            }
        }
        half *= 2;
    }
}

/// A fixed rotation. Saved codes depend on it, so it never changes.
struct Rotation {
    /// The dimensions, rounded up to what the kernel takes.
    len: usize,
    /// For each round, what its components are multiplied by: a sign, and the transform's scaling.
    /// A round takes the longest power of two of them, from each end in turn.
    factors: [Vec<f32>; ROUNDS],
}

impl Rotation {
    fn new(dimensions: usize) -> Self {
        let len = dimensions.next_multiple_of(SIGNS_PER_CHUNK);
        let span = 1_usize << len.ilog2();
        let scaling = (span as f32).sqrt().recip();
        let factor = |place: usize| {
            if mix(place as u64 + 1) & 1 == 0 {
                scaling
            } else {
                -scaling
            }
        };
        let factors =
            std::array::from_fn(|round| (round * span..).take(span).map(factor).collect());
        Self { len, factors }
    }

    fn apply(&self, mut vector: Vec<f32>) -> Vec<f32> {
        vector.resize(self.len, 0.0);
        widest(
            #[inline(always)]
            || {
                for (round, factors) in self.factors.iter().enumerate() {
                    let start = if round % 2 == 0 {
                        0
                    } else {
                        self.len - factors.len()
                    };
                    let part = &mut vector[start..start + factors.len()];
                    for (component, factor) in part.iter_mut().zip(factors) {
                        *component *= factor;
                    }
                    hadamard(part);
                    // The two ends may hardly overlap, so this passes half of each to the other.
                    if factors.len() < self.len {
                        mix_halves(&mut vector);
                    }
                }
            },
        );
        vector
    }
}

#[inline(always)]
fn mix_halves(values: &mut [f32]) {
    let (low, high) = values.split_at_mut(values.len() / 2);
    for (low, high) in low.iter_mut().zip(high) {
        let sum = (*low + *high) * std::f32::consts::FRAC_1_SQRT_2;
        *high = (*low - *high) * std::f32::consts::FRAC_1_SQRT_2;
        *low = sum;
    }
}

/// The code of each row of a table. A code is the words of its signs, and then a word with two
/// floats: a term of the similarity that needs no estimate, and what the signs are multiplied by.
pub(super) struct Codes {
    config: VectorConfig,
    /// Any point will do. The nearer it is to the vectors, the smaller the errors are.
    centre: Vec<f32>,
    rotation: Rotation,
    words: Vec<u64>,
}

impl Codes {
    pub(super) fn new(config: VectorConfig, centre: Vec<f32>) -> Self {
        Self {
            config,
            centre,
            rotation: Rotation::new(config.dimensions),
            words: Vec::new(),
        }
    }

    pub(super) fn centre(&self) -> &[f32] {
        &self.centre
    }

    /// How many words a code has.
    pub(super) fn width(&self) -> usize {
        self.rotation.len / WORD + 1
    }

    /// `vector` less `times` the centre.
    fn offset(&self, vector: &[f32], times: f32) -> Vec<f32> {
        let pairs = vector.iter().zip(&self.centre);
        pairs
            .map(|(component, centre)| component - times * centre)
            .collect()
    }

    /// The code of a vector with these `stored` components.
    pub(super) fn encode(&self, stored: &[f32]) -> Vec<u64> {
        let offset = self.offset(&self.config.as_compared(stored), 1.0);
        let squared = dot(&offset, &offset);
        let known = match self.config.metric {
            Metric::L2 => squared,
            Metric::Cosine | Metric::Dot => dot(&self.centre, &offset),
        };
        let rotated = self.rotation.apply(offset);
        let spread: f32 = rotated.iter().map(|component| component.abs()).sum();
        let factor = if spread > 0.0 { squared / spread } else { 0.0 };

        let signs = |values: &[f32]| pack_bits(values, |value| value >= 0.0);
        let mut code: Vec<u64> = rotated.chunks(WORD).map(signs).collect();
        code.push((u64::from(known.to_bits()) << u32::BITS) | u64::from(factor.to_bits()));
        code
    }

    fn signs(&self) -> SignCodes<'_> {
        SignCodes {
            words: &self.words,
            width: self.width(),
        }
    }

    pub(super) fn get(&self, row: usize) -> &[u64] {
        self.signs().get(row as u32)
    }

    pub(super) fn push(&mut self, code: &[u64]) {
        self.words.extend(code);
    }

    /// Moves the last row into the place of `row`.
    pub(super) fn swap_remove(&mut self, row: usize) {
        let width = self.width();
        let last = self.words.len() - width;
        self.words.copy_within(last.., row * width);
        self.words.truncate(last);
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.words.shrink_to_fit();
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.words[..])
    }

    pub(super) fn probe(&self, query: &[f32]) -> Probe<'_> {
        let along_centre = dot(query, &self.centre);
        let squared_centre = dot(&self.centre, &self.centre);
        let times_centre = match self.config.metric {
            Metric::L2 => 1.0,
            _ if squared_centre < f32::MIN_POSITIVE => 0.0,
            // This leaves the least to be estimated.
            Metric::Cosine | Metric::Dot => along_centre / squared_centre,
        };
        let rotated = self.rotation.apply(self.offset(query, times_centre));
        let squared = dot(&rotated, &rotated);
        let spacing = LEVEL_SPACING * (squared / rotated.len() as f32).sqrt();

        // A cast saturates, and makes zero of NaN.
        let level = |component: &f32| ((component / spacing + 4.0) as u8).min(TOP_LEVEL);
        let levels: Vec<u8> = rotated.iter().map(level).collect();
        let rounded: Vec<f32> = levels.iter().map(|&level| f32::from(level) - 3.5).collect();
        let agreement = dot(&rotated, &rounded);
        let unit = if agreement > 0.0 {
            squared / agreement
        } else {
            0.0
        };
        let rounding_error = (unit * unit * dot(&rounded, &rounded) - squared).max(0.0);
        let deviation = (CODE_VARIANCE * squared + rounding_error).sqrt();

        let (known_weight, shift) = match self.config.metric {
            Metric::L2 => (-0.5, squared),
            Metric::Cosine | Metric::Dot => (times_centre, along_centre),
        };
        Probe {
            codes: self,
            levels: Levels::new(levels),
            unit,
            if_same: 3.5 * rotated.len() as f32 * unit + MARGIN * deviation,
            known_weight,
            shift: shift.into(),
        }
    }
}

/// A query, ready to be compared with codes.
pub(super) struct Probe<'c> {
    codes: &'c Codes,
    levels: Levels,
    /// What each step of distance from those takes from the product.
    unit: f32,
    /// The product at no distance, with its margin.
    if_same: f32,
    known_weight: f32,
    /// The term that is the same for every row, and is left out of the bounds.
    shift: f64,
}

impl Probe<'_> {
    /// Appends to `bounds` a number for each of `rows` that it is unlikely to be above, on the
    /// scale of [`Self::bound_of`].
    pub(super) fn estimate(&self, rows: &[u32], bounds: &mut Vec<f32>) {
        let codes = self.codes.signs();
        let (blocks, rest) = rows.as_chunks::<ROWS_PER_BLOCK>();
        widest(
            #[inline(always)]
            || {
                for (at, block) in blocks.iter().enumerate() {
                    // The processor loads ahead by itself through rows that are close together.
                    if let Some(next) = blocks.get(at + 1)
                        && next[0].abs_diff(next[ROWS_PER_BLOCK - 1]) > DENSE
                    {
                        for &row in next {
                            codes.prefetch(row);
                        }
                    }
                    bounds.extend_from_slice(&self.bounds(codes, block));
                }
            },
        );
        if let Some(&first) = rest.first() {
            let mut block = [first; ROWS_PER_BLOCK];
            block[..rest.len()].copy_from_slice(rest);
            bounds.extend_from_slice(&self.bounds(codes, &block)[..rest.len()]);
        }
    }

    #[inline(always)]
    fn bounds(&self, codes: SignCodes<'_>, rows: &[u32; ROWS_PER_BLOCK]) -> [f32; ROWS_PER_BLOCK] {
        let distances = self.levels.distances(codes, rows);
        let mut floats = [0; ROWS_PER_BLOCK];
        for (floats, &row) in floats.iter_mut().zip(rows) {
            *floats = codes.words[(row as usize + 1) * codes.width - 1];
        }
        let mut bounds = [0.0; ROWS_PER_BLOCK];
        for at in 0..ROWS_PER_BLOCK {
            bounds[at] = self.bound(floats[at], distances[at]);
        }
        bounds
    }

    /// `floats` is the last word of a code.
    #[inline(always)]
    fn bound(&self, floats: u64, distance: u16) -> f32 {
        let known = f32::from_bits((floats >> u32::BITS) as u32);
        let factor = f32::from_bits(floats as u32);
        let bound =
            self.known_weight * known + factor * (self.if_same - self.unit * f32::from(distance));
        // One that has overflowed says nothing.
        if bound < f32::MAX { bound } else { f32::MAX }
    }

    /// The bound below which a row is unlikely to reach `similarity`, which is in the units of the
    /// query and the vectors.
    pub(super) fn bound_of(&self, similarity: f64) -> f32 {
        /// What single precision may have lost, as a share of the terms.
        const ROUNDING: f64 = 1e-5;
        let (bound, size) = match self.codes.config.metric {
            Metric::L2 => (
                (self.shift - similarity.powi(2)) / 2.0,
                self.shift + similarity.powi(2),
            ),
            Metric::Cosine | Metric::Dot => {
                (similarity - self.shift, similarity.abs() + self.shift.abs())
            }
        };
        (bound - ROUNDING * size) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::VectorStorage;

    #[test]
    fn a_bound_is_seldom_below_the_similarity_and_not_far_above_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (dimensions, metric) in [
            (3, Metric::L2),
            (100, Metric::Dot),
            (384, Metric::L2),
            (520, Metric::Dot),
        ] {
            let config = VectorConfig {
                dimensions,
                metric,
                storage: VectorStorage::F32,
            };
            // Far from the origin, and with nearly all of the variation in the first components.
            let mut vector = || -> Vec<f32> {
                (1..=dimensions)
                    .map(|at| 5.0 + (rng.f32() - 0.5) / at as f32)
                    .collect()
            };
            let mut codes = Codes::new(config, vec![5.0; dimensions]);
            let vectors: Vec<Vec<f32>> = (0..300).map(|_| vector()).collect();
            for vector in &vectors {
                codes.push(&codes.encode(vector));
            }
            let rows: Vec<u32> = (0..300).collect();
            let mut below = 0;
            let mut ruled_out = 0;
            for query in (0..20).map(|_| vector()) {
                let probe = codes.probe(&query);
                let mut bounds = Vec::new();
                probe.estimate(&rows, &mut bounds);
                let exact = |vector: &Vec<f32>| probe.bound_of(config.similarity(&query, vector));
                let exact: Vec<f32> = vectors.iter().map(exact).collect();
                below += bounds
                    .iter()
                    .zip(&exact)
                    .filter(|(bound, exact)| bound < exact)
                    .count();
                let best = exact.into_iter().fold(f32::MIN, f32::max);
                ruled_out += bounds.iter().filter(|&&bound| bound < best).count();
            }
            assert!(
                below < 400,
                "{dimensions}: {below} of 6,000 bounds are too low"
            );
            assert!(
                ruled_out > 4000,
                "{dimensions}: only {ruled_out} are ruled out"
            );
        }
    }
}
