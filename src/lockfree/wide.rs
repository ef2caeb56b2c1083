//! Running a loop with wider vector instructions than the build can assume.

/// Runs `kernel`, compiled for AVX2 where the processor has it. Mark the closure
/// `#[inline(always)]`.
///
/// Rust never fuses or reorders float operations, so both paths give the same bits.
#[inline(always)]
pub(crate) fn widest<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        #[target_feature(enable = "avx2,popcnt")]
        fn with_avx2<R>(kernel: impl FnOnce() -> R) -> R {
            kernel()
        }
        // SAFETY: the processor has both.
        return unsafe { with_avx2(kernel) };
    }
    kernel()
}
