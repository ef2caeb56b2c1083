//! A short text that one writer can replace while others read it.

use super::sync::{AtomicU64, Guard, Ordering, pin};
use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::cmp::Ordering as Order;

/// Texts up to this long need no memory outside the cell.
pub(crate) const INLINE_TEXT_BYTES: usize = 15;
/// A longer one is on the heap, after its length.
type Length = u32;

/// Whether a cell's head is the address of a long text. Such an address is even.
#[inline(always)]
fn is_address(head: u64) -> bool {
    head & 1 == 0
}

/// The two words of a short text, which order as texts do. The tail has its first eight bytes. The
/// head has the rest, and then its length and a bit that is set.
#[inline]
fn pack(text: &[u8]) -> Option<(u64, u64)> {
    if text.len() > INLINE_TEXT_BYTES {
        return None;
    }
    let mut bytes = [0; INLINE_TEXT_BYTES + 1];
    bytes[..text.len()].copy_from_slice(text);
    bytes[INLINE_TEXT_BYTES] = (text.len() as u8) << 1 | 1;
    let both = u128::from_be_bytes(bytes);
    Some(((both >> 64) as u64, both as u64))
}

fn layout(len: usize) -> Layout {
    let size = size_of::<Length>() + len;
    Layout::from_size_align(size, align_of::<Length>()).unwrap_or(Layout::new::<Length>())
}

/// Copies a text to the heap, and returns its address.
fn allocate(text: &[u8]) -> u64 {
    let text = &text[..text.len().min(Length::MAX as usize / 4)];
    let layout = layout(text.len());
    // SAFETY: the layout is not empty. The block has room for the length, is aligned for it, and
    // has room for the text after it.
    unsafe {
        let block = alloc(layout);
        if block.is_null() {
            handle_alloc_error(layout);
        }
        block.cast::<Length>().write(text.len() as Length);
        block
            .add(size_of::<Length>())
            .copy_from_nonoverlapping(text.as_ptr(), text.len());
        block.expose_provenance() as u64
    }
}

/// # Safety
/// `address` came from [`allocate`], and is not freed while the result is in use.
#[inline]
unsafe fn text_at<'a>(address: u64) -> &'a [u8] {
    let block = std::ptr::with_exposed_provenance::<u8>(address as usize);
    // SAFETY: the caller's promise. The block never changes.
    unsafe {
        let len = block.cast::<Length>().read() as usize;
        std::slice::from_raw_parts(block.add(size_of::<Length>()), len)
    }
}

/// # Safety
/// `address` came from [`allocate`], and nobody uses it again.
unsafe fn free(address: u64) {
    // SAFETY: the caller's promise, and the layout is the one that the block was made with.
    unsafe {
        let layout = layout(text_at(address).len());
        dealloc(
            std::ptr::with_exposed_provenance_mut(address as usize),
            layout,
        );
    }
}

/// A text in two words. A read that overlaps a replacement is safe, but may mix the bytes of two
/// short texts, so the reader must have its own way to find out about replacements.
pub(crate) struct AtomicText {
    /// Relaxed: it is never followed, and the head publishes it.
    tail: AtomicU64,
    /// The rest of a short text, or the address of a long one.
    head: AtomicU64,
}

impl AtomicText {
    #[inline]
    fn words_of(text: &[u8]) -> (u64, u64) {
        pack(text).unwrap_or_else(|| (0, allocate(text)))
    }

    #[inline]
    pub(crate) fn new(text: &[u8]) -> Self {
        let (tail, head) = Self::words_of(text);
        Self {
            tail: AtomicU64::new(tail),
            head: AtomicU64::new(head),
        }
    }

    pub(crate) fn replace(&self, text: &[u8], guard: &Guard) {
        let (tail, head) = Self::words_of(text);
        self.tail.store(tail, Ordering::Relaxed);
        // Release publishes the new text; Acquire lets us read the old one's length.
        let old = self.head.swap(head, Ordering::AcqRel);
        if is_address(old) {
            // SAFETY: the swap unlinked it, and by then every reader that had it has unpinned.
            guard.defer(move || unsafe { free(old) });
        }
    }

    /// The words of a short text.
    #[inline(always)]
    fn inline_words(&self) -> Option<(u64, u64)> {
        // Acquire: pairs with `replace`.
        let head = self.head.load(Ordering::Acquire);
        (!is_address(head)).then(|| (self.tail.load(Ordering::Relaxed), head))
    }

    #[inline]
    pub(crate) fn read<R>(&self, _guard: &Guard, read: impl FnOnce(&[u8]) -> R) -> R {
        // Acquire: pairs with `replace`.
        let head = self.head.load(Ordering::Acquire);
        if is_address(head) {
            // SAFETY: a replaced text is freed only after our guard drops.
            return read(unsafe { text_at(head) });
        }
        let both = u128::from(self.tail.load(Ordering::Relaxed)) << 64 | u128::from(head);
        let len = (head as usize >> 1) & INLINE_TEXT_BYTES;
        read(&both.to_be_bytes()[..len])
    }

    #[inline]
    pub(crate) fn is(&self, text: &[u8], guard: &Guard) -> bool {
        self.read(guard, |ours| ours == text)
    }

    /// The order of the two texts' bytes.
    #[inline]
    pub(crate) fn compare(&self, other: &Self) -> Order {
        if let (Some(ours), Some(theirs)) = (self.inline_words(), other.inline_words()) {
            return ours.cmp(&theirs);
        }
        let guard = &pin();
        self.read(guard, |ours| other.read(guard, |theirs| ours.cmp(theirs)))
    }
}

impl Drop for AtomicText {
    fn drop(&mut self) {
        // Relaxed: `&mut self` excludes other threads.
        let head = self.head.load(Ordering::Relaxed);
        if is_address(head) {
            // SAFETY: we own the current text, and no reader borrows `self`.
            unsafe { free(head) };
        }
    }
}
