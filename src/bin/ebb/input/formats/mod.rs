//! Parquet, zstd and zip, whose crates take a while to build.

mod parquet;
mod zip;

pub(super) use parquet::scan_parquet;
pub(super) use zip::unzip;

use std::io::{self, Read};

pub(super) fn unzstd<'r>(input: impl Read + 'r) -> io::Result<Box<dyn Read + 'r>> {
    Ok(Box::new(zstd::Decoder::new(input)?))
}
