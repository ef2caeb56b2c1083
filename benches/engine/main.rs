//! ebbdb on its own, through the public API, with default settings.
//!
//!     cargo bench --bench engine [ranking] [personal] [search] [lifecycle] [soak]

mod feeds;
mod lifecycle;
mod search;
#[path = "../support/mod.rs"]
mod support;

use support::{Outcome, child_arguments, in_child, wanted};

fn main() -> Outcome {
    match child_arguments().as_deref() {
        Some([path]) => return lifecycle::write_and_die(path),
        Some(_) => return lifecycle::soak(),
        None => {}
    }
    type Section = fn() -> Outcome;
    let sections: [(&str, Section); 5] = [
        ("ranking", feeds::ranking),
        ("personal", feeds::personal),
        ("search", search::run),
        ("lifecycle", lifecycle::run),
        ("soak", || in_child(&[]).map(|table| print!("{table}"))),
    ];
    for (_, run) in sections.into_iter().filter(|(name, _)| wanted(name)) {
        run()?;
    }
    Ok(())
}
