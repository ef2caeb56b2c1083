//! The start of the write path: checking a write, encoding it as a record and queueing it.

use super::engine::Engine;
use crate::ingest::{EncodedRecord, HistoryState, RecordBuilder, Request, WhenFull, schema_for};
use crate::model::{Batch, Error, Receipt, Registry, Result, Signal, Ticket, Timestamp};

use std::borrow::{Borrow, Cow};
use std::sync::atomic::Ordering;
use std::time::Instant;

/// What is known about a record before its changes are encoded.
#[derive(Clone, Copy)]
pub(super) struct RecordStart<'a> {
    arrival: Timestamp,
    /// The outside log that it comes from, and its position there.
    position: Option<(&'a str, u64)>,
    /// About how many changes will follow.
    changes: usize,
}

/// A batch after [`Engine::prepare`].
pub(super) enum PreparedBatch {
    /// It has yet to be queued.
    Encoded(EncodedRecord),
    /// It changed the schema, so it has been committed already. The ticket is settled.
    Committed(Ticket<Receipt>),
}

impl Engine {
    #[inline]
    pub(super) fn encode_signals(
        &self,
        signals: impl IntoIterator<Item = impl Borrow<Signal>>,
    ) -> Result<EncodedRecord> {
        self.process.check()?;
        let signals = signals.into_iter();
        let layout = self.state.layout.load();
        let start = RecordStart {
            arrival: self.now(),
            position: None,
            changes: signals.size_hint().0,
        };
        self.encode(&layout.registry, start, |builder| {
            for signal in signals {
                builder.signal(signal.borrow())?;
            }
            Ok(())
        })
    }

    /// Encodes a batch. One that changes the schema is also committed, since that needs the schema
    /// lock.
    pub(super) fn prepare(&self, batch: &Batch) -> Result<PreparedBatch> {
        self.process.check()?;
        let mut position = None;
        if let Some((source, number)) = &batch.position {
            Registry::check_name("source", source)?;
            position = Some((source.as_str(), *number));
        }
        let start = RecordStart {
            arrival: batch.arrival_by(self.now())?,
            position,
            changes: batch.len(),
        };
        let layout = self.state.layout.load_full();
        match schema_for(batch, &layout.registry, HistoryState::CanRecount)? {
            Cow::Borrowed(unchanged) => {
                let record = self.encode(unchanged, start, |builder| builder.changes(batch))?;
                Ok(PreparedBatch::Encoded(record))
            }
            Cow::Owned(_) => {
                let ticket = self.commit_with_schema(batch, start)?;
                Ok(PreparedBatch::Committed(ticket))
            }
        }
    }

    /// Encodes a batch after the schema that it makes.
    pub(super) fn encode_schema(
        &self,
        registry: &Registry,
        batch: &Batch,
        start: RecordStart<'_>,
    ) -> Result<EncodedRecord> {
        self.encode(registry, start, |builder| {
            builder.schema()?;
            builder.changes(batch)
        })
    }

    pub(super) fn history_state(&self) -> HistoryState {
        if self.state.history.is_whole() {
            HistoryState::CanRecount
        } else {
            HistoryState::HasDroppedEvents
        }
    }

    /// Encodes a record, with every check that depends on the database's condition.
    #[inline]
    fn encode(
        &self,
        registry: &Registry,
        start: RecordStart<'_>,
        fill: impl FnOnce(&mut RecordBuilder<'_>) -> Result<()>,
    ) -> Result<EncodedRecord> {
        self.write_queue.check()?;
        let source = start.position.map(|(source, _)| source);
        if let Some(log) = self.state.replica_of.load().as_deref()
            && source != Some(log.as_str())
        {
            return Err(Error::Replica {
                log: log.to_string(),
            });
        }

        let mut builder = RecordBuilder::new(
            registry,
            start.arrival,
            self.config.dedup_window,
            start.position,
            start.changes,
        );
        if self.is_memory_full.load(Ordering::Relaxed) {
            builder.refuse_growth(&self.state);
        }
        fill(&mut builder)?;
        Ok(builder.finish())
    }

    /// Queues a record, and waits until its writer may be answered.
    pub(super) fn commit(&self, record: EncodedRecord) -> Result<Receipt> {
        let started = Instant::now();
        let receipt = self.write_queue.write(record)?;
        self.write_latencies.record(started.elapsed());
        Ok(receipt)
    }

    /// Writes a record of the database's own, which even a replica takes.
    pub(super) fn write_own_record(
        &self,
        fill: impl FnOnce(&mut RecordBuilder<'_>) -> Result<()>,
    ) -> Result<()> {
        self.process.check()?;
        self.commit(self.own_record(fill)?)?;
        Ok(())
    }

    /// Encodes one change of the database's own. Its arrival is the earliest time, so it leaves the
    /// log's time alone.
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
        fill(&mut builder)?;
        Ok(builder.finish())
    }

    /// Waits until every earlier write is durable and applied.
    pub(super) fn barrier(&self) -> Result<()> {
        let (promise, ticket) = Ticket::new();
        self.write_queue
            .send(Request::Barrier(promise), WhenFull::Wait)?;
        ticket.wait()
    }
}
