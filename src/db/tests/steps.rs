//! Stopping a backfill or a scrub between its steps, so that a test can act there.

use super::*;
use crossbeam_channel::{Receiver, Sender, bounded};

/// Only work on a thread of this name is stopped.
const THREAD: &str = "stepped";

/// Gets a message at each pause, and the work goes on when that is dropped.
pub(super) struct Stepper(Receiver<Sender<()>>);

impl Stepper {
    /// For the databases that `site` opens from now on.
    pub(super) fn new(site: &mut Site) -> Self {
        let (paused, pauses) = bounded(0);
        site.config.between_steps = Arc::new(move || {
            if std::thread::current().name() == Some(THREAD) {
                let (resume, resumed) = bounded::<()>(0);
                paused.send(resume).unwrap();
                resumed.recv().unwrap_err();
            }
        });
        Self(pauses)
    }

    /// Runs `work` on another thread, calls `meanwhile` between its steps, and counts those.
    pub(super) fn run<T: Send>(
        &self,
        work: impl FnOnce() -> T + Send,
        mut meanwhile: impl FnMut(),
    ) -> usize {
        let mut steps = 0;
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name(THREAD.into());
            let worker = thread.spawn_scoped(scope, work).unwrap();
            while !worker.is_finished() {
                if let Ok(_resumes_when_dropped) = self.0.recv_timeout(Duration::from_millis(1)) {
                    meanwhile();
                    steps += 1;
                }
            }
        });
        steps
    }
}
