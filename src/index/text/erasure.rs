//! Clearing the ids of erased creators out of the text index.
//!
//! A deleted document's words stay in its segment until that is merged. So the creators' items get
//! new documents, and then each segment that had the old ones is written again.

use super::errors::failed;
use super::layout::CREATOR;
use super::postings::Cursor;
use super::snapshot::Snapshot;
use super::writer::OpenIndex;
use super::{NAME, TextIndex};
use crate::model::{CreatorOrd, Error, ItemOrd, Ordinal, Result};
use crate::state::State;
use crate::storage::Directory;
use std::io;
use std::sync::atomic::Ordering;
use tantivy::Term;
use tantivy::index::SegmentId;
use tantivy::schema::IndexRecordOption;

/// What an index has of some creators.
#[derive(Default)]
struct Traces {
    /// The items whose current documents name them.
    items: Vec<ItemOrd>,
    /// The segments in which any document does, deleted or not.
    segments: Vec<SegmentId>,
}

fn find_traces(snapshot: &Snapshot, creators: &[CreatorOrd]) -> io::Result<Traces> {
    let mut traces = Traces::default();
    for segment in snapshot.segments() {
        let index = segment.index(CREATOR);
        for creator in creators {
            let term = Term::from_field_u64(CREATOR, creator.get().into());
            let Some(info) = index.get_term_info(&term)? else {
                continue;
            };
            traces.segments.push(segment.reader.segment_id());
            Cursor::of_term(index, &info, IndexRecordOption::Basic)?.each_block(|documents| {
                let items = documents.iter().filter_map(|&it| segment.item(it));
                traces.items.extend(items);
            });
        }
    }
    traces.segments.dedup();
    Ok(traces)
}

impl TextIndex {
    /// If that fails, it removes the whole index, which is then made anew.
    pub(super) fn erase(
        &self,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        // This also replaces an index of other settings, which may have had the creators.
        let stepped = self.advance(state, directory, None);
        let mut slot = self.open.lock();
        if self.closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        }
        let erased = stepped.and_then(|_| match slot.as_mut() {
            Some(open) => self.erase_from(open, creators, state, directory),
            None => Ok(()),
        });
        let Err(cause) = erased else {
            return Ok(());
        };
        tracing::warn!(%cause, "rebuilding the text index, to erase a creator from it");
        self.rebuilding.store(true, Ordering::Relaxed);
        self.remove(slot.take(), directory)
    }

    fn erase_from(
        &self,
        open: &mut OpenIndex,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        let Some(published) = self.published.load_full() else {
            return Ok(());
        };
        let path = directory.index(NAME);
        let settle = |open: &mut OpenIndex| -> Result<Traces> {
            let mut settle = || {
                self.commit(open, &state.text_backlog, directory.id)?;
                // The segments must not change meanwhile, as they do while merges run.
                open.stop_writer()?;
                published.reload()?;
                tantivy::Result::Ok(find_traces(&published.snapshot.load(), creators)?)
            };
            settle().map_err(|error| failed(&path, error))
        };
        let traces = settle(open)?;
        if traces.segments.is_empty() {
            return Ok(());
        }
        open.reindex(&traces.items, state, &state.layout.load().registry, &path)?;
        let segments = settle(open)?.segments;
        let rewritten = open.rewrite(&segments).and_then(|()| published.reload());
        rewritten.map_err(|error| failed(&path, error))
    }
}
