//! One conformance suite for the map-like structures, and stress tests for each.
//!
//! `tests/models` also runs this file under AddressSanitizer.

use super::*;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering};
use std::sync::{Arc, Mutex};

/// A value that counts how many of it are alive.
#[derive(Debug)]
struct Counted {
    value: u32,
    alive: Arc<AtomicIsize>,
}

impl Counted {
    fn new(value: u32, alive: &Arc<AtomicIsize>) -> Self {
        alive.fetch_add(1, Ordering::Relaxed);
        Self {
            value,
            alive: Arc::clone(alive),
        }
    }
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        Self::new(self.value, &self.alive)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let were_alive = self.alive.fetch_sub(1, Ordering::Relaxed);
        assert!(were_alive > 0, "dropped twice");
    }
}

const COLLECT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(600);

/// Waits for retired memory to be freed, which other tests' guards may hold up for a while.
fn assert_all_dropped(alive: &AtomicIsize) {
    for _ in (0..1000).take_while(|_| alive.load(Ordering::Relaxed) > 0) {
        collect_patiently(COLLECT_TIMEOUT);
    }
    assert_eq!(alive.load(Ordering::Relaxed), 0);
}

/// A hash that keeps only the bits in `KEPT`, so that keys collide.
#[derive(Clone, Default)]
struct Masked<const KEPT: u64>(u64);

impl<const KEPT: u64> Hasher for Masked<KEPT> {
    fn write(&mut self, bytes: &[u8]) {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        for &byte in bytes {
            let mixed = (self.0 ^ u64::from(byte)).wrapping_add(1);
            self.0 = mixed.wrapping_mul(GOLDEN_RATIO).rotate_left(29);
        }
    }

    fn finish(&self) -> u64 {
        self.0 & KEPT
    }
}

type Hashing<const KEPT: u64> = BuildHasherDefault<Masked<KEPT>>;

trait Map: Default + Sync {
    fn put(&self, key: u32, value: Counted);
    fn take(&self, key: u32) -> bool;
    fn read(&self, key: u32) -> Option<u32>;
}

impl<S: std::hash::BuildHasher + Default + Sync, const SLOTS: usize> Map
    for RadixIndex<u32, Counted, S, SLOTS>
{
    fn put(&self, key: u32, value: Counted) {
        // Half of the puts try an insert first, so that both ways in are tested.
        if value.value.is_multiple_of(2) || self.insert(key, value.clone(), &pin()).is_some() {
            self.update(key, value, &pin());
        }
    }

    fn take(&self, key: u32) -> bool {
        self.remove(&key, &pin()).is_some()
    }

    fn read(&self, key: u32) -> Option<u32> {
        self.get(&key, &pin()).map(|counted| counted.value)
    }
}

impl Map for OrderedSet<u32> {
    fn put(&self, key: u32, value: Counted) {
        self.insert(key, value.value);
    }

    fn take(&self, key: u32) -> bool {
        self.remove(&key)
    }

    fn read(&self, key: u32) -> Option<u32> {
        self.range(key..=key, |_, value| value).next()
    }
}

struct Cache<S>(ShardedCache<u32, Counted, (), S>);

impl<S: std::hash::BuildHasher + Clone + Default> Default for Cache<S> {
    fn default() -> Self {
        Self(ShardedCache::new(3))
    }
}

impl<S: std::hash::BuildHasher + Clone + Default + Send + Sync> Map for Cache<S> {
    fn put(&self, key: u32, value: Counted) {
        self.0.put(key, value, ());
    }

    fn take(&self, key: u32) -> bool {
        let was_present = self.read(key).is_some();
        self.0.get(&key, |()| Verdict::Invalidate);
        was_present
    }

    fn read(&self, key: u32) -> Option<u32> {
        self.0
            .get(&key, |()| Verdict::Accept)
            .map(|counted| counted.value)
    }
}

/// A slot table behind a directory of handles, as the engine uses it.
#[derive(Default)]
struct Slots {
    table: SlotTable<Counted, 2>,
    handles: Mutex<BTreeMap<u32, slots::Handle>>,
}

impl Map for Slots {
    fn put(&self, key: u32, value: Counted) {
        let handle = self.table.insert(value).unwrap();
        let old = self.handles.lock().unwrap().insert(key, handle);
        if let Some(old) = old {
            assert!(self.table.remove(old, &pin()));
        }
    }

    fn take(&self, key: u32) -> bool {
        let Some(old) = self.handles.lock().unwrap().remove(&key) else {
            return false;
        };
        assert!(self.table.remove(old, &pin()));
        assert!(!self.table.remove(old, &pin()));
        assert!(self.table.get(old, &pin()).is_none());
        true
    }

    fn read(&self, key: u32) -> Option<u32> {
        let guard = &pin();
        loop {
            let handle = *self.handles.lock().unwrap().get(&key)?;
            if let Some((found, counted)) = self.table.find(handle.shorten(), guard) {
                assert_eq!(found, handle);
                return Some(counted.value);
            }
        }
    }
}

/// Three threads each check their own keys against a model, while a fourth watches keys that are
/// only ever updated.
fn conforms<M: Map>(keys: u32) {
    let alive = Arc::new(AtomicIsize::new(0));
    let map = M::default();
    let stop = AtomicBool::new(false);
    // Thread n owns the keys that leave n when divided by 4, so these belong to none of the three.
    let steady = [3, 7, 11, 15];
    for key in steady {
        map.put(key, Counted::new(0, &alive));
    }
    std::thread::scope(|scope| {
        let work = |thread: u32| {
            let mut rng = fastrand::Rng::with_seed(thread.into());
            let mut model = BTreeMap::new();
            for step in 0..20_000 {
                let key = 4 * rng.u32(..keys) + thread;
                match rng.u8(..8) {
                    0..3 => {
                        map.put(key, Counted::new(step, &alive));
                        model.insert(key, step);
                    }
                    3 | 4 => assert_eq!(map.take(key), model.remove(&key).is_some()),
                    5 => map.put(steady[rng.usize(..4)], Counted::new(step, &alive)),
                    _ => assert_eq!(map.read(key), model.get(&key).copied()),
                }
            }
        };
        let workers: Vec<_> = (0..3)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                for key in steady {
                    assert!(map.read(key).is_some(), "{key} went missing in an update");
                }
            }
        });
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        stop.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    drop(map);
    assert_all_dropped(&alive);
}

#[test]
fn the_radix_index_conforms() {
    conforms::<RadixIndex<u32, Counted>>(3000);
    conforms::<RadixIndex<u32, Counted, Hashing<{ u64::MAX }>, 2>>(200);
    conforms::<RadixIndex<u32, Counted, Hashing<0>, 4>>(12);
    conforms::<RadixIndex<u32, Counted, Hashing<0xe000_0000_0000_0101>>>(300);
}

#[test]
fn the_slot_table_conforms() {
    conforms::<Slots>(40);
}

#[test]
fn the_ordered_set_conforms() {
    conforms::<OrderedSet<u32>>(100);
}

#[test]
fn the_cache_conforms() {
    conforms::<Cache<foldhash::fast::RandomState>>(300);
    conforms::<Cache<Hashing<0>>>(12);
}

#[test]
fn racing_inserts_have_one_winner_and_iteration_sees_each_key_once_during_growth() {
    let index = RadixIndex::<u32, u32, foldhash::fast::RandomState, 4>::default();
    for key in 0..100 {
        assert!(index.insert(key, 9, &pin()).is_none());
    }
    let wins: usize = std::thread::scope(|scope| {
        let index = &index;
        let count_wins = move |thread: u32| {
            let wins = |&key: &u32| index.insert(key, thread, &pin()).is_none();
            (100..20_000).filter(wins).count()
        };
        let writers: Vec<_> = (0..4)
            .map(|thread| scope.spawn(move || count_wins(thread)))
            .collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            assert_eq!(
                index.iter(&pin()).filter(|(key, _)| *key < 100).count(),
                100
            );
        }
        writers
            .into_iter()
            .map(|writer| writer.join().unwrap())
            .sum()
    });
    let guard = &pin();
    let keys = (19_990..20_030).collect::<Vec<u32>>();
    let mut found = Vec::new();
    index.get_each(&keys, guard, |value| found.push(value));
    assert_eq!(
        found,
        keys.iter()
            .map(|key| index.get(key, guard))
            .collect::<Vec<_>>()
    );
    assert_eq!(wins, 19_900);
    assert_eq!(index.stats(guard).entries, 20_000);
    assert_eq!(found.iter().flatten().count(), 10);
    index.clear(guard);
    assert!(index.iter(guard).next().is_none());
    assert!(index.insert(5, 1, guard).is_none());
}

#[test]
fn a_good_hash_leaves_nothing_in_overflow() {
    let index = RadixIndex::<u32, u32, foldhash::quality::FixedState>::default();
    let guard = &pin();
    for key in 0..100_000 {
        assert!(index.insert(key, key, guard).is_none());
    }
    let stats = index.stats(guard);
    assert_eq!(stats.overflowed, 0, "{stats:?}");
    assert!(stats.bytes < 20 * stats.entries, "{stats:?}");
    assert!(stats.buckets > 100_000 / 56, "{stats:?}");
}

#[test]
fn slots_keep_their_addresses_and_their_own_cache_lines_and_are_reused() {
    let table = SlotTable::<u8, 4>::default();
    let address = |handle| std::ptr::from_ref(table.get(handle, &pin()).unwrap()).addr();
    let first = table.insert(1).unwrap();
    let place = address(first);
    let others = (0..1000)
        .map(|_| table.insert(2).unwrap())
        .collect::<Vec<_>>();
    assert_eq!(address(first), place);
    let lines: BTreeSet<usize> = others.iter().map(|&handle| address(handle) / 64).collect();
    assert_eq!(lines.len(), 1000);
    assert!(table.remove(first, &pin()));
    let tenant = loop {
        collect_patiently(COLLECT_TIMEOUT);
        let handle = table.insert(3).unwrap();
        if address(handle) == place {
            break handle;
        }
    };
    assert!(table.get(first, &pin()).is_none());
    assert!(table.find(first.shorten(), &pin()).is_none());
    assert_eq!(table.get(tenant, &pin()), Some(&3));
}

#[test]
fn the_ordered_set_takes_a_batch_and_scans_both_ways() {
    let set = OrderedSet::default();
    set.insert_batch((0..100).map(|n| (n * 37 % 100, n)).collect());
    assert!(set.range(10..20, |key, _| *key).eq(10..20));
    assert!(set.range(..=5, |key, _| *key).rev().eq((0..=5).rev()));
}

#[test]
fn cleanup_rotates_through_the_shards_and_spares_an_entry_refreshed_between_its_phases() {
    let cache = ShardedCache::<u32, u32, u32>::new(4);
    for key in 0..400 {
        assert!(cache.put(key, key, 0));
    }
    let stale = |age: &u32| *age == 0;
    let (shard, keys) = cache.find_stale(&stale);
    assert!(!cache.put(keys[0], 7, 1));
    assert_eq!(cache.remove_stale(shard, &keys, &stale), keys.len() - 1);
    assert!((0..3).all(|_| cache.clean_next(stale) > 0));
    assert_eq!(cache.len(), 1);
    assert_eq!(cache.get(&keys[0], |_| Verdict::Reject), None);
    assert_eq!(cache.get(&keys[0], |_| Verdict::Accept), Some(7));
}

#[test]
fn lists_and_words_grow_under_readers() {
    let alive = Arc::new(AtomicIsize::new(0));
    let list = AppendList::<Counted, 2>::default();
    let words = Words::<2>::default();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for n in 0..5000 {
                assert_eq!(list.push(Counted::new(n, &alive)), Some(n));
                words.replace(&vec![7; n as usize % 9], 0, &pin());
            }
        });
        while !writer.is_finished() {
            if let Some(last) = list.len().checked_sub(1) {
                assert_eq!(list.get(last).unwrap().value, last);
            }
            for word in words.room(&pin()) {
                assert!(matches!(word.load(Ordering::Relaxed), 0 | 7));
            }
        }
    });
    drop(list);
    assert_all_dropped(&alive);
}

#[test]
fn a_slot_table_shrinks_to_its_last_tenant_and_no_old_handle_finds_a_new_one() {
    let table = SlotTable::<u64, 256>::default();
    let old: Vec<_> = (0..2000)
        .map(|value| table.insert(value).unwrap())
        .collect();
    for at in (0..2000).filter(|&at| at != 300) {
        assert!(table.remove(old[at], &pin()));
    }
    while table.spare(1) > 256 {
        collect_patiently(COLLECT_TIMEOUT);
        table.shrink();
    }
    assert_eq!(table.spare(1), 256);
    assert_eq!(table.get(old[300], &pin()), Some(&300));
    let new: Vec<_> = (5000..7000)
        .map(|value| table.insert(value).unwrap())
        .collect();
    for (value, handle) in (5000..).zip(new) {
        assert_eq!(table.get(handle, &pin()), Some(&value));
    }
    let is_live = |&handle: &slots::Handle| table.get(handle, &pin()).is_some();
    assert_eq!(old.into_iter().filter(is_live).count(), 1);
}

#[test]
fn shrinking_beside_inserts_wipes_no_tenant() {
    let table = SlotTable::<u64, 256>::default();
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for _ in 0..200 {
                let handles: Vec<_> = (1..1000)
                    .map(|value| table.insert(value).unwrap())
                    .collect();
                for (value, &handle) in (1..).zip(&handles) {
                    assert_eq!(table.get(handle, &pin()), Some(&value));
                }
                for handle in handles {
                    assert!(table.remove(handle, &pin()));
                }
                collect();
            }
        });
        while !churn.is_finished() {
            table.shrink();
        }
    });
}

fn texts() -> Vec<Vec<u8>> {
    let mut texts = Vec::new();
    for len in [0, 1, 7, 8, 9, 14, 15, 16, 17, 512] {
        for byte in [0, b'a', 0xff] {
            texts.push(vec![byte; len]);
            texts.push([vec![b'a'; len], vec![byte]].concat());
        }
    }
    texts
}

#[test]
fn texts_read_back_and_compare_as_their_bytes_do() {
    let guard = &pin();
    for ours in texts() {
        let cell = AtomicText::new(&ours);
        for theirs in texts() {
            assert_eq!(cell.is(&theirs, guard), ours == theirs);
            assert_eq!(cell.compare(&AtomicText::new(&theirs)), ours.cmp(&theirs));
        }
    }
}

#[test]
fn a_long_text_is_read_whole_while_it_is_replaced() {
    let cell = AtomicText::new(b"");
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..20_000 {
                let len = round % 40;
                cell.replace(&vec![len as u8; len], &pin());
            }
        });
        while !writer.is_finished() {
            cell.read(&pin(), |text| {
                let is_whole = text.iter().all(|&byte| usize::from(byte) == text.len());
                assert!(is_whole || text.len() <= INLINE_TEXT_BYTES);
            });
        }
    });
}

#[test]
fn threads_that_fill_an_array_together_make_each_element_once() {
    const ELEMENTS: u32 = 1 << 18;
    static MADE: AtomicIsize = AtomicIsize::new(0);
    struct Element(#[expect(dead_code)] u8);
    impl Default for Element {
        fn default() -> Self {
            MADE.fetch_add(1, Ordering::Relaxed);
            Self(0)
        }
    }

    let array = paged::Paged::<Element, 1024>::default();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for index in (0..ELEMENTS).step_by(512) {
                    array.ensure(index);
                }
            });
        }
    });
    assert_eq!(MADE.load(Ordering::Relaxed), ELEMENTS as isize);
}
