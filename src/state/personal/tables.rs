//! What is counted of users and items, and how each event changes it.

use super::neighbours::CoEngagement;
use super::taste::Side;
use super::transitions::{Tally, Transitions};
use super::trends::Trends;
use super::{Opinion, Reaction, Taste};
use crate::model::codec::{Decoded, Malformed};
use crate::model::{ItemBitmap, ItemOrd, KindId, Result, UserOrd};
use crate::state::pages::Tiered;
use crate::state::sweep::sweep_table;
use crate::state::{Eras, ReadGuard, Tier};
use crate::storage::{CheckpointStore, PageKey, Table};
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;

// The parts of the ledger's table of neighbours.
const LINKS_PART: u32 = 0;
const USERS_PER_ITEM_PART: u32 = 1;
const TRENDS_PART: u32 = 2;
const TRANSITIONS_PART: u32 = 3;

/// The tables that the features of `for_you` are read from.
pub(crate) struct Tables {
    pub(in crate::state) tastes: Tiered<RwLock<Taste>>,
    pub(crate) co_engagement: CoEngagement,
    pub(super) trends: Trends,
    pub(super) transitions: Tiered<RwLock<Transitions>>,
    pub(super) eras: Arc<Eras>,
}

impl Tables {
    pub(super) fn new(store: &Arc<CheckpointStore>, generation: u32, eras: &Arc<Eras>) -> Self {
        let table = Table::Neighbours;
        Self {
            tastes: Tiered::new(store, Table::Tastes, 0, generation),
            co_engagement: CoEngagement {
                links: Tiered::new(store, table, LINKS_PART, generation),
                users_per_item: Tiered::new(store, table, USERS_PER_ITEM_PART, generation),
                eras: Arc::clone(eras),
            },
            trends: Trends(Tiered::new(store, table, TRENDS_PART, generation)),
            transitions: Tiered::new(store, table, TRANSITIONS_PART, generation),
            eras: Arc::clone(eras),
        }
    }

    /// In the order of their pages.
    pub(super) fn tiers(&self) -> [&dyn Tier; 5] {
        [
            &self.tastes,
            &self.co_engagement.links,
            &self.co_engagement.users_per_item,
            &self.trends.0,
            &self.transitions,
        ]
    }

    /// Notes the entries of a checkpoint page about items, in a catalogue of this many.
    pub(in crate::state) fn note_page(
        &self,
        key: PageKey,
        present: u64,
        items: u32,
    ) -> Decoded<()> {
        let PageKey { part, page, .. } = key;
        let co_engagement = &self.co_engagement;
        match part {
            LINKS_PART => co_engagement.links.note_page(page, present, items),
            USERS_PER_ITEM_PART => co_engagement.users_per_item.note_page(page, present, items),
            TRENDS_PART => self.trends.0.note_page(page, present, items),
            TRANSITIONS_PART => self.transitions.note_page(page, present, items),
            _ => Err(Malformed),
        }
    }

    pub(crate) fn taste(&self, user: UserOrd, guard: &ReadGuard) -> Taste {
        let stored = self.tastes.read(user, guard, |taste| taste.read().clone());
        let mut taste = stored.unwrap_or_default();
        taste.drop_freed_items(&self.eras);
        taste
    }

    pub(super) fn change_taste<R>(
        &self,
        user: UserOrd,
        guard: &ReadGuard,
        change: impl FnOnce(&mut Taste) -> R,
    ) -> Option<R> {
        self.tastes.update(user, guard, RwLock::default, |taste| {
            let mut taste = taste.write();
            taste.drop_freed_items(&self.eras);
            change(&mut taste)
        })
    }

    /// Adds a signal to its user's taste. Returns what came before its item, if that is newly liked.
    #[inline]
    fn add_to_taste(&self, reaction: &Reaction, guard: &ReadGuard) -> Option<Side> {
        self.change_taste(reaction.user?, guard, |taste| match reaction.opinion {
            Opinion::Liked => taste.engage(reaction),
            Opinion::Disliked => {
                taste.reject(reaction);
                None
            }
        })?
    }

    pub(super) fn record(&self, reaction: &Reaction, guard: &ReadGuard) {
        self.trends.count(reaction, 1.0, guard);
        let item = reaction.item;
        if let Some(preceding) = self.add_to_taste(reaction, guard) {
            self.co_engagement.link(item, &preceding.partners, guard);
            for (earlier, weight) in preceding.transitions() {
                self.count_transition([earlier, item], weight, Tally::add, guard);
            }
        }
    }

    /// The reverse of [`Self::record`]. The user's taste is built up again as it was the first time,
    /// so it gives the very pairs that the signal made.
    pub(super) fn purge(&self, reaction: &Reaction, guard: &ReadGuard) {
        self.trends.count(reaction, -1.0, guard);
        let item = reaction.item;
        if let Some(preceding) = self.add_to_taste(reaction, guard) {
            self.co_engagement.unlink(item, &preceding.partners, guard);
            for (earlier, weight) in preceding.transitions() {
                self.count_transition([earlier, item], weight, Tally::subtract, guard);
            }
        }
    }

    /// Moves one user's taste into another's. What both liked counts for one user from now on.
    pub(super) fn merge(&self, from: UserOrd, into: UserOrd, guard: &ReadGuard) {
        let moved = self.taste(from, guard);
        self.tastes.remove(from, guard);
        if moved.is_empty() {
            return;
        }
        let own = self.taste(into, guard);
        for (item, before) in moved.pairings().filter(|&(item, _)| own.likes(item)) {
            let mut partners = before.partners;
            partners.retain(|partner| own.likes(*partner));
            self.co_engagement.unlink(item, &partners, guard);
        }
        self.change_taste(into, guard, |taste| taste.absorb(moved));
    }

    pub(super) fn retract(&self, reaction: &Reaction, guard: &ReadGuard) {
        self.trends.count(reaction, -1.0, guard);
        if let Some(user) = reaction.user
            && reaction.opinion == Opinion::Liked
        {
            self.change_taste(user, guard, |taste| taste.uncount(reaction));
        }
    }

    /// See [`LearnerEvent::Withdrawn`](super::LearnerEvent::Withdrawn).
    pub(super) fn withdraw(
        &self,
        user: UserOrd,
        item: ItemOrd,
        kind: KindId,
        lost_opinion: Option<Opinion>,
        guard: &ReadGuard,
    ) {
        let sides = self.change_taste(user, guard, |taste| {
            taste.drop_kind(item, kind);
            taste.forget(item, lost_opinion?)
        });
        let Some([before, after]) = sides.flatten() else {
            return;
        };
        let partners = [&before.partners[..], &after.partners[..]].concat();
        self.co_engagement.unlink(item, &partners, guard);
        for (earlier, weight) in before.transitions() {
            self.count_transition([earlier, item], weight, Tally::subtract, guard);
        }
        for (later, weight) in after.transitions() {
            self.count_transition([item, later], weight, Tally::subtract, guard);
        }
    }

    /// Applies `count` to both ends of a transition.
    fn count_transition(
        &self,
        [from, to]: [ItemOrd; 2],
        weight: u32,
        count: impl Fn(&mut Tally, ItemOrd, u32),
        guard: &ReadGuard,
    ) {
        self.change_transitions(from, guard, |of_from| count(&mut of_from.after, to, weight));
        self.change_transitions(to, guard, |of_to| count(&mut of_to.before, from, weight));
    }

    pub(super) fn change_transitions(
        &self,
        item: ItemOrd,
        guard: &ReadGuard,
        change: impl FnOnce(&mut Transitions),
    ) {
        self.transitions
            .update(item, guard, RwLock::default, |entry| {
                let mut transitions = entry.write();
                transitions.drop_freed_items(&self.eras);
                change(&mut transitions);
            });
    }

    /// Removes what is kept for items whose ordinals have been freed.
    pub(super) fn forget(&self, freed: &ItemBitmap, guard: &ReadGuard) {
        for item in freed.iter() {
            self.co_engagement.forget(item, guard);
            self.trends.forget(item, guard);
            self.transitions.remove(item, guard);
        }
    }

    /// See [`State::sweep`](crate::state::State::sweep). `writer` is the tables' writer lock.
    pub(super) fn sweep<W>(
        &self,
        writer: &Mutex<W>,
        between: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let eras = &*self.eras;
        sweep_table(
            &self.tastes,
            writer,
            |taste| taste.read().has_freed_items(eras),
            |_, taste| taste.write().drop_freed_items(eras),
            between,
        )?;
        sweep_table(
            &self.transitions,
            writer,
            |transitions| transitions.read().has_freed_items(eras),
            |_, transitions| transitions.write().drop_freed_items(eras),
            between,
        )?;
        sweep_table(
            &self.co_engagement.links,
            writer,
            |links| links.has_freed_items(eras),
            |item, links| links.drop_freed_items(item, eras, eras.current()),
            between,
        )
    }
}
