//! Records from JSON Lines, a JSON array, or objects one after another, without reading the file
//! whole.

use super::RECORD_BYTES;
use super::cells::{Cells, Form};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::io::{self, BufRead};

/// The most different keys in one file.
const COLUMNS: usize = 2048;
/// How deep inner objects are taken apart into columns, and inner arrays into values.
const DEPTH: usize = 4;
/// An inner object is not taken apart if its key is longer than this, since each of its columns
/// would repeat the key, and no field can have so long a name.
const PREFIX_BYTES: usize = 256;
/// The keys that may hold the name of an object in a list.
const NAME_KEYS: [&str; 5] = ["name", "title", "label", "tag", "text"];

fn is_line_end(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

/// Follows the braces and strings of one object, to find where it ends.
#[derive(Default)]
struct ObjectEnd {
    is_in_array: bool,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    previous: u8,
    is_closed: bool,
}

impl ObjectEnd {
    /// Takes the next byte, and says whether it belongs to the object.
    #[inline]
    fn accepts(&mut self, byte: u8) -> bool {
        // A broken record ends where the next line starts one, so that it costs only itself.
        let starts_another =
            self.depth > 0 && is_line_end(self.previous) && byte == b'{' && !self.is_in_array;
        if self.is_closed || starts_another || (self.is_in_string && is_line_end(byte)) {
            return false;
        }
        match byte {
            b'"' if !self.is_escaped => self.is_in_string = !self.is_in_string,
            b'{' if !self.is_in_string => self.depth += 1,
            b'}' if !self.is_in_string => {
                self.depth -= 1;
                self.is_closed = self.depth == 0;
            }
            _ => {}
        }
        self.is_escaped = byte == b'\\' && !self.is_escaped;
        self.previous = byte;
        true
    }
}

/// Finds where each object starts and ends. serde_json does the parsing.
pub(super) struct Objects<R> {
    input: R,
    line: u64,
    in_array: bool,
    /// The last byte that was passed over, so that `\r\n` counts as one line's end.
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
                let ends_line = byte == b'\r' || (byte == b'\n' && self.previous != b'\r');
                self.line += u64::from(ends_line);
                self.previous = byte;
            }
            if let Some(text) = &mut text
                && text.len() <= RECORD_BYTES
            {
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
        let rest_of_line = |byte: u8| !is_line_end(byte);
        loop {
            let first = self.scan(None, |byte| byte.is_ascii_whitespace() || byte == b',')?;
            let line = self.line;
            match first {
                Some(b'{') => {
                    let mut end = ObjectEnd {
                        is_in_array: self.in_array,
                        ..ObjectEnd::default()
                    };
                    self.scan(Some(text), |byte| end.accepts(byte))?;
                    return Ok(Some(line));
                }
                Some(bracket @ (b'[' | b']')) if self.in_array == (bracket == b']') => {
                    self.in_array = !self.in_array;
                    self.input.consume(1);
                }
                // A comment, or the fence around pasted code.
                Some(b'/' | b'#' | b'`') => {
                    self.scan(None, rest_of_line)?;
                }
                // This is no object. Its line becomes a record that fails to parse.
                Some(_) => {
                    self.scan(Some(text), rest_of_line)?;
                    return Ok(Some(line));
                }
                None if self.in_array => {
                    return Err(io::Error::other(
                        "the array never closes, so the file is cut short",
                    ));
                }
                None => return Ok(None),
            }
        }
    }
}

/// A string that is only copied if it has escapes.
#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Reads an object as its keys and the raw text of their values, in order and with any repeats.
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
    // The place that serde_json gives is within the record, not the file.
    let problem = message
        .rsplit_once(" at line ")
        .map_or(&*message, |(problem, _)| problem);
    format!("it is not a JSON object: {problem}")
}

/// Fills `cells` from one object. New keys are added to `header`; those of inner objects are joined
/// by dots.
pub(super) fn parse(text: &str, header: &mut Vec<String>, cells: &mut Cells) -> Result<(), String> {
    cells.clear();
    add_members(text, "", header, cells)
}

/// The keys of an object and the text of their values, in order and with any repeats.
pub(crate) fn members(text: &str) -> Result<impl Iterator<Item = (Cow<'_, str>, &str)>, String> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let members = deserializer
        .deserialize_map(Members)
        .map_err(|error| describe(&error))?;
    deserializer.end().map_err(|error| describe(&error))?;
    Ok(members
        .into_iter()
        .map(|(Text(key), value)| (key, value.get())))
}

fn add_members(
    text: &str,
    prefix: &str,
    header: &mut Vec<String>,
    cells: &mut Cells,
) -> Result<(), String> {
    for (key, value) in members(text)? {
        let key = nested_key(prefix, key);
        let may_descend =
            || (1..=PREFIX_BYTES).contains(&key.len()) && key.matches('.').count() < DEPTH;
        if value.starts_with('{') && may_descend() {
            add_members(value, &key, header, cells)?;
            continue;
        }
        let column = column_of(&key, header, cells)?;
        match value.as_bytes()[0] {
            // `null` leaves the cell empty.
            b'n' => {}
            b'"' => {
                let Text(string) = serde_json::from_str(value).map_err(|_| cut_short(&key))?;
                cells.set(column, &string, Form::String);
            }
            b'[' => cells.set(column, value, Form::Array),
            _ => cells.set(column, value, Form::Literal),
        }
    }
    Ok(())
}

/// What is wrong with a string that has passed as JSON, and cannot be read.
fn cut_short(key: &str) -> String {
    format!("{key:?} has half of a surrogate pair, as text does that is cut inside an emoji")
}

pub(super) fn nested_key<'k>(prefix: &str, key: Cow<'k, str>) -> Cow<'k, str> {
    if prefix.is_empty() {
        key
    } else {
        format!("{prefix}.{key}").into()
    }
}

/// The column for the next value of a record. A new key is added to `header`.
pub(super) fn column_of(
    key: &str,
    header: &mut Vec<String>,
    cells: &Cells,
) -> Result<usize, String> {
    let column = header
        .iter()
        .position(|known| known == key)
        .unwrap_or(header.len());
    if column == COLUMNS {
        return Err(format!("there are more than {COLUMNS} different keys"));
    } else if cells.get(column).is_some() {
        return Err(format!("it has the key {key:?} twice"));
    }
    if column == header.len() {
        header.push(key.to_owned());
    }
    Ok(column)
}

/// The elements of an array, and of any arrays in it. A string is given without its quotes, an
/// object by its name if it has one, and anything else as it is written.
pub(super) fn elements(array: &str) -> Option<Vec<String>> {
    let mut elements = Vec::new();
    add_elements(array, DEPTH, &mut elements)?;
    Some(elements)
}

fn add_elements(array: &str, depth_left: usize, elements: &mut Vec<String>) -> Option<()> {
    let values: Vec<&RawValue> = serde_json::from_str(array).ok()?;
    for value in values.into_iter().map(RawValue::get) {
        match value.as_bytes()[0] {
            b'n' => {}
            b'[' if depth_left > 0 => add_elements(value, depth_left - 1, elements)?,
            b'"' => elements.push(serde_json::from_str(value).ok()?),
            _ => elements.push(name_of(value).unwrap_or_else(|| value.to_owned())),
        }
    }
    Some(())
}

/// The name of an object such as `{"id":16,"name":"Animation"}`.
fn name_of(object: &str) -> Option<String> {
    let members: serde_json::Map<String, serde_json::Value> = serde_json::from_str(object).ok()?;
    let name = NAME_KEYS
        .iter()
        .find_map(|key| members.get(*key)?.as_str())?;
    Some(name.to_owned())
}
