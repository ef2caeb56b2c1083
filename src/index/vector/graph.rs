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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) dimensions: usize,
    pub(super) metric: Metric,
    pub(super) storage: VectorStorage,
}

impl Shape {
    pub(super) fn of(settings: &Settings) -> Option<Self> {
        Some(Self { dimensions: settings.dimensions?, metric: settings.metric(), storage: settings.storage() })
    }

    /// `vector` as the index takes it. For cosines it gets length 1, which no storage under- or overflows.
    pub(super) fn prepare(self, vector: &[f32]) -> Vec<f32> {
        let length = vector.iter().map(|&component| f64::from(component).powi(2)).sum::<f64>().sqrt();
        let scale = if self.metric == Metric::Cosine && length > 0.0 { 1.0 / length } else { 1.0 };
        vector.iter().map(|&component| (f64::from(component) * scale) as f32).collect()
    }

    /// Higher is nearer: the cosine, the dot product, or minus the distance.
    fn similarity(self, distance: f32) -> f64 {
        if self.metric == Metric::L2 { -f64::from(distance.max(0.0)).sqrt() } else { 1.0 - f64::from(distance) }
    }

    /// What usearch calls the distance. Sixteen running sums let it vectorise.
    #[inline(always)]
    fn distance(self, query: &[f32], stored: &[f32]) -> f32 {
        #[inline(always)]
        fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
            let ((a, a_rest), (b, b_rest), mut sums) = (a.as_chunks::<16>(), b.as_chunks::<16>(), [0.0; 16]);
            a.iter().zip(b).for_each(|(a, b)| (0..16).for_each(|lane| sums[lane] += term(a[lane], b[lane])));
            sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b)).sum::<f32>()
        }
        match (self.metric, self.storage) {
            (Metric::L2, _) => sum(query, stored, |a, b| (a - b) * (a - b)),
            // Rounding to bytes changes the length noticeably.
            (_, VectorStorage::I8) => {
                1.0 - sum(query, stored, |a, b| a * b) / sum(stored, stored, |a, b| a * b).sqrt().max(f32::MIN_POSITIVE)
            }
            _ => 1.0 - sum(query, stored, |a, b| a * b),
        }
    }
}

/// A finite half float. Its bits in a float's places give its value over 2^112, even if it is subnormal.
#[inline(always)]
fn widen(half: i16) -> f32 {
    f32::from_bits((i32::from(half) << 13) as u32 & 0x8fff_ffff) * f32::from_bits((127 + 112) << 23)
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::io("use", "the vector index".as_ref(), std::io::Error::other(error.to_string()))
}

/// Keys are only ever added. One thread adds at a time.
pub(super) struct Graph {
    pub(super) shape: Shape,
    index: RwLock<Index>,
    /// One token for each thread that the index has room for.
    turns: (Sender<()>, Receiver<()>),
}

impl Graph {
    /// An empty graph, or the one in `saved`, which must have passed a checksum.
    pub(super) fn new(shape: Shape, saved: Option<&[u8]>) -> Result<Self> {
        let options = IndexOptions {
            dimensions: shape.dimensions,
            metric: [MetricKind::Cos, MetricKind::IP, MetricKind::L2sq][shape.metric as usize],
            quantization: [ScalarKind::F32, ScalarKind::F16, ScalarKind::I8][shape.storage as usize],
            connectivity: CONNECTIVITY,
            expansion_add: INSERT_WIDTH,
            expansion_search: SEARCH_WIDTH,
            multi: false,
        };
        let index = Index::new(&options).map_err(failed)?;
        saved.map_or(Ok(()), |bytes| index.load_from_buffer(bytes)).map_err(failed)?;
        index.change_expansion_search(SEARCH_WIDTH);
        index.change_expansion_add(INSERT_WIDTH);
        let threads = num_cpus::get() * 2 + 1;
        index.reserve_capacity_and_threads(index.size() + 64, threads).map_err(failed)?;
        let turns = bounded(threads);
        (0..threads).try_for_each(|_| turns.0.send(())).map_err(failed)?;
        Ok(Self { shape, index: RwLock::new(index), turns })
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

    /// Adds a prepared vector, unless `key` is there.
    pub(super) fn add(&self, key: u64, vector: &[f32]) -> Result<()> {
        if self.with(|index| Ok(index.size() == index.capacity()))? {
            let index = self.index.write();
            index
                .reserve_capacity_and_threads(index.size() + index.size() / 2, self.turns.0.capacity().unwrap_or(1))
                .map_err(failed)?;
        }
        self.with(|index| if index.contains(key) { Ok(()) } else { index.add(key, vector).map_err(failed) })
    }

    pub(super) fn get(&self, key: u64) -> Result<Option<Vec<f32>>> {
        let mut vector = vec![0.0; self.shape.dimensions];
        Ok((self.with(|index| index.get(key, &mut vector).map_err(failed))? > 0).then_some(vector))
    }

    /// About the `count` nearest keys that are `wanted`, with their similarities.
    pub(super) fn nearest(&self, query: &[f32], count: usize, wanted: impl Fn(u64) -> bool) -> Result<Vec<(u64, f64)>> {
        // A panic that crossed into C++ would abort the process.
        let panic = std::cell::Cell::new(None);
        let contained = |key: u64| {
            catch_unwind(AssertUnwindSafe(|| wanted(key)))
                .map_err(|payload| panic.set(Some(Error::panicked(&*payload))))
                .unwrap_or(false)
        };
        let found = self.with(|index| index.filtered_search(query, count, contained).map_err(failed))?;
        panic.take().map_or_else(
            || {
                Ok(found
                    .keys
                    .into_iter()
                    .zip(found.distances)
                    .map(|(key, distance)| (key, self.shape.similarity(distance)))
                    .collect())
            },
            Err,
        )
    }

    /// The similarity of each item's vector, by its key.
    pub(super) fn measure(&self, query: &[f32], items: impl Iterator<Item = (u32, u64)>) -> Result<Vec<(u32, f64)>> {
        let (mut stored, mut halves) = (vec![0.0; self.shape.dimensions], vec![0; self.shape.dimensions]);
        self.with(|index| {
            let similarity = |(item, key): (u32, u64)| {
                // usearch widens half floats one at a time, which would take most of the time here.
                if self.shape.storage == VectorStorage::F16 {
                    index.get(key, usearch::f16::from_mut_i16s(&mut halves)).map_err(failed)?;
                    widest(
                        #[inline(always)]
                        || stored.iter_mut().zip(&halves).for_each(|(to, &half)| *to = widen(half)),
                    );
                } else {
                    index.get(key, &mut stored).map_err(failed)?;
                }
                Ok((
                    item,
                    self.shape.similarity(widest(
                        #[inline(always)]
                        || self.shape.distance(query, &stored),
                    )),
                ))
            };
            items.map(similarity).collect()
        })
    }

    /// usearch's own `save` neither syncs nor notices a short write.
    pub(super) fn to_bytes(&self) -> Result<Vec<u8>> {
        self.with(|index| {
            let mut bytes = vec![0; index.serialized_length()];
            index.save_to_buffer(&mut bytes).map(|()| bytes).map_err(failed)
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.len() * (self.shape.dimensions * [4, 2, 1][self.shape.storage as usize] + CONNECTIVITY * 9 + 64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_floats_widen_as_usearch_has_them() {
        let vector = [1.0, -2.5, 0.0, 65_504.0, 0.333, -3e-5, 6e-8, 1e-3];
        let shape = Shape { dimensions: vector.len(), metric: Metric::L2, storage: VectorStorage::F16 };
        let (graph, mut halves) = (Graph::new(shape, None).unwrap(), [0; 8]);
        graph.add(1, &vector).unwrap();
        graph.index.read().get(1, usearch::f16::from_mut_i16s(&mut halves)).unwrap();
        assert_eq!(Some(halves.map(widen).to_vec()), graph.get(1).unwrap());
    }
}
