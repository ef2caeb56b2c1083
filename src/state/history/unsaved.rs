//! The entries of one filing that no checkpoint has yet.

use super::chunk::{Chunk, Entry, Filing, Page, Thread, Threads, each_entry};
use crate::lockfree::prefetch;
use crate::model::Result;
use crate::state::pages::PageSink;

/// A thread with this many entries in a shared chunk gets a chunk of its own. So whoever reads one
/// thread passes over few entries of each other one, however many that has.
pub(super) const BUSY_ENTRIES: usize = if cfg!(test) { 3 } else { 32 };
/// A shared chunk is first looked through for such threads at this size, and then as it doubles.
const FIRST_SPLIT_BYTES: usize = if cfg!(test) { 40 } else { 8 << 10 };

/// A busy thread starts another chunk at this size, so that its latest entries can be read alone.
const PIECE_BYTES: usize = if cfg!(test) { 150 } else { 16 << 10 };

/// The chunks that one thread has to itself.
#[derive(Clone, Default)]
struct OwnChunks {
    full: Vec<Chunk>,
    last: Chunk,
}

impl OwnChunks {
    #[inline]
    fn push(&mut self, filing: Filing, entry: &Entry) {
        if self.last.bytes.len() >= PIECE_BYTES && self.full.len() < u16::MAX.into() {
            self.last.bytes.shrink_to_fit();
            self.full.push(std::mem::take(&mut self.last));
        }
        self.last.push(filing, entry);
    }

    /// From the oldest.
    fn iter(&self) -> impl DoubleEndedIterator<Item = &Chunk> {
        self.full.iter().chain([&self.last])
    }
}

/// The unsaved entries of one page. A thread's are all in the shared chunk, or all in its own.
#[derive(Clone, Default)]
pub(super) struct UnsavedPage {
    shared: Chunk,
    /// The size that `shared` was left with when it was last split.
    split_len: usize,
    /// Sorted by thread.
    busy: Vec<(Thread, OwnChunks)>,
}

impl UnsavedPage {
    #[inline]
    fn find_busy(&self, thread: Thread) -> Result<usize, usize> {
        self.busy
            .binary_search_by_key(&thread, |(thread, _)| *thread)
    }

    #[inline]
    fn push(&mut self, page: Page, thread: Thread, entry: &Entry) {
        if let Ok(at) = self.find_busy(thread) {
            let (_, own) = &mut self.busy[at];
            return own.push(page.filing, entry);
        }
        self.shared.push(page.filing, entry);
        if self.shared.bytes.len() > FIRST_SPLIT_BYTES.max(2 * self.split_len) {
            self.split(page);
        }
    }

    /// Gives each thread that has become busy its own chunk.
    #[cold]
    fn split(&mut self, page: Page) {
        let mut counts: foldhash::HashMap<Thread, usize> = Default::default();
        let count = |thread: Thread, _: Entry| *counts.entry(thread).or_default() += 1;
        let _made_here = each_entry(page, &self.shared.bytes, count);
        counts.retain(|_, count| *count >= BUSY_ENTRIES);
        if !counts.is_empty() {
            self.busy.extend(
                counts
                    .into_keys()
                    .map(|thread| (thread, OwnChunks::default())),
            );
            self.busy.sort_unstable_by_key(|(thread, _)| *thread);
            let mixed = std::mem::take(&mut self.shared);
            self.split_len = mixed.bytes.len();
            let push = |thread: Thread, entry: Entry| self.push(page, thread, &entry);
            let _made_here = each_entry(page, &mixed.bytes, push);
        }
        self.split_len = self.shared.bytes.len();
    }

    /// Each chunk of a busy thread, with its place among that thread's.
    fn pieces(&self) -> impl Iterator<Item = (Thread, u16, &Chunk)> {
        self.busy.iter().flat_map(|(thread, own)| {
            let numbered = own.iter().zip(0..=u16::MAX);
            numbered.map(|(chunk, piece)| (*thread, piece, chunk))
        })
    }

    fn is_empty(&self) -> bool {
        self.shared.is_empty() && self.busy.is_empty()
    }

    /// The chunks that may have entries of the `wanted` threads. Each thread's are in order.
    pub(super) fn chunks(&self, wanted: &Threads) -> impl DoubleEndedIterator<Item = &Chunk> {
        let has_own_chunk = matches!(wanted, Threads::One(one) if self.find_busy(*one).is_ok());
        let shared = (!has_own_chunk).then_some(&self.shared);
        let busy = self
            .busy
            .iter()
            .filter(|(thread, _)| wanted.contains(*thread));
        shared
            .into_iter()
            .chain(busy.flat_map(|(_, own)| own.iter()))
    }

    /// Visits every entry. They are in order within each thread.
    pub(super) fn each_entry(&self, page: Page, mut visit: impl FnMut(Thread, Entry)) {
        for chunk in self.chunks(&Threads::All) {
            let _made_here = each_entry(page, &chunk.bytes, &mut visit);
        }
    }
}

/// The unsaved entries of one generation, by page.
#[derive(Clone)]
pub(super) struct UnsavedPages {
    filing: Filing,
    pages: Vec<UnsavedPage>,
}

impl UnsavedPages {
    pub(super) fn new(filing: Filing) -> Self {
        Self {
            filing,
            pages: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn get(&self, page: u32) -> Option<&UnsavedPage> {
        self.pages.get(page as usize)
    }

    /// Starts loading the place where the owner's next entry is likely to go.
    #[inline]
    pub(super) fn prefetch(&self, owner: u32) {
        let (page, _) = self.filing.locate(owner, 0);
        if let Some(unsaved) = self.get(page.number) {
            prefetch(unsaved.shared.bytes.as_ptr_range().end);
        }
    }

    #[inline]
    pub(super) fn push(&mut self, owner: u32, entry: &Entry) {
        let (page, thread) = self.filing.locate(owner, entry.event.kind);
        self.push_to(page, thread, entry);
    }

    #[inline]
    fn push_to(&mut self, page: Page, thread: Thread, entry: &Entry) {
        let at = page.number as usize;
        if at >= self.pages.len() {
            self.pages.resize_with(at + 1, UnsavedPage::default);
        }
        self.pages[at].push(page, thread, entry);
    }

    /// Adds the entries of a `later` generation.
    pub(super) fn append(&mut self, later: Self) {
        if self.pages.is_empty() {
            *self = later;
            return;
        }
        for (page, unsaved) in later.non_empty() {
            unsaved.each_entry(page, |thread, entry| self.push_to(page, thread, &entry));
        }
    }

    /// The number of pages, up to the last that has an entry.
    pub(super) fn len(&self) -> u32 {
        self.pages.len() as u32
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub(super) fn non_empty(&self) -> impl Iterator<Item = (Page, &UnsavedPage)> {
        let pages = (0..).map(|number| self.filing.page(number));
        pages
            .zip(&self.pages)
            .filter(|(_, unsaved)| !unsaved.is_empty())
    }

    /// Hands over the chunks of `generation`: the shared ones, and then those of busy threads.
    pub(super) fn write_pages(&self, generation: u32, put: &mut PageSink<'_>) -> Result<()> {
        for (page, unsaved) in self.non_empty() {
            let mut shared = unsaved.shared.clone();
            for (thread, piece, chunk) in unsaved.pieces() {
                shared.push_link(page.filing, chunk.link(thread, generation, piece));
            }
            put(page.shared_key(), &shared.bytes)?;
        }
        for (page, unsaved) in self.non_empty() {
            for (thread, piece, chunk) in unsaved.pieces() {
                put(page.key_of(thread, piece), &chunk.bytes)?;
            }
        }
        Ok(())
    }
}
