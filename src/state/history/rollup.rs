//! Rollups: each item's signals counted by the hour and by the day, which outlive the events.

use super::chunk::{Chunk, ITEMS_PER_PAGE};
use super::{EntryKind, History};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{DAY, HOUR, ItemOrd, KindId, Micros, Ordinal, Result, Timestamp};
use crate::state::pages::PageSink;
use crate::storage::Table;
use roaring::RoaringBitmap;
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

/// Hours further back than this before the newest event are merged into their days.
pub(crate) const HOURLY_SPAN: Micros = DAY.times(32);

/// The counts of one history page.
#[derive(Default)]
struct Rollup {
    /// The last generation whose chunk is counted.
    through: u32,
    /// By item, kind, and first hour of the bucket.
    counts: Vec<((ItemOrd, KindId, i64), i64)>,
}

impl Rollup {
    fn decode(page: u32, bytes: &[u8]) -> Decoded<Self> {
        let mut hour = 0_i64;
        let entry = |reader: &mut Reader<'_>| {
            let [place, kind] = reader.array()?;
            hour = hour
                .checked_add(reader.signed()?)
                .filter(|hour| hour.abs() < 1 << 32)
                .ok_or(Malformed)?;
            Ok((
                (
                    ItemOrd::new(page * ITEMS_PER_PAGE + u32::from(place)),
                    kind.into(),
                    hour,
                ),
                reader.int::<u64>()?.min(1 << 60) as i64,
            ))
        };
        Reader::whole(bytes, |reader| {
            Ok(Self {
                through: reader.int()?,
                counts: reader.list(entry)?,
            })
        })
    }

    /// Merges the buckets, each moved to the hour that `place` gives, or dropped.
    fn encode(mut self, place: impl Fn(i64) -> Option<i64>) -> Vec<u8> {
        self.counts
            .retain_mut(|((_, _, hour), _)| place(*hour).map(|placed| *hour = placed).is_some());
        self.counts.sort_by_key(|(key, _)| *key);
        let merged = self
            .counts
            .chunk_by(|a, b| a.0 == b.0)
            .map(|same| (same[0].0, same.iter().map(|(_, count)| count).sum::<i64>()));
        let mut out = Vec::new();
        let mut previous = 0;
        out.put_varint(self.through.into());
        out.put_list(
            merged.filter(|(_, count)| *count > 0).collect::<Vec<_>>(),
            |out, ((item, kind, hour), count)| {
                out.extend([item.get() as u8, kind as u8]);
                out.put_signed(hour - std::mem::replace(&mut previous, hour));
                out.put_varint(count as u64);
            },
        );
        out
    }
}

impl History {
    /// A page's stored rollup, with every later entry added as a bucket of its own.
    fn tally(&self, page: u32, with_current: bool) -> Result<Rollup> {
        let store = &self.store;
        loop {
            let unsaved = self.unsaved.lock();
            let current = unsaved
                .current
                .get(page as usize)
                .filter(|_| with_current)
                .cloned();
            let cut = Arc::clone(&unsaved.cut);
            let saved = unsaved.saved;
            drop(unsaved);
            let stored = store
                .read(Table::Rollups.page(page))?
                .map(|bytes| Rollup::decode(page, &bytes))
                .transpose();
            let mut rollup = stored
                .map_err(|Malformed| store.malformed(Table::Rollups.page(page)))?
                .unwrap_or_default();
            // A checkpoint has just rolled up what was still unsaved a moment ago.
            if rollup.through > saved {
                std::thread::yield_now();
                continue;
            }
            let later = rollup.through + 1..=saved;
            let mut add = |bytes: &[u8]| {
                for (mark, event) in Chunk::decode(page, bytes)
                    .map_err(|Malformed| store.malformed(Table::History.page(page)))?
                {
                    let key = (event.item, event.kind, event.time.bucket(HOUR));
                    let step = if mark == EntryKind::Happened { 1 } else { -1 };
                    match rollup.counts.last_mut() {
                        Some((last, count)) if *last == key => *count += step,
                        _ => rollup.counts.push((key, step)),
                    }
                }
                Ok(ControlFlow::Continue(()))
            };
            for chunk in current.iter().chain(cut.get(page as usize)) {
                add(&chunk.bytes).map(drop)?;
            }
            if !later.is_empty() {
                store.history(page, later, add)?;
            }
            return Ok(rollup);
        }
    }

    /// Hands over the new rollups of `pages`, which include the cut of `generation` and nothing
    /// before `oldest`.
    pub(in crate::state) fn roll_up(
        &self,
        pages: &RoaringBitmap,
        generation: u32,
        latest: Timestamp,
        oldest: Timestamp,
        put: &mut PageSink<'_>,
    ) -> Result<()> {
        let hourly_from = latest.minus(HOURLY_SPAN).minus(DAY).bucket(DAY) * 24;
        let place = |hour: i64| {
            Some(if hour < hourly_from {
                hour - hour.rem_euclid(24)
            } else {
                hour
            })
            .filter(|hour| Timestamp::of_bucket(hour + 24, HOUR) > oldest)
        };
        for page in pages {
            let rollup = Rollup {
                through: generation,
                ..self.tally(page, false)?
            };
            put(Table::Rollups.page(page), &rollup.encode(place))?;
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
        for ((_, _, hour), count) in self
            .tally(item.get() / ITEMS_PER_PAGE, true)?
            .counts
            .into_iter()
            .filter(|(key, _)| (key.0, key.1) == (item, kind))
        {
            *series
                .entry(Timestamp::of_bucket(hour, HOUR).bucket(width))
                .or_default() += count;
        }
        Ok(series)
    }
}
