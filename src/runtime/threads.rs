//! Named threads that are joined together.

use crate::model::{Error, Result};
use parking_lot::Mutex;
use std::thread::JoinHandle;

/// A set of threads.
#[derive(Default)]
pub(crate) struct Threads(Mutex<Vec<JoinHandle<()>>>);

impl Threads {
    /// Starts a thread, pinned to `core` if one is given.
    pub(crate) fn spawn(
        &self,
        name: String,
        core: Option<usize>,
        run: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        let pinned = move || {
            if let Some(id) = core
                && !core_affinity::set_for_current(core_affinity::CoreId { id })
            {
                tracing::warn!(core = id, "could not pin a thread");
            }
            run();
        };
        let handle = std::thread::Builder::new()
            .name(name.clone())
            .spawn(pinned)
            .map_err(|cause| Error::io("start the thread", name.as_ref(), cause))?;
        self.0.lock().push(handle);
        Ok(())
    }

    /// Waits for them all, and reports the first that panicked.
    pub(crate) fn join(&self) -> Result<()> {
        let handles = std::mem::take(&mut *self.0.lock());
        let mut outcome = Ok(());
        for handle in handles {
            if let Err(panic) = handle.join() {
                outcome = outcome.and(Err(Error::panicked(&*panic)));
            }
        }
        outcome
    }

    /// Refuses a core that this process may not run on.
    pub(crate) fn check_core(core: usize) -> Result<()> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let allowed: Vec<usize> = cores.iter().map(|core| core.id).collect();
        if allowed.contains(&core) {
            Ok(())
        } else {
            Err(Error::invalid(
                "core",
                format!("this process may run on {allowed:?}, and not on {core}"),
            ))
        }
    }
}
