//! The WAL thread: orders writes, and makes each group of them durable with one sync.

use super::request::CommitGroup;
use super::{Health, LeadWriter, Request};
use crate::model::{Durability, Sequence};
use crate::storage::Wal;
use crossbeam_channel::Receiver;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A group closes once it has this many bytes.
const GROUP_BYTES: usize = 1 << 20;
/// How long the thread stays awake after a group.
const LINGER: Duration = Duration::from_micros(40);

/// What the WAL thread runs on.
pub(crate) struct WalWriter {
    pub(crate) wal: Wal,
    pub(crate) requests: Receiver<Request>,
    pub(crate) writer: Arc<LeadWriter>,
    pub(crate) health: Arc<Health>,
    pub(crate) max_delay: Duration,
}

impl WalWriter {
    /// Runs until the queue is closed and empty. After a failure it goes on, answering with the
    /// error.
    pub(crate) fn run(mut self) {
        while let Some(first) = self.next() {
            let mut group = self.gather(first);
            group.first = self.wal.last().next();
            group.logged = self.health.guard(|| {
                if group.writes.is_empty() {
                    return Ok(());
                }
                self.wal.append(group.records())
            });
            // A checkpoint covers whole segments, so there is no cut without a new one.
            if matches!(group.then, Some(Request::Cut { .. }))
                && let Err(cause) = self.health.guard_allowing_shortage(|| self.wal.roll())
                && let Some(Request::Cut { promise, .. }) = group.then.take()
            {
                promise.complete(Err(cause));
            }
            self.writer.hand_over(group, self.requests.len());
        }
        self.writer.close();
    }

    /// Waits for a request. It spins briefly first, because a writer that has just been answered is
    /// often back before this thread could be put to sleep and woken.
    fn next(&self) -> Option<Request> {
        let started = Instant::now();
        while self.requests.is_empty() && started.elapsed() < LINGER {
            std::thread::yield_now();
        }
        self.requests.recv().ok()
    }

    /// Takes whatever arrived during the last sync. It waits for more only while the group has
    /// nothing but `Eventual` signals.
    fn gather(&self, first: Request) -> CommitGroup {
        let mut group = CommitGroup {
            writes: Vec::with_capacity(1 + self.requests.len()),
            then: None,
            first: Sequence::ZERO,
            logged: Ok(()),
            bytes: 0,
        };
        let mut next = Some(first);
        let mut strictest = Durability::Eventual;
        let mut deadline = None;
        while let Some(request) = next.take() {
            let Request::Write(write) = request else {
                group.then = Some(request);
                break;
            };
            strictest = strictest.stricter(write.record.durability);
            group.bytes += write.record.bytes.len();
            group.writes.push(write);
            next = match strictest {
                _ if group.bytes >= GROUP_BYTES => None,
                Durability::Immediate => None,
                Durability::Batched => self.requests.try_recv().ok(),
                Durability::Eventual => {
                    // The other half of the delay is left for the sync and the apply.
                    let deadline =
                        deadline.get_or_insert_with(|| Instant::now() + self.max_delay / 2);
                    self.requests.recv_deadline(*deadline).ok()
                }
            };
        }
        group
    }
}
