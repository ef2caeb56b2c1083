//! The write-ahead log: numbered records in checksummed segments.

mod frame;
mod scan;
mod segment;

pub(crate) use scan::RecordError;

use super::fs::{NamedFile, OpenMode};
use super::{Directory, FORMAT_VERSION, Header};
use crate::model::codec::Encode;
use crate::model::{Error, Result, Sequence};
use scan::{OnDamage, Visit};
use segment::MAGIC;
use std::sync::Arc;

/// Zeros written ahead of small frames. A sync that changes no file size skips the file system's
/// journal, which matters when each frame is one signal.
const PREALLOCATION: usize = 256 << 10;
/// A frame under this size is small.
const SMALL_FRAME: usize = PREALLOCATION / 16;
/// The frame buffer is not kept above this size.
const BUFFER_BYTES: usize = 8 << 20;

/// The end of the log, where records are added. After any error but a
/// [shortage](Error::is_shortage), it must not be used again.
pub(crate) struct Wal {
    directory: Arc<Directory>,
    file: NamedFile,
    /// Where the next frame goes.
    offset: u64,
    /// How much of the file has been written to.
    allocated: u64,
    next: Sequence,
    segment_bytes: u64,
    buffer: Vec<u8>,
}

impl Wal {
    /// Makes an empty log whose first record will be number `first`.
    pub(crate) fn create(directory: &Directory, first: Sequence) -> Result<()> {
        directory.disk.create_dir(&directory.wal())?;
        Self::create_segment(directory, first).map(drop)
    }

    fn create_segment(directory: &Directory, first: Sequence) -> Result<NamedFile> {
        directory.check_in_place()?;
        directory.disk.replace(
            &segment::path(directory, first),
            &Header::new(directory.id, first).encode(MAGIC),
        )
    }

    /// Copies the segments after the record `covered` as they are, and refuses a damaged one.
    pub(crate) fn copy(source: &Directory, target: &Directory, covered: Sequence) -> Result<()> {
        let segments = scan::check(source, Some(covered.next()))?.segments;
        target.disk.create_dir(&target.wal())?;
        for first in segments {
            let bytes = source.disk.read(&segment::path(source, first))?;
            target.disk.replace(&segment::path(target, first), &bytes)?;
        }
        Ok(())
    }

    /// The id of the database that the log belongs to, if any segment still says.
    pub(crate) fn owner(directory: &Directory) -> Result<Option<u64>> {
        for first in segment::list(directory)? {
            let path = segment::path(directory, first);
            let bytes = directory.disk.read(&path);
            match bytes.and_then(|bytes| Header::decode(&bytes, MAGIC, &path)) {
                Ok(header) => return Ok(Some(header.database)),
                Err(cause) if cause.is_shortage() || cause.is_denial() => return Err(cause),
                Err(_) => {}
            }
        }
        Ok(None)
    }

    /// Checks every segment, and changes nothing.
    pub(crate) fn verify(directory: &Directory) -> Result<()> {
        scan::check(directory, None).map(drop)
    }

    /// As [`Self::verify`], and checks that no record after `covered` is missing.
    pub(crate) fn verify_after(directory: &Directory, covered: Sequence) -> Result<()> {
        scan::check(directory, Some(covered.next())).map(drop)
    }

    /// Visits every whole record from `from` on, reporting each fault and going on past it.
    pub(crate) fn salvage(
        directory: &Directory,
        from: Option<Sequence>,
        visit: &mut Visit<'_>,
        damage: &mut dyn FnMut(Error),
    ) -> Result<()> {
        scan::scan(directory, from, visit, OnDamage::Report(damage)).map(drop)
    }

    /// Visits the records after `covered`, cuts off a torn tail, and gets ready to append in the
    /// current format.
    pub(crate) fn recover(
        directory: Arc<Directory>,
        covered: Sequence,
        segment_bytes: u64,
        visit: &mut Visit<'_>,
    ) -> Result<Self> {
        let from = Some(covered.next());
        let found = scan::check(&directory, from)?;
        let last_segment = found.segments.last().copied().unwrap_or(found.next);
        let path = segment::path(&directory, last_segment);
        let file = directory.disk.open(&path, OpenMode::Existing)?;

        // What a dead process wrote may be readable without being durable. It is made durable
        // before it is replayed, so that no index on disk gets ahead of the log. The last frame is
        // written again, because a failed sync can leave pages marked clean that never reached the
        // disk.
        let start = found.last_frame.start as u64;
        let end = found.last_frame.end as u64;
        let mut last_frame = vec![0; found.last_frame.len()];
        file.read_at(start, &mut last_frame)?;
        file.write_at(start, &last_frame)?;
        file.sync()?;
        directory.disk.sync_dir(&directory.wal())?;

        scan::scan(&directory, from, visit, OnDamage::Fail)?;
        // Only now, since replay may meet damage, and a database that is refused must not change.
        file.set_len(end)?;
        file.sync()?;
        let mut wal = Self {
            directory,
            file,
            offset: end,
            allocated: end,
            next: found.next,
            segment_bytes,
            buffer: Vec::new(),
        };
        if !last_frame.is_empty() {
            wal.seal()?;
        }
        // This comes last, so that a database which is refused keeps its format.
        wal.directory.upgrade()?;
        if found.version < FORMAT_VERSION {
            wal.start_segment()?;
        }
        Ok(wal)
    }

    /// The number of the last record.
    pub(crate) fn last(&self) -> Sequence {
        self.next.previous()
    }

    /// Appends at least one record, as one frame, and syncs it.
    pub(crate) fn append<'r>(&mut self, records: impl Iterator<Item = &'r [u8]>) -> Result<()> {
        // With no descriptor for a new segment, this one grows a little longer.
        if self.offset >= self.segment_bytes
            && let Err(cause) = self.roll()
            && !cause.is_shortage()
        {
            return Err(cause);
        }
        let count = self.encode_frame(records);
        let frame_len = self.buffer.len();
        self.preallocate_after_frame();
        self.file.write_at(self.offset, &self.buffer)?;
        self.file.sync()?;
        self.offset += frame_len as u64;
        self.next = self.next.plus(count);
        self.seal()
    }

    /// Fills the buffer with a frame of `records`, and returns how many there are.
    fn encode_frame<'r>(&mut self, records: impl Iterator<Item = &'r [u8]>) -> usize {
        self.buffer.clear();
        self.buffer.shrink_to(BUFFER_BYTES);
        self.buffer.resize(frame::HEADER_LEN, 0);
        let mut count = 0;
        for record in records {
            self.buffer.put_bytes(record);
            count += 1;
        }
        let (header, payload) = self.buffer.split_at_mut(frame::HEADER_LEN);
        header.copy_from_slice(&frame::header(
            self.directory.id,
            self.offset,
            self.next,
            payload,
        ));
        count
    }

    /// If the file has to grow for the frame in the buffer, adds zeros for its seal and for the
    /// next frames.
    fn preallocate_after_frame(&mut self) {
        let sealed_len = self.buffer.len() + frame::HEADER_LEN;
        if self.offset + sealed_len as u64 <= self.allocated {
            return;
        }
        let ahead = if self.buffer.len() < SMALL_FRAME {
            PREALLOCATION.min(self.segment_bytes as usize)
        } else {
            0
        };
        self.buffer.resize(sealed_len + ahead, 0);
        self.allocated = self.offset + self.buffer.len() as u64;
    }

    /// Marks the last frame as synced, so that damage to it is not taken for a torn write. The
    /// mark need not be durable, and the next frame overwrites it.
    fn seal(&mut self) -> Result<()> {
        let seal = frame::header(self.directory.id, self.offset, self.next, &[]);
        self.file.write_at(self.offset, &seal)
    }

    /// Starts a new segment, so that all earlier records can be trimmed together.
    pub(crate) fn roll(&mut self) -> Result<()> {
        if self.offset > Header::LEN as u64 {
            self.start_segment()
        } else {
            Ok(())
        }
    }

    /// Goes on in a new segment, which takes the place of the current one if that is empty.
    fn start_segment(&mut self) -> Result<()> {
        self.file = Self::create_segment(&self.directory, self.next)?;
        self.offset = Header::LEN as u64;
        self.allocated = self.offset;
        Ok(())
    }

    /// Removes the segments that a checkpoint up to `covered` has made needless.
    pub(crate) fn trim(directory: &Directory, covered: Sequence) -> Result<()> {
        directory.check_in_place()?;
        // Oldest first and each durably, so that a crash leaves no gap.
        let needless = segment::list(directory)?
            .into_iter()
            .take_while(|&first| first <= covered);
        for first in needless {
            directory.disk.remove(&segment::path(directory, first))?;
        }
        Ok(())
    }
}
