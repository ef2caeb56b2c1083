//! Concurrent building blocks that know nothing of ranking. All of the crate's `unsafe` is here.
//!
//! These files take their atomics and reclamation from [`sync`] alone, so `tests/models` can
//! compile them unchanged against loom. `specs/concurrency.md` lists every ordering.
#![allow(unsafe_code)]

mod append;
mod atomic_f64;
mod cache;
mod fork;
mod heap;
mod ordered;
mod paged;
mod prefetch;
mod radix;
mod retire;
mod seqlock;
#[cfg(feature = "vector")]
mod sign_codes;
mod simd;
mod slots;
pub(crate) mod sync;
#[cfg(test)]
mod tests;
mod text;
mod wide;
mod words;

pub(crate) use append::AppendList;
pub(crate) use atomic_f64::AtomicF64;
pub(crate) use cache::{ShardedCache, Verdict};
pub(crate) use fork::on_fork;
pub(crate) use heap::trim_heap;
pub(crate) use ordered::OrderedSet;
pub(crate) use paged::Paged;
pub(crate) use prefetch::{CACHE_LINE, prefetch};
pub(crate) use radix::RadixIndex;
pub(crate) use seqlock::SeqLock;
#[cfg(feature = "vector")]
pub(crate) use sign_codes::{
    Levels, ROWS_PER_BLOCK, SIGNS_PER_CHUNK, SignCodes, TOP_LEVEL, pack_bits,
};
pub(crate) use simd::{CODES_PER_WORD, CodeBlock, FloatBlock, at_least, keep_in_range, not_zero};
pub(crate) use slots::{Handle, SlotTable};
pub(crate) use sync::{Guard, collect, collect_patiently, pin};
pub(crate) use text::{AtomicText, INLINE_TEXT_BYTES};
pub(crate) use wide::widest;
pub(crate) use words::Words;
