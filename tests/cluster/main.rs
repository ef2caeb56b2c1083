//! Replicas against real NATS servers.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod elections;
#[path = "../support/fork.rs"]
mod fork;
#[cfg(feature = "serve")]
mod serve;
#[cfg(feature = "serve")]
#[path = "../support/server.rs"]
mod server;
mod servers;

use async_nats::jetstream::{self, stream::Stream};
use ebbdb::nats::{Link, Replica};
use ebbdb::{Batch, Db, Error, Item, Retrieve, Schema, Signal, SignalKind, Timestamp, Window};
use servers::Servers;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

fn link(servers: &Servers) -> Link {
    Link::new(servers.addresses(), "feed")
        .copies(servers.ports.len())
        .timeout(Duration::from_secs(60))
}

fn open(servers: &Servers, name: &str) -> Db {
    // So that a slow machine cuts no page short.
    let builder = Db::builder(servers.dir.path().join(name));
    builder
        .query_budget(Duration::from_secs(600))
        .load_shedding(false)
        .open()
        .unwrap()
}

fn view(item: &str) -> Batch {
    Batch::new().signal(Signal::new("view", item)).clone()
}

fn views(db: &Db, item: &str) -> u64 {
    db.signal_count(item, "view", Window::AllTime).unwrap()
}

/// Waits until the replica has applied the message at `position`.
fn catch_up(replica: &Replica, position: u64) -> ebbdb::Result<()> {
    replica.wait_for(position).unwrap().wait()
}

/// Acts on the stream as its operator would.
fn operate<T>(servers: &Servers, act: impl AsyncFnOnce(jetstream::Context, Stream) -> T) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let address = format!("127.0.0.1:{}", servers.ports[0]);
        let context = jetstream::new(async_nats::connect(address).await.unwrap());
        let stream = context.get_stream("feed").await.unwrap();
        act(context, stream).await
    })
}

/// Stores a message that no replica can decode.
fn publish_junk(servers: &Servers) {
    operate(servers, async |context, _| {
        context
            .publish("ebbdb.feed", "junk".into())
            .await
            .unwrap()
            .await
            .unwrap()
    });
}

#[track_caller]
fn assert_stopped<T: std::fmt::Debug>(result: ebbdb::Result<T>, at: u64, words: &str) {
    let error = result.unwrap_err();
    assert!(
        matches!(error, Error::ReplicaStopped { position, .. } if position == at),
        "{error}"
    );
    assert!(error.to_string().contains(words), "{error}");
}

/// The replica that gets killed. It reports its position until then.
#[test]
#[ignore = "run as a child process by the failover test"]
fn doomed_replica() {
    let Ok(addresses) = std::env::var("EBB_SERVERS") else {
        return;
    };
    let db = Db::open(std::env::var("EBB_PATH").unwrap()).unwrap();
    let replica = Replica::start(
        &db,
        Link::new(addresses, "feed").timeout(Duration::from_secs(60)),
    )
    .unwrap();
    for position in 1.. {
        catch_up(&replica, position).unwrap();
        println!("\napplied {position}");
    }
}

#[test]
fn every_acknowledged_signal_counts_once_though_a_replica_and_the_leader_are_killed() {
    let mut servers = Servers::start(3, "").unwrap();
    let first = open(&servers, "first");
    let replica = Replica::start(&first, link(&servers)).unwrap();
    let mut doomed = Command::new(std::env::current_exe().unwrap())
        .args(["doomed_replica", "--ignored", "--nocapture"])
        .env("EBB_SERVERS", servers.addresses())
        .env("EBB_PATH", servers.dir.path().join("second"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut reports = BufReader::new(doomed.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let leader = operate(&servers, async |_, stream| {
        stream
            .cached_info()
            .cluster
            .clone()
            .unwrap()
            .leader
            .unwrap()
    });

    // No event ids: nothing but the stream's own exactly-once stands between a retry and a double
    // count.
    let mut rng = fastrand::Rng::with_seed(11);
    let mut expected = [0; 200];
    let mut last = 0;
    for round in 0..60 {
        let publish = |_| {
            let mut batch = Batch::new();
            for _ in 0..20 {
                let item = rng.usize(..200).min(rng.usize(..200));
                batch.signal(Signal::new("view", item.to_string()).user(rng.u32(..50)));
                expected[item] += 1;
            }
            replica.publish(&batch).unwrap()
        };
        let tickets: Vec<_> = (0..50).map(publish).collect();
        if round == 20 {
            assert!(reports.any(|line| line == format!("applied {last}")));
            doomed.kill().unwrap();
        } else if round == 30 {
            servers.kill(leader.parse().unwrap());
        }
        last = tickets
            .into_iter()
            .map(|ticket| ticket.wait().unwrap())
            .max()
            .unwrap();
    }
    assert!(!doomed.wait().unwrap().success());

    let second = open(&servers, "second");
    let revived = Replica::start(&second, link(&servers)).unwrap();
    for (db, replica) in [(&first, &replica), (&second, &revived)] {
        catch_up(replica, last).unwrap();
        assert_eq!(
            (0..200)
                .map(|item| views(db, &item.to_string()))
                .collect::<Vec<_>>(),
            expected
        );
        assert_eq!(replica.status().lag(), 0);
        assert_eq!(replica.status().refused, 0);
        db.flush().unwrap();
    }
    let now = first.now();
    for profile in ["trending", "top", "rising", "for_you"] {
        let ranking = |db: &Db| {
            let page = db
                .retrieve(Retrieve::profile(profile).user("7").limit(10).at(now))
                .unwrap();
            page.items
                .into_iter()
                .map(|hit| (hit.id, hit.score))
                .collect::<Vec<_>>()
        };
        assert_eq!(ranking(&first).len(), 10, "{profile}");
        assert_eq!(ranking(&first), ranking(&second), "{profile}");
    }
    let top = Retrieve::profile("top");
    let next = top
        .clone()
        .cursor(first.retrieve(top).unwrap().cursor.unwrap());
    assert_eq!(
        second.retrieve(next.clone()).unwrap().items,
        first.retrieve(next).unwrap().items
    );
}

#[test]
fn a_new_replica_starts_from_a_backup_and_never_skips_what_the_stream_has_lost() {
    let servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "first");
    let replica = Replica::start(&db, link(&servers)).unwrap();
    replica.write(&view("a")).unwrap();
    assert_eq!(views(&db, "a"), 1);
    assert!(matches!(
        db.signal(Signal::new("view", "a")),
        Err(Error::Replica { .. })
    ));
    for copy in ["second", "third"] {
        db.backup(servers.dir.path().join(copy)).unwrap();
    }
    let last = (0..3)
        .map(|_| replica.write(&view("a")).unwrap())
        .max()
        .unwrap();
    operate(&servers, async |_, stream| {
        stream.purge().sequence(2).await.unwrap()
    });

    let blank = open(&servers, "blank");
    assert_stopped(Replica::start(&blank, link(&servers)), 1, "no longer holds");
    assert_eq!(blank.replica_of(), None);
    let second = open(&servers, "second");
    catch_up(&Replica::start(&second, link(&servers)).unwrap(), last).unwrap();
    assert_eq!(views(&second, "a"), 4);

    operate(&servers, async |_, stream| {
        stream.delete_message(3).await.unwrap()
    });
    let third = open(&servers, "third");
    let caught_up = catch_up(&Replica::start(&third, link(&servers)).unwrap(), last);
    assert_stopped(caught_up, 3, "no longer holds");
    assert_eq!(views(&third, "a"), 2);

    drop(replica);
    operate(&servers, async |context, _| {
        context.delete_stream("feed").await.unwrap()
    });
    blank.signal(Signal::new("view", "b")).unwrap();
    let refusal = Replica::start(&blank, link(&servers)).unwrap_err();
    assert!(refusal.to_string().contains("adopt"), "{refusal}");
    Replica::start(&blank, link(&servers).adopt(true))
        .unwrap()
        .write(&view("b"))
        .unwrap();
    assert_eq!(views(&blank, "b"), 2);
    let refusal = Replica::start(&db, link(&servers)).unwrap_err();
    assert!(refusal.to_string().contains("is a replica of"), "{refusal}");
}

#[test]
fn a_message_that_cannot_be_decoded_stops_the_replica_at_its_position() {
    let servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "db");
    let replica = Replica::start(&db, link(&servers)).unwrap();
    replica.write(&view("a")).unwrap();
    publish_junk(&servers);
    assert_stopped(catch_up(&replica, 2), 2, "not published by ebbdb");
    assert_stopped(replica.publish(&view("a")), 2, "position 2");
    assert_eq!(replica.status().applied, 1);
    assert_eq!(replica.status().lag(), 1);
    assert_eq!(views(&db, "a"), 1);
}

#[test]
fn bad_batches_are_refused_before_publishing_or_passed_over_by_every_replica() {
    let mut servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "db");
    let replica = Replica::start(&db, link(&servers)).unwrap();
    assert!(matches!(
        replica.publish(Batch::new().signal(Signal::new("tip", "a"))),
        Err(Error::Unknown { .. })
    ));
    assert!(matches!(
        replica.publish(view("a").position("other", 1)),
        Err(Error::Invalid { .. })
    ));
    let large = Item::new("a").text("x".repeat(1 << 20));
    assert!(matches!(
        replica.publish(Batch::new().put_item(large)),
        Err(Error::TooLarge { .. })
    ));
    replica
        .write(Batch::new().define(Schema::new().signal(SignalKind::new("tip"))))
        .unwrap();
    let then = Timestamp::from_secs(1_700_000_000);
    replica
        .write(
            Batch::new()
                .signal(Signal::new("tip", "a"))
                .arrived_at(then),
        )
        .unwrap();
    assert_eq!(db.latest_event_time(), Some(then));

    // With the broker down, neither is applied before the other is checked.
    servers.kill(0);
    let clashing = [
        Item::new("a").field("year", 1999),
        Item::new("b").field("year", "unknown"),
    ];
    let tickets = clashing.map(|item| replica.publish(Batch::new().put_item(item)).unwrap());
    servers.restart(0).unwrap();
    assert!(tickets.into_iter().all(|ticket| ticket.wait().is_ok()));
    replica.write(&view("a")).unwrap();
    assert_eq!(replica.status().refused, 1);
    assert_eq!(db.item("b").unwrap(), None);
    assert_eq!(views(&db, "a"), 1);
}

#[test]
fn a_submitted_batch_says_what_it_did_or_why_it_was_passed_over() {
    let mut servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "db");
    let replica = Replica::start(&db, link(&servers)).unwrap();

    // With the broker down, they are all checked before any is applied, and share messages.
    servers.kill(0);
    let mut batches = [(); 4].map(|()| Batch::new());
    let with_id = |id| Signal::new("view", "a").event_id(id);
    batches[0].put_item(Item::new("a").field("year", 1999));
    batches[1]
        .signal(with_id(1))
        .signal(with_id(2))
        .signal(with_id(1));
    batches[2].put_item(Item::new("b").field("year", "unknown"));
    batches[3].signal(with_id(2));
    let tickets = batches.map(|batch| replica.submit(&batch).unwrap());
    servers.restart(0).unwrap();

    let outcomes = tickets.map(|ticket| ticket.wait());
    let refusal = outcomes[2].as_ref().unwrap_err();
    assert!(
        refusal.to_string().contains("has the type number"),
        "{refusal}"
    );
    assert_eq!(
        outcomes[3].as_ref().unwrap().position,
        replica.status().applied
    );
    let applied = outcomes.map(|outcome| outcome.ok().map(|written| written.applied));
    assert_eq!(applied, [Some(1), Some(2), None, Some(0)]);
}

#[test]
fn with_the_broker_down_reads_go_on_and_writes_fail() {
    let mut servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "db");
    Replica::start(&db, link(&servers))
        .unwrap()
        .write(&view("a"))
        .unwrap();
    let hasty = || Replica::start(&db, link(&servers).timeout(Duration::from_secs(3)));
    let replica = (0..10).find_map(|_| hasty().ok()).unwrap();
    let patient_db = open(&servers, "patient");
    let patient = Replica::start(&patient_db, link(&servers)).unwrap();
    servers.kill(0);
    assert!(matches!(
        replica.write(&view("a")),
        Err(Error::Broker { .. })
    ));
    assert_eq!(
        db.retrieve(Retrieve::profile("trending")).unwrap().items[0].id,
        "a"
    );
    let large = Batch::new()
        .put_item(Item::new("a").text("x".repeat(900_000)))
        .clone();
    assert!((0..1000).any(|_| matches!(patient.publish(&large), Err(Error::Overloaded { .. }))));
    assert!(matches!(
        Replica::start(&open(&servers, "other"), link(&servers)),
        Err(Error::Broker { .. })
    ));
    // Dropping a replica waits for what it has published.
    servers.restart(0).unwrap();
}

#[test]
fn credentials_and_tls_reach_the_client_and_are_never_shown() {
    let keys = tempfile::tempdir().unwrap();
    let request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -keyout key.pem -out \
                   cert.pem -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let mut openssl = Command::new("openssl");
    openssl.args(request.split_whitespace()).current_dir(&keys);
    assert!(openssl.output().unwrap().status.success());
    let cert = keys.path().join("cert.pem");
    let key = keys.path().join("key.pem");
    let tls = format!(
        "tls {{ cert_file: {cert:?}, key_file: {key:?}, ca_file: {cert:?}, verify: true }}"
    );
    let servers = Servers::start(
        1,
        &format!("{tls}\nauthorization {{ user: app, password: hush_right }}"),
    )
    .unwrap();
    let db = open(&servers, "db");
    let secure = link(&servers)
        .root_certificates(&cert)
        .client_certificate(&cert, &key);
    let refused = [
        secure.clone().password("app", "hush_wrong"),
        secure.clone().token("hush_token"),
        link(&servers).password("app", "hush_right"),
        Link::new(
            format!("nats://app:hush_right@{}", servers.addresses()),
            "feed",
        ),
    ];
    for link in refused {
        let error = Replica::start(&db, link.clone()).unwrap_err();
        assert!(
            !format!("{link:?} {error} {error:?}").contains("hush"),
            "{error}"
        );
    }
    let replica = Replica::start(&db, secure.password("app", "hush_right")).unwrap();
    assert_eq!(replica.write(&view("a")).unwrap(), 1);
    assert!(!format!("{replica:?}").contains("hush"));
}

#[test]
fn a_forked_child_gets_errors_from_a_replica_and_can_drop_it() {
    let servers = Servers::start(1, "").unwrap();
    let db = open(&servers, "db");
    let replica = fork::in_child(Replica::start(&db, link(&servers)).unwrap(), |replica| {
        assert!(matches!(replica.write(&view("a")), Err(Error::Forked)));
        assert!(matches!(replica.wait_for(1), Err(Error::Forked)));
        assert!(matches!(replica.status().failure, Some(Error::Forked)));
        assert!(matches!(
            Replica::start(&db, link(&servers)),
            Err(Error::Forked)
        ));
    });
    assert_eq!(replica.write(&view("a")).unwrap(), 1);
}

#[test]
fn what_one_replica_finds_expired_or_idle_is_removed_on_all() {
    const DAY: Duration = Duration::from_secs(86_400);
    let servers = Servers::start(1, "").unwrap();
    let start = Timestamp::from_secs(1_700_000_000);
    let clock = ebbdb::ManualClock::new(start);
    let dbs = ["first", "second"].map(|name| {
        let builder = Db::builder(servers.dir.path().join(name)).clock(clock.clone());
        let builder = builder.delete_expired_after(DAY).forget_users_after(DAY);
        builder.open().unwrap()
    });
    let replicas = dbs
        .each_ref()
        .map(|db| Replica::start(db, link(&servers)).unwrap());
    let mut batch = Batch::new();
    batch.put_item(Item::new("old").expires_at(start));
    batch.signal(Signal::new("view", "lasting").user("visitor"));
    let position = replicas[0].publish(&batch).unwrap().wait().unwrap();
    for replica in &replicas {
        catch_up(replica, position).unwrap();
    }

    clock.advance(2 * DAY);
    dbs[0].compact().unwrap();
    let last = replicas[0]
        .publish(&view("lasting"))
        .unwrap()
        .wait()
        .unwrap();
    for (db, replica) in dbs.iter().zip(&replicas) {
        catch_up(replica, last).unwrap();
        assert_eq!((db.stats().items, db.stats().users), (1, 0));
        assert_eq!(views(db, "lasting"), 2);
        assert!(replica.status().delay < DAY);
    }
}

#[test]
fn updates_merges_and_purges_reach_every_replica() {
    let servers = Servers::start(1, "").unwrap();
    let dbs = ["first", "second"].map(|name| open(&servers, name));
    let replicas = dbs
        .each_ref()
        .map(|db| Replica::start(db, link(&servers)).unwrap());
    let mut batch = Batch::new();
    // These are too many to be dealt with in one record.
    for item in 0..1000 {
        batch.signal(Signal::new("view", item).user("visitor"));
        batch.signal(Signal::new("view", item).user("spammer"));
    }
    replicas[0].write(&batch).unwrap();

    let mut batch = Batch::new();
    batch.update_item(ebbdb::Update::new(7).set("price", 3));
    batch.merge_users("visitor", "bo").purge_user("spammer");
    replicas[1].write(&batch).unwrap();
    assert_eq!(dbs[1].stats().signals, 1000);

    let last = replicas[1].write(&view("a")).unwrap();
    catch_up(&replicas[0], last).unwrap();
    for db in &dbs {
        assert_eq!((db.stats().signals, db.stats().users), (1001, 1));
        assert!(db.has_signal("view", 999, "bo").unwrap());
        assert_eq!(db.item(7).unwrap().unwrap().fields["price"], 3.into());
    }
}
