//! Threads for the work that may block, so that the runtime's never do.

use super::error::{ApiError, Result};
use crossbeam_channel::{Sender, bounded};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use tokio::sync::oneshot;

type Job<App> = Box<dyn FnOnce(&App) + Send>;

/// Some threads, and a bounded queue of jobs for them. Dropping it finishes those.
pub(super) struct Pool<App> {
    name: &'static str,
    /// Taken only when the pool is dropped.
    queue: Option<Sender<Job<App>>>,
    threads: Vec<JoinHandle<()>>,
}

impl<App: Send + Sync + 'static> Pool<App> {
    pub(super) fn start(
        name: &'static str,
        app: &Arc<App>,
        threads: usize,
        waiting: usize,
    ) -> std::io::Result<Self> {
        let (queue, jobs) = bounded::<Job<App>>(waiting);
        let spawn = |_| {
            let app = Arc::clone(app);
            let jobs = jobs.clone();
            std::thread::Builder::new()
                .name(format!("ebb-{name}"))
                .spawn(move || {
                    for job in jobs {
                        // A panic has been printed, and `run` answers its request with an error.
                        let _reported = catch_unwind(AssertUnwindSafe(|| job(&app)));
                    }
                })
        };
        Ok(Self {
            name,
            queue: Some(queue),
            threads: (0..threads).map(spawn).collect::<std::io::Result<_>>()?,
        })
    }

    /// Runs `work` on one of the threads, or refuses it at once if the queue is full.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&App) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, outcome) = oneshot::channel();
        let job: Job<App> = Box::new(move |app| {
            let _client_may_have_gone = sender.send(work(app));
        });
        let queued = self.queue.as_ref().map(|queue| queue.try_send(job).is_ok());
        if queued != Some(true) {
            return Err(ApiError::overloaded(&format!(
                "the queue for {}",
                self.name
            )));
        }
        let panicked = |_| {
            Err(ApiError::internal(
                "the request met a bug; please report it",
            ))
        };
        outcome.await.unwrap_or_else(panicked)
    }
}

impl<App> Drop for Pool<App> {
    fn drop(&mut self) {
        self.queue = None;
        for thread in self.threads.drain(..) {
            let _panics_are_caught_inside = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use axum::http::StatusCode;
    use std::sync::Barrier;
    use std::task::{Context, Poll, Waker};

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_a_panic_costs_only_its_own_request() {
        let barrier = Arc::new(Barrier::new(2));
        let pool = Pool::start("tests", &barrier, 1, 1).expect("a thread");
        let mut context = Context::from_waker(Waker::noop());
        let mut running = Box::pin(pool.run(|barrier| -> Result<()> {
            barrier.wait();
            barrier.wait();
            panic!("on purpose");
        }));
        assert!(running.as_mut().poll(&mut context).is_pending());
        barrier.wait();
        let mut waiting = Box::pin(pool.run(|_| Ok(2)));
        assert!(waiting.as_mut().poll(&mut context).is_pending());

        let refused = Box::pin(pool.run(|_| Ok(3))).as_mut().poll(&mut context);
        barrier.wait();
        let status = refused.map(|outcome| outcome.map_err(|error| error.status));
        assert_eq!(status, Poll::Ready(Err(StatusCode::TOO_MANY_REQUESTS)));
        let panicked = running.await.map_err(|error| error.status);
        assert_eq!(panicked, Err(StatusCode::INTERNAL_SERVER_ERROR));
        assert_eq!(waiting.await.ok(), Some(2));
    }
}
