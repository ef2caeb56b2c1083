//! An embedded database that ranks content by live signals.
//!
//! Record views, likes and skips with [`Db::signal`]. Ask for feeds with [`Db::retrieve`] and for
//! matches with [`Db::search`]. When a signal's call returns, it is on disk and the next query
//! ranks with it.
//!
//! ```
//! use ebbdb::{Db, Item, Retrieve, Signal, Window};
//!
//! # let dir = tempfile::tempdir().unwrap();
//! let db = Db::open(dir.path().join("feed.ebb"))?;
//! db.put_item(
//!     Item::new("post-1")
//!         .creator("ana")
//!         .title("Modal jazz")
//!         .tags(["jazz"]),
//! )?;
//! db.signal(Signal::new("like", "post-1").user("bo"))?;
//!
//! let page = db.retrieve(Retrieve::profile("for_you").user("cy").limit(20))?;
//! assert_eq!(page.items[0].title(), Some("Modal jazz"));
//! assert_eq!(db.signal_count("post-1", "like", Window::AllTime)?, 1);
//! # Ok::<(), ebbdb::Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | Open and configure | [`Db`], [`Builder`] |
//! | Write | [`Signal`], [`Item`], [`Update`], [`User`], [`Edge`], [`Batch`], [`Ticket`] |
//! | Ask | [`Retrieve`], [`Search`], [`Suggest`], [`History`], [`Filter`], [`Page`], [`Readings`] |
//! | Define kinds, cohorts and rankings | [`Schema`], [`SignalKind`], [`Profile`] |
//! | Operate | [`Stats`], [`Db::backup`], [`Db::verify`], [`Db::erase_user`] |
//!
//! # Features
//!
//! | Feature | Gives | Default |
//! |---|---|---|
//! | `text` | Text search and suggestions | yes |
//! | `vector` | Vector search. Needs a C++ compiler | yes |
//! | `cli` | The `ebb` command | yes |
//! | `formats` | Parquet, zstd and zip for `ebb import` | yes |
//! | `serve` | `ebb serve` and its console | yes |
//! | `jemalloc` | jemalloc's count in [`Memory::allocator`], and jemalloc as `ebb`'s allocator | no |
//! | `nats` | Replicas fed by NATS JetStream | no |
//!
//! A program that uses the library needs none of `cli`, `formats` and `serve`. To leave out their
//! dependencies, set `default-features = false` and `features = ["text", "vector"]`.

#[cfg(not(unix))]
compile_error!("ebbdb's durability rests on Unix file semantics, and it builds only there");

mod db;
mod index;
mod ingest;
mod lockfree;
mod model;
#[cfg(feature = "nats")]
pub mod nats;
mod query;
mod runtime;
mod state;
mod storage;

pub use db::{Builder, Db, Exported, Loss, Readings, Stats, Step, Validator};
pub use model::{
    Batch, Candidates, Clock, Durability, Edge, EdgeKind, Error, FieldType, Filter, Id, Item, Load,
    ManualClock, Metric, Operand, Polarity, Profile, Receipt, Result, Schema, Signal, SignalKind,
    Ticket, Timestamp, Update, User, Value, VectorStorage, Window, format_duration, parse_duration,
};
pub use query::{
    Contribution, Event, Facet, Highlight, History, Hit, Page, Partial, QueryPlan, Retrieve,
    Search, Stage, Suggest, Suggestion,
};
pub use runtime::{Memory, Percentiles};

/// Compiles the Rust in the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guide.md")]
#[doc = include_str!("../docs/search.md")]
#[doc = include_str!("../docs/recipes.md")]
#[cfg_attr(feature = "nats", doc = include_str!("../docs/scaling.md"))]
struct Manual;
