//! The load ladder, as a pure state machine.

use crate::model::{Load, Micros, SECOND, Timestamp};
use std::time::Duration;

/// How long a trigger must stay calm before its step is given back.
const HYSTERESIS: Micros = SECOND.times(10);

/// The readings of one trigger that matter to one step of the ladder.
struct Threshold {
    /// A reading above this raises the trigger to the step.
    raise: f64,
    /// A reading below this counts as calm.
    calm: f64,
}

/// One threshold for each step above normal.
type Thresholds = [Threshold; Load::ALL.len() - 1];

const QUEUE: Thresholds = [
    Threshold {
        raise: 0.5,
        calm: 0.25,
    },
    Threshold {
        raise: 0.8,
        calm: 0.4,
    },
    Threshold {
        raise: 0.999,
        calm: 0.5,
    },
];
const QUERY_P99_MS: Thresholds = [
    Threshold {
        raise: 40.0,
        calm: 20.0,
    },
    Threshold {
        raise: 80.0,
        calm: 40.0,
    },
    Threshold {
        raise: 200.0,
        calm: 100.0,
    },
];
/// Calm is not half the threshold here. Eviction stops a little under 80%, so a database that fills
/// its budget would never come down.
const MEMORY: Thresholds = [
    Threshold {
        raise: 0.8,
        calm: 0.8,
    },
    Threshold {
        raise: 0.9,
        calm: 0.85,
    },
    Threshold {
        raise: 0.95,
        calm: 0.9,
    },
];

/// One reading of the three triggers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pressure {
    /// The share of the write queue in use.
    pub(crate) queue: f64,
    pub(crate) query_p99: Duration,
    /// The share of the budget in use, after eviction has done what it can.
    pub(crate) memory: f64,
}

/// The step that one of the three readings calls for.
#[derive(Clone, Copy, Debug, Default)]
struct Trigger {
    /// From 0, which is normal.
    step: usize,
    calm_since: Option<Timestamp>,
}

impl Trigger {
    fn observe(&mut self, reading: f64, thresholds: &Thresholds, now: Timestamp) {
        let passed = thresholds
            .iter()
            .take_while(|threshold| reading > threshold.raise);
        let called_for = passed.count();
        let is_calm = called_for < self.step && reading < thresholds[self.step - 1].calm;
        if !is_calm {
            self.step = self.step.max(called_for);
            self.calm_since = None;
            return;
        }
        let calm_since = *self.calm_since.get_or_insert(now);
        if now.since(calm_since) >= HYSTERESIS {
            self.step -= 1;
            self.calm_since = None;
            // The calm that gave back this step counts toward the next from now on.
            self.observe(reading, thresholds, now);
        }
    }
}

/// Goes up at once, and down one step for each ten calm seconds. It stands at its highest trigger.
#[derive(Debug, Default)]
pub(crate) struct LoadLadder {
    queue: Trigger,
    queries: Trigger,
    memory: Trigger,
}

impl LoadLadder {
    pub(crate) fn observe(&mut self, pressure: Pressure, now: Timestamp) -> Load {
        self.queue.observe(pressure.queue, &QUEUE, now);
        self.queries.observe(
            pressure.query_p99.as_secs_f64() * 1000.0,
            &QUERY_P99_MS,
            now,
        );
        self.memory.observe(pressure.memory, &MEMORY, now);
        self.load()
    }

    /// With nothing queued the burst of writes is over, so the queue's steps are given back at
    /// once.
    pub(crate) fn drained(&mut self) -> Load {
        self.queue = Trigger::default();
        self.load()
    }

    fn load(&self) -> Load {
        Load::ALL[self.queue.step.max(self.queries.step).max(self.memory.step)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each trigger, a reading just past each threshold.
    fn past_thresholds() -> [[Pressure; 3]; 3] {
        let calm = Pressure::default();
        [
            [0.51, 0.81, 1.0].map(|queue| Pressure { queue, ..calm }),
            [41, 81, 201].map(|ms| Pressure {
                query_p99: Duration::from_millis(ms),
                ..calm
            }),
            [0.81, 0.91, 0.96].map(|memory| Pressure { memory, ..calm }),
        ]
    }

    #[test]
    fn every_trigger_climbs_at_once_from_any_lower_step() {
        for readings in past_thresholds() {
            for from in 0..3 {
                for to in from..3 {
                    let mut ladder = LoadLadder::default();
                    assert_eq!(
                        ladder.observe(readings[from], Timestamp::EPOCH),
                        Load::ALL[from + 1]
                    );
                    assert_eq!(
                        ladder.observe(readings[to], Timestamp(1)),
                        Load::ALL[to + 1]
                    );
                }
            }
        }
        let at_the_thresholds = Pressure {
            queue: 0.5,
            query_p99: Duration::from_millis(40),
            memory: 0.8,
        };
        assert_eq!(
            LoadLadder::default().observe(at_the_thresholds, Timestamp::EPOCH),
            Load::Normal
        );
    }

    #[test]
    fn each_step_down_takes_ten_calm_seconds() {
        for readings in past_thresholds() {
            let mut ladder = LoadLadder::default();
            ladder.observe(readings[2], Timestamp::EPOCH);
            for second in 1..=35 {
                let expected = Load::ALL[3_usize.saturating_sub((second - 1) / 10)];
                assert_eq!(
                    ladder.observe(Pressure::default(), Timestamp::from_secs(second as i64)),
                    expected,
                    "at {second} s"
                );
            }
        }
    }

    #[test]
    fn a_reading_above_half_the_threshold_restarts_the_wait() {
        let queue = |queue| Pressure {
            queue,
            ..Pressure::default()
        };
        let mut ladder = LoadLadder::default();
        let readings = [
            (0.6, 0),
            (0.1, 1),
            (0.3, 10),
            (0.1, 11),
            (0.1, 20),
            (0.1, 21),
        ];
        let loads = readings
            .map(|(share, second)| ladder.observe(queue(share), Timestamp::from_secs(second)));
        assert_eq!(loads[..5], [Load::Elevated; 5]);
        assert_eq!(loads[5], Load::Normal);
    }

    #[test]
    fn a_drained_queue_gives_back_only_what_it_took() {
        let mut ladder = LoadLadder::default();
        assert_eq!(
            ladder.observe(
                Pressure {
                    queue: 1.0,
                    memory: 0.85,
                    ..Pressure::default()
                },
                Timestamp::EPOCH
            ),
            Load::Critical
        );
        assert_eq!(ladder.drained(), Load::Elevated);
    }
}
