//! The text index's files: opening them, checking them, and the payload of a commit, which says
//! what they cover.

use super::errors::{failed, system_error};
use super::layout;
use crate::model::{Error, Result, Sequence};
use crate::storage::Header;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use tantivy::Index;

const MAGIC: &[u8; 8] = b"ebbdbTXT";
/// The format since which documents have had the fields and terms that they have now.
const LAYOUT_VERSION: u32 = 2;

/// What a commit says of the index. A new index has none until it has every item.
pub(super) struct CommitPayload {
    /// The log position that it covers.
    pub(super) position: Sequence,
    /// The settings that the documents were made with.
    pub(super) indexed_with: String,
}

/// An index whose files have passed their checks.
pub(super) struct SavedIndex {
    pub(super) index: Index,
    /// `None` if the index is unfinished, or of an earlier layout. It must then be made anew.
    pub(super) payload: Option<CommitPayload>,
}

impl CommitPayload {
    pub(super) fn encode(&self, database: u64) -> String {
        let header = Header::new(database, self.position).encode(MAGIC);
        BASE64_STANDARD.encode([&header, self.indexed_with.as_bytes()].concat())
    }

    /// `None` if it is that of an earlier layout.
    fn decode(payload: &str, database: u64, path: &Path) -> Result<Option<Self>> {
        let payload = BASE64_STANDARD.decode(payload).unwrap_or_default();
        let header = Header::decode(&payload, MAGIC, path)?;
        if header.database != database {
            return Err(Error::damaged(path, None, "it belongs to another database"));
        }
        Ok((header.version >= LAYOUT_VERSION).then(|| Self {
            position: header.sequence,
            indexed_with: String::from_utf8_lossy(&payload[Header::LEN..]).into_owned(),
        }))
    }
}

fn is_sound(index: &Index) -> tantivy::Result<bool> {
    if !index.validate_checksum()?.is_empty() {
        return Ok(false);
    }
    // Nothing checksums the list of segments, so it is compared with the segments themselves.
    for segment in index.searchable_segments()? {
        let reader = tantivy::SegmentReader::open(&segment)?;
        let items = reader.fast_fields().u64(layout::ITEM_NAME)?;
        if items.num_docs() != reader.max_doc()
            || reader.num_deleted_docs() != segment.meta().num_deleted_docs()
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Opens the index at `path` and checks all of it. `None` if none has been made there.
pub(super) fn load(path: &Path, database: u64) -> Result<Option<SavedIndex>> {
    let exists = path.join("meta.json").try_exists();
    if !exists.map_err(|cause| Error::io("read", path, cause))? {
        return Ok(None);
    }
    let check = || -> tantivy::Result<_> {
        let index = Index::open_in_dir(path)?;
        let payload = index.load_metas()?.payload;
        Ok(is_sound(&index)?.then_some((index, payload)))
    };
    let damaged = |problem: String| Error::damaged(path, None, problem);
    let checked = catch_unwind(AssertUnwindSafe(check))
        .map_err(|panic| damaged(Error::panicked(&*panic).to_string()))?;
    match checked {
        Ok(Some((index, payload))) => {
            let payload = payload
                .map(|payload| CommitPayload::decode(&payload, database, path))
                .transpose()?
                .flatten();
            if payload.is_some() && index.schema() != layout::schema() {
                return Err(damaged("its list of fields has been changed".to_owned()));
            }
            Ok(Some(SavedIndex { index, payload }))
        }
        Ok(None) => Err(damaged("it fails its checksums".to_owned())),
        Err(error) if system_error(&error).is_some() => Err(failed(path, error)),
        Err(error) => Err(damaged(error.to_string())),
    }
}
