//! Reading and rewriting the tables that have chunks.

use super::CheckpointStore;
use crate::model::Result;
use crate::storage::key::PageVersion;
use crate::storage::panic::panic_as_damage;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// What one checkpoint added to a page, or several that have been merged.
pub(crate) struct StoredChunk {
    pub(crate) version: PageVersion,
    bytes: fjall::Slice,
}

impl StoredChunk {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl CheckpointStore {
    /// The chunks in `range` as they are at one moment, in order, until they come to `most_bytes`.
    /// They may include some that no checkpoint has committed.
    pub(crate) fn chunks(
        &self,
        range: RangeInclusive<PageVersion>,
        most_bytes: usize,
    ) -> Result<Vec<StoredChunk>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let ledger = &self.files()?.ledger;
        let (first, last) = range.into_inner();
        let batch = panic_as_damage(&ledger.path, || ledger.batch(first, last, most_bytes))?;
        let chunks = batch
            .into_iter()
            .map(|(version, bytes)| StoredChunk { version, bytes });
        Ok(chunks.collect())
    }

    pub(crate) fn chunk(&self, version: PageVersion) -> Result<Option<Vec<u8>>> {
        let ledger = &self.files()?.ledger;
        let bytes = panic_as_damage(&ledger.path, || ledger.get(version))?;
        Ok(bytes.map(|bytes| bytes.to_vec()))
    }

    /// Gives chunks new bytes, all at once. Empty bytes remove one. It must not overlap any other
    /// write.
    pub(crate) fn replace_chunks(&self, chunks: BTreeMap<PageVersion, Vec<u8>>) -> Result<()> {
        if chunks.is_empty() {
            return Ok(());
        }
        let ledger = &self.files()?.ledger;
        panic_as_damage(&ledger.path, || {
            let mut ingestion = ledger.begin()?;
            for (version, bytes) in chunks {
                ingestion.put(version, &bytes)?;
            }
            let mut revision = self.chunk_revision.write();
            *revision += 1;
            ingestion.finish()
        })
    }

    /// Changes whenever chunks are replaced. If it is the same after several reads as before them,
    /// they agree with each other.
    pub(crate) fn chunk_revision(&self) -> u64 {
        *self.chunk_revision.read()
    }
}
