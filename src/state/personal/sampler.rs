//! Picking the events to learn from, and recording what only the writer knows of them.
//!
//! It also keeps the head of the catalogue: the leading items at each half-life, which are among
//! the rivals in every example. This runs in the writer, where a user's state and a cohort's scores
//! are exactly those of the log so far.

use super::{Popularity, Reaction};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{DAY, ItemBitmap, ItemOrd, KindId, Registry, Timestamp, mix};
use crate::state::{
    ColumnKey, ColumnReader, DecayScale, Items, Layout, ReadGuard, Scope, UserState,
};
use std::sync::Arc;

/// How many of the top items at each half-life but the shortest are in the head.
const HEAD_PER_HALF_LIFE: usize = 64;
/// Events sampled between one refresh of the head and the next.
const BETWEEN_REFRESHES: usize = 64;
/// The share of events that is sampled halves after this many, and keeps falling to a floor.
const EAGER_EVENTS: u64 = 32_768;
/// The floor is one event in this many.
const RAREST: u64 = 256;
/// Cohorts of one user that count.
const COHORTS_USED: usize = 4;
/// An example holds a copy of its user's state, so a user with more entries than this gives none.
const MAX_USER_ENTRIES: usize = 4096;

/// The leading items, by ordinal, as they stood at one moment.
type Head = Vec<(ItemOrd, Popularity)>;

/// How an event came to be sampled. The learner thins the sample further by the same draw.
#[derive(Clone, Copy)]
pub(crate) struct Draw {
    /// Drawn evenly from 0 to 1.
    pub(super) luck: f64,
    /// Events whose luck is under this are sampled.
    pub(super) share: f64,
    /// The same for learning when users repeat, which needs engagements and repeats to be sampled
    /// alike. It is never more than the other, and it is 0 until there has been a repeat.
    pub(super) share_for_repeats: f64,
}

/// The share that is sampled after this many events.
fn share_after(events: u64) -> f64 {
    1.0 / (1 + events / EAGER_EVENTS).min(RAREST) as f64
}

/// What the learner needs of an engagement, besides its own tables, to learn from it.
pub(crate) struct Example {
    pub(super) draw: Draw,
    /// The user's state, which has the engagement already.
    pub(super) user: UserState,
    /// See [`Registry::showing_kind`].
    pub(super) showing_kind: Option<KindId>,
    head: Arc<Head>,
    /// The [cohort share](Popularity::cohort_share) of each item of the head. Empty for a user in
    /// no cohort.
    cohort_shares: Vec<f32>,
    /// Their mean, which stands in for that of any other item.
    usual_cohort_share: f32,
}

impl Example {
    pub(super) fn head(&self) -> impl Iterator<Item = ItemOrd> {
        self.head.iter().map(|&(item, _)| item)
    }

    pub(super) fn cohort_share(&self, item: ItemOrd) -> f32 {
        if self.cohort_shares.is_empty() {
            return 0.0;
        }
        let place = self.head.binary_search_by_key(&item, |&(item, _)| item);
        place.map_or(self.usual_cohort_share, |place| self.cohort_shares[place])
    }

    /// Notes how the head stands in the user's cohorts at `time`.
    pub(crate) fn read_cohorts(
        &mut self,
        time: Timestamp,
        items: &Items,
        layout: &Layout,
        guard: &ReadGuard,
    ) {
        let half_life = Popularity::COHORT_HALF_LIFE;
        let reader_for = |scope: Scope| {
            ColumnReader::new(items, layout, ColumnKey::net_decayed(half_life, scope))
        };
        let cohorts: Vec<ColumnReader<'_>> = Sampler::cohorts(&self.user).map(reader_for).collect();
        let decay = DecayScale::new(half_life, time);
        for &(item, popularity) in self.head.iter() {
            let scores = cohorts
                .iter()
                .map(|reader| decay.read(reader.read(item, guard)));
            let best = scores.reduce(f64::max);
            self.cohort_shares
                .extend(best.map(|best| popularity.cohort_share(best)));
        }
        let sum: f32 = self.cohort_shares.iter().sum();
        self.usual_cohort_share = sum / self.cohort_shares.len().max(1) as f32;
    }

    pub(crate) fn has_cohorts(&self) -> bool {
        !self.user.cohorts().is_empty()
    }
}

/// Decides which engagements become examples, and keeps the head up to date.
#[derive(Default)]
pub(crate) struct Sampler {
    /// Engagements so far.
    events: u64,
    /// Repeats so far. They are counted apart, so that they change nothing for other feeds.
    pub(in crate::state) repeats: u64,
    head: Arc<Head>,
    /// The items of those sampled since the last refresh, which may now belong in the head.
    sampled_items: Vec<ItemOrd>,
}

impl Sampler {
    /// Counts a user's positive signal, and gives its draw if it is sampled.
    #[inline]
    pub(crate) fn draw(&mut self, reaction: &Reaction) -> Option<Draw> {
        let number = if reaction.is_repeat {
            self.repeats = self.repeats.saturating_add(1);
            !self.repeats
        } else {
            self.events += 1;
            self.events
        };
        let share_for_repeats = match self.repeats {
            0 => 0.0,
            repeats => share_after(self.events.saturating_add(repeats)),
        };
        let share = if reaction.is_repeat {
            share_for_repeats
        } else {
            share_after(self.events)
        };
        let luck = mix(number) as f64 / u64::MAX as f64;
        if luck >= share {
            return None;
        }
        if !reaction.is_repeat {
            self.sampled_items.push(reaction.item);
        }
        Some(Draw {
            luck,
            share,
            share_for_repeats,
        })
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

    /// Chooses the head from the last head and the items sampled since, given their decayed scores.
    pub(crate) fn refresh(
        &mut self,
        items: &Items,
        scores_of: impl Fn(ItemOrd) -> [f64; Popularity::LANES],
    ) {
        let mut candidates: Vec<ItemOrd> = self.sampled_items.drain(..).collect();
        candidates.extend(self.head.iter().map(|(item, _)| *item));
        candidates.retain(|&item| items.header(item).exists());
        candidates.sort_unstable();
        candidates.dedup();

        let scores: Vec<_> = candidates.iter().map(|&item| scores_of(item)).collect();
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
                    scores[b][lane].total_cmp(&scores[a][lane]).then(a.cmp(&b))
                });
            }
            for &at in order.iter().take(HEAD_PER_HALF_LIFE) {
                is_in_head[at] = true;
            }
        }

        let mut head = Head::new();
        for at in (0..candidates.len()).filter(|&at| is_in_head[at]) {
            head.push((candidates[at], Popularity::of(scores[at])));
        }
        self.head = Arc::new(head);
    }

    /// Whether an event at `time` can be an example. A late one would be judged by its future.
    pub(crate) fn is_timely(time: Timestamp, latest: Timestamp) -> bool {
        time >= latest.minus(DAY)
    }

    /// An example of an engagement by `user`, as yet without [cohorts](Example::read_cohorts).
    pub(crate) fn example(
        &self,
        draw: Draw,
        user: &UserState,
        registry: &Registry,
    ) -> Option<Box<Example>> {
        let example = || Example {
            draw,
            user: user.clone(),
            showing_kind: registry.showing_kind(),
            head: Arc::clone(&self.head),
            cohort_shares: Vec::new(),
            usual_cohort_share: 0.0,
        };
        (user.entries() <= MAX_USER_ENTRIES).then(|| Box::new(example()))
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
            repeats: 0,
            head: Arc::new(head),
            sampled_items,
        })
    }
}
