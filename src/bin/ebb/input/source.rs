//! A file's bytes as UTF-8 text, whatever its compression and encoding, as often as needed.

use crate::output;
use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use indicatif::ProgressBar;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;
use xxhash_rust::xxh3::Xxh3;

const BUFFER: usize = 1 << 16;
/// The longest file that is read whole.
const WHOLE_BYTES: u64 = 256 << 20;

pub(crate) struct Source {
    pub(super) name: String,
    file: File,
    pub(crate) len: u64,
    gzipped: bool,
    encoding: &'static Encoding,
    /// Of the contents, which tells a file that has been imported under any name.
    pub(crate) fingerprint: u128,
    /// The same of their first 1, 2, 4, ... bytes, which tell a file that has grown.
    pub(crate) heads: Vec<u128>,
    /// Their length, after any decompression.
    pub(crate) content_len: u64,
    /// Whether it has no quotes and no carriage returns, and so nothing to put right.
    pub(super) plain: bool,
}

/// Reads from its own offset, so that two passes never share one.
struct Pass<'f>(&'f File, u64);

impl Read for Pass<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0
            .read_at(out, self.1)
            .inspect(|&read| self.1 += read as u64)
    }
}

/// What the bytes that are not ASCII say about the encoding.
#[derive(Default)]
struct Evidence {
    lines: u64,
    first_invalid_line: Option<u64>,
    has_utf8: bool,
    /// Whether it has what Western European text does not: four such bytes in a row, or one that
    /// Windows-1252 lacks.
    foreign: bool,
    /// The start of a character that the last block cut.
    carried: Vec<u8>,
}

impl Evidence {
    fn add(&mut self, block: &[u8]) {
        let count_lines = |bytes: &[u8]| bytes.iter().filter(|&&byte| byte == b'\n').count() as u64;
        if self.carried.is_empty() && block.is_ascii() {
            self.lines += count_lines(block);
            return;
        }
        let bytes = [&std::mem::take(&mut self.carried), block].concat();
        self.foreign |= bytes
            .windows(4)
            .any(|run| run.iter().all(|&byte| byte >= 0x80))
            || bytes
                .iter()
                .any(|byte| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte));
        let mut chunks = bytes.utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            self.lines += count_lines(chunk.valid().as_bytes());
            self.has_utf8 |= !chunk.valid().is_ascii();
            if chunks.peek().is_none() && !block.is_empty() {
                self.carried = chunk.invalid().to_vec();
            } else if !chunk.invalid().is_empty() {
                self.first_invalid_line.get_or_insert(self.lines + 1);
            }
        }
    }
}

impl Source {
    /// `-` is standard input. That, and any pipe, is first copied to a temporary file.
    pub(crate) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let name = if path == Path::new("-") {
            "standard input".to_owned()
        } else {
            path.display().to_string()
        };
        let open = || -> io::Result<File> {
            let mut stream: Box<dyn Read> = match (path != Path::new("-"))
                .then(|| File::open(path))
                .transpose()?
            {
                Some(file) if file.metadata()?.is_file() => return Ok(file),
                Some(pipe) => Box::new(pipe),
                None => Box::new(io::stdin()),
            };
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut stream, &mut copy)
                .and_then(|_| copy.rewind())
                .map(|()| copy)
        };
        let file = open().with_context(|| format!("could not read {name}"))?;
        let mut magic = [0; 2];
        let gzipped = file.read_at(&mut magic, 0)? == 2 && magic == [0x1f, 0x8b];
        let mut source = Self {
            len: file.metadata()?.len(),
            name,
            file,
            gzipped,
            encoding: UTF_8,
            fingerprint: 0,
            heads: Vec::new(),
            content_len: 0,
            plain: true,
        };
        source
            .examine(encoding)
            .with_context(|| format!("could not read {}", source.name))?;
        Ok(source)
    }

    /// Every pass sees the same bytes, even of a log that is still growing.
    fn bytes(&self, progress: &ProgressBar) -> Box<dyn Read + '_> {
        let raw = progress.wrap_read(Pass(&self.file, 0).take(self.len));
        if self.gzipped {
            Box::new(flate2::read::MultiGzDecoder::new(raw))
        } else {
            Box::new(raw)
        }
    }

    /// Reads it all once, for its fingerprint and its encoding.
    fn examine(&mut self, given: Option<&'static Encoding>) -> Result<()> {
        let mut hash = Xxh3::new();
        let mut evidence = Evidence::default();
        let mut start = Vec::new();
        let mut plain = true;
        let mut heads = Vec::new();
        let mut read = 0_u64;
        let mut bytes = BufReader::with_capacity(BUFFER, self.bytes(&ProgressBar::hidden()));
        loop {
            let block = bytes.fill_buf()?;
            start.extend(block.iter().take(64_usize.saturating_sub(start.len())));
            let mut rest = block;
            while let Some(part) =
                rest.split_off(..usize::try_from((1 << heads.len()) - read).unwrap_or(usize::MAX))
            {
                hash.update(part);
                read += part.len() as u64;
                heads.push(hash.digest128());
            }
            hash.update(rest);
            read += rest.len() as u64;
            evidence.add(block);
            plain &= !block.contains(&b'"') && !block.contains(&b'\r');
            match block.len() {
                0 => break,
                len => bytes.consume(len),
            }
        }
        drop(bytes);
        self.fingerprint = hash.digest128();
        self.heads = heads;
        self.content_len = read;
        self.plain = plain;
        if [
            &b"PK\x03\x04"[..],
            b"\xd0\xcf\x11\xe0",
            b"PAR1",
            b"SQLite format",
            b"\x28\xb5\x2f\xfd",
            b"\xfd7zXZ",
            b"\xff\xfe\0\0",
        ]
        .iter()
        .any(|magic| start.starts_with(magic))
        {
            bail!(
                "it is a workbook, an archive or another binary file; save it as CSV or JSON \
                 Lines in UTF-8"
            );
        }
        let zeros = |parity: usize| {
            start
                .iter()
                .skip(parity)
                .step_by(2)
                .filter(|&&byte| byte == 0)
                .count()
                > start.len() / 4
        };
        let marked = Encoding::for_bom(&start)
            .map(|(encoding, _)| encoding)
            .or(given)
            .or([UTF_16BE, UTF_16LE]
                .into_iter()
                .zip(0..)
                .find(|(_, parity)| zeros(*parity))
                .map(|(encoding, _)| encoding));
        self.encoding = match (marked, evidence.first_invalid_line) {
            (Some(encoding), _) if encoding != UTF_8 => return self.adopt(encoding),
            (_, None) => UTF_8,
            (None, Some(_)) if !evidence.has_utf8 && !evidence.foreign => {
                output::note(format_args!(
                    "{}: not UTF-8, so read as Windows-1252; if it is something else, say so with \
                     --encoding",
                    self.name
                ));
                WINDOWS_1252
            }
            (_, Some(line)) => bail!(
                "line {line} is not UTF-8, and the file is not Western European text either; save \
                 it as UTF-8, or name its --encoding, such as windows-1251, shift_jis or gbk"
            ),
        };
        Ok(())
    }

    /// The fingerprint that the first `len` bytes of the contents would have as a file, and whether
    /// they end inside a line.
    pub(crate) fn start(&self, len: u64) -> io::Result<(u128, bool)> {
        let mut bytes = self.bytes(&ProgressBar::hidden()).take(len);
        let mut hash = Xxh3::new();
        let mut block = vec![0; BUFFER];
        // In UTF-16 a line's end has a zero byte beside it.
        let mut last = None;
        while let read @ 1.. = bytes.read(&mut block)? {
            hash.update(&block[..read]);
            last = block[..read]
                .iter()
                .copied()
                .rfind(|&byte| byte != 0)
                .or(last);
        }
        let mut next = Vec::new();
        bytes.into_inner().take(2).read_to_end(&mut next)?;
        let mut around = last
            .into_iter()
            .chain(next.into_iter().find(|&byte| byte != 0));
        Ok((
            hash.digest128(),
            !around.any(|byte| byte == b'\n' || byte == b'\r'),
        ))
    }

    /// Takes `encoding`, if all of the file is valid in it.
    fn adopt(&mut self, encoding: &'static Encoding) -> Result<()> {
        let mut decoder = encoding.new_decoder();
        let mut text = String::with_capacity(4 * BUFFER);
        let mut bytes = BufReader::with_capacity(BUFFER, self.bytes(&ProgressBar::hidden()));
        loop {
            let block = bytes.fill_buf()?;
            text.clear();
            let (result, read) =
                decoder.decode_to_string_without_replacement(block, &mut text, block.is_empty());
            if matches!(result, encoding_rs::DecoderResult::Malformed(..)) {
                bail!(
                    "it is not valid {}; check --encoding, and that the file is whole",
                    encoding.name()
                );
            } else if block.is_empty() {
                break;
            }
            bytes.consume(read);
        }
        drop(bytes);
        self.encoding = encoding;
        Ok(())
    }

    /// The text from the start, without any byte-order mark.
    pub(super) fn reader(&self, progress: &ProgressBar) -> impl BufRead + use<'_> {
        let encoding = (self.encoding != UTF_8).then_some(self.encoding);
        BufReader::with_capacity(
            BUFFER,
            encoding_rs_io::DecodeReaderBytesBuilder::new()
                .encoding(encoding)
                .utf8_passthru(true)
                .strip_bom(true)
                .build(self.bytes(progress)),
        )
    }

    /// All of a small file.
    pub(crate) fn text(&self) -> Result<String> {
        let mut text = String::new();
        if self
            .reader(&ProgressBar::hidden())
            .take(WHOLE_BYTES + 1)
            .read_to_string(&mut text)? as u64
            > WHOLE_BYTES
        {
            bail!("{} is over {WHOLE_BYTES} bytes; split it", self.name);
        }
        Ok(text)
    }
}
