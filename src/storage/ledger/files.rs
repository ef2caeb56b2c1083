//! Checking and mirroring the ledger's files, before fjall is given them.

use crate::model::codec::Reader;
use crate::model::{Error, Result};
use crate::storage::directory::Directory;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

/// The tree in which fjall lists its keyspaces.
const KEYSPACE_LIST: &str = "keyspaces/0";
/// The tree in which fjall keeps our keyspace.
pub(super) const TREE: &str = "keyspaces/1";
/// A table file ends with the offset of its table of contents, and then that table's length.
const TRAILER_BYTES: u64 = 16;
/// Far more sections than any table file has.
const MAX_SECTIONS: u32 = 255;

fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => Error::damaged(path, None, "it is missing"),
        _ => Error::io("read", path, cause),
    })
}

/// Checks the files that fjall trusts unchecked. If they were missing or changed, it would start
/// afresh over the old data, or delete tables as orphans.
pub(super) fn check_manifests(ledger: &Path) -> Result<()> {
    read(&ledger.join("version"))?;
    check_tree(&ledger.join(KEYSPACE_LIST))?;
    check_tree(&ledger.join(TREE))
}

fn check_tree(tree: &Path) -> Result<()> {
    // This file holds the number of the manifest in force, and its XXH3-128.
    let current = tree.join("current");
    let pointer = read(&current)?;
    let mut reader = Reader(&pointer);
    let (Ok(number), Ok(checksum)) = (reader.fixed_u64(), reader.array()) else {
        return Err(Error::damaged(&current, None, "it is cut short"));
    };
    let manifest = tree.join(format!("v{number}"));
    if xxhash_rust::xxh3::xxh3_128(&read(&manifest)?) != u128::from_le_bytes(checksum) {
        let problem = "its checksum is not the one in the file `current`";
        return Err(Error::damaged(&manifest, None, problem));
    }
    for table in &list(&tree.join("tables"))? {
        check_section_count(table)?;
    }
    Ok(())
}

/// The paths in `directory`. There are none if it is missing.
pub(super) fn list(directory: &Path) -> Result<Vec<PathBuf>> {
    let paths = |entries: std::fs::ReadDir| entries.map(|entry| Ok(entry?.path())).collect();
    match std::fs::read_dir(directory).and_then(paths) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.map_err(|cause| Error::io("list", directory, cause)),
    }
}

/// fjall allocates for a table's count of sections before it checks that count, and a failed
/// allocation aborts.
fn check_section_count(table: &Path) -> Result<()> {
    match read_section_count(table) {
        Some((offset, sections)) if sections > MAX_SECTIONS => Err(Error::damaged(
            table,
            Some(offset),
            "its count of sections is malformed",
        )),
        // fjall reports any other fault, or removes the file as one that a crash left unfinished.
        _ => Ok(()),
    }
}

/// The offset of a table file's table of contents, and the count of sections there.
fn read_section_count(table: &Path) -> Option<(u64, u32)> {
    let file = std::fs::File::open(table).ok()?;
    let read_word = |offset: u64| {
        let mut word = [0; 8];
        file.read_exact_at(&mut word, offset).ok()?;
        Some(word)
    };
    let trailer = file.metadata().ok()?.len().checked_sub(TRAILER_BYTES)?;
    let offset = u64::from_le_bytes(read_word(trailer)?);
    let head = read_word(offset)?;
    let count = head.strip_prefix(b"TOC!")?.try_into().ok()?;
    Some((offset, u32::from_le_bytes(count)))
}

fn is_journal(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "jnl")
}

/// The journal is empty, so a copy may leave it out. Without one, fjall would number new writes
/// below old ones.
pub(super) fn restore_journal(ledger: &Path) -> Result<()> {
    if list(ledger)?.iter().any(|path| is_journal(path)) {
        return Ok(());
    }
    let journal = ledger.join("0.jnl");
    std::fs::write(&journal, []).map_err(|cause| Error::io("create", &journal, cause))
}

/// A stand-in for a ledger that is only read. With nowhere to put one, a writable ledger serves as
/// it is.
pub(super) fn mirror_if_read_only(directory: &Directory) -> Result<Option<TempDir>> {
    if !directory.is_read_only {
        return Ok(None);
    }
    let ledger = directory.ledger();
    let is_writable = || {
        let version = ledger.join("version");
        std::fs::File::options().write(true).open(version).is_ok()
    };
    match mirror(&ledger) {
        Err(cause) if !cause.is_shortage() && is_writable() => Ok(None),
        made => made.map(Some),
    }
}

/// A temporary stand-in for the ledger, since fjall writes to whatever it opens.
///
/// It has links to the tables, which fjall never changes, and copies of the few small files around
/// them.
fn mirror(ledger: &Path) -> Result<TempDir> {
    let mirror = tempfile::Builder::new().prefix("ebbdb-").tempdir();
    let mirror =
        mirror.map_err(|cause| Error::io("make a directory in", &std::env::temp_dir(), cause))?;
    mirror_into(ledger, mirror.path())
        .map_err(|cause| Error::io("make a temporary copy of", ledger, cause))?;
    Ok(mirror)
}

fn mirror_into(source: &Path, mirror: &Path) -> io::Result<()> {
    for entry in std::fs::read_dir(source)? {
        let entry = entry?;
        let original = entry.path();
        let stand_in = mirror.join(entry.file_name());
        if original.is_dir() {
            std::fs::create_dir(&stand_in)?;
            mirror_into(&original, &stand_in)?;
        } else if source.ends_with("tables") {
            std::os::unix::fs::symlink(&original, &stand_in)?;
        } else if !is_journal(&original) {
            // Not `fs::copy`, which would make the copy read-only too.
            io::copy(
                &mut std::fs::File::open(&original)?,
                &mut std::fs::File::create(&stand_in)?,
            )?;
        }
    }
    Ok(())
}
