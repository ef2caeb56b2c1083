//! A usearch index, made safe to share.
//!
//! usearch crashes if it grows during a search, and fails if more threads use it than it has
//! reserved for. Here growth waits for searches, and a caller waits for a free thread.

use super::config::{LARGEST_HALF, VectorConfig, largest_component, normaliser, scaled};
use super::stored::{StoredVector, widen_halves};
use crate::lockfree::widest;
use crate::model::{Error, Metric, Result, VectorStorage};
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::RwLock;
use std::panic::{AssertUnwindSafe, catch_unwind};
use usearch::{Index, IndexOptions, MetricKind, ScalarKind};

/// How many candidates are kept while searching, and while inserting.
const SEARCH_WIDTH: usize = 128;
const INSERT_WIDTH: usize = 128;
/// How many links each node has.
const CONNECTIVITY: usize = 16;
/// A search that finds fewer nodes than this is not trusted. usearch links a new node from its top
/// level down, so a search can descend to one that has no neighbours at the bottom yet.
const FEWEST_FOUND: usize = 16;
/// Roughly what a node takes beside its vector.
const NODE_BYTES: usize = CONNECTIVITY * 9 + 64;
/// How many vectors a graph has room for at first, beyond those that it loaded.
const SPARE_CAPACITY: usize = 64;

/// Under this, a product keeps fewer than three digits in usearch's distance of 1 − dot.
const BLURRED: f64 = 1e-4;

/// A few products can be that close to zero by chance. More than this many mean that the graph
/// cannot order them.
const BLURRED_BY_CHANCE: usize = 2;

fn failed(error: impl std::fmt::Display) -> Error {
    Error::io(
        "use",
        "the vector index".as_ref(),
        std::io::Error::other(error.to_string()),
    )
}

fn insert(index: &Index, key: u64, vector: &StoredVector) -> Result<()> {
    let added = match vector {
        StoredVector::F32(components) => index.add(key, components),
        StoredVector::F16(halves) => index.add(key, usearch::f16::from_i16s(halves)),
        StoredVector::I8(bytes) => index.add(key, bytes),
    };
    added.map_err(failed)
}

/// Whether one of a node's neighbours links back to it, other than the `unchecked` ones. Nothing may
/// be added meanwhile.
fn is_linked_to(index: &Index, key: u64, unchecked: &foldhash::HashSet<u64>) -> bool {
    let links_back = |neighbour: u64| index.neighbors(neighbour, 0).any(|linked| linked == key);
    let neighbours = index.neighbors(key, 0);
    neighbours
        .filter(|it| !unchecked.contains(it))
        .any(links_back)
}

/// A vector to search for, in the units of one graph.
pub(super) struct ScaledQuery {
    pub(super) components: Vec<f32>,
    /// What a similarity in those units is multiplied by to give the true one.
    pub(super) unit: f64,
}

impl ScaledQuery {
    /// Whether the graph can be walked with it. usearch rounds it to the graph's storage.
    pub(super) fn is_in_range(&self) -> bool {
        largest_component(&self.components) <= LARGEST_HALF
    }
}

/// A semaphore, with one permit for each thread that the index has room for.
struct Permits {
    returned: Sender<()>,
    available: Receiver<()>,
    count: usize,
}

/// Gives its permit back when it is dropped.
struct Permit<'a>(&'a Permits);

impl Permits {
    fn new(count: usize) -> Result<Self> {
        let (returned, available) = bounded(count);
        for _ in 0..count {
            returned.send(()).map_err(failed)?;
        }
        Ok(Self {
            returned,
            available,
            count,
        })
    }

    fn acquire(&self) -> Result<Permit<'_>> {
        self.available.recv().map_err(failed)?;
        Ok(Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let _there_is_room = self.0.returned.send(());
    }
}

/// An HNSW graph of vectors, by key. A key that has been added stays.
pub(super) struct Graph {
    pub(super) config: VectorConfig,
    /// The power of two that vectors are multiplied by on their way in.
    pub(super) scale: f32,
    /// The keys that are being added, whose links have yet to be checked. It is shared by those who
    /// add, and taken alone to read links. It is locked before `index`.
    unchecked: RwLock<foldhash::HashSet<u64>>,
    index: RwLock<Index>,
    permits: Permits,
}

impl Graph {
    /// An empty graph, or the one at the start of the file `saved`, which must have passed a
    /// checksum.
    pub(super) fn new(config: VectorConfig, scale: f32, saved: Option<&str>) -> Result<Self> {
        let metric = match config.metric {
            Metric::Cosine => MetricKind::Cos,
            Metric::Dot => MetricKind::IP,
            Metric::L2 => MetricKind::L2sq,
        };
        let quantization = match config.storage {
            VectorStorage::F32 => ScalarKind::F32,
            VectorStorage::F16 => ScalarKind::F16,
            VectorStorage::I8 => ScalarKind::I8,
        };
        let options = IndexOptions {
            dimensions: config.dimensions,
            metric,
            quantization,
            connectivity: CONNECTIVITY,
            expansion_add: INSERT_WIDTH,
            expansion_search: SEARCH_WIDTH,
            multi: false,
        };
        let index = Index::new(&options).map_err(failed)?;
        if let Some(path) = saved {
            index.load(path).map_err(failed)?;
        }
        index.change_expansion_search(SEARCH_WIDTH);
        index.change_expansion_add(INSERT_WIDTH);
        let threads = num_cpus::get() * 2 + 1;
        index
            .reserve_capacity_and_threads(index.size() + SPARE_CAPACITY, threads)
            .map_err(failed)?;

        Ok(Self {
            config,
            scale,
            unchecked: RwLock::default(),
            index: RwLock::new(index),
            permits: Permits::new(threads)?,
        })
    }

    /// Runs `work` once the index has room for this thread and is not growing.
    fn with<T>(&self, work: impl FnOnce(&Index) -> Result<T>) -> Result<T> {
        let _permit = self.permits.acquire()?;
        work(&self.index.read())
    }

    pub(super) fn len(&self) -> usize {
        self.index.read().size()
    }

    /// Whether it can hold a prepared vector whose components are up to `largest`.
    pub(super) fn can_hold(&self, largest: f32) -> bool {
        largest * self.scale <= LARGEST_HALF
    }

    /// Adds the vectors whose keys are not there. Several threads may add at once.
    ///
    /// usearch links a node from its top level down. If another thread's node descends to it before
    /// it has reached the bottom, that node gets no other neighbour, and then loses the link from
    /// this one. No search would ever find it, so such nodes are linked again.
    pub(super) fn add_all(&self, vectors: &[(u64, StoredVector)]) -> Result<()> {
        let keys = vectors.iter().map(|&(key, _)| key);
        self.unchecked.write().extend(keys);
        for (key, vector) in vectors {
            self.add(*key, vector)?;
        }
        let mut unchecked = self.unchecked.write();
        for (key, vector) in vectors {
            if !is_linked_to(&self.index.read(), *key, &unchecked) {
                let index = self.index.write();
                index.remove(*key).map_err(failed)?;
                insert(&index, *key, vector)?;
            }
            unchecked.remove(key);
        }
        Ok(())
    }

    fn add(&self, key: u64, vector: &StoredVector) -> Result<()> {
        let _adding = self.unchecked.read();
        // Each thread may be about to take a place.
        let is_cramped = |index: &Index| index.size() + self.permits.count >= index.capacity();
        if is_cramped(&self.index.read()) {
            let index = self.index.write();
            if is_cramped(&index) {
                let capacity = index.size() + index.size() / 2 + 2 * self.permits.count;
                index
                    .reserve_capacity_and_threads(capacity, self.permits.count)
                    .map_err(failed)?;
            }
        }
        self.with(|index| {
            if index.contains(key) {
                return Ok(());
            }
            insert(index, key, vector)
        })
    }

    /// The vector of a key that is in the graph.
    pub(super) fn get(&self, key: u64) -> Result<StoredVector> {
        let dimensions = self.config.dimensions;
        let expect_found = |outcome: Result<usize, _>| match outcome.map_err(failed)? {
            0 => Err(failed("a vector is missing from the graph")),
            _ => Ok(()),
        };
        self.with(|index| match self.config.storage {
            VectorStorage::F32 => {
                let mut components = vec![0.0; dimensions];
                expect_found(index.get(key, &mut components))?;
                Ok(StoredVector::F32(components.into()))
            }
            VectorStorage::F16 => {
                let mut halves = vec![0; dimensions];
                expect_found(index.get(key, usearch::f16::from_mut_i16s(&mut halves)))?;
                Ok(StoredVector::F16(halves.into()))
            }
            VectorStorage::I8 => {
                let mut bytes = vec![0; dimensions];
                expect_found(index.get(key, &mut bytes))?;
                Ok(StoredVector::I8(bytes.into()))
            }
        })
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

    /// About the `count` nearest keys that are `wanted`, with their similarities. It finds nothing
    /// if the graph cannot tell.
    pub(super) fn nearest(
        &self,
        query: &ScaledQuery,
        count: usize,
        wanted: impl Fn(u64) -> bool,
    ) -> Result<Vec<(u64, f64)>> {
        // A panic that crossed into C++ would abort the process.
        let panic = std::cell::Cell::new(None);
        let contained = |key: u64| {
            catch_unwind(AssertUnwindSafe(|| wanted(key))).unwrap_or_else(|payload| {
                panic.set(Some(Error::panicked(&*payload)));
                false
            })
        };
        let mut found = self.with(|index| {
            index
                .filtered_search(&query.components, count.max(FEWEST_FOUND), contained)
                .map_err(failed)
        })?;
        if let Some(panic) = panic.take() {
            return Err(panic);
        }
        if found.keys.len() < FEWEST_FOUND.min(self.len()) {
            return Ok(Vec::new());
        }
        found.keys.truncate(count);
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

    /// The products of the `keys` that a walk found, or nothing if they are too small for it to
    /// have told them apart.
    fn exact_products(&self, query: &ScaledQuery, keys: Vec<u64>) -> Result<Vec<(u64, f64)>> {
        let products = self.measure(query, keys.into_iter().map(|key| (key, key)))?;
        let is_blurred = |product: f64| product != 0.0 && product.abs() < BLURRED * query.unit;
        let blurred = products
            .iter()
            .filter(|&&(_, product)| is_blurred(product))
            .count();
        if blurred > BLURRED_BY_CHANCE || blurred == products.len() {
            return Ok(Vec::new());
        }
        Ok(products)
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
                        || widen_halves(&halves, &mut stored),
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
            index.save(path).map_err(failed)?;
            Ok(index.serialized_length() as u64)
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.len() * (self.config.vector_bytes() + NODE_BYTES)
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
        let stored = StoredVector::new(config.storage, &vector);
        graph.add(1, &stored).unwrap();
        let mut ours = [0.0; 8];
        graph.get(1).unwrap().widen(&mut ours);
        let mut theirs = [0.0; 8];
        graph.index.read().get(1, &mut theirs).unwrap();
        assert_eq!(ours, theirs);
        assert_eq!(ours[..4], vector[..4]);
    }
}
