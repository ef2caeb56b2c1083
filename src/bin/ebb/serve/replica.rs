//! Serving as one of several replicas of a NATS stream.

use super::log::{Applied, Log, Pending, ReplicaStatus};
use crate::args::{Replication, Usage};
use crate::output;
use anyhow::{Result, bail};
use ebbdb::nats::{Link, Replica};
use ebbdb::{Batch, Db, Error};
use std::env;

/// The stream that the options name, if any.
pub(super) fn link(options: &Replication) -> Result<Option<Link>> {
    let Some(servers) = &options.nats else {
        return Ok(None);
    };
    let mut link = Link::new(servers, &options.stream)
        .copies(options.copies)
        .adopt(options.adopt);
    let secrets = ["EBB_NATS_TOKEN", "EBB_NATS_USER", "EBB_NATS_PASSWORD"];
    link = match (
        secrets.map(|name| env::var(name).ok()),
        &options.nats_credentials,
    ) {
        ([None, None, None], None) => link,
        ([None, None, None], Some(file)) => link.credentials_file(file),
        ([Some(token), None, None], None) => link.token(token),
        ([None, Some(user), Some(password)], None) => link.password(user, password),
        _ => bail!(Usage::new(
            "sign in to NATS in one way: with --nats-credentials, with EBB_NATS_TOKEN, or with \
             both EBB_NATS_USER and EBB_NATS_PASSWORD"
        )),
    };
    if let Some(file) = &options.nats_roots {
        link = link.root_certificates(file);
    }
    if let [certificate, key] = &options.nats_identity[..] {
        link = link.client_certificate(certificate, key);
    }
    Ok(Some(link))
}

/// Connects, and applies what the stream held by then, so that the first answers are not stale.
pub(super) fn start(db: &Db, link: Link) -> Result<Replica> {
    let replica = Replica::start(db, link)
        .map_err(|error| anyhow::Error::msg(error.to_string().replace("Link::adopt", "--adopt")))?;
    let head = replica.status().head;
    loop {
        match replica.wait_for(head)?.wait() {
            Err(Error::TimedOut { .. }) => {
                let applied = replica.status().applied;
                output::note(format_args!("Catching up: at message {applied} of {head}."));
            }
            outcome => return Ok(outcome.map(|()| replica)?),
        }
    }
}

impl Log for Replica {
    fn submit(&self, batch: &Batch) -> ebbdb::Result<Pending<Applied>> {
        let ticket = Replica::submit(self, batch)?;
        Ok(Box::pin(async {
            let written = ticket.await?;
            Ok(Applied {
                applied: written.applied,
                position: Some(written.position),
                ..Applied::default()
            })
        }))
    }

    fn reach(&self, position: u64) -> ebbdb::Result<Pending<()>> {
        Ok(Box::pin(self.wait_for(position)?))
    }

    fn replica_status(&self) -> Option<ReplicaStatus> {
        let status = self.status();
        Some(ReplicaStatus {
            position: status.applied,
            lag: status.lag(),
            delay_seconds: status.delay.as_secs_f64(),
            connected: status.connected,
            refused: status.refused,
            failure: status.failure.map(|error| error.to_string()),
        })
    }
}
