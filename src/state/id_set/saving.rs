//! Checkpointing a set of ids: writing the new ones, merging runs and dropping the expired.

use super::{FilteredRun, IdSet, Member, Namespace, Recent, Run};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Result, Timestamp};
use crate::state::pages::PageSink;
use crate::storage::{PageKey, Table};
use parking_lot::Mutex;
use std::sync::Arc;

/// A run's ids expire within this part of the window of each other: a quarter. So that is about how
/// long an id stays on disk after it has expired.
const SLICES_PER_WINDOW: i64 = 4;
/// Merging fewer runs than this into a new one would cost more than it saves in lookups.
const FEWEST_MERGED: usize = 3;
/// No merge makes a larger run than this, since writers wait for a checkpoint that takes too long.
const MAX_RUN_IDS: u64 = 16 << 20;
/// The part of the key of the page that lists the runs. It comes after all of them.
const MANIFEST_PART: u32 = u32::MAX;

/// What one checkpoint is to do with a set of ids.
pub(in crate::state) struct IdSetCut {
    generation: u32,
    /// The log's time.
    now: Timestamp,
    unsaved: Vec<Arc<Recent>>,
    /// Filled in when the pages are written.
    outcome: Mutex<Option<Manifest>>,
}

/// The runs that a checkpoint leaves.
struct Manifest {
    runs: Vec<FilteredRun>,
    obsolete: Vec<Run>,
}

impl Manifest {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        if !self.runs.is_empty() || !self.obsolete.is_empty() {
            out.put_list(&self.runs, |out, run| run.run.encode(out));
            out.put_list(&self.obsolete, |out, run| run.encode(out));
        }
        out
    }
}

/// How many of the last `runs` are to be merged with the `new` one.
///
/// A run is merged only once those after it have as many ids, so each id is rewritten a few times
/// in all, and the runs stay few.
fn runs_to_merge(runs: &[FilteredRun], new: Run, now: Timestamp) -> usize {
    let widest = new.expires.since(now).0 / SLICES_PER_WINDOW;
    let mut joined = new;
    let mut merged = 0;
    for (count, FilteredRun { run, .. }) in (1..).zip(runs.iter().rev()) {
        let is_outweighed = run.len <= joined.len;
        joined = Run::joining(new.table, new.number, &[], &[joined, *run]);
        if joined.len > MAX_RUN_IDS || joined.expires.since(joined.first_expiry).0 > widest {
            break;
        }
        if is_outweighed && count >= FEWEST_MERGED {
            merged = count;
        }
    }
    merged
}

impl IdSet {
    fn manifest_key(&self) -> PageKey {
        PageKey {
            table: self.table,
            part: MANIFEST_PART,
            page: 0,
        }
    }

    /// Whether a checkpoint at `now` would drop any ids.
    pub(crate) fn has_expired(&self, now: Timestamp) -> bool {
        let parts = self.parts.lock();
        let is_over = |recent: &Recent| !recent.members().is_empty() && recent.expires <= now;
        parts.unsaved().any(is_over) || parts.runs.iter().any(|run| run.run.expires <= now)
    }

    /// Whether a checkpoint would remove pages that nothing reads any more.
    pub(crate) fn has_obsolete_pages(&self) -> bool {
        !self.parts.lock().obsolete.is_empty()
    }

    pub(in crate::state) fn cut(&self, generation: u32, now: Timestamp) -> IdSetCut {
        let mut parts = self.parts.lock();
        let recent = std::mem::take(&mut parts.recent);
        if !recent.members().is_empty() {
            parts.cut.push(Arc::new(recent));
        }
        IdSetCut {
            generation,
            now,
            unsaved: parts.cut.clone(),
            outcome: Mutex::default(),
        }
    }

    /// Removes the pages that format 1 kept event ids on.
    pub(in crate::state) fn remove_old_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        let pages = self.parts.lock().old_pages.clone();
        for page in pages {
            put(Table::OldEventIds.page(page), &[])?;
        }
        Ok(())
    }

    /// Hands over the pages that `cut` needs, in order.
    pub(in crate::state) fn write_pages(
        &self,
        cut: &IdSetCut,
        put: &mut PageSink<'_>,
    ) -> Result<()> {
        let parts = self.parts.lock();
        let mut runs = parts.runs.clone();
        let mut removable = parts.obsolete.clone();
        drop(parts);
        removable.sort_by_key(|run| run.number);
        for run in &removable {
            run.remove(put)?;
        }

        let expired = runs.extract_if(.., |run| run.run.expires <= cut.now);
        let mut obsolete: Vec<Run> = expired.map(|run| run.run).collect();
        let unsaved = cut.unsaved.iter().flat_map(|recent| recent.members());
        let unexpired = unsaved.filter(|member| member.expires > cut.now);
        let mut fresh: Vec<Member> = unexpired.copied().collect();
        let has_changes = !removable.is_empty() || !obsolete.is_empty() || !fresh.is_empty();
        if !fresh.is_empty() {
            fresh.sort_unstable_by_key(|member| member.digest.high);
            let alone = Run::joining(self.table, cut.generation, &fresh, &[]);
            let kept = runs.len() - runs_to_merge(&runs, alone, cut.now);
            let merged: Vec<Run> = runs.drain(kept..).map(|run| run.run).collect();
            let mut run = Run::joining(self.table, cut.generation, &fresh, &merged);
            let filter = Some(Arc::new(run.write(&self.store, &fresh, &merged, put)?));
            runs.push(FilteredRun { run, filter });
            obsolete.extend(merged);
        }

        let manifest = Manifest { runs, obsolete };
        if has_changes {
            put(self.manifest_key(), &manifest.encode())?;
        }
        *cut.outcome.lock() = Some(manifest);
        Ok(())
    }

    /// Has lookups use the runs of `cut`, which is now the current checkpoint.
    pub(in crate::state) fn committed(&self, cut: &IdSetCut) {
        let Some(manifest) = cut.outcome.lock().take() else {
            return;
        };
        let mut parts = self.parts.lock();
        parts.runs = manifest.runs;
        parts.obsolete = manifest.obsolete;
        parts.cut.clear();
        parts.old_pages.clear();
    }

    /// Reads the list of runs from the current checkpoint, and none of the runs.
    pub(in crate::state) fn load(&self) -> Result<()> {
        let key = self.manifest_key();
        let Some(bytes) = self.store.read(key)? else {
            return Ok(());
        };
        let decode = |reader: &mut Reader<'_>| {
            let runs: Vec<Run> = reader.list(|reader| Run::decode(self.table, reader))?;
            let obsolete: Vec<Run> = reader.list(|reader| Run::decode(self.table, reader))?;
            Ok((runs, obsolete))
        };
        let (runs, obsolete) =
            Reader::whole(&bytes, decode).map_err(|Malformed| self.store.malformed(key))?;
        let unread = |run: Run| FilteredRun { run, filter: None };
        let mut parts = self.parts.lock();
        parts.runs = runs.into_iter().map(unread).collect();
        parts.obsolete = obsolete;
        Ok(())
    }

    /// Takes in a page of format 1, which listed each event id with its expiry.
    pub(in crate::state) fn load_old_page(&self, page: u32, bytes: &[u8]) -> Decoded<()> {
        let mut reader = Reader(bytes);
        let mut parts = self.parts.lock();
        while !reader.is_empty() {
            let digest = self.digest(Namespace::Signal, reader.str()?);
            let expires = reader.time()?;
            parts.recent.insert(Member { digest, expires });
        }
        parts.old_pages.push(page);
        Ok(())
    }
}
