//! The slot table: values at fixed addresses, named by generational handles.

use super::heap::discard;
use super::paged::Paged;
use super::prefetch::prefetch;
use super::sync::{Arc, AtomicU32, AtomicU64, Guard, Ordering, UnsafeCell};
use std::mem::MaybeUninit;

/// How many bits of its generation a [shortened](Handle::shorten) handle keeps.
const SHORT_BITS: u32 = 4;
const SHORT_MASK: u32 = (1 << SHORT_BITS) - 1;
const MAX_SLOTS: u32 = 1 << (32 - SHORT_BITS);
/// Ends the free list. Never a slot's index.
const NONE: u32 = u32::MAX;
/// A slot that has used half of its generations is never wiped, or the floor would leave every
/// other slot few of its own.
const WORN_GENERATION: u32 = 1 << 31;
/// The usual size of the system's pages.
const SYSTEM_PAGE_BYTES: usize = 4096;

/// Whether a slot of this generation holds a value.
#[inline(always)]
fn is_occupied(generation: u32) -> bool {
    generation & 1 == 1
}

/// The head of the free stack after a change that leaves `top` on top. Its high half counts
/// changes.
fn with_top(head: u64, top: u32) -> u64 {
    let changes = (head >> 32).wrapping_add(1);
    (changes << 32) | u64::from(top)
}

/// The slot on top of the free stack, if there is one.
fn top_of(head: u64) -> Option<u32> {
    let top = head as u32;
    (top != NONE).then_some(top)
}

/// Names one tenant of one slot. Once that tenant is removed, the handle finds nothing for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handle {
    index: u32,
    /// Odd, like the generation of every occupied slot.
    generation: u32,
}

impl Handle {
    /// Its slot's place in the table.
    pub(crate) fn index(self) -> usize {
        self.index as usize
    }

    /// The handle in one odd word, for a directory: its index, and the low bits of its generation.
    ///
    /// Those are enough for a reader who loads the word and uses it under one guard, since a slot
    /// is not reused before that guard drops.
    pub(crate) fn shorten(self) -> u32 {
        (self.index << SHORT_BITS) | (self.generation & SHORT_MASK)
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
        if is_occupied(self.generation.load(Ordering::Relaxed)) {
            // SAFETY: an odd generation means the value is there.
            self.value
                .with_mut(|value| unsafe { (*value).assume_init_drop() });
        }
    }
}

struct Shared<T, const PAGE: usize> {
    slots: Paged<Slot<T>, PAGE>,
    /// No slot from here on has a tenant, or is in the free stack.
    unused: AtomicU64,
    /// Even, and no less than any generation that [`SlotTable::shrink`] has wiped.
    floor: AtomicU32,
    /// The top of a stack of free slots, under a count of changes that defeats ABA.
    free: AtomicU64,
}

/// A table whose reads write no shared memory and whose values never move.
pub(crate) struct SlotTable<T, const PAGE: usize = 1024>(Arc<Shared<T, PAGE>>);

impl<T, const PAGE: usize> Default for SlotTable<T, PAGE> {
    fn default() -> Self {
        Self(Arc::new(Shared {
            slots: Paged::default(),
            unused: AtomicU64::new(0),
            floor: AtomicU32::new(0),
            free: AtomicU64::new(u64::from(NONE)),
        }))
    }
}

impl<T: Send + Sync + 'static, const PAGE: usize> SlotTable<T, PAGE> {
    /// Stores `value`, unless all 2^28 slots are taken.
    pub(crate) fn insert(&self, value: T) -> Option<Handle> {
        let index = self.0.pop_free().or_else(|| self.0.take_unused())?;
        let slot = self.0.slots.ensure(index);
        // SAFETY: the slot is ours alone: it is new, or was freed after its last reader left.
        slot.value
            .with_mut(|place| unsafe { place.write(MaybeUninit::new(value)) });
        // Relaxed, both: nobody else changes a vacant slot's generation, and we got the slot after
        // any wipe of it.
        let vacant = slot.generation.load(Ordering::Relaxed);
        let generation = vacant.max(self.0.floor.load(Ordering::Relaxed)) + 1;
        // Release: publishes the value.
        slot.generation.store(generation, Ordering::Release);
        Some(Handle { index, generation })
    }

    /// The tenant of slot `index`, if `wanted` accepts its generation.
    #[inline(always)]
    fn tenant<'g>(
        &'g self,
        index: u32,
        wanted: impl Fn(u32) -> bool,
        _guard: &'g Guard,
    ) -> Option<(Handle, &'g T)> {
        let slot = self.0.slots.get(index)?;
        // Acquire: pairs with the store in `insert`.
        let generation = slot.generation.load(Ordering::Acquire);
        if !is_occupied(generation) || !wanted(generation) {
            return None;
        }
        // SAFETY: the tenant was there after we pinned, so it is dropped only after we unpin.
        let value = slot
            .value
            .with(|value| unsafe { (*value).assume_init_ref() });
        Some((Handle { index, generation }, value))
    }

    #[inline]
    pub(crate) fn get<'g>(&'g self, handle: Handle, guard: &'g Guard) -> Option<&'g T> {
        let is_wanted = |generation: u32| generation == handle.generation;
        let (_, value) = self.tenant(handle.index, is_wanted, guard)?;
        Some(value)
    }

    /// The tenant that a [shortened](Handle::shorten) handle names, with its whole handle.
    #[inline(always)]
    pub(crate) fn find<'g>(&'g self, short: u32, guard: &'g Guard) -> Option<(Handle, &'g T)> {
        let is_wanted = |generation: u32| generation & SHORT_MASK == short & SHORT_MASK;
        self.tenant(short >> SHORT_BITS, is_wanted, guard)
    }

    /// Starts loading a shortened handle's slot: its generation, and the cache line that is
    /// `offset` bytes into its value.
    #[inline]
    pub(crate) fn prefetch(&self, short: u32, offset: usize) {
        if let Some(slot) = self.0.slots.get(short >> SHORT_BITS) {
            prefetch(std::ptr::from_ref(slot).wrapping_byte_add(offset));
            prefetch(&slot.generation);
        }
    }

    /// The slots that shrinking would give back, if the table's `tenants` were all at its start.
    pub(crate) fn spare(&self, tenants: usize) -> usize {
        // Relaxed: an estimate.
        let used = self.0.unused.load(Ordering::Relaxed) as usize;
        used.saturating_sub(tenants.next_multiple_of(PAGE))
    }

    /// What shrinking could not give back. The system takes memory back in whole pages of its own,
    /// and each page of slots shares about one of those with its neighbours.
    pub(crate) fn residue_bytes(&self) -> usize {
        let pages = self.0.slots.bytes() / size_of::<[Slot<T>; PAGE]>();
        // Relaxed: an estimate.
        let used = self.0.unused.load(Ordering::Relaxed);
        pages.saturating_sub((used as usize).div_ceil(PAGE)) * SYSTEM_PAGE_BYTES
    }

    /// Gives back the memory of the free slots at the end, and has the lowest of the others used
    /// first.
    pub(crate) fn shrink(&self) {
        let shared = &*self.0;
        let mut free = shared.take_all_free();
        free.sort_unstable();
        // Relaxed from here on, but for the exchange: nobody else has these slots.
        let generation = |index: u32| {
            shared
                .slots
                .ensure(index)
                .generation
                .load(Ordering::Relaxed)
        };
        let end = shared.unused.load(Ordering::Relaxed);

        let from_the_end = free.iter().rev().zip((0..end).rev());
        let free_at_end = from_the_end
            .take_while(|&(&index, place)| {
                u64::from(index) == place && generation(index) < WORN_GENERATION
            })
            .count();
        let first = (end as usize - free_at_end).next_multiple_of(PAGE) as u64;
        if first < end {
            let wiped = first as u32..end as u32;
            let latest = wiped.clone().map(generation).max().unwrap_or(0);
            shared.floor.fetch_max(latest, Ordering::Relaxed);
            for page in wiped.clone().step_by(PAGE) {
                let start = std::ptr::from_ref(shared.slots.ensure(page));
                let len = PAGE.min((wiped.end - page) as usize) * size_of::<Slot<T>>();
                // SAFETY: a page is one allocation, these slots are vacant and ours, and a zeroed
                // slot is a vacant one.
                unsafe { discard(start.cast(), len) };
            }
            // Release: publishes the wipe and the floor. If an insert has got in first, the slots
            // go back on the stack.
            let lowered =
                shared
                    .unused
                    .compare_exchange(end, first, Ordering::Release, Ordering::Relaxed);
            if lowered.is_ok() {
                free.truncate(free.len() - wiped.len());
            }
        }
        for index in free.into_iter().rev() {
            shared.push_free(index, shared.slots.ensure(index));
        }
    }

    /// Ends the tenancy now, and frees the slot once current readers have left.
    pub(crate) fn remove(&self, handle: Handle, guard: &Guard) -> bool {
        let Some(slot) = self.0.slots.get(handle.index) else {
            return false;
        };
        let vacant = handle.generation.wrapping_add(1);
        // Acquire: we are going to drop the value that `insert` published.
        let vacated = slot.generation.compare_exchange(
            handle.generation,
            vacant,
            Ordering::Acquire,
            Ordering::Relaxed,
        );
        if vacated.is_err() {
            return false;
        }
        let shared = Arc::clone(&self.0);
        let reclaim = move || {
            let slot = shared.slots.ensure(handle.index);
            // SAFETY: we won the exchange, and every reader that saw the tenant has unpinned.
            slot.value
                .with_mut(|value| unsafe { (*value).assume_init_drop() });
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
    /// A slot that has had no tenant since it was made or wiped.
    fn take_unused(&self) -> Option<u32> {
        // Acquire: pairs with `shrink`, ordering its wipe before our write.
        let index = self.unused.fetch_add(1, Ordering::Acquire);
        u32::try_from(index).ok().filter(|&index| index < MAX_SLOTS)
    }

    fn pop_free(&self) -> Option<u32> {
        // Acquire: pairs with `push_free`, ordering the old tenant's drop before our write.
        let popped = self
            .free
            .fetch_update(Ordering::Acquire, Ordering::Acquire, |head| {
                let slot = self.slots.get(top_of(head)?)?;
                // Relaxed: ordered by the load of `head`; if stale, the exchange fails.
                Some(with_top(head, slot.next_free.load(Ordering::Relaxed)))
            });
        top_of(popped.ok()?)
    }

    /// Empties the free stack, and returns the slots that were in it.
    fn take_all_free(&self) -> Vec<u32> {
        // Acquire: as in `pop_free`. The whole stack is then ours.
        let head = self
            .free
            .fetch_update(Ordering::Acquire, Ordering::Acquire, |head| {
                Some(with_top(head, NONE))
            });
        let mut free = Vec::new();
        let mut next = head.ok().and_then(top_of).unwrap_or(NONE);
        while next != NONE {
            free.push(next);
            // Relaxed: nobody else has these slots.
            next = self
                .slots
                .get(next)
                .map_or(NONE, |slot| slot.next_free.load(Ordering::Relaxed));
        }
        free
    }

    fn push_free(&self, index: u32, slot: &Slot<T>) {
        // Release: publishes the drop, and the Relaxed store of the link.
        let _always_ok = self
            .free
            .fetch_update(Ordering::Release, Ordering::Relaxed, |head| {
                slot.next_free.store(head as u32, Ordering::Relaxed);
                Some(with_top(head, index))
            });
    }
}
