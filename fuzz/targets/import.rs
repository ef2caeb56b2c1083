//! Any bytes, as any kind of file, are read or refused. The first byte picks the role, the
//! options and the number of files.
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

/// Each of these takes the reader down other paths.
const OPTIONS: [&[&str]; 8] = [
    &[],
    &["--escapes", "backslash"],
    &["--quotes", "one-line"],
    &["--columns", "user,item,time", "--columns", "id,title,tags"],
    &["--map", "time=a+b+c", "--time-unit", "compact"],
    &["--same-id", "merge", "--tag-separator", "space"],
    &["--null", "0", "--delimiter", "::"],
    &["--overlap", "skip"],
];
/// The rest of the input is split into files at this byte.
const FILE_SEPARATOR: u8 = 0x1c;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else {
        return;
    };
    let choice = usize::from(choice);
    let dir = ebbdb_fuzz::scratch();
    let path = |name: &str| dir.path().join(name).display().to_string();
    let mut line = ["ebb", "import", &path("db"), "--dry-run", "--skip-bad"]
        .map(String::from)
        .to_vec();
    line.extend(
        OPTIONS[choice / 4 % OPTIONS.len()]
            .iter()
            .map(|&option| option.to_owned()),
    );
    line.push(["--events", "--items", "--users", "--edges"][choice % 4].to_owned());
    // A packed file may have any byte in it.
    let most_files = if choice < 128 { 1 } else { 3 };
    for (number, contents) in bytes
        .splitn(most_files, |&byte| byte == FILE_SEPARATOR)
        .enumerate()
    {
        let file = path(&number.to_string());
        std::fs::write(&file, contents).unwrap();
        line.push(file);
    }
    let args::Command::Import(import) = args::Cli::parse_from(line).command else {
        unreachable!()
    };
    drop(import::run(&import));
});
