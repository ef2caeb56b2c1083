//! An application's writes, with Redis doing the same work: it drops retries, and keeps scores,
//! what each user has seen, and their history.

use crate::redis::{Client, Server};
use crate::support::application::{Action, EVENTS, SPAN, batches, prepare, send_all};
use crate::support::*;
use crate::workload::{Forward, agree};
use crate::{rates, trending_at_landmark};
use ebbdb::Db;
use std::collections::HashMap;

/// As long as ebbdb's dedup window.
pub(crate) const ID_SECONDS: &str = "86400";

pub(crate) fn run() -> Outcome {
    heading("An application: 1M items, 100K users, 5M events of six kinds with ids");
    let directory = scratch()?;
    let db = Db::open(directory.path().join("ebb"))?;
    let start = db.now() - SPAN;
    let forward = Forward { landmark: start };
    prepare(&db, start)?;
    let ours = send_all(&db, start)?;
    let top = trending_at_landmark(&db, forward)?;
    db.shutdown()?;

    let mut of_redis = None;
    if let Some(server) = Server::start(directory.path())? {
        let mut client = server.connect()?;
        let seconds = seconds(|| {
            for numbers in batches() {
                let actions = numbers.map(|number| Action::new(number, start));
                send_batch(&mut client, actions.collect(), forward)?;
            }
            Ok(())
        })?;
        of_redis = Some(EVENTS as f64 / seconds);
        agree("the application", &top, &client.trending()?, 1.0)?;
        row(
            "Redis's resident memory, without the items",
            megabytes(client.resident_bytes()?),
        );
    }
    rates(
        "Durable batched signals, until learned from",
        ours,
        &[("Redis", of_redis)],
    );
    Ok(())
}

pub(crate) fn send_batch(client: &mut Client, actions: Vec<Action>, forward: Forward) -> Outcome {
    let new = drop_retries(client, actions)?;
    record(client, &new, forward)
}

/// One round trip. It is not atomic with the next, which only favours Redis.
fn drop_retries(client: &mut Client, actions: Vec<Action>) -> Outcome<Vec<Action>> {
    for action in &actions {
        client.queue(&["SET", &action.id, "1", "NX", "EX", ID_SECONDS])?;
    }
    let mut is_new = Vec::with_capacity(actions.len());
    client.send(|reply| is_new.push(reply == "OK"))?;
    let checked = actions.into_iter().zip(is_new);
    Ok(checked
        .filter_map(|(action, is_new)| is_new.then_some(action))
        .collect())
}

/// One round trip, with each item's scores summed first.
fn record(client: &mut Client, actions: &[Action], forward: Forward) -> Outcome {
    let mut sums = HashMap::<u32, [f64; 2]>::new();
    for action in actions {
        let [trending, top] = sums.entry(action.item).or_default();
        *trending += action.sign * forward.weight(action.time, 1.0);
        *top += action.sign;

        let Action {
            kind, item, user, ..
        } = action;
        let entry = format!("{kind} {item} {}", action.time.as_micros());
        client.queue(&["SADD", &format!("seen:{user}"), &item.to_string()])?;
        client.queue(&["RPUSH", &format!("history:{user}"), &entry])?;
    }
    for (item, [trending, top]) in sums {
        let item = item.to_string();
        client.queue(&["ZINCRBY", "trending", &trending.to_string(), &item])?;
        client.queue(&["ZINCRBY", "top", &top.to_string(), &item])?;
    }
    client.send(|_| ())
}
