//! Records from JSON Lines, a JSON array, or objects one after another, without reading the file
//! whole.

use super::RECORD_BYTES;
use super::row::{Cells, Form};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::io::{self, BufRead};

/// Keys in one file, and objects within objects.
const COLUMNS: usize = 2048;
const DEPTH: usize = 4;

/// Finds where each object starts and ends. serde_json does the parsing.
pub(super) struct Objects<R> {
    input: R,
    pub(super) line: u64,
    in_array: bool,
    previous: u8,
}

impl<R: BufRead> Objects<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input,
            line: 1,
            in_array: false,
            previous: 0,
        }
    }

    /// Passes over bytes while `go_on` accepts them, copying them to `text`. Returns the one that
    /// it did not.
    fn scan(
        &mut self,
        mut text: Option<&mut Vec<u8>>,
        mut go_on: impl FnMut(u8) -> bool,
    ) -> io::Result<Option<u8>> {
        loop {
            let block = self.input.fill_buf()?;
            let taken = block
                .iter()
                .position(|&byte| !go_on(byte))
                .unwrap_or(block.len());
            let stop = block.get(taken).copied();
            let ended = block.is_empty();
            for &byte in &block[..taken] {
                self.line += u64::from(byte == b'\r' || byte == b'\n' && self.previous != b'\r');
                self.previous = byte;
            }
            for text in text.iter_mut().filter(|text| text.len() <= RECORD_BYTES) {
                text.extend_from_slice(&block[..taken]);
            }
            self.input.consume(taken);
            if stop.is_some() || ended {
                return Ok(stop);
            }
        }
    }

    /// Puts the next record's text in `text`, and returns the line that it starts on.
    pub(super) fn next(&mut self, text: &mut Vec<u8>) -> io::Result<Option<u64>> {
        text.clear();
        let rest_of_line = |byte: u8| byte != b'\n' && byte != b'\r';
        loop {
            match self.scan(None, |byte| byte.is_ascii_whitespace() || byte == b',')? {
                Some(bracket @ (b'[' | b']')) if self.in_array == (bracket == b']') => {
                    self.in_array = !self.in_array;
                    self.input.consume(1);
                }
                Some(b'/' | b'#' | b'`') => drop(self.scan(None, rest_of_line)?),
                Some(b'{') => break,
                Some(_) => {
                    return Ok(Some(self.line))
                        .and_then(|line| self.scan(Some(text), rest_of_line).map(|_| line));
                }
                None if self.in_array => {
                    return Err(io::Error::other(
                        "the array never closes, so the file is cut short",
                    ));
                }
                None => return Ok(None),
            }
        }
        let line = self.line;
        let in_array = self.in_array;
        let mut depth = 0_usize;
        let mut in_string = false;
        let mut escaped = false;
        let mut previous = 0;
        let mut done = false;
        self.scan(Some(text), |byte| {
            // A broken record ends where the next line starts one, so that it costs only itself.
            let starts_anew = depth > 0 && !rest_of_line(previous) && byte == b'{' && !in_array;
            if done || starts_anew || in_string && !rest_of_line(byte) {
                return false;
            }
            match byte {
                b'"' if !escaped => in_string = !in_string,
                b'{' if !in_string => depth += 1,
                b'}' if !in_string => {
                    done = depth == 1;
                    depth -= 1;
                }
                _ => {}
            }
            escaped = byte == b'\\' && !escaped;
            previous = byte;
            true
        })?;
        Ok(Some(line))
    }
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(Text<'a>, &'a RawValue)>;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

fn describe(error: &serde_json::Error) -> String {
    let message = error.to_string();
    format!(
        "it is not a JSON object: {}",
        message
            .rsplit_once(" at line ")
            .map_or(&*message, |(problem, _)| problem)
    )
}

/// Fills `cells` from one object. New keys are added to `header`; those of inner objects are joined
/// by dots.
pub(super) fn parse(text: &str, header: &mut Vec<String>, cells: &mut Cells) -> Result<(), String> {
    cells.clear();
    add_members(text, "", header, cells)
}

fn add_members(
    text: &str,
    prefix: &str,
    header: &mut Vec<String>,
    cells: &mut Cells,
) -> Result<(), String> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let members = deserializer
        .deserialize_map(Members)
        .and_then(|members| deserializer.end().map(|()| members))
        .map_err(|error| describe(&error))?;
    for (Text(key), value) in members {
        let key = if prefix.is_empty() {
            key
        } else {
            format!("{prefix}.{key}").into()
        };
        let value = value.get();
        if value.starts_with('{') && key.matches('.').count() < DEPTH && !key.is_empty() {
            add_members(value, &key, header, cells)?;
            continue;
        }
        let column = header
            .iter()
            .position(|known| *known == key)
            .unwrap_or(header.len());
        if column == COLUMNS {
            return Err(format!("the file has more than {COLUMNS} different keys"));
        } else if cells.get(column).is_some() {
            return Err(format!("it has the key {key:?} twice"));
        }
        header.extend((column == header.len()).then(|| key.into_owned()));
        match value.as_bytes()[0] {
            b'n' => {}
            b'"' => cells.set(
                column,
                &serde_json::from_str::<Text<'_>>(value)
                    .map_err(|error| describe(&error))?
                    .0,
                Form::String,
            ),
            b'[' => cells.set(column, value, Form::Array),
            _ => cells.set(column, value, Form::Literal),
        }
    }
    Ok(())
}

/// The elements of an array: strings without their quotes, and anything else as it is written.
pub(super) fn elements(array: &str) -> Option<Vec<String>> {
    let element = |value: &RawValue| {
        serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned())
    };
    Some(
        serde_json::from_str::<Vec<&RawValue>>(array)
            .ok()?
            .into_iter()
            .filter(|value| value.get() != "null")
            .map(element)
            .collect(),
    )
}
