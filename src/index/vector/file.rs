//! The vector index on disk.
//!
//! The graph is streamed to and from the file, so that it is never in memory twice. usearch does
//! that only at the start of a file, so everything of ours comes after it:
//!
//! 1. usearch's bytes.
//! 2. The table: the shape, the scale, and each item with its key.
//! 3. The length of usearch's bytes (8), a CRC-32 of all that is before it (4), and a header.
//!
//! Format 1 had the header, a CRC-32 of the rest, a table with no scale, and then usearch's bytes.

use super::graph::{Graph, VectorConfig, largest_component};
use super::store::{ItemKeys, VectorStore};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Error, Ordinal, Result, Sequence};
use crate::storage::{Directory, Header};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const NAME: &str = "vectors.idx";
const MAGIC: &[u8; 8] = b"ebbdbVEC";
const CHECKSUM_LEN: u64 = 4;
const FOOTER_LEN: u64 = 8 + CHECKSUM_LEN + Header::LEN as u64;
/// A shape, the count of items, and one item with its key take at most these.
const CONFIG_LEN: usize = 6;
const MAX_COUNT_LEN: u64 = 10;
const MAX_OWNER_LEN: u64 = 13;
/// Read at once.
const BLOCK_LEN: u64 = 1 << 20;
/// Vectors looked at to tell whether an index of format 1 has lost its small components.
const SAMPLE: usize = 64;

/// An open index file, whose errors name it.
struct IndexFile {
    file: File,
    path: PathBuf,
}

/// What a file holds, once its checksum has passed.
struct Contents {
    header: Header,
    config: [u8; CONFIG_LEN],
    scale: f32,
    item_keys: ItemKeys,
    /// Where usearch's bytes are.
    graph: Range<u64>,
}

fn encode_config(config: VectorConfig) -> [u8; CONFIG_LEN] {
    let [a, b, c, d] = (config.dimensions as u32).to_le_bytes();
    [a, b, c, d, config.metric as u8, config.storage as u8]
}

fn decode_item_keys(reader: &mut Reader<'_>) -> Decoded<ItemKeys> {
    let mut item_keys = ItemKeys::default();
    reader.list::<(), ()>(|reader| {
        item_keys.set(reader.ordinal()?, Some(u64::from_le_bytes(reader.array()?)));
        Ok(())
    })?;
    Ok(item_keys)
}

impl IndexFile {
    /// `None` if there is no such file.
    fn open(path: PathBuf) -> Result<Option<Self>> {
        match File::open(&path) {
            Ok(file) => Ok(Some(Self { file, path })),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::io("open", &path, cause)),
        }
    }

    /// Gives `fill` an empty file, which is removed unless it [takes the index's
    /// place](Self::finish).
    fn with_temporary<T>(
        directory: &Directory,
        fill: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let path = directory.index(NAME).with_extension("tmp");
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(&path);
        let temporary = Self {
            file: file.map_err(|cause| Error::io("create", &path, cause))?,
            path,
        };
        let outcome = fill(&temporary);
        let _usually_renamed = std::fs::remove_file(&temporary.path);
        outcome
    }

    fn attempt<T>(&self, action: &'static str, outcome: io::Result<T>) -> Result<T> {
        outcome.map_err(|cause| Error::io(action, &self.path, cause))
    }

    fn damaged(&self, problem: &str) -> Error {
        Error::damaged(&self.path, None, problem)
    }

    /// The path as usearch takes it, which must be UTF-8.
    fn name(&self) -> String {
        self.path.to_str().map_or_else(
            || format!("/dev/fd/{}", self.file.as_raw_fd()),
            str::to_owned,
        )
    }

    fn len(&self) -> Result<u64> {
        self.attempt("read", self.file.metadata())
            .map(|metadata| metadata.len())
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.attempt("read", self.file.read_exact_at(&mut bytes, range.start))
            .map(|()| bytes)
    }

    fn append(&self, bytes: &[u8]) -> Result<()> {
        self.attempt("write", self.file.write_all_at(bytes, self.len()?))
    }

    fn each_block(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        for start in range.clone().step_by(BLOCK_LEN as usize) {
            visit(&self.read(start..range.end.min(start + BLOCK_LEN))?)?;
        }
        Ok(())
    }

    fn checksum(&self, range: Range<u64>) -> Result<[u8; 4]> {
        let mut hasher = crc32fast::Hasher::new();
        self.each_block(range, |block| {
            hasher.update(block);
            Ok(())
        })?;
        Ok(hasher.finalize().to_le_bytes())
    }

    /// Checks all of the file. usearch would load a damaged one without complaint, and crash later.
    fn check(&self, database: u64) -> Result<Contents> {
        let len = self.len()?;
        if len < FOOTER_LEN {
            return Err(self.damaged("it is cut short"));
        }
        let header_len = Header::LEN as u64;
        let is_format_1 = self.read(0..MAGIC.len() as u64)? == MAGIC;
        let header_at = if is_format_1 { 0 } else { len - header_len };
        let header = Header::decode(
            &self.read(header_at..header_at + header_len)?,
            MAGIC,
            &self.path,
        )?;
        let checksum_at = if is_format_1 {
            header_len
        } else {
            header_at - CHECKSUM_LEN
        };
        let covered = if is_format_1 {
            checksum_at + CHECKSUM_LEN..len
        } else {
            0..checksum_at
        };
        let checksum = self.read(checksum_at..checksum_at + CHECKSUM_LEN)?;
        if header.database != database || checksum != self.checksum(covered.clone())? {
            return Err(self.damaged("it fails its checksum, or belongs to another database"));
        }
        let contents = if is_format_1 {
            self.read_format_1(header, covered)?
        } else {
            self.read_table(header, len)?
        };
        contents.map_err(|Malformed| self.damaged("its table of items is malformed"))
    }

    fn read_table(&self, header: Header, len: u64) -> Result<Decoded<Contents>> {
        let footer_at = len - FOOTER_LEN;
        let graph_len = Reader(&self.read(footer_at..len)?)
            .array()
            .map_or(0, u64::from_le_bytes)
            .min(footer_at);
        Ok(Reader::whole(&self.read(graph_len..footer_at)?, |reader| {
            let config = reader.array()?;
            let scale = f32::from_le_bytes(reader.array()?);
            Ok(Contents {
                header,
                config,
                scale,
                item_keys: decode_item_keys(reader)?,
                graph: 0..graph_len,
            })
        }))
    }

    fn read_format_1(&self, header: Header, body: Range<u64>) -> Result<Decoded<Contents>> {
        let first = |len: u64| self.read(body.start..body.end.min(body.start.saturating_add(len)));
        let head_len = CONFIG_LEN as u64 + MAX_COUNT_LEN;
        let count = first(head_len)?
            .get(CONFIG_LEN..)
            .and_then(|rest| Reader(rest).int::<u32>().ok());
        let table = first(head_len + u64::from(count.unwrap_or(0)) * MAX_OWNER_LEN)?;
        let mut reader = Reader(&table);
        let mut decode = || {
            let config = reader.array()?;
            let item_keys = decode_item_keys(&mut reader)?;
            let table_len = (table.len() - reader.0.len()) as u64;
            Ok(Contents {
                header,
                config,
                scale: 1.0,
                item_keys,
                graph: body.start + table_len..body.end,
            })
        };
        Ok(decode())
    }

    /// Adds our part after usearch's, and makes this file the index, durably.
    fn finish(
        &self,
        config: VectorConfig,
        scale: f32,
        item_keys: &ItemKeys,
        header: Header,
    ) -> Result<()> {
        let mut table = encode_config(config).to_vec();
        table.put_f32(scale);
        table.put_list(&item_keys.keys, |out, (&item, key)| {
            out.put_varint(item.get().into());
            out.put_raw(&key.to_le_bytes());
        });
        table.put_raw(&self.len()?.to_le_bytes());
        self.append(&table)?;
        self.append(&self.checksum(0..self.len()?)?)?;
        self.append(&header.encode(MAGIC))?;
        self.attempt("sync", self.file.sync_data())?;
        let parent = self.attempt(
            "open",
            File::open(self.path.parent().unwrap_or(Path::new("/"))),
        )?;
        self.attempt(
            "rename",
            std::fs::rename(&self.path, self.path.with_file_name(NAME)),
        )?;
        self.attempt("sync", parent.sync_all())
    }
}

/// The size of the saved index, which is about what it takes in memory.
pub(in crate::index) fn size(directory: &Directory) -> usize {
    std::fs::metadata(directory.index(NAME)).map_or(0, |metadata| metadata.len() as usize)
}

/// Saves `store` as covering the log up to `position`. A crash leaves the old file or the new.
pub(super) fn save(store: &VectorStore, directory: &Directory, position: Sequence) -> Result<()> {
    let graph = store.graph.load_full();
    IndexFile::with_temporary(directory, |temporary| {
        // usearch does not notice a short write.
        if graph.save(&temporary.name())? != temporary.len()? {
            return temporary.attempt("write", Err(ErrorKind::WriteZero.into()));
        }
        temporary.finish(
            graph.config,
            graph.scale,
            &store.item_keys.read(),
            Header::new(directory.id, position),
        )
    })
}

/// Checks the file, if there is one, without loading the graph.
pub(super) fn verify(directory: &Directory) -> Result<()> {
    IndexFile::open(directory.index(NAME))?
        .map_or(Ok(()), |file| file.check(directory.id).map(drop))
}

/// The saved space and its position. `None` if there is none, or none that suits `config`.
pub(super) fn load(
    directory: &Directory,
    config: VectorConfig,
) -> Result<Option<(VectorStore, Sequence)>> {
    let Some(file) = IndexFile::open(directory.index(NAME))? else {
        return Ok(None);
    };
    let contents = file.check(directory.id)?;
    if contents.config != encode_config(config) {
        return Ok(None);
    }
    if contents.graph.start > 0 {
        return IndexFile::with_temporary(directory, |temporary| {
            upgrade(&file, contents, temporary, config)
        });
    }
    let graph = Graph::new(config, contents.scale, Some(&file.name()))?;
    let store = VectorStore {
        graph: ArcSwap::from_pointee(graph),
        item_keys: RwLock::new(contents.item_keys),
    };
    Ok(Some((store, contents.header.sequence)))
}

/// Loads a file of format 1, and rewrites it in the current one.
fn upgrade(
    file: &IndexFile,
    contents: Contents,
    temporary: &IndexFile,
    config: VectorConfig,
) -> Result<Option<(VectorStore, Sequence)>> {
    file.each_block(contents.graph, |block| temporary.append(block))?;
    let graph = Graph::new(config, contents.scale, Some(&temporary.name()))?;
    // Format 1 had no scale, so vectors that need one have lost their digits and must be read
    // again.
    let mut largest = 0.0_f32;
    for &key in contents.item_keys.keys.values().take(SAMPLE) {
        largest = largest.max(largest_component(&graph.get(key)?.unwrap_or_default()));
    }
    if config.scale_for(largest) != graph.scale {
        return Ok(None);
    }
    let position = contents.header.sequence;
    temporary.finish(
        config,
        graph.scale,
        &contents.item_keys,
        Header::new(contents.header.database, position),
    )?;
    Ok(Some((
        VectorStore {
            graph: ArcSwap::from_pointee(graph),
            item_keys: RwLock::new(contents.item_keys),
        },
        position,
    )))
}
