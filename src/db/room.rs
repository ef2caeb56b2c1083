//! Responding to the level of memory.

use super::Engine;
use crate::model::MINUTE;
use crate::runtime::{self, Memory, MemoryLevel, Task};
use crate::state::CheckpointTasks;
use std::cell::Cell;
use std::sync::atomic::Ordering;

/// Rounds of saving and evicting with the writers held, before new items are refused.
const ROUNDS: usize = 3;

/// What has changed since the last checkpoint can only be evicted after the next.
fn is_worth_saving(memory: &Memory) -> bool {
    memory.evictable() + memory.queues > memory.budget / 50
}

impl Engine {
    pub(super) fn memory(&self) -> Memory {
        let queues = self.write_queue.in_flight() + self.write_queue.unsaved();
        Memory::measure(self.config.budget, &self.state, &self.indexes, queues)
    }

    /// Returns what is in use afterwards.
    pub(super) fn make_room(&self) -> Memory {
        let before = self.memory();
        if before.level() == MemoryLevel::Roomy {
            self.frozen.store(false, Ordering::Relaxed);
            if before.excess() == 0 {
                runtime::promote(&self.state);
            }
            return before;
        }
        self.evict();
        if self.memory().level() >= MemoryLevel::Pressed {
            self.drop_idle_indexes();
        }
        let memory = self.memory();
        crate::lockfree::trim_heap();
        let full = memory.level() == MemoryLevel::Full;
        if !self.frozen.swap(full, Ordering::Relaxed) && full {
            let used = memory.total();
            let budget = memory.budget;
            tracing::warn!(
                used,
                budget,
                "the memory budget is full; new items and users are refused"
            );
        }
        self.write_queue.resume();
        memory
    }

    /// It may leave the writers held.
    fn evict(&self) {
        let held = Cell::new(false);
        // A sweep takes turns with the writer, who could fill the budget before it ends.
        let watch = || {
            let memory = self.memory();
            let pressed = memory.level() >= MemoryLevel::Pressed && is_worth_saving(&memory);
            if pressed && !held.replace(true) {
                self.write_queue.hold();
            }
            pressed
        };
        watch();
        let left = runtime::evict(&self.state, self.memory().excess(), || _ = watch());
        // Once the writers are held, it is worth going on until there is room for a good many of
        // their writes.
        let mut due = watch() || held.get() && left > 0;
        if !due && left > 0 && is_worth_saving(&self.memory()) {
            self.scheduler.request(Task::Checkpoint);
        }
        for _ in 0..ROUNDS {
            if !due || self.checkpoint(CheckpointTasks::default(), false).is_err() {
                return;
            }
            runtime::evict(&self.state, self.memory().excess(), || ());
            due = watch();
        }
    }

    fn drop_idle_indexes(&self) {
        for index in self.indexes.search_indexes() {
            index.shrink();
        }
        // Once a minute, or an index would be dropped and rebuilt between two queries.
        let now = self.now();
        if now.distance(self.monitor.lock().aged) >= MINUTE {
            self.monitor.lock().aged = now;
            let _gate = self.state.lock_writer();
            self.indexes.age(2);
        }
    }
}
