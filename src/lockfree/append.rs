//! A list that only grows, and is read without locks.

use super::paged::Paged;
use super::sync::{AtomicU32, Mutex, Ordering, UnsafeCell};
use std::mem::MaybeUninit;

struct Place<T>(UnsafeCell<MaybeUninit<T>>);

// SAFETY: a place is written once, before the length covers it, and only shared after that.
unsafe impl<T: Send + Sync> Sync for Place<T> {}

impl<T> Default for Place<T> {
    fn default() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }
}

/// Elements never move, and the length is published after the element that it adds.
pub(crate) struct AppendList<T, const PAGE: usize = 4096> {
    places: Paged<Place<T>, PAGE>,
    len: AtomicU32,
    pushing: Mutex<()>,
}

impl<T, const PAGE: usize> Default for AppendList<T, PAGE> {
    fn default() -> Self {
        Self {
            places: Paged::default(),
            len: AtomicU32::new(0),
            pushing: Mutex::new(()),
        }
    }
}

impl<T, const PAGE: usize> AppendList<T, PAGE> {
    #[inline]
    pub(crate) fn len(&self) -> u32 {
        // Acquire: pairs with `push`, so every element below the length is visible.
        self.len.load(Ordering::Acquire)
    }

    /// Returns the new element's index, unless the list is full.
    pub(crate) fn push(&self, value: T) -> Option<u32> {
        let _pushing = self.pushing.lock();
        let index = self.len();
        let next = index.checked_add(1)?;
        let place = self.places.ensure(index);
        // SAFETY: the lock makes us the only writer, and no reader looks at or past the length.
        place
            .0
            .with_mut(|empty| unsafe { empty.write(MaybeUninit::new(value)) });
        // Release: publishes the element.
        self.len.store(next, Ordering::Release);
        Some(index)
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        if index >= self.len() {
            return None;
        }
        let place = self.places.get(index)?;
        // SAFETY: below the length, so written and never written again.
        Some(place.0.with(|value| unsafe { (*value).assume_init_ref() }))
    }
}

impl<T, const PAGE: usize> Drop for AppendList<T, PAGE> {
    fn drop(&mut self) {
        for place in (0..self.len()).filter_map(|index| self.places.get(index)) {
            // SAFETY: below the length, so written; nobody borrows it any more.
            place
                .0
                .with_mut(|value| unsafe { (*value).assume_init_drop() });
        }
    }
}
