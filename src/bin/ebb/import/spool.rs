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
/// The most runs that are merged at once. More are first merged into one.
const MOST_RUNS: usize = if cfg!(test) { 3 } else { 128 };
/// Sorts an event with no time, which counts as now, after every other.
const UNDATED: i64 = i64::MAX;

const WRITE_BUFFER_BYTES: usize = 1 << 18;
const READ_BUFFER_BYTES: usize = 1 << 16;

// A record is the time, the weight, a `u16` length for each of its texts, and then the texts.
const TIME_AT: usize = 0;
const WEIGHT_AT: usize = 8;
const LENGTHS_AT: usize = 16;
/// The texts are the kind, the item, the user, the event id and the cohorts.
const TEXTS: usize = 5;
const TEXTS_AT: usize = LENGTHS_AT + TEXTS * size_of::<u16>();
/// Starts a restored event's cohorts, and ends each. No name has a control character.
const COHORT_MARK: char = '\n';

/// Events that wait to be written in time order.
#[derive(Default)]
pub(super) struct Spool {
    /// The records that are not in a run yet.
    bytes: Vec<u8>,
    /// The time and the offset of each event in `bytes`.
    index: Vec<(i64, u32)>,
    runs: Vec<File>,
    len: u64,
}

fn word(record: &[u8], at: usize) -> [u8; 8] {
    record[at..at + 8].try_into().unwrap_or_default()
}

fn time_of(record: &[u8]) -> i64 {
    i64::from_le_bytes(word(record, TIME_AT))
}

fn lengths(record: &[u8]) -> [usize; TEXTS] {
    let (lengths, _) = record[LENGTHS_AT..TEXTS_AT].as_chunks();
    std::array::from_fn(|text| u16::from_le_bytes(lengths[text]).into())
}

fn record_len(record: &[u8]) -> usize {
    TEXTS_AT + lengths(record).iter().sum::<usize>()
}

/// Appends the record of a signal that has passed the library's checks, so that no text of it is
/// long.
fn encode(signal: &Signal, time: i64, out: &mut Vec<u8>) {
    let user = signal.user.as_ref().map_or("", Id::as_str);
    let event_id = signal.event_id.as_ref().map_or("", Id::as_str);
    let mut cohorts = String::new();
    if let Some(names) = signal.restored_cohorts() {
        cohorts.push(COHORT_MARK);
        for name in names {
            cohorts.push_str(name);
            cohorts.push(COHORT_MARK);
        }
    }
    let texts: [&str; TEXTS] = [
        signal.kind(),
        signal.item.as_str(),
        user,
        event_id,
        &cohorts,
    ];
    let lengths = texts.map(|text| (text.len() as u16).to_le_bytes());

    out.extend_from_slice(&time.to_le_bytes());
    out.extend_from_slice(&signal.weight.to_le_bytes());
    out.extend_from_slice(lengths.as_flattened());
    for text in texts {
        out.extend_from_slice(text.as_bytes());
    }
}

fn decode(record: &[u8]) -> Result<Signal> {
    let mut rest = std::str::from_utf8(&record[TEXTS_AT..])?;
    let [kind, item, user, event_id, cohorts] = lengths(record).map(|len| {
        let (text, later) = rest.split_at(len);
        rest = later;
        text
    });
    let unless_empty = |id: &str| (!id.is_empty()).then(|| Id::from(id));
    let time = time_of(record);

    let mut signal = Signal::new(kind, item);
    signal.weight = f64::from_le_bytes(word(record, WEIGHT_AT));
    signal.user = unless_empty(user);
    signal.event_id = unless_empty(event_id);
    signal.time = (time != UNDATED).then(|| Timestamp::from_micros(time));
    if let Some(names) = cohorts.strip_prefix(COHORT_MARK) {
        signal = signal.restored(names.split_terminator(COHORT_MARK));
    }
    Ok(signal)
}

/// Writes what `fill` gives into a new run.
fn write_run(fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>) -> Result<File> {
    let write = || {
        let mut file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, tempfile::tempfile()?);
        fill(&mut |record| Ok(file.write_all(record)?))?;
        let mut file = file.into_inner()?;
        file.rewind()?;
        anyhow::Ok(file)
    };
    write().context(
        "could not sort the events in a temporary file; set TMPDIR to a directory with room",
    )
}

/// A run that is being merged.
struct RunReader {
    input: BufReader<File>,
    /// The record that was read last.
    record: Vec<u8>,
}

impl RunReader {
    fn new(run: File) -> Self {
        Self {
            input: BufReader::with_capacity(READ_BUFFER_BYTES, run),
            record: Vec::new(),
        }
    }

    /// Reads the next record, and returns its time. `None` at the end of the run.
    fn advance(&mut self) -> Result<Option<i64>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.record.resize(TEXTS_AT, 0);
        self.input.read_exact(&mut self.record)?;
        self.record.resize(record_len(&self.record), 0);
        self.input.read_exact(&mut self.record[TEXTS_AT..])?;
        Ok(Some(time_of(&self.record)))
    }
}

/// Visits the records of sorted runs in order. Equal times keep the order of the runs.
fn merge(runs: Vec<File>, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut runs: Vec<RunReader> = runs.into_iter().map(RunReader::new).collect();
    // The time of each run's next record, with the run's place.
    let mut heads = BinaryHeap::new();
    for (at, run) in runs.iter_mut().enumerate() {
        if let Some(time) = run.advance()? {
            heads.push(Reverse((time, at)));
        }
    }
    while let Some(mut head) = heads.peek_mut() {
        let Reverse((_, at)) = *head;
        visit(&runs[at].record)?;
        match runs[at].advance()? {
            Some(time) => *head = Reverse((time, at)),
            None => {
                PeekMut::pop(head);
            }
        }
    }
    Ok(())
}

impl Spool {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Takes a signal that has passed the library's checks.
    pub(super) fn push(&mut self, signal: &Signal) -> Result<()> {
        let time = signal.time.map_or(UNDATED, Timestamp::as_micros);
        self.index.push((time, self.bytes.len() as u32));
        encode(signal, time, &mut self.bytes);
        self.len += 1;
        if self.bytes.len() >= RUN_BYTES {
            self.spill()?;
        }
        Ok(())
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

    /// Moves what is in memory to a new run.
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
