//! `verify`, `backup` and `repair` need no right to write to their source.

use super::*;
use ebbdb::{Db, Error};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;

const NOBODY: u32 = 65_534;

/// A directory with the first release's databases, and a current one, where `ebb` runs with no
/// special rights.
struct Archive {
    desk: Desk,
}

impl Archive {
    fn new() -> Self {
        let archive = Self {
            desk: Desk(release_1::unpack()),
        };
        archive.shell("cp -R crashed current");
        release_1::open(&archive.desk.path("current"))
            .shutdown()
            .unwrap();
        archive.shell(&format!(
            "cp -R current unlocked && rm unlocked/LOCK && cp '{}' ebb",
            env!("CARGO_BIN_EXE_ebb")
        ));
        archive.shell(
            "chmod -R a+rX,a-w closed crashed current unlocked && chmod a+rx ebb && chmod a+rwx .",
        );
        archive
    }

    fn shell(&self, script: &str) {
        release_1::run("sh", &["-c", script], &self.desk.path(""));
    }

    /// The exit code, and all that was said.
    fn run(&self, line: &str) -> (Option<i32>, String) {
        let mut command = Command::new(self.desk.path("ebb"));
        // Permissions do not hold root back.
        if self.desk.path("ebb").metadata().unwrap().uid() == 0 {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
            .args(line.split_whitespace())
            .current_dir(self.desk.path(""))
            .env("TMPDIR", self.desk.path(""));
        let output = command.output().unwrap();
        (
            output.status.code(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        self.shell("chmod -R u+w .");
    }
}

#[test]
fn a_read_only_database_can_be_verified_copied_and_repaired() {
    let archive = Archive::new();
    let reference = release_1::unpack();
    let expected = contents(&release_1::open(&reference.path().join("closed")));
    for source in ["closed", "crashed", "current", "unlocked"] {
        for line in [
            format!("verify {source}"),
            format!("backup {source} {source}.copy"),
            format!("repair {source}"),
        ] {
            let (code, said) = archive.run(&line);
            assert_eq!(code, Some(0), "ebb {line}: {said}");
            assert!(!said.contains("Lost"), "ebb {line}: {said}");
        }
        for copy in ["copy", "repaired"] {
            let db = release_1::open(&archive.desk.path(&format!("{source}.{copy}")));
            assert!(contents(&db) == expected, "{source}.{copy}");
        }
    }
    let (code, said) = archive.run("repair current closed/copy");
    assert_eq!(code, Some(1), "{said}");
    assert!(said.contains("name another directory"), "{said}");
    let (code, said) = archive.run("stats current");
    assert_eq!(code, Some(1), "{said}");
    assert!(said.contains("ebb backup"), "{said}");
}

#[test]
fn reading_a_writable_database_changes_none_of_its_files_and_a_backup_keeps_its_format() {
    let desk = Desk(release_1::unpack());
    let before = snapshot(&desk.path("crashed"));
    for line in ["verify crashed", "backup crashed copy", "repair crashed"] {
        desk.ok(line);
    }
    assert!(snapshot(&desk.path("crashed")) == before);
    let format = |db: &str| std::fs::read(desk.path(db).join("FORMAT")).unwrap();
    assert_eq!(format("copy"), format("crashed"));
}

#[test]
fn a_writable_database_can_be_verified_with_no_temporary_directory() {
    let desk = Desk(release_1::unpack());
    let output = desk
        .command("verify closed")
        .env("TMPDIR", desk.path("missing"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn an_open_database_is_not_read_from_outside() {
    let desk = Desk::new();
    let _open = Db::open(desk.path("db")).unwrap();
    assert!(matches!(
        Db::verify(desk.path("db")),
        Err(Error::Locked { .. })
    ));
    assert!(matches!(
        Db::backup_closed(desk.path("db"), desk.path("copy")),
        Err(Error::Locked { .. })
    ));
    assert!(matches!(
        Db::repair(desk.path("db"), desk.path("copy")),
        Err(Error::Locked { .. })
    ));
}
