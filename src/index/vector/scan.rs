//! The nearest of some rows, by their codes first and their vectors second.
//!
//! Every row gets a likely upper bound from its code. Rows are then compared in full, in waves from
//! the greatest bounds down, until no bound reaches the worst row that is kept. Vectors that their
//! codes tell little about have wide bounds, so they cost time instead of recall. A bound is too
//! low for about one row in twenty, and such a row is missed only if it is near the last place.

use super::graph::{Graph, ScaledQuery};
use super::nearest::{VectorQuery, nearer_first};
use super::table::Table;
use crate::lockfree::{prefetch, widest};
use crate::model::{ItemOrd, Result};
use std::ops::Range;

/// In an index of up to this many vectors, every one is compared in full.
const EXACT: usize = if cfg!(test) { 100 } else { 2000 };
/// How many rows are estimated, and how many compared in full, between two looks at the clock.
const ESTIMATED_PER_LOOK: usize = if cfg!(test) { 8 } else { 16_384 };
const COMPARED_PER_LOOK: usize = 1024;
/// Each wave reaches this many times as far down the bounds as the one before.
const GROWTH: usize = 8;
/// The end of a wave is found in a sample of the bounds, which has about this many from the wave.
const SAMPLED_PER_WAVE: usize = 8;
/// How many rows ahead a wave starts loading vectors.
const LOOKAHEAD: usize = 3;

pub(super) struct Scan<'s> {
    table: &'s Table,
    graph: &'s Graph,
    query: &'s ScaledQuery,
    request: &'s VectorQuery<'s>,
    /// The nearest wanted items so far, from the nearest.
    kept: Vec<(ItemOrd, f64)>,
}

/// A bound that about `count` of `bounds` reach.
fn reached_by(bounds: &[f32], count: usize) -> f32 {
    let stride = (count / SAMPLED_PER_WAVE).max(1);
    let mut sample: Vec<f32> = bounds.iter().copied().step_by(stride).collect();
    if count / stride >= sample.len() {
        return f32::NEG_INFINITY;
    }
    *sample
        .select_nth_unstable_by(count / stride, |a, b| b.total_cmp(a))
        .1
}

/// Those of `places` whose `bounds` are in `range`.
fn wave(places: &[u32], bounds: &[f32], range: Range<f32>) -> Vec<u32> {
    const RUN: usize = 16;
    let mut wave = Vec::new();
    let mut add = |places: &[u32], bounds: &[f32]| {
        let inside = places
            .iter()
            .zip(bounds)
            .filter(|(_, bound)| range.contains(bound));
        wave.extend(inside.map(|(&place, _)| place));
    };
    let (runs, rest) = bounds.as_chunks::<RUN>();
    for (places, run) in places.chunks(RUN).zip(runs) {
        // Most runs have none, which this tells with vector instructions.
        if run
            .iter()
            .fold(false, |any, &bound| any | (bound >= range.start))
        {
            add(places, run);
        }
    }
    add(&places[bounds.len() - rest.len()..], rest);

    wave
}

impl<'s> Scan<'s> {
    pub(super) fn new(
        table: &'s Table,
        graph: &'s Graph,
        query: &'s ScaledQuery,
        request: &'s VectorQuery<'s>,
    ) -> Self {
        Self {
            table,
            graph,
            query,
            request,
            kept: Vec::new(),
        }
    }

    /// The nearest wanted items among the rows at `places`, with their similarities.
    pub(super) fn run(mut self, places: &[u32]) -> Result<Vec<(ItemOrd, f64)>> {
        let request = self.request;
        let mut reach = request.count + request.count / 2 + 1;
        if self.table.rows().len() <= EXACT || places.len() <= reach {
            self.compare(places)?;
            return Ok(self.kept);
        }

        let probe = self.table.codes.probe(&self.query.components);
        let mut bounds = Vec::with_capacity(places.len());
        for some in places.chunks(ESTIMATED_PER_LOOK) {
            probe.estimate(some, &mut bounds);
            if bounds.len() < places.len() && (request.out_of_time)() {
                break;
            }
        }

        // The rows whose bounds are at least this have been compared.
        let mut done_from = f32::INFINITY;
        let mut floor = f32::NEG_INFINITY;
        loop {
            // Each wave has a sample of its own, which may put its start above the last one's.
            let start = reached_by(&bounds, reach).min(done_from).max(floor);
            self.compare(&wave(places, &bounds, start..done_from))?;

            if let Some(&(_, worst)) = self.kept.get(request.count.saturating_sub(1)) {
                floor = probe.bound_of(worst / self.query.unit);
            }
            if start <= floor || start == f32::NEG_INFINITY || (request.out_of_time)() {
                return Ok(self.kept);
            }
            done_from = start;
            reach = reach.saturating_mul(GROWTH);
        }
    }

    /// Compares rows in full, and keeps the nearest that are wanted.
    fn compare(&mut self, places: &[u32]) -> Result<()> {
        let mut found = Vec::with_capacity(places.len());
        for some in places.chunks(COMPARED_PER_LOOK) {
            self.measure(some, &mut found)?;
            if found.len() < places.len() && (self.request.out_of_time)() {
                break;
            }
        }
        let count = self.request.count;
        if let Some(worst) = self.kept.get(count.saturating_sub(1)) {
            found.retain(|other| nearer_first(other, worst).is_lt());
        }
        found.sort_unstable_by(nearer_first);

        let likely: Vec<ItemOrd> = found.iter().take(count).map(|&(item, _)| item).collect();
        (self.request.prefetch)(&likely);

        // The two lists are merged, so that only the items that get a place are asked about.
        let mut earlier = std::mem::take(&mut self.kept).into_iter().peekable();
        for next in found {
            while let Some(nearer) = earlier.next_if(|kept| nearer_first(kept, &next).is_lt()) {
                self.kept.push(nearer);
            }
            if self.kept.len() >= count {
                break;
            }
            if (self.request.wanted)(next.0) {
                self.kept.push(next);
            }
        }
        self.kept.extend(earlier);
        self.kept.truncate(count);
        Ok(())
    }

    /// Appends the items of the rows at `places` to `found`, with their similarities.
    fn measure(&self, places: &[u32], found: &mut Vec<(ItemOrd, f64)>) -> Result<()> {
        let rows = self.table.rows();
        let config = self.graph.config;
        for &place in places {
            prefetch(&rows[place as usize]);
        }
        let mut linked = Vec::new();
        let mut components = vec![0.0; config.dimensions];
        widest(
            #[inline(always)]
            || {
                for (at, &place) in places.iter().enumerate() {
                    let later = places.get(at + LOOKAHEAD);
                    if let Some(vector) =
                        later.and_then(|&later| rows[later as usize].vector.as_ref())
                    {
                        vector.prefetch();
                    }
                    let row = &rows[place as usize];
                    let Some(vector) = &row.vector else {
                        linked.push((row.item, row.key));
                        continue;
                    };
                    vector.widen(&mut components);
                    let similarity = config.similarity(&self.query.components, &components);
                    found.push((row.item, similarity * self.query.unit));
                }
            },
        );
        if !linked.is_empty() {
            found.append(&mut self.graph.measure(self.query, linked.into_iter())?);
        }
        Ok(())
    }
}
