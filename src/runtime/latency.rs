//! Counting latencies, to within an eighth, in a fixed space.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

/// Buckets for each power of two of microseconds.
const PER_DOUBLING: u64 = 8;
/// Enough for about 19 hours.
const BUCKETS: usize = PER_DOUBLING as usize * 34;

/// How many threads can record at once without sharing memory.
const STRIPES: usize = 64;

/// The bucket of a latency. The first sixteen are a microsecond wide, and the width doubles after
/// each further eight.
#[inline]
fn bucket_of(micros: u64) -> usize {
    let log_width = (micros | PER_DOUBLING).ilog2() - PER_DOUBLING.ilog2();
    let bucket = u64::from(log_width) * PER_DOUBLING + (micros >> log_width);
    (bucket as usize).min(BUCKETS - 1)
}

/// The latency at which a bucket ends.
fn end_of(bucket: usize) -> Duration {
    let bucket = bucket as u64;
    let log_width = (bucket / PER_DOUBLING).saturating_sub(1);
    let widths_from_zero = bucket - log_width * PER_DOUBLING + 1;
    Duration::from_micros(widths_from_zero << log_width)
}

/// Latencies since the database was opened. Each is rounded up, by at most an eighth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Percentiles {
    /// How many calls were timed.
    pub count: u64,
    /// The median.
    pub p50: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The 99.9th percentile.
    pub p999: Duration,
}

/// The counts of some threads, on cache lines of their own.
#[repr(align(128))]
struct Stripe {
    buckets: [AtomicU64; BUCKETS],
    /// How many times one of those threads has recorded. Two that share it may count as one.
    activity: AtomicU64,
}

/// A histogram that any thread can add to. Accesses are relaxed, since it holds only statistics.
///
/// Threads take the stripes in turn, so they seldom write to the same memory.
pub(crate) struct Latencies(Box<[Stripe]>);

/// How many threads were given a number before this one.
#[inline]
fn thread_number() -> usize {
    static NUMBERED: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        // Relaxed: any number will do.
        static NUMBER: usize = NUMBERED.fetch_add(1, Ordering::Relaxed);
    }
    NUMBER.with(|&number| number)
}

impl Default for Latencies {
    fn default() -> Self {
        let stripe = |_| Stripe {
            buckets: std::array::from_fn(|_| AtomicU64::new(0)),
            activity: AtomicU64::new(0),
        };
        Self((0..STRIPES).map(stripe).collect())
    }
}

impl Latencies {
    #[inline]
    pub(crate) fn record(&self, latency: Duration) {
        let bucket = bucket_of(latency.as_micros() as u64);
        let stripe = &self.0[thread_number() % STRIPES];
        stripe.buckets[bucket].fetch_add(1, Ordering::Relaxed);
        let activity = stripe.activity.load(Ordering::Relaxed);
        stripe.activity.store(activity + 1, Ordering::Relaxed);
    }

    /// A number that changes when something is recorded. It is far quicker to read than the counts.
    pub(crate) fn activity(&self) -> u64 {
        let of_stripe = |stripe: &Stripe| stripe.activity.load(Ordering::Relaxed);
        self.0.iter().map(of_stripe).sum()
    }

    pub(crate) fn snapshot(&self) -> Histogram {
        let mut counts = vec![0; BUCKETS];
        for stripe in &self.0 {
            for (sum, count) in counts.iter_mut().zip(&stripe.buckets) {
                *sum += count.load(Ordering::Relaxed);
            }
        }
        Histogram(counts)
    }
}

/// The counts of [`Latencies`] at one moment.
#[derive(Clone, Default)]
pub(crate) struct Histogram(Vec<u64>);

impl Histogram {
    /// What has been recorded since `earlier`.
    pub(crate) fn since(&self, earlier: &Self) -> Self {
        let mut counts = self.0.clone();
        for (count, before) in counts.iter_mut().zip(&earlier.0) {
            *count -= before;
        }
        Self(counts)
    }

    pub(crate) fn percentiles(&self) -> Percentiles {
        let count = self.0.iter().sum::<u64>();
        if count == 0 {
            return Percentiles::default();
        }
        Percentiles {
            count,
            p50: self.latency_of_rank(0.5 * count as f64),
            p99: self.latency_of_rank(0.99 * count as f64),
            p999: self.latency_of_rank(0.999 * count as f64),
        }
    }

    /// The end of the bucket in which the running count reaches `rank`.
    fn latency_of_rank(&self, rank: f64) -> Duration {
        let mut so_far = 0;
        for (bucket, count) in self.0.iter().enumerate() {
            so_far += count;
            if so_far as f64 >= rank {
                return end_of(bucket);
            }
        }
        Duration::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_at_most_an_eighth_high() {
        let latencies = Latencies::default();
        let record_from = |first: u64| {
            for micros in (first..=100_000).step_by(2) {
                latencies.record(Duration::from_micros(micros));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| record_from(1));
            record_from(2);
        });
        let found = latencies.snapshot().percentiles();
        assert_eq!(found.count, 100_000);
        for (found, exact) in [
            (found.p50, 50_000.0),
            (found.p99, 99_000.0),
            (found.p999, 99_900.0),
        ] {
            assert!(
                (1.0..=1.125).contains(&(found.as_micros() as f64 / exact)),
                "{found:?} for {exact}"
            );
        }
    }
}
