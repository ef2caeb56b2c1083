//! Reading the log, and telling a torn tail from damage. Changes nothing.

use super::{frame, segment};
use crate::model::codec::Malformed;
use crate::model::{Error, Result, Sequence};
use crate::storage::{Directory, Header};
use std::ops::Range;
use std::path::Path;

/// Bytes that would start a frame this many records on, or more, are not taken for a header.
const LONGEST_GAP: u64 = 1 << 32;

/// Why a reader of the log could not take a frame's records.
#[derive(Debug)]
pub(crate) enum RecordError {
    /// The records are not what the encoder writes, so the log is damaged.
    Malformed,
    /// The reader failed for a reason of its own.
    Failed(Error),
}

impl From<Malformed> for RecordError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<Error> for RecordError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Takes the sequence number of a frame's first record, and its records.
pub(crate) type Visit<'v> = dyn FnMut(Sequence, &[&[u8]]) -> Result<(), RecordError> + 'v;

/// What a scan does when it finds damage.
pub(super) enum OnDamage<'a> {
    Fail,
    /// Reports it, and goes on from the next whole frame.
    Report(&'a mut dyn FnMut(Error)),
}

/// What a scan found.
pub(super) struct Scan {
    /// The first sequence number of each segment.
    pub(super) segments: Vec<Sequence>,
    /// The sequence number after the last whole record.
    pub(super) next: Sequence,
    /// Where the last whole frame of the last segment starts and ends.
    pub(super) last_frame: Range<usize>,
    /// The format of the last segment.
    pub(super) version: u32,
}

/// Checks each frame from the segment that starts at `from`, or from the oldest.
pub(super) fn check(directory: &Directory, from: Option<Sequence>) -> Result<Scan> {
    scan(directory, from, &mut |_, _| Ok(()), OnDamage::Fail)
}

/// Visits each whole frame from the segment that starts at `from`, or from the oldest.
pub(super) fn scan(
    directory: &Directory,
    from: Option<Sequence>,
    visit: &mut Visit<'_>,
    on_damage: OnDamage<'_>,
) -> Result<Scan> {
    let mut segments = segment::list(directory)?;
    segments.retain(|&first| from.is_none_or(|from| first >= from));
    let start = from
        .or(segments.first().copied())
        .unwrap_or(Sequence::FIRST);
    let mut scanner = Scanner {
        directory,
        on_damage,
        next: start,
        last_frame: 0..0,
        version: 0,
    };
    if segments.first() != Some(&start) {
        let path = segment::path(directory, start);
        scanner.damage(Error::damaged(&path, None, "it is missing"))?;
    }
    for (at, &first) in segments.iter().enumerate() {
        let following = segments.get(at + 1).copied();
        scanner.read_segment(first, following, visit)?;
    }
    Ok(Scan {
        segments,
        next: scanner.next,
        last_frame: scanner.last_frame,
        version: scanner.version,
    })
}

/// A scan in progress. The last three fields become those of its [`Scan`].
struct Scanner<'a, 'd> {
    directory: &'a Directory,
    on_damage: OnDamage<'d>,
    next: Sequence,
    last_frame: Range<usize>,
    version: u32,
}

impl Scanner<'_, '_> {
    fn damage(&mut self, error: Error) -> Result<()> {
        match &mut self.on_damage {
            OnDamage::Fail => return Err(error),
            OnDamage::Report(report) => report(error),
        }
        Ok(())
    }

    fn damage_at(&mut self, path: &Path, offset: usize, problem: impl Into<String>) -> Result<()> {
        self.damage(Error::damaged(path, Some(offset as u64), problem))
    }

    /// Reads the segment that starts at `first`. `following` is where the next one starts.
    fn read_segment(
        &mut self,
        first: Sequence,
        following: Option<Sequence>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let path = segment::path(self.directory, first);
        let bytes = self.directory.disk.read(&path)?;
        match Header::decode(&bytes, segment::MAGIC, &path) {
            Ok(header) if header.database == self.directory.id && header.sequence == first => {
                self.version = header.version;
            }
            Ok(_) => self.damage_at(&path, 0, "it belongs to another database, or was renamed")?,
            Err(error) => self.damage(error)?,
        }
        self.next = first;
        self.last_frame = Header::LEN..Header::LEN;

        let mut offset = self.read_frames(&path, &bytes, Header::LEN, visit)?;
        // A header is written only after all before it is synced. So if one follows, what is here
        // was once whole; if none does, this is where the log was cut.
        while let Some((later_offset, later_first)) = self.find_later_frame(&bytes, offset) {
            let last_lost = later_first.previous();
            let problem = format!("records {} to {last_lost} fail their checksum", self.next);
            self.damage_at(&path, offset, problem)?;
            self.next = later_first;
            offset = self.read_frames(&path, &bytes, later_offset, visit)?;
        }

        if let Some(expected) = following
            && expected != self.next
        {
            let problem = format!(
                "it ends before record {}, and the next segment starts at {expected}",
                self.next
            );
            self.damage_at(&path, offset, problem)?;
        }
        Ok(())
    }

    /// Visits the whole frames that follow one another from `offset`, and returns where they end.
    fn read_frames(
        &mut self,
        path: &Path,
        bytes: &[u8],
        mut offset: usize,
        visit: &mut Visit<'_>,
    ) -> Result<usize> {
        while let Some(frame) =
            frame::read(bytes, self.directory.id, offset, |first| first == self.next)
            && let Some(payload) = frame.payload
            && !payload.is_empty()
        {
            let records = frame::records(payload).unwrap_or_default();
            let visited = if records.is_empty() {
                Err(RecordError::Malformed)
            } else {
                visit(self.next, &records)
            };
            match visited {
                Ok(()) => {}
                Err(RecordError::Malformed) => {
                    self.damage_at(path, offset, "a record is malformed")?;
                }
                Err(RecordError::Failed(error)) => return Err(error),
            }
            self.next = self.next.plus(records.len());
            self.last_frame = offset..offset + frame::HEADER_LEN + payload.len();
            offset = self.last_frame.end;
        }
        Ok(offset)
    }

    /// The offset and the first sequence number of the next header after `offset`.
    fn find_later_frame(&self, bytes: &[u8], offset: usize) -> Option<(usize, Sequence)> {
        let is_later = |first: Sequence| first > self.next && first.since(self.next) < LONGEST_GAP;
        (offset + 1..bytes.len()).find_map(|at| {
            let frame = frame::read(bytes, self.directory.id, at, is_later)?;
            Some((at, frame.first))
        })
    }
}
