//! Getting delimited text into the strict form that the `csv` crate reads without guessing.
//!
//! That crate takes one-byte delimiters only, counts only `\n` as a line, and lets a stray quote
//! swallow the rows after it without a word.

use super::RECORD_BYTES;
use std::io::{self, BufRead, Read};

/// Stands for a delimiter of several bytes. No UTF-8 text has it.
const LONG_DELIMITER: u8 = 0xff;

pub(super) fn one_byte(delimiter: &str) -> u8 {
    if let [byte] = delimiter.as_bytes() {
        *byte
    } else {
        LONG_DELIMITER
    }
}

/// Rewrites its input one field at a time. A quote that does not enclose its whole field is kept as
/// a character.
pub(super) struct Strict<'d, R> {
    input: R,
    delimiter: &'d str,
    /// Read and not yet rewritten, from `at`.
    ahead: Vec<u8>,
    at: usize,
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

    /// If a field ends this far ahead: the length of what ends it, and what to write for that.
    #[inline]
    fn ending(&mut self, distance: usize) -> io::Result<Option<(usize, Option<u8>)>> {
        let delimiter = self.delimiter.as_bytes();
        Ok(match self.peek(distance)? {
            None => Some((0, None)),
            Some(b'\n') => Some((1, Some(b'\n'))),
            Some(b'\r') => Some((
                1 + usize::from(self.peek(distance + 1)? == Some(b'\n')),
                Some(b'\n'),
            )),
            Some(first) if first == delimiter[0] => {
                self.peek(distance + delimiter.len() - 1)?;
                self.ahead[self.at + distance..]
                    .starts_with(delimiter)
                    .then(|| (delimiter.len(), Some(one_byte(self.delimiter))))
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

    /// If the field is in quotes: where they open and close, and where it ends.
    fn quoted(&mut self) -> io::Result<Option<(usize, usize, usize)>> {
        let open = self.past_spaces(0)?;
        let mut close = open + 1;
        while self.peek(open)? == Some(b'"') {
            match (self.peek(close)?, self.peek(close + 1)?) {
                (None, _) => break,
                (Some(b'"'), Some(b'"')) => close += 2,
                (Some(b'"'), _) => {
                    let end = self.past_spaces(close + 1)?;
                    return Ok(self.ending(end)?.map(|_| (open, close, end)));
                }
                _ => close += 1,
            }
        }
        Ok(None)
    }

    fn field(&mut self) -> io::Result<()> {
        let quoted = self.quoted()?;
        let mut end = quoted.map_or(0, |(.., end)| end);
        let (length, ending) = loop {
            match self.ending(end)? {
                Some(ending) => break ending,
                None => end += 1,
            }
        };
        let field = &self.ahead[self.at..self.at + end];
        let out = self.ready.get_mut();
        match quoted {
            Some((open, close, _)) => {
                let kept =
                    (open..=close).filter(|&at| field[at] != b'\r' || field[at + 1] != b'\n');
                out.extend(kept.map(|at| if field[at] == b'\r' { b'\n' } else { field[at] }));
            }
            None if field.starts_with(b"\"") => out.extend(
                [
                    &b"\""[..],
                    &field
                        .split(|&byte| byte == b'"')
                        .collect::<Vec<_>>()
                        .join(&b"\"\""[..]),
                    b"\"",
                ]
                .concat(),
            ),
            None => out.extend_from_slice(field),
        }
        out.extend(ending);
        self.at += end + length;
        Ok(())
    }
}

impl<R: BufRead> Read for Strict<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            self.ready.get_mut().clear();
            self.ready.set_position(0);
            while self.ready.get_ref().len() < out.len() && self.peek(0)?.is_some() {
                self.field()?;
            }
        }
        self.ready.read(out)
    }
}

/// Fails once a line is longer than a row may be, so that one endless line cannot take all memory.
pub(super) struct Bounded<R>(pub(super) R, pub(super) usize);

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(out)?;
        self.1 = out[..read]
            .iter()
            .rev()
            .position(|&byte| byte == b'\n')
            .unwrap_or(self.1 + read);
        if self.1 > RECORD_BYTES {
            Err(io::Error::other(format!(
                "a line is longer than {RECORD_BYTES} bytes"
            )))
        } else {
            Ok(read)
        }
    }
}
