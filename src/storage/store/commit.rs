//! The commit record, which says which checkpoint is current.

use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{Error, Result, Sequence};
use crate::storage::catalogue::Catalogue;
use crate::storage::header::check_version;

/// Which checkpoint is current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Commit {
    /// The format whose meaning its pages have.
    pub(crate) version: u32,
    /// The checkpoint's number. Each is higher than the last.
    pub(crate) generation: u32,
    /// The last log record that it includes.
    pub(crate) sequence: Sequence,
    /// The sum of the checksums of the ledger's current pages, history aside.
    pub(super) digest: u64,
}

impl Commit {
    pub(super) fn encode(self, database: u64) -> Vec<u8> {
        let mut record = Vec::new();
        record.put_varint(self.version.into());
        record.put_varint(database);
        record.put_varint(self.generation.into());
        record.put_varint(self.sequence.0);
        record.put_varint(self.digest);
        record
    }

    /// Reads the catalogue's commit record, which must belong to this `database`.
    pub(super) fn read(catalogue: &Catalogue, database: u64) -> Result<Self> {
        let damaged = |problem: &str| Error::damaged(&catalogue.path, None, problem);
        let record = catalogue
            .commit_record()?
            .ok_or_else(|| damaged("it has no commit record"))?;
        let mut reader = Reader(&record);
        // A later format may lay out the rest in another way.
        let version = reader
            .int()
            .map_err(|_| damaged("its format version is malformed"))?;
        check_version(&catalogue.path, version)?;
        match Self::decode_rest(version, &mut reader) {
            Ok((owner, commit)) if owner == database => Ok(commit),
            Ok(_) => Err(damaged("it belongs to another database")),
            Err(_) => Err(damaged("its commit record is malformed")),
        }
    }

    /// Returns the database's id too.
    fn decode_rest(version: u32, reader: &mut Reader<'_>) -> Decoded<(u64, Self)> {
        let owner = reader.varint()?;
        let commit = Self {
            version,
            generation: reader.int()?,
            sequence: Sequence(reader.varint()?),
            digest: reader.varint()?,
        };
        Ok((owner, commit))
    }
}
