//! When events with no time were last imported. The database dated them then, so that is how they
//! are found again.

use anyhow::Result;
use ebbdb::{Batch, Db, Timestamp};
use std::ops::RangeInclusive;

/// The logs whose positions are the start and the end of that import, in microseconds.
const START_LOG: &str = "import:undated:start";
const END_LOG: &str = "import:undated:end";

pub(super) fn last_import(db: &Db) -> Result<Option<RangeInclusive<i64>>> {
    let both = db.position(START_LOG)?.zip(db.position(END_LOG)?);
    Ok(both.map(|(start, end)| start.cast_signed()..=end.cast_signed()))
}

/// Records an import that has just ended. With no `start`, it is taken as a part of the last one.
pub(super) fn remember(db: &Db, start: Option<Timestamp>) -> Result<()> {
    for (log, time) in [(START_LOG, start), (END_LOG, Some(db.now()))] {
        if let Some(micros) = time.and_then(|time| u64::try_from(time.as_micros()).ok()) {
            db.write(Batch::new().position(log, micros))?;
        }
    }
    Ok(())
}
