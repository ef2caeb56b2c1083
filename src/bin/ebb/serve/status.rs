//! Statistics, metrics and health.

use super::app::App;
use super::error::{ApiError, Result};
use super::log::ReplicaStatus;
use super::metrics::{Traffic, metric};
use crate::json;
use schemars::JsonSchema;
use serde::Serialize;

/// What `ebb stats` prints, and what only a running server has.
#[derive(Serialize, JsonSchema)]
pub(super) struct ServerStats {
    #[serde(flatten)]
    database: json::Stats,
    /// normal, elevated, degraded or critical.
    load: String,
    /// Why writes have stopped, if they have.
    failure: Option<String>,
    queued_writes: usize,
    /// Signals that personal feeds have yet to learn from.
    learning_lag: u64,
    /// Syncs of the log since the server started.
    syncs: u64,
    server: Traffic,
    #[serde(skip_serializing_if = "Option::is_none")]
    replica: Option<ReplicaStatus>,
}

pub(super) fn stats(app: &App) -> Result<ServerStats> {
    let stats = app.db.stats();
    Ok(ServerStats {
        database: json::Stats::new(&stats, &app.db),
        load: stats.load.to_string(),
        failure: stats.failure.map(|error| error.to_string()),
        queued_writes: stats.queued_writes,
        learning_lag: stats.learning_lag,
        syncs: stats.syncs,
        server: app.metrics.snapshot(),
        replica: app.log.replica_status(),
    })
}

pub(super) fn metrics(app: &App) -> String {
    let mut text = app.db.stats().to_prometheus() + &app.metrics.snapshot().to_prometheus();
    if let Some(replica) = app.log.replica_status() {
        let gauge = |name, help, value: u64| metric(name, "gauge", help, value);
        let has_stopped = replica.failure.is_some();
        text += &gauge(
            "replica_lag_messages",
            "Messages yet to apply.",
            replica.lag,
        );
        text += &gauge(
            "replica_connected",
            "1 if the broker answers.",
            replica.connected.into(),
        );
        text += &gauge(
            "replica_failed",
            "1 if the replica has stopped.",
            has_stopped.into(),
        );
    }
    text
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Health {
    /// Always ok.
    status: &'static str,
}

/// Anyone may ask, so it does not give the cause. A replica whose broker is down is healthy:
/// all the others are as badly off, and can still answer queries.
pub(super) fn health(app: &App) -> Result<Health> {
    let replica_failure = app.log.replica_status().and_then(|status| status.failure);
    if app.db.stats().failure.is_some() || replica_failure.is_some() {
        return Err(ApiError::unavailable(
            "writes have stopped; /v1/stats says why",
        ));
    }
    Ok(Health { status: "ok" })
}
