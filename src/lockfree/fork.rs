//! Hearing of a fork without asking the system on every call.

/// Has `handler` run in every child that this process forks from now on. It may only use atomics.
pub(crate) fn on_fork(handler: extern "C" fn()) -> std::io::Result<()> {
    // SAFETY: it only stores the pointer, which is to a safe function that lasts as long as the
    // program.
    match unsafe { libc::pthread_atfork(None, None, Some(handler)) } {
        0 => Ok(()),
        code => Err(std::io::Error::from_raw_os_error(code)),
    }
}
