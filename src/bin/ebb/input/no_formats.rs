//! What takes the place of Parquet, zstd and zip in a build without them.

use super::scan::Visit;
use super::source::Source;
use super::stored::Stored;
use anyhow::Result;
use indicatif::ProgressBar;
use std::io::{self, Read};

fn lacking(format: &str) -> io::Error {
    io::Error::other(format!(
        "it is {format}, which this build cannot read; build ebb with the `formats` feature"
    ))
}

pub(super) fn unzstd<'r>(_: impl Read + 'r) -> io::Result<Box<dyn Read + 'r>> {
    Err(lacking("compressed with zstd"))
}

pub(super) fn unzip(archive: &Stored, _: &str) -> Result<Vec<Stored>> {
    Err(anyhow::Error::from(lacking("a zip file")).context(archive.name.clone()))
}

pub(super) fn scan_parquet(
    _: &Source,
    _: Vec<String>,
    _: &ProgressBar,
    _: &mut Visit<'_>,
) -> Result<()> {
    Err(lacking("a Parquet file").into())
}
