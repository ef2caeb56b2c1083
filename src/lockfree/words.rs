//! A growable array of atomic words that starts inline.

use super::retire::retire;
use super::sync::{AtomicPtr, AtomicU64, Guard, Ordering};
use std::ptr;

/// Room for `INLINE` words, or for more on the heap. Readers may hold the old room while it grows.
pub(crate) struct Words<const INLINE: usize> {
    /// Null, or a boxed slice whose first word is its own length. That word is never lent out.
    spill: AtomicPtr<AtomicU64>,
    inline: [AtomicU64; INLINE],
}

impl<const INLINE: usize> Default for Words<INLINE> {
    fn default() -> Self {
        Self {
            spill: AtomicPtr::new(ptr::null_mut()),
            inline: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

/// # Safety
/// `spill` is a live, non-null value of [`Words::spill`].
unsafe fn whole(spill: *mut AtomicU64) -> *mut [AtomicU64] {
    // SAFETY: the caller's promise. Relaxed: the length never changes after publication.
    let len = unsafe { &*spill }.load(Ordering::Relaxed);
    ptr::slice_from_raw_parts_mut(spill, len as usize)
}

impl<const INLINE: usize> Words<INLINE> {
    /// All the room there is now.
    #[inline]
    pub(crate) fn room<'g>(&'g self, _guard: &'g Guard) -> &'g [AtomicU64] {
        // Acquire: pairs with the swap in `replace`.
        let spill = self.spill.load(Ordering::Acquire);
        if spill.is_null() {
            return &self.inline;
        }
        // SAFETY: a replaced array is freed only after our guard drops.
        let words = unsafe { &*whole(spill) };
        &words[1..]
    }

    /// Moves to room for at least `capacity` words, beginning with `content`.
    pub(crate) fn replace(&self, content: &[u64], capacity: usize, guard: &Guard) {
        let capacity = capacity.max(content.len());
        let fresh = if capacity <= INLINE {
            // Relaxed: the swap below publishes these.
            for (word, &value) in self.inline.iter().zip(content) {
                word.store(value, Ordering::Relaxed);
            }
            ptr::null_mut()
        } else {
            let len = capacity + 1;
            let word = |at: usize| match at {
                0 => len as u64,
                _ => content.get(at - 1).copied().unwrap_or(0),
            };
            let words: Box<[AtomicU64]> = (0..len).map(word).map(AtomicU64::new).collect();
            Box::into_raw(words).cast()
        };
        // Release publishes the new room; Acquire lets us read the old one's length.
        let old = self.spill.swap(fresh, Ordering::AcqRel);
        if !old.is_null() {
            // SAFETY: the swap unlinked `old` and gave it to this thread alone.
            unsafe { retire(whole(old), guard) };
        }
    }

    /// Starts loading the heap room, if there is any: its start, and the last of its `used` words.
    #[inline]
    pub(crate) fn prefetch(&self, used: usize) {
        // Relaxed: the pointer is not followed.
        let spill = self.spill.load(Ordering::Relaxed);
        // Null would do no harm, but would cost a walk of the page tables.
        if !spill.is_null() {
            super::prefetch(spill);
            super::prefetch(spill.wrapping_add(used));
        }
    }
}

impl<const INLINE: usize> Drop for Words<INLINE> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` excludes other threads.
        let spill = self.spill.load(Ordering::Relaxed);
        if !spill.is_null() {
            // SAFETY: we own the current array, and no reader borrows `self`.
            drop(unsafe { Box::from_raw(whole(spill)) });
        }
    }
}
