//! Reading and rewriting the tables that have chunks.

use super::CheckpointStore;
use crate::model::Result;
use crate::storage::key::PageVersion;
use crate::storage::panic::panic_as_damage;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;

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

/// Counts the starts and the ends of replacements of chunks, so it is odd during one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ChunkRevision(u64);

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
            // Release, both: see `has_same_chunks`.
            self.chunk_revision.fetch_add(1, Ordering::Release);
            let finished = ingestion.finish();
            self.chunk_revision.fetch_add(1, Ordering::Release);
            finished
        })
    }

    /// It never waits, since the writer calls it.
    pub(crate) fn chunk_revision(&self) -> ChunkRevision {
        // Acquire: the reads that follow see every replacement that had ended.
        ChunkRevision(self.chunk_revision.load(Ordering::Acquire))
    }

    /// Whether the reads since `revision` surely agree with each other. A read that saw new chunks
    /// was ordered after the start of their replacement by the ledger's own locks.
    pub(crate) fn has_same_chunks(&self, revision: ChunkRevision) -> bool {
        revision.0.is_multiple_of(2) && self.chunk_revision() == revision
    }
}
