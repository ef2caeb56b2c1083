//! The one input layer: files as people save them, read as rows of named, typed values.
//!
//! What a file marks or shows is detected. What it leaves open is an error that names the option
//! that settles it.
//!
//! A [`Source`] gives a file's bytes as text. A [`Sheet`] finds the format and the header of that
//! text, and surveys its columns. It then gives each [`Row`], whose cells are read as ids, numbers,
//! times and lists.

mod actions;
mod cells;
mod columns;
mod delimited;
mod dialect;
mod digest;
mod edges;
mod encoding;
mod escapes;
mod format;
#[cfg_attr(not(feature = "formats"), path = "no_formats.rs")]
mod formats;
mod guess;
mod header;
mod headless;
#[cfg(feature = "serve")]
mod implied;
mod json;
mod layout;
mod lists;
mod magic;
mod marks;
mod money;
mod nulls;
mod numbers;
mod options;
mod remarks;
mod row;
mod scan;
mod separators;
mod settle;
mod sheet;
mod source;
mod stored;
mod stream;
mod survey;
mod table;
mod times;
mod values;

pub(crate) use actions::{POLARITIES, leaning};
pub(crate) use columns::{ARCHIVED, COHORTS, Role};
pub(crate) use edges::{edge_kind, edge_name};
#[cfg(feature = "serve")]
pub(crate) use json::members;
pub(crate) use numbers::INEXACT_FROM;
pub(crate) use options::{Reading, pair};
pub(crate) use row::{BadRow, Row};
pub(crate) use sheet::Sheet;
pub(crate) use source::Source;
pub(crate) use stored::check_count;
pub(crate) use stream::ObjectParser;
pub(crate) use times::time;
pub(crate) use values::{read_vector, value};

/// The longest row of any file.
pub(crate) const RECORD_BYTES: usize = 8 << 20;
