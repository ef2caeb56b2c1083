//! Getting delimited text into the strict form that the `csv` crate reads without guessing.
//!
//! That crate takes one-byte delimiters only, counts only `\n` as a line, and lets a stray quote
//! swallow the rows after it without a word.

use super::RECORD_BYTES;
use super::escapes::{Escapes, unescape};
use std::borrow::Cow;
use std::io::{self, BufRead, Read};

/// Stands for a delimiter of several bytes. No UTF-8 text has it.
const LONG_DELIMITER: u8 = 0xff;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Quotes {
    /// A value in quotes may span lines
    Multiline,
    /// A quote that is not closed on its own line is a character like any other
    OneLine,
    /// Every quote is a character like any other
    None,
}

/// How a delimited file is written.
#[derive(Clone)]
pub(super) struct Dialect {
    pub(super) delimiter: String,
    pub(super) quotes: Quotes,
    pub(super) escapes: Escapes,
}

impl Dialect {
    /// That of RFC 4180, with any delimiter.
    pub(super) fn usual(delimiter: &str) -> Self {
        Self {
            delimiter: delimiter.to_owned(),
            quotes: Quotes::Multiline,
            escapes: Escapes::None,
        }
    }

    /// A cell with any escapes decoded.
    #[inline]
    pub(super) fn decode<'c>(&self, cell: &'c str) -> Cow<'c, str> {
        if self.escapes == Escapes::Backslash && cell.contains('\\') {
            unescape(cell, &self.delimiter).into()
        } else {
            cell.into()
        }
    }

    #[inline]
    fn escapes_with(&self, byte: u8) -> bool {
        byte == b'\\' && self.escapes == Escapes::Backslash
    }
}

/// The byte that separates fields in the output of [`Strict`].
fn one_byte(delimiter: &str) -> u8 {
    if let [byte] = delimiter.as_bytes() {
        *byte
    } else {
        LONG_DELIMITER
    }
}

/// What ends a field: a delimiter, a line's end or the end of the input.
#[derive(Clone, Copy)]
struct Ending {
    /// Its length in the input.
    len: usize,
    /// What is written in its place.
    rewritten: Option<u8>,
}

/// The places in a field that is in quotes, measured from its start.
#[derive(Clone, Copy)]
struct Enclosure {
    open: usize,
    close: usize,
    /// Where the field ends, after any spaces.
    end: usize,
}

/// Rewrites its input one field at a time. A quote that does not enclose its whole field is kept as
/// a character. Escapes are left for later, since a decoded `\n` would be counted as a line.
pub(super) struct Strict<'d, R> {
    input: R,
    dialect: &'d Dialect,
    /// How many fields have started with a quote that does not enclose them.
    pub(super) stray_quotes: u64,
    /// From `at` on, the bytes that have been read and not yet rewritten.
    ahead: Vec<u8>,
    at: usize,
    /// The bytes that have been rewritten and not yet handed out.
    ready: io::Cursor<Vec<u8>>,
}

impl<'d, R: BufRead> Strict<'d, R> {
    pub(super) fn new(input: R, dialect: &'d Dialect) -> Self {
        Self {
            input,
            dialect,
            stray_quotes: 0,
            ahead: Vec::new(),
            at: 0,
            ready: io::Cursor::default(),
        }
    }

    /// The byte this far ahead. `None` at the end, or further than a row may go.
    #[inline]
    fn peek(&mut self, distance: usize) -> io::Result<Option<u8>> {
        while self.at + distance >= self.ahead.len() {
            let block = self.input.fill_buf()?;
            if block.is_empty() || distance > RECORD_BYTES {
                return Ok(None);
            }
            self.ahead.drain(..std::mem::take(&mut self.at));
            self.ahead.extend_from_slice(block);
            let len = block.len();
            self.input.consume(len);
        }
        Ok(Some(self.ahead[self.at + distance]))
    }

    /// What ends a field this far ahead, if one ends there.
    #[inline]
    fn ending(&mut self, distance: usize) -> io::Result<Option<Ending>> {
        let delimiter = self.dialect.delimiter.as_bytes();
        let ending = |len: usize, byte: u8| {
            Some(Ending {
                len,
                rewritten: Some(byte),
            })
        };
        Ok(match self.peek(distance)? {
            None => Some(Ending {
                len: 0,
                rewritten: None,
            }),
            Some(b'\n') => ending(1, b'\n'),
            Some(b'\r') if self.peek(distance + 1)? == Some(b'\n') => ending(2, b'\n'),
            Some(b'\r') => ending(1, b'\n'),
            Some(first) if first == delimiter[0] => {
                // Reads far enough ahead to compare all of it.
                self.peek(distance + delimiter.len() - 1)?;
                if self.ahead[self.at + distance..].starts_with(delimiter) {
                    ending(delimiter.len(), one_byte(&self.dialect.delimiter))
                } else {
                    None
                }
            }
            Some(_) => None,
        })
    }

    fn past_spaces(&mut self, mut distance: usize) -> io::Result<usize> {
        while self.dialect.delimiter != " " && self.peek(distance)? == Some(b' ') {
            distance += 1;
        }
        Ok(distance)
    }

    /// The quotes of the next field, if they enclose all of it.
    fn enclosure(&mut self) -> io::Result<Option<Enclosure>> {
        let open = self.past_spaces(0)?;
        if self.peek(open)? != Some(b'"') || self.dialect.quotes == Quotes::None {
            return Ok(None);
        }
        let mut close = open + 1;
        loop {
            match (self.peek(close)?, self.peek(close + 1)?) {
                (None, _) => return Ok(None),
                (Some(b'\n' | b'\r'), _) if self.dialect.quotes == Quotes::OneLine => {
                    return Ok(None);
                }
                (Some(b'"'), Some(b'"')) => close += 2,
                (Some(b'"'), _) => break,
                (Some(byte), Some(_)) if self.dialect.escapes_with(byte) => close += 2,
                _ => close += 1,
            }
        }
        let end = self.past_spaces(close + 1)?;
        Ok(self.ending(end)?.map(|_| Enclosure { open, close, end }))
    }

    /// Rewrites the next line at once, if all of it has been read and only its end can need that.
    /// That is so for most lines, and much quicker than going field by field.
    fn copy_plain_line(&mut self) -> bool {
        let rest = &self.ahead[self.at..];
        let is_special = |byte: &u8| matches!(byte, b'"' | b'\\' | b'\r' | b'\n');
        let len = rest.iter().position(is_special).unwrap_or(rest.len());
        let ending_len = match rest[len..] {
            [b'\n', ..] => 1,
            [b'\r', b'\n', ..] => 2,
            _ => return false,
        };
        let out = self.ready.get_mut();
        out.extend_from_slice(&rest[..len]);
        out.push(b'\n');
        self.at += len + ending_len;
        true
    }

    fn rewrite_field(&mut self) -> io::Result<()> {
        let enclosure = self.enclosure()?;
        let mut end = enclosure.map_or(0, |quotes| quotes.end);
        let mut has_escapes = false;
        let ending = loop {
            if let Some(ending) = self.ending(end)? {
                break ending;
            }
            if self.dialect.escapes_with(self.ahead[self.at + end]) && self.peek(end + 1)?.is_some()
            {
                has_escapes = true;
                end += 1;
            }
            end += 1;
        };
        let field = &self.ahead[self.at..self.at + end];
        let out = self.ready.get_mut();
        match enclosure {
            Some(quotes) => push_enclosed(out, &field[quotes.open..=quotes.close], self.dialect),
            None if field.starts_with(b"\"") => {
                self.stray_quotes += 1;
                push_quoted(out, field);
            }
            None if has_escapes => push_quoted(out, field),
            None => out.extend_from_slice(field),
        }
        out.extend(ending.rewritten);
        self.at += end + ending.len;
        Ok(())
    }
}

/// Appends a field that is in quotes, with `\n` for each `\r\n` and each `\r` alone, and with its
/// escaped quotes doubled.
fn push_enclosed(out: &mut Vec<u8>, field: &[u8], dialect: &Dialect) {
    let mut is_escaped = false;
    for (at, &byte) in field.iter().enumerate() {
        match byte {
            b'\r' if field.get(at + 1) == Some(&b'\n') => {}
            b'\r' => out.push(b'\n'),
            b'"' if is_escaped => out.extend_from_slice(b"\"\""),
            _ => out.push(byte),
        }
        is_escaped = !is_escaped && dialect.escapes_with(byte);
    }
}

/// Appends `text` in quotes, with its own quotes doubled.
fn push_quoted(out: &mut Vec<u8>, text: &[u8]) {
    out.push(b'"');
    for &byte in text {
        if byte == b'"' {
            out.push(b'"');
        }
        out.push(byte);
    }
    out.push(b'"');
}

impl<R: BufRead> Read for Strict<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            self.ready.get_mut().clear();
            self.ready.set_position(0);
            while self.ready.get_ref().len() < out.len() && self.peek(0)?.is_some() {
                let is_line_start = self.ready.get_ref().last() == Some(&b'\n');
                let may_copy = is_line_start && self.dialect.delimiter.len() == 1;
                if !(may_copy && self.copy_plain_line()) {
                    self.rewrite_field()?;
                }
            }
        }
        self.ready.read(out)
    }
}

/// Fails once a line is longer than a row may be, so that one endless line cannot take all memory.
pub(super) struct Bounded<R> {
    input: R,
    /// The length of the current line so far.
    line_len: usize,
}

impl<R> Bounded<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, line_len: 0 }
    }
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(out)?;
        let since_line_end = out[..read].iter().rev().position(|&byte| byte == b'\n');
        self.line_len = since_line_end.unwrap_or(self.line_len + read);
        if self.line_len > RECORD_BYTES {
            return Err(io::Error::other(format!(
                "a line is longer than {RECORD_BYTES} bytes"
            )));
        }
        Ok(read)
    }
}

/// A reader of rows of any length, the header among them, from text that is in the strict form.
pub(super) fn csv_reader<R: Read>(input: R, delimiter: &str) -> csv::Reader<R> {
    const BUFFER_BYTES: usize = 1 << 16;
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(one_byte(delimiter))
        .buffer_capacity(BUFFER_BYTES)
        .from_reader(input)
}

/// The line that `record` starts on, given the one that its reader has reached after it.
///
/// The reader's own line for a record is that of any blank lines before it.
#[inline]
pub(super) fn first_line(record: &csv::ByteRecord, next_line: u64) -> u64 {
    let own_line = record.position().map_or(0, csv::Position::line);
    if next_line <= own_line + 1 {
        return own_line;
    }
    let line_ends = record.as_slice().iter().filter(|&&byte| byte == b'\n');
    let counted_back = (next_line - 1).saturating_sub(line_ends.count() as u64);
    counted_back.max(own_line)
}

/// A cell without the spaces, zero bytes and byte-order marks around it.
pub(super) fn tidy(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}')
}

/// The cells of one line.
pub(super) fn split(line: &str, delimiter: &str) -> Vec<String> {
    split_with(line, &Dialect::usual(delimiter))
}

pub(super) fn split_with(line: &str, dialect: &Dialect) -> Vec<String> {
    let mut reader = csv_reader(Strict::new(line.as_bytes(), dialect), &dialect.delimiter);
    let Some(Ok(record)) = reader.byte_records().next() else {
        return Vec::new();
    };
    let cell = |bytes: &[u8]| {
        dialect
            .decode(tidy(&String::from_utf8_lossy(bytes)))
            .into_owned()
    };
    record.iter().map(cell).collect()
}
