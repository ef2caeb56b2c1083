//! The items of a bitmap in rank order, by scoring them.
//!
//! Of many items under one column, only a shortlist is scored at first: those whose nodes have the
//! greatest ceilings. The rest are set aside until the shortlist has nothing that must beat them.

use super::planned::Keys;
use super::planner::{Among, Order, Request};
use super::{HeapEntry, Ranked, Step};
use crate::index::{Column, FANOUT};
use crate::model::{ItemBitmap, ItemOrd};
use std::collections::BinaryHeap;

/// How many items are shortlisted for each that is wanted. An item shares its ceiling with fifteen
/// others, so about that many are read for each one found.
const SHORTLISTED_PER_WANTED: usize = if cfg!(test) { 1 } else { FANOUT * 3 / 2 };

pub(super) struct Listed<'a> {
    scored: BinaryHeap<HeapEntry<'a>>,
    set_aside: Vec<ItemOrd>,
    /// None of those scores above this.
    ceiling: f64,
}

impl<'a> Request<'_, 'a> {
    /// The column that a shortlist of `len` items is chosen by, and its length, if one is worth it.
    pub(super) fn shortlist(&self, len: usize) -> Option<(&'a Column, usize)> {
        let Order::Score(evaluator) = self.order else {
            return None;
        };
        let shortlisted = self
            .met_in_bitmap(len)
            .max(1)
            .saturating_mul(SHORTLISTED_PER_WANTED);
        // A ceiling says nothing of a dormant item.
        let is_of_use = len / 2 > shortlisted && !self.filters.context.sees_dormant;
        Some((evaluator.as_column().filter(|_| is_of_use)?, shortlisted))
    }
}

impl<'a> Listed<'a> {
    /// `None` as for [`Request::with_keys`].
    pub(super) fn new(request: &Request<'_, 'a>, bitmap: &ItemBitmap) -> Option<Self> {
        let mut items = Vec::with_capacity(bitmap.len() as usize);
        // A bitmap is much quicker to fold than to step through, as a `for` loop would.
        bitmap.iter().for_each(|item| items.push(item));
        if let Some(mask) = request.filters.made_mask() {
            items.retain(|&item| mask.contains(item));
        }
        match request.among {
            Among::Bitmap(other) if !std::ptr::eq(other, bitmap) => {
                items.retain(|&item| other.contains(item));
            }
            Among::Mask(mask) => items.retain(|&item| mask.contains(item)),
            Among::All | Among::Followed | Among::Bitmap(_) => {}
        }
        let mut listed = Self {
            scored: BinaryHeap::new(),
            set_aside: Vec::new(),
            ceiling: f64::NEG_INFINITY,
        };
        if let Some((column, count)) = request.shortlist(items.len()) {
            listed.keep_likeliest(&mut items, column, count);
        }
        request.with_keys(|keys| listed.score(items, request, keys))?;
        Some(listed)
    }

    /// Leaves about `count` of `items`, and sets the rest aside unread.
    fn keep_likeliest(&mut self, items: &mut Vec<ItemOrd>, column: &Column, count: usize) {
        let sampled = items.iter().step_by(FANOUT);
        let mut sample: Vec<f64> = sampled.map(|&item| column.ceiling(item)).collect();
        self.ceiling = *sample
            .select_nth_unstable_by(count / FANOUT, |a, b| b.total_cmp(a))
            .1;
        self.set_aside = vec![ItemOrd::default(); items.len()];
        let mut kept = 0;
        // Each item is written to both lists, since a branch here could not be predicted.
        for at in 0..items.len() {
            let item = items[at];
            items[kept] = item;
            self.set_aside[at - kept] = item;
            kept += usize::from(column.ceiling(item) > self.ceiling);
        }
        self.set_aside.truncate(items.len() - kept);
        items.truncate(kept);
    }

    fn score(&mut self, mut items: Vec<ItemOrd>, request: &Request<'_, 'a>, keys: Keys<'_, 'a>) {
        let context = request.filters.context;
        let dormancy = &context.indexes.dormancy;
        items.retain(|&item| {
            if let Keys::Score(evaluator) = keys {
                evaluator.prefetch(item);
            }
            context.sees_dormant || !dormancy.has(item)
        });
        context.trace.examine(items.len());

        let mut scored = std::mem::take(&mut self.scored).into_vec();
        scored.reserve(items.len());
        for some in items.chunks(FANOUT) {
            let mut padded = [some[0]; FANOUT];
            padded[..some.len()].copy_from_slice(some);
            let keys = match keys {
                Keys::Score(evaluator) => evaluator.scores(&padded),
                Keys::Shuffle(order) => padded.map(|item| order.key(item)),
            };
            for (&item, key) in some.iter().zip(keys) {
                scored.extend(HeapEntry::of(context, Ranked { item, key }));
            }
        }
        self.scored = scored.into();
    }

    pub(super) fn step(&mut self, request: &Request<'_, 'a>) -> Step {
        let is_sure = |best: &HeapEntry<'_>| best.ranked.key > self.ceiling;
        if !self.set_aside.is_empty() && !self.scored.peek().is_some_and(is_sure) {
            let rest = std::mem::take(&mut self.set_aside);
            request.with_keys(|keys| self.score(rest, request, keys));
        }
        self.scored
            .pop()
            .map_or(Step::End, |best| Step::Found(best.ranked))
    }
}
