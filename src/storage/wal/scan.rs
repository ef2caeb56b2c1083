//! Reading the log, and telling a torn tail from damage. Changes nothing.

use super::{MAGIC, frame, segment_path};
use crate::model::codec::Decoded;
use crate::model::{Error, Result, Sequence};
use crate::storage::{Directory, Header};

/// What a scan found.
pub(crate) struct Scan {
    /// The first sequence number of each segment.
    pub(super) segments: Vec<Sequence>,
    /// The sequence number after the last whole record.
    pub(crate) next: Sequence,
    /// Where the last whole frame of the last segment starts and ends.
    pub(super) last_frame: std::ops::Range<usize>,
    /// The format of the last segment.
    pub(super) version: u32,
}

/// Takes the sequence number of a frame's first record, and its records. Says if they are
/// malformed.
pub(crate) type Visit<'v> = dyn FnMut(Sequence, &[&[u8]]) -> Result<Decoded<()>> + 'v;

/// The first sequence number of each segment, in order.
pub(super) fn segments(directory: &Directory) -> Result<Vec<Sequence>> {
    let names = directory.disk.list(&directory.wal())?;
    Ok(names
        .iter()
        .filter_map(|name| {
            name.strip_suffix(".wal")
                .filter(|digits| digits.len() == 20)?
                .parse()
                .ok()
                .map(Sequence)
        })
        .collect())
}

/// Visits each whole frame from the segment that starts at `from`, or from the oldest.
///
/// With `damage`, each fault is reported there and the scan goes on from the next whole frame.
pub(crate) fn scan(
    directory: &Directory,
    from: Option<Sequence>,
    visit: &mut Visit<'_>,
    mut damage: Option<&mut dyn FnMut(Error)>,
) -> Result<Scan> {
    let mut fault = |error: Error| {
        let Some(report) = damage.as_mut() else {
            return Err(error);
        };
        report(error);
        Ok(())
    };
    let mut segments = segments(directory)?;
    segments.retain(|&first| from.is_none_or(|from| first >= from));
    let start = from
        .or(segments.first().copied())
        .unwrap_or(Sequence::FIRST);
    if segments.first() != Some(&start) {
        fault(Error::damaged(
            &segment_path(directory, start),
            None,
            "it is missing",
        ))?;
    }
    let mut next = start;
    let mut last_frame = 0..0;
    let mut version = 0;
    for (at, &first) in segments.iter().enumerate() {
        let path = segment_path(directory, first);
        let bytes = directory.disk.read(&path)?;
        match Header::decode(&bytes, MAGIC, &path) {
            Ok(header) if header.database == directory.id && header.sequence == first => {
                version = header.version;
            }
            Ok(_) => fault(Error::damaged(
                &path,
                Some(0),
                "it belongs to another database, or was renamed",
            ))?,
            Err(error) => fault(error)?,
        }
        next = first;
        last_frame = Header::LEN..Header::LEN;
        let mut offset = Header::LEN;
        loop {
            let payload = frame::read(&bytes, directory.id, offset, |first| first == next)
                .and_then(|frame| frame.payload);
            if let Some(payload) = payload.filter(|payload| !payload.is_empty()) {
                let records = frame::records(payload).unwrap_or_default();
                if records.is_empty() || visit(next, &records)?.is_err() {
                    fault(Error::damaged(
                        &path,
                        Some(offset as u64),
                        "a record is malformed",
                    ))?;
                }
                next = next.plus(records.len());
                last_frame = offset..offset + frame::HEADER_LEN + payload.len();
                offset = last_frame.end;
                continue;
            }
            // A header is written only after all before it is synced. So if one follows, what
            // is here was once whole; if none does, this is where the log was cut.
            let later = |first: Sequence| first > next && first.since(next) < 1 << 32;
            let following = (offset + 1..bytes.len())
                .find_map(|at| Some((at, frame::read(&bytes, directory.id, at, later)?.first)));
            let Some(resume) = following else { break };
            fault(Error::damaged(
                &path,
                Some(offset as u64),
                format!(
                    "records {next} to {} fail their checksum",
                    resume.1.previous()
                ),
            ))?;
            (offset, next) = resume;
        }
        if let Some(expected) = segments.get(at + 1).filter(|&&expected| expected != next) {
            fault(Error::damaged(
                &path,
                Some(offset as u64),
                format!("it ends before record {next}, and the next segment starts at {expected}"),
            ))?;
        }
    }
    Ok(Scan {
        segments,
        next,
        last_frame,
        version,
    })
}
