//! Keeping within the memory budget: evicting, dropping indexes and, last, refusing to grow.

use super::checkpoints::Pace;
use crate::db::engine::Engine;
use crate::model::MINUTE;
use crate::runtime::{self, Memory, MemoryLevel, Task};
use crate::state::CheckpointTasks;
use std::cell::Cell;
use std::sync::atomic::Ordering;

/// Rounds of checkpointing and evicting with the writers held, before new items are refused.
const ROUNDS: usize = 3;
/// A checkpoint is taken for the sake of memory if it could free this part of the budget: a
/// fiftieth.
const WORTH_SAVING_DIVISOR: usize = 50;
/// Under memory pressure, an index is dropped after this many rounds of housekeeping without a
/// query.
const IDLE_ROUNDS: u32 = 2;

/// Whether a checkpoint would help. What has changed since the last one can only be evicted after
/// the next.
fn is_worth_saving(memory: &Memory) -> bool {
    memory.evictable() + memory.queues > memory.budget / WORTH_SAVING_DIVISOR
}

impl Engine {
    pub(in crate::db) fn memory(&self) -> Memory {
        let queues = self.write_queue.in_flight() + self.write_queue.unsaved();
        let mut memory = Memory::measure(self.config.budget, &self.state, &self.indexes, queues);
        // Like an index, what a backfill, a relearning or a handover holds cannot be evicted.
        memory.indexes += self.state.handover_counts.bytes.get() as usize;
        memory.indexes += self.backfill_bytes.load(Ordering::Relaxed);
        memory.indexes += self.relearning_bytes.load(Ordering::Relaxed);
        memory
    }

    /// Whether memory is so short that what has changed must be saved, so that it can be evicted.
    pub(super) fn needs_saving_for_memory(&self) -> bool {
        let memory = self.memory();
        memory.level() >= MemoryLevel::Pressed && is_worth_saving(&memory)
    }

    /// Frees memory if too much is in use, and returns what is in use afterwards.
    pub(super) fn make_room(&self) -> Memory {
        let before = self.memory();
        if before.level() == MemoryLevel::Roomy {
            self.is_memory_full.store(false, Ordering::Relaxed);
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

        let is_full = memory.level() == MemoryLevel::Full;
        let was_full = self.is_memory_full.swap(is_full, Ordering::Relaxed);
        if is_full && !was_full {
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

    /// Evicts entries, with checkpoints in between if those are needed. It may leave the writers
    /// held.
    fn evict(&self) {
        let are_writers_held = Cell::new(false);
        // Eviction takes turns with the writers, who could fill the budget before it ends.
        let hold_writers_if_pressed = || {
            let is_pressed = self.needs_saving_for_memory();
            if is_pressed && !are_writers_held.replace(true) {
                self.write_queue.hold();
            }
            is_pressed
        };
        hold_writers_if_pressed();
        let excess = runtime::evict(&self.state, self.memory().excess(), || {
            hold_writers_if_pressed();
        });

        // Once the writers are held, it is worth going on until there is room for a good many of
        // their writes.
        let mut needs_checkpoint =
            hold_writers_if_pressed() || (are_writers_held.get() && excess > 0);
        if !needs_checkpoint && excess > 0 && is_worth_saving(&self.memory()) {
            self.scheduler.request(Task::Checkpoint);
        }
        for _ in 0..ROUNDS {
            if !needs_checkpoint {
                return;
            }
            if self
                .checkpoint(CheckpointTasks::default(), Pace::FullSpeed)
                .is_err()
            {
                return;
            }
            runtime::evict(&self.state, self.memory().excess(), || ());
            needs_checkpoint = hold_writers_if_pressed();
        }
    }

    fn drop_idle_indexes(&self) {
        for index in self.indexes.search_indexes() {
            index.shrink();
        }
        self.scheduler.request(Task::Text);
        // Once a minute, or an index would be dropped and rebuilt between two queries.
        let now = self.now();
        if now.distance(self.monitor.lock().indexes_dropped_at) >= MINUTE {
            self.monitor.lock().indexes_dropped_at = now;
            let _writer = self.state.lock_writer();
            self.indexes.age(IDLE_ROUNDS);
        }
    }
}
