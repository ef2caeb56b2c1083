//! Telling from the start of a file whether it is JSON, Parquet or delimited.

use super::columns::Role;
use super::delimited::{Dialect, Quotes, split, tidy};
use super::dialect;
use super::escapes::Escapes;
use super::header::Preamble;
use super::magic::{self, Magic};
use super::options::Reading;
use super::source::Source;
use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use std::io::Read;

/// The header is looked for in this many lines, within this many bytes.
const PREAMBLE_LINES: usize = 30;
const PREAMBLE_BYTES: u64 = 1 << 20;

pub(super) enum Format {
    Json,
    Parquet,
    Delimited {
        dialect: Dialect,
        /// The rows start after this line.
        after: u64,
        /// How many columns the file itself has.
        width: usize,
    },
}

/// What the start of a file shows.
pub(super) struct Detected {
    pub(super) format: Format,
    /// The keys of JSON and Parquet are only known once every row has been read.
    pub(super) header: Vec<String>,
}

pub(super) fn detect(source: &Source, role: Role, reading: &Reading) -> Result<Detected> {
    let mut detected = match source.magic {
        Magic::Parquet => Detected {
            format: Format::Parquet,
            header: Vec::new(),
        },
        _ => detect_in_text(source, role, reading)?,
    };
    for (key, _) in &source.partitions {
        if !detected.header.contains(key) {
            detected.header.push(key.clone());
        }
    }
    Ok(detected)
}

fn detect_in_text(source: &Source, role: Role, reading: &Reading) -> Result<Detected> {
    let mut start = Vec::new();
    source
        .reader(&ProgressBar::hidden())?
        .take(PREAMBLE_BYTES)
        .read_to_end(&mut start)?;
    let start = String::from_utf8_lossy(&start).replace("\r\n", "\n");
    let lines: Vec<&str> = start.split(['\n', '\r']).take(PREAMBLE_LINES).collect();
    let first = lines
        .iter()
        .map(|line| tidy(line))
        .find(|line| !is_blank_or_comment(line));
    if first.is_some_and(|line| line.starts_with("{'")) {
        bail!(
            "{}: it has Python's dicts, and not JSON; write them with json.dumps",
            source.name
        );
    }
    if start.trim().is_empty() || first.is_some_and(starts_json) {
        return Ok(Detected {
            format: Format::Json,
            header: Vec::new(),
        });
    }
    let mut detected = match copy_statement(&start) {
        Some(detected) => detected,
        None if let Some((format, remedy)) = magic::of_text(&start) => {
            bail!("{}: it is {format}; {remedy}", source.name)
        }
        None => Preamble::new(&lines, role, reading).find_header(&source.name)?,
    };
    if let Format::Delimited { dialect, .. } = &mut detected.format {
        dialect::settle(dialect, source, detected.header.len(), reading)
            .with_context(|| source.name.clone())?;
    }
    Ok(detected)
}

/// The columns of a dump from Postgres, which has `COPY items (id, title) FROM stdin;` above its
/// rows.
fn copy_statement(start: &str) -> Option<Detected> {
    if !start.starts_with("--") && !start.starts_with("COPY ") {
        return None;
    }
    start.lines().zip(1..).find_map(|(line, after)| {
        let (_table, rest) = line.strip_prefix("COPY ")?.split_once('(')?;
        let names = rest.strip_suffix(") FROM stdin;")?;
        let dialect = Dialect {
            delimiter: "\t".to_owned(),
            quotes: Quotes::None,
            escapes: Escapes::Backslash,
        };
        Some(delimited(dialect, after, split(names, ",")))
    })
}

fn is_blank_or_comment(line: &str) -> bool {
    line.is_empty() || ["//", "```", "#"].iter().any(|mark| line.starts_with(mark))
}

/// Whether `line` starts an object, or an array of objects.
fn starts_json(line: &str) -> bool {
    match line.strip_prefix('[').map(str::trim_start) {
        Some(rest) => rest.is_empty() || rest.starts_with(['{', ']']),
        None => line.starts_with('{'),
    }
}

pub(super) fn delimited(dialect: Dialect, after: usize, header: Vec<String>) -> Detected {
    let format = Format::Delimited {
        dialect,
        after: after as u64,
        width: header.len(),
    };
    Detected { format, header }
}
