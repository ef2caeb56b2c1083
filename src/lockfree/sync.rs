//! The primitives that the model checker swaps for its own.

pub(crate) use parking_lot::Mutex;
pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

/// Proof that this thread is pinned: nothing it can reach is freed until the guard drops.
pub(crate) struct Guard(crossbeam_epoch::Guard);

/// Pins this thread. Writes only the thread's own epoch record.
#[inline]
pub(crate) fn pin() -> Guard {
    Guard(crossbeam_epoch::pin())
}

impl Guard {
    /// Helps the epoch along, so that what has been retired is freed soon.
    pub(crate) fn flush(&self) {
        self.0.flush();
    }

    /// Runs `reclaim` once every thread that is pinned now has unpinned.
    pub(crate) fn defer(&self, reclaim: impl FnOnce() + Send + 'static) {
        self.0.defer(reclaim);
    }
}

/// Waits out another thread's few-instruction critical section, even if it was preempted.
#[cold]
pub(crate) fn back_off(attempts: &mut u32) {
    *attempts = attempts.saturating_add(1);
    if *attempts < 64 {
        std::hint::spin_loop();
    } else {
        std::thread::yield_now();
    }
}

/// `std::cell::UnsafeCell` with the closure-based access that lets loom see each use.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}
