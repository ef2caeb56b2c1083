//! How far the import of a file has got, as numbers that the database keeps.
//!
//! The file's contents name an outside log, and each batch carries a [`Progress`] as its position
//! in that log.

use crate::input::Role;

const ROW_BITS: u32 = 36;
const OPTION_BITS: u32 = 12;
/// The count of rows that marks an import as finished.
pub(super) const FINISHED: u64 = (1 << ROW_BITS) - 1;

/// The count that marks a file as one of several whose import has started.
pub(super) const AMONG_OTHERS: u64 = FINISHED - 1;
const DIGEST_BITS: u32 = 40;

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

/// The name of the log that has the [`Manner`] of the one called `log`.
pub(super) fn manner_log(log: &str) -> String {
    format!("{log}:manner")
}

/// How one round reads its file, from the highest bits of a position to the lowest. It is stored
/// before the first row.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) round: u64,
    pub(super) leaves_out_repeats: bool,
    /// A hash of the values that its first rows are read as.
    pub(super) digest: u64,
}

impl Manner {
    pub(super) fn cut_digest(hash: u64) -> u64 {
        hash % (1 << DIGEST_BITS)
    }

    pub(super) fn from_position(position: u64) -> Self {
        Self {
            round: position >> (DIGEST_BITS + 1),
            leaves_out_repeats: (position >> DIGEST_BITS) % 2 == 1,
            digest: Self::cut_digest(position),
        }
    }

    pub(super) fn to_position(self) -> u64 {
        let flag = u64::from(self.leaves_out_repeats);
        (self.round << (DIGEST_BITS + 1)) | (flag << DIGEST_BITS) | self.digest
    }
}
