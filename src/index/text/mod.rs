//! The text index, on tantivy: opening it, keeping it up with the items, and starting searches.

mod builder;
mod collect;
mod documents;
mod erasure;
mod errors;
mod language;
mod layout;
mod likeness;
mod postings;
mod query;
mod saved;
mod snapshot;
mod suggest;
mod terms;
mod union;
mod values;
mod vocabulary;
mod writer;

pub(crate) use collect::{Match, MatchSelector};
pub(crate) use query::{Labels, Purpose, TextQuery, Typos, Words, close_gaps};
pub(crate) use suggest::{SuggestionSource, TypedPrefix};
pub(crate) use values::texts_of;

use super::failures::{Failures, Requester};
use super::{OnClose, SearchIndex, SearchKind};
use crate::model::{CreatorOrd, Error, ItemOrd, Registry, Result, Settings, TextWeights};
use crate::state::{Backlog, FlushTarget, State};
use crate::storage::Directory;
use arc_swap::{ArcSwap, ArcSwapOption};
use errors::failed;
use language::Language;
use parking_lot::Mutex;
use query::Synonyms;
use saved::SavedIndex;
use snapshot::Snapshot;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use tantivy::{Index, IndexReader, ReloadPolicy};
use writer::{OpenIndex, WRITER_BYTES};

/// The name of the index's folder.
const NAME: &str = "text";
/// How many items one step takes in.
const STEP: usize = 1024;
/// A long backlog is committed after this many items, so that what is done can be searched.
const COMMIT_EVERY: usize = 32 * STEP;

/// After this many failures in a row, the files are checked for damage.
const SUSPICIOUS: u32 = 3;

/// What searches use.
struct Published {
    reader: IndexReader,
    snapshot: ArcSwap<Snapshot>,
    language: Language,
    /// Those that the documents were made with.
    weights: TextWeights,
    /// Those of the last query.
    synonyms: ArcSwapOption<Synonyms>,
    path: PathBuf,
}

impl Published {
    fn synonyms(&self, registry: &Registry) -> Arc<Synonyms> {
        let is_current = |known: &Arc<Synonyms>| Arc::ptr_eq(&known.source, &registry.synonyms);
        self.synonyms
            .load_full()
            .filter(is_current)
            .unwrap_or_else(|| {
                let synonyms =
                    Arc::new(Synonyms::new(&registry.synonyms, &self.language.analyzer()));
                self.synonyms.store(Some(Arc::clone(&synonyms)));
                synonyms
            })
    }

    /// Has searches see the last commit.
    fn reload(&self) -> tantivy::Result<()> {
        self.reader.reload()?;
        let snapshot = Snapshot::new(self.reader.searcher(), Some(&self.snapshot.load()))?;
        self.snapshot.store(Arc::new(snapshot));
        Ok(())
    }
}

/// The text index of a database.
///
/// Relaxed throughout: apart from `closed`, the atomics are hints, labels of results and
/// statistics.
#[derive(Default)]
pub(crate) struct TextIndex {
    published: ArcSwapOption<Published>,
    open: Mutex<Option<OpenIndex>>,
    /// Set before `open` is emptied, whose lock then orders it.
    closed: AtomicBool,
    rebuilding: AtomicBool,
    /// Whether the writer's memory is wanted back.
    is_to_shrink: AtomicBool,
    failures: Failures,
    bytes: AtomicUsize,
}

/// The settings that documents depend on, as the text that is stored with each commit.
fn indexed_with(registry: &Registry) -> String {
    let settings = &registry.settings;
    let weights = settings.text_weights().to_bytes();
    let fields = registry.searched.iter();
    let fields: Vec<_> = fields.map(|it| (it.name.as_str(), it.weight)).collect();
    format!("{} {weights:?} {fields:?}", settings.language())
}

impl TextIndex {
    /// Has searches use `index` from now on.
    fn publish(&self, index: &Index, settings: &Settings, path: &Path) -> Result<()> {
        let builder = index.reader_builder().reload_policy(ReloadPolicy::Manual);
        let reader: IndexReader = builder.try_into().map_err(|error| failed(path, error))?;
        let snapshot =
            Snapshot::new(reader.searcher(), None).map_err(|error| failed(path, error))?;
        let published = Published {
            reader,
            snapshot: ArcSwap::from_pointee(snapshot),
            language: Language::new(settings.language()),
            weights: settings.text_weights(),
            synonyms: ArcSwapOption::empty(),
            path: path.to_owned(),
        };
        self.published.store(Some(Arc::new(published)));
        Ok(())
    }

    /// Checks the files. It opens them if they were not, and empties `slot` if they are of no use.
    fn inspect(
        &self,
        slot: &mut Option<OpenIndex>,
        state: &State,
        directory: &Directory,
    ) -> Result<()> {
        let path = directory.index(NAME);
        match self
            .failures
            .unless_lost(saved::load(&path, directory.id))?
        {
            Some(_) if slot.is_some() => {}
            Some(SavedIndex {
                index,
                payload: Some(payload),
            }) if state.text_backlog.reaches(payload.position) => {
                self.publish(&index, &state.layout.load().registry.settings, &path)?;
                *slot = Some(OpenIndex::new(
                    index,
                    payload.indexed_with,
                    Some(payload.position),
                ));
                self.rebuilding.store(false, Ordering::Relaxed);
            }
            _ => {
                self.rebuilding.store(true, Ordering::Relaxed);
                *slot = None;
            }
        }
        Ok(())
    }

    /// Removes whatever is on disk.
    fn remove(&self, old: Option<OpenIndex>, directory: &Directory) -> Result<()> {
        if let Some(mut old) = old {
            self.rebuilding.store(true, Ordering::Relaxed);
            let _about_to_be_removed = old.stop_writer();
        }
        self.published.store(None);
        let path = directory.index(NAME);
        // tantivy does its own I/O, so its directory does not go through `storage::fs`.
        match std::fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                Err(Error::io("remove", &path, cause))
            }
            _ => Ok(()),
        }
    }

    /// Replaces whatever is on disk with an empty index, and queues every item.
    fn start_over(
        &self,
        old: Option<OpenIndex>,
        state: &State,
        directory: &Directory,
        registry: &Registry,
    ) -> Result<OpenIndex> {
        let path = directory.index(NAME);
        let _creating_will_say = self.remove(old, directory);
        std::fs::create_dir_all(&path).map_err(|cause| Error::io("create", &path, cause))?;
        let index =
            Index::create_in_dir(&path, layout::schema()).map_err(|error| failed(&path, error))?;
        self.publish(&index, &registry.settings, &path)?;
        state.text_backlog.restart(state.items.ids.len());
        Ok(OpenIndex::new(index, indexed_with(registry), None))
    }

    /// Does one step, for a flush if there is a `target`, and says whether more items wait.
    fn advance(
        &self,
        state: &State,
        directory: &Directory,
        target: Option<&mut FlushTarget>,
    ) -> Result<bool> {
        let mut slot = self.open.lock();
        if self.closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        }
        if !state.text_backlog.is_used() {
            return Ok(false);
        }
        let requester = if target.is_some() {
            Requester::Caller
        } else {
            Requester::Background
        };
        let outcome = self.take_in(&mut slot, state, directory, target);
        if outcome.is_err()
            && let Some(open) = slot.as_mut()
        {
            open.roll_back(&state.text_backlog);
        }
        self.failures.note(requester, outcome)
    }

    /// Frees the writer, if that was asked for and it has nothing uncommitted.
    fn shrink_if_asked(&self) {
        if self.is_to_shrink.swap(false, Ordering::Relaxed)
            && let Some(open) = self.open.lock().as_mut()
            && open.has_idle_writer()
        {
            let _a_merge_is_optional = open.stop_writer();
            self.bytes.store(0, Ordering::Relaxed);
        }
    }

    fn take_in(
        &self,
        slot: &mut Option<OpenIndex>,
        state: &State,
        directory: &Directory,
        mut target: Option<&mut FlushTarget>,
    ) -> Result<bool> {
        let layout = state.layout.load_full();
        let registry = &layout.registry;
        let path = directory.index(NAME);
        // An index that could not be opened is looked at again at once.
        let failures_before_inspection = if slot.is_some() { SUSPICIOUS } else { 1 };
        if self.failures.count() >= failures_before_inspection {
            self.inspect(slot, state, directory)?;
        }
        let open = match slot.take() {
            Some(open) if open.indexed_with == indexed_with(registry) => slot.insert(open),
            old => {
                // Every item is about to wait, and the flush must see them all taken in.
                if let Some(target) = &mut target {
                    **target = FlushTarget::default();
                }
                slot.insert(self.start_over(old, state, directory, registry)?)
            }
        };

        self.queue_items_of_erased(open, state, directory)?;
        let items = state.text_backlog.take(STEP, target);
        open.reindex(&items, state, registry, &path)?;
        let more = items.len() == STEP;
        if !more || open.uncommitted() >= COMMIT_EVERY {
            self.commit(open, &state.text_backlog, directory.id)
                .map_err(|error| failed(&path, error))?;
        }
        Ok(more)
    }

    fn commit(
        &self,
        open: &mut OpenIndex,
        backlog: &Backlog,
        database: u64,
    ) -> tantivy::Result<()> {
        let Some(published) = self.published.load_full().filter(|_| open.has_changes()) else {
            return Ok(());
        };
        let reached = backlog.position();
        open.commit(reached, database, || published.reload())?;
        backlog.published();
        if let Some(position) = reached {
            backlog.saved(position);
            self.rebuilding.store(false, Ordering::Relaxed);
        }
        self.bytes.store(WRITER_BYTES, Ordering::Relaxed);
        Ok(())
    }

    /// Loads what only searches need, and says whether that had yet to be done.
    pub(crate) fn prepare(&self) -> Result<bool> {
        let Some(published) = self.published.load_full() else {
            return Ok(false);
        };
        let loaded = published.snapshot.load_full().vocabulary.load();
        loaded.map_err(|error| failed(&published.path, error))
    }

    /// Reads what a person typed. `None` if nothing is indexed.
    pub(crate) fn parse(
        &self,
        text: &str,
        registry: &Registry,
        typos: Typos,
        purpose: Purpose,
    ) -> Result<Option<TextQuery>> {
        let Some(published) = self.published.load_full() else {
            return Ok(None);
        };
        let query = TextQuery::parse(&published, text, registry, typos, purpose);
        query
            .map(Some)
            .map_err(|error| failed(&published.path, error))
    }

    /// The items whose title or tags may complete `typed`. `None` if there are more than `most`.
    pub(crate) fn completions(
        &self,
        typed: &TypedPrefix,
        source: SuggestionSource,
        most: u64,
    ) -> Result<Option<Vec<ItemOrd>>> {
        let Some(published) = self.published.load_full() else {
            return Ok(Some(Vec::new()));
        };
        typed
            .candidates(&published.snapshot.load(), source, most)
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
            let inspected = self.inspect(&mut self.open.lock(), state, directory);
            let _the_first_step_tries_again = self.failures.note(Requester::Caller, inspected);
        }
    }

    fn step(&self, state: &State, directory: &Directory) -> Result<bool> {
        let has_more = self.advance(state, directory, None)?;
        if !has_more {
            self.shrink_if_asked();
        }
        Ok(has_more)
    }

    fn step_toward(
        &self,
        state: &State,
        directory: &Directory,
        target: &mut FlushTarget,
    ) -> Result<bool> {
        self.advance(state, directory, Some(target))
    }

    fn close(&self, state: &State, directory: &Directory, on_close: OnClose) -> Result<()> {
        self.closed.store(true, Ordering::Relaxed);
        let Some(mut open) = self.open.lock().take() else {
            return Ok(());
        };
        let saved = match on_close {
            OnClose::Save => self.commit(&mut open, &state.text_backlog, directory.id),
            OnClose::Discard => Ok(()),
        };
        self.published.store(None);
        // A merge left running would go on changing the files after the directory is unlocked.
        let stopped = open.stop_writer();
        saved
            .and(stopped)
            .map_err(|error| failed(&directory.index(NAME), error))
    }

    fn erase_creators(
        &self,
        creators: &[CreatorOrd],
        state: &State,
        directory: &Directory,
    ) -> Result<bool> {
        self.erase(creators, state, directory)
    }

    fn verify(&self, directory: &Directory) -> Result<()> {
        saved::load(&directory.index(NAME), directory.id)?;
        Ok(())
    }

    fn is_incomplete(&self) -> bool {
        self.rebuilding.load(Ordering::Relaxed) || self.failures.count() > 0
    }

    /// The next step does it, since stopping the writer waits for its merges.
    fn shrink(&self) {
        self.is_to_shrink.store(true, Ordering::Relaxed);
    }

    fn bytes(&self) -> usize {
        let published = self.published.load();
        let of_snapshot = published
            .as_ref()
            .map_or(0, |it| it.snapshot.load().bytes());
        self.bytes.load(Ordering::Relaxed) + of_snapshot
    }
}
