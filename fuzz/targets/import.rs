//! Any bytes, as any kind of file, are read or refused. The first byte picks the kind.
#![no_main]
#![allow(
    dead_code,
    unused_imports,
    reason = "the rest of the command is left out"
)]

#[path = "../../src/bin/ebb/args/mod.rs"]
mod args;
#[path = "../../src/bin/ebb/import/mod.rs"]
mod import;
#[path = "../../src/bin/ebb/input/mod.rs"]
mod input;
#[path = "../../src/bin/ebb/output.rs"]
mod output;
#[path = "../../src/bin/ebb/session.rs"]
mod session;

use clap::Parser;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else {
        return;
    };
    let dir = ebbdb_fuzz::scratch();
    let [db, file] = ["db", "file"].map(|name| dir.path().join(name).display().to_string());
    std::fs::write(&file, bytes).unwrap();
    let flag = ["--events", "--items", "--users", "--edges"][usize::from(choice % 4)];
    let line = ["ebb", "import", &db, "--dry-run", "--skip-bad", flag, &file];
    let args::Command::Import(import) = args::Cli::parse_from(line).command else {
        unreachable!()
    };
    drop(import::run(&import));
});
