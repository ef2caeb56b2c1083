//! Replicas fed by a NATS JetStream stream.
//!
//! Each instance of an application opens its own [`Db`](crate::Db) and starts a [`Replica`] on it.
//! Writes are published to the stream, and every replica applies the stream exactly once, in
//! order. Queries stay local.
//!
//! ```no_run
//! use ebbdb::nats::{Link, Replica};
//! use ebbdb::{Batch, Db, Retrieve, Signal};
//!
//! let db = Db::open("feed.ebb")?;
//! let replica = Replica::start(&db, Link::new("127.0.0.1:4222", "feed"))?;
//! replica.write(Batch::new().signal(Signal::new("like", "post-1").user("bo")))?;
//! assert_eq!(
//!     db.retrieve(Retrieve::profile("trending"))?.items[0].id,
//!     "post-1"
//! );
//! # Ok::<(), ebbdb::Error>(())
//! ```

mod applier;
mod broker;
mod link;
mod message;
mod publisher;
mod receipts;
mod replica;
mod status;
mod threads;

pub use link::Link;
pub use receipts::Written;
pub use replica::Replica;
pub use status::Status;
