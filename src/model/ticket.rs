//! The result of work that another thread is doing.

use super::{Error, Process, Result};
use parking_lot::{Condvar, Mutex};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

struct State<T> {
    /// Set when the work is done, and taken by the ticket's holder.
    result: Option<Result<T>>,
    /// The task that awaits the ticket, if one does.
    waker: Option<Waker>,
}

struct Shared<T> {
    state: Mutex<State<T>>,
    done: Condvar,
    /// Where the work is being done. In a forked child, the result is an error at once.
    process: Process,
}

/// A write or query in flight. Wait for it, or `.await` it on any runtime.
///
/// Dropping a ticket does not cancel the work.
#[must_use = "only the ticket says whether the work succeeded"]
pub struct Ticket<T>(Arc<Shared<T>>);

/// The other end of a [`Ticket`]. If it is dropped with no result, it gives the holder an error
/// instead of a hang.
pub(crate) struct Promise<T>(Option<Arc<Shared<T>>>);

impl<T> Ticket<T> {
    pub(crate) fn new() -> (Promise<T>, Self) {
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                result: None,
                waker: None,
            }),
            done: Condvar::new(),
            process: Process::current(),
        });
        (Promise(Some(Arc::clone(&shared))), Self(shared))
    }

    /// Whether [`Ticket::wait`] would return at once.
    pub fn is_done(&self) -> bool {
        !self.0.process.is_current() || self.0.state.lock().result.is_some()
    }

    /// Blocks until the work is done.
    pub fn wait(self) -> Result<T> {
        self.0.process.check()?;
        let mut state = self.0.state.lock();
        loop {
            match state.result.take() {
                Some(result) => return result,
                None => self.0.done.wait(&mut state),
            }
        }
    }

    /// Blocks for at most `timeout`, and says whether the work is done.
    pub fn wait_for(&self, timeout: Duration) -> bool {
        if !self.0.process.is_current() {
            return true;
        }
        let mut state = self.0.state.lock();
        self.0
            .done
            .wait_while_for(&mut state, |state| state.result.is_none(), timeout);
        state.result.is_some()
    }
}

impl<T> Future for Ticket<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        self.0.process.check()?;
        let mut state = self.0.state.lock();
        if let Some(result) = state.result.take() {
            return Poll::Ready(result);
        }
        state.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

impl<T> std::fmt::Debug for Ticket<T> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Ticket")
            .field("done", &self.is_done())
            .finish()
    }
}

impl<T> Promise<T> {
    pub(crate) fn complete(mut self, result: Result<T>) {
        self.settle(|| result);
    }

    fn settle(&mut self, result: impl FnOnce() -> Result<T>) {
        let Some(shared) = self.0.take() else { return };
        let mut state = shared.state.lock();
        state.result = Some(result());
        let waker = state.waker.take();
        drop(state);
        shared.done.notify_all();
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.settle(|| {
            Err(if std::thread::panicking() {
                Error::panicked(&"it dropped this work")
            } else {
                Error::Closed
            })
        });
    }
}
