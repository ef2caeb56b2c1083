//! What is counted of users and items, and how each event changes it.

use super::neighbours::CoEngagement;
use super::taste::Partners;
use super::trends::Trends;
use super::{LearnerEvent, Opinion, Reaction, Taste};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Malformed};
use crate::model::{ItemBitmap, ItemOrd, Result, UserOrd};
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

/// The tables that the features of `for_you` are read from.
pub(crate) struct Tables {
    pub(in crate::state) tastes: Tiered<RwLock<Taste>>,
    pub(crate) co_engagement: CoEngagement,
    pub(super) trends: Trends,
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
            eras: Arc::clone(eras),
        }
    }

    /// In the order of their pages.
    pub(super) fn tiers(&self) -> [&dyn Tier; 4] {
        [
            &self.tastes,
            &self.co_engagement.links,
            &self.co_engagement.users_per_item,
            &self.trends.0,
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

    pub(super) fn record(&self, reaction: &Reaction, guard: &ReadGuard) {
        self.trends.count(reaction, guard);
        let Some(user) = reaction.user else { return };
        let item = reaction.item;
        let minute = reaction.minute();
        if reaction.opinion == Opinion::Disliked {
            self.change_taste(user, guard, |taste| taste.reject(item, minute));
            return;
        }
        let partners = self.change_taste(user, guard, |taste| taste.engage(item, minute));
        if let Some(partners) = partners.flatten() {
            self.co_engagement.link(item, &partners, guard);
        }
    }

    pub(super) fn withdraw(
        &self,
        user: UserOrd,
        item: ItemOrd,
        opinion: Opinion,
        guard: &ReadGuard,
    ) {
        let partners = self.change_taste(user, guard, |taste| taste.forget(item, opinion));
        if let Some(partners) = partners.flatten() {
            self.co_engagement.unlink(item, &partners, guard);
        }
    }

    /// Removes what is kept for items whose ordinals have been freed.
    pub(super) fn forget(&self, freed: &ItemBitmap, guard: &ReadGuard) {
        for item in freed.iter() {
            self.co_engagement.forget(item, guard);
            self.trends.forget(item, guard);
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
            &self.co_engagement.links,
            writer,
            |links| links.has_freed_items(eras),
            |item, links| links.drop_freed_items(item, eras, eras.current()),
            between,
        )
    }

    /// Starts loading what the events after `at` will change. Each stage follows one more pointer.
    pub(super) fn look_ahead(
        &self,
        events: &[LearnerEvent],
        at: usize,
        upcoming_partners: &mut [Partners; 3],
        guard: &Guard,
    ) {
        let reaction = |distance: usize| match events.get(at + distance) {
            Some(LearnerEvent::Reacted(reaction, _)) => Some(reaction),
            _ => None,
        };
        let ahead = |distance: usize| {
            let reaction = reaction(distance)?;
            Some((reaction.user?, reaction.item))
        };
        if let Some(reaction) = reaction(4) {
            self.trends.prefetch(reaction.item);
        }
        if let Some((user, _)) = ahead(6) {
            self.tastes.prefetch_word(user);
        }
        if let Some((user, _)) = ahead(5) {
            self.tastes.prefetch(user);
        }
        if let Some((user, _)) = ahead(4) {
            self.tastes
                .peek(user, guard, |taste| taste.read().prefetch());
        }
        // The partners that are found three events ahead are used on the next two calls, so three
        // lists take turns.
        if let Some((user, item)) = ahead(3) {
            let partners = &mut upcoming_partners[at % 3];
            partners.clear();
            self.tastes.peek(user, guard, |taste| {
                *partners = taste.read().partners();
            });
            self.co_engagement.prefetch_words(item, partners);
        }
        if let Some((_, item)) = ahead(2) {
            let partners = &upcoming_partners[(at + 2) % 3];
            self.co_engagement.prefetch(item, partners);
        }
        if let Some((_, item)) = ahead(1) {
            let partners = &upcoming_partners[(at + 1) % 3];
            self.co_engagement.prefetch_wide(item, partners, guard);
        }
    }
}
