//! How far the import of a file has got, as one number that the database keeps.
//!
//! The file's contents name an outside log, and each batch carries this number as its position in
//! that log.

use crate::input::Role;

const ROW_BITS: u32 = 36;
const OPTION_BITS: u32 = 12;
/// The count of rows that marks an import as finished.
pub(super) const FINISHED: u64 = (1 << ROW_BITS) - 1;

/// The name of the outside log of a file with these contents.
pub(super) fn log_of(role: Role, fingerprint: u128) -> String {
    format!("import:{}:{fingerprint:032x}", role.name())
}

/// A hash of the options that decide which rows a file gives, cut to the size that is stored.
pub(super) fn hash_options(options: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(options.as_bytes()) % (1 << OPTION_BITS)
}

/// The parts of a position, from its highest bits to its lowest.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    /// How often the file has been imported, this time included.
    pub(super) round: u64,
    /// See [`hash_options`].
    pub(super) options: u64,
    /// How many rows have been written, or [`FINISHED`].
    pub(super) rows: u64,
}

impl Progress {
    pub(super) fn from_position(position: u64) -> Self {
        Self {
            round: position >> (ROW_BITS + OPTION_BITS),
            options: (position >> ROW_BITS) % (1 << OPTION_BITS),
            rows: position & FINISHED,
        }
    }

    pub(super) fn to_position(self) -> u64 {
        (self.round << (ROW_BITS + OPTION_BITS)) | (self.options << ROW_BITS) | self.rows
    }

    pub(super) fn is_finished(self) -> bool {
        self.rows == FINISHED
    }
}
