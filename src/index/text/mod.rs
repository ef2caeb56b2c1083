//! The text index, on tantivy.

mod collect;
mod layout;
mod query;
mod saved;
mod suggest;
mod words;

use crate::index::{OnClose, SearchKind};
pub(crate) use collect::MatchSelector;
pub(crate) use query::TextQuery;
pub(crate) use suggest::{SuggestionSource, TypedPrefix};

use super::SearchIndex;
use super::failures::{Failures, Requester};
use crate::model::{Error, ItemOrd, Ordinal, Result, Sequence, Settings, os_error};
use crate::state::{Backlog, FlushTarget, ReadGuard, State};
use crate::storage::Directory;
use arc_swap::ArcSwapOption;
use layout::DocumentBuilder;
use parking_lot::Mutex;
use saved::CommitPayload;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use tantivy::directory::error::{LockError, OpenDirectoryError, OpenReadError, OpenWriteError};
use tantivy::indexer::IndexWriterOptions;
use tantivy::{Index, IndexReader, IndexWriter, ReloadPolicy, TantivyError, Term};
use words::Analyzer;

const NAME: &str = "text";
/// Items taken in by one step.
const STEP: usize = 1024;
/// A long backlog is committed after this many items, so that what is done can be searched.
const COMMIT_EVERY: usize = 32 * STEP;
const WRITER_BYTES: usize = 24 << 20;
/// After this many failures in a row, the files are checked for damage.
const SUSPICIOUS: u32 = 3;

/// What searches use.
struct Published {
    reader: IndexReader,
    analyzer: Analyzer,
    path: PathBuf,
}

/// An index on disk, as its one writer has it.
struct Open {
    index: Index,
    /// Made on the first write, as it starts threads and takes memory.
    writer: Option<(IndexWriter, DocumentBuilder)>,
    /// The settings that the documents were made with.
    indexed_with: String,
    /// The log position in the last commit. A new index has none until it is whole.
    position: Option<Sequence>,
    /// The items taken in since then.
    uncommitted: Vec<ItemOrd>,
}

/// Relaxed throughout: apart from `closed`, the atomics only label results and statistics.
#[derive(Default)]
pub(crate) struct TextIndex {
    published: ArcSwapOption<Published>,
    open: Mutex<Option<Open>>,
    /// Set before `open` is emptied, whose lock then orders it.
    closed: AtomicBool,
    rebuilding: AtomicBool,
    failures: Failures,
    bytes: AtomicUsize,
}

fn indexed_with(settings: &Settings) -> String {
    format!(
        "{} {:?}",
        settings.language(),
        settings.text_weights().to_bytes()
    )
}

/// The operating system's error behind one of tantivy's, if that is what it comes from.
fn system_error(error: &TantivyError) -> Option<i32> {
    match error {
        TantivyError::IoError(io_error)
        | TantivyError::LockFailure(LockError::IoError(io_error), _)
        | TantivyError::OpenDirectoryError(OpenDirectoryError::IoError { io_error, .. })
        | TantivyError::OpenReadError(OpenReadError::IoError { io_error, .. })
        | TantivyError::OpenWriteError(OpenWriteError::IoError { io_error, .. }) => {
            os_error(io_error)
        }
        _ => None,
    }
}

fn failed(path: &Path, error: impl Into<TantivyError>) -> Error {
    let error = error.into();
    let cause = system_error(&error).map_or_else(
        || io::Error::other(error.to_string()),
        io::Error::from_raw_os_error,
    );
    Error::io("use the text index at", path, cause)
}

impl Open {
    fn writer(
        &mut self,
        settings: &Settings,
    ) -> tantivy::Result<&mut (IndexWriter, DocumentBuilder)> {
        let writing = match self.writer.take() {
            Some(writing) => writing,
            None => {
                let options = IndexWriterOptions::builder()
                    .memory_budget_per_thread(WRITER_BYTES)
                    .num_worker_threads(1)
                    .num_merge_threads(1)
                    .build();
                let writer = self.index.writer_with_options(options)?;
                // A commit that failed may have left files with the names that the next will want.
                writer.garbage_collect_files().wait()?;
                (writer, DocumentBuilder::new(settings))
            }
        };
        Ok(self.writer.insert(writing))
    }

    /// Goes back to the last commit, and has the items taken in since wait again.
    fn roll_back(&mut self, backlog: &Backlog) {
        let _it_has_failed_already = self
            .writer
            .take()
            .map(|(writer, _)| writer.wait_merging_threads());
        backlog.put_back(&std::mem::take(&mut self.uncommitted));
    }
}

impl TextIndex {
    fn publish(&self, index: &Index, settings: &Settings, path: &Path) -> Result<()> {
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .try_into()
            .map_err(|error| failed(path, error))?;
        self.published.store(Some(Arc::new(Published {
            reader,
            analyzer: Analyzer::new(settings.language()),
            path: path.to_owned(),
        })));
        Ok(())
    }

    /// Checks the files. It opens them if they were not, and empties `slot` if they are of no use.
    fn inspect(&self, slot: &mut Option<Open>, state: &State, directory: &Directory) -> Result<()> {
        let path = directory.index(NAME);
        match self
            .failures
            .unless_lost(saved::load(&path, directory.id))?
        {
            Some(_) if slot.is_some() => {}
            Some((
                index,
                Some(CommitPayload {
                    position,
                    indexed_with,
                }),
            )) if state.text_backlog.reaches(position) => {
                self.publish(&index, &state.layout.load().registry.settings, &path)?;
                *slot = Some(Open {
                    index,
                    writer: None,
                    indexed_with,
                    position: Some(position),
                    uncommitted: Vec::new(),
                });
                self.rebuilding.store(false, Ordering::Relaxed);
            }
            _ => {
                self.rebuilding.store(true, Ordering::Relaxed);
                *slot = None;
            }
        }
        Ok(())
    }

    /// Replaces whatever is on disk with an empty index, and queues every item.
    fn start_over(
        &self,
        old: Option<Open>,
        state: &State,
        directory: &Directory,
        settings: &Settings,
    ) -> Result<Open> {
        let path = directory.index(NAME);
        if let Some(old) = old {
            self.rebuilding.store(true, Ordering::Relaxed);
            let _about_to_be_removed = old.writer.map(|(writer, _)| writer.wait_merging_threads());
        }
        self.published.store(None);
        // tantivy does its own I/O, so its directory does not go through the seam.
        let _may_be_missing = std::fs::remove_dir_all(&path);
        std::fs::create_dir_all(&path).map_err(|cause| Error::io("create", &path, cause))?;
        let index =
            Index::create_in_dir(&path, layout::schema()).map_err(|error| failed(&path, error))?;
        self.publish(&index, settings, &path)?;
        state.text_backlog.restart(state.items.ids.len());
        Ok(Open {
            index,
            writer: None,
            indexed_with: indexed_with(settings),
            position: None,
            uncommitted: Vec::new(),
        })
    }

    fn advance(
        &self,
        state: &State,
        directory: &Directory,
        owed: Option<&mut FlushTarget>,
    ) -> Result<bool> {
        let mut slot = self.open.lock();
        if self.closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        } else if !state.text_backlog.is_used() {
            return Ok(false);
        }
        let requester = if owed.is_some() {
            Requester::Caller
        } else {
            Requester::Background
        };
        let outcome = self.work(&mut slot, state, directory, owed);
        if let Some(open) = slot.as_mut().filter(|_| outcome.is_err()) {
            open.roll_back(&state.text_backlog);
        }
        self.failures.note(requester, outcome)
    }

    fn work(
        &self,
        slot: &mut Option<Open>,
        state: &State,
        directory: &Directory,
        mut owed: Option<&mut FlushTarget>,
    ) -> Result<bool> {
        let layout = state.layout.load_full();
        let settings = &layout.registry.settings;
        let path = directory.index(NAME);
        if self.failures.count() >= if slot.is_some() { SUSPICIOUS } else { 1 } {
            self.inspect(slot, state, directory)?;
        }
        let open = match slot.take() {
            Some(open) if open.indexed_with == indexed_with(settings) => slot.insert(open),
            old => {
                if let Some(owed) = &mut owed {
                    **owed = FlushTarget::default();
                }
                slot.insert(self.start_over(old, state, directory, settings)?)
            }
        };
        let items = state.text_backlog.take(STEP, owed);
        open.uncommitted.extend(&items);
        for &item in &items {
            let (writer, builder) = open
                .writer(settings)
                .map_err(|error| failed(&path, error))?;
            writer.delete_term(Term::from_field_u64(layout::ITEM, item.get().into()));
            let metadata =
                ReadGuard::scope(|guard| Ok(state.items.metadata(item, guard, Clone::clone)))?;
            if let Some(metadata) = metadata.filter(|metadata| metadata.has_words()) {
                let body = if metadata.has_text {
                    state.bodies.get(item)?
                } else {
                    Default::default()
                };
                let document = builder.document(item, &metadata, body.text());
                writer
                    .add_document(document)
                    .map_err(|error| failed(&path, error))?;
            }
        }
        let more = items.len() == STEP;
        if !more || open.uncommitted.len() >= COMMIT_EVERY {
            self.commit(open, &state.text_backlog, directory.id)
                .map_err(|error| failed(&path, error))?;
        }
        Ok(more)
    }

    fn commit(&self, open: &mut Open, backlog: &Backlog, database: u64) -> tantivy::Result<()> {
        let writing = open
            .writer
            .as_mut()
            .filter(|_| !open.uncommitted.is_empty());
        let (Some((writer, _)), Some(published)) = (writing, self.published.load_full()) else {
            return Ok(());
        };
        let reached = backlog.position();
        let covered = reached.or(open.position);
        let mut commit = writer.prepare_commit()?;
        if let Some(position) = covered {
            commit.set_payload(
                &CommitPayload {
                    position,
                    indexed_with: open.indexed_with.clone(),
                }
                .encode(database),
            );
        }
        commit.commit()?;
        published.reader.reload()?;
        open.position = covered;
        open.uncommitted.clear();
        if let Some(position) = reached {
            backlog.saved(position);
            self.rebuilding.store(false, Ordering::Relaxed);
        }
        self.bytes.store(WRITER_BYTES, Ordering::Relaxed);
        Ok(())
    }

    /// Reads what a person typed. `None` if it has no words, or nothing is indexed.
    pub(crate) fn matcher(&self, text: &str) -> Result<Option<TextQuery>> {
        let Some(published) = self.published.load_full() else {
            return Ok(None);
        };
        TextQuery::new(
            published.reader.searcher(),
            published.analyzer.clone(),
            text,
            &published.path,
        )
        .map_err(|error| failed(&published.path, error))
    }

    /// The items whose title or tags may complete `typed`. `None` if there are more than `most`.
    pub(crate) fn completions(
        &self,
        typed: &TypedPrefix,
        of: SuggestionSource,
        most: u64,
    ) -> Result<Option<Vec<ItemOrd>>> {
        let Some(published) = self.published.load_full() else {
            return Ok(Some(Vec::new()));
        };
        typed
            .candidates(&published.reader.searcher(), of, most)
            .map_err(|error| failed(&published.path, error))
    }
}

impl SearchIndex for TextIndex {
    fn kind(&self) -> SearchKind {
        SearchKind::Text
    }

    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog {
        &state.text_backlog
    }

    fn open(&self, state: &State, directory: &Directory) {
        if state.text_backlog.is_used() {
            let _the_first_step_tries_again = self.failures.note(
                Requester::Caller,
                self.inspect(&mut self.open.lock(), state, directory),
            );
        }
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        self.advance(state, directory, None)
    }

    fn take_in_owed(
        &self,
        state: &State,
        directory: &Directory,
        owed: &mut FlushTarget,
    ) -> Result<bool> {
        self.advance(state, directory, Some(owed))
    }

    fn close(&self, state: &State, directory: &Directory, on_close: OnClose) -> Result<()> {
        let save = on_close == OnClose::Save;
        self.closed.store(true, Ordering::Relaxed);
        let Some(mut open) = self.open.lock().take() else {
            return Ok(());
        };
        let saved = if save {
            self.commit(&mut open, &state.text_backlog, directory.id)
        } else {
            Ok(())
        };
        self.published.store(None);
        // A merge left running would go on changing the files after the directory is unlocked.
        saved
            .and(
                open.writer
                    .map_or(Ok(()), |(writer, _)| writer.wait_merging_threads()),
            )
            .map_err(|error| failed(&directory.index(NAME), error))
    }

    fn verify(&self, directory: &Directory) -> Result<()> {
        saved::load(&directory.index(NAME), directory.id).map(drop)
    }

    fn is_behind(&self) -> bool {
        self.rebuilding.load(Ordering::Relaxed) || self.failures.count() > 0
    }

    fn shrink(&self) {
        if let Some(mut open) = self.open.try_lock()
            && let Some((writer, _)) = open
                .as_mut()
                .filter(|open| open.uncommitted.is_empty())
                .and_then(|open| open.writer.take())
        {
            let _a_merge_is_optional = writer.wait_merging_threads();
            self.bytes.store(0, Ordering::Relaxed);
        }
    }

    fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }
}
