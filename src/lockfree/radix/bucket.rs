//! One bucket of the radix index: a mask, tags, and slots that are written once.
//!
//! A slot is claimed, written, and then made live by one exchange on the mask. It is never
//! written again, so equal masks mean equal contents and a reader needs no second check.

use super::super::prefetch::prefetch;
use super::super::sync::{AtomicU64, Ordering, UnsafeCell};
use super::tags::{self, TAG_WORDS, TAGS_PER_WORD};
use std::mem::MaybeUninit;

/// The mask and this many tags fill one cache line.
pub(super) const MAX_SLOTS: usize = TAG_WORDS * TAGS_PER_WORD;
/// The bucket is being replaced, and its mask is final.
const FROZEN: u64 = 1 << 63;
/// Some entries are in `overflow`.
const OVERFLOWS: u64 = 1 << 62;

/// The write cannot be done in this bucket: rebuild it and try again.
pub(super) struct Rebuild<T>(pub(super) T);

/// What a write does if its key is already there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfPresent {
    Keep,
    Replace,
}

#[repr(C, align(64))]
pub(super) struct Bucket<K, V, const SLOTS: usize> {
    /// One bit for each live slot, and the two flags.
    mask: AtomicU64,
    /// One byte of each slot's hash, so that a lookup compares few keys.
    tags: [AtomicU64; TAG_WORDS],
    entries: [UnsafeCell<MaybeUninit<(K, V)>>; SLOTS],
    /// One bit for each slot ever taken.
    claimed: AtomicU64,
    /// How many leading bits the hashes in this bucket share.
    pub(super) depth: u32,
    /// Entries whose hashes collide too fully to be split apart. Never changes.
    overflow: Box<[(K, V)]>,
}

// SAFETY: a slot is written by the one thread that claimed it, before it is shared.
unsafe impl<K: Send + Sync, V: Send + Sync, const SLOTS: usize> Sync for Bucket<K, V, SLOTS> {}

// The directory uses hash bits 32 to 63, the tag 0 to 7, and the preferred slot 8 to 23.
#[inline(always)]
fn tag(hash: u64) -> u8 {
    hash as u8
}

/// The tag of `hash`, at the place of `slot` in its word of tags.
#[inline(always)]
fn tag_in_word(hash: u64, slot: usize) -> u64 {
    u64::from(tag(hash)) << (slot % TAGS_PER_WORD * 8)
}

impl<K, V, const SLOTS: usize> Bucket<K, V, SLOTS> {
    /// One bit for each slot.
    const ALL: u64 = {
        assert!(SLOTS >= 2);
        assert!(SLOTS <= MAX_SLOTS);
        (1 << SLOTS) - 1
    };

    /// The slot that a key is put in if it is free: 16 bits of the hash, scaled to the number of
    /// slots.
    #[inline(always)]
    fn preferred(hash: u64) -> u32 {
        let fraction = u32::from((hash >> 8) as u16);
        (fraction * SLOTS as u32) >> 16
    }

    /// The first of `slots` at or after the preferred one, going round.
    #[inline(always)]
    fn nearest(slots: u64, hash: u64) -> usize {
        let preferred = Self::preferred(hash);
        let distance = slots.rotate_right(preferred).trailing_zeros();
        ((preferred + distance) % u64::BITS) as usize
    }

    /// A bucket of `entries`, given with their hashes, in which at least one slot is free.
    pub(super) fn new(depth: u32, mut entries: impl Iterator<Item = (u64, (K, V))>) -> Self {
        let mut slots = [const { MaybeUninit::uninit() }; SLOTS];
        let mut live = 0;
        let mut tags = [0; TAG_WORDS];
        for (hash, entry) in entries.by_ref().take(SLOTS - 1) {
            let slot = Self::nearest(!live & Self::ALL, hash);
            slots[slot].write(entry);
            tags[slot / TAGS_PER_WORD] |= tag_in_word(hash, slot);
            live |= 1 << slot;
        }
        let overflow: Box<[(K, V)]> = entries.map(|(_, entry)| entry).collect();
        Self {
            mask: AtomicU64::new(if overflow.is_empty() {
                live
            } else {
                live | OVERFLOWS
            }),
            tags: tags.map(AtomicU64::new),
            entries: slots.map(UnsafeCell::new),
            claimed: AtomicU64::new(live),
            depth,
            overflow,
        }
    }

    /// # Safety
    /// `slot` was live in a mask loaded with Acquire, or was written by this thread.
    #[inline(always)]
    unsafe fn entry(&self, slot: usize) -> &(K, V) {
        // SAFETY: such a slot is in range and initialised, and is never written again.
        unsafe {
            self.entries
                .get_unchecked(slot)
                .with(|entry| (*entry).assume_init_ref())
        }
    }

    #[inline(always)]
    fn load_mask(&self) -> u64 {
        // Acquire: pairs with the exchange in `put`, so live slots and their tags are visible.
        self.mask.load(Ordering::Acquire)
    }

    /// Starts loading the two lines that a lookup of `hash` most likely needs.
    #[inline(always)]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self);
        prefetch(
            self.entries
                .as_ptr()
                .wrapping_add(Self::preferred(hash) as usize),
        );
    }

    /// Starts loading the lines that adding an entry of `hash` most likely needs.
    #[inline(always)]
    pub(super) fn prefetch_for_insert(&self, hash: u64) {
        self.prefetch(hash);
        prefetch(&self.claimed);
    }

    /// The entries that are live now, from one load of the mask.
    pub(super) fn live(&self) -> impl Iterator<Item = &(K, V)> {
        let mut mask = self.load_mask() & Self::ALL;
        let in_slots = std::iter::from_fn(move || {
            if mask == 0 {
                return None;
            }
            let slot = mask.trailing_zeros() as usize;
            mask &= !(1 << slot);
            // SAFETY: live in a mask from `load_mask`.
            Some(unsafe { self.entry(slot) })
        });
        in_slots.chain(&self.overflow)
    }

    /// Makes every later write fail, so that a copy misses none.
    pub(super) fn freeze(&self) {
        // Relaxed: exchanges on one word are totally ordered, and `live` then loads with Acquire.
        self.mask.fetch_or(FROZEN, Ordering::Relaxed);
    }

    pub(super) fn overflow_len(&self) -> usize {
        self.overflow.len()
    }
}

impl<K: Eq + Clone, V: Clone, const SLOTS: usize> Bucket<K, V, SLOTS> {
    /// The slot and value of `key` under `mask`, which came from `load_mask`.
    #[inline(always)]
    fn find(&self, mask: u64, hash: u64, key: &K) -> Option<(usize, &V)> {
        // Relaxed: the mask's Acquire load made the tags of its live slots visible.
        let tags = std::array::from_fn(|word| self.tags[word].load(Ordering::Relaxed));
        let mut candidates = tags::matching(tags, tag(hash)) & mask & Self::ALL;
        while candidates != 0 {
            let slot = Self::nearest(candidates, hash);
            // SAFETY: live in `mask`.
            let (found, value) = unsafe { self.entry(slot) };
            if found == key {
                return Some((slot, value));
            }
            candidates &= !(1 << slot);
        }
        None
    }

    #[inline(always)]
    fn find_overflowed(&self, mask: u64, key: &K) -> Option<&V> {
        if mask & OVERFLOWS == 0 {
            return None;
        }
        self.overflow
            .iter()
            .find(|(found, _)| found == key)
            .map(|(_, value)| value)
    }

    #[inline(always)]
    pub(super) fn get(&self, hash: u64, key: &K) -> Option<&V> {
        let mask = self.load_mask();
        self.find_near(mask, hash, key)
            .or_else(|| self.find(mask, hash, key).map(|(_, value)| value))
            .or_else(|| self.find_overflowed(mask, key))
    }

    /// Most keys are among the eight slots around their preferred one, whose tags are one word.
    #[inline(always)]
    fn find_near(&self, mask: u64, hash: u64, key: &K) -> Option<&V> {
        let word = Self::preferred(hash) as usize / TAGS_PER_WORD;
        // Relaxed: as in `find`.
        let nearby = self.tags.get(word)?.load(Ordering::Relaxed);
        let slot = word * TAGS_PER_WORD + tags::first_matching(nearby, tag(hash))?;
        if mask & (1 << slot) == 0 {
            return None;
        }
        // SAFETY: live in `mask`, whose flags are above every slot.
        let (found, value) = unsafe { self.entry(slot) };
        (found == key).then_some(value)
    }

    /// Whether a write of `key` cannot be expressed as a change to `mask`.
    fn needs_rebuild(&self, mask: u64, key: &K) -> bool {
        mask & FROZEN != 0 || self.find_overflowed(mask, key).is_some()
    }

    /// Takes a never-used slot for this thread alone.
    fn claim(&self, hash: u64) -> Option<usize> {
        loop {
            // Relaxed, both: a fresh slot holds nothing to synchronise with.
            let free = !self.claimed.load(Ordering::Relaxed) & Self::ALL;
            if free == 0 {
                return None;
            }
            let slot = Self::nearest(free, hash);
            let claimed_before = self.claimed.fetch_or(1 << slot, Ordering::Relaxed);
            if claimed_before & (1 << slot) == 0 {
                return Some(slot);
            }
        }
    }

    /// Adds `entry`, and returns the value that its key had, if any.
    pub(super) fn put(
        &self,
        hash: u64,
        entry: (K, V),
        if_present: IfPresent,
    ) -> Result<Option<&V>, Rebuild<(K, V)>> {
        if if_present == IfPresent::Keep
            && let Some(present) = self.get(hash, &entry.0)
        {
            return Ok(Some(present));
        }
        let Some(slot) = self.claim(hash) else {
            return Err(Rebuild(entry));
        };
        // SAFETY: the claim makes us the slot's only writer, and no mask shows it yet.
        self.entries[slot].with_mut(|place| unsafe { place.write(MaybeUninit::new(entry)) });
        // Relaxed: the exchange below publishes the tag.
        self.tags[slot / TAGS_PER_WORD].fetch_or(tag_in_word(hash, slot), Ordering::Relaxed);
        // SAFETY: written just above.
        let entry = unsafe { self.entry(slot) };
        loop {
            let mask = self.load_mask();
            if self.needs_rebuild(mask, &entry.0) {
                return Err(Rebuild(entry.clone()));
            }
            let rival = self.find(mask, hash, &entry.0);
            let outgoing = match rival {
                Some((_, present)) if if_present == IfPresent::Keep => return Ok(Some(present)),
                Some((old, _)) => 1 << old,
                None => 0,
            };
            let next = (mask | (1 << slot)) & !outgoing;
            // Release: publishes the slot. One exchange, so a replaced key is never absent.
            let exchanged =
                self.mask
                    .compare_exchange(mask, next, Ordering::Release, Ordering::Relaxed);
            if exchanged.is_ok() {
                return Ok(rival.map(|(_, value)| value));
            }
        }
    }

    pub(super) fn remove(&self, hash: u64, key: &K) -> Result<Option<&V>, Rebuild<()>> {
        loop {
            let mask = self.load_mask();
            if self.needs_rebuild(mask, key) {
                return Err(Rebuild(()));
            }
            let Some((slot, value)) = self.find(mask, hash, key) else {
                return Ok(None);
            };
            let next = mask & !(1 << slot);
            // Relaxed: publishes nothing, and an exchange carries on earlier release sequences.
            let exchanged =
                self.mask
                    .compare_exchange(mask, next, Ordering::Relaxed, Ordering::Relaxed);
            if exchanged.is_ok() {
                return Ok(Some(value));
            }
        }
    }
}

impl<K, V, const SLOTS: usize> Drop for Bucket<K, V, SLOTS> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` excludes other threads.
        let claimed = self.claimed.load(Ordering::Relaxed);
        for slot in (0..SLOTS).filter(|slot| claimed & (1 << slot) != 0) {
            // SAFETY: a claimed slot is written at once, with nothing between that can panic.
            self.entries[slot].with_mut(|entry| unsafe { (*entry).assume_init_drop() });
        }
    }
}
