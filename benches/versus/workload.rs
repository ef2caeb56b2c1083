//! What the peers are given, and the floor that nothing can beat.

use crate::support::{BATCH, DAY, Event, ITEMS, Outcome};
use ebbdb::{Hit, Timestamp};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// A peer's answer: ids with their scores, best first.
pub(crate) type PeerPage = Vec<(u32, f64)>;

/// Forward decay from a landmark, so that a peer never has to rescore.
#[derive(Clone, Copy)]
pub(crate) struct Forward {
    pub(crate) landmark: Timestamp,
}

impl Forward {
    /// What an event at `time` adds at a half-life of `days`, and what a stored score is divided by
    /// at that time.
    pub(crate) fn weight(self, time: Timestamp, days: f64) -> f64 {
        let elapsed = (time.as_micros() - self.landmark.as_micros()) as f64;
        let half_life = days * DAY.as_micros() as f64;
        (elapsed / half_life).exp2()
    }
}

/// Fails unless a peer's list has our scores in our order, and each of its items has that score
/// with us too. The peer's scores are first divided by `divisor`.
pub(crate) fn agree(what: &str, ours: &[Hit], theirs: &[(u32, f64)], divisor: f64) -> Outcome {
    let close = |ours: f64, theirs: f64| (ours - theirs / divisor).abs() <= 1e-6 * ours.abs();
    // An item that is not on our page must tie with our last.
    let our_score = |id: u32| {
        let hit = ours.iter().find(|hit| hit.id.as_str() == id.to_string());
        hit.or(ours.last()).map_or(0.0, |hit| hit.score)
    };
    let agrees = |(hit, &(id, score)): (&Hit, &(u32, f64))| {
        close(hit.score, score) && close(our_score(id), score)
    };
    if ours.len() != theirs.len() || !ours.iter().zip(theirs).all(agrees) {
        return Err(format!("{what}: the answers differ").into());
    }
    Ok(())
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
            let record = [event.item.into(), event.time.as_micros()].map(i64::to_le_bytes);
            bytes.extend_from_slice(record.as_flattened());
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
    let mut calls = 0;
    while started.elapsed() < length {
        call(calls)?;
        calls += 1;
    }
    Ok(calls as f64 / started.elapsed().as_secs_f64())
}

/// Syncs a second of 64 bytes written over space that the file already has, which is the disk's
/// best case.
pub(crate) fn raw_syncs(directory: &Path, length: Duration) -> Outcome<f64> {
    const FILE_BYTES: u64 = 1 << 20;
    const PAGE_BYTES: usize = 4096;
    const RECORD: [u8; 64] = [1; 64];
    let file = std::fs::File::create(directory.join("raw"))?;
    for offset in (0..FILE_BYTES).step_by(PAGE_BYTES) {
        file.write_all_at(&[0; PAGE_BYTES], offset)?;
    }
    file.sync_all()?;
    rate(length, |number| {
        file.write_all_at(&RECORD, number * RECORD.len() as u64 % FILE_BYTES)?;
        Ok(file.sync_data()?)
    })
}
