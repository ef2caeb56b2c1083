//! Changing the text index on disk: adding documents, committing them and rolling back.

use super::builder::DocumentBuilder;
use super::errors::failed;
use super::layout;
use super::saved::CommitPayload;
use super::terms::{TOKENIZER, TermTokenizer};
use crate::model::{ItemOrd, Ordinal, Registry, Result, Sequence};
use crate::state::{Backlog, State};
use std::path::Path;
use tantivy::index::SegmentId;
use tantivy::indexer::{IndexWriterOptions, LogMergePolicy, NoMergePolicy};
use tantivy::{Index, IndexWriter, Term};

/// The memory that tantivy's writer may use.
pub(super) const WRITER_BYTES: usize = 24 << 20;
/// Segments are merged once there are this many, none of which is this many times another.
const MERGED_AT_ONCE: usize = 4;

/// An index on disk, as the thread that maintains it has it.
pub(super) struct OpenIndex {
    index: Index,
    /// Made on the first write, as it starts threads and takes memory.
    writer: Option<Writer>,
    /// The settings that the documents were made with.
    pub(super) indexed_with: String,
    /// The log position in the last commit. A new index has none until it is whole.
    position: Option<Sequence>,
    /// The items taken in since that commit.
    uncommitted: Vec<ItemOrd>,
}

struct Writer {
    tantivy: IndexWriter,
    documents: DocumentBuilder,
}

fn start_writer(index: &Index) -> tantivy::Result<IndexWriter> {
    let options = IndexWriterOptions::builder()
        .memory_budget_per_thread(WRITER_BYTES)
        .num_worker_threads(1)
        .num_merge_threads(1)
        .build();
    index.writer_with_options(options)
}

impl Writer {
    fn new(index: &Index, registry: &Registry) -> tantivy::Result<Self> {
        index
            .tokenizers()
            .register(TOKENIZER, TermTokenizer::default());
        let tantivy = start_writer(index)?;
        // A search looks each of its terms up in every segment, so there had better be few.
        let mut policy = LogMergePolicy::default();
        policy.set_min_num_segments(MERGED_AT_ONCE);
        policy.set_level_log_size((MERGED_AT_ONCE as f64).log2());
        tantivy.set_merge_policy(Box::new(policy));
        // A commit that failed may have left files with the names that the next will want.
        tantivy.garbage_collect_files().wait()?;
        Ok(Self {
            tantivy,
            documents: DocumentBuilder::new(registry),
        })
    }

    /// Replaces an item's document with one of the item as it is now, if it has any words.
    fn reindex(&mut self, item: ItemOrd, state: &State, path: &Path) -> Result<()> {
        self.tantivy
            .delete_term(Term::from_field_u64(layout::ITEM, item.get().into()));
        if let Some(document) = self.documents.document(item, state)? {
            self.tantivy
                .add_document(document)
                .map_err(|error| failed(path, error))?;
        }
        Ok(())
    }
}

impl OpenIndex {
    pub(super) fn new(index: Index, indexed_with: String, position: Option<Sequence>) -> Self {
        Self {
            index,
            writer: None,
            indexed_with,
            position,
            uncommitted: Vec::new(),
        }
    }

    /// How many items have been taken in since the last commit.
    pub(super) fn uncommitted(&self) -> usize {
        self.uncommitted.len()
    }

    /// Takes in `items` as they are now. Searches see them after the next commit.
    pub(super) fn reindex(
        &mut self,
        items: &[ItemOrd],
        state: &State,
        registry: &Registry,
        path: &Path,
    ) -> Result<()> {
        if items.is_empty() {
            return Ok(());
        }
        self.uncommitted.extend(items);
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => Writer::new(&self.index, registry).map_err(|error| failed(path, error))?,
        };
        let writer = self.writer.insert(writer);
        for &item in items {
            writer.reindex(item, state, path)?;
        }
        Ok(())
    }

    /// Whether [`Self::commit`] has anything to do.
    pub(super) fn has_changes(&self) -> bool {
        self.writer.is_some() && !self.uncommitted.is_empty()
    }

    /// Whether there is a writer that can be stopped without losing anything.
    pub(super) fn has_idle_writer(&self) -> bool {
        self.writer.is_some() && self.uncommitted.is_empty()
    }

    /// Makes the changes durable, and then calls `publish`. `reached` is the log position that the
    /// index now covers, if no items are waiting.
    pub(super) fn commit(
        &mut self,
        reached: Option<Sequence>,
        database: u64,
        publish: impl FnOnce() -> tantivy::Result<()>,
    ) -> tantivy::Result<()> {
        let Some(writer) = &mut self.writer else {
            return Ok(());
        };
        let covered = reached.or(self.position);
        let mut commit = writer.tantivy.prepare_commit()?;
        if let Some(position) = covered {
            let payload = CommitPayload {
                position,
                indexed_with: self.indexed_with.clone(),
            };
            commit.set_payload(&payload.encode(database));
        }
        commit.commit()?;
        publish()?;
        self.position = covered;
        self.uncommitted.clear();
        Ok(())
    }

    /// Writes a segment again without its deleted documents, and removes its files. The writer
    /// must have been stopped.
    pub(super) fn rewrite(&self, segment: SegmentId) -> tantivy::Result<()> {
        let mut writer = start_writer(&self.index)?;
        writer.set_merge_policy(Box::new(NoMergePolicy));
        writer.merge(&[segment]).wait()?;
        writer.garbage_collect_files().wait()?;
        writer.wait_merging_threads()
    }

    /// Goes back to the last commit, and has the items taken in since wait again.
    pub(super) fn roll_back(&mut self, backlog: &Backlog) {
        let _it_has_failed_already = self.stop_writer();
        backlog.put_back(&std::mem::take(&mut self.uncommitted));
    }

    /// Frees the writer, if there is one, after its merges have ended. Uncommitted changes are
    /// lost.
    pub(super) fn stop_writer(&mut self) -> tantivy::Result<()> {
        match self.writer.take() {
            Some(writer) => writer.tantivy.wait_merging_threads(),
            None => Ok(()),
        }
    }
}
