//! Adding signals to cells, on as many signal writers as there are.

use super::{Applied, Pass};
use crate::lockfree::{Guard, pin};
use crate::model::{Error, KindId, Result};
use crate::state::{Cell, HalfLives, Layout, Scope, Stamp, Track};
use crossbeam_channel::{Receiver, Sender, bounded};
use smallvec::SmallVec;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// Updates applied together: few enough that their cells are still in cache for the indexes.
pub(super) const BATCH: usize = 2048;
/// With fewer updates than this, waking another thread costs more than it saves.
const WORTH_SHARING: usize = if cfg!(test) { 8 } else { 1024 };
/// Items that belong to the same writer. A whole checkpoint page, so each page has one writer.
const SHARD_ITEMS: u32 = 64;
/// Updates whose cache misses are overlapped.
const STRIDE: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Update {
    pub(super) scope: Scope,
    pub(super) kind: KindId,
    pub(super) item: u32,
    pub(super) time: i64,
    pub(super) weight: f64,
}

/// Adds each update to its cell, in order. Their tracks must exist.
pub(super) fn add_all(layout: &Layout, updates: &[Update], guard: &Guard) {
    // Signals in a row mostly share a time, and so the five powers of two that it takes.
    let mut last: Option<(&HalfLives, Stamp)> = None;
    for updates in updates.chunks(STRIDE) {
        let work: SmallVec<[(&Track, &Update); STRIDE]> =
            updates.iter().filter_map(|update| Some((layout.track(update.scope, update.kind)?, update))).collect();
        work.iter().for_each(|(track, update)| track.cells.prefetch_word(update.item));
        work.iter().for_each(|(track, update)| track.cells.prefetch(update.item));
        work.iter().for_each(|(track, update)| track.cells.peek(update.item, guard, Cell::prefetch_buckets));
        for (track, update) in work {
            let half_lives = &track.half_lives;
            let stamp = match &last {
                Some((known, stamp))
                    if stamp.time == update.time && (std::ptr::eq(*known, half_lives) || *known == half_lives) =>
                {
                    stamp
                }
                _ => &last.insert((half_lives, half_lives.stamp(update.time))).1,
            };
            track
                .cells
                .update(update.item, guard, Cell::default, |cell| cell.add(half_lives, stamp, update.weight, guard));
        }
    }
}

type Share = (Arc<Layout>, Vec<Update>);

/// The signal writers after the first.
#[derive(Default)]
pub(crate) struct Crew(Vec<(Sender<Share>, Receiver<Result<()>>)>);

impl Crew {
    /// Adds a writer, and returns what its thread is to run. That ends when the crew is dropped.
    pub(crate) fn hire(&mut self) -> impl FnOnce() + Send + 'static {
        let ((give, shares), (report, reports)) = (bounded::<Share>(1), bounded(1));
        self.0.push((give, reports));
        move || {
            for (layout, updates) in shares {
                let outcome = catch_unwind(AssertUnwindSafe(|| add_all(&layout, &updates, &pin())));
                let _leader_gone = report.send(outcome.map_err(|panic| Error::panicked(&*panic)));
            }
        }
    }

    fn add_all(&mut self, layout: &Arc<Layout>, updates: &[Update], guard: &Guard) -> Result<()> {
        if self.0.is_empty() || updates.len() < WORTH_SHARING {
            add_all(layout, updates, guard);
            return Ok(());
        }
        let mut shares = vec![Vec::with_capacity(updates.len() / 2); self.0.len() + 1];
        updates
            .iter()
            .for_each(|update| shares[(update.item / SHARD_ITEMS) as usize % (self.0.len() + 1)].push(*update));
        let own = shares.pop().unwrap_or_default();
        self.0
            .iter()
            .zip(shares)
            .try_for_each(|((give, _), share)| give.send((Arc::clone(layout), share)).map_err(|_| Error::Closed))?;
        add_all(layout, &own, guard);
        self.0.iter().map(|(_, reports)| reports.recv().unwrap_or(Err(Error::Closed))).fold(Ok(()), Result::and)
    }
}

impl Pass<'_, '_> {
    /// Queues an update, making its track if this is the first.
    #[inline]
    pub(super) fn queue(&mut self, update: Update) {
        let as_before =
            self.scratch.updates.last().is_some_and(|last| (last.scope, last.kind) == (update.scope, update.kind));
        if !as_before && self.layout.track(update.scope, update.kind).is_none() {
            let mut layout = Layout::clone(&self.layout);
            layout.set(Arc::new(Track::new(
                &self.state.backing,
                &layout.registry,
                update.scope,
                update.kind,
                self.progress.generation,
            )));
            self.publish(layout);
        }
        self.scratch.updates.push(update);
    }

    pub(super) fn update_cells(&mut self) -> Applied<()> {
        if !self.scratch.updates.is_empty() {
            self.crew.add_all(&self.layout, &self.scratch.updates, self.guard)?;
            let changed =
                self.scratch.updates.iter().filter(|update| update.scope == Scope::ALL).map(|update| update.item);
            self.indexes.signals_changed(self.state, &self.layout, changed, self.guard);
            self.scratch.updates.clear();
        }
        Ok(())
    }
}
