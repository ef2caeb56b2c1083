//! ebbdb on its own, through the public API, with default settings.
//!
//!     cargo bench --bench engine [ranking] [personal] [search] [lifecycle] [soak]

mod feeds;
mod lifecycle;
mod search;
mod soak;
#[path = "../support/mod.rs"]
mod support;

use support::{Outcome, child_arguments, in_child, run_sections};

fn main() -> Outcome {
    match child_arguments().as_deref() {
        Some([path]) => return lifecycle::write_and_die(path),
        Some(_) => return soak::run(),
        None => {}
    }
    run_sections(&[
        ("ranking", feeds::ranking),
        ("personal", feeds::personal),
        ("search", search::run),
        ("lifecycle", lifecycle::run),
        ("soak", || in_child(&[]).map(|table| print!("{table}"))),
    ])
}
