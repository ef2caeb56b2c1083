//! Sorting records by a number, in bounded memory.

use anyhow::{Context, Result};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};

/// Records are sorted this many bytes at a time, and each such run goes to a temporary file.
const RUN_BYTES: usize = if cfg!(test) { 512 } else { 16 << 20 };
/// The most runs that are merged at once. More are first merged into one.
const MOST_RUNS: usize = if cfg!(test) { 3 } else { 128 };
const WRITE_BUFFER_BYTES: usize = 1 << 18;
const READ_BUFFER_BYTES: usize = 1 << 16;

/// Takes a key and its record.
type Visit<'v> = dyn FnMut(i64, &[u8]) -> Result<()> + 'v;

/// A record in memory.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    key: i64,
    offset: u32,
    len: u32,
}

/// Records that can be read in the order of their keys, as often as needed.
#[derive(Default)]
pub(super) struct Sorter {
    /// The records that are not in a run yet.
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    /// In a run, each record comes after its key and its length.
    runs: Vec<File>,
}

impl Sorter {
    /// Takes the record that `write` appends.
    #[inline]
    pub(super) fn push(&mut self, key: i64, write: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let offset = self.bytes.len();
        write(&mut self.bytes);
        self.slots.push(Slot {
            key,
            offset: offset as u32,
            len: (self.bytes.len() - offset) as u32,
        });
        if self.bytes.len() >= RUN_BYTES {
            self.spill()?;
        }
        Ok(())
    }

    /// Visits the records by key, and those with one key in the order they came.
    pub(super) fn each(&mut self, visit: &mut Visit<'_>) -> Result<()> {
        if self.runs.is_empty() {
            return self.each_in_memory(visit);
        }
        if !self.slots.is_empty() {
            self.spill()?;
        }
        self.bytes = Vec::new();
        self.slots = Vec::new();
        merge(&self.runs, visit)
    }

    fn each_in_memory(&mut self, visit: &mut Visit<'_>) -> Result<()> {
        self.slots.sort_unstable();
        for slot in &self.slots {
            let rest = &self.bytes[slot.offset as usize..];
            visit(slot.key, &rest[..slot.len as usize])?;
        }
        Ok(())
    }

    /// Moves what is in memory to a new run.
    fn spill(&mut self) -> Result<()> {
        let run = write_run(|write| self.each_in_memory(write))?;
        self.bytes.clear();
        self.slots.clear();
        self.runs.push(run);
        if self.runs.len() > MOST_RUNS {
            self.runs = vec![write_run(|write| merge(&self.runs, write))?];
        }
        Ok(())
    }
}

/// Writes what `fill` gives into a new run.
fn write_run(fill: impl FnOnce(&mut Visit<'_>) -> Result<()>) -> Result<File> {
    let write = || {
        let mut file = BufWriter::with_capacity(WRITE_BUFFER_BYTES, tempfile::tempfile()?);
        fill(&mut |key, record| {
            file.write_all(&key.to_le_bytes())?;
            file.write_all(&(record.len() as u32).to_le_bytes())?;
            Ok(file.write_all(record)?)
        })?;
        anyhow::Ok(file.into_inner()?)
    };
    write().context(
        "could not sort the events in a temporary file; set TMPDIR to a directory with room",
    )
}

/// A run that is being merged.
struct RunReader<'f> {
    input: BufReader<&'f File>,
    /// The record that was read last.
    record: Vec<u8>,
}

impl<'f> RunReader<'f> {
    fn new(mut run: &'f File) -> Result<Self> {
        run.rewind()?;
        Ok(Self {
            input: BufReader::with_capacity(READ_BUFFER_BYTES, run),
            record: Vec::new(),
        })
    }

    /// Reads the next record, and returns its key. `None` at the end of the run.
    fn advance(&mut self) -> Result<Option<i64>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut key = [0; size_of::<i64>()];
        let mut len = [0; size_of::<u32>()];
        self.input.read_exact(&mut key)?;
        self.input.read_exact(&mut len)?;
        self.record.resize(u32::from_le_bytes(len) as usize, 0);
        self.input.read_exact(&mut self.record)?;
        Ok(Some(i64::from_le_bytes(key)))
    }
}

/// Visits the records of sorted runs in order. Equal keys keep the order of the runs.
fn merge(runs: &[File], visit: &mut Visit<'_>) -> Result<()> {
    let mut runs: Vec<RunReader<'_>> = runs.iter().map(RunReader::new).collect::<Result<_>>()?;
    // The key of each run's next record, with the run's place.
    let mut heads = BinaryHeap::new();
    for (at, run) in runs.iter_mut().enumerate() {
        if let Some(key) = run.advance()? {
            heads.push(Reverse((key, at)));
        }
    }
    while let Some(mut head) = heads.peek_mut() {
        let Reverse((key, at)) = *head;
        visit(key, &runs[at].record)?;
        match runs[at].advance()? {
            Some(key) => *head = Reverse((key, at)),
            None => {
                PeekMut::pop(head);
            }
        }
    }
    Ok(())
}
