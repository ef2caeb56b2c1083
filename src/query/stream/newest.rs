//! Items from newest to oldest, merged from the timelines of any number of creators.

use super::{Placed, Ranked};
use crate::index::Timeline;
use crate::model::Timestamp;
use crate::query::sieve::Sieve;
use std::collections::BinaryHeap;

type Items<'t> = Box<dyn Iterator<Item = u32> + 't>;

pub(in crate::query) struct Newest<'s, 'a> {
    sieve: &'s Sieve<'a>,
    timeline: &'s Timeline,
    /// Groups not yet looked into, each with a time that none of its items is after.
    unopened: BinaryHeap<(Timestamp, u32)>,
    /// The next item of each group that has been, with the rest of that group.
    fronts: BinaryHeap<Placed<'a, Items<'s>>>,
}

impl<'s, 'a> Newest<'s, 'a> {
    pub(in crate::query) fn new(
        sieve: &'s Sieve<'a>,
        timeline: &'s Timeline,
        groups: impl Iterator<Item = u32>,
    ) -> Self {
        let unopened = groups.filter_map(|group| Some((timeline.newest(group)?, group))).collect();
        Self { sieve, timeline, unopened, fronts: BinaryHeap::new() }
    }

    fn advance(&mut self, mut items: Items<'s>) {
        let names = &self.sieve.context.state.items.names;
        if let Some((item, row)) = items.next().and_then(|item| Some((item, names.row(item)?))) {
            let key = row.standing().created.unwrap_or(Timestamp::MIN).seconds();
            self.fronts.push(Placed { ranked: Ranked { item, key }, row, with: items });
        }
    }
}

impl Iterator for Newest<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        while !self.sieve.context.out_of_time() {
            match self.unopened.peek() {
                Some(&(newest, group))
                    if self.fronts.peek().is_none_or(|front| front.ranked.key <= newest.seconds()) =>
                {
                    self.unopened.pop();
                    self.advance(Box::new(self.timeline.items(group)));
                }
                _ => {
                    let Placed { ranked, with, .. } = self.fronts.pop()?;
                    self.advance(with);
                    if self.sieve.admits(ranked.item) {
                        return Some(ranked);
                    }
                }
            }
        }
        None
    }
}
