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
const TRIES: usize = 5;
const HOUR: model::Micros = model::Micros(3_600_000_000);

#[derive(Clone, Copy)]
struct Operation {
    key: u64,
    is_write: bool,
}

fn writes(keys: &[u64]) -> Vec<Operation> {
    let write = |&key| Operation {
        key,
        is_write: true,
    };
    keys.iter().map(write).collect()
}

trait Map: Default + Sync {
    /// Returns a sum of the values met, so that the work cannot be optimised away.
    fn run(&self, operations: &[Operation]) -> u64;
}

impl Map for RadixIndex<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        let guard = &pin();
        let mut sum = 0_u64;
        for &Operation { key, is_write } in operations {
            let met = if is_write {
                self.update(key, key, guard)
            } else {
                self.get(&key, guard)
            };
            sum = sum.wrapping_add(met.copied().unwrap_or(0));
        }
        sum
    }
}

impl Map for dashmap::DashMap<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        let mut sum = 0_u64;
        for &Operation { key, is_write } in operations {
            let met = if is_write {
                self.insert(key, key)
            } else {
                self.get(&key).map(|value| *value)
            };
            sum = sum.wrapping_add(met.unwrap_or(0));
        }
        sum
    }
}

impl Map for papaya::HashMap<u64, u64, RandomState> {
    fn run(&self, operations: &[Operation]) -> u64 {
        let map = self.pin();
        let mut sum = 0_u64;
        for &Operation { key, is_write } in operations {
            let met = if is_write {
                map.insert(key, key)
            } else {
                map.get(&key)
            };
            sum = sum.wrapping_add(met.copied().unwrap_or(0));
        }
        sum
    }
}

/// The time that `work` takes, in nanoseconds for each of `count`.
fn nanos_once(count: usize, work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64() * 1e9 / count as f64
}

fn least(measure: impl Fn() -> f64) -> f64 {
    (0..TRIES).map(|_| measure()).fold(f64::MAX, f64::min)
}

fn nanos(count: usize, work: impl Fn()) -> f64 {
    least(|| nanos_once(count, &work))
}

struct Workload<'k> {
    name: &'static str,
    /// The keys that the map starts with. With none, each try gets a new map.
    initial: &'k [u64],
    operations: Vec<Operation>,
}

fn run_all(map: &impl Map, operations: &[Operation]) {
    for chunk in operations.chunks(PINNED) {
        black_box(map.run(chunk));
    }
}

/// Nanoseconds for each operation of the slowest thread, while `threads` share them.
fn time_once(map: &impl Map, operations: &[Operation], threads: usize) -> f64 {
    let start = Barrier::new(threads);
    let timed = |share: &[Operation]| {
        start.wait();
        nanos_once(share.len(), || run_all(map, share))
    };
    std::thread::scope(|scope| {
        let shares = operations.chunks(operations.len() / threads);
        let running: Vec<_> = shares
            .map(|share| scope.spawn(move || timed(share)))
            .collect();
        let times = running.into_iter().map(|thread| thread.join().unwrap());
        times.fold(0.0, f64::max)
    })
}

fn time<M: Map>(workload: &Workload<'_>, threads: usize) -> f64 {
    if workload.initial.is_empty() {
        return least(|| time_once(&M::default(), &workload.operations, threads));
    }
    let map = M::default();
    run_all(&map, &writes(workload.initial));
    least(|| time_once(&map, &workload.operations, threads))
}

/// Cycles in a nanosecond, from a chain of multiplications that each take three.
fn gigahertz() -> f64 {
    let multiply = || {
        let mut value = black_box(3_u64);
        for _ in 0..1_000_000 {
            for _ in 0..16 {
                value = value.wrapping_mul(value);
            }
            value = black_box(value);
        }
    };
    3.0 / nanos(16_000_000, multiply)
}

fn workloads<'k>(keys: &'k [u64], rng: &mut fastrand::Rng) -> [Workload<'k>; 4] {
    let mut draw = |name: &'static str, flipped_bits: u64, percent_writes: u8| {
        let operation = |_| Operation {
            key: keys[rng.usize(..keys.len())] ^ flipped_bits,
            is_write: rng.u8(..100) < percent_writes,
        };
        Workload {
            name,
            initial: keys,
            operations: (0..OPERATIONS).map(operation).collect(),
        }
    };
    let inserts = Workload {
        name: "inserts",
        initial: &[],
        operations: writes(keys),
    };
    [
        draw("hits", 0, 0),
        draw("misses", 1, 0),
        inserts,
        draw("95/5", 0, 5),
    ]
}

fn compare_maps(rng: &mut fastrand::Rng, ghz: f64) {
    println!("| Keys | Work | Threads | Radix | Cycles | dashmap | Ratio | papaya | Ratio |");
    println!("|---|---|---|---|---|---|---|---|---|");
    for size in [10_000, 1_000_000] {
        let keys: Vec<u64> = (0..size).map(|_| rng.u64(..)).collect();
        for workload in workloads(&keys, rng) {
            for threads in [1, 2] {
                let ours = time::<RadixIndex<u64, u64, RandomState>>(&workload, threads);
                let dashmap = time::<dashmap::DashMap<u64, u64, RandomState>>(&workload, threads);
                let papaya = time::<papaya::HashMap<u64, u64, RandomState>>(&workload, threads);
                print!("| {size} | {} | {threads} ", workload.name);
                print!("| {ours:.1} | {:.0} ", ours * ghz);
                print!("| {dashmap:.1} | {:.2} ", dashmap / ours);
                println!("| {papaya:.1} | {:.2} |", papaya / ours);
            }
        }
    }
}

fn for_keys(keys: &[u64], work: &dyn Fn(u64, &lockfree::Guard)) {
    for chunk in keys.chunks(PINNED) {
        let guard = pin();
        for &key in chunk {
            work(key, &guard);
        }
    }
}

fn time_index(keys: &[u64], row: impl Fn(&str, f64)) {
    let index = RadixIndex::<u64, u64>::default();
    let get = |key, guard: &_| {
        black_box(index.get(&key, guard));
    };
    let insert = |key, guard: &_| {
        index.insert(key, key, guard);
    };
    let update = |key, guard: &_| {
        index.update(key, key, guard);
    };
    let remove = |key, guard: &_| {
        index.remove(&key, guard);
    };
    row(
        "get, empty index",
        nanos(keys.len(), || for_keys(keys, &get)),
    );

    let few = &keys[..10_000];
    for_keys(few, &insert);
    row(
        "update, 10K keys",
        nanos(few.len(), || for_keys(few, &update)),
    );
    row(
        "delete, 10K keys",
        nanos_once(few.len(), || for_keys(few, &remove)),
    );

    for_keys(keys, &insert);
    let get_all = || {
        index.get_each(keys, &pin(), |found| {
            black_box(found);
        })
    };
    row("batched get, 1M keys", nanos(keys.len(), get_all));
    let iterate = || {
        black_box(index.iter(&pin()).fold(0, |sum, (_, value)| sum ^ value));
    };
    row("iteration, 1M keys", nanos(keys.len(), iterate));
}

fn time_ordered_set(keys: &[u64], row: impl Fn(&str, f64)) {
    let entries: Vec<(u64, u32)> = keys.iter().map(|&key| (key, 0)).collect();
    let one_by_one = || {
        let set = OrderedSet::default();
        for &(key, value) in &entries {
            set.insert(key, value);
        }
    };
    row(
        "ordered set, one insert at a time",
        nanos(entries.len(), one_by_one),
    );
    let as_batch = || OrderedSet::default().insert_batch(entries.clone());
    row("ordered set, sorted batch", nanos(entries.len(), as_batch));
}

/// Reads scores as a query does: from an id, through the index and the slot table, at its own time.
fn time_score_beside_a_writer(keys: &[u64]) -> f64 {
    let table = SlotTable::<hot::HotSignalState>::default();
    let handles = RadixIndex::<u64, u32>::default();
    for_keys(keys, &|key, guard| {
        let handle = table.insert(Default::default()).unwrap();
        handles.insert(key, handle.shorten(), guard);
    });
    let with_state = |key: u64, guard: &lockfree::Guard, work: &dyn Fn(&hot::HotSignalState)| {
        let handle = *handles.get(&key, guard).unwrap();
        let (_, state) = table.find(handle, guard).unwrap();
        work(state);
    };
    let half_lives = decay::HalfLives::new([HOUR].into_iter());
    let stop = AtomicBool::new(false);
    let write = || {
        for (time, &key) in (0..).zip(keys.iter().cycle()) {
            if stop.load(Ordering::Relaxed) {
                break;
            }
            let factors = half_lives.factors(model::Timestamp(time));
            with_state(key, &pin(), &|state| {
                state.update(|totals| totals.add(&half_lives, &factors, 1.0), || ());
            });
            // About a million signals a second.
            let started = Instant::now();
            while started.elapsed().as_nanos() < 900 {}
        }
    };
    let scale = decay::DecayScale::new(HOUR, model::Timestamp::EPOCH);
    let read = |key: u64, guard: &lockfree::Guard| {
        with_state(key, guard, &|state| {
            black_box(scale.read(state.decayed(&half_lives, 0).key()));
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(write);
        let time = nanos(1000 * keys.len(), || {
            for _ in 0..1000 {
                for_keys(keys, &read);
            }
        });
        stop.store(true, Ordering::Relaxed);
        time
    })
}

fn main() {
    let mut rng = fastrand::Rng::with_seed(1);
    let ghz = gigahertz();
    println!("About {ghz:.1} GHz. Nanoseconds an operation; ratios are their time over ours.\n");
    compare_maps(&mut rng, ghz);

    println!("\n| Work | Nanoseconds | Cycles |\n|---|---|---|");
    let row = |name: &str, nanos: f64| println!("| {name} | {nanos:.1} | {:.0} |", nanos * ghz);
    let keys: Vec<u64> = (0..1_000_000).map(|_| rng.u64(..)).collect();
    time_index(&keys, row);
    time_ordered_set(&keys[..200_000], row);
    row(
        "decayed score, beside a writer",
        time_score_beside_a_writer(&keys[..1000]),
    );
}
