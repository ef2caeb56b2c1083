//! Timing queries in plain scans of a million numbers.

use crate::support::*;
use ebbdb::Page;
use fastrand::Rng;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};

const REPEATS: usize = 21;
/// A shape that takes more scans than this gets a row of its own.
const SLOW: f64 = 5.0;

/// Microseconds to pick the greatest 50 of a million numbers.
pub(crate) fn scan_time() -> Outcome<f64> {
    let mut rng = Rng::with_seed(1);
    let numbers: Vec<u64> = (0..ITEMS).map(|_| rng.u64(..)).collect();
    let timings = Timings::of(REPEATS, |_| {
        let mut best = [0; PAGE];
        for &number in black_box(&numbers) {
            if number > best[0] {
                best[0] = number;
                best.sort_unstable();
            }
        }
        Ok(black_box(best))
    })?;
    Ok(timings.median())
}

pub(crate) struct Shape {
    name: String,
    micros: f64,
    /// In scans that were timed just afterwards, since the machine's speed drifts.
    scans: f64,
    partial_pages: usize,
}

pub(crate) fn measure<T>(name: &str, ask: impl Fn(&mut Rng) -> Outcome<Page<T>>) -> Outcome<Shape> {
    measure_call(name, |rng| Ok(ask(rng)?.is_complete()))
}

/// `ask` says whether its answer was complete.
pub(crate) fn measure_call(name: &str, ask: impl Fn(&mut Rng) -> Outcome<bool>) -> Outcome<Shape> {
    // A filter that earlier shapes had used would get a top-k cache.
    static SHAPES: AtomicU64 = AtomicU64::new(0);
    // Relaxed: one thread counts.
    let mut rng = seeded_by(SHAPES.fetch_add(1, Ordering::Relaxed));
    // This builds the indexes.
    ask(&mut rng)?;
    let mut partial_pages = 0;
    let timings = Timings::of(REPEATS, |_| {
        partial_pages += usize::from(!ask(&mut rng)?);
        Ok(())
    })?;
    Ok(Shape {
        name: name.to_owned(),
        micros: timings.median(),
        scans: timings.median() / scan_time()?,
        partial_pages,
    })
}

/// Prints the best, the median and the worst of `shapes`, and any that is slow or was cut short.
pub(crate) fn report(title: &str, mut shapes: Vec<Shape>) {
    let describe = |shape: &Shape| {
        format!(
            "{:.0} µs, {:.2} scans ({})",
            shape.micros, shape.scans, shape.name
        )
    };
    shapes.sort_by(|a, b| a.scans.total_cmp(&b.scans));
    let places = [0, shapes.len() / 2, shapes.len() - 1];
    row(
        title,
        places.map(|place| describe(&shapes[place])).join("; "),
    );
    for shape in &shapes {
        if shape.scans > SLOW || shape.partial_pages > 0 {
            row(
                "",
                format_args!("{}, {} partial", describe(shape), shape.partial_pages),
            );
        }
    }
}
