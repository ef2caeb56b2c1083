//! Asking jemalloc how much the whole process has allocated.

/// The bytes allocated, if jemalloc is the process's allocator.
#[cfg(feature = "jemalloc")]
pub(super) fn allocated() -> Option<usize> {
    use tikv_jemalloc_ctl::{epoch, stats};

    const PROBE_BYTES: usize = 64 << 20;
    static IS_THE_ALLOCATOR: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let read = || {
        // Its statistics are refreshed only when the epoch advances.
        epoch::advance().ok()?;
        stats::allocated::read().ok()
    };
    // Its count can be read whether or not it is the allocator, so see if it takes in a block that
    // is never touched.
    let is_the_allocator = IS_THE_ALLOCATOR.get_or_init(|| {
        let _probe = std::hint::black_box(Vec::<u8>::with_capacity(PROBE_BYTES));
        read().is_some_and(|allocated| allocated >= PROBE_BYTES)
    });
    if *is_the_allocator { read() } else { None }
}

#[cfg(not(feature = "jemalloc"))]
pub(super) fn allocated() -> Option<usize> {
    None
}
