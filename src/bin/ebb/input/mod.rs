//! The one input layer: files as people save them, read as rows of named, typed values.
//!
//! What a file marks or shows is detected. What it leaves open is an error that names the option
//! that settles it.

mod columns;
mod delimited;
mod json;
mod numbers;
mod row;
mod sheet;
mod source;
mod survey;
mod times;

pub(crate) use columns::Role;
pub(crate) use numbers::{Decimal, Ids};
pub(crate) use row::{BadRow, Line, Row};
pub(crate) use sheet::Sheet;
pub(crate) use source::Source;
pub(crate) use times::{DateOrder, TimeUnit, time};

/// The longest row of any file.
pub(crate) const RECORD_BYTES: usize = 8 << 20;
