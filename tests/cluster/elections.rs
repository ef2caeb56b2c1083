//! Starting a replica while the stream's servers choose a leader.

use super::*;
use futures_util::StreamExt;
use serde_json::{Value, json};

const INFO: &str = "$JS.API.STREAM.INFO.feed";

/// A replica that has applied three messages, and what its broker says of the stream.
fn caught_up(servers: &Servers) -> (Db, Value) {
    let db = open(servers, "db");
    let replica = Replica::start(&db, link(servers)).unwrap();
    for _ in 0..3 {
        replica.write(&view("a")).unwrap();
    }
    let answer = operate(servers, async |context, _| {
        context.client().request(INFO, "".into()).await.unwrap()
    });
    (db, serde_json::from_slice(&answer.payload).unwrap())
}

/// Starts `db` against a broker that gives these answers about the stream in turn, and then the
/// last for ever.
fn start_with_answers(db: &Db, answers: Vec<Value>, timeout: Duration) -> ebbdb::Result<u64> {
    let relay = Servers::without_jetstream().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let client = async_nats::connect(relay.addresses()).await.unwrap();
        let mut requests = client.subscribe(INFO).await.unwrap();
        // A round trip, after which the server knows of the subscription.
        client.request("nobody", "".into()).await.unwrap_err();
        tokio::spawn(async move {
            for answer in answers
                .iter()
                .chain(std::iter::repeat(answers.last().unwrap()))
            {
                let Some(request) = requests.next().await else {
                    return;
                };
                client
                    .publish(request.reply.unwrap(), answer.to_string().into())
                    .await
                    .unwrap();
            }
        });
    });
    Replica::start(db, link(&relay).timeout(timeout)).map(|replica| replica.status().head)
}

#[test]
fn a_server_that_is_behind_is_not_taken_for_a_stream_that_has_lost_messages() {
    let servers = Servers::start(1, "").unwrap();
    let (db, whole) = caught_up(&servers);
    let behind = |cluster: Value| {
        let mut answer = whole.clone();
        answer["state"]["last_seq"] = json!(1);
        answer["cluster"] = cluster;
        answer
    };
    let leaderless = behind(json!({"name": "test"}));
    let led = behind(json!({"name": "test", "leader": "1"}));
    let patience = Duration::from_secs(60);

    let mut election = vec![leaderless.clone(); 8];
    election.extend([led.clone(), whole.clone()]);
    assert_eq!(start_with_answers(&db, election, patience).unwrap(), 3);
    let undecided = start_with_answers(&db, vec![leaderless], Duration::from_secs(1));
    assert!(
        matches!(undecided, Err(Error::Broker { .. })),
        "{undecided:?}"
    );
    assert_stopped(
        start_with_answers(&db, vec![led], patience),
        4,
        "has lost messages",
    );
}

#[test]
fn a_replica_starts_when_the_leader_has_just_died_and_another_server_is_behind() {
    let mut servers = Servers::start(3, "").unwrap();
    let (db, info) = caught_up(&servers);
    let leader: usize = info["cluster"]["leader"].as_str().unwrap().parse().unwrap();
    let laggard = (leader + 1) % 3;
    servers.kill(laggard);
    Replica::start(&db, link(&servers))
        .unwrap()
        .write(&view("a"))
        .unwrap();
    servers.kill(leader);
    servers.restart(laggard).unwrap();
    Replica::start(&db, link(&servers))
        .unwrap()
        .write(&view("a"))
        .unwrap();
    assert_eq!(views(&db, "a"), 5);
}
