//! The engine's own files, over loom's primitives.

#[path = "../../../../src/lockfree/append.rs"]
pub(crate) mod append;
#[path = "../../../../src/lockfree/atomic_f64.rs"]
mod atomic_f64;
#[path = "../../../../src/lockfree/heap.rs"]
mod heap;
#[path = "../../../../src/lockfree/paged.rs"]
mod paged;
#[path = "../../../../src/lockfree/prefetch.rs"]
mod prefetch;
#[path = "../../../../src/lockfree/radix/mod.rs"]
pub(crate) mod radix;
#[path = "../../../../src/lockfree/retire.rs"]
mod retire;
#[path = "../../../../src/lockfree/seqlock.rs"]
mod seqlock;
#[path = "../../../../src/lockfree/slots.rs"]
pub(crate) mod slots;
#[path = "sync.rs"]
pub(crate) mod sync;
#[path = "../../../../src/lockfree/text.rs"]
pub(crate) mod text;

pub(crate) use atomic_f64::AtomicF64;
pub(crate) use seqlock::SeqLock;
