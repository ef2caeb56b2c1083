//! The memory budget: how it is divided, how use is counted, and how room is made.

mod budget;
mod eviction;
mod jemalloc;
mod machine;
mod usage;

pub use usage::Memory;

pub(crate) use budget::MemoryBudget;
pub(crate) use eviction::{evict, expire_buckets, promote};
pub(crate) use usage::MemoryLevel;
