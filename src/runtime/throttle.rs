//! The token bucket that keeps background writes from crowding out the log and queries.

use crate::model::Load;
use std::time::Duration;

/// Half a second of the rate may be spent at once.
const BURST_SECONDS: f64 = 0.5;

/// Under heavy load, the rate is divided by this.
const SLOWDOWN: f64 = 4.0;

/// Limits the bytes that are written each second.
pub(crate) struct TokenBucket {
    /// Bytes a second.
    rate: f64,
    /// Negative while in debt.
    tokens: f64,
    updated: Duration,
}

impl TokenBucket {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        let rate = bytes_per_second as f64;
        Self {
            rate,
            tokens: rate * BURST_SECONDS,
            updated: Duration::ZERO,
        }
    }

    /// Spends `bytes` at the time `now`, and returns how long to wait before writing more.
    pub(crate) fn spend(&mut self, bytes: usize, now: Duration, load: Load) -> Duration {
        let rate = if load >= Load::Degraded {
            self.rate / SLOWDOWN
        } else {
            self.rate
        };
        let earned = now.saturating_sub(self.updated).as_secs_f64() * rate;
        self.updated = now;
        self.tokens = (self.tokens + earned).min(self.rate * BURST_SECONDS) - bytes as f64;
        Duration::from_secs_f64((-self.tokens / rate).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_the_rate_or_a_quarter_of_it() {
        for (load, seconds) in [
            (Load::Normal, 9.5),
            (Load::Elevated, 9.5),
            (Load::Degraded, 38.0),
        ] {
            let mut bucket = TokenBucket::new(1000);
            let mut now = Duration::from_secs(60);
            for _ in 0..100 {
                now += bucket.spend(100, now, load);
            }
            assert!(
                (now.as_secs_f64() - 60.0 - seconds).abs() < 1e-3,
                "{load}: {now:?}"
            );
        }
    }
}
