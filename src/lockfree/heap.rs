//! Giving freed memory back to the system.

/// glibc keeps freed memory for the thread that had it, so without this, eviction would make room
/// for no other thread. Other allocators give it back by themselves.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is glibc's signature. It takes the allocator's own locks, and touches only free memory.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
