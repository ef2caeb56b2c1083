//! When events with no time were last imported. The database dated them then, so that is how they
//! are found again.

use super::positions;
use anyhow::Result;
use ebbdb::Db;
use std::ops::RangeInclusive;

/// The logs whose positions are the start and the end of that import, in microseconds.
const START_LOG: &str = "import:undated:start";
const END_LOG: &str = "import:undated:end";

/// One that was interrupted has no end.
pub(super) fn last_import(db: &Db) -> Result<Option<RangeInclusive<i64>>> {
    let Some(start) = db.position(START_LOG)? else {
        return Ok(None);
    };
    let end = db.position(END_LOG)?.filter(|&end| end >= start);
    Ok(Some(
        start.cast_signed()..=end.map_or(i64::MAX, u64::cast_signed),
    ))
}

/// An import that `goes_on` from the last one is taken as a part of it.
pub(super) fn note_start(db: &Db, goes_on: bool) -> Result<()> {
    if goes_on && last_import(db)?.is_some() {
        return Ok(());
    }
    positions::store_now(db, START_LOG)
}

pub(super) fn note_end(db: &Db) -> Result<()> {
    positions::store_now(db, END_LOG)
}
