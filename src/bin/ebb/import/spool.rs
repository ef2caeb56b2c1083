//! Sorting events by time in bounded memory.
//!
//! Scores do not depend on the order of events, but what `for_you` learns does.

use anyhow::{Context, Result};
use ebbdb::{Id, Signal, Timestamp};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};

/// Events are sorted this many bytes at a time, and each such run goes to a temporary file.
const RUN_BYTES: usize = if cfg!(test) { 512 } else { 16 << 20 };
/// Runs that are merged at once. More are first merged into one.
const MOST_RUNS: usize = if cfg!(test) { 3 } else { 128 };
/// Sorts an event with no time, which counts as now, after every other.
const UNDATED: i64 = i64::MAX;
/// The time, the weight, and the lengths of the kind, the item, the user, the event id and the
/// cohorts.
const FIXED: usize = 26;
/// Starts a restored event's cohorts, and ends each. No name has a control character.
const COHORT_MARK: char = '\n';

#[derive(Default)]
pub(super) struct Spool {
    bytes: Vec<u8>,
    /// The time and the offset of each event in `bytes`.
    index: Vec<(i64, u32)>,
    runs: Vec<File>,
    len: u64,
}

fn word(record: &[u8], at: usize) -> [u8; 8] {
    record[at..at + 8].try_into().unwrap_or_default()
}

fn lengths(record: &[u8]) -> [usize; 5] {
    std::array::from_fn(|part| {
        u16::from_le_bytes([record[16 + 2 * part], record[17 + 2 * part]]).into()
    })
}

fn record_len(record: &[u8]) -> usize {
    FIXED + lengths(record).iter().sum::<usize>()
}

fn decode(record: &[u8]) -> Result<Signal> {
    let mut rest = std::str::from_utf8(&record[FIXED..])?;
    let [kind, item, user, id, cohorts] = lengths(record).map(|len| {
        let part;
        (part, rest) = rest.split_at(len);
        part
    });
    let mut signal = Signal::new(kind, item).weight(f64::from_le_bytes(word(record, 8)));
    [signal.user, signal.event_id] = [user, id].map(|id| (!id.is_empty()).then(|| Id::from(id)));
    signal.time = Some(i64::from_le_bytes(word(record, 0)))
        .filter(|&time| time != UNDATED)
        .map(Timestamp::from_micros);
    if let Some(names) = cohorts.strip_prefix(COHORT_MARK) {
        signal = signal.restored(names.split_terminator(COHORT_MARK));
    }
    Ok(signal)
}

/// Writes what `fill` gives into a new run.
fn write_run(fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>) -> Result<File> {
    let write = || {
        let mut file = BufWriter::with_capacity(1 << 18, tempfile::tempfile()?);
        fill(&mut |record| Ok(file.write_all(record)?))?;
        let mut file = file.into_inner()?;
        anyhow::Ok(file.rewind().map(|()| file)?)
    };
    write().context(
        "could not sort the events in a temporary file; set TMPDIR to a directory with room",
    )
}

/// Visits the records of sorted runs in order. Equal times keep the order of the runs.
fn merge(runs: Vec<File>, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut runs: Vec<_> = runs
        .into_iter()
        .map(|run| (BufReader::with_capacity(1 << 16, run), Vec::new()))
        .collect();
    let advance = |(run, record): &mut (BufReader<File>, Vec<u8>)| -> Result<Option<i64>> {
        if run.fill_buf()?.is_empty() {
            return Ok(None);
        }
        record.resize(FIXED, 0);
        run.read_exact(record)?;
        record.resize(record_len(record), 0);
        run.read_exact(&mut record[FIXED..])?;
        Ok(Some(i64::from_le_bytes(word(record, 0))))
    };
    let mut heads = BinaryHeap::new();
    for (at, run) in runs.iter_mut().enumerate() {
        heads.extend(advance(run)?.map(|time| Reverse((time, at))));
    }
    while let Some(mut head) = heads.peek_mut() {
        let run = &mut runs[head.0.1];
        visit(&run.1)?;
        match advance(run)? {
            Some(time) => head.0.0 = time,
            None => drop(PeekMut::pop(head)),
        }
    }
    Ok(())
}

impl Spool {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Takes a signal that has passed the library's checks, so that no part of it is long.
    pub(super) fn push(&mut self, signal: &Signal) -> Result<()> {
        let time = signal.time.map_or(UNDATED, Timestamp::as_micros);
        let [user, id] =
            [&signal.user, &signal.event_id].map(|id| id.as_ref().map_or("", Id::as_str));
        let mut cohorts = String::new();
        if let Some(names) = signal.restored_cohorts() {
            cohorts.push(COHORT_MARK);
            cohorts.extend(names.iter().map(|name| format!("{name}{COHORT_MARK}")));
        }
        let parts = [signal.kind(), signal.item.as_str(), user, id, &cohorts];
        self.index.push((time, self.bytes.len() as u32));
        self.bytes
            .extend_from_slice([time.to_le_bytes(), signal.weight.to_le_bytes()].as_flattened());
        self.bytes.extend_from_slice(
            parts
                .map(|part| (part.len() as u16).to_le_bytes())
                .as_flattened(),
        );
        for part in &parts {
            self.bytes.extend_from_slice(part.as_bytes());
        }
        self.len += 1;
        if self.bytes.len() >= RUN_BYTES {
            self.spill()
        } else {
            Ok(())
        }
    }

    /// Empties the memory into `visit`, in order.
    fn sorted(&mut self, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.index.sort_unstable();
        for (_, offset) in self.index.drain(..) {
            let rest = &self.bytes[offset as usize..];
            visit(&rest[..record_len(rest)])?;
        }
        self.bytes.clear();
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        let run = write_run(|write| self.sorted(write))?;
        self.runs.push(run);
        if self.runs.len() > MOST_RUNS {
            let runs = std::mem::take(&mut self.runs);
            self.runs.push(write_run(|write| merge(runs, write))?);
        }
        Ok(())
    }

    /// Visits the events by time, and those with one time in the order they came.
    pub(super) fn drain(mut self, mut visit: impl FnMut(Signal) -> Result<()>) -> Result<()> {
        let visit = &mut |record: &[u8]| visit(decode(record)?);
        if self.runs.is_empty() {
            return self.sorted(visit);
        }
        self.spill()?;
        drop((self.bytes, self.index));
        merge(self.runs, visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_stably_through_runs_and_merges_of_runs() {
        let mut rng = fastrand::Rng::with_seed(3);
        let signal = |n: u32| match rng.i64(-5..40) {
            0 => Signal::new("view", n),
            1 => Signal::new("view", n).restored(["a", "b"].into_iter().take(n as usize % 3)),
            time => Signal::new("like", n)
                .user("é")
                .event_id(n)
                .weight(0.5)
                .at(Timestamp::from_secs(time)),
        };
        let mut signals: Vec<Signal> = (0..500).map(signal).collect();
        let mut spool = Spool::default();
        let mut drained = Vec::new();
        for signal in &signals {
            spool.push(signal).unwrap();
        }
        let keep = |signal| {
            drained.push(signal);
            Ok(())
        };
        spool.drain(keep).unwrap();
        signals.sort_by_key(|signal| signal.time.map_or(UNDATED, Timestamp::as_micros));
        assert_eq!(drained, signals);
    }
}
