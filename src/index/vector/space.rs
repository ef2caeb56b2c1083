//! Which item has which vector.
//!
//! A node of the graph is keyed by a hash of its vector. So copies of one vector share a node
//! instead of walling off part of the graph, and putting an item again with the same vector costs
//! nothing. A node that no item has any more is passed over until the graph is rebuilt.

use super::graph::{Graph, Shape};
use crate::model::codec::{Decoded, Put, Reader};
use crate::model::{Error, Result, mix};
use crate::storage::{Directory, Header};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use roaring::RoaringBitmap;
use smallvec::SmallVec;

pub(super) const FILE: &str = "vectors.idx";
const MAGIC: &[u8; 8] = b"ebbdbVEC";
/// Up to this many vectors, scoring them all is about as quick as the graph, and exact.
const EXACT: u64 = if cfg!(test) { 100 } else { 2000 };
/// A filter that keeps less than one vector in this many makes the graph slower than that, too.
const SELECTIVE: u64 = 16;

#[derive(Default)]
pub(super) struct Owners {
    pub(super) keys: foldhash::HashMap<u32, u64>,
    pub(super) items: foldhash::HashMap<u64, SmallVec<[u32; 2]>>,
}

impl Owners {
    pub(super) fn set(&mut self, item: u32, key: Option<u64>) {
        if let Some(old) = self.keys.remove(&item)
            && let Some(items) = self.items.get_mut(&old)
        {
            items.retain(|owner| *owner != item);
            if items.is_empty() {
                self.items.remove(&old);
            }
        }
        if let Some(key) = key {
            self.keys.insert(item, key);
            self.items.entry(key).or_default().push(item);
        }
    }
}

pub(super) struct Space {
    pub(super) graph: ArcSwap<Graph>,
    /// Every key here is in the graph.
    pub(super) owners: RwLock<Owners>,
}

/// Keyed by the database's id, and never `u64::MAX`, which usearch reserves.
pub(super) fn key_of(vector: &[f32], database: u64) -> u64 {
    vector.iter().fold(database, |hash, component| {
        mix(hash.wrapping_add(0x9e37_79b9_7f4a_7c15) ^ u64::from(component.to_bits()))
    }) >> 1
}

fn describe(shape: Shape) -> Vec<u8> {
    [&(shape.dimensions as u32).to_le_bytes()[..], &[shape.metric as u8, shape.storage as u8]].concat()
}

impl Space {
    pub(super) fn new(shape: Shape) -> Result<Self> {
        Ok(Self { graph: ArcSwap::from_pointee(Graph::new(shape, None)?), owners: RwLock::default() })
    }

    pub(super) fn shape(&self) -> Shape {
        self.graph.load().shape
    }

    /// The `count` nearest items that are `wanted`, nearest first. All of those are in `within`, if it is given.
    pub(super) fn nearest(
        &self,
        query: &[f32],
        count: usize,
        within: Option<&RoaringBitmap>,
        wanted: &dyn Fn(u32) -> bool,
    ) -> Result<Vec<(u32, f64)>> {
        let owners = self.owners.read();
        let (graph, all) = (self.graph.load_full(), owners.keys.len() as u64);
        let query = graph.shape.prepare(query);
        let few = all <= EXACT || within.is_some_and(|within| within.len() <= EXACT.max(all / SELECTIVE));
        let mut found: Vec<(u32, f64)> = Vec::new();
        if !few {
            let nodes = graph.nearest(&query, count, |key| {
                owners.items.get(&key).is_some_and(|items| items.iter().any(|&item| wanted(item)))
            })?;
            for (key, similarity) in nodes {
                // A node with one item has been asked about already.
                let items = owners.items.get(&key).map_or(&[][..], |items| items);
                found.extend(
                    items
                        .iter()
                        .filter(|&&item| items.len() == 1 || wanted(item))
                        .take(count)
                        .map(|&item| (item, similarity)),
                );
            }
        }
        // The graph may also have no path to the last few that pass.
        let exact = found.len() < count;
        if exact {
            found = match within {
                Some(within) if within.len() < all => {
                    graph.measure(&query, within.iter().filter_map(|item| Some((item, *owners.keys.get(&item)?))))?
                }
                _ => graph.measure(
                    &query,
                    owners.keys.iter().map(|(&item, &key)| (item, key)).filter(|&(item, _)| few || wanted(item)),
                )?,
            };
        }
        drop(owners);
        found.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        Ok(found.into_iter().filter(|&(item, _)| !exact || wanted(item)).take(count).collect())
    }

    /// The header; a CRC-32 of the rest; the shape; each item with its key; usearch's bytes.
    pub(super) fn save(&self, directory: &Directory, position: u64) -> Result<()> {
        let mut table = describe(self.shape());
        table.put_list(&self.owners.read().keys, |out, (&item, key)| {
            out.put_varint(item.into());
            out.put_raw(&key.to_le_bytes());
        });
        let (graph, mut checksum) = (self.graph.load().to_bytes()?, crc32fast::Hasher::new());
        checksum.update(&table);
        checksum.update(&graph);
        let header = Header { database: directory.id, sequence: position }.encode(MAGIC);
        directory.disk.replace(&directory.index(FILE), &[&header, &checksum.finalize().to_le_bytes(), &table, &graph])
    }

    /// The saved space and its position, or `None` if it has another shape.
    pub(super) fn load(directory: &Directory, shape: Shape) -> Result<Option<(Self, u64)>> {
        let path = directory.index(FILE);
        let bytes = directory.disk.read(&path)?;
        let header = Header::decode(&bytes, MAGIC, &path)?;
        let mut reader = Reader(&bytes[Header::LEN..]);
        // usearch loads a damaged file without complaint, and crashes later.
        if header.database != directory.id || reader.array().map(u32::from_le_bytes) != Ok(crc32fast::hash(reader.0)) {
            return Err(Error::damaged(
                &path,
                Some(Header::LEN as u64),
                "it fails its checksum, or belongs to another database",
            ));
        }
        let Some(mut reader) = reader.0.strip_prefix(&describe(shape)[..]).map(Reader) else { return Ok(None) };
        let mut owners = Owners::default();
        let listed: Decoded<()> = reader.list(|reader| {
            owners.set(reader.int()?, Some(u64::from_le_bytes(reader.array()?)));
            Ok(())
        });
        listed.map_err(|_| Error::damaged(&path, None, "its table of items is malformed"))?;
        Ok(Some((
            Self { graph: ArcSwap::from_pointee(Graph::new(shape, Some(reader.0))?), owners: RwLock::new(owners) },
            header.sequence,
        )))
    }
}
