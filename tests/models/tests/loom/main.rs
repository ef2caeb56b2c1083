//! Every interleaving of a few threads, on the real source. `scripts/mutate-models` shows that
//! each test fails without the ordering or the step that it is about.
//!
//! Loom can miss the order in which a spawned writer comes before the main thread's read, so
//! tests of publication spawn the reader.
#![allow(dead_code)]

#[path = "../../../../src/state/signals/decay.rs"]
mod decay;
#[path = "../../../../src/state/signals/hot.rs"]
mod hot;
mod lockfree;
mod model;

use lockfree::append::AppendList;
use lockfree::radix::RadixIndex;
use lockfree::slots::SlotTable;
use lockfree::sync::{AtomicU32, Ordering, pin};
use loom::thread::spawn;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;

fn check(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(preemptions);
    model.max_branches = 20_000;
    model.check(move || {
        // Makes the collector before there are other threads.
        drop(pin());
        test();
    });
}

/// A key is its own hash, so a test chooses its bucket, tag and preferred slot.
#[derive(Default)]
struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

type Index<const SLOTS: usize> = RadixIndex<u64, u32, BuildHasherDefault<Identity>, SLOTS>;
const UPPER: u64 = 1 << 63;

/// Runs `work` on another thread, with its own handle to `shared`.
fn beside<S: 'static, T: 'static>(
    shared: &Arc<S>,
    work: impl FnOnce(&S) -> T + 'static,
) -> loom::thread::JoinHandle<T> {
    let shared = Arc::clone(shared);
    spawn(move || work(&shared))
}

const HOUR: i64 = 3_600_000_000;

fn one_hour() -> decay::HalfLives {
    decay::HalfLives::new([model::Micros(HOUR)].into_iter())
}

/// Adds a signal of weight 1 at this hour.
fn add(state: &hot::HotSignalState, hour: i64) {
    let half_lives = one_hour();
    let factors = half_lives.factors(model::Timestamp(hour * HOUR));
    state.update(|totals| totals.add(&half_lives, &factors, 1.0), || ());
}

/// The score at hour 2.
fn score(state: &hot::HotSignalState) -> f64 {
    let scale = decay::DecayScale::new(model::Micros(HOUR), model::Timestamp(2 * HOUR));
    scale.read(state.decayed(&one_hour(), 0).key())
}

#[test]
fn two_writers_and_a_reader_on_one_hot_state() {
    check(2, || {
        let state = Arc::new(hot::HotSignalState::default());
        add(&state, 0);
        let writers = [1, 2].map(|hours| beside(&state, move |state| add(state, hours)));
        let seen = score(&state);
        assert!(
            [0.25, 0.75, 1.25, 1.75].contains(&seen),
            "a sum was paired with another time: {seen}"
        );
        for writer in writers {
            writer.join().unwrap();
        }
        assert_eq!(score(&state), 1.75);
        assert_eq!(state.count(), 3);
    });
}

#[test]
fn two_inserts_of_one_key() {
    check(4, || {
        let index = Arc::new(Index::<4>::default());
        let rival = beside(&index, |index| index.insert(7, 1, &pin()).copied());
        let we_met = index.insert(7, 2, &pin()).copied();
        let they_met = rival.join().unwrap();
        let stored: Vec<u32> = index.iter(&pin()).map(|(_, value)| *value).collect();
        match (we_met, they_met) {
            (None, Some(2)) => assert_eq!(stored, [2]),
            (Some(1), None) => assert_eq!(stored, [1]),
            met => panic!("there was not one winner: {met:?}"),
        }
    });
}

#[test]
fn two_keys_racing_for_a_slot() {
    check(4, || {
        let index = Arc::new(Index::<4>::default());
        let rival = beside(&index, |index| {
            assert!(index.insert(1, 10, &pin()).is_none())
        });
        let guard = &pin();
        assert!(index.insert(2, 20, guard).is_none());
        assert!(matches!(index.get(&1, guard), None | Some(10)));
        rival.join().unwrap();
        assert_eq!(index.get(&1, guard), Some(&10));
        assert_eq!(index.get(&2, guard), Some(&20));
    });
}

#[test]
fn a_key_is_never_missing_during_its_update() {
    check(3, || {
        let index = Arc::new(Index::<2>::default());
        index.insert(1, 10, &pin());
        let writer = beside(&index, |index| {
            for value in 11..13 {
                assert!(index.update(1, value, &pin()).is_some());
            }
        });
        assert!(matches!(index.get(&1, &pin()), Some(10..13)));
        writer.join().unwrap();
    });
}

#[test]
fn delete_and_reuse_under_a_reader_of_the_index() {
    check(3, || {
        let index = Arc::new(Index::<2>::default());
        index.insert(1, 10, &pin());
        let writer = beside(&index, |index| {
            assert_eq!(index.remove(&1, &pin()), Some(&10));
            index.insert(2, 20, &pin());
        });
        let guard = &pin();
        let held = index.get(&1, guard);
        writer.join().unwrap();
        assert!(matches!(held, None | Some(10)));
    });
}

#[test]
fn delete_and_reuse_under_a_reader_of_the_slot_table() {
    check(4, || {
        let table = Arc::new(SlotTable::<u32, 2>::default());
        let handle = table.insert(10).unwrap();
        let writer = beside(&table, move |table| {
            (table.remove(handle, &pin()), table.insert(20))
        });
        let guard = &pin();
        let held = table.get(handle, guard);
        writer.join().unwrap();
        assert!(matches!(held, None | Some(10)));
    });
}

#[test]
fn growth_under_writers() {
    check(3, || {
        let index = Arc::new(Index::<3>::default());
        for key in [1, UPPER | 1] {
            assert!(index.insert(key, 1, &pin()).is_none());
        }
        // One of these takes the last slot, and the other splits the bucket.
        let rival = beside(&index, |index| {
            assert!(index.insert(2, 2, &pin()).is_none())
        });
        let guard = pin();
        assert!(index.insert(UPPER | 2, 2, &guard).is_none());
        assert_eq!(index.get(&1, &guard), Some(&1));
        drop(guard);
        rival.join().unwrap();
        for key in [1, 2, UPPER | 1, UPPER | 2] {
            assert!(index.get(&key, &pin()).is_some());
        }
    });
}

#[test]
fn a_bucket_is_replaced_under_a_reader() {
    check(3, || {
        let index = Arc::new(Index::<3>::default());
        // Pinned throughout, so that the collector's lock orders nothing between the threads.
        let guard = pin();
        for key in [1, 2, UPPER | 1] {
            assert!(index.insert(key, 1, &guard).is_none());
        }
        assert!(index.remove(&2, &guard).is_some());
        let reader = beside(&index, |index| index.get(&1, &pin()).copied());
        // The bucket has no unclaimed slot, so it is copied, and the copy goes into the same
        // directory.
        assert!(index.remove(&(UPPER | 1), &guard).is_some());
        assert!(index.insert(3, 2, &guard).is_none());
        assert_eq!(reader.join().unwrap(), Some(1));
    });
}

#[test]
fn a_stale_handle() {
    check(4, || {
        let shared = Arc::new((SlotTable::<u32, 2>::default(), AtomicU32::new(0)));
        let (table, word) = &*shared;
        let stale = table.insert(10).unwrap();
        assert!(table.remove(stale, &pin()));
        let reader = beside(&shared, move |(table, word)| {
            let guard = &pin();
            assert!(table.get(stale, guard).is_none());
            assert!(table.find(stale.shorten(), guard).is_none());
            assert!(matches!(
                table.find(word.load(Ordering::Relaxed), guard),
                None | Some((_, 20))
            ));
        });
        word.store(table.insert(20).unwrap().shorten(), Ordering::Relaxed);
        reader.join().unwrap();
    });
}

#[test]
fn a_slot_table_shrinks_beside_an_insert() {
    check(3, || {
        let table = Arc::new(SlotTable::<u32, 2>::default());
        let stale = [1, 2].map(|value| table.insert(value).unwrap());
        let rival = beside(&table, |table| table.insert(10).unwrap());
        assert!(stale.iter().all(|&handle| table.remove(handle, &pin())));
        table.shrink();
        let theirs = rival.join().unwrap();
        let ours = [20, 30, 40].map(|value| table.insert(value).unwrap());
        let guard = &pin();
        assert_eq!(
            [theirs, ours[0], ours[1], ours[2]].map(|handle| table.get(handle, guard).copied()),
            [10, 20, 30, 40].map(Some)
        );
        assert!(
            stale
                .iter()
                .all(|&handle| table.get(handle, guard).is_none())
        );
    });
}

#[test]
fn a_list_publishes_its_length_after_its_element() {
    check(4, || {
        let list = Arc::new(AppendList::<u32, 2>::default());
        list.push(1);
        let reader = beside(&list, |list| list.get(list.len() - 1).copied());
        list.push(2);
        assert!(matches!(reader.join().unwrap(), Some(1 | 2)));
    });
}

#[test]
fn a_seqlock_reader_never_sees_half_a_write() {
    check(3, || {
        let shared = Arc::new((
            lockfree::SeqLock::default(),
            [AtomicU32::new(0), AtomicU32::new(0)],
        ));
        let reader = beside(&shared, |(lock, words)| {
            lock.read(|| words.each_ref().map(|word| word.load(Ordering::Relaxed)))
        });
        let (lock, words) = &*shared;
        lock.write(|| {
            for word in words {
                word.store(1, Ordering::Relaxed);
            }
        });
        let [first, second] = reader.join().unwrap();
        assert_eq!(first, second);
    });
}

#[test]
fn a_reader_of_a_new_text_sees_all_of_it() {
    check(3, || {
        let text = Arc::new(lockfree::text::AtomicText::new(b"old"));
        let reader = beside(&text, |text| text.read(&pin(), <[u8]>::to_vec));
        text.replace(b"a new text", &pin());
        // The length is in the head, and the first eight bytes are in the tail.
        let read = reader.join().unwrap();
        assert!(read.len() == 3 || read == b"a new text");
    });
}
