//! The state as a checkpoint: cutting one, and writing it while the writers go on.

mod load;
mod root;
mod upgrade;

use super::history::{Retention, RollUp, Scrub, ScrubRules};
use super::id_set::IdSetCut;
use super::pages::{Entry, LastCut, PageSink};
use super::personal::{LearnerEvent, Taste};
use super::{Era, Event, Layout, ReadGuard, Scope, State, UserState, WriterState};
use crate::model::{Error, ItemBitmap, Ordinal, Result, Sequence, Timestamp, UserOrd};
use crate::storage::Table;
use parking_lot::RwLock;
use roaring::RoaringBitmap;
use std::sync::Arc;

/// The state as of one log record, which a checkpoint is to write.
///
/// It holds only the small parts. Each table keeps track of the pages that the cut needs of it.
pub(crate) struct Cut {
    pub(crate) sequence: Sequence,
    generation: u32,
    root: Vec<u8>,
    layout: Arc<Layout>,
    event_ids: IdSetCut,
    deleted_ids: IdSetCut,
    era: Era,
    /// The deleted items whose ordinals have not been freed, if the history is to be scrubbed of
    /// them.
    deleted: Option<ItemBitmap>,
    /// How many events the learner must finish to have reached this cut.
    learner_events: u64,

    horizon: Timestamp,
    tasks: CheckpointTasks,
    /// The history pages to roll up.
    rolled: RoaringBitmap,
    /// The people whose events are to be untied from them.
    erased: RoaringBitmap,
    /// Those of them whose events have all been retracted.
    emptied: RoaringBitmap,
}

/// What a checkpoint is to do besides saving the state.
#[derive(Clone, Copy, Default)]
pub(crate) struct CheckpointTasks {
    pub(crate) roll_up: bool,
    /// This implies rolling up, and a scrub.
    pub(crate) expire: Option<Expiry>,
    /// Whether the room that expiry frees is to be given back at once.
    pub(crate) purge: bool,
}

/// What retention drops.
#[derive(Clone, Copy)]
pub(crate) struct Expiry {
    /// The log must have this as its horizon before the cut.
    pub(crate) events_before: Timestamp,
    pub(crate) rollups_before: Timestamp,
}

impl Cut {
    /// Whether [`State::scrub`] must follow the commit.
    pub(crate) fn needs_scrub(&self) -> bool {
        !self.erased.is_empty() || self.tasks.expire.is_some()
    }

    /// Whether its scrub changes the state, and not only the history.
    pub(crate) fn frees_state(&self) -> bool {
        !self.erased.is_empty() || self.deleted.is_some()
    }

    fn erases(&self, user: UserOrd) -> bool {
        self.erased.contains(user.get())
    }
}

impl State {
    // How many people or items one page is about, so that a repair can name those that it lost.
    pub(crate) const IDS_PER_PAGE: u32 = super::ids::IDS_PER_PAGE;
    pub(crate) const USERS_PER_PAGE: u32 = <RwLock<UserState> as Entry>::PER_PAGE;
    pub(crate) const TASTES_PER_PAGE: u32 = <RwLock<Taste> as Entry>::PER_PAGE;
    pub(crate) const HISTORIES_PER_PAGE: u32 = super::history::ITEMS_PER_PAGE;

    /// Whether the last cut has not committed. It means something only between checkpoints.
    pub(crate) fn has_abandoned_cut(&self, writer: &WriterState) -> bool {
        writer.generation != self.store.commit().generation.saturating_add(1)
    }

    /// Ends the generation. It copies no table, so it takes no longer for a large database.
    pub(crate) fn cut(&self, writer: &mut WriterState, tasks: CheckpointTasks) -> Result<Cut> {
        let layout = self.layout.load_full();
        let last = if self.has_abandoned_cut(writer) {
            LastCut::Abandoned
        } else {
            LastCut::Committed
        };
        for tier in self.tiers(&layout.tables) {
            tier.cut(last);
        }
        self.items.ids.dirty_pages.cut(last);
        self.items.numbering.dirty_pages.cut(last);
        self.people.ids.dirty_pages.cut(last);
        self.bodies.cut();
        // A scrub drops events, so those must be in the rollups first.
        let roll_up = if tasks.expire.is_some() {
            RollUp::Everything {
                items: self.items.ids.len(),
            }
        } else if tasks.roll_up || !writer.erased.is_empty() {
            RollUp::Changed
        } else {
            RollUp::Nothing
        };
        let rolled = self.history.cut(roll_up);
        let generation = writer.generation;
        writer.generation = generation.checked_add(1).ok_or(Error::Overloaded {
            what: "the count of checkpoints",
            remedy: "export and import again",
        })?;
        let mut erased: RoaringBitmap = writer.erased.iter().map(|user| user.get()).collect();
        if tasks.expire.is_some() || !erased.is_empty() {
            erased |= &writer.census.forgotten;
        }
        let emptied = &self.history.appender().emptied & &erased;
        let deleted = (tasks.expire.is_some() && writer.turnover.needs_scrub)
            .then(|| writer.turnover.unfreed());
        let root = self.encode_root(writer, &layout.registry);
        let event_ids = self.event_ids.cut(generation, writer.log_time);
        // The learner runs behind, and takes its own cut when it reaches this event. Like any
        // other, the event waits here if the learner's queue is full.
        let learner_queue = &self.personal.learner_queue;
        let learner_events = learner_queue.add(&mut vec![LearnerEvent::Cut(last)])?;
        Ok(Cut {
            sequence: writer.sequence,
            generation,
            root,
            layout,
            event_ids,
            deleted_ids: self.deleted_ids.cut(generation, Timestamp::MIN),
            era: self.items.numbering.eras.current(),
            deleted,
            learner_events,
            horizon: self.history.horizon(),
            tasks,
            rolled,
            emptied,
            erased,
        })
    }

    /// Writes and commits `cut` while writers go on. `pace` is told the size of each page.
    ///
    /// If it fails for [want of a file descriptor](Error::is_shortage), the next cut includes this
    /// one.
    pub(crate) fn write_checkpoint(&self, cut: &Cut, pace: &mut dyn FnMut(usize)) -> Result<()> {
        self.store
            .write(cut.generation, cut.sequence, |checkpoint| {
                self.write_pages(cut, &mut |key, bytes| {
                    pace(bytes.len());
                    checkpoint.put(key, bytes)
                })
            })?;
        self.bodies.committed();
        self.history.committed();
        self.event_ids.committed(&cut.event_ids);
        self.deleted_ids.committed(&cut.deleted_ids);
        Ok(())
    }

    /// Hands over every page of `cut`. The ledger's tables must come in the order of [`Table`].
    fn write_pages(&self, cut: &Cut, put: &mut PageSink<'_>) -> Result<()> {
        put(Table::Root.page(0), &cut.root)?;
        self.items.ids.write_pages(put)?;
        self.items.numbering.write_pages(put)?;
        self.bodies.write_pages(put)?;
        self.people.ids.write_pages(put)?;
        for tier in self.tiers(&cut.layout.tables) {
            tier.write_pages(put)?;
        }
        self.event_ids.remove_old_pages(put)?;
        self.personal.learner_queue.wait_for(cut.learner_events)?;
        self.personal.write_pages(put)?;
        let latest = self.latest().unwrap_or(Timestamp::EPOCH);
        let oldest = cut
            .tasks
            .expire
            .map_or(Timestamp::BEFORE_ALL, |expiry| expiry.rollups_before);
        self.history
            .roll_up(&cut.rolled, cut.generation, cut.era, latest, oldest, put)?;
        self.history.write_pages(cut.generation, cut.era, put)?;
        self.event_ids.write_pages(&cut.event_ids, put)?;
        self.deleted_ids.write_pages(&cut.deleted_ids, put)
    }

    /// After `cut` has committed, merges the history's chunks, and clears expired events, deleted
    /// items and erased users out of them. `between` is told the bytes of each step, and may write
    /// a checkpoint.
    pub(crate) fn scrub(
        &self,
        cut: &Cut,
        between: &mut dyn FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        let anonymise = |event: &mut Event| self.anonymise(event, cut);
        let rules = ScrubRules {
            generation: cut.generation,
            retention: Retention::new(cut.horizon, &cut.layout.registry),
            era: cut.era,
            deleted: cut.deleted.as_ref(),
            emptied: &cut.emptied,
            anonymise: (!cut.erased.is_empty()).then_some(&anonymise),
        };
        let mut scrub = Scrub::new(&self.history, rules);
        while !scrub.is_done() {
            between(scrub.step()?)?;
        }
        if cut.deleted.is_some() {
            self.sweep(&mut || between(0))?;
            let mut writer = self.lock_writer();
            // An item that was deleted meanwhile is left for the next time.
            let is_settled = self.items.numbering.eras.current() == cut.era
                && Some(writer.turnover.unfreed()) == cut.deleted;
            writer.turnover.needs_scrub = !is_settled;
        }
        if !cut.erased.is_empty() || cut.tasks.purge {
            self.store.purge(&mut || between(0))?;
        }
        self.free_people(&cut.erased)
    }

    /// Unties `event` from its user, if `cut` erases them.
    fn anonymise(&self, event: &mut Event, cut: &Cut) -> Result<()> {
        if event.user.is_some_and(|user| cut.erases(user)) {
            // With no user to look up, the event itself must say which cohorts it counts in.
            let founding = ReadGuard::scope(|guard| {
                Ok(self
                    .people
                    .founding(event.user, &cut.layout.registry, guard))
            })?;
            event.scopes = cut.layout.scopes_of(event, || founding).without(Scope::ALL);
            event.user = None;
            event.epoch = cut.layout.registry.cohort_epoch();
        }
        Ok(())
    }
}
