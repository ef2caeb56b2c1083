//! Two instances of an application, kept alike by one NATS stream.
//!
//!     nats-server --jetstream --addr 127.0.0.1 &
//!     cargo run --release --features nats --example replicas -- 127.0.0.1:4222

use ebbdb::nats::{Link, Replica};
use ebbdb::{Batch, Db, Item, Retrieve, Signal};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let servers = std::env::args()
        .nth(1)
        .ok_or("give the address of a NATS server that has JetStream")?;
    let directory = tempfile::tempdir()?;
    let east_db = Db::open(directory.path().join("east"))?;
    let west_db = Db::open(directory.path().join("west"))?;
    let east = Replica::start(&east_db, Link::new(&servers, "example"))?;
    let west = Replica::start(&west_db, Link::new(&servers, "example"))?;

    let mut batch = Batch::new();
    batch
        .put_item(Item::new("post-1").title("Modal jazz"))
        .signal(Signal::new("like", "post-1").user("bo"));
    let position = east.write(&batch)?;

    // Keep the position in the user's session, and whichever instance they reach next shows their
    // like.
    west.wait_for(position)?.wait()?;
    for hit in west_db.retrieve(Retrieve::profile("trending"))?.items {
        println!(
            "west ranks {:?} at {:.2}",
            hit.title().unwrap_or_default(),
            hit.score
        );
    }
    println!(
        "west has applied {} and is {} behind",
        west.status().applied,
        west.status().lag()
    );
    Ok(())
}
