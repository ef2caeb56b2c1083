//! A version word that makes several atomics read as one value.

use super::sync::{AtomicU32, Ordering, back_off, fence};

/// Odd while a write is under way. Readers write nothing and never hold up a writer.
#[derive(Default)]
pub(crate) struct SeqLock(AtomicU32);

impl SeqLock {
    /// Runs `update` with other writers excluded. It must not block or panic.
    #[inline]
    pub(crate) fn write(&self, update: impl FnOnce()) {
        let mut attempts = 0;
        let version = loop {
            // Relaxed: only a guess for the exchange below.
            let version = self.0.load(Ordering::Relaxed) & !1;
            // Acquire: see what the previous writer stored.
            match self.0.compare_exchange(
                version,
                version | 1,
                Ordering::Acquire,
                Ordering::Relaxed,
            ) {
                Ok(_) => break version,
                Err(_) => back_off(&mut attempts),
            }
        };
        // Release: a reader that sees any store of `update` also sees the odd version.
        fence(Ordering::Release);
        update();
        // Release: publishes the stores of `update`.
        self.0.store(version.wrapping_add(2), Ordering::Release);
    }

    /// Repeats `load` until no write overlapped it. `load` must tolerate torn values.
    #[inline]
    pub(crate) fn read<R>(&self, load: impl Fn() -> R) -> R {
        let mut attempts = 0;
        loop {
            // Acquire: pairs with the store that ends a write.
            let before = self.0.load(Ordering::Acquire);
            if before & 1 == 0 {
                let value = load();
                // Acquire: pairs with the writer's fence, and orders the Relaxed recheck.
                fence(Ordering::Acquire);
                if self.0.load(Ordering::Relaxed) == before {
                    return value;
                }
            }
            back_off(&mut attempts);
        }
    }
}
