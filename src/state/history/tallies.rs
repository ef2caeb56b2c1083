//! Tallies: every item's counts, filed by time, so that a window in the past is counted from its
//! own hours and days alone.
//!
//! A tally is a list of counts to add up, in no order. Each checkpoint adds a chunk to each hour
//! and day that it has events of.

use super::chunk::{Filing, Page};
use super::unsaved::UnsavedPage;
use super::{Entry, EntryKind, Generation, History};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, KindId, MINUTE, MinuteSpan, Ordinal, Result, Timestamp, minute_of};
use crate::state::Era;
use crate::state::pages::PageSink;
use crate::storage::{PageKey, PageVersion, Table};
use std::collections::BTreeMap;

/// Tallies are read in batches of about this size.
const BATCH_BYTES: usize = 1 << 20;
/// Unsaved pages that are copied together.
const PAGES_PER_HOLD: u32 = 256;
/// Added to the number of an hour or a day, so that those before 1970 sort first.
const PAGE_OFFSET: i64 = 1 << 31;

/// How much time one page covers. The number is the part of its key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Period {
    /// Its counts are by the minute.
    Hour,
    /// Its counts are of the whole day.
    Day,
}

impl Period {
    const ALL: [Self; 2] = [Self::Hour, Self::Day];

    fn minutes(self) -> i64 {
        match self {
            Self::Hour => 60,
            Self::Day => 24 * 60,
        }
    }

    /// The key of the page that has `minute`.
    #[inline]
    fn key(self, minute: i64) -> PageKey {
        let number = minute.div_euclid(self.minutes());
        PageKey {
            table: Table::Tallies,
            part: self as u32,
            page: (number + PAGE_OFFSET).clamp(0, u32::MAX.into()) as u32,
        }
    }

    /// The period of a page, and its first minute.
    fn of(key: PageKey) -> Decoded<(Self, i64)> {
        let period = *Self::ALL.get(key.part as usize).ok_or(Malformed)?;
        Ok((
            period,
            (i64::from(key.page) - PAGE_OFFSET) * period.minutes(),
        ))
    }
}

/// The signals of one kind on one item, in a minute or a day. It is negative for retractions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Count {
    item: ItemOrd,
    kind: u8,
    /// The first minute, counted from the epoch.
    minute: i64,
    count: i64,
}

/// A chunk that is being encoded.
#[derive(Default)]
struct TallyChunk {
    bytes: Vec<u8>,
    last_item: u32,
}

impl TallyChunk {
    /// Its bytes, after the era of its items. Nothing if it has no counts.
    fn finish(self, era: Era) -> Vec<u8> {
        let mut out = Vec::new();
        if !self.bytes.is_empty() {
            out.put_varint(era.0.into());
            out.put_raw(&self.bytes);
        }
        out
    }

    #[inline]
    fn push(&mut self, period: Period, count: Count) {
        self.bytes
            .put_signed(i64::from(count.item.get()) - i64::from(self.last_item));
        self.last_item = count.item.get();
        self.bytes.push(count.kind);
        if period == Period::Hour {
            self.bytes
                .push(count.minute.rem_euclid(period.minutes()) as u8);
        }
        self.bytes.put_signed(count.count);
    }
}

#[inline]
fn each_count(key: PageKey, bytes: &[u8], mut visit: impl FnMut(Count, Era)) -> Decoded<()> {
    let (period, first_minute) = Period::of(key)?;
    let mut reader = Reader(bytes);
    let era = Era(reader.int()?);
    let mut item = 0_u32;
    while !reader.is_empty() {
        let next = i64::from(item).saturating_add(reader.signed()?);
        item = next.try_into().map_err(|_| Malformed)?;
        let kind = reader.byte()?;
        let offset = reader.only_if(period == Period::Hour, Reader::byte)?;
        let count = Count {
            item: ItemOrd::new(item),
            kind,
            minute: first_minute + i64::from(offset.unwrap_or(0)),
            count: i32::try_from(reader.signed()?)
                .map_err(|_| Malformed)?
                .into(),
        };
        visit(count, era);
    }
    Ok(())
}

/// Adds up the counts that are of the same item, kind and minute, and leaves them sorted.
fn add_up(counts: &mut Vec<Count>) {
    counts.sort_unstable_by_key(|count| (count.item, count.kind, count.minute));
    counts.dedup_by(|next, first| {
        let is_same = (next.item, next.kind, next.minute) == (first.item, first.kind, first.minute);
        let fits = i32::try_from(first.count + next.count).is_ok();
        if is_same && fits {
            first.count += next.count;
        }
        is_same && fits
    });
    counts.retain(|count| count.count != 0);
}

/// The chunks that one checkpoint adds.
#[derive(Default)]
pub(super) struct NewTallies {
    chunks: foldhash::HashMap<PageKey, TallyChunk>,
    /// Not yet in the chunks.
    pending: Vec<Count>,
}

impl NewTallies {
    #[inline]
    pub(super) fn add(&mut self, entry: &Entry) {
        /// Adding up more than this at once would save little room.
        const MOST_PENDING: usize = 1 << 14;
        let count = Count {
            item: entry.event.item,
            kind: entry.event.kind as u8,
            minute: minute_of(entry.event.time),
            count: change_of(entry),
        };
        self.pending.push(count);
        if self.pending.len() == MOST_PENDING {
            self.settle();
        }
    }

    /// Moves the entries added so far into the chunks. It is best called between items.
    pub(super) fn settle(&mut self) {
        for period in Period::ALL {
            if period == Period::Day {
                for count in &mut self.pending {
                    count.minute -= count.minute.rem_euclid(period.minutes());
                }
            }
            add_up(&mut self.pending);
            for &count in &self.pending {
                let chunk = self.chunks.entry(period.key(count.minute)).or_default();
                chunk.push(period, count);
            }
        }
        self.pending.clear();
    }

    pub(super) fn write_pages(mut self, era: Era, put: &mut PageSink<'_>) -> Result<()> {
        self.settle();
        let in_order: BTreeMap<PageKey, TallyChunk> = self.chunks.into_iter().collect();
        for (key, chunk) in in_order {
            put(key, &chunk.finish(era))?;
        }
        Ok(())
    }
}

#[inline]
fn change_of(entry: &Entry) -> i64 {
    match entry.kind {
        EntryKind::Happened => 1,
        EntryKind::Retracted => -1,
    }
}

/// Whether all of a page's time is before `horizon`.
pub(super) fn has_expired(key: PageKey, horizon: Timestamp) -> bool {
    Period::of(key).is_ok_and(|(period, first)| {
        Timestamp::of_bucket(first + period.minutes(), MINUTE) <= horizon
    })
}

/// One chunk of `era` with the counts of all of these, less those of the items that are not `kept`.
pub(super) fn merge<'c>(
    key: PageKey,
    chunks: impl Iterator<Item = &'c [u8]>,
    era: Era,
    kept: impl Fn(ItemOrd, Era) -> bool,
) -> Decoded<Vec<u8>> {
    let (period, _) = Period::of(key)?;
    let mut counts = Vec::new();
    for bytes in chunks {
        each_count(key, bytes, |count, era| {
            counts.extend(kept(count.item, era).then_some(count));
        })?;
    }
    add_up(&mut counts);
    let mut merged = TallyChunk::default();
    for count in counts {
        merged.push(period, count);
    }
    Ok(merged.finish(era))
}

/// Splits `span` into its whole days and the hours on each side of them.
fn periods_of(span: MinuteSpan) -> Vec<(Period, MinuteSpan)> {
    let day = Period::Day.minutes();
    let days = MinuteSpan {
        first: span.first + (-span.first).rem_euclid(day),
        last: span.last - (span.last + 1).rem_euclid(day),
    };
    if days.first > days.last {
        return vec![(Period::Hour, span)];
    }
    let before = MinuteSpan {
        last: days.first - 1,
        ..span
    };
    let after = MinuteSpan {
        first: days.last + 1,
        ..span
    };
    let mut periods = vec![
        (Period::Hour, before),
        (Period::Day, days),
        (Period::Hour, after),
    ];
    periods.retain(|(_, part)| part.first <= part.last);
    periods
}

impl History {
    /// Each item's number of signals in `span`, by ordinal, up to this many `items`. A signal
    /// counts as `signs` says of its kind.
    pub(crate) fn count_span(
        &self,
        span: MinuteSpan,
        signs: &[f32],
        items: u32,
    ) -> Result<Vec<f64>> {
        loop {
            let mut totals = vec![0.0; items as usize];
            let mut add = |item: ItemOrd, kind: KindId, count: i64| {
                if let Some(&sign) = signs.get(usize::from(kind))
                    && let Some(total) = totals.get_mut(item.get() as usize)
                {
                    *total += f64::from(sign) * count as f64;
                }
            };
            if self.try_counting(span, &mut add)? {
                return Ok(totals);
            }
        }
    }

    /// False if a checkpoint or a scrub has moved entries meanwhile.
    fn try_counting(
        &self,
        span: MinuteSpan,
        add: &mut impl FnMut(ItemOrd, KindId, i64),
    ) -> Result<bool> {
        let revision = self.store.chunk_revision();
        let current_era = self.eras.current();
        let unsaved = self.unsaved.lock();
        let saved = unsaved.saved;
        let horizon = unsaved.retention.horizon;
        let overlaps = |generation: &Generation| {
            minute_of(generation.earliest) <= span.last
                && span.first <= minute_of(generation.latest)
        };
        let cut = overlaps(&unsaved.cut).then(|| unsaved.cut.clone());
        let current_pages = if overlaps(&unsaved.current) {
            unsaved.current.by_item.len()
        } else {
            0
        };
        let cuts = unsaved.cuts;
        drop(unsaved);

        let mut add_page = |page: Page, entries: &UnsavedPage| {
            entries.each_entry(page, |_, entry| {
                let event = &entry.event;
                if span.contains(minute_of(event.time)) && self.is_current(&entry) {
                    add(event.item, event.kind, change_of(&entry));
                }
            });
        };
        for (page, entries) in cut.iter().flat_map(|cut| cut.by_item.non_empty()) {
            add_page(page, entries);
        }
        // The writer needs the lock, so only a few pages are copied for each hold of it.
        for first in (0..current_pages).step_by(PAGES_PER_HOLD as usize) {
            let numbers = first..current_pages.min(first + PAGES_PER_HOLD);
            let unsaved = self.unsaved.lock();
            if unsaved.cuts != cuts {
                return Ok(false);
            }
            let copy = |number: u32| Some((number, unsaved.current.by_item.get(number)?.clone()));
            let copies: Vec<(u32, UnsavedPage)> = numbers.filter_map(copy).collect();
            drop(unsaved);
            for (number, entries) in &copies {
                add_page(Filing::ByItem.page(*number), entries);
            }
        }

        for (period, part) in periods_of(span) {
            let mut next = period.key(part.first).at(0);
            let last = period.key(part.last).at(u32::MAX);
            loop {
                let batch = self.store.chunks(next..=last, BATCH_BYTES)?;
                for chunk in &batch {
                    let PageVersion { key, generation } = chunk.version;
                    if generation > saved || has_expired(key, horizon) {
                        continue;
                    }
                    let counted = each_count(key, chunk.bytes(), |count, era| {
                        if part.contains(count.minute)
                            && (era == current_era || self.eras.holds(count.item, era))
                        {
                            add(count.item, count.kind.into(), count.count);
                        }
                    });
                    counted.map_err(|Malformed| self.store.malformed(key))?;
                }
                match batch.last() {
                    Some(chunk) => next = chunk.version.next(),
                    None => break,
                }
            }
        }
        Ok(self.store.has_same_chunks(revision))
    }
}
