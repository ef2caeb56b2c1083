//! Clearing the ids of erased creators out of the text index.
//!
//! A deleted document's words stay in its segment until that is merged. So the creators' items get
//! new documents, and then each segment that had the old ones is written again.

use super::errors::failed;
use super::layout::CREATOR;
use super::postings::Cursor;
use super::snapshot::Snapshot;
use super::writer::OpenIndex;
use super::{COMMIT_EVERY, NAME, TextIndex, indexed_with};
use crate::model::{CreatorOrd, ItemOrd, Ordinal, Result};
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
    Ok(traces)
}

impl TextIndex {
    /// Has the items of the creators who were erased since the last step wait for new documents.
    pub(super) fn queue_items_of_erased(
        &self,
        open: &mut OpenIndex,
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        let backlog = &state.text_backlog;
        let creators = backlog.erased_creators();
        if !creators.is_empty() {
            let traces = self.traces(open, &creators, state, directory);
            backlog.put_back(
                &traces
                    .map_err(|error| failed(&directory.index(NAME), error))?
                    .items,
            );
            backlog.forget_erased_creators(creators.len());
        }
        Ok(())
    }

    /// See [`SearchIndex::erase_creators`](crate::index::SearchIndex::erase_creators). If a step fails,
    /// it removes the whole index, which is then made anew.
    pub(super) fn erase(
        &self,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> Result<bool> {
        let registry = &state.layout.load_full().registry;
        let is_current = |open: &OpenIndex| open.indexed_with == indexed_with(registry);
        if !registry.searches_creators() && self.open.lock().as_ref().is_some_and(is_current) {
            return Ok(false);
        }
        // This also replaces an index of other settings, which may have had the creators.
        let stepped = self.advance(state, directory, None);
        let mut slot = self.open.lock();
        // A shutdown sees to them before it closes the index.
        if self.closed.load(Ordering::Relaxed) {
            return Ok(false);
        }
        let erased = stepped.and_then(|_| match slot.as_mut() {
            Some(open) => self.erase_some(open, creators, state, directory),
            None => Ok(false),
        });
        erased.or_else(|cause| {
            tracing::warn!(%cause, "rebuilding the text index, to erase a creator from it");
            self.rebuilding.store(true, Ordering::Relaxed);
            self.remove(slot.take(), directory).map(|()| false)
        })
    }

    /// Gives some items new documents, or else writes one segment again. False if neither was needed.
    fn erase_some(
        &self,
        open: &mut OpenIndex,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> Result<bool> {
        let path = directory.index(NAME);
        let mut settled_traces = || {
            self.commit(open, &state.text_backlog, directory.id)?;
            // The segments must not change meanwhile, as they do while merges run.
            open.stop_writer()?;
            self.traces(open, creators, state, directory)
        };
        let mut traces = settled_traces().map_err(|error| failed(&path, error))?;
        traces.items.truncate(COMMIT_EVERY);
        if !traces.items.is_empty() {
            open.reindex(&traces.items, state, &state.layout.load().registry, &path)?;
        } else if let Some(&segment) = traces.segments.first() {
            open.rewrite(segment)
                .map_err(|error| failed(&path, error))?;
        }
        Ok(!traces.segments.is_empty())
    }

    /// What the index has of `creators`, in all that it has taken in.
    fn traces(
        &self,
        open: &mut OpenIndex,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> tantivy::Result<Traces> {
        let Some(published) = self.published.load_full() else {
            return Ok(Traces::default());
        };
        self.commit(open, &state.text_backlog, directory.id)?;
        published.reload()?;
        Ok(find_traces(&published.snapshot.load(), creators)?)
    }
}
