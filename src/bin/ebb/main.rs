//! `ebb`: the command line, built on ebbdb's public API alone.

mod aging;
mod args;
mod demo;
mod eval;
mod export;
mod facets;
mod fields;
mod highlights;
mod import;
mod input;
mod inspect;
mod json;
mod lists;
mod operate;
mod output;
mod page;
mod query;
mod request;
#[cfg(feature = "serve")]
mod serve;
mod session;
mod signal;
mod table;
mod update;

use args::{Cli, Command, Edit};
use clap::CommandFactory;
use std::io::Write;

const EXIT_FAILURE: i32 = 1;
/// As for clap's own errors.
const EXIT_USAGE: i32 = 2;

#[cfg(feature = "jemalloc")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// The database options go with every command, but some commands open no database for them to apply
/// to.
fn note_unused_settings(cli: &Cli) {
    let opens_none = matches!(
        cli.command,
        Command::Completions { .. }
            | Command::Edit(Edit::Verify { .. } | Edit::Repair { .. } | Edit::Backup { .. })
    );
    let options = &cli.database;
    let given = [
        ("--memory", options.memory.is_some()),
        ("--retention", options.retention.is_some()),
        (
            "--delete-expired-after",
            options.delete_expired_after.is_some(),
        ),
        ("--forget-users-after", options.forget_users_after.is_some()),
    ];
    for (option, is_given) in given {
        if opens_none && is_given {
            output::note(format_args!("{option} has no effect on this command."));
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    note_unused_settings(&cli);
    session::start(cli.database)?;
    match cli.command {
        Command::Import(args) => import::run(&args),
        Command::Signal(args) => signal::run(&args),
        Command::Retrieve(args) => query::retrieve(&args),
        Command::Groups(args) => query::groups(&args),
        Command::History(args) => lists::history(&args),
        Command::Followers(args) => lists::followers(&args),
        Command::Search(args) => query::search(&args),
        Command::Suggest(args) => query::suggest(&args),
        Command::Signals(args) => inspect::signals(&args),
        Command::Stats(args) => inspect::stats(&args),
        #[cfg(feature = "serve")]
        Command::Serve(args) => serve::run(&args),
        Command::Edit(edit) => operate::run(&edit),
        Command::Export { db, dir } => export::run(&db, &dir),
        Command::Demo(args) => demo::run(&args),
        Command::Eval(args) => eval::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ebb", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let io_error = error.downcast_ref::<std::io::Error>();
    io_error.is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}

/// The library's remedy for a database that is in use is one for programmers.
fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(ebbdb::Error::Locked { path, .. }) => format!(
            "{} is already open in another process; stop that, or if it is `ebb serve`, use \
             its API",
            path.display()
        ),
        _ => format!("{error:#}"),
    }
}

fn main() {
    let outcome = match run(Cli::read()) {
        // A reader that has seen enough, like `head`, is no failure.
        Err(error) if is_closed_pipe(&error) => Ok(()),
        outcome => outcome,
    };
    let closed = session::finish();
    let status = match outcome.and(closed) {
        Ok(()) => 0,
        Err(error) => {
            output::note(format_args!("error: {}", explain(&error)));
            if error.is::<args::Usage>() {
                EXIT_USAGE
            } else {
                EXIT_FAILURE
            }
        }
    };
    // Everything is saved and closed, so freeing millions of entries would only delay the exit.
    std::process::exit(status);
}
