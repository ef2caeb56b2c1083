//! What `src/lockfree/sync.rs` provides, built on loom.

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::Arc;
pub(crate) use loom::sync::atomic::{AtomicI64, AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};

pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

pub(crate) fn back_off(_: &mut u32) {
    loom::thread::yield_now();
}

type Reclaim = Box<dyn FnOnce() + Send>;

/// Epoch reclamation at its most eager: work runs the moment the last guard that was alive when
/// it was deferred is dropped. Whatever is safe with this is safe with a lazier collector.
#[derive(Default)]
struct Collector {
    guards: u32,
    /// One bit for each live guard.
    pinned: u64,
    deferred: Vec<(u64, Reclaim)>,
}

loom::lazy_static! {
    static ref COLLECTOR: Mutex<Collector> = Mutex::new(Collector::default());
}

pub(crate) struct Guard(u64);

pub(crate) fn pin() -> Guard {
    let mut collector = COLLECTOR.lock();
    let bit = 1 << collector.guards;
    collector.guards += 1;
    collector.pinned |= bit;
    Guard(bit)
}

impl Guard {
    pub(crate) fn defer(&self, reclaim: impl FnOnce() + Send + 'static) {
        let collector = &mut *COLLECTOR.lock();
        collector
            .deferred
            .push((collector.pinned, Box::new(reclaim)));
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        let mut collector = COLLECTOR.lock();
        collector.pinned &= !self.0;
        let pinned = collector.pinned;
        let due: Vec<_> = collector
            .deferred
            .extract_if(.., |(awaited, _)| *awaited & pinned == 0)
            .collect();
        drop(collector);
        for (_, reclaim) in due {
            reclaim();
        }
    }
}
