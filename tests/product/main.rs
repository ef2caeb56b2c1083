//! Tests from outside: the promises to users, the `ebb` command, and the shape of the source.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod allocations;
mod api;
mod command;
#[path = "../support/fork.rs"]
mod fork;
mod format_2;
mod formats;
mod import;
mod layers;
mod process;
mod read_only;
mod release_1;
mod serve;
#[path = "../support/server.rs"]
mod server;
mod surface;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// A directory to run `ebb` in.
struct Desk(tempfile::TempDir);

struct Ran {
    code: Option<i32>,
    out: String,
    err: String,
}

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.path(name), contents).unwrap();
        self
    }

    /// `line` is split at spaces.
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ebb"));
        command.args(line.split_whitespace()).current_dir(&self.0);
        command.env_remove("EBB_TOKEN").env_remove("EBB_READ_TOKEN");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    /// Serves the database `db`, with a budget that no busy machine runs out of.
    fn serve(&self, options: &str) -> server::Server {
        server::Server::start(&mut self.command(&format!("serve db --query-budget 60s {options}")))
    }

    fn run(&self, line: &str, input: &str) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran {
            code: output.status.code(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    #[track_caller]
    fn ok(&self, line: &str) -> Ran {
        let ran = self.run(line, "");
        assert_eq!(ran.code, Some(0), "ebb {line}: {}", ran.err);
        ran
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, words: &[&str]) {
        let ran = self.run(line, "");
        assert_eq!(ran.code, Some(code), "ebb {line}: {}", ran.err);
        for word in words {
            assert!(
                ran.err.contains(word),
                "{:?} does not say {word:?}",
                ran.err
            );
        }
    }

    #[track_caller]
    fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")).out).unwrap()
    }

    #[track_caller]
    fn ids(&self, line: &str) -> Vec<String> {
        self.json(line)["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|hit| hit["id"].as_str().unwrap().into())
            .collect()
    }
}

/// All that a database holds, in an order that does not depend on how it was written.
fn contents(db: &ebbdb::Db) -> Vec<String> {
    let mut lines = Vec::new();
    db.export(|exported| {
        lines.push(format!("{exported:?}"));
        Ok::<(), ebbdb::Error>(())
    })
    .unwrap();
    lines.sort();
    lines
}

/// Every file under `dir`.
fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// Every file under `dir` with its contents, in order.
fn snapshot(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut all: Vec<_> = files(dir)
        .into_iter()
        .map(|file| (file.clone(), std::fs::read(file).unwrap()))
        .collect();
    all.sort();
    all
}
