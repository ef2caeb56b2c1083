//! Running in someone else's process: threads, background work, load and memory.

mod ladder;
mod latency;

mod memory;
mod scheduler;
mod shutdown_step;
mod threads;
mod throttle;

pub use latency::Percentiles;
pub use memory::Memory;

pub(crate) use ladder::{LoadLadder, Pressure};
pub(crate) use latency::{Histogram, Latencies};
pub(crate) use memory::{MemoryBudget, MemoryLevel, evict, expire_buckets, promote};
pub(crate) use scheduler::{Pool, Scheduler, Task, TaskOutcome};
pub(crate) use shutdown_step::ShutdownStep;
pub(crate) use threads::Threads;
pub(crate) use throttle::TokenBucket;
