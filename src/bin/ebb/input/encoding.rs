//! Telling a file's encoding from its bytes.

use anyhow::{Result, bail};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::io::BufRead;

/// How many of a file's first bytes are looked at for marks.
const START_BYTES: usize = 64;
const NOT_IN_WINDOWS_1252: [u8; 5] = [0x81, 0x8d, 0x8f, 0x90, 0x9d];
/// Western European text never has this many bytes in a row that are not ASCII.
const FOREIGN_RUN: usize = 4;

/// What a file's bytes say that its encoding is.
pub(super) enum Verdict {
    Utf8,
    /// It is not UTF-8, and looks like Western European text.
    Windows1252,
    /// A mark or the user has named this one. The bytes have yet to be checked against it.
    Named(&'static Encoding),
}

/// What has been seen of a file's bytes so far.
#[derive(Default)]
pub(super) struct Evidence {
    start: Vec<u8>,
    lines: u64,
    /// The first line that is not UTF-8.
    first_invalid_line: Option<u64>,
    /// Whether it has valid UTF-8 that is not ASCII.
    has_utf8: bool,
    /// Whether it has bytes that Western European text does not.
    is_foreign: bool,
    /// The start of a character that the last block cut.
    carried: Vec<u8>,
}

fn count_lines(bytes: &[u8]) -> u64 {
    bytes.iter().filter(|&&byte| byte == b'\n').count() as u64
}

impl Evidence {
    /// Takes the next block. The last must be empty.
    pub(super) fn add(&mut self, block: &[u8]) {
        let wanted = START_BYTES.saturating_sub(self.start.len());
        self.start.extend(block.iter().take(wanted));
        if self.carried.is_empty() && block.is_ascii() {
            self.lines += count_lines(block);
            return;
        }

        let bytes = [&std::mem::take(&mut self.carried), block].concat();
        let has_foreign_run = bytes
            .windows(FOREIGN_RUN)
            .any(|run| !run.iter().any(u8::is_ascii));
        self.is_foreign |=
            has_foreign_run || bytes.iter().any(|byte| NOT_IN_WINDOWS_1252.contains(byte));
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

    /// A byte-order mark comes before the encoding that was `given`.
    pub(super) fn verdict(&self, given: Option<&'static Encoding>) -> Result<Verdict> {
        let marked = Encoding::for_bom(&self.start).map(|(encoding, _)| encoding);
        let named = marked.or(given).or_else(|| self.unmarked_utf16());
        match (named, self.first_invalid_line) {
            (Some(encoding), _) if encoding != UTF_8 => Ok(Verdict::Named(encoding)),
            (_, None) => Ok(Verdict::Utf8),
            (None, Some(_)) if !self.has_utf8 && !self.is_foreign => Ok(Verdict::Windows1252),
            (_, Some(line)) => bail!(
                "line {line} is not UTF-8, and the file is not Western European text either; save \
                 it as UTF-8, or name its --encoding, such as windows-1251, shift_jis or gbk"
            ),
        }
    }

    /// In UTF-16, every other byte of Latin text is zero.
    fn unmarked_utf16(&self) -> Option<&'static Encoding> {
        let is_mostly_zero_from = |first: usize| {
            let every_other = self.start.iter().skip(first).step_by(2);
            every_other.filter(|&&byte| byte == 0).count() > self.start.len() / 4
        };
        if is_mostly_zero_from(0) {
            Some(UTF_16BE)
        } else if is_mostly_zero_from(1) {
            Some(UTF_16LE)
        } else {
            None
        }
    }
}

/// Refuses `bytes` unless all of them are valid in `encoding`.
pub(super) fn check_valid(mut bytes: impl BufRead, encoding: &'static Encoding) -> Result<()> {
    const TEXT_BYTES: usize = 1 << 18;
    let mut decoder = encoding.new_decoder();
    let mut text = String::with_capacity(TEXT_BYTES);
    loop {
        let block = bytes.fill_buf()?;
        let is_last = block.is_empty();
        text.clear();
        let (result, read) =
            decoder.decode_to_string_without_replacement(block, &mut text, is_last);
        if matches!(result, DecoderResult::Malformed(..)) {
            bail!(
                "it is not valid {}; check --encoding, and that the file is whole",
                encoding.name()
            );
        }
        if is_last {
            return Ok(());
        }
        bytes.consume(read);
    }
}
