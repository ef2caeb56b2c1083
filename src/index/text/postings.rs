//! Where a stem's postings are. A query needs that several times, and looks it up once.

use super::layout::STEMS;
use super::snapshot::{Segment, Snapshot};
use tantivy::Term;
use tantivy::postings::{BlockSegmentPostings, TermInfo};
use tantivy::schema::IndexRecordOption;

/// One stem's postings in each segment of a snapshot.
pub(super) struct StemPostings(Vec<Option<TermInfo>>);

impl StemPostings {
    pub(super) fn find(snapshot: &Snapshot, stem: &str) -> tantivy::Result<Self> {
        let term = Term::from_field_text(STEMS, stem);
        let mut by_segment = Vec::new();
        for segment in snapshot.segments() {
            let index = segment.reader.inverted_index(STEMS)?;
            by_segment.push(index.get_term_info(&term)?);
        }
        Ok(Self(by_segment))
    }

    /// How many documents have the stem, deleted ones included.
    pub(super) fn documents(&self) -> u64 {
        let found = self.0.iter().flatten();
        found.map(|info| u64::from(info.doc_freq)).sum()
    }

    /// `None` if `segment`, which must be of the same snapshot, lacks the stem.
    pub(super) fn open(
        &self,
        segment: Segment<'_>,
        option: IndexRecordOption,
    ) -> tantivy::Result<Option<BlockSegmentPostings>> {
        let Some(info) = &self.0[segment.number] else {
            return Ok(None);
        };
        let index = segment.reader.inverted_index(STEMS)?;
        Ok(Some(index.read_block_postings_from_terminfo(info, option)?))
    }
}
