//! The memory that buckets live in.
//!
//! Allocated one by one, buckets would be scattered among short-lived objects, whose pages could
//! then never be given back, and a lookup would nearly always miss the TLB.

use std::mem::MaybeUninit;

/// Chunks double in length up to this, so a small index stays small.
const LONGEST_CHUNK: usize = 256;

struct Places<B> {
    chunks: Vec<*mut [MaybeUninit<B>]>,
    free: Vec<*mut B>,
}

// SAFETY: the pointers lead only to memory that the pool owns, and that holds no value while it is
// free.
unsafe impl<B: Send> Send for Places<B> {}

/// Fixed places for values of one type.
///
/// Its lock is not the one that loom sees: no atomic is used under it, and a place that is reused
/// holds new ones.
pub(super) struct Pool<B>(parking_lot::Mutex<Places<B>>);

impl<B> Pool<B> {
    pub(super) fn new() -> Self {
        Self(parking_lot::Mutex::new(Places {
            chunks: Vec::new(),
            free: Vec::new(),
        }))
    }

    /// Moves `value` to a place where it stays until [`Self::release`].
    pub(super) fn hold(&self, value: B) -> *mut B {
        let place = self.0.lock().take();
        // SAFETY: a free place is allocated, aligned, and now ours alone.
        unsafe { place.write(value) };
        place
    }

    /// Drops the value, and lets its place be used again.
    ///
    /// # Safety
    /// `place` came from this pool's `hold`, is released once, and no thread can reach it any more.
    pub(super) unsafe fn release(&self, place: *mut B) {
        // SAFETY: the caller's promise.
        unsafe { place.drop_in_place() };
        if cfg!(test) {
            // SAFETY: as above. A sanitizer cannot see into the pool, so this makes a late reader
            // crash.
            unsafe { place.write_bytes(0xdd, 1) };
        }
        self.0.lock().free.push(place);
    }
}

impl<B> Places<B> {
    fn take(&mut self) -> *mut B {
        if let Some(place) = self.free.pop() {
            return place;
        }
        let len = self
            .chunks
            .last()
            .map_or(1, |last| (last.len() * 2).min(LONGEST_CHUNK));
        let chunk = Box::into_raw(Box::<[B]>::new_uninit_slice(len));
        self.chunks.push(chunk);
        let first = chunk.cast::<B>();
        for at in (1..len).rev() {
            self.free.push(first.wrapping_add(at));
        }
        first
    }
}

impl<B> Drop for Places<B> {
    fn drop(&mut self) {
        for &chunk in &self.chunks {
            // SAFETY: each came from `Box::into_raw`, and whoever holds a place also holds the
            // pool.
            drop(unsafe { Box::from_raw(chunk) });
        }
    }
}
