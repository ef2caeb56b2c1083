//! The primitives that the model checker swaps for its own.

pub(crate) use parking_lot::Mutex;
pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// Proof that this thread is pinned: nothing it can reach is freed until the guard drops.
pub(crate) struct Guard(crossbeam_epoch::Guard);

/// Pins this thread. Writes only the thread's own epoch record.
#[inline]
pub(crate) fn pin() -> Guard {
    Guard(crossbeam_epoch::pin())
}

impl Guard {
    /// Runs `reclaim` once every thread that is pinned now has unpinned.
    pub(crate) fn defer(&self, reclaim: impl FnOnce() + Send + 'static) {
        RETIRED.fetch_add(1, Ordering::Relaxed);
        self.0.defer(move || {
            reclaim();
            RETIRED.fetch_sub(1, Ordering::Relaxed);
        });
    }

    /// Lets other threads run what this one has deferred. Otherwise the last few wait until it
    /// defers more.
    pub(crate) fn flush(&self) {
        self.0.flush();
    }
}

/// What has been deferred and not yet run. Relaxed: it only tells [`collect`] when to stop.
static RETIRED: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);

/// Frees what has been retired, as far as pinned threads allow.
///
/// Left alone, the collector frees a few hundred for every 128 pins. Our threads pin once for
/// thousands of changes, so it would fall ever further behind.
pub(crate) fn collect() {
    loop {
        let before = RETIRED.load(Ordering::Relaxed);
        // Each flush may move the epoch on, and it takes two moves to free anything.
        for _ in 0..4 {
            crossbeam_epoch::pin().flush();
        }
        if RETIRED.load(Ordering::Relaxed) >= before {
            return;
        }
    }
}

/// As [`collect`], but waits for the threads that are pinned now, for up to `patience`. False if
/// that ran out.
pub(crate) fn collect_patiently(patience: Duration) -> bool {
    let started = Instant::now();
    let (marker, freed) = mpsc::channel::<()>();
    pin().defer(move || drop(marker));
    while started.elapsed() < patience {
        collect();
        // Nothing is ever sent: the channel closes when the marker is freed.
        let waited = freed.recv_timeout(Duration::from_millis(1));
        if waited != Err(RecvTimeoutError::Timeout) {
            return true;
        }
    }
    false
}

/// Waits out another thread's few-instruction critical section, even if it was preempted.
#[cold]
pub(crate) fn back_off(attempts: &mut u32) {
    const SPINS_BEFORE_YIELDING: u32 = 64;
    *attempts = attempts.saturating_add(1);
    if *attempts < SPINS_BEFORE_YIELDING {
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
