//! The text index, on tantivy.

mod collect;
mod layout;
mod matcher;
mod suggest;
mod words;

pub(crate) use collect::Judge;
pub(crate) use matcher::Matcher;
pub(crate) use suggest::{Completing, Typed};

use super::Follower;

use crate::model::{Error, Result, Settings};
use crate::state::{Backlog, Owed, ReadGuard, State};
use crate::storage::{Directory, Header};
use arc_swap::ArcSwapOption;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use layout::Scribe;
use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use tantivy::indexer::IndexWriterOptions;
use tantivy::{Index, IndexReader, IndexWriter, ReloadPolicy, Term};
use words::Grammar;

const NAME: &str = "text";
const MAGIC: &[u8; 8] = b"ebbdbTXT";
/// Items taken in by one step.
const STEP: usize = 1024;
/// A long backlog is committed after this many items, so that what is done can be searched.
const COMMIT_EVERY: usize = 32 * STEP;
const WRITER_BYTES: usize = 24 << 20;

/// What searches use.
struct Published {
    reader: IndexReader,
    grammar: Grammar,
    path: PathBuf,
}

/// An index on disk, as its one writer has it.
struct Open {
    index: Index,
    /// Made on the first write, as it starts threads and takes memory.
    writer: Option<(IndexWriter, Scribe)>,
    /// The settings that the documents were made with.
    recipe: String,
    /// The log position in the last commit. A new index has none until it is whole.
    position: Option<u64>,
    uncommitted: usize,
}

/// Relaxed throughout: apart from `closed`, the atomics only label results and statistics.
#[derive(Default)]
pub(crate) struct TextIndex {
    published: ArcSwapOption<Published>,
    open: Mutex<Option<Open>>,
    /// Set before `open` is emptied, whose lock then orders it.
    closed: AtomicBool,
    rebuilding: AtomicBool,
    bytes: AtomicUsize,
}

fn recipe(settings: &Settings) -> String {
    format!("{} {:?}", settings.language(), settings.text_weights())
}

fn failed(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::io("use the text index at", path, std::io::Error::other(error.to_string()))
}

/// Opens the index at `path`, checks all of it, and returns its position and recipe.
fn load(path: &Path, database: u64) -> Result<(Index, u64, String)> {
    let damaged = |problem: String| Error::damaged(path, None, problem);
    let check = || -> tantivy::Result<_> {
        let index = Index::open_in_dir(path)?;
        let metas = index.load_metas()?;
        let mut sound = index.schema() == layout::schema() && index.validate_checksum()?.is_empty();
        // Nothing checksums the list of segments, so it is held against the segments themselves.
        for segment in index.searchable_segments()?.iter().filter(|_| sound).collect::<Vec<_>>() {
            let reader = tantivy::SegmentReader::open(segment)?;
            sound &= reader.fast_fields().u64(layout::ITEM_NAME)?.num_docs() == reader.max_doc()
                && reader.num_deleted_docs() == segment.meta().num_deleted_docs();
        }
        Ok(metas.payload.filter(|_| sound).map(|payload| (index, payload)))
    };
    let checked =
        catch_unwind(AssertUnwindSafe(check)).map_err(|panic| damaged(Error::panicked(&*panic).to_string()))?;
    let (index, payload) = checked
        .map_err(|error| damaged(error.to_string()))?
        .ok_or_else(|| damaged("it is unfinished, or fails its checksums".to_owned()))?;
    let payload = BASE64_STANDARD.decode(payload).unwrap_or_default();
    let header = Header::decode(&payload, MAGIC, path)?;
    if header.database != database {
        return Err(damaged("it belongs to another database".to_owned()));
    }
    Ok((index, header.sequence, String::from_utf8_lossy(&payload[Header::LEN..]).into_owned()))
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
            grammar: Grammar::new(settings.language()),
            path: path.to_owned(),
        })));
        Ok(())
    }

    /// Replaces whatever is on disk with an empty index, and queues every item.
    fn start_over(
        &self,
        open: &mut Option<Open>,
        state: &State,
        directory: &Directory,
        settings: &Settings,
    ) -> Result<Open> {
        let path = directory.index(NAME);
        if let Some(old) = open.take() {
            self.rebuilding.store(true, Ordering::Relaxed);
            let _about_to_be_removed = old.writer.map(|(writer, _)| writer.wait_merging_threads());
        }
        self.published.store(None);
        // tantivy does its own I/O, so its directory does not go through the seam.
        let _may_be_missing = std::fs::remove_dir_all(&path);
        std::fs::create_dir_all(&path).map_err(|cause| Error::io("create", &path, cause))?;
        let index = Index::create_in_dir(&path, layout::schema()).map_err(|error| failed(&path, error))?;
        self.publish(&index, settings, &path)?;
        state.text_backlog.restart(state.items.names.len());
        Ok(Open { index, writer: None, recipe: recipe(settings), position: None, uncommitted: 0 })
    }

    fn advance(&self, state: &State, directory: &Directory, owed: Option<&mut Owed>) -> Result<bool> {
        self.work(&mut self.open.lock(), state, directory, owed)
            .inspect_err(|_| self.rebuilding.store(true, Ordering::Relaxed))
    }

    fn work(
        &self,
        slot: &mut Option<Open>,
        state: &State,
        directory: &Directory,
        owed: Option<&mut Owed>,
    ) -> Result<bool> {
        let (backlog, layout, path) = (&state.text_backlog, state.layout.load_full(), directory.index(NAME));
        let settings = &layout.registry.settings;
        if self.closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        } else if !backlog.is_used() {
            return Ok(false);
        }
        // Left out of its slot until the step succeeds, so that after a failure it starts over.
        let mut open = match slot.take_if(|open| open.recipe == recipe(settings)) {
            Some(open) => open,
            None => self.start_over(slot, state, directory, settings)?,
        };
        let items = backlog.take(STEP, owed);
        if !items.is_empty() {
            let (writer, scribe) = match &mut open.writer {
                Some(writing) => writing,
                none => {
                    let options = IndexWriterOptions::builder()
                        .memory_budget_per_thread(WRITER_BYTES)
                        .num_worker_threads(1)
                        .num_merge_threads(1)
                        .build();
                    none.insert((
                        open.index.writer_with_options(options).map_err(|error| failed(&path, error))?,
                        Scribe::new(settings),
                    ))
                }
            };
            for &item in &items {
                writer.delete_term(Term::from_field_u64(layout::ITEM, item.into()));
                let metadata = ReadGuard::scope(|guard| Ok(state.items.metadata(item, guard, Clone::clone)))?;
                if let Some(metadata) = metadata.filter(|metadata| metadata.has_words()) {
                    let body = if metadata.has_text { state.bodies.get(item)? } else { Default::default() };
                    writer
                        .add_document(scribe.document(item, &metadata, body.text()))
                        .map_err(|error| failed(&path, error))?;
                }
            }

            open.uncommitted += items.len();
        }
        let more = items.len() == STEP;
        if open.uncommitted > 0 && (!more || open.uncommitted >= COMMIT_EVERY) {
            self.commit(&mut open, backlog, directory.id).map_err(|error| failed(&path, error))?;
        }
        *slot = Some(open);
        Ok(more)
    }

    fn commit(&self, open: &mut Open, backlog: &Backlog, database: u64) -> tantivy::Result<()> {
        let (Some((writer, _)), Some(published)) = (&mut open.writer, self.published.load_full()) else {
            return Ok(());
        };
        let reached = backlog.position();
        open.position = reached.or(open.position);
        let mut commit = writer.prepare_commit()?;
        if let Some(sequence) = open.position {
            commit
                .set_payload(&BASE64_STANDARD.encode(
                    [Header::new(database, sequence).encode(MAGIC), open.recipe.clone().into_bytes()].concat(),
                ));
        }
        commit.commit()?;
        published.reader.reload()?;
        open.uncommitted = 0;
        if let Some(position) = reached {
            backlog.saved(position);
            self.rebuilding.store(false, Ordering::Relaxed);
        }
        self.bytes.store(WRITER_BYTES, Ordering::Relaxed);
        Ok(())
    }

    /// Reads what a person typed. `None` if it has no words, or nothing is indexed.
    pub(crate) fn matcher(&self, text: &str) -> Result<Option<Matcher>> {
        let Some(published) = self.published.load_full() else { return Ok(None) };
        Matcher::new(published.reader.searcher(), published.grammar.clone(), text, &published.path)
            .map_err(|error| failed(&published.path, error))
    }

    /// The items whose title or tags may complete `typed`. `None` if there are more than `most`.
    pub(crate) fn completions(&self, typed: &Typed, of: Completing, most: u64) -> Result<Option<Vec<u32>>> {
        let Some(published) = self.published.load_full() else { return Ok(Some(Vec::new())) };
        typed.candidates(&published.reader.searcher(), of, most).map_err(|error| failed(&published.path, error))
    }
}

impl Follower for TextIndex {
    fn name(&self) -> &'static str {
        NAME
    }

    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog {
        &state.text_backlog
    }

    fn open(&self, state: &State, directory: &Directory) {
        let (path, layout) = (directory.index(NAME), state.layout.load());
        if !state.text_backlog.is_used() {
            return;
        }
        let usable =
            load(&path, directory.id).inspect_err(|cause| tracing::warn!(%cause, "rebuilding the text index")).ok();
        let usable = usable.filter(|(index, position, _)| {
            state.text_backlog.reaches(*position) && self.publish(index, &layout.registry.settings, &path).is_ok()
        });
        self.rebuilding.store(usable.is_none(), Ordering::Relaxed);
        *self.open.lock() = usable.map(|(index, position, recipe)| Open {
            index,
            writer: None,
            recipe,
            position: Some(position),
            uncommitted: 0,
        });
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        self.advance(state, directory, None)
    }

    fn catch_up(&self, state: &State, directory: &Directory) -> Result<()> {
        let mut owed = Owed::default();
        while self.advance(state, directory, Some(&mut owed))? {}
        Ok(())
    }

    fn close(&self, state: &State, directory: &Directory, save: bool) -> Result<()> {
        self.closed.store(true, Ordering::Relaxed);
        let Some(mut open) = self.open.lock().take() else { return Ok(()) };
        let saved = if save && open.uncommitted > 0 {
            self.commit(&mut open, &state.text_backlog, directory.id)
        } else {
            Ok(())
        };
        self.published.store(None);
        // A merge left running would go on changing the files after the directory is unlocked.
        saved
            .and(open.writer.map_or(Ok(()), |(writer, _)| writer.wait_merging_threads()))
            .map_err(|error| failed(&directory.index(NAME), error))
    }

    fn file(&self) -> &'static str {
        NAME
    }

    fn verify(&self, _: &State, directory: &Directory) -> Result<()> {
        load(&directory.index(NAME), directory.id).map(drop)
    }

    fn is_rebuilding(&self) -> bool {
        self.rebuilding.load(Ordering::Relaxed)
    }

    fn shrink(&self) {
        if let Some(mut open) = self.open.try_lock()
            && let Some((writer, _)) =
                open.as_mut().filter(|open| open.uncommitted == 0).and_then(|open| open.writer.take())
        {
            let _a_merge_is_optional = writer.wait_merging_threads();
            self.bytes.store(0, Ordering::Relaxed);
        }
    }

    fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }
}
