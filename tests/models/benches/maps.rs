//! The radix index beside dashmap and papaya, with one hasher, in one run.
//!
//!     cargo bench --manifest-path tests/models/Cargo.toml
#![allow(dead_code, unused_imports)]

#[path = "../../../src/state/signals/decay.rs"]
mod decay;
#[path = "../../../src/state/signals/hot.rs"]
mod hot;
#[path = "../../../src/lockfree/mod.rs"]
mod lockfree;
#[path = "../tests/loom/model.rs"]
mod model;

use foldhash::fast::RandomState;
use lockfree::{OrderedSet, RadixIndex, SlotTable, pin};
use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

const OPERATIONS: usize = 2_000_000;
/// Operations under one guard, as a query or a group of signals has them. papaya gets the same.
const PINNED: usize = 256;

/// A key, and whether it is to be written.
type Operation = (u64, bool);

trait Map: Default + Sync {
    fn run(&self, operations: &[Operation]) -> u64;
}

impl Map for RadixIndex<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        let guard = &pin();
        operations
            .iter()
            .map(|&(key, write)| {
                if write {
                    self.update(key, key, guard)
                } else {
                    self.get(&key, guard)
                }
                .copied()
                .unwrap_or(0)
            })
            .fold(0, u64::wrapping_add)
    }
}

impl Map for dashmap::DashMap<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        operations
            .iter()
            .map(|&(key, write)| {
                if write {
                    self.insert(key, key)
                } else {
                    self.get(&key).map(|value| *value)
                }
                .unwrap_or(0)
            })
            .fold(0, u64::wrapping_add)
    }
}

impl Map for papaya::HashMap<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        let map = self.pin();
        operations
            .iter()
            .map(|&(key, write)| {
                if write {
                    map.insert(key, key)
                } else {
                    map.get(&key)
                }
                .copied()
                .unwrap_or(0)
            })
            .fold(0, u64::wrapping_add)
    }
}

/// The least of five timings of `work`, in nanoseconds for each of `count`.
fn nanos(count: usize, mut work: impl FnMut()) -> f64 {
    (0..5)
        .map(|_| (Instant::now(), work()).0.elapsed().as_secs_f64() * 1e9 / count as f64)
        .fold(f64::MAX, f64::min)
}

/// Nanoseconds for each operation of one thread, while `threads` share them.
fn time<M: Map>(keys: &[u64], operations: &[Operation], threads: usize, fresh: bool) -> f64 {
    let run = |map: &M, operations: &[Operation]| {
        operations
            .chunks(PINNED)
            .for_each(|chunk| _ = black_box(map.run(chunk)))
    };
    let once = |map: &M| {
        let start = Barrier::new(threads);
        let timed = |share| {
            start.wait();
            let started = Instant::now();
            run(map, share);
            started.elapsed().as_secs_f64() * 1e9 / share.len() as f64
        };
        std::thread::scope(|scope| {
            operations
                .chunks(operations.len() / threads)
                .map(|share| scope.spawn(move || timed(share)))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .fold(0.0, f64::max)
        })
    };
    let filled = M::default();
    run(
        &filled,
        &keys.iter().map(|&key| (key, true)).collect::<Vec<_>>(),
    );
    (0..5)
        .map(|_| {
            if fresh {
                once(&M::default())
            } else {
                once(&filled)
            }
        })
        .fold(f64::MAX, f64::min)
}

/// Cycles in a nanosecond, from a chain of multiplications that each take three.
fn gigahertz() -> f64 {
    let seed = black_box(3_u64);
    3.0 / nanos(16_000_000, || {
        _ = black_box((0..1_000_000).fold(seed, |value, _| {
            black_box((0..16).fold(value, |value, _| value.wrapping_mul(value)))
        }))
    })
}

fn main() {
    let mut rng = fastrand::Rng::with_seed(1);
    let ghz = gigahertz();
    println!("About {ghz:.1} GHz. Nanoseconds an operation; ratios are their time over ours.\n");
    println!(
        "| Keys | Work | Threads | Radix | Cycles | dashmap | Ratio | papaya | Ratio |\n|---|---|---|---|---|---|---|---|---|"
    );
    for size in [10_000, 1_000_000] {
        let keys: Vec<u64> = (0..size).map(|_| rng.u64(..)).collect();
        let mut draw = |flip: u64, writes: u8| {
            (0..OPERATIONS)
                .map(|_| (keys[rng.usize(..size)] ^ flip, rng.u8(..100) < writes))
                .collect::<Vec<_>>()
        };
        for (name, operations) in [
            ("hits", draw(0, 0)),
            ("misses", draw(1, 0)),
            ("inserts", keys.iter().map(|&key| (key, true)).collect()),
            ("95/5", draw(0, 5)),
        ] {
            for threads in [1, 2] {
                let ours = time::<RadixIndex<u64, u64, RandomState>>(
                    &keys,
                    &operations,
                    threads,
                    name == "inserts",
                );
                let dashmap = time::<dashmap::DashMap<u64, u64, RandomState>>(
                    &keys,
                    &operations,
                    threads,
                    name == "inserts",
                );
                let papaya = time::<papaya::HashMap<u64, u64, RandomState>>(
                    &keys,
                    &operations,
                    threads,
                    name == "inserts",
                );
                println!(
                    "| {size} | {name} | {threads} | {ours:.1} | {:.0} | {dashmap:.1} | {:.2} | {papaya:.1} | {:.2} |",
                    ours * ghz,
                    dashmap / ours,
                    papaya / ours
                );
            }
        }
    }
    singles(&mut rng, ghz);
}

fn singles(rng: &mut fastrand::Rng, ghz: f64) {
    println!("\n| Work | Nanoseconds | Cycles |\n|---|---|---|");
    let row = |name: &str, nanos: f64| println!("| {name} | {nanos:.1} | {:.0} |", nanos * ghz);
    let index = RadixIndex::<u64, u64>::default();
    let keys = (0..1_000_000).map(|_| rng.u64(..)).collect::<Vec<_>>();
    let each = |keys: &[u64], work: &dyn Fn(u64, &lockfree::Guard)| {
        for chunk in keys.chunks(PINNED) {
            if let Some(guard) = Some(pin()) {
                for &key in chunk.iter() {
                    work(key, &guard);
                }
            }
        }
    };
    row(
        "get, empty index",
        nanos(keys.len(), || {
            each(&keys, &|key, guard| _ = black_box(index.get(&key, guard)))
        }),
    );
    each(&keys[..10_000], &|key, guard| {
        _ = index.insert(key, key, guard)
    });
    row(
        "update, 10K keys",
        nanos(10_000, || {
            each(&keys[..10_000], &|key, guard| {
                _ = index.update(key, key, guard)
            })
        }),
    );
    row(
        "delete, 10K keys",
        (
            Instant::now(),
            each(&keys[..10_000], &|key, guard| _ = index.remove(&key, guard)),
        )
            .0
            .elapsed()
            .as_secs_f64()
            * 1e5,
    );
    each(&keys, &|key, guard| _ = index.insert(key, key, guard));
    row(
        "batched get, 1M keys",
        nanos(keys.len(), || {
            index.get_each(&keys, &pin(), |found| _ = black_box(found))
        }),
    );
    row(
        "iteration, 1M keys",
        nanos(keys.len(), || {
            _ = black_box(index.iter(&pin()).fold(0, |sum, (_, value)| sum ^ value))
        }),
    );

    let entries: Vec<(u64, u32)> = keys.iter().map(|&key| (key, 0)).take(200_000).collect();
    row(
        "ordered set, one insert at a time",
        nanos(entries.len(), || {
            if let Some(set) = Some(OrderedSet::default()) {
                for &(key, value) in entries.iter() {
                    set.insert(key, value);
                }
            }
        }),
    );
    row(
        "ordered set, sorted batch",
        nanos(entries.len(), || {
            OrderedSet::default().insert_batch(entries.clone())
        }),
    );

    // As a query reads a score: from an id, through the index and the slot table, at its own time.
    let table = SlotTable::<hot::HotSignalState>::default();
    let handles = RadixIndex::<u64, u32>::default();
    let stop = AtomicBool::new(false);
    let half_lives = decay::HalfLives::new([model::Micros(3_600_000_000)].into_iter());
    each(&keys[..1000], &|key, guard| {
        _ = handles.insert(
            key,
            table.insert(Default::default()).unwrap().shorten(),
            guard,
        )
    });
    let with_state = |key: u64, guard: &lockfree::Guard, work: &dyn Fn(&hot::HotSignalState)| {
        work(
            table
                .find(*handles.get(&key, guard).unwrap(), guard)
                .unwrap()
                .1,
        )
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (number, &key) in keys[..1000]
                .iter()
                .cycle()
                .enumerate()
                .take_while(|_| !stop.load(Ordering::Relaxed))
            {
                with_state(key, &pin(), &|state| {
                    state.update(
                        |totals| {
                            totals.add(
                                &half_lives,
                                &half_lives.factors(model::Timestamp(number as i64)),
                                1.0,
                            )
                        },
                        || (),
                    )
                });
                // About a million signals a second.
                let started = Instant::now();
                while started.elapsed().as_nanos() < 900 {}
            }
        });
        let scale = decay::DecayScale::new(model::Micros(3_600_000_000), model::Timestamp::EPOCH);
        let read = |key: u64, guard: &lockfree::Guard| {
            with_state(key, guard, &|state| {
                _ = black_box(scale.read(state.decayed(&half_lives, 0).key()))
            })
        };
        row(
            "decayed score, beside a writer",
            nanos(1_000_000, || {
                for _ in 0..1000 {
                    each(&keys[..1000], &read);
                }
            }),
        );
        stop.store(true, Ordering::Relaxed);
    });
}
