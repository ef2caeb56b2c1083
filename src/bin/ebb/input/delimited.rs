//! Getting delimited text into the strict form that the `csv` crate reads without guessing.
//!
//! That crate takes one-byte delimiters only, counts only `\n` as a line, and lets a stray quote
//! swallow the rows after it without a word.

use super::RECORD_BYTES;
use std::io::{self, BufRead, Read};

/// Stands for a delimiter of several bytes. No UTF-8 text has it.
const LONG_DELIMITER: u8 = 0xff;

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
struct Quotes {
    open: usize,
    close: usize,
    /// Where the field ends, after any spaces.
    end: usize,
}

/// Rewrites its input one field at a time. A quote that does not enclose its whole field is kept as
/// a character.
pub(super) struct Strict<'d, R> {
    input: R,
    delimiter: &'d str,
    /// From `at` on, the bytes that have been read and not yet rewritten.
    ahead: Vec<u8>,
    at: usize,
    /// The bytes that have been rewritten and not yet handed out.
    ready: io::Cursor<Vec<u8>>,
}

impl<'d, R: BufRead> Strict<'d, R> {
    pub(super) fn new(input: R, delimiter: &'d str) -> Self {
        Self {
            input,
            delimiter,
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
        let delimiter = self.delimiter.as_bytes();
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
                    ending(delimiter.len(), one_byte(self.delimiter))
                } else {
                    None
                }
            }
            Some(_) => None,
        })
    }

    fn past_spaces(&mut self, mut distance: usize) -> io::Result<usize> {
        while self.delimiter != " " && self.peek(distance)? == Some(b' ') {
            distance += 1;
        }
        Ok(distance)
    }

    /// The quotes of the next field, if they enclose all of it.
    fn quotes(&mut self) -> io::Result<Option<Quotes>> {
        let open = self.past_spaces(0)?;
        if self.peek(open)? != Some(b'"') {
            return Ok(None);
        }
        let mut close = open + 1;
        loop {
            match (self.peek(close)?, self.peek(close + 1)?) {
                (None, _) => return Ok(None),
                (Some(b'"'), Some(b'"')) => close += 2,
                (Some(b'"'), _) => break,
                _ => close += 1,
            }
        }
        let end = self.past_spaces(close + 1)?;
        Ok(self.ending(end)?.map(|_| Quotes { open, close, end }))
    }

    fn rewrite_field(&mut self) -> io::Result<()> {
        let quotes = self.quotes()?;
        let mut end = quotes.map_or(0, |quotes| quotes.end);
        let ending = loop {
            match self.ending(end)? {
                Some(ending) => break ending,
                None => end += 1,
            }
        };
        let field = &self.ahead[self.at..self.at + end];
        let out = self.ready.get_mut();
        match quotes {
            Some(quotes) => push_with_plain_line_ends(out, &field[quotes.open..=quotes.close]),
            None if field.starts_with(b"\"") => push_quoted(out, field),
            None => out.extend_from_slice(field),
        }
        out.extend(ending.rewritten);
        self.at += end + ending.len;
        Ok(())
    }
}

/// Appends `text`, with `\n` for each `\r\n` and each `\r` alone.
fn push_with_plain_line_ends(out: &mut Vec<u8>, text: &[u8]) {
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'\r' if text.get(at + 1) == Some(&b'\n') => {}
            b'\r' => out.push(b'\n'),
            _ => out.push(byte),
        }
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
                self.rewrite_field()?;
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

/// A cell without the spaces, zero bytes and byte-order marks around it.
pub(super) fn tidy(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}')
}

/// The cells of one line.
pub(super) fn split(line: &str, delimiter: &str) -> Vec<String> {
    let mut reader = csv_reader(Strict::new(line.as_bytes(), delimiter), delimiter);
    let Some(Ok(record)) = reader.byte_records().next() else {
        return Vec::new();
    };
    record
        .iter()
        .map(|cell| tidy(&String::from_utf8_lossy(cell)).to_owned())
        .collect()
}
