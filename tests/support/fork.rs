//! Running part of a test in a forked child.
#![allow(unsafe_code, reason = "there is no safe way to fork")]

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Gives `value` to `check` in a child, and back to the caller once that has passed.
pub(crate) fn in_child<T>(value: T, check: impl FnOnce(T)) -> T {
    // SAFETY: the child only allocates, which the C library allows after a fork, and ends without
    // returning.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    if child == 0 {
        // SAFETY: it only sets a timer, which ends a child that hangs.
        unsafe { libc::alarm(120) };
        let passed = catch_unwind(AssertUnwindSafe(|| check(value))).is_ok();
        // SAFETY: it ends the process, and runs none of the parent's exit handlers.
        unsafe { libc::_exit(i32::from(!passed)) };
    }
    let mut status = 0;
    // SAFETY: the pointer is to a live integer.
    assert_eq!(unsafe { libc::waitpid(child, &raw mut status, 0) }, child);
    assert_eq!(status, 0, "the child failed, or hung");
    value
}
