//! A set of ids that may be far larger than memory, such as the event ids of the dedup window.
//!
//! An id is kept as a 128-bit digest, with the time at which it expires. New ones wait in memory,
//! and each checkpoint writes them as a [run](run), often merged with the last few. Memory then
//! holds only a filter for each run, and whatever passes a filter is confirmed on disk.

mod filter;
mod recent;
mod run;
mod saving;

pub(super) use saving::IdSetCut;

use crate::model::{Result, Timestamp};
use crate::storage::{CheckpointStore, Table};
use filter::Filter;
use parking_lot::{Mutex, MutexGuard};
use recent::Recent;
use run::Run;
use std::sync::Arc;

/// After this many folds, every filter is down to a block or two.
const MAX_FOLDS: u32 = 26;

/// A 128-bit hash of an id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest {
    high: u64,
    low: u64,
}

impl Digest {
    /// Fixed for good, since digests are stored.
    #[inline]
    fn of(id: &[u8], seed: u64) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_128_with_seed(id, seed);
        Self {
            high: (hash >> 64) as u64,
            low: hash as u64,
        }
    }

    /// Which of `parts` equal ranges of all digests it is in.
    #[inline]
    fn part_among(self, parts: u32) -> u32 {
        ((u128::from(self.high) * u128::from(parts)) >> 64) as u32
    }
}

/// What an id is the id of. The same text in two of these is two ids.
#[derive(Clone, Copy)]
pub(crate) enum Namespace {
    Signal,
    Retraction,
    Item,
}

#[derive(Clone, Copy)]
struct Member {
    digest: Digest,
    expires: Timestamp,
}

/// A run, with its filter once that has been read.
#[derive(Clone)]
struct FilteredRun {
    run: Run,
    filter: Option<Arc<Filter>>,
}

#[derive(Default)]
struct Parts {
    /// Added since the last cut.
    recent: Recent,
    /// Set aside by cuts that have not committed.
    cut: Vec<Arc<Recent>>,
    /// From the oldest.
    runs: Vec<FilteredRun>,
    /// Runs that have been merged or have expired. The writer reads a run until just after the
    /// commit that replaces it, so its pages stay until the next checkpoint.
    obsolete: Vec<Run>,
    /// Pages in the layout of format 1, which the next checkpoint removes.
    old_pages: Vec<u32>,
}

impl Parts {
    fn unsaved(&self) -> impl Iterator<Item = &Recent> {
        let cut = self.cut.iter().map(Arc::as_ref);
        std::iter::once(&self.recent).chain(cut)
    }

    fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.runs.iter().filter_map(|run| run.filter.as_deref())
    }

    /// How often the filters must be folded to fit in `bytes` together.
    fn folds_within(&self, bytes: usize) -> u32 {
        let bytes_after = |folds: u32| -> usize {
            let blocks = self.runs.iter().map(|run| run.run.filter_blocks());
            blocks.map(|blocks| Filter::bytes_for(blocks, folds)).sum()
        };
        let enough = (0..MAX_FOLDS).find(|&folds| bytes_after(folds) <= bytes);
        enough.unwrap_or(MAX_FOLDS)
    }
}

/// See the module's description.
pub(crate) struct IdSet {
    store: Arc<CheckpointStore>,
    table: Table,
    /// The memory that the filters may take. More ids than that serves only mean more reads.
    filter_bytes: usize,
    parts: Mutex<Parts>,
}

/// The writer's hold on an [`IdSet`].
pub(crate) struct LockedIdSet<'a> {
    store: &'a CheckpointStore,
    parts: MutexGuard<'a, Parts>,
}

impl IdSet {
    pub(super) fn new(store: &Arc<CheckpointStore>, table: Table, filter_bytes: usize) -> Self {
        Self {
            store: Arc::clone(store),
            table,
            filter_bytes,
            parts: Mutex::default(),
        }
    }

    /// The database's random id keys the hash, so the same ids never collide in two databases.
    #[inline]
    pub(crate) fn digest(&self, namespace: Namespace, id: &str) -> Digest {
        let seed = self.store.database().wrapping_add(namespace as u64);
        Digest::of(id.as_bytes(), seed)
    }

    /// For the holder of the writer lock. The first call after opening may read the filters.
    pub(crate) fn lock(&self) -> Result<LockedIdSet<'_>> {
        let mut parts = self.parts.lock();
        if parts.runs.iter().any(|run| run.filter.is_none()) {
            MutexGuard::unlocked(&mut parts, || self.fit_filters())?;
        }
        Ok(LockedIdSet {
            store: &self.store,
            parts,
        })
    }

    /// Reads each filter that is not in memory, or not at the size that there is now room for.
    pub(crate) fn fit_filters(&self) -> Result<()> {
        let parts = self.parts.lock();
        let folds = parts.folds_within(self.filter_bytes);
        let fits = |run: &&FilteredRun| run.filter.as_ref().is_some_and(|it| it.folds == folds);
        let unfitting = parts.runs.iter().filter(|run| !fits(run));
        let unfitting: Vec<Run> = unfitting.map(|run| run.run).collect();
        drop(parts);
        for run in unfitting {
            let filter = Arc::new(run.read_filter(&self.store, folds)?);
            let runs = &mut self.parts.lock().runs;
            if let Some(known) = runs.iter_mut().find(|known| known.run == run) {
                known.filter = Some(filter);
            }
        }
        Ok(())
    }

    /// The memory held.
    pub(crate) fn bytes(&self) -> usize {
        let parts = self.parts.lock();
        let unsaved: usize = parts.unsaved().map(Recent::bytes).sum();
        unsaved + parts.filters().map(Filter::bytes).sum::<usize>()
    }

    /// The ids held, which include those that have expired while others in their run have not.
    pub(crate) fn len(&self) -> u64 {
        let parts = self.parts.lock();
        let unsaved: usize = parts.unsaved().map(|recent| recent.members().len()).sum();
        unsaved as u64 + parts.runs.iter().map(|run| run.run.len).sum::<u64>()
    }

    /// Reads every run, to see that it can be read.
    pub(crate) fn verify(&self) -> Result<()> {
        let runs = self.parts.lock().runs.clone();
        for FilteredRun { run, .. } in runs {
            run.verify(&self.store)?;
        }
        Ok(())
    }
}

impl LockedIdSet<'_> {
    /// Starts loading all that [`Self::has`] reads from memory.
    #[inline]
    pub(crate) fn prefetch(&self, digest: Digest) {
        for recent in self.parts.unsaved() {
            recent.prefetch(digest);
        }
        for filter in self.parts.filters() {
            filter.prefetch(digest);
        }
    }

    /// Whether the id is there, and has not expired by `now`.
    #[inline]
    pub(crate) fn has(&self, digest: Digest, now: Timestamp) -> Result<bool> {
        if self.parts.unsaved().any(|recent| recent.has(digest, now)) {
            return Ok(true);
        }
        // Retries mostly come soon, so the newest run is tried first.
        for FilteredRun { run, filter } in self.parts.runs.iter().rev() {
            let may_have = filter.as_ref().is_none_or(|it| it.may_have(digest));
            if may_have && run.expires > now && run.has(self.store, digest, now)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    #[inline]
    pub(crate) fn insert(&mut self, digest: Digest, expires: Timestamp) {
        self.parts.recent.insert(Member { digest, expires });
    }

    /// Remembers the id until `expires`, unless it is remembered at `now`. True if it is new.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        digest: Digest,
        now: Timestamp,
        expires: Timestamp,
    ) -> Result<bool> {
        let is_new = !self.has(digest, now)?;
        if is_new {
            self.insert(digest, expires);
        }
        Ok(is_new)
    }
}
