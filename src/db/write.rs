//! The methods that change the database.

use super::{Db, Engine};
use crate::ingest::{EncodedRecord, HistoryState, RecordBuilder, Request, WhenFull, schema_for};
use crate::model::{
    Batch, Edge, Error, Filter, Id, Item, Profile, Receipt, Registry, Result, Schema, Signal,
    SignalKind, Ticket, Timestamp, User,
};
use crate::state::LOCK_TIMEOUT;
use std::borrow::{Borrow, Cow};
use std::sync::atomic::Ordering;
use std::time::Instant;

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
        self.engine().commit(self.engine().encode_signals(signals)?)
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
    /// tickets
    ///     .into_iter()
    ///     .try_for_each(|ticket| ticket.wait().map(drop))?;
    /// # Ok::<(), ebbdb::Error>(())
    /// ```
    pub fn submit(&self, signal: Signal) -> Result<Ticket<Receipt>> {
        self.engine()
            .write_queue
            .admit(self.engine().encode_signals([signal])?, WhenFull::Wait)
    }

    /// As [`Db::submit`], but a full queue is [`Error::Overloaded`]. It never waits, so it suits
    /// async code.
    pub fn try_submit(&self, signal: Signal) -> Result<Ticket<Receipt>> {
        self.engine()
            .write_queue
            .admit(self.engine().encode_signals([signal])?, WhenFull::Refuse)
    }

    /// Takes back the user's last signal of this kind on this item, as if it had never counted.
    ///
    /// Returns false if there is none, or [retention](crate::Builder::retention) has dropped it. A
    /// signal of a [once-per-user](SignalKind::once_per_user) kind can be taken back at any
    /// age.
    pub fn retract(&self, kind: &str, item: impl Into<Id>, user: impl Into<Id>) -> Result<bool> {
        self.one(|batch| batch.retract(kind, item, user))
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
        self.one(|batch| batch.retract_with_id(kind, item, user, event_id))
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
        self.one(|batch| items.into_iter().fold(batch, Batch::put_item))
            .map(drop)
    }

    /// Takes an item out of every result, and keeps its signals. False if it was not live.
    pub fn archive_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.one(|batch| batch.archive_item(item))
    }

    /// Brings back an archived item. False if it was not archived.
    pub fn restore_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.one(|batch| batch.restore_item(item))
    }

    /// Removes an item and its signals. False if there was none.
    ///
    /// Late signals for it are ignored. If it is put again, it is a new item: nobody has seen it,
    /// and only the hides made since the deletion hold.
    pub fn delete_item(&self, item: impl Into<Id>) -> Result<bool> {
        self.one(|batch| batch.delete_item(item))
    }

    /// Replaces a user's attributes. Their later signals count in the cohorts that these put them
    /// in.
    pub fn put_user(&self, user: User) -> Result<()> {
        self.one(|batch| batch.put_user(user)).map(drop)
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
        let erased = self.one(|batch| batch.erase_user(user))?;
        self.checkpoint().map(|()| erased)
    }

    /// Adds a follow, block, mute or hide. False if it was there.
    pub fn add_edge(&self, edge: Edge) -> Result<bool> {
        self.one(|batch| batch.add_edge(edge))
    }

    /// Undoes a follow, block, mute or hide. False if it was not there.
    pub fn remove_edge(&self, edge: Edge) -> Result<bool> {
        self.one(|batch| batch.remove_edge(edge))
    }

    fn one(&self, fill: impl FnOnce(&mut Batch) -> &mut Batch) -> Result<bool> {
        self.write(fill(&mut Batch::new()))
            .map(|receipt| receipt.applied > 0)
    }
}

/// # Schema
impl Db {
    /// Adds definitions, replacing those of the same name. Queries go on meanwhile.
    pub fn define(&self, schema: Schema) -> Result<()> {
        self.one(|batch| batch.define(schema)).map(drop)
    }

    /// Adds or redefines a kind of signal.
    pub fn define_signal(&self, kind: SignalKind) -> Result<()> {
        self.define(Schema::new().signal(kind))
    }

    /// Adds or replaces a profile.
    pub fn define_profile(&self, profile: Profile) -> Result<()> {
        self.define(Schema::new().profile(profile))
    }

    /// Adds or replaces a cohort, and counts its members' earlier signals into it. Writes wait for
    /// that.
    pub fn define_cohort(&self, name: &str, filter: Filter) -> Result<()> {
        self.define(Schema::new().cohort(name, filter))
    }
}

/// # Batches and outside logs
impl Db {
    /// Applies a batch, atomically as far as errors and crashes go. A query may see part of it.
    pub fn write(&self, batch: &Batch) -> Result<Receipt> {
        self.engine()
            .with_record(batch, |record| self.engine().commit(record))?
            .unwrap_or_else(|ticket| ticket.wait())
    }

    /// Queues a batch, as [`Db::submit`] does a signal. One that changes the schema is waited for.
    pub fn submit_batch(&self, batch: &Batch) -> Result<Ticket<Receipt>> {
        self.queue(batch, WhenFull::Wait)
    }

    /// As [`Db::submit_batch`], but a full queue is [`Error::Overloaded`], so it suits async code.
    pub fn try_submit_batch(&self, batch: &Batch) -> Result<Ticket<Receipt>> {
        self.queue(batch, WhenFull::Refuse)
    }

    fn queue(&self, batch: &Batch, when_full: WhenFull) -> Result<Ticket<Receipt>> {
        self.engine()
            .with_record(batch, |record| {
                self.engine().write_queue.admit(record, when_full)
            })?
            .unwrap_or_else(Ok)
    }

    /// Waits until every earlier write is durable, applied, learned from and searchable.
    pub fn flush(&self) -> Result<()> {
        let engine = self.running()?;
        engine.barrier()?;
        engine.directory.check_in_place()?;
        for index in engine.indexes.search_indexes() {
            index.catch_up(&engine.state, &engine.directory)?;
        }
        engine.state.personal.learner_queue.wait()?;
        engine.flushed();
        Ok(())
    }

    /// The last [position](Batch::position) applied from the outside log `source`.
    pub fn position(&self, source: &str) -> Result<Option<u64>> {
        Ok(self
            .running()?
            .state
            .try_lock_writer()?
            .positions
            .get(source)
            .copied())
    }

    /// Makes this database a replica of the outside log `source`, or with `None`, an ordinary one
    /// again.
    ///
    /// A replica refuses every write but batches with a position in that log. This outlasts
    /// reopening.
    pub fn set_replica_of(&self, source: Option<&str>) -> Result<()> {
        source.map_or(Ok(()), |source| Registry::check_name("source", source))?;
        self.engine()
            .write_directly(|builder| builder.set_replica_of(source))
    }

    /// The outside log that this database is a replica of.
    pub fn replica_of(&self) -> Option<String> {
        self.engine()
            .state
            .replica_of
            .load()
            .as_deref()
            .map(ToString::to_string)
    }
}

impl Engine {
    /// Encodes a record, with every check that depends on the database's condition.
    #[inline]
    fn record(
        &self,
        registry: &Registry,
        head: (Timestamp, Option<(&str, u64)>, usize),
        fill: impl FnOnce(&mut RecordBuilder<'_>) -> Result<()>,
    ) -> Result<EncodedRecord> {
        let (now, position, changes) = head;
        self.write_queue.check()?;
        if let Some(log) = self
            .state
            .replica_of
            .load()
            .as_deref()
            .filter(|log| position.is_none_or(|(source, _)| source != log.as_str()))
        {
            return Err(Error::Replica {
                log: log.to_string(),
            });
        }
        let mut builder =
            RecordBuilder::new(registry, now, self.config.dedup_window, position, changes);
        if self.frozen.load(Ordering::Relaxed) {
            builder.refuse_growth(&self.state);
        }
        fill(&mut builder)?;
        let record = builder.finish();
        // A replica's ids expire only as its log moves on, so refusing would stop it for good.
        if record.has_event_ids
            && self.state.dedup.bytes() > self.config.budget.dedup()
            && self.state.replica_of.load().is_none()
        {
            return Err(Error::Overloaded {
                what: "the dedup window",
                remedy: "shorten it, raise the memory budget, or send no event ids",
            });
        }
        Ok(record)
    }

    #[inline]
    fn encode_signals(
        &self,
        signals: impl IntoIterator<Item = impl Borrow<Signal>>,
    ) -> Result<EncodedRecord> {
        self.process.check()?;
        let mut signals = signals.into_iter();
        self.record(
            &self.state.layout.load().registry,
            (self.now(), None, signals.size_hint().0),
            |builder| signals.try_for_each(|signal| builder.signal(signal.borrow())),
        )
    }

    /// Gives `send` the batch's record. If the batch changes the schema, it is instead committed
    /// here, under the schema lock, and comes back as a settled ticket.
    fn with_record<T>(
        &self,
        batch: &Batch,
        send: impl FnOnce(EncodedRecord) -> T,
    ) -> Result<Result<T, Ticket<Receipt>>> {
        self.process.check()?;
        let position = batch
            .position
            .as_ref()
            .map(|(source, position)| {
                Registry::check_name("source", source).map(|()| (source.as_str(), *position))
            })
            .transpose()?;
        let head = (batch.arrival_by(self.now())?, position, batch.len());
        let changes = |builder: &mut RecordBuilder<'_>| {
            batch
                .changes
                .iter()
                .try_for_each(|change| builder.change(change))
        };
        let layout = self.state.layout.load_full();
        if let Cow::Borrowed(registry) =
            schema_for(batch, &layout.registry, HistoryState::CanRecount)?
        {
            return self
                .record(registry, head, changes)
                .map(|record| Ok(send(record)));
        }
        let _schema = self
            .schema_lock
            .try_lock_for(LOCK_TIMEOUT)
            .ok_or(Error::TimedOut {
                what: "another change of schema",
            })?;
        let layout = self.state.layout.load_full();
        // A replica cannot refuse what the others have taken, so it recounts from the events that
        // it still has.
        let may_recount = self.state.history.is_whole() || self.state.replica_of.load().is_some();
        let history = if may_recount {
            HistoryState::CanRecount
        } else {
            HistoryState::HasDroppedEvents
        };
        let registry = schema_for(batch, &layout.registry, history)?;
        let ticket = self.write_queue.admit(
            self.record(&registry, head, |builder| {
                builder.schema().and_then(|()| changes(builder))
            })?,
            WhenFull::Wait,
        )?;
        ticket.settle();
        Ok(Err(ticket))
    }

    fn commit(&self, record: EncodedRecord) -> Result<Receipt> {
        let started = Instant::now();
        self.write_queue
            .write(record)
            .inspect(|_| self.write_latencies.record(started.elapsed()))
    }

    /// Writes a record of the database's own, which even a replica takes.
    pub(super) fn write_directly(
        &self,
        fill: impl FnOnce(&mut RecordBuilder<'_>) -> Result<()>,
    ) -> Result<()> {
        self.process.check()?;
        self.commit(self.own_record(fill)?).map(drop)
    }

    pub(super) fn own_record(
        &self,
        fill: impl FnOnce(&mut RecordBuilder<'_>) -> Result<()>,
    ) -> Result<EncodedRecord> {
        let layout = self.state.layout.load_full();
        let mut builder = RecordBuilder::new(
            &layout.registry,
            Timestamp::MIN,
            self.config.dedup_window,
            None,
            1,
        );
        fill(&mut builder).map(|()| builder.finish())
    }

    /// Waits until every earlier write is durable and applied.
    pub(super) fn barrier(&self) -> Result<()> {
        let (promise, ticket) = Ticket::new();
        self.write_queue
            .send(Request::Barrier(promise), WhenFull::Wait)?;
        ticket.wait()
    }
}
