//! The names of the log's files. Each is named for the sequence number of its first record.

use crate::model::{Result, Sequence};
use crate::storage::Directory;
use std::path::PathBuf;

pub(super) const MAGIC: &[u8; 8] = b"ebbdbWAL";
/// Names are padded to this length, so that they sort as their numbers do.
const DIGITS: usize = 20;

pub(super) fn path(directory: &Directory, first: Sequence) -> PathBuf {
    directory.wal().join(format!("{first:0DIGITS$}.wal"))
}

fn parse_name(name: &str) -> Option<Sequence> {
    let digits = name.strip_suffix(".wal")?;
    if digits.len() != DIGITS {
        return None;
    }
    digits.parse().ok().map(Sequence)
}

/// The first sequence number of each segment, in order.
pub(super) fn list(directory: &Directory) -> Result<Vec<Sequence>> {
    let names = directory.disk.list(&directory.wal())?;
    Ok(names.iter().filter_map(|name| parse_name(name)).collect())
}
