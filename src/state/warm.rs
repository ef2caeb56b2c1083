//! Bringing tables into memory after an opening, for as long as there is room.
//!
//! A background task warms them all. Work that is about to read the whole of a table warms that
//! one first, since reading it an entry at a time would take far longer.

use super::{State, Tier};
use crate::model::Result;
use parking_lot::MutexGuard;
use std::sync::atomic::Ordering;

/// Which tables to warm.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Warmth {
    Scores,
    Metadata,
    Users,
    Everything,
}

/// Whose writer lock guards a table.
#[derive(Clone, Copy)]
enum Owner {
    Writer,
    Learner,
}

impl State {
    /// Sets the memory that the ids and the tables may be warmed up to.
    pub(crate) fn allow_warming(&self, bytes: usize) {
        self.warm_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Warms tables until they are in memory, there is no more room, or `goes_on` is false. The
    /// caller must hold no writer lock. Threads that call this together share the work.
    pub(crate) fn warm(&self, warmth: Warmth, goes_on: impl Fn() -> bool) -> Result<()> {
        let layout = self.layout.load_full();
        let room = self.warm_bytes.load(Ordering::Relaxed);
        // The others must leave room for the scores, which every query reads.
        let room_for_others = room / 4 * 3;
        let wants = |part: Warmth| warmth == part || warmth == Warmth::Everything;
        if wants(Warmth::Scores) {
            for table in &layout.tables {
                self.warm_table(&table.cells, Owner::Writer, room, &goes_on)?;
            }
        }
        if wants(Warmth::Metadata) {
            self.warm_table(self.items.tier(), Owner::Writer, room_for_others, &goes_on)?;
        }
        if wants(Warmth::Users) {
            self.warm_table(self.people.tier(), Owner::Writer, room_for_others, &goes_on)?;
        }
        if warmth == Warmth::Everything {
            // These are small, and every personal feed needs many of them.
            let users_per_item = self.personal.tables.co_engagement.counts_tier();
            self.warm_table(users_per_item, Owner::Learner, usize::MAX, &goes_on)?;
            for tier in self.personal.tiers() {
                self.warm_table(tier, Owner::Learner, room_for_others, &goes_on)?;
            }
        }
        Ok(())
    }

    fn warm_table(
        &self,
        tier: &dyn Tier,
        owner: Owner,
        room: usize,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<()> {
        let with_lock = |adopt: &mut dyn FnMut()| {
            match owner {
                Owner::Writer => {
                    let lock = self.try_lock_writer()?;
                    adopt();
                    MutexGuard::unlock_fair(lock);
                }
                Owner::Learner => {
                    let lock = self.personal.lock_writer();
                    adopt();
                    MutexGuard::unlock_fair(lock);
                }
            }
            Ok(())
        };
        while tier.is_unwarmed() && goes_on() && self.resident_bytes() < room {
            tier.warm_slice(&with_lock)?;
        }
        Ok(())
    }

    /// About what the ids and the tables take.
    fn resident_bytes(&self) -> usize {
        let layout = self.layout.load();
        let with_directory =
            |tier: &dyn Tier| tier.hot_bytes() + size_of::<u32>() * tier.ordinals() as usize;
        let table_bytes: usize = self.all_tiers(&layout).map(with_directory).sum();
        self.id_bytes() + self.event_ids.bytes() + table_bytes
    }
}
