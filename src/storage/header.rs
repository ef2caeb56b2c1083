//! The 32 bytes that start each of our own files.

use crate::model::codec::{Decoded, Malformed, Reader};
use crate::model::{Error, Result, Sequence};
use std::path::Path;

/// The version of every format that this release writes, and the newest that it reads.
pub(crate) const FORMAT_VERSION: u32 = 2;

/// Magic (8), format version (4), database id (8), sequence number (8), CRC-32 of those (4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) version: u32,
    pub(crate) database: u64,
    pub(crate) sequence: Sequence,
}

/// Refuses a format version that this release does not know.
pub(super) fn check_version(path: &Path, found: u32) -> Result<()> {
    if found > FORMAT_VERSION {
        return Err(Error::NewerFormat {
            path: path.to_owned(),
            found,
            supported: FORMAT_VERSION,
        });
    }
    Ok(())
}

impl Header {
    pub(crate) const LEN: usize = 32;

    /// A header of the current format.
    pub(crate) fn new(database: u64, sequence: Sequence) -> Self {
        Self {
            version: FORMAT_VERSION,
            database,
            sequence,
        }
    }

    pub(crate) fn encode(self, magic: &[u8; 8]) -> Vec<u8> {
        let mut bytes = magic.to_vec();
        bytes.extend(self.version.to_le_bytes());
        bytes.extend(self.database.to_le_bytes());
        bytes.extend(self.sequence.0.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads the start of the file at `path`. Every later version keeps this layout.
    pub(crate) fn decode(bytes: &[u8], magic: &[u8; 8], path: &Path) -> Result<Self> {
        let Ok(header) = Self::parse(bytes, magic) else {
            return Err(Error::damaged(
                path,
                Some(0),
                "its header fails its checksum",
            ));
        };
        check_version(path, header.version)?;
        Ok(header)
    }

    fn parse(bytes: &[u8], magic: &[u8; 8]) -> Decoded<Self> {
        let mut reader = Reader(bytes);
        let found_magic = reader.array()?;
        let header = Self {
            version: reader.fixed_u32()?,
            database: reader.fixed_u64()?,
            sequence: Sequence(reader.fixed_u64()?),
        };
        let checksum = reader.fixed_u32()?;
        let covered = &bytes[..Self::LEN - size_of::<u32>()];
        if found_magic != *magic || checksum != crc32fast::hash(covered) {
            return Err(Malformed);
        }
        Ok(header)
    }
}
