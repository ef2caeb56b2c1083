//! Runs: sorted lists of ids on disk, which are written once, and merged or dropped whole.
//!
//! Digests are spread evenly, so a digest's own value says which page of a run it would be on.

use super::filter::{BLOCKS_PER_PAGE, Filter};
use super::{Digest, Member};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Micros, Result, Timestamp};
use crate::state::pages::PageSink;
use crate::storage::{CheckpointStore, PageKey, Table};
use std::collections::VecDeque;

const IDS_PER_PAGE: u64 = if cfg!(test) { 4 } else { 160 };
/// The pages of a run's filter are numbered from here, after those of its ids.
const FIRST_FILTER_PAGE: u32 = 1 << 31;
/// More than a checkpoint could ever write. It keeps a damaged count from overflowing anything.
const MAX_CAPACITY: u64 = 1 << 32;

/// What is known of a run without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) table: Table,
    /// The part of its pages' keys.
    pub(super) number: u32,
    /// The ids that it was laid out for, which gives the number of its pages.
    capacity: u64,
    pub(super) len: u64,
    /// When the first of its ids expires, and when the last does.
    pub(super) first_expiry: Timestamp,
    pub(super) expires: Timestamp,
}

impl Run {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.number.into());
        out.put_varint(self.capacity);
        out.put_varint(self.len);
        out.put_time(self.first_expiry);
        out.put_time(self.expires);
    }

    pub(super) fn decode(table: Table, reader: &mut Reader<'_>) -> Decoded<Self> {
        let run = Self {
            table,
            number: reader.int()?,
            capacity: reader.varint()?,
            len: reader.varint()?,
            first_expiry: reader.time()?,
            expires: reader.time()?,
        };
        if run.capacity > MAX_CAPACITY || run.len > run.capacity {
            return Err(Malformed);
        }
        Ok(run)
    }

    fn key(&self, page: u32) -> PageKey {
        PageKey {
            table: self.table,
            part: self.number,
            page,
        }
    }

    fn pages(&self) -> u32 {
        self.capacity.div_ceil(IDS_PER_PAGE).max(1) as u32
    }

    pub(super) fn filter_blocks(&self) -> u32 {
        Filter::blocks_for(self.capacity)
    }

    fn filter_pages(&self) -> u32 {
        self.filter_blocks().div_ceil(BLOCKS_PER_PAGE)
    }

    /// Visits the members on one page, in order. A page with none is not stored.
    fn read(
        &self,
        store: &CheckpointStore,
        page: u32,
        mut visit: impl FnMut(Member),
    ) -> Result<()> {
        let key = self.key(page);
        let bytes = store.read(key)?.unwrap_or_default();
        let mut reader = Reader(&bytes);
        while !reader.is_empty() {
            let member = self.decode_member(&mut reader);
            visit(member.map_err(|Malformed| store.malformed(key))?);
        }
        Ok(())
    }

    #[inline]
    fn encode_member(&self, member: Member, out: &mut Vec<u8>) {
        out.put_raw(&member.digest.high.to_le_bytes());
        out.put_raw(&member.digest.low.to_le_bytes());
        out.put_varint(self.expires.since(member.expires).0 as u64);
    }

    #[inline]
    fn decode_member(&self, reader: &mut Reader<'_>) -> Decoded<Member> {
        let digest = Digest {
            high: reader.fixed_u64()?,
            low: reader.fixed_u64()?,
        };
        let expires = self.expires.minus(Micros(reader.int()?));
        Ok(Member { digest, expires })
    }

    /// Whether it has the id, unexpired at `now`. This reads the disk.
    #[cold]
    pub(super) fn has(
        &self,
        store: &CheckpointStore,
        digest: Digest,
        now: Timestamp,
    ) -> Result<bool> {
        let mut is_found = false;
        self.read(store, digest.part_among(self.pages()), |member| {
            is_found |= member.digest == digest && member.expires > now;
        })?;
        Ok(is_found)
    }

    pub(super) fn read_filter(&self, store: &CheckpointStore, folds: u32) -> Result<Filter> {
        let mut filter = Filter::empty(self.filter_blocks(), folds);
        for page in 0..self.filter_pages() {
            let key = self.key(FIRST_FILTER_PAGE + page);
            let loaded = filter.load(page, store.read(key)?.as_deref());
            loaded.map_err(|Malformed| store.malformed(key))?;
        }
        Ok(filter)
    }

    /// Reads all of it, to see that it can be read.
    pub(super) fn verify(&self, store: &CheckpointStore) -> Result<()> {
        let filter = self.read_filter(store, 0)?;
        for page in 0..self.pages() {
            let mut can_be_found = true;
            self.read(store, page, |Member { digest, .. }| {
                can_be_found &= filter.may_have(digest) && digest.part_among(self.pages()) == page;
            })?;
            if !can_be_found {
                return Err(store.malformed(self.key(page)));
            }
        }
        Ok(())
    }

    pub(super) fn remove(&self, put: &mut PageSink<'_>) -> Result<()> {
        let filter_pages = FIRST_FILTER_PAGE..FIRST_FILTER_PAGE + self.filter_pages();
        for page in (0..self.pages()).chain(filter_pages) {
            put(self.key(page), &[])?;
        }
        Ok(())
    }

    /// The run that the `fresh` members and those of the `older` runs make together.
    pub(super) fn joining(table: Table, number: u32, fresh: &[Member], older: &[Self]) -> Self {
        let mut run = Self {
            table,
            number,
            capacity: fresh.len() as u64,
            len: 0,
            first_expiry: Timestamp(i64::MAX),
            expires: Timestamp::BEFORE_ALL,
        };
        for member in fresh {
            run.first_expiry = run.first_expiry.min(member.expires);
            run.expires = run.expires.max(member.expires);
        }
        for other in older {
            run.capacity += other.len;
            run.first_expiry = run.first_expiry.min(other.first_expiry);
            run.expires = run.expires.max(other.expires);
        }
        run.len = run.capacity;
        run
    }

    /// Hands over the pages of a run from [`Self::joining`], and returns its filter. `fresh` must
    /// be sorted.
    pub(super) fn write(
        &mut self,
        store: &CheckpointStore,
        mut fresh: &[Member],
        older: &[Self],
        put: &mut PageSink<'_>,
    ) -> Result<Filter> {
        let mut filter = Filter::empty(self.filter_blocks(), 0);
        let mut readers: Vec<RunReader> = older.iter().copied().map(RunReader::new).collect();
        let mut members = Vec::new();
        let mut bytes = Vec::new();
        let pages = self.pages();
        self.len = 0;
        for page in 0..pages {
            let is_due = |member: &Member| member.digest.part_among(pages) <= page;
            let due = fresh.iter().take_while(|member| is_due(member)).count();
            members.clear();
            members.extend_from_slice(&fresh[..due]);
            fresh = &fresh[due..];
            for reader in &mut readers {
                reader.take_while(store, is_due, &mut members)?;
            }
            members.sort_by_key(|member| member.digest.high);
            members.dedup_by(|next, first| {
                let is_same = next.digest == first.digest;
                if is_same {
                    first.expires = first.expires.max(next.expires);
                }
                is_same
            });

            bytes.clear();
            for &member in &members {
                filter.insert(member.digest);
                self.encode_member(member, &mut bytes);
            }
            self.len += members.len() as u64;
            if !bytes.is_empty() {
                put(self.key(page), &bytes)?;
            }
        }
        for (page, bytes) in (FIRST_FILTER_PAGE..).zip(filter.pages()) {
            put(self.key(page), &bytes)?;
        }
        Ok(filter)
    }
}

/// Reads a run from start to end, a page at a time.
struct RunReader {
    run: Run,
    next_page: u32,
    members: VecDeque<Member>,
}

impl RunReader {
    fn new(run: Run) -> Self {
        Self {
            run,
            next_page: 0,
            members: VecDeque::new(),
        }
    }

    /// Moves members to `taken`, up to the first that is not due.
    fn take_while(
        &mut self,
        store: &CheckpointStore,
        is_due: impl Fn(&Member) -> bool,
        taken: &mut Vec<Member>,
    ) -> Result<()> {
        loop {
            while let Some(member) = self.members.pop_front_if(|member| is_due(member)) {
                taken.push(member);
            }
            if !self.members.is_empty() || self.next_page == self.run.pages() {
                return Ok(());
            }
            let keep = |member: Member| self.members.push_back(member);
            self.run.read(store, self.next_page, keep)?;
            self.next_page += 1;
        }
    }
}
