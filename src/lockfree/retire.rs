//! Freeing a box once no reader can hold it.

use super::sync::Guard;

struct Retired<T: ?Sized>(*mut T);

// SAFETY: the pointer is only used to drop a `T: Send`.
unsafe impl<T: ?Sized + Send> Send for Retired<T> {}

impl<T: ?Sized> Drop for Retired<T> {
    fn drop(&mut self) {
        // SAFETY: `retire`'s caller gave up the box, and every reader has unpinned since.
        drop(unsafe { Box::from_raw(self.0) });
    }
}

/// Frees `boxed` after the current readers have gone.
///
/// # Safety
/// `boxed` came from `Box::into_raw`, is retired once, and cannot be reached by a thread that
/// pins from now on.
pub(super) unsafe fn retire<T: ?Sized + Send + 'static>(boxed: *mut T, guard: &Guard) {
    let retired = Retired(boxed);
    guard.defer(move || drop(retired));
}
