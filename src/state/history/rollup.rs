//! Rollups: each item's signals counted by the hour and by the day, which outlive the events.

use super::chunk::{Filing, Page, Threads};
use super::scan::UpTo;
use super::{Entry, EntryKind, History};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{DAY, HOUR, ItemOrd, KindId, Micros, Ordinal, Result, Timestamp};
use crate::state::Era;
use crate::state::pages::PageSink;
use crate::storage::Table;
use roaring::RoaringBitmap;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// Hours further back than this before the newest event are merged into their days.
pub(crate) const HOURLY_SPAN: Micros = DAY.times(32);
const HOURS_IN_A_DAY: i64 = 24;
// Bounds on what is read from a page, which keep the arithmetic from overflowing.
const MAX_HOUR: i64 = 1 << 32;
const MAX_COUNT: u64 = 1 << 60;

/// One kind of signal on one item, over an hour or a day.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Bucket {
    item: ItemOrd,
    kind: KindId,
    /// Its first hour, counted from the epoch.
    hour: i64,
}

/// The counts of one history page.
#[derive(Default)]
struct Rollup {
    /// The last generation whose chunk is counted.
    through: u32,
    era: Era,
    /// A bucket may be here several times, and a retraction counts −1, until they are merged.
    counts: Vec<(Bucket, i64)>,
}

impl Rollup {
    fn decode(page: Page, reader: &mut Reader<'_>) -> Decoded<Self> {
        let through = reader.int()?;
        let mut hour = 0_i64;
        let counts = reader.list(|reader| {
            let [place, kind] = reader.array()?;
            hour = hour.checked_add(reader.signed()?).ok_or(Malformed)?;
            if !(1 - MAX_HOUR..MAX_HOUR).contains(&hour) {
                return Err(Malformed);
            }
            let bucket = Bucket {
                item: ItemOrd::new(page.owner_at(place)?),
                kind: kind.into(),
                hour,
            };
            Ok((bucket, reader.varint()?.min(MAX_COUNT) as i64))
        })?;
        let era = Era::read_last(reader)?;
        Ok(Self {
            through,
            era,
            counts,
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let mut previous_hour = 0;
        out.put_varint(self.through.into());
        out.put_list(&self.counts, |out, &(bucket, count)| {
            let (_, thread) = Filing::ByItem.locate(bucket.item.get(), bucket.kind);
            out.extend([thread.place, thread.kind]);
            out.put_signed(bucket.hour - previous_hour);
            out.put_varint(count as u64);
            previous_hour = bucket.hour;
        });
        self.era.put_last(&mut out);
        out
    }

    fn add(&mut self, bucket: Bucket, change: i64) {
        match self.counts.last_mut() {
            Some((last, count)) if *last == bucket => *count += change,
            _ => self.counts.push((bucket, change)),
        }
    }

    /// Moves the hours before `hourly_from` into their days, drops what ended by `oldest`, and
    /// leaves one positive count for each bucket.
    fn merge(&mut self, hourly_from: i64, oldest: Timestamp) {
        self.counts.retain_mut(|(bucket, _)| {
            if bucket.hour < hourly_from {
                bucket.hour -= bucket.hour.rem_euclid(HOURS_IN_A_DAY);
            }
            Timestamp::of_bucket(bucket.hour + HOURS_IN_A_DAY, HOUR) > oldest
        });
        self.counts.sort_by_key(|(bucket, _)| *bucket);
        for (bucket, count) in std::mem::take(&mut self.counts) {
            self.add(bucket, count);
        }
        self.counts.retain(|(_, count)| *count > 0);
    }
}

impl History {
    fn stored_rollup(&self, page: Page) -> Result<Rollup> {
        let key = Table::Rollups.page(page.number);
        let Some(bytes) = self.store.read(key)? else {
            return Ok(Rollup::default());
        };
        Reader::whole(&bytes, |reader| Rollup::decode(page, reader))
            .map_err(|Malformed| self.store.malformed(key))
    }

    /// A page's stored rollup, with the later entries of the `wanted` threads added.
    fn count_page(&self, page: Page, wanted: Threads, up_to: UpTo) -> Result<Rollup> {
        let (snapshot, mut rollup) = loop {
            let mut snapshot = self.snapshot_unsaved(page, wanted.clone(), up_to);
            let rollup = self.stored_rollup(page)?;
            if rollup.through <= snapshot.saved
                && self.add_stored(&mut snapshot, rollup.through + 1)?
            {
                break (snapshot, rollup);
            }
            // A checkpoint has just saved what was still unsaved a moment ago.
            std::thread::yield_now();
        };
        rollup
            .counts
            .retain(|(bucket, _)| self.eras.holds(bucket.item, rollup.era));
        let _never_stopped = self.entries(&snapshot, |Entry { kind, event, .. }| {
            let bucket = Bucket {
                item: event.item,
                kind: event.kind,
                hour: event.time.bucket(HOUR),
            };
            match kind {
                EntryKind::Happened => rollup.add(bucket, 1),
                EntryKind::Retracted => rollup.add(bucket, -1),
            }
            ControlFlow::Continue(())
        })?;
        Ok(rollup)
    }

    /// Hands over the new rollups of `pages`, which include the cut of `generation` and nothing
    /// before `oldest`.
    pub(in crate::state) fn roll_up(
        &self,
        pages: &RoaringBitmap,
        generation: u32,
        era: Era,
        latest: Timestamp,
        oldest: Timestamp,
        put: &mut PageSink<'_>,
    ) -> Result<()> {
        let first_hourly_day = latest.minus(HOURLY_SPAN).minus(DAY).bucket(DAY);
        for page in pages {
            let mut rollup =
                self.count_page(Filing::ByItem.page(page), Threads::All, UpTo::LastCut)?;
            rollup.through = generation;
            rollup.era = era;
            rollup.merge(first_hourly_day * HOURS_IN_A_DAY, oldest);
            put(Table::Rollups.page(page), &rollup.encode())?;
        }
        Ok(())
    }

    /// An item's count of `kind` in each bucket of `width`, by the bucket's number. A width under a
    /// day is right only within [`HOURLY_SPAN`] of the newest event.
    pub(crate) fn series(
        &self,
        item: ItemOrd,
        kind: KindId,
        width: Micros,
    ) -> Result<BTreeMap<i64, i64>> {
        let mut series = BTreeMap::new();
        let (page, thread) = Filing::ByItem.locate(item.get(), kind);
        for (bucket, count) in self
            .count_page(page, Threads::One(thread), UpTo::Now)?
            .counts
        {
            if bucket.item == item && bucket.kind == kind {
                let start = Timestamp::of_bucket(bucket.hour, HOUR);
                *series.entry(start.bucket(width)).or_default() += count;
            }
        }
        Ok(series)
    }
}
