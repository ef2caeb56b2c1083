//! Backslash escapes, as Postgres, MySQL and some CSV writers have them.

use std::io::{self, BufRead};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Escapes {
    /// \n is a line break, \t a tab, \" a quote and \\ a backslash
    Backslash,
    /// A backslash is a character like any other
    None,
}

/// `text` with its escapes decoded. Any other backslash stays, as in `\N`.
pub(super) fn unescape(text: &str, delimiter: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        if c != '\\' {
            plain.push(c);
            continue;
        }
        match chars.next() {
            Some('n') => plain.push('\n'),
            Some('r') => plain.push('\r'),
            Some('t') => plain.push('\t'),
            Some(itself @ ('\\' | '"' | '\'' | '\n')) => plain.push(itself),
            Some(itself) if delimiter.starts_with(itself) => plain.push(itself),
            other => plain.extend(['\\'].into_iter().chain(other)),
        }
    }
    plain
}

/// What follows the backslashes of a file.
#[derive(Default)]
pub(super) struct Backslashes {
    /// Whether some cell is `\N`, which is how databases write null beside their escapes.
    pub(super) has_nulls: bool,
    pub(super) has_escaped_quotes: bool,
    /// The first line with `\n`, `\r`, `\t` or `\\`.
    pub(super) first_escape_line: Option<u64>,
    /// Whether one comes before the delimiter or the end of a line.
    pub(super) has_escaped_endings: bool,
    /// Whether one cannot be an escape, as in `AC\DC` or `C:\temp`.
    pub(super) has_plain: bool,
}

impl Backslashes {
    pub(super) fn of(text: impl BufRead, delimiter: &str) -> io::Result<Self> {
        let is_ending =
            |byte: u8| matches!(byte, b'\n' | b'\r') || delimiter.as_bytes().contains(&byte);
        let mut found = Self::default();
        let mut bytes = text.bytes().peekable();
        let mut previous = b'\n';
        let mut line = 1;
        while let Some(mut byte) = bytes.next().transpose()? {
            if byte == b'\\' {
                byte = bytes.next().transpose()?.unwrap_or(b'\\');
                let mut ends_cell = || {
                    bytes
                        .peek()
                        .is_none_or(|next| next.as_ref().is_ok_and(|&next| is_ending(next)))
                };
                match byte {
                    b'N' if is_ending(previous) && ends_cell() => found.has_nulls = true,
                    // This ends the rows in a dump from Postgres.
                    b'.' if previous == b'\n' => {}
                    b'"' => found.has_escaped_quotes = true,
                    b'n' | b'r' | b't' if previous == b':' => found.has_plain = true,
                    b'n' | b'r' | b't' | b'\\' => {
                        found.first_escape_line.get_or_insert(line);
                    }
                    _ if is_ending(byte) => found.has_escaped_endings = true,
                    _ => found.has_plain = true,
                }
            }
            line += u64::from(byte == b'\n');
            previous = byte;
        }
        Ok(found)
    }
}
