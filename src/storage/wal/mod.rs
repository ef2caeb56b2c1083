//! The write-ahead log: numbered records in checksummed segments.

mod frame;
mod scan;

use super::fs::NamedFile;
use super::{Directory, FORMAT_VERSION, Header};
use crate::model::codec::Encode;
use crate::model::{Error, Result, Sequence};
use scan::{Scan, Visit};
use std::path::PathBuf;
use std::sync::Arc;

const MAGIC: &[u8; 8] = b"ebbdbWAL";
/// Zeros written ahead of small frames. A sync that changes no file size skips the file system's
/// journal, which matters when each frame is one signal.
const RUNWAY: usize = 256 << 10;
/// The frame buffer is not kept above this size.
const BUFFER_BYTES: usize = 8 << 20;

fn segment_path(directory: &Directory, first: Sequence) -> PathBuf {
    directory.wal().join(format!("{first:020}.wal"))
}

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
            &segment_path(directory, first),
            &Header::new(directory.id, first).encode(MAGIC),
        )
    }

    /// Copies the segments after the record `covered` as they are, and refuses a damaged one.
    pub(crate) fn copy(source: &Directory, target: &Directory, covered: Sequence) -> Result<()> {
        let Scan { segments, .. } =
            scan::scan(source, Some(covered.next()), &mut |_, _| Ok(Ok(())), None)?;
        target.disk.create_dir(&target.wal())?;
        for first in segments {
            let bytes = source.disk.read(&segment_path(source, first))?;
            target.disk.replace(&segment_path(target, first), &bytes)?;
        }
        Ok(())
    }

    /// The id of the database that the log belongs to, if any segment still says.
    pub(super) fn owner(directory: &Directory) -> Result<Option<u64>> {
        for first in scan::segments(directory)? {
            let path = segment_path(directory, first);
            match directory
                .disk
                .read(&path)
                .and_then(|bytes| Header::decode(&bytes, MAGIC, &path))
            {
                Ok(header) => return Ok(Some(header.database)),
                Err(cause) if cause.is_shortage() || cause.is_denial() => return Err(cause),
                Err(_) => {}
            }
        }
        Ok(None)
    }

    /// Checks every segment, and changes nothing.
    pub(crate) fn verify(directory: &Directory, visit: &mut Visit<'_>) -> Result<()> {
        scan::scan(directory, None, visit, None).map(drop)
    }

    /// Visits every whole record from `from` on, reporting each fault and going on past it.
    pub(crate) fn salvage(
        directory: &Directory,
        from: Option<Sequence>,
        visit: &mut Visit<'_>,
        damage: &mut dyn FnMut(Error),
    ) -> Result<()> {
        scan::scan(directory, from, visit, Some(damage)).map(drop)
    }

    /// Visits the records after `covered`, cuts off a torn tail, and gets ready to append in the
    /// current format.
    pub(crate) fn recover(
        directory: Arc<Directory>,
        covered: Sequence,
        segment_bytes: u64,
        visit: &mut Visit<'_>,
    ) -> Result<Self> {
        // What a dead process wrote may be readable without being durable. It is made durable
        // before it is replayed, so that no index on disk gets ahead of the log.
        let Scan {
            segments,
            next,
            last_frame,
            version,
        } = scan::scan(
            &directory,
            Some(covered.next()),
            &mut |_, _| Ok(Ok(())),
            None,
        )?;
        let file = directory.disk.open(
            &segment_path(&directory, segments.last().copied().unwrap_or(next)),
            false,
        )?;
        // Written again, because a failed sync can leave pages marked clean that never reached the
        // disk.
        let mut tail = vec![0; last_frame.len()];
        file.file
            .read_at(last_frame.start as u64, &mut tail)
            .map_err(|cause| Error::io("read", &file.path, cause))?;
        file.write_at(last_frame.start as u64, &tail)?;
        let offset = last_frame.end as u64;
        file.set_len(offset)?;
        file.sync()?;
        directory.disk.sync_dir(&directory.wal())?;
        scan::scan(&directory, Some(covered.next()), visit, None)?;
        let mut wal = Self {
            directory,
            file,
            offset,
            allocated: offset,
            next,
            segment_bytes,
            buffer: Vec::new(),
        };
        if !tail.is_empty() {
            wal.seal()?;
        }
        // Only now, so that a database which is refused keeps its format.
        wal.directory.upgrade()?;
        if version < FORMAT_VERSION {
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
        self.buffer.clear();
        self.buffer.shrink_to(BUFFER_BYTES);
        self.buffer.resize(frame::HEADER_LEN, 0);
        let count = records.map(|record| self.buffer.put_bytes(record)).count();
        let (header, payload) = self.buffer.split_at_mut(frame::HEADER_LEN);
        header.copy_from_slice(&frame::header(
            self.directory.id,
            self.offset,
            self.next,
            payload,
        ));

        let len = self.buffer.len();
        if self.offset + (len + frame::HEADER_LEN) as u64 > self.allocated {
            let runway = if len < RUNWAY / 16 {
                RUNWAY.min(self.segment_bytes as usize)
            } else {
                0
            };
            self.buffer.resize(len + frame::HEADER_LEN + runway, 0);
            self.allocated = self.offset + self.buffer.len() as u64;
        }
        self.file.write_at(self.offset, &self.buffer)?;
        self.file.sync()?;
        self.offset += len as u64;
        self.next = self.next.plus(count);
        self.seal()
    }

    /// Marks the last frame as synced, so that damage to it is not taken for a torn write. The
    /// mark need not be durable, and the next frame overwrites it.
    fn seal(&mut self) -> Result<()> {
        self.file.write_at(
            self.offset,
            &frame::header(self.directory.id, self.offset, self.next, &[]),
        )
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
        let needless = scan::segments(directory)?
            .into_iter()
            .take_while(|&first| first <= covered);
        for first in needless {
            directory.disk.remove(&segment_path(directory, first))?;
        }
        Ok(())
    }
}
