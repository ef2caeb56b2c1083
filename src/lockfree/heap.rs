//! Giving freed memory back to the system.

/// glibc keeps freed memory for the thread that had it, so without this, eviction would make room
/// for no other thread. Other allocators give it back by themselves.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the allocator's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Lets the system take back the whole pages among the `len` bytes at `start`. They then read as
/// zeros.
///
/// # Safety
/// The bytes are allocated, hold nothing that is needed, and are as valid when zero as they are
/// now.
pub(super) unsafe fn discard(start: *const u8, len: usize) {
    #[cfg(target_os = "linux")]
    {
        // SAFETY: it only reads a constant.
        let Ok(page @ 1..) = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }) else {
            return;
        };
        let skipped = start.addr().next_multiple_of(page) - start.addr();
        let whole = len.saturating_sub(skipped) / page * page;
        // SAFETY: the caller's promise, and the range is within theirs. A failure only keeps the
        // memory.
        unsafe {
            libc::madvise(
                start.wrapping_add(skipped).cast_mut().cast(),
                whole,
                libc::MADV_DONTNEED,
            )
        };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (start, len);
}
