//! An `f64` that threads can share.

use super::sync::{AtomicU64, Ordering};

/// A float stored as its bits. The default is zero.
///
/// Every access is `Relaxed`: a value stands alone, or a [`super::SeqLock`] orders it.
#[derive(Default)]
#[repr(transparent)]
pub(crate) struct AtomicF64(AtomicU64);

impl AtomicF64 {
    #[inline]
    pub(crate) fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Ordering::Relaxed))
    }

    #[inline]
    pub(crate) fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Ordering::Relaxed);
    }
}
