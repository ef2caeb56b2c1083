//! Telling a publisher what its batches did when this replica applied them.
//!
//! A message may be applied before the broker acknowledges it, so it is known by its id, and not
//! by its position.

use super::broker::unique;
use crate::model::{Receipt, Result};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use tokio::sync::oneshot;

/// What a batch did, from [`Replica::submit`](super::Replica::submit).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// Its position in the stream.
    pub position: u64,
    /// How many of its changes took effect, as in a [`Receipt`].
    pub applied: usize,
}

/// Where the outcome of one batch goes, if its publisher waits for that.
pub(super) type Recipient = Option<oneshot::Sender<Result<Receipt>>>;

/// The messages that this replica has sent and not yet applied. Each wait holds a share of the
/// replica's queue, which bounds them.
pub(super) struct Receipts {
    /// What the ids of its messages start with.
    prefix: String,
    /// By each message's serial number, a recipient for each of its batches.
    awaited: Mutex<BTreeMap<u64, Vec<Recipient>>>,
}

fn is_awaited(recipients: &[Recipient]) -> bool {
    recipients
        .iter()
        .flatten()
        .any(|recipient| !recipient.is_closed())
}

impl Receipts {
    pub(super) fn new() -> Self {
        Self {
            prefix: format!("{:016x}{:016x}-", unique(), unique()),
            awaited: Mutex::default(),
        }
    }

    /// Notes a message that is about to be sent, and returns its id.
    pub(super) fn expect(&self, serial: u64, recipients: Vec<Recipient>) -> String {
        let mut awaited = self.awaited.lock();
        // Waits end in the order in which they began, so those that were given up come first.
        while let Some(oldest) = awaited.first_entry()
            && !is_awaited(oldest.get())
        {
            oldest.remove();
        }
        awaited.insert(serial, recipients);
        format!("{}{serial}", self.prefix)
    }

    /// The recipients of a message's batches, in order. Another replica's has none.
    pub(super) fn claim(&self, message: &async_nats::Message) -> Option<Vec<Recipient>> {
        let id = message
            .headers
            .as_ref()?
            .get(async_nats::header::NATS_MESSAGE_ID)?;
        let serial = id.as_str().strip_prefix(&self.prefix)?.parse().ok()?;
        self.awaited.lock().remove(&serial)
    }
}
