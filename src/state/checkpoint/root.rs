//! The root page: the schema, the totals, and everything else that is not in a table.

use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{Micros, Registry, Text, Timestamp, UserOrd, put_roaring, read_roaring};
use crate::state::census::Census;
use crate::state::personal::Sampler;
use crate::state::turnover::Turnover;
use crate::state::{Arrival, Serial, State, WriterState};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// What the root page says that the other pages are checked against.
#[derive(Default)]
pub(super) struct Root {
    pub(super) registry: Arc<Registry>,
    pub(super) counts: OrdinalCounts,
}

/// How many ordinals have been given.
#[derive(Clone, Copy, Default)]
pub(super) struct OrdinalCounts {
    pub(super) items: u32,
    pub(super) people: u32,
}

impl State {
    pub(super) fn encode_root(&self, writer: &WriterState, registry: &Registry) -> Vec<u8> {
        let mut out = Vec::new();
        registry.encode(&mut out);
        out.put_varint(self.items.ids.len().into());
        out.put_varint(self.people.ids.len().into());
        for total in [&self.item_count, &self.user_count, &self.signal_count] {
            out.put_varint(total.get());
        }
        out.put_time(self.latest().unwrap_or(Timestamp::BEFORE_ALL));
        out.put_time(writer.log_time);
        out.put_signed(writer.clock_offset.0);
        out.put_time(self.history.horizon());
        out.put_list(&writer.positions, |out, (source, &position)| {
            out.put_str(source);
            out.put_varint(position);
        });
        let replica_of = self.replica_of.load();
        out.put_option(replica_of.as_deref().map(Text::as_str), Encode::put_str);
        out.put_list(&writer.erased, |out, &user| out.put_ordinal(user));
        writer.sampler.encode(&mut out);
        self.text_backlog.encode(&mut out);
        self.vector_backlog.encode(&mut out);
        self.history.encode(&mut out);
        self.items.numbering.encode(&mut out);
        writer.turnover.encode(&mut out);
        writer.census.encode(&mut out);
        out.put_varint(self.people.upgrade_epoch.load(Ordering::Relaxed).into());
        out.put_varint(writer.sampler.repeats);
        out.put_time(self.items.last_publication());
        out.put_varint(self.history.last_arrival().0);
        put_roaring(&self.history.appender().emptied, &mut out);
        writer.handovers.encode(&mut out);
        out
    }

    /// Puts what [`Self::encode_root`] wrote into this empty state and its `writer`.
    pub(super) fn load_root(
        &self,
        reader: &mut Reader<'_>,
        writer: &mut WriterState,
    ) -> Decoded<Root> {
        let registry = Arc::new(Registry::decode(reader)?);
        self.history.follow_schema(&registry);
        let counts = OrdinalCounts {
            items: reader.int()?,
            people: reader.int()?,
        };
        for total in [&self.item_count, &self.user_count, &self.signal_count] {
            total.add(reader.int()?);
        }
        self.note_event_time(reader.time()?);
        writer.log_time = reader.time()?;
        writer.clock_offset = Micros(reader.signed()?);
        self.history.raise_horizon(reader.time()?);
        writer.positions = reader.list(|reader| Ok((reader.str()?.into(), reader.varint()?)))?;
        let replica_of = reader.option(Reader::str)?.map(Text::from);
        self.replica_of.store(replica_of.map(Arc::new));
        writer.erased = reader.list(Reader::ordinal::<UserOrd>)?;
        writer.sampler = Sampler::decode(reader)?;
        self.text_backlog.load(reader)?;
        self.vector_backlog.load(reader)?;
        self.history.load(reader)?;
        // Format 1 ends here.
        let upgrade_epoch = if reader.is_empty() {
            self.items.numbering.start_at(Serial(counts.items.into()));
            writer.census.serials = counts.people;
            registry.cohort_epoch()
        } else {
            self.items.numbering.load(reader)?;
            writer.turnover = Turnover::decode(reader, counts.items)?;
            writer.census = Census::decode(reader, counts.people)?;
            let upgrade_epoch = reader.int()?;
            writer.sampler.repeats = reader.varint()?;
            self.items.note_publication(reader.time()?);
            // It is kept far enough from the end to go on counting.
            self.history
                .set_last_arrival(Arrival(reader.int::<i64>()?.cast_unsigned()));
            self.history.appender().emptied = read_roaring(reader)?;
            writer.handovers.load(reader, counts.people)?;
            upgrade_epoch
        };
        self.people
            .upgrade_epoch
            .store(upgrade_epoch, Ordering::Relaxed);

        Ok(Root { registry, counts })
    }
}
