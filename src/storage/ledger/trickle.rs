//! Sending a table to the disk while fjall is still writing it.
//!
//! fjall syncs a table of 64 MB in one go, and the log's next sync would queue behind all of that.

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

/// How often the table's size is looked at.
const PERIOD: Duration = Duration::from_millis(4);
/// A table is sent in whole pieces of this size, so that no page is sent twice.
const PIECE_BYTES: u64 = 1 << 20;

/// A thread that follows the newest table until this is dropped. It only gives hints, so if it
/// fails or cannot be started, nothing but time is lost.
pub(super) struct Trickle {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

/// The table that is being followed.
struct Table {
    number: u64,
    file: File,
    sent: u64,
}

impl Trickle {
    /// `tables` is the folder in which fjall makes them, with rising numbers.
    pub(super) fn start(tables: PathBuf) -> Self {
        let (stop, stopped) = bounded::<()>(0);
        let follow = move || {
            let mut table: Option<Table> = None;
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                if !table.as_mut().is_some_and(Table::send_more) {
                    table = newest(&tables, table);
                }
            }
        };
        let thread = std::thread::Builder::new().name("ebb-trickle".into());
        Self {
            stop: Some(stop),
            thread: thread.spawn(follow).ok(),
        }
    }
}

impl Drop for Trickle {
    fn drop(&mut self) {
        self.stop = None;
        if let Some(thread) = self.thread.take() {
            let _only_hints = thread.join();
        }
    }
}

/// The table with the highest number, which may be the `known` one.
fn newest(tables: &Path, known: Option<Table>) -> Option<Table> {
    let entries = std::fs::read_dir(tables).ok()?.flatten();
    let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u64>().ok());
    let number = numbers.max()?;
    if known.as_ref().is_some_and(|known| known.number == number) {
        return known;
    }
    let file = File::open(tables.join(number.to_string())).ok()?;
    // What is there already may be on disk, and the hint would then drop it from memory.
    let sent = file.metadata().ok()?.len() / PIECE_BYTES * PIECE_BYTES;
    Some(Table { number, file, sent })
}

impl Table {
    /// Says whether it had grown by a piece.
    fn send_more(&mut self) -> bool {
        let len = self.file.metadata().map_or(0, |metadata| metadata.len());
        let whole = len / PIECE_BYTES * PIECE_BYTES;
        if whole <= self.sent {
            return false;
        }
        // On pages that have not been written yet, this starts their writing and drops nothing.
        // Unlike a sync, it cannot take a failure's report away from fjall.
        #[cfg(target_os = "linux")]
        let _only_a_hint = rustix::fs::fadvise(
            &self.file,
            self.sent,
            std::num::NonZeroU64::new(whole - self.sent),
            rustix::fs::Advice::DontNeed,
        );
        self.sent = whole;
        true
    }
}
