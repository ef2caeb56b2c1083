//! Picking the events to learn from, and recording what their rivals looked like beforehand.
//!
//! The rivals are the head of the catalogue: the leading items at each half-life. An event teaches
//! only if its item is among them, so the weights are fitted where feeds are drawn from, and not
//! to the long tail. This runs in the writer, where scores are exactly those of the log so far.

use super::Popularity;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{DAY, EdgeKind, ItemBitmap, ItemOrd, Timestamp, mix};
use crate::state::{
    ColumnKey, ColumnReader, DecayScale, EdgeTo, Items, Layout, ReadGuard, Scope, UserState,
};
use std::sync::Arc;

/// How many of the top items at each half-life but the shortest are in the head.
const HEAD_PER_HALF_LIFE: usize = 64;
/// Events sampled between one refresh of the head and the next.
const BETWEEN_REFRESHES: usize = 64;
/// The share of events that is sampled halves after this many, and keeps falling to a floor.
const EAGER_EVENTS: u64 = 32_768;
/// The floor is one event in this many.
const RAREST: u64 = 512;
/// Cohorts of one user that count.
const COHORTS_USED: usize = 4;

/// The leading items, by ordinal, as they stood at one moment.
pub(super) type Head = Vec<(ItemOrd, Popularity)>;

/// One user's choice among the head.
pub(crate) struct Example {
    pub(super) head: Arc<Head>,
    pub(super) time: Timestamp,
    /// The items that the user had not seen, the chosen one first.
    pub(super) choices: Vec<Choice>,
}

/// One item that the user could have chosen, with what only the writer knows of it.
pub(super) struct Choice {
    /// Its place in the head.
    pub(super) place: u16,
    pub(super) is_followed: bool,
    pub(super) cohort_share: f32,
}

/// Decides which engagements become examples, and keeps the head up to date.
#[derive(Default)]
pub(crate) struct Sampler {
    /// Engagements so far.
    events: u64,
    head: Arc<Head>,
    /// The items of those sampled since the last refresh, which may now belong in the head.
    sampled_items: Vec<ItemOrd>,
}

impl Sampler {
    /// Counts an engagement with `item`, and says whether it is sampled.
    #[inline]
    pub(crate) fn samples(&mut self, item: ItemOrd) -> bool {
        self.events += 1;
        let one_in = (1 + self.events / EAGER_EVENTS).min(RAREST);
        let sampled = mix(self.events).is_multiple_of(one_in);
        if sampled {
            self.sampled_items.push(item);
        }
        sampled
    }

    /// Whether the learner needs to hear of signals that have no user. Until some user has engaged,
    /// there is nothing to learn, and an application with no users is spared the work.
    #[inline]
    pub(crate) fn follows_anonymous(&self) -> bool {
        self.events > 0
    }

    /// Drops the items whose ordinals have been freed.
    pub(crate) fn forget(&mut self, freed: &ItemBitmap) {
        self.sampled_items.retain(|&item| !freed.contains(item));
        Arc::make_mut(&mut self.head).retain(|&(item, _)| !freed.contains(item));
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.sampled_items.len() >= BETWEEN_REFRESHES
    }

    /// Chooses the head at `time`, from the last head and the items sampled since.
    pub(crate) fn refresh(
        &mut self,
        items: &Items,
        layout: &Layout,
        time: Timestamp,
        guard: &ReadGuard,
    ) {
        let mut candidates: Vec<ItemOrd> = self.sampled_items.drain(..).collect();
        candidates.extend(self.head.iter().map(|(item, _)| *item));
        candidates.retain(|&item| items.header(item).exists());
        candidates.sort_unstable();
        candidates.dedup();

        let readers = Popularity::HALF_LIVES
            .map(|half_life| ColumnReader::new(items, layout, ColumnKey::DistinctUsers(half_life)));
        let keys_of = |&item: &ItemOrd| readers.each_ref().map(|reader| reader.read(item, guard));
        let keys: Vec<[f64; Popularity::LANES]> = candidates.iter().map(keys_of).collect();
        let mut is_in_head = vec![false; candidates.len()];
        let mut order: Vec<usize> = (0..candidates.len()).collect();
        for lane in [
            Popularity::DAY,
            Popularity::WEEK,
            Popularity::MONTH,
            Popularity::YEAR,
        ] {
            if order.len() > HEAD_PER_HALF_LIFE {
                order.select_nth_unstable_by(HEAD_PER_HALF_LIFE, |&a, &b| {
                    keys[b][lane].total_cmp(&keys[a][lane]).then(a.cmp(&b))
                });
            }
            for &at in order.iter().take(HEAD_PER_HALF_LIFE) {
                is_in_head[at] = true;
            }
        }

        let scales = Popularity::HALF_LIVES.map(|half_life| DecayScale::new(half_life, time));
        let mut head = Head::new();
        for at in (0..candidates.len()).filter(|&at| is_in_head[at]) {
            let scores = std::array::from_fn(|lane| scales[lane].read(keys[at][lane]));
            head.push((candidates[at], Popularity::of(scores)));
        }
        self.head = Arc::new(head);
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
        items: &Items,
        layout: &Layout,
        guard: &ReadGuard,
    ) -> Box<Example> {
        let half_life = Popularity::COHORT_HALF_LIFE;
        let reader_for = |scope: Scope| {
            ColumnReader::new(items, layout, ColumnKey::net_decayed(half_life, scope))
        };
        let cohorts: Vec<ColumnReader<'_>> = Self::cohorts(user).map(reader_for).collect();
        let decay = DecayScale::new(half_life, time);
        let follows_anyone = user.may_have_edges(EdgeKind::Follow);
        let is_followed = |rival: ItemOrd| {
            let creator = items.metadata(rival, guard, |metadata| metadata.creator);
            creator
                .flatten()
                .is_some_and(|creator| user.has_edge(EdgeTo::Follow(creator)))
        };

        let mut choices = Vec::with_capacity(self.head.len());
        for (place, &(rival, popularity)) in (0..).zip(self.head.iter()) {
            if rival != item && user.has_seen(rival) {
                continue;
            }
            let in_cohorts = cohorts
                .iter()
                .map(|reader| decay.read(reader.read(rival, guard)));
            let choice = Choice {
                place,
                is_followed: follows_anyone && is_followed(rival),
                cohort_share: in_cohorts
                    .reduce(f64::max)
                    .map_or(0.0, |best| popularity.cohort_share(best)),
            };
            if rival == item {
                choices.insert(0, choice);
            } else {
                choices.push(choice);
            }
        }
        Box::new(Example {
            head: Arc::clone(&self.head),
            time,
            choices,
        })
    }

    /// The cohorts whose trends count for `user`.
    pub(crate) fn cohorts(user: &UserState) -> impl Iterator<Item = Scope> {
        user.cohorts().iter().take(COHORTS_USED)
    }

    pub(in crate::state) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.events);
        out.put_list(&self.sampled_items, |out, &item| out.put_ordinal(item));
        out.put_list(self.head.iter(), |out, (item, popularity)| {
            out.put_ordinal(*item);
            for &logarithm in &popularity.0 {
                out.put_f32(logarithm);
            }
        });
    }

    pub(in crate::state) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let events = reader.varint()?;
        let sampled_items = reader.list(Reader::ordinal::<ItemOrd>)?;
        let head: Head = reader.list(|reader| {
            let item = reader.ordinal()?;
            let mut logarithms = [0.0; Popularity::LANES];
            for logarithm in &mut logarithms {
                *logarithm = reader.f32()?;
            }
            Ok((item, Popularity(logarithms)))
        })?;
        if head.len() > Popularity::LANES * HEAD_PER_HALF_LIFE || events > u64::MAX / 2 {
            return Err(Malformed);
        }
        Ok(Self {
            events,
            head: Arc::new(head),
            sampled_items,
        })
    }
}
