//! The public methods that change the database. `submit.rs` has the steps that they share.

use super::Db;
use super::submit::PreparedBatch;
use crate::ingest::WhenFull;
use crate::lockfree::pin;
use crate::model::{
    Batch, Edge, Error, Filter, Id, Item, Profile, Receipt, Registry, Result, Schema, Signal,
    SignalKind, Ticket, Update, User,
};
use crate::runtime::TaskOutcome;
use crate::state::Namespace;
use std::borrow::Borrow;

/// # Signals
impl Db {
    /// Records a signal. When this returns, it is on disk and the next query ranks with it.
    ///
    /// That is so unless its kind is [`Eventual`](crate::Durability::Eventual).
    pub fn signal(&self, signal: Signal) -> Result<Receipt> {
        self.signal_batch([signal])
    }

    /// Records signals with one sync: all of them, or after an error or a crash, none.
    pub fn signal_batch(
        &self,
        signals: impl IntoIterator<Item = impl Borrow<Signal>>,
    ) -> Result<Receipt> {
        let record = self.engine().encode_signals(signals)?;
        self.engine().commit(record)
    }

    /// Queues a signal and returns at once, so that one thread can keep thousands in flight.
    ///
    /// The ticket is settled when the signal is durable and visible. If the queue is full, this
    /// waits for room.
    ///
    /// ```
    /// # use ebbdb::{Db, Signal};
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = Db::open(dir.path())?;
    /// let tickets = (0..1000)
    ///     .map(|post| db.submit(Signal::new("view", post)))
    ///     .collect::<Result<Vec<_>, _>>()?;
    /// for ticket in tickets {
    ///     ticket.wait()?;
    /// }
    /// # Ok::<(), ebbdb::Error>(())
    /// ```
    pub fn submit(&self, signal: Signal) -> Result<Ticket<Receipt>> {
        self.queue_signal(signal, WhenFull::Wait)
    }

    /// As [`Db::submit`], but a full queue is [`Error::Overloaded`](crate::Error::Overloaded). It
    /// never waits, so it suits async code.
    pub fn try_submit(&self, signal: Signal) -> Result<Ticket<Receipt>> {
        self.queue_signal(signal, WhenFull::Refuse)
    }

    #[inline]
    fn queue_signal(&self, signal: Signal, when_full: WhenFull) -> Result<Ticket<Receipt>> {
        let record = self.engine().encode_signals([signal])?;
        self.engine().write_queue.submit(record, when_full)
    }

    /// Takes back the user's last signal of this kind on this item. Scores and counts become what
    /// they would be without it. What `for_you` and `related` learned from it may be only
    /// partly undone.
    ///
    /// Returns false if there is none, or [retention](crate::Builder::retention) has dropped it. A
    /// signal of a [once-per-user](SignalKind::once_per_user) kind can be taken back at any
    /// age.
    pub fn retract(&self, kind: &str, item: impl Into<Id>, user: impl Into<Id>) -> Result<bool> {
        self.write_one(Batch::new().retract(kind, item, user))
    }

    /// As [`Db::retract`], with an event id that makes a retry safe: within the dedup window, it
    /// does not take back a signal that the user has sent since. It returns false instead.
    ///
    /// Retractions' ids are kept apart from signals', so one request's id can serve for both.
    pub fn retract_with_id(
        &self,
        kind: &str,
        item: impl Into<Id>,
        user: impl Into<Id>,
        event_id: impl Into<Id>,
    ) -> Result<bool> {
        self.write_one(Batch::new().retract_with_id(kind, item, user, event_id))
    }
}

/// # Items, users and edges
///
/// Each is durable and visible when it returns. Search follows within moments.
impl Db {
    /// Adds an item, or replaces all that an item holds. Its signals stay, and so does its being
    /// archived.
    pub fn put_item(&self, item: Item) -> Result<()> {
        self.put_items([item])
    }

    /// Puts items with one sync: all of them, or none.
    pub fn put_items(&self, items: impl IntoIterator<Item = Item>) -> Result<()> {
        let mut batch = Batch::new();
        for item in items {
            batch.put_item(item);
        }
        self.write(&batch)?;
        Ok(())
    }

    /// Changes some parts of an item, and leaves the rest. False if there is no such item.
    ///
    /// It is atomic, so updates of different parts never undo each other. The item is indexed for
    /// search again only if its title, text, tags or vector change.
    ///
    /// An update that would take the item's fields past their limit is an error here. In a
    /// [`Batch`] it has no effect, and is not counted as [applied](Receipt::applied).
    pub fn update_item(&self, update: Update) -> Result<bool> {
        let id = update.id.clone();
        let find = || self.engine().state.items.find(&id, &pin());
        let mut before = find();
        // Fields are never removed, so an update that finds no item should define none.
        if before.is_none() && !self.engine().is_replica() {
            self.running()?.barrier()?;
            before = find();
            if before.is_none() {
                return id.check("item id").map(|()| false);
            }
        }
        if self.write_one(Batch::new().update_item(update))? {
            return Ok(true);
        }
        // Only the writer knows what else the item holds, and it can give no reason.
        if before.is_some() && find() == before {
            let problem = format!(
                "the fields of {id} would take over 64 KiB; unset some, or make them smaller"
            );
            return Err(Error::invalid("update", problem));
        }
        Ok(false)
    }

    /// Takes an item out of every result, and keeps its signals. False if it was not live.
    pub fn archive_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.write_one(Batch::new().archive_item(item))
    }

    /// Brings back an archived item. False if it was not archived.
    pub fn restore_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.write_one(Batch::new().restore_item(item))
    }

    /// Removes an item, with its signals and the hides of it. False if there was none.
    ///
    /// Late signals for it are ignored. If it is put again, it is a new item: nobody has seen it,
    /// and only the hides made since the deletion hold.
    pub fn delete_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.write_one(Batch::new().delete_item(item))
    }

    /// Replaces a user's attributes. Their later signals count in the cohorts that these put them
    /// in.
    pub fn put_user(&self, user: User) -> Result<()> {
        self.write(Batch::new().put_user(user))?;
        Ok(())
    }

    /// Removes a user's id, attributes, history, edges and tastes from every query and every file.
    ///
    /// Their signals stay in items' totals, tied to nobody, and their items stay tied to a
    /// nameless creator, so that others' blocks still hold, until an item is put with another
    /// creator.
    ///
    /// This rewrites the ledger, so erase many users with one [`Batch`] and a
    /// [`checkpoint`](Db::checkpoint). False if the id is unknown. After an error the id may be
    /// gone from queries and not yet from the files; calling again then finishes that, and gives
    /// false.
    pub fn erase_user(&self, user: impl Into<Id>) -> Result<bool> {
        let erased = self.write_one(Batch::new().erase_user(user))?;
        self.checkpoint()?;
        Ok(erased)
    }

    /// Erases a user as [`Db::erase_user`] does, and takes their signals out of every score, count
    /// and list of neighbours. It is for spammers.
    ///
    /// Other writes go on meanwhile, and queries see the scores fall. Signals that
    /// [retention](crate::Builder::retention) has dropped stay in the scores, and the weights of
    /// `for_you` unlearn the user only as new signals arrive.
    pub fn purge_user(&self, user: impl Into<Id>) -> Result<bool> {
        let purged = self.write_one(Batch::new().purge_user(user))?;
        // This may be a second try, whose first is still under way.
        self.engine().finish_handovers()?;
        self.checkpoint()?;
        Ok(purged)
    }

    /// Gives one user's signals, seen items, edges and taste to another, as when a visitor logs in.
    /// False if `from` is no user, or is `into`.
    ///
    /// The signals keep their times, weights and cohorts. If both users have one of a
    /// [once-per-user](SignalKind::once_per_user) kind on an item, only that of `into` stays. The
    /// attributes of `from` are dropped, and their id is a new user's if it comes again. Any items
    /// that they created stay theirs, and so do others' edges to them.
    ///
    /// Other writes go on meanwhile. If the database is shut down first, the call returns, and the
    /// merge goes on at the next opening.
    pub fn merge_users(&self, from: impl Into<Id>, into: impl Into<Id>) -> Result<bool> {
        self.write_one(Batch::new().merge_users(from, into))
    }

    /// Adds a follow, block, mute or hide. False if it was there.
    pub fn add_edge(&self, edge: Edge) -> Result<bool> {
        self.write_one(Batch::new().add_edge(edge))
    }

    /// Undoes a follow, block, mute or hide. False if it was not there.
    pub fn remove_edge(&self, edge: Edge) -> Result<bool> {
        self.write_one(Batch::new().remove_edge(edge))
    }

    /// Writes a batch of one change, and says whether that had any effect.
    fn write_one(&self, batch: &Batch) -> Result<bool> {
        let receipt = self.write(batch)?;
        Ok(receipt.applied > 0)
    }
}

/// # Schema
impl Db {
    /// Adds definitions, replacing those of the same name. Queries go on meanwhile.
    pub fn define(&self, schema: Schema) -> Result<()> {
        self.write(Batch::new().define(schema))?;
        Ok(())
    }

    /// Adds or redefines a kind of signal.
    pub fn define_signal(&self, kind: SignalKind) -> Result<()> {
        self.define(Schema::new().signal(kind))
    }

    /// Adds or replaces a profile.
    pub fn define_profile(&self, profile: Profile) -> Result<()> {
        self.define(Schema::new().profile(profile))
    }

    /// Adds or replaces a cohort, and counts its members' earlier signals into it. Other writes go
    /// on meanwhile.
    pub fn define_cohort(&self, name: &str, filter: Filter) -> Result<()> {
        self.define(Schema::new().cohort(name, filter))
    }

    /// Removes a custom profile. False if there was none of that name.
    pub fn remove_profile(&self, name: &str) -> Result<bool> {
        self.write_one(Batch::new().remove_profile(name))
    }

    /// Removes a cohort, and gives back its place and the room of its scores. False if there was
    /// none of that name.
    pub fn remove_cohort(&self, name: &str) -> Result<bool> {
        self.write_one(Batch::new().remove_cohort(name))
    }
}

/// # Batches and outside logs
impl Db {
    /// Applies a batch, atomically as far as errors and crashes go. A query may see part of it.
    pub fn write(&self, batch: &Batch) -> Result<Receipt> {
        let engine = self.engine();
        self.with_handovers(batch, || match engine.prepare(batch)? {
            PreparedBatch::Encoded(record) => engine.commit(record),
            PreparedBatch::Committed(ticket) => ticket.wait(),
        })
    }

    /// Queues a batch, as [`Db::submit`] does a signal. One that changes the schema is waited for.
    ///
    /// A merge or a purge of more than a few hundred signals is durable when the ticket is settled,
    /// and goes on in the background. [`Db::flush`] waits for it.
    pub fn submit_batch(&self, batch: &Batch) -> Result<Ticket<Receipt>> {
        self.queue_batch(batch, WhenFull::Wait)
    }

    /// As [`Db::submit_batch`], but a full queue is
    /// [`Error::Overloaded`](crate::Error::Overloaded), so it suits async code. A batch that
    /// changes the schema, or is the first to use a field, is still waited for.
    pub fn try_submit_batch(&self, batch: &Batch) -> Result<Ticket<Receipt>> {
        self.queue_batch(batch, WhenFull::Refuse)
    }

    fn queue_batch(&self, batch: &Batch, when_full: WhenFull) -> Result<Ticket<Receipt>> {
        match self.engine().prepare(batch)? {
            PreparedBatch::Encoded(record) => self.engine().write_queue.submit(record, when_full),
            PreparedBatch::Committed(ticket) => Ok(ticket),
        }
    }

    /// Waits until every earlier write is durable, applied, learned from and searchable.
    pub fn flush(&self) -> Result<()> {
        let engine = self.running()?;
        engine.barrier()?;
        engine.directory.check_in_place()?;
        engine.finish_handovers()?;
        engine.indexes.sweep_expired(&engine.state, engine.now())?;
        for index in engine.indexes.search_indexes() {
            index.catch_up(&engine.state, &engine.directory)?;
        }
        engine.state.personal.learner_queue.wait()?;
        while engine.relearn_some()? == TaskOutcome::More {}
        engine.note_flushed();
        Ok(())
    }

    /// The last [position](Batch::position) applied from the outside log `source`.
    pub fn position(&self, source: &str) -> Result<Option<u64>> {
        let writer = self.running()?.state.try_lock_writer()?;
        Ok(writer.positions.get(source).copied())
    }

    /// Whether a signal with this [event id](Signal::event_id) would be dropped now, as a retry.
    ///
    /// It waits its turn among the writes, so it is for checking a backfill, and not for each
    /// request.
    pub fn has_event_id(&self, id: impl Into<Id>) -> Result<bool> {
        let state = &self.running()?.state;
        let digest = state
            .event_ids
            .digest(Namespace::Signal, id.into().as_str());
        let _writer = state.try_lock_writer()?;
        state.event_ids.lock()?.has(digest, self.now())
    }

    /// Makes this database a replica of the outside log `source`, or with `None`, an ordinary one
    /// again.
    ///
    /// A replica refuses every write but batches with a position in that log. This outlasts
    /// reopening.
    pub fn set_replica_of(&self, source: Option<&str>) -> Result<()> {
        if let Some(source) = source {
            Registry::check_name("source", source)?;
        }
        self.engine()
            .write_own_record(|builder| builder.set_replica_of(source))
    }

    /// The outside log that this database is a replica of.
    pub fn replica_of(&self) -> Option<String> {
        let source = self.engine().state.replica_of.load();
        source.as_deref().map(ToString::to_string)
    }
}
