//! ebbdb on its own, through the public API, with default settings.
//!
//!     cargo bench --bench engine [application] [shapes] [browsing] [writers] [ranking]
//!         [personal] [search] [typing] [ageing] [soak]

mod ageing;
mod application;
mod browsing;
mod feeds;
mod scans;
mod search;
mod shapes;
mod soak;
mod stalls;
#[path = "../support/mod.rs"]
mod support;
mod typing;
mod writers;

use support::{Outcome, child_arguments, print_child, run_sections};

fn main() -> Outcome {
    if let Some(arguments) = child_arguments() {
        let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
        return match arguments[..] {
            ["fill", path] => application::fill(path),
            ["open", path] => application::open(path),
            ["die", path] => application::write_and_die(path),
            ["event-ids"] => ageing::event_ids(),
            ["turnover"] => ageing::turnover(),
            ["soak"] => soak::run(),
            _ => Err(format!("no process is called {arguments:?}").into()),
        };
    }
    run_sections(&[
        ("application", application::run),
        ("shapes", shapes::run),
        ("browsing", browsing::run),
        ("writers", writers::run),
        ("ranking", feeds::ranking),
        ("personal", feeds::personal),
        ("search", search::run),
        ("typing", typing::run),
        ("ageing", ageing::run),
        ("soak", || print_child(&["soak"])),
    ])
}
