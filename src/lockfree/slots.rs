//! The slot table: values at fixed addresses, named by generational handles.

use super::paged::Paged;
use super::prefetch::prefetch;
use super::sync::{Arc, AtomicU32, AtomicU64, Guard, Ordering, UnsafeCell};
use std::mem::MaybeUninit;

const SHORT_BITS: u32 = 4;
const SHORT_MASK: u32 = (1 << SHORT_BITS) - 1;
const MOST_SLOTS: u32 = 1 << (32 - SHORT_BITS);
/// Ends the free list. Never a slot's index.
const NONE: u32 = u32::MAX;

/// Names one tenant of one slot. Once that tenant is removed, the handle finds nothing for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handle {
    index: u32,
    /// Odd, like the generation of every occupied slot.
    generation: u32,
}

impl Handle {
    /// The handle in one odd word, for a directory: its index, and the low bits of its generation.
    ///
    /// Those are enough for a reader who loads the word and uses it under one guard, since a slot
    /// is not reused before that guard drops.
    pub(crate) fn shorten(self) -> u32 {
        self.index << SHORT_BITS | self.generation & SHORT_MASK
    }
}

/// Aligned so that no two slots share a cache line, whichever threads fill them.
#[repr(C, align(64))]
struct Slot<T> {
    value: UnsafeCell<MaybeUninit<T>>,
    /// Odd while occupied.
    generation: AtomicU32,
    next_free: AtomicU32,
}

// SAFETY: the value is written only while no handle matches it, and is otherwise only shared.
unsafe impl<T: Send + Sync> Sync for Slot<T> {}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self {
            value: UnsafeCell::new(MaybeUninit::uninit()),
            generation: AtomicU32::new(0),
            next_free: AtomicU32::new(NONE),
        }
    }
}

impl<T> Drop for Slot<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` excludes other threads.
        if self.generation.load(Ordering::Relaxed) & 1 == 1 {
            // SAFETY: an odd generation means the value is there.
            self.value.with_mut(|value| unsafe { (*value).assume_init_drop() });
        }
    }
}

struct Shared<T, const PAGE: usize> {
    slots: Paged<Slot<T>, PAGE>,
    /// The first index never handed out.
    unused: AtomicU64,
    /// The top of a stack of free slots, under a count of changes that defeats ABA.
    free: AtomicU64,
}

/// A table whose reads write no shared memory and whose values never move.
pub(crate) struct SlotTable<T, const PAGE: usize = 256>(Arc<Shared<T, PAGE>>);

impl<T, const PAGE: usize> Default for SlotTable<T, PAGE> {
    fn default() -> Self {
        Self(Arc::new(Shared {
            slots: Paged::default(),
            unused: AtomicU64::new(0),
            free: AtomicU64::new(u64::from(NONE)),
        }))
    }
}

impl<T: Send + Sync + 'static, const PAGE: usize> SlotTable<T, PAGE> {
    /// Stores `value`, unless all 2^28 slots are taken.
    pub(crate) fn insert(&self, value: T) -> Option<Handle> {
        let index = self.0.pop_free().or_else(|| {
            // Relaxed: only uniqueness matters.
            u32::try_from(self.0.unused.fetch_add(1, Ordering::Relaxed)).ok().filter(|&index| index < MOST_SLOTS)
        })?;
        let slot = self.0.slots.ensure(index);
        // SAFETY: the slot is ours alone: it is new, or was freed after its last reader left.
        slot.value.with_mut(|place| unsafe { place.write(MaybeUninit::new(value)) });
        // Relaxed: nobody else changes a vacant slot's generation.
        let generation = slot.generation.load(Ordering::Relaxed) + 1;
        // Release: publishes the value.
        slot.generation.store(generation, Ordering::Release);
        Some(Handle { index, generation })
    }

    /// The tenant of slot `index`, if `wanted` accepts its generation.
    #[inline(always)]
    fn tenant<'g>(&'g self, index: u32, wanted: impl Fn(u32) -> bool, _guard: &'g Guard) -> Option<(Handle, &'g T)> {
        let slot = self.0.slots.get(index)?;
        // Acquire: pairs with the store in `insert`.
        let generation = slot.generation.load(Ordering::Acquire);
        if generation & 1 == 0 || !wanted(generation) {
            return None;
        }
        // SAFETY: the tenant was there after we pinned, so it is dropped only after we unpin.
        Some((Handle { index, generation }, slot.value.with(|value| unsafe { (*value).assume_init_ref() })))
    }

    #[inline]
    pub(crate) fn get<'g>(&'g self, handle: Handle, guard: &'g Guard) -> Option<&'g T> {
        self.tenant(handle.index, |generation| generation == handle.generation, guard).map(|(_, value)| value)
    }

    /// The tenant that a [shortened](Handle::shorten) handle names, with its whole handle.
    #[inline(always)]
    pub(crate) fn find<'g>(&'g self, short: u32, guard: &'g Guard) -> Option<(Handle, &'g T)> {
        self.tenant(short >> SHORT_BITS, |generation| generation & SHORT_MASK == short & SHORT_MASK, guard)
    }

    /// Starts loading the slot of a shortened handle.
    #[inline]
    pub(crate) fn prefetch(&self, short: u32) {
        if let Some(slot) = self.0.slots.get(short >> SHORT_BITS) {
            prefetch(slot);
            prefetch(&slot.generation);
        }
    }

    /// Ends the tenancy now, and frees the slot once current readers have left.
    pub(crate) fn remove(&self, handle: Handle, guard: &Guard) -> bool {
        let Some(slot) = self.0.slots.get(handle.index) else { return false };
        let vacant = handle.generation.wrapping_add(1);
        // Acquire: we are going to drop the value that `insert` published.
        if slot.generation.compare_exchange(handle.generation, vacant, Ordering::Acquire, Ordering::Relaxed).is_err() {
            return false;
        }
        let shared = Arc::clone(&self.0);
        let reclaim = move || {
            let slot = shared.slots.ensure(handle.index);
            // SAFETY: we won the exchange, and every reader that saw the tenant has unpinned.
            slot.value.with_mut(|value| unsafe { (*value).assume_init_drop() });
            // A slot whose generations ran out is left empty, so that no handle ever repeats.
            if vacant != 0 {
                shared.push_free(handle.index, slot);
            }
        };
        guard.defer(reclaim);
        true
    }
}

impl<T, const PAGE: usize> Shared<T, PAGE> {
    fn with_top(head: u64, top: u32) -> u64 {
        (head >> 32).wrapping_add(1) << 32 | u64::from(top)
    }

    fn pop_free(&self) -> Option<u32> {
        // Acquire: pairs with `push_free`, ordering the old tenant's drop before our write.
        let popped = self.free.fetch_update(Ordering::Acquire, Ordering::Acquire, |head| {
            let top = Some(head as u32).filter(|&top| top != NONE)?;
            // Relaxed: ordered by the load of `head`; if stale, the exchange fails.
            Some(Self::with_top(head, self.slots.get(top)?.next_free.load(Ordering::Relaxed)))
        });
        popped.ok().map(|head| head as u32)
    }

    fn push_free(&self, index: u32, slot: &Slot<T>) {
        // Release: publishes the drop, and the Relaxed store of the link.
        let _always_ok = self.free.fetch_update(Ordering::Release, Ordering::Relaxed, |head| {
            slot.next_free.store(head as u32, Ordering::Relaxed);
            Some(Self::with_top(head, index))
        });
    }
}
