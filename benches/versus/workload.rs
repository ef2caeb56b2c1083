//! What the peers are given, and the floor that nothing can beat.

use crate::support::{BATCH, DAY, Event, ITEMS, Outcome};
use ebbdb::{Hit, Timestamp};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// Forward decay from a landmark, so that a peer never has to rescore.
#[derive(Clone, Copy)]
pub(crate) struct Forward(pub(crate) Timestamp);

impl Forward {
    /// What an event at `time` adds at a half-life of `days`, and what a stored score is divided by
    /// at that time.
    pub(crate) fn weight(self, time: Timestamp, days: f64) -> f64 {
        ((time.as_micros() - self.0.as_micros()) as f64 / (days * DAY.as_micros() as f64)).exp2()
    }
}

/// Fails unless a peer's list has our scores in our order, and each of its items has that score
/// with us too.
pub(crate) fn agree(what: &str, ours: &[Hit], theirs: &[(u32, f64)], divisor: f64) -> Outcome {
    let close = |a: f64, b: f64| (a - b / divisor).abs() <= 1e-6 * a.abs();
    let own = |id: u32| {
        ours.iter()
            .find(|hit| hit.id.as_str() == id.to_string())
            .or(ours.last())
            .map_or(0.0, |hit| hit.score)
    };
    let same = ours.len() == theirs.len()
        && ours
            .iter()
            .zip(theirs)
            .all(|(hit, &(id, score))| close(hit.score, score) && close(own(id), score));
    if same {
        Ok(())
    } else {
        Err(format!("{what}: the answers differ").into())
    }
}

/// A bare loop that updates three scores in an array, appends the events and syncs. Signals a
/// second.
pub(crate) fn floor(directory: &Path, events: &[Event], forward: Forward) -> Outcome<f64> {
    let mut scores = vec![[0.0; 3]; ITEMS as usize];
    let mut log = std::fs::File::create(directory.join("floor"))?;
    let mut bytes = Vec::new();
    let started = Instant::now();
    for batch in events.chunks(BATCH) {
        bytes.clear();
        for event in batch {
            for (score, days) in scores[event.item as usize]
                .iter_mut()
                .zip([1.0 / 24.0, 1.0, 7.0])
            {
                *score += forward.weight(event.time, days);
            }
            bytes.extend_from_slice(
                [event.item.into(), event.time.as_micros()]
                    .map(i64::to_le_bytes)
                    .as_flattened(),
            );
        }
        log.write_all(&bytes)?;
        log.sync_data()?;
    }
    std::hint::black_box(scores);
    Ok(events.len() as f64 / started.elapsed().as_secs_f64())
}

/// Calls a second, over `length`.
pub(crate) fn rate(length: Duration, mut call: impl FnMut(u64) -> Outcome) -> Outcome<f64> {
    let started = Instant::now();
    let calls = (0..)
        .take_while(|_| started.elapsed() < length)
        .try_fold(0, |calls, number| call(number).map(|()| calls + 1))?;
    Ok(f64::from(calls) / started.elapsed().as_secs_f64())
}

/// Syncs a second of 64 bytes written over space that the file already has, which is the disk's
/// best case.
pub(crate) fn raw_syncs(directory: &Path, length: Duration) -> Outcome<f64> {
    let file = std::fs::File::create(directory.join("raw"))?;
    for page in 0..256 {
        file.write_all_at(&[0; 4096], page * 4096)?;
    }
    file.sync_all()?;
    rate(length, |number| {
        Ok(file
            .write_all_at(&[1; 64], number * 64 % (1 << 20))
            .and_then(|()| file.sync_data())?)
    })
}
