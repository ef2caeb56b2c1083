//! Picking the events to learn from, and recording what their rivals looked like beforehand.
//!
//! The rivals are the head of the catalogue: the leading items at each half-life. An event teaches
//! only if its item is among them, so the weights are fitted where feeds are drawn from, and not
//! to the long tail. This runs in the writer, where scores are exactly those of the log so far.

use super::features::{POPULARITY_HALF_LIVES, Popularity};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{DAY, EdgeKind, ItemOrd, KindSet, Measure, Timestamp, mix};
use crate::state::{
    ColumnKey, ColumnReader, DecayScale, EdgeTo, Items, Layout, ReadGuard, Scope, UserState,
};
use std::sync::Arc;

/// Leaders at each half-life but the shortest.
const LEADERS: usize = 64;
/// Items noted between one look at the head and the next.
const CONTENDERS: usize = 64;
/// The share of events that is sampled halves after this many, and keeps falling to a floor.
const EAGER_EVENTS: u64 = 32_768;
const RAREST: u64 = 512;
/// Cohorts of one user that count.
const COHORTS_USED: usize = 4;

/// The leading items, by ordinal, as they stood at one moment.
pub(super) type Head = Vec<(ItemOrd, Popularity)>;

/// One user's choice among the head.
pub(crate) struct Example {
    pub(super) head: Arc<Head>,
    pub(super) time: Timestamp,
    /// The items that the user had not seen, the chosen one first: each with its place in the
    /// head, whether its creator is followed, and its cohort share.
    pub(super) options: Vec<(u16, bool, f32)>,
}

#[derive(Default)]
pub(crate) struct Sampler {
    events: u64,
    head: Arc<Head>,
    contenders: Vec<ItemOrd>,
}

impl Sampler {
    /// Counts an engagement with `item`, and says whether it is sampled.
    #[inline]
    pub(crate) fn samples(&mut self, item: ItemOrd) -> bool {
        self.events += 1;
        let sampled = mix(self.events).is_multiple_of((1 + self.events / EAGER_EVENTS).min(RAREST));
        if sampled {
            self.contenders.push(item);
        }
        sampled
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.contenders.len() >= CONTENDERS
    }

    /// Finds the leaders among the last ones and the contenders, at `time`.
    pub(crate) fn refresh(
        &mut self,
        items: &Items,
        layout: &Layout,
        time: Timestamp,
        guard: &ReadGuard,
    ) {
        let mut field: Vec<ItemOrd> = self
            .contenders
            .drain(..)
            .chain(self.head.iter().map(|(item, _)| *item))
            .filter(|&item| items.header(item).exists())
            .collect();
        field.sort_unstable();
        field.dedup();
        let readers = POPULARITY_HALF_LIVES.map(|half_life| {
            (
                ColumnReader::new(items, layout, ColumnKey::DistinctUsers(half_life)),
                DecayScale::new(half_life, time),
            )
        });
        let keys: Vec<[f64; 5]> = field
            .iter()
            .map(|&item| {
                readers
                    .each_ref()
                    .map(|(reader, _)| reader.read(item, guard))
            })
            .collect();
        let mut leads = vec![false; field.len()];
        let mut order = (0..field.len()).collect::<Vec<_>>();
        for (lane, _) in readers.iter().enumerate().skip(1) {
            if order.len() > LEADERS {
                order.select_nth_unstable_by(LEADERS, |&a, &b| {
                    keys[b][lane].total_cmp(&keys[a][lane]).then(a.cmp(&b))
                });
            }
            for &at in order.iter().take(LEADERS) {
                leads[at] = true;
            }
        }
        let popularity = |at: usize| {
            Popularity::of(std::array::from_fn(|lane| {
                readers[lane].1.read(keys[at][lane])
            }))
        };
        self.head = Arc::new(
            (0..field.len())
                .filter(|&at| leads[at])
                .map(|at| (field[at], popularity(at)))
                .collect(),
        );
    }

    /// Whether an event at `time` on `item` can be an example. A late one would be judged by its
    /// future.
    pub(crate) fn can_teach(&self, item: ItemOrd, time: Timestamp, latest: Timestamp) -> bool {
        time >= latest.minus(DAY)
            && self
                .head
                .binary_search_by_key(&item, |(item, _)| *item)
                .is_ok()
    }

    /// The choice of `item` by `user`, whose state may have it already.
    pub(crate) fn example(
        &self,
        item: ItemOrd,
        time: Timestamp,
        user: &UserState,
        (items, layout): (&Items, &Layout),
        guard: &ReadGuard,
    ) -> Box<Example> {
        let measure = Measure::Decayed(KindSet::Net, Popularity::COHORT_HALF_LIFE);
        let cohorts: Vec<ColumnReader<'_>> = Self::cohorts(user)
            .map(|scope| ColumnReader::new(items, layout, ColumnKey::Measure(measure, scope)))
            .collect();
        let decay = DecayScale::new(Popularity::COHORT_HALF_LIFE, time);
        let follows_anyone = user.may_have_edges(EdgeKind::Follow);
        let option = |(place, (rival, popularity)): (usize, &(ItemOrd, Popularity))| {
            let followed = follows_anyone
                && ({
                    items
                        .metadata(*rival, guard, |metadata| metadata.creator)
                        .flatten()
                        .is_some_and(|creator| user.has_edge(EdgeTo::Follow(creator)))
                });
            let in_cohort = cohorts
                .iter()
                .map(|reader| decay.read(reader.read(*rival, guard)))
                .reduce(f64::max);
            (
                place as u16,
                followed,
                in_cohort.map_or(0.0, |score| popularity.cohort_share(score)),
            )
        };
        let (chosen, rivals): (Vec<_>, Vec<_>) = self
            .head
            .iter()
            .enumerate()
            .filter(|(_, (rival, _))| *rival == item || !user.has_seen(*rival))
            .partition(|(_, (rival, _))| *rival == item);
        Box::new(Example {
            head: Arc::clone(&self.head),
            time,
            options: chosen.into_iter().chain(rivals).map(option).collect(),
        })
    }

    /// The cohorts whose trends count for `user`.
    pub(crate) fn cohorts(user: &UserState) -> impl Iterator<Item = Scope> {
        user.cohorts().iter().take(COHORTS_USED)
    }

    pub(in crate::state) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.events);
        out.put_list(&self.contenders, |out, &item| out.put_ordinal(item));
        out.put_list(self.head.iter(), |out, (item, popularity)| {
            out.put_ordinal(*item);
            for &logarithm in &popularity.0 {
                out.put_f32(logarithm);
            }
        });
    }

    pub(in crate::state) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let events = reader.varint()?;
        let contenders = reader.list(Reader::ordinal::<ItemOrd>)?;
        let head: Head = reader.list(|reader| {
            Ok((
                reader.ordinal()?,
                Popularity([
                    reader.f32()?,
                    reader.f32()?,
                    reader.f32()?,
                    reader.f32()?,
                    reader.f32()?,
                ]),
            ))
        })?;
        (head.len() <= 5 * LEADERS && events < 1 << 63)
            .then(|| Self {
                events,
                head: Arc::new(head),
                contenders,
            })
            .ok_or(Malformed)
    }
}
