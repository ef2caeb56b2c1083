//! Rewriting the saved history: merging its small chunks, and leaving out what has expired, been
//! deleted or been erased.
//!
//! A scrub goes in steps, between which checkpoints can run. Each step is atomic and covers whole
//! pages, so a retraction and the event that it cancels always change together.

use super::chunk::{Chunk, Filing, Line, Link, Page, Thread, Threads};
use super::unsaved::BUSY_ENTRIES;
use super::{Entry, EntryKind, Event, History, Retention, tallies};
use crate::model::codec::Malformed;
use crate::model::{ItemBitmap, ItemOrd, Ordinal, Result, Timestamp, UserOrd};
use crate::state::{Era, Eras};
use crate::storage::{PageVersion, StoredChunk, Table};
use roaring::RoaringBitmap;
use std::collections::BTreeMap;

/// A step ends with the page in which it has read this much.
const STEP_BYTES: usize = if cfg!(test) { 1000 } else { 32 << 20 };
/// Chunks are read in batches of about this size.
const BATCH_BYTES: usize = if cfg!(test) { 400 } else { 4 << 20 };
/// Chunks are merged as long as they have no more than this between them.
const MERGED_BYTES: usize = if cfg!(test) { 200 } else { 256 << 10 };

type EditEvent<'a> = dyn Fn(&mut Event) -> Result<()> + 'a;

/// What a scrub leaves out.
pub(in crate::state) struct ScrubRules<'a> {
    /// The last generation that it touches. Every chunk up to there must be in the rollups.
    pub(in crate::state) generation: u32,
    pub(in crate::state) retention: Retention,
    /// The era of that generation's cut.
    pub(in crate::state) era: Era,
    /// The items that were deleted and not freed by then. `None` if the last scrub saw to them all.
    pub(in crate::state) deleted: Option<&'a ItemBitmap>,
    /// Those of the erased users whose events have all been retracted.
    pub(in crate::state) emptied: &'a RoaringBitmap,
    /// Unties an event from its user, if they have been erased. `None` if nobody has.
    pub(in crate::state) anonymise: Option<&'a EditEvent<'a>>,
}

impl ScrubRules<'_> {
    /// Whether the item that had this ordinal in `era` had been deleted by the cut. Replay may need
    /// the events of one that was deleted later.
    fn is_deleted(&self, item: ItemOrd, era: Era, eras: &Eras) -> bool {
        let freed_for = eras.freed_for(item);
        (era < freed_for && freed_for <= self.era)
            || self.deleted.is_some_and(|deleted| deleted.contains(item))
    }

    /// If not, there is only merging to do.
    fn may_change_entries(&self) -> bool {
        self.retention.horizon != Timestamp::BEFORE_ALL
            || self.deleted.is_some()
            || self.anonymise.is_some()
    }
}

/// The events of one page that are from before the horizon, are kept all the same, and have not
/// been retracted.
#[derive(Default)]
struct Lasting {
    page: Option<Page>,
    /// By item, user and time.
    events: foldhash::HashMap<(ItemOrd, Option<UserOrd>, Timestamp), Vec<Entry>>,
}

impl Lasting {
    /// Whether `entry` is of one of them. Each answers for one entry only.
    fn claim(&mut self, entry: &Entry) -> bool {
        let event = &entry.event;
        let Some(alike) = self.events.get_mut(&(event.item, event.user, event.time)) else {
            return false;
        };
        let Some(at) = alike.iter().position(|other| other == entry) else {
            return false;
        };
        alike.swap_remove(at);
        true
    }
}

/// A scrub that is under way.
pub(in crate::state) struct Scrub<'a> {
    history: &'a History,
    rules: ScrubRules<'a>,
    /// The tables that are left, the next one last.
    tables: Vec<Table>,
    next: PageVersion,
    lasting: Lasting,
    /// What this step has read, and the chunks that it replaces. Empty bytes remove one.
    bytes_read: usize,
    edits: BTreeMap<PageVersion, Vec<u8>>,
}

/// Splits one page's chunks into the runs that are each to become one.
fn runs_of(chunks: &[StoredChunk]) -> impl Iterator<Item = &[StoredChunk]> {
    let mut merged_bytes = 0;
    chunks.chunk_by(move |last, next| {
        merged_bytes += last.bytes().len();
        let joins = merged_bytes + next.bytes().len() <= MERGED_BYTES;
        if !joins {
            merged_bytes = 0;
        }
        joins
    })
}

/// Entries of one thread that follow each other with no link between them.
#[derive(Default)]
struct Stretch {
    entries: usize,
    /// The generation of the chunk that had the last of them.
    generation: u32,
    /// Their own chunk, which is used if they are enough to get one.
    chunk: Chunk,
    has_moved: bool,
}

impl<'a> Scrub<'a> {
    pub(in crate::state) fn new(history: &'a History, rules: ScrubRules<'a>) -> Self {
        Self {
            history,
            rules,
            tables: vec![Table::Tallies, Table::UserHistory, Table::History],
            next: Table::History.page(0).at(0),
            lasting: Lasting::default(),
            bytes_read: 0,
            edits: BTreeMap::new(),
        }
    }

    pub(in crate::state) fn is_done(&self) -> bool {
        self.tables.is_empty()
    }

    /// Does a step, and returns the bytes that it read. It must not overlap any other write to the
    /// store.
    pub(in crate::state) fn step(&mut self) -> Result<usize> {
        self.gather_edits()?;
        self.history
            .store
            .replace_chunks(std::mem::take(&mut self.edits))?;
        Ok(std::mem::take(&mut self.bytes_read))
    }

    fn gather_edits(&mut self) -> Result<()> {
        while let Some(&table) = self.tables.last() {
            let first = self.next.max(table.page(0).at(0));
            let batch = self
                .history
                .store
                .chunks(first..=table.end().at(u32::MAX), BATCH_BYTES)?;
            if batch.is_empty() {
                self.tables.pop();
            }
            for chunks in batch.chunk_by(|a, b| a.version.key == b.version.key) {
                let starts_page = chunks[0].version.key != self.next.key;
                if starts_page && self.bytes_read >= STEP_BYTES {
                    return Ok(());
                }
                self.next = chunks[chunks.len() - 1].version.next();
                let old = chunks
                    .partition_point(|chunk| chunk.version.generation <= self.rules.generation);
                for run in runs_of(&chunks[..old]) {
                    self.rewrite(table, run)?;
                }
            }
        }
        Ok(())
    }

    /// Has one chunk take the place of the last of `run`, and the others removed.
    fn rewrite(&mut self, table: Table, run: &[StoredChunk]) -> Result<()> {
        let Some((last, earlier)) = run.split_last() else {
            return Ok(());
        };
        let key = last.version.key;
        let merged = match table {
            Table::History => self.merge(Filing::ByItem.page(key.page), run)?,
            Table::UserHistory => self.merge(Filing::ByUser.page(key.page), run)?,
            _ if tallies::has_expired(key, self.rules.retention.horizon) => Vec::new(),
            _ => {
                // Replay reads no tally, and the merged chunk can only have items of one era.
                let eras = &self.history.eras;
                let is_kept = |item: ItemOrd, era: Era| {
                    eras.holds(item, era) && !self.rules.is_deleted(item, era, eras)
                };
                tallies::merge(
                    key,
                    run.iter().map(StoredChunk::bytes),
                    self.rules.era,
                    is_kept,
                )
                .map_err(|Malformed| self.history.store.malformed(key))?
            }
        };
        self.bytes_read += run.iter().map(|chunk| chunk.bytes().len()).sum::<usize>();
        for chunk in earlier {
            self.edits.insert(chunk.version, Vec::new());
        }
        if merged != last.bytes() {
            self.edits.insert(last.version, merged);
        }
        Ok(())
    }

    /// The shared chunk that `run` comes to.
    fn merge(&mut self, page: Page, run: &[StoredChunk]) -> Result<Vec<u8>> {
        self.find_lasting(page)?;
        let mut kept = Vec::new();
        let mut linked = foldhash::HashSet::default();
        for chunk in run {
            for line in self.history.lines(page, &Threads::All, chunk.bytes())? {
                let line = match line {
                    Line::Entry(entry) => self.filter(page, entry)?.map(Line::Entry),
                    Line::Link(link) => {
                        linked.insert((link.thread, link.generation));
                        self.filter_linked(page, link)?.then_some(line)
                    }
                };
                kept.extend(line.map(|line| (line, chunk.version.generation)));
            }
        }
        let is_taken = |thread: Thread, generation: u32| linked.contains(&(thread, generation));
        Ok(self.split(page, &kept, is_taken))
    }

    /// Encodes `lines`, each of which has the generation of its old chunk. A long stretch of one
    /// thread's entries moves to a chunk of its own, unless the key for that `is_taken`.
    fn split(
        &mut self,
        page: Page,
        lines: &[(Line, u32)],
        is_taken: impl Fn(Thread, u32) -> bool,
    ) -> Vec<u8> {
        let mut stretches: Vec<Stretch> = Vec::new();
        let mut open: foldhash::HashMap<Thread, usize> = Default::default();
        let mut stretch_of_entry = Vec::with_capacity(lines.len());
        for (line, generation) in lines {
            match line {
                Line::Link(link) => drop(open.remove(&link.thread)),
                Line::Entry(entry) => {
                    let thread = page.filing.thread_of(&entry.event);
                    let at = *open.entry(thread).or_insert(stretches.len());
                    if at == stretches.len() {
                        stretches.push(Stretch::default());
                    }
                    stretches[at].entries += 1;
                    stretches[at].chunk.push(page.filing, entry);
                    stretches[at].generation = *generation;
                    stretch_of_entry.push(at);
                }
            }
        }

        let mut shared = Chunk::default();
        let mut stretch_of_entry = stretch_of_entry.into_iter();
        let mut moved = BTreeMap::new();
        for (line, _) in lines {
            let entry = match line {
                Line::Entry(entry) => entry,
                &Line::Link(link) => {
                    shared.push_link(page.filing, link);
                    continue;
                }
            };
            let at = stretch_of_entry.next().unwrap_or_default();
            let stretch = &mut stretches[at];
            let thread = page.filing.thread_of(&entry.event);
            let version = page.key_of(thread, 0).at(stretch.generation);
            if stretch.entries >= BUSY_ENTRIES
                && !is_taken(thread, stretch.generation)
                && !moved.contains_key(&version)
            {
                moved.insert(version, at);
                shared.push_link(
                    page.filing,
                    stretch.chunk.link(thread, stretch.generation, 0),
                );
                stretch.has_moved = true;
            }
            if !stretch.has_moved {
                shared.push(page.filing, entry);
            }
        }
        for (version, at) in moved {
            let own = std::mem::take(&mut stretches[at].chunk);
            self.edits.insert(version, own.bytes);
        }
        shared.bytes
    }

    /// Scrubs the chunk that a link leads to, and says whether anything is left in it.
    fn filter_linked(&mut self, page: Page, link: Link) -> Result<bool> {
        if !self.rules.may_change_entries() {
            return Ok(true);
        }
        let mut kept = Chunk::default();
        let mut has_changed = false;
        let entries = self.history.linked(page, link)?;
        for &entry in &entries {
            let filtered = self.filter(page, entry)?;
            has_changed |= filtered != Some(entry);
            if let Some(filtered) = filtered {
                kept.push(page.filing, &filtered);
            }
        }
        self.bytes_read += kept.bytes.len().max(entries.len());
        let is_left = !kept.is_empty();
        if has_changed {
            self.edits.insert(
                page.key_of(link.thread, link.piece).at(link.generation),
                kept.bytes,
            );
        }
        Ok(is_left)
    }

    /// The entry as it is to be kept, if it is.
    fn filter(&mut self, page: Page, mut entry: Entry) -> Result<Option<Entry>> {
        let rules = &self.rules;
        if entry
            .event
            .user
            .is_some_and(|user| rules.emptied.contains(user.get()))
        {
            return Ok(None);
        }
        // Before the horizon, a retraction and the event that it cancels both go.
        let is_needed = entry.event.time >= rules.retention.horizon
            || (entry.kind == EntryKind::Happened && self.lasting.claim(&entry));
        let event = &mut entry.event;
        if let Some(anonymise) = rules.anonymise {
            anonymise(event)?;
        }
        let has_owner = page.filing == Filing::ByItem || event.user.is_some();
        let is_kept = is_needed
            && has_owner
            && rules.retention.keeps(event)
            && !rules.is_deleted(event.item, entry.era, &self.history.eras);
        Ok(is_kept.then_some(entry))
    }

    fn find_lasting(&mut self, page: Page) -> Result<()> {
        let retention = self.rules.retention;
        if self.lasting.page == Some(page) || !retention.has_exceptions() {
            return Ok(());
        }
        self.lasting = Lasting {
            page: Some(page),
            ..Lasting::default()
        };
        self.history
            .stored_events(page, self.rules.generation, retention, |entry| {
                let event = &entry.event;
                if event.time < retention.horizon {
                    let key = (event.item, event.user, event.time);
                    self.lasting.events.entry(key).or_default().push(*entry);
                }
            })
    }
}
