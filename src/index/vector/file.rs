//! The vector index on disk.
//!
//! The graph is streamed to and from the file, so that it is never in memory twice. usearch does
//! that only at the start of a file, so everything of ours comes after it:
//!
//! 1. usearch's bytes.
//! 2. The table: the [`VectorConfig`], the scale, the centre, and then each row. A row is its item,
//!    its key, its code, and its vector unless that is in the graph or in an earlier row.
//! 3. The length of usearch's bytes (8), a CRC-32 of all that is before it (4), and a header.
//!
//! Format 1 had the header, a CRC-32 of the rest, the config, each item with its key, and then
//! usearch's bytes.

use super::codes::Codes;
use super::config::{VectorConfig, largest_component};
use super::graph::Graph;
use super::nearest::WALK_COST;
use super::store::VectorStore;
use super::stored::StoredVector;
use super::table::{Row, Table};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Error, ItemOrd, Ordinal, Result, Sequence};
use crate::storage::{Directory, Header};
use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const NAME: &str = "vectors.idx";
const MAGIC: &[u8; 8] = b"ebbdbVCT";
const FORMAT_1_MAGIC: &[u8; 8] = b"ebbdbVEC";
const CHECKSUM_LEN: u64 = 4;
const HEADER_LEN: u64 = Header::LEN as u64;
const FOOTER_LEN: u64 = size_of::<u64>() as u64 + CHECKSUM_LEN + HEADER_LEN;
const CONFIG_LEN: usize = 6;
/// The most that the count of items takes in the table.
const MAX_COUNT_LEN: u64 = 10;
/// The most that one item with its key takes there.
const MAX_ENTRY_LEN: u64 = 13;
/// How much is read at once.
const BLOCK_LEN: u64 = 1 << 20;
/// How many vectors are looked at to tell whether an index of format 1 has lost its small
/// components.
const SAMPLE: usize = 64;
/// How many of its vectors the centre of the codes is chosen from.
const FIRST_ROWS: usize = 1024;

/// An open index file, whose errors name it.
struct IndexFile {
    file: File,
    path: PathBuf,
}

/// What a file holds, once its checksum has passed.
struct Contents {
    header: Header,
    config: [u8; CONFIG_LEN],
    /// Where usearch's bytes are.
    graph: Range<u64>,
    rows: Rows,
}

enum Rows {
    /// Where the rest of the table is.
    At(Range<u64>),
    /// In format 1, the key of each item.
    Keys(Vec<(ItemOrd, u64)>),
}

/// A saved index, loaded.
pub(super) struct SavedStore {
    pub(super) store: VectorStore,
    /// The log position that it covers.
    pub(super) position: Sequence,
}

/// Where the header and the checksum of a file are, and what the checksum covers.
struct Envelope {
    header_at: u64,
    checksum_at: u64,
    covered: Range<u64>,
}

impl Envelope {
    fn current(len: u64) -> Self {
        let header_at = len - HEADER_LEN;
        let checksum_at = header_at - CHECKSUM_LEN;
        Self {
            header_at,
            checksum_at,
            covered: 0..checksum_at,
        }
    }

    fn format_1(len: u64) -> Self {
        Self {
            header_at: 0,
            checksum_at: HEADER_LEN,
            covered: HEADER_LEN + CHECKSUM_LEN..len,
        }
    }
}

fn encode_config(config: VectorConfig) -> [u8; CONFIG_LEN] {
    let [a, b, c, d] = (config.dimensions as u32).to_le_bytes();
    [a, b, c, d, config.metric as u8, config.storage as u8]
}

fn decode_keys(reader: &mut Reader<'_>) -> Decoded<Vec<(ItemOrd, u64)>> {
    reader.list(|reader| Ok((reader.ordinal()?, reader.fixed_u64()?)))
}

fn encode_row(row: &Row, code: &[u64], vector: Option<&StoredVector>, out: &mut Vec<u8>) {
    out.put_raw(&row.item.get().to_le_bytes());
    for word in [&row.key].into_iter().chain(code) {
        out.put_raw(&word.to_le_bytes());
    }
    out.put_option(vector, |out, vector| vector.encode(out));
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Reads the scale and the table, which take up all of `input`.
fn decode_table(mut input: io::Take<impl Read>, config: VectorConfig) -> io::Result<(f32, Table)> {
    let scale = f32::from_le_bytes(read_array(&mut input)?);
    let centre = (0..config.dimensions).map(|_| read_array(&mut input).map(f32::from_le_bytes));
    let mut table = Table::new(Codes::new(config, centre.collect::<io::Result<_>>()?));
    let mut code = vec![0; table.codes.width()];
    let mut components = vec![0; config.vector_bytes()];
    while input.limit() > 0 {
        let item = ItemOrd::new(u32::from_le_bytes(read_array(&mut input)?));
        let key = u64::from_le_bytes(read_array(&mut input)?);
        for word in &mut code {
            *word = u64::from_le_bytes(read_array(&mut input)?);
        }
        let mut vector = None;
        if read_array(&mut input)? != [0] {
            input.read_exact(&mut components)?;
            vector = Some(StoredVector::decode(config, &components));
        }
        table.insert(Row { item, key, vector }, &code);
    }
    Ok((scale, table))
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
    fn usearch_path(&self) -> String {
        match self.path.to_str() {
            Some(path) => path.to_owned(),
            None => format!("/dev/fd/{}", self.file.as_raw_fd()),
        }
    }

    fn len(&self) -> Result<u64> {
        Ok(self.attempt("read", self.file.metadata())?.len())
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.attempt("read", self.file.read_exact_at(&mut bytes, range.start))?;
        Ok(bytes)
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
            let end = range.end.min(start + BLOCK_LEN);
            visit(&self.read(start..end)?)?;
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
        let is_format_1 = self.read(0..MAGIC.len() as u64)? == FORMAT_1_MAGIC;
        let magic = if is_format_1 { FORMAT_1_MAGIC } else { MAGIC };
        let Envelope {
            header_at,
            checksum_at,
            covered,
        } = if is_format_1 {
            Envelope::format_1(len)
        } else {
            Envelope::current(len)
        };
        let header = self.read(header_at..header_at + HEADER_LEN)?;
        let header = Header::decode(&header, magic, &self.path)?;
        let checksum = self.read(checksum_at..checksum_at + CHECKSUM_LEN)?;
        if header.database != database || checksum != self.checksum(covered.clone())? {
            return Err(self.damaged("it fails its checksum, or belongs to another database"));
        }
        if is_format_1 {
            self.read_format_1(header, covered)
        } else {
            self.find_table(header, len)
        }
    }

    fn malformed_table(&self) -> Error {
        self.damaged("its table of items is malformed")
    }

    fn find_table(&self, header: Header, len: u64) -> Result<Contents> {
        let footer_at = len - FOOTER_LEN;
        let footer = self.read(footer_at..len)?;
        let graph_len = Reader(&footer).fixed_u64().unwrap_or(0).min(footer_at);
        let rows_at = footer_at.min(graph_len + CONFIG_LEN as u64);
        let config = self.read(graph_len..rows_at)?.try_into();
        Ok(Contents {
            header,
            config: config.map_err(|_| self.malformed_table())?,
            graph: 0..graph_len,
            rows: Rows::At(rows_at..footer_at),
        })
    }

    /// The scale and the table.
    fn read_table(&self, range: Range<u64>, config: VectorConfig) -> Result<(f32, Table)> {
        let mut input = BufReader::with_capacity(BLOCK_LEN as usize, &self.file);
        self.attempt("read", input.seek(SeekFrom::Start(range.start)))?;
        match decode_table(input.take(range.end - range.start), config) {
            Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => Err(self.malformed_table()),
            outcome => self.attempt("read", outcome),
        }
    }

    /// Format 1 does not say where its table ends, so the count of items is read first, to bound
    /// that.
    fn read_format_1(&self, header: Header, body: Range<u64>) -> Result<Contents> {
        let read_first =
            |len: u64| self.read(body.start..body.end.min(body.start.saturating_add(len)));
        let head_len = CONFIG_LEN as u64 + MAX_COUNT_LEN;
        let head = read_first(head_len)?;
        let after_config = head.get(CONFIG_LEN..).unwrap_or_default();
        let count: u32 = Reader(after_config).int().unwrap_or(0);
        let table = read_first(head_len + u64::from(count) * MAX_ENTRY_LEN)?;

        let mut reader = Reader(&table);
        let malformed = |Malformed| self.malformed_table();
        let config = reader.array().map_err(malformed)?;
        let keys = decode_keys(&mut reader).map_err(malformed)?;
        let table_len = (table.len() - reader.0.len()) as u64;
        Ok(Contents {
            header,
            config,
            rows: Rows::Keys(keys),
            graph: body.start + table_len..body.end,
        })
    }

    /// Adds our part after usearch's, and makes this file the index, durably.
    fn finish(&self, graph: &Graph, table: &Table, header: Header) -> Result<()> {
        let graph_len = self.len()?;
        let mut out = encode_config(graph.config).to_vec();
        for &float in [&graph.scale].into_iter().chain(table.codes.centre()) {
            out.put_f32(float);
        }
        let mut written = foldhash::HashSet::default();
        for (place, row) in table.rows().iter().enumerate() {
            let vector = row.vector.as_ref().filter(|_| written.insert(row.key));
            encode_row(row, table.codes.get(place), vector, &mut out);
            if out.len() >= BLOCK_LEN as usize {
                self.append(&out)?;
                out.clear();
            }
        }
        out.put_raw(&graph_len.to_le_bytes());
        self.append(&out)?;

        self.append(&self.checksum(0..self.len()?)?)?;
        self.append(&header.encode(MAGIC))?;
        self.attempt("sync", self.file.sync_data())?;

        let parent = self.path.parent().unwrap_or(Path::new("/"));
        let parent = self.attempt("open", File::open(parent))?;
        let index_path = self.path.with_file_name(NAME);
        self.attempt("rename", std::fs::rename(&self.path, index_path))?;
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
        if graph.save(&temporary.usearch_path())? != temporary.len()? {
            return temporary.attempt("write", Err(ErrorKind::WriteZero.into()));
        }
        let header = Header::new(directory.id, position);
        temporary.finish(&graph, &store.table.read(), header)
    })
}

/// Checks the file, if there is one, without loading the graph.
pub(super) fn verify(directory: &Directory) -> Result<()> {
    if let Some(file) = IndexFile::open(directory.index(NAME))? {
        file.check(directory.id)?;
    }
    Ok(())
}

/// The saved index. `None` if there is none, or none that suits `config`.
pub(super) fn load(directory: &Directory, config: VectorConfig) -> Result<Option<SavedStore>> {
    let Some(file) = IndexFile::open(directory.index(NAME))? else {
        return Ok(None);
    };
    let contents = file.check(directory.id)?;
    if contents.config != encode_config(config) {
        return Ok(None);
    }
    let position = contents.header.sequence;
    let store = match contents.rows {
        Rows::At(range) => {
            let (scale, table) = file.read_table(range, config)?;
            VectorStore::new(
                Graph::new(config, scale, Some(&file.usearch_path()))?,
                table,
            )
        }
        Rows::Keys(keys) => {
            let graph = IndexFile::with_temporary(directory, |temporary| {
                file.each_block(contents.graph, |block| temporary.append(block))?;
                Graph::new(config, 1.0, Some(&temporary.usearch_path()))
            })?;
            let Some(store) = upgrade(graph, &keys)? else {
                return Ok(None);
            };
            save(&store, directory, position)?;
            store
        }
    };
    Ok(Some(SavedStore { store, position }))
}

/// The store for a graph of format 1, and the key of each item. `None` if it must be rebuilt.
fn upgrade(graph: Graph, keys: &[(ItemOrd, u64)]) -> Result<Option<VectorStore>> {
    let config = graph.config;
    let mut components = vec![0.0; config.dimensions];
    // Format 1 had no scale, so vectors that need one have lost their digits and must be read
    // again.
    let mut largest = 0.0_f32;
    for &(_, key) in keys.iter().take(SAMPLE) {
        graph.get(key)?.widen(&mut components);
        largest = largest.max(largest_component(&components));
    }
    if config.scale_for(largest) != graph.scale {
        return Ok(None);
    }

    let store = VectorStore::empty(config, graph.scale)?;
    let keeps_graph = keys.len() >= WALK_COST;
    let old = Arc::new(graph);
    if keeps_graph {
        store.graph.store(Arc::clone(&old));
    }
    for (at, &(item, key)) in keys.iter().enumerate() {
        let vector = old.get(key)?;
        vector.widen(&mut components);
        let mut table = store.table.write();
        let code = table.codes.encode(&components);
        let vector = (!keeps_graph).then_some(vector);
        table.insert(Row { item, key, vector }, &code);
        drop(table);
        // The first rows give a centre for the rest.
        if at + 1 == keys.len().min(FIRST_ROWS) {
            store.follow_drift()?;
        }
    }
    Ok(Some(store))
}
