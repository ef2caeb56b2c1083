//! Telling that a file is an earlier one with a whole column changed, as when its times have been
//! given a zone. None of its rows then repeats an event, so comparing them shows nothing.

use super::event_files::EventFile;
use super::spool::time_of;
use anyhow::Result;
use ebbdb::{Db, Id, Signal, Timestamp};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// With fewer rows, two files of different names could have the same columns by chance.
const ENOUGH_ROWS: u64 = 20;

/// Hashes of a file's columns, each from its first row to its last.
#[derive(Default)]
pub(super) struct Columns {
    items: u64,
    users: u64,
    times: u64,
    has_users: bool,
}

impl Columns {
    #[inline]
    pub(super) fn add(&mut self, signal: &Signal) {
        let user = signal.user.as_ref().map_or("", Id::as_str);
        self.items = xxh3_64_with_seed(signal.item.as_str().as_bytes(), self.items);
        self.users = xxh3_64_with_seed(user.as_bytes(), self.users);
        self.times = xxh3_64_with_seed(&time_of(signal).to_le_bytes(), self.times);
        self.has_users |= signal.user.is_some();
    }
}

/// The logs that another edition of `file` would share with it, each with what they would have in
/// common. Items alone prove nothing, as daily counts list the same ones each day.
fn logs(file: &EventFile) -> Vec<(String, &'static str)> {
    let Columns {
        items,
        users,
        times,
        has_users,
    } = file.tally.columns;
    let has_times = file.tally.dated.is_some_and(|(first, last)| first < last);
    let name = file.sheet.name();
    let scope = if file.tally.rows < ENOUGH_ROWS {
        name
    } else {
        ""
    };
    let likenesses = [
        (
            has_users,
            "users and items",
            format!("{scope} {users} {items}"),
        ),
        (
            has_users && has_times,
            "users and times",
            format!("{scope} {users} {times}"),
        ),
        (has_times, "name and times", format!("{name} {times}")),
    ];
    let log = |text: String| {
        format!(
            "import:columns:{:016x}",
            xxh3_64_with_seed(text.as_bytes(), file.tally.rows)
        )
    };
    let present = likenesses
        .into_iter()
        .filter(|(has, _, _)| *has && file.tally.rows > 1);
    present.map(|(_, what, text)| (log(text), what)).collect()
}

/// What `file` has in common, row for row, with one that has been imported.
pub(super) fn find_earlier(db: &Db, file: &EventFile) -> Result<Option<&'static str>> {
    let first = file
        .tally
        .dated
        .map(|(first, _)| Timestamp::from_micros(first));
    if first > db.latest_event_time() {
        // The same users may well come back to the same items on another day.
        return Ok(None);
    }
    for (log, what) in logs(file) {
        if db.position(&log)?.is_some() {
            return Ok(Some(what));
        }
    }
    Ok(None)
}

/// What to store of a file once it has been written.
pub(super) fn facts(file: &EventFile) -> impl Iterator<Item = (String, u64)> {
    logs(file).into_iter().map(|(log, _)| (log, 1))
}
