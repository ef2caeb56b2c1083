//! A file's bytes as UTF-8 text, whatever its compression and encoding, as often as needed.

use super::encoding::{self, Evidence, Verdict};
use super::formats;
use super::magic::{self, Magic};
use super::marks::Marks;
use super::stored::{self, Stored};
use crate::output;
use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use indicatif::ProgressBar;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use xxhash_rust::xxh3::Xxh3;

const BUFFER: usize = 1 << 16;
/// The longest file that is read whole.
const WHOLE_BYTES: u64 = 256 << 20;

/// An open file whose encoding is known.
pub(crate) struct Source {
    pub(super) name: String,
    pub(super) file: File,
    /// Whether it was found in a folder or a zip file, and not named.
    pub(crate) is_member: bool,
    /// Columns that its path gives one value for every row.
    pub(super) partitions: Vec<(String, String)>,
    /// Its length when it was opened.
    pub(crate) len: u64,
    pub(super) magic: Magic,
    encoding: &'static Encoding,
    /// A hash of the contents, which tells a file that has been imported under any name.
    pub(crate) fingerprint: u128,
    /// The hashes of their first 1, 2, 4, ... bytes, which tell a file that has grown.
    pub(crate) heads: Vec<u128>,
    /// Their length, after any decompression.
    pub(crate) content_len: u64,
    pub(crate) ends_inside_line: bool,
    pub(super) marks: Marks,
}

/// The first part of a file's contents, taken as a file of its own.
pub(crate) struct Prefix {
    pub(crate) fingerprint: u128,
    pub(crate) ends_inside_line: bool,
}

/// Reads from its own offset, so that two passes never share one.
struct Pass<'f> {
    file: &'f File,
    offset: u64,
}

impl Read for Pass<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(out, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

/// Hashes bytes, and keeps the hash so far at each length that is a power of two.
struct HeadHasher {
    hash: Xxh3,
    len: u64,
    heads: Vec<u128>,
}

impl HeadHasher {
    fn add(&mut self, mut block: &[u8]) {
        loop {
            let to_next_head = (1 << self.heads.len()) - self.len;
            let to_next_head = usize::try_from(to_next_head).unwrap_or(usize::MAX);
            let Some(part) = block.split_off(..to_next_head) else {
                break;
            };
            self.hash.update(part);
            self.len += part.len() as u64;
            self.heads.push(self.hash.digest128());
        }
        self.hash.update(block);
        self.len += block.len() as u64;
    }
}

/// In UTF-16 a line's end has a zero byte beside it, so zeros are passed over.
fn last_but_zeros(bytes: &[u8]) -> Option<u8> {
    bytes.iter().copied().rfind(|&byte| byte != 0)
}

fn is_line_end(byte: Option<u8>) -> bool {
    matches!(byte, Some(b'\n' | b'\r'))
}

impl Source {
    /// Opens a path that stands for one file.
    pub(crate) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        match <[Self; 1]>::try_from(Self::open_all(path, encoding)?) {
            Ok([only]) => Ok(only),
            Err(several) => bail!(
                "{} has {} files; name one, such as {}",
                path.display(),
                several.len(),
                several[0].name
            ),
        }
    }

    /// Opens a file, or each of those in a folder or a zip file. `-` is standard input.
    pub(crate) fn open_all(path: &Path, encoding: Option<&'static Encoding>) -> Result<Vec<Self>> {
        let open = |stored: Stored| {
            let context = format!("could not read {}", stored.name);
            Self::of(stored, encoding).context(context)
        };
        stored::gather(path)?.into_iter().map(open).collect()
    }

    fn of(stored: Stored, encoding: Option<&'static Encoding>) -> Result<Self> {
        let magic = stored.magic()?;
        let may_be_partitioned = stored.is_member || magic == Magic::Parquet;
        let mut source = Self {
            len: stored.file.metadata()?.len(),
            partitions: if may_be_partitioned {
                stored.partitions()
            } else {
                Vec::new()
            },
            name: stored.name,
            file: stored.file,
            is_member: stored.is_member,
            magic,
            encoding: UTF_8,
            fingerprint: 0,
            heads: Vec::new(),
            content_len: 0,
            ends_inside_line: false,
            marks: Marks::default(),
        };
        source.check_format()?;
        source.examine(encoding)?;
        Ok(source)
    }

    /// Refuses contents that are in a format which is not read.
    fn check_format(&self) -> Result<()> {
        let mut start = Vec::new();
        let bytes = self.bytes(&ProgressBar::hidden())?;
        bytes
            .take(magic::START_BYTES as u64)
            .read_to_end(&mut start)?;
        match Magic::of(&start) {
            Magic::Unknown => Ok(()),
            Magic::Parquet if self.magic == Magic::Parquet => Ok(()),
            Magic::Refused(format, remedy) => bail!("it is {format}; {remedy}"),
            Magic::Gzip | Magic::Zstd | Magic::Zip | Magic::Parquet => {
                bail!("it is packed twice; {}", magic::UNPACK)
            }
        }
    }

    /// The contents. Every pass sees the same bytes, even of a log that is still growing.
    fn bytes(&self, progress: &ProgressBar) -> io::Result<Box<dyn Read + '_>> {
        let pass = Pass {
            file: &self.file,
            offset: 0,
        };
        let raw = progress.wrap_read(pass.take(self.len));
        match self.magic {
            Magic::Gzip => Ok(Box::new(flate2::read::MultiGzDecoder::new(raw))),
            Magic::Zstd => formats::unzstd(raw),
            _ => Ok(Box::new(raw)),
        }
    }

    fn buffered_bytes(&self) -> io::Result<impl BufRead + use<'_>> {
        Ok(BufReader::with_capacity(
            BUFFER,
            self.bytes(&ProgressBar::hidden())?,
        ))
    }

    /// The same bytes are other rows in another partition.
    fn new_hash(&self) -> Xxh3 {
        let mut hash = Xxh3::new();
        for (key, value) in &self.partitions {
            hash.update(format!("{key}={value}/").as_bytes());
        }
        hash
    }

    /// Reads it all once, for its fingerprint and its encoding.
    fn examine(&mut self, given: Option<&'static Encoding>) -> Result<()> {
        let mut hasher = HeadHasher {
            hash: self.new_hash(),
            len: 0,
            heads: Vec::new(),
        };
        let mut evidence = Evidence::default();
        let mut marks = Marks::default();
        let mut last = None;
        let is_text = self.magic != Magic::Parquet;
        let mut bytes = self.buffered_bytes()?;
        loop {
            let block = bytes.fill_buf()?;
            hasher.add(block);
            last = last_but_zeros(block).or(last);
            if is_text {
                evidence.add(block);
                marks.add(block);
            }
            match block.len() {
                0 => break,
                len => bytes.consume(len),
            }
        }
        drop(bytes);
        self.fingerprint = hasher.hash.digest128();
        self.heads = hasher.heads;
        self.content_len = hasher.len;
        self.ends_inside_line = !is_line_end(last);
        self.marks = marks;

        self.encoding = match evidence.verdict(given.filter(|_| is_text))? {
            Verdict::Utf8 => UTF_8,
            Verdict::Windows1252 => {
                output::warn(format_args!(
                    "{}: not UTF-8, so read as Windows-1252; if it is something else, say so with \
                     --encoding",
                    self.name
                ));
                WINDOWS_1252
            }
            Verdict::Named(named) => {
                encoding::check_valid(self.buffered_bytes()?, named)?;
                self.marks = Marks::ALL;
                named
            }
        };
        Ok(())
    }

    /// The first `len` bytes of the contents.
    pub(crate) fn prefix(&self, len: u64) -> io::Result<Prefix> {
        let mut bytes = self.bytes(&ProgressBar::hidden())?.take(len);
        let mut hash = self.new_hash();
        let mut block = vec![0; BUFFER];
        let mut last = None;
        while let read @ 1.. = bytes.read(&mut block)? {
            hash.update(&block[..read]);
            last = last_but_zeros(&block[..read]).or(last);
        }
        let mut following = Vec::new();
        bytes.into_inner().take(2).read_to_end(&mut following)?;
        let next = following.into_iter().find(|&byte| byte != 0);
        Ok(Prefix {
            fingerprint: hash.digest128(),
            ends_inside_line: !is_line_end(last) && !is_line_end(next),
        })
    }

    /// The text from the start, without any byte-order mark.
    pub(super) fn reader(&self, progress: &ProgressBar) -> io::Result<impl BufRead + use<'_>> {
        let encoding = (self.encoding != UTF_8).then_some(self.encoding);
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(self.bytes(progress)?);
        Ok(BufReader::with_capacity(BUFFER, decoded))
    }

    /// All of a small file.
    pub(crate) fn text(&self) -> Result<String> {
        ensure!(
            self.magic != Magic::Parquet,
            "{} is a Parquet file, and text is needed here",
            self.name
        );
        let mut text = String::new();
        let mut reader = self.reader(&ProgressBar::hidden())?.take(WHOLE_BYTES + 1);
        if reader.read_to_string(&mut text)? as u64 > WHOLE_BYTES {
            bail!("{} is over {WHOLE_BYTES} bytes; split it", self.name);
        }
        Ok(text)
    }
}
