//! A usearch index, made safe to share.
//!
//! usearch crashes if it grows during a search, and fails if more threads use it than it has
//! reserved for. Here growth waits for searches, and a caller waits for a free thread.

use crate::lockfree::widest;
use crate::model::{Error, Metric, Result, Settings, VectorStorage};
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::RwLock;
use std::panic::{AssertUnwindSafe, catch_unwind};
use usearch::{Index, IndexOptions, MetricKind, ScalarKind};

/// Candidates kept while searching and while inserting, and links from each node.
const SEARCH_WIDTH: usize = 128;
const INSERT_WIDTH: usize = 128;
const CONNECTIVITY: usize = 16;
/// The largest finite half float.
const LARGEST_HALF: f32 = 65_504.0;
/// Vectors whose largest component is under this are scaled up.
const FAINT: f32 = 1.0 / 64.0;
/// With a greater scale, a squared distance could overflow.
const MAX_SCALE: f32 = (1_u64 << 40) as f32;
/// Under this, a product keeps fewer than three digits in usearch's distance of 1 − dot.
const BLURRED: f64 = 1e-4;

pub(super) fn largest_component(vector: &[f32]) -> f32 {
    vector
        .iter()
        .map(|component| component.abs())
        .fold(0.0, f32::max)
}

/// The power of two that brings `largest` to between 1 and 2. Multiplying by it rounds nothing.
fn normaliser(largest: f32) -> f32 {
    (-largest.log2().floor()).exp2().min(MAX_SCALE)
}

fn scaled(vector: &[f32], scale: f32) -> Vec<f32> {
    vector.iter().map(|component| component * scale).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VectorConfig {
    pub(super) dimensions: usize,
    pub(super) metric: Metric,
    pub(super) storage: VectorStorage,
}

impl VectorConfig {
    pub(super) fn of(settings: &Settings) -> Option<Self> {
        Some(Self {
            dimensions: settings.dimensions?,
            metric: settings.metric(),
            storage: settings.storage(),
        })
    }

    /// `vector` as the index takes it. For cosines it gets length 1, which no storage under- or
    /// overflows.
    pub(super) fn prepare(self, vector: &[f32]) -> Vec<f32> {
        let length = vector
            .iter()
            .map(|&component| f64::from(component).powi(2))
            .sum::<f64>()
            .sqrt();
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

    /// The cosine, the dot product, or minus the distance. Sixteen running sums let it vectorise.
    #[inline(always)]
    fn similarity(self, query: &[f32], stored: &[f32]) -> f64 {
        #[inline(always)]
        fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
            let (a, a_rest) = a.as_chunks::<16>();
            let (b, b_rest) = b.as_chunks::<16>();
            let mut sums = [0.0; 16];
            for (a, b) in a.iter().zip(b) {
                for lane in 0..16 {
                    sums[lane] += term(a[lane], b[lane]);
                }
            }
            sums.iter().sum::<f32>()
                + a_rest
                    .iter()
                    .zip(b_rest)
                    .map(|(&a, &b)| term(a, b))
                    .sum::<f32>()
        }
        match (self.metric, self.storage) {
            (Metric::L2, _) => -f64::from(sum(query, stored, |a, b| (a - b) * (a - b))).sqrt(),
            // Rounding to bytes changes the length noticeably.
            (_, VectorStorage::I8) => {
                let length = sum(stored, stored, |a, b| a * b)
                    .sqrt()
                    .max(f32::MIN_POSITIVE);
                f64::from(sum(query, stored, |a, b| a * b) / length)
            }
            _ => f64::from(sum(query, stored, |a, b| a * b)),
        }
    }
}

/// A finite half float. Its bits in a float's places give its value over 2^112, even if it is
/// subnormal.
#[inline(always)]
fn widen(half: i16) -> f32 {
    f32::from_bits((i32::from(half) << 13) as u32 & 0x8fff_ffff) * f32::from_bits((127 + 112) << 23)
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::io(
        "use",
        "the vector index".as_ref(),
        std::io::Error::other(error.to_string()),
    )
}

/// A vector to search for, in the units of one graph.
pub(super) struct ScaledQuery {
    components: Vec<f32>,
    /// What a similarity in those units is multiplied by to give the true one.
    unit: f64,
}

impl ScaledQuery {
    /// Whether the graph can be walked with it. usearch rounds it to the graph's storage.
    pub(super) fn is_in_range(&self) -> bool {
        largest_component(&self.components) <= LARGEST_HALF
    }
}

/// Keys are only ever added. One thread adds at a time.
pub(super) struct Graph {
    pub(super) config: VectorConfig,
    /// The power of two that vectors are multiplied by on their way in.
    pub(super) scale: f32,
    index: RwLock<Index>,
    /// One token for each thread that the index has room for.
    turns: (Sender<()>, Receiver<()>),
}

impl Graph {
    /// An empty graph, or the one at the start of the file `saved`, which must have passed a
    /// checksum.
    pub(super) fn new(config: VectorConfig, scale: f32, saved: Option<&str>) -> Result<Self> {
        let options = IndexOptions {
            dimensions: config.dimensions,
            metric: [MetricKind::Cos, MetricKind::IP, MetricKind::L2sq][config.metric as usize],
            quantization: [ScalarKind::F32, ScalarKind::F16, ScalarKind::I8]
                [config.storage as usize],
            connectivity: CONNECTIVITY,
            expansion_add: INSERT_WIDTH,
            expansion_search: SEARCH_WIDTH,
            multi: false,
        };
        let index = Index::new(&options).map_err(failed)?;
        saved
            .map_or(Ok(()), |path| index.load(path))
            .map_err(failed)?;
        index.change_expansion_search(SEARCH_WIDTH);
        index.change_expansion_add(INSERT_WIDTH);
        let threads = num_cpus::get() * 2 + 1;
        index
            .reserve_capacity_and_threads(index.size() + 64, threads)
            .map_err(failed)?;
        let turns = bounded(threads);
        (0..threads)
            .try_for_each(|_| turns.0.send(()))
            .map_err(failed)?;
        Ok(Self {
            config,
            scale,
            index: RwLock::new(index),
            turns,
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Index) -> Result<T>) -> Result<T> {
        struct Turn<'a>(&'a Sender<()>);
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                let _there_is_room = self.0.send(());
            }
        }
        self.turns.1.recv().map_err(failed)?;
        let _turn = Turn(&self.turns.0);
        work(&self.index.read())
    }

    pub(super) fn len(&self) -> usize {
        self.index.read().size()
    }

    /// Whether it can hold a prepared vector whose components are up to `largest`.
    pub(super) fn can_hold(&self, largest: f32) -> bool {
        largest * self.scale <= LARGEST_HALF
    }

    /// Adds a prepared vector, unless `key` is there.
    pub(super) fn add(&self, key: u64, vector: &[f32]) -> Result<()> {
        if self.with(|index| Ok(index.size() == index.capacity()))? {
            let index = self.index.write();
            index
                .reserve_capacity_and_threads(
                    index.size() + index.size() / 2,
                    self.turns.0.capacity().unwrap_or(1),
                )
                .map_err(failed)?;
        }
        let vector = scaled(vector, self.scale);
        self.with(|index| {
            if index.contains(key) {
                Ok(())
            } else {
                index.add(key, &vector).map_err(failed)
            }
        })
    }

    pub(super) fn get(&self, key: u64) -> Result<Option<Vec<f32>>> {
        let mut vector = vec![0.0; self.config.dimensions];
        let found = self.with(|index| index.get(key, &mut vector).map_err(failed))?;
        Ok((found > 0).then(|| scaled(&vector, self.scale.recip())))
    }

    pub(super) fn query(&self, vector: &[f32]) -> ScaledQuery {
        let prepared = self.config.prepare(vector);
        if self.config.metric != Metric::Dot {
            return ScaledQuery {
                components: scaled(&prepared, self.scale),
                unit: f64::from(self.scale).recip(),
            };
        }
        // The order of dot products does not depend on the query's length.
        let own_scale = normaliser(largest_component(&prepared));
        ScaledQuery {
            components: scaled(&prepared, own_scale),
            unit: (f64::from(self.scale) * f64::from(own_scale)).recip(),
        }
    }

    /// About the `count` nearest keys that are `wanted`, with their similarities. None if the graph
    /// cannot tell.
    pub(super) fn nearest(
        &self,
        query: &ScaledQuery,
        count: usize,
        wanted: impl Fn(u64) -> bool,
    ) -> Result<Vec<(u64, f64)>> {
        // A panic that crossed into C++ would abort the process.
        let panic = std::cell::Cell::new(None);
        let contained = |key: u64| {
            catch_unwind(AssertUnwindSafe(|| wanted(key)))
                .map_err(|payload| panic.set(Some(Error::panicked(&*payload))))
                .unwrap_or(false)
        };
        let found = self.with(|index| {
            index
                .filtered_search(&query.components, count, contained)
                .map_err(failed)
        })?;
        if let Some(panic) = panic.take() {
            return Err(panic);
        }
        let similarity: fn(f32) -> f64 = match self.config.metric {
            Metric::Cosine => |distance| 1.0 - f64::from(distance),
            Metric::L2 => |squared| -f64::from(squared.max(0.0)).sqrt(),
            Metric::Dot => return self.exact_products(query, found.keys),
        };
        let similarities = found
            .distances
            .into_iter()
            .map(|distance| similarity(distance) * query.unit);
        Ok(found.keys.into_iter().zip(similarities).collect())
    }

    /// The products of the `keys` that a walk found. None if they are too small for it to have told
    /// them apart.
    fn exact_products(&self, query: &ScaledQuery, keys: Vec<u64>) -> Result<Vec<(u64, f64)>> {
        let products = self.measure(query, keys.into_iter().map(|key| (key, key)))?;
        let is_blurred = |product: f64| product != 0.0 && product.abs() < BLURRED * query.unit;
        let blurred = products
            .iter()
            .filter(|&&(_, product)| is_blurred(product))
            .count();
        // One or two are what any products give as they pass through zero.
        Ok(if blurred > 2 || blurred == products.len() {
            Vec::new()
        } else {
            products
        })
    }

    /// The similarity of each item's vector, by its key.
    pub(super) fn measure<T>(
        &self,
        query: &ScaledQuery,
        items: impl Iterator<Item = (T, u64)>,
    ) -> Result<Vec<(T, f64)>> {
        let mut stored = vec![0.0; self.config.dimensions];
        let mut halves = vec![0; self.config.dimensions];
        self.with(|index| {
            let similarity = |(item, key): (T, u64)| {
                // usearch widens half floats one at a time, which would take most of the time here.
                if self.config.storage == VectorStorage::F16 {
                    index
                        .get(key, usearch::f16::from_mut_i16s(&mut halves))
                        .map_err(failed)?;
                    widest(
                        #[inline(always)]
                        || {
                            for (to, &half) in stored.iter_mut().zip(&halves) {
                                *to = widen(half);
                            }
                        },
                    );
                } else {
                    index.get(key, &mut stored).map_err(failed)?;
                }
                let similarity = widest(
                    #[inline(always)]
                    || self.config.similarity(&query.components, &stored),
                );
                Ok((item, similarity * query.unit))
            };
            items.map(similarity).collect()
        })
    }

    /// Writes the graph to the file `path`, and returns how long that should now be.
    pub(super) fn save(&self, path: &str) -> Result<u64> {
        self.with(|index| {
            index
                .save(path)
                .map(|()| index.serialized_length() as u64)
                .map_err(failed)
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.len()
            * (self.config.dimensions * [4, 2, 1][self.config.storage as usize]
                + CONNECTIVITY * 9
                + 64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_floats_widen_as_usearch_has_them() {
        let vector = [1.0, -2.5, 0.0, 65_504.0, 0.333, -3e-5, 6e-8, 1e-3];
        let config = VectorConfig {
            dimensions: vector.len(),
            metric: Metric::L2,
            storage: VectorStorage::F16,
        };
        let graph = Graph::new(config, 1.0, None).unwrap();
        let mut halves = [0; 8];
        graph.add(1, &vector).unwrap();
        graph
            .index
            .read()
            .get(1, usearch::f16::from_mut_i16s(&mut halves))
            .unwrap();
        assert_eq!(Some(halves.map(widen).to_vec()), graph.get(1).unwrap());
    }
}
