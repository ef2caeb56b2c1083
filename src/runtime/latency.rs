//! Counting latencies, to within an eighth, in a fixed space.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Eight buckets for each power of two of microseconds, up to about 19 hours.
const BUCKETS: usize = 8 * 34;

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

/// Relaxed throughout: statistics.
pub(crate) struct Latencies([AtomicU64; BUCKETS]);

impl Default for Latencies {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Latencies {
    #[inline]
    pub(crate) fn record(&self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        let shift = (micros | 8).ilog2() - 3;
        self.0[((u64::from(shift) * 8 + (micros >> shift)) as usize).min(BUCKETS - 1)]
            .fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn snapshot(&self) -> Histogram {
        Histogram(
            self.0
                .iter()
                .map(|count| count.load(Ordering::Relaxed))
                .collect(),
        )
    }
}

#[derive(Clone, Default)]
pub(crate) struct Histogram(Vec<u64>);

impl Histogram {
    /// What has been recorded since `earlier`.
    pub(crate) fn since(&self, earlier: &Self) -> Self {
        Self(
            self.0
                .iter()
                .zip(earlier.0.iter().chain(std::iter::repeat(&0)))
                .map(|(now, then)| now - then)
                .collect(),
        )
    }

    pub(crate) fn percentiles(&self) -> Percentiles {
        let count = self.0.iter().sum::<u64>();
        let at = |share: f64| {
            let mut below = 0;
            let reached = self.0.iter().position(|&here| {
                below += here;
                below as f64 >= share * count as f64
            });
            let bucket = reached.filter(|_| count > 0).map(|bucket| bucket as u64);
            Duration::from_micros(bucket.map_or(0, |bucket| {
                if bucket < 16 {
                    bucket + 1
                } else {
                    (bucket % 8 + 9) << (bucket / 8 - 1)
                }
            }))
        };
        Percentiles {
            count,
            p50: at(0.5),
            p99: at(0.99),
            p999: at(0.999),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_at_most_an_eighth_high() {
        let latencies = Latencies::default();
        for micros in 1..=100_000 {
            latencies.record(Duration::from_micros(micros));
        }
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
