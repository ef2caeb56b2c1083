//! The state as a checkpoint: cutting one, writing it, and loading the last.

use super::dedup::DedupCut;
use super::history::Retention;
use super::ids::BYTES_PER_ID;
use super::pages::{Entry, LastCut};
use super::personal::{LearnerEvent, Sampler, Taste};
use super::{Event, Layout, ReadGuard, Scope, SignalTable, State, Status, UserState, WriterState};
use crate::state::pages::{PageSink, Placement};

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{
    Error, ItemBitmap, ItemOrd, Micros, Ordinal, Registry, Result, Sequence, Text, Timestamp,
    UserOrd,
};
use crate::storage::{PageKey, Table};
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;
use std::sync::Arc;

/// The state as of one log record, owed to a checkpoint.
pub(crate) struct Cut {
    pub(crate) sequence: Sequence,
    generation: u32,
    root: Vec<u8>,
    layout: Arc<Layout>,
    dedup: DedupCut,
    /// The count of lessons, up to and including this cut's.
    events: u64,
    log_time: Timestamp,
    horizon: Timestamp,
    tasks: CheckpointTasks,
    /// The history pages to roll up.
    rolled: RoaringBitmap,
    erased: Vec<UserOrd>,
}

/// What the root page says, which the other pages are checked against.
struct Loading {
    layout: Mutex<Layout>,
    generation: u32,
    log_time: Timestamp,
    items: u32,
    people: u32,
}

/// What a checkpoint is to do besides saving the state.
#[derive(Clone, Copy, Default)]
pub(crate) struct CheckpointTasks {
    pub(crate) roll_up: bool,
    /// Drops events before the first time, which the log must have as its horizon by then, and
    /// rollups before the second. Implies rolling up.
    pub(crate) expire: Option<(Timestamp, Timestamp)>,
}

impl Cut {
    /// Whether [`State::scrub`] must follow the commit.
    pub(crate) fn needs_scrub(&self) -> bool {
        !self.erased.is_empty() || self.tasks.expire.is_some()
    }
}

impl State {
    /// How many people, or items, one page of a ledger table is about.
    pub(crate) fn ordinals_per_page(table: Table) -> u32 {
        match table {
            Table::People => super::ids::ROWS_PER_PAGE,
            Table::Users => <RwLock<UserState> as Entry>::PER_PAGE,
            Table::Tastes => <RwLock<Taste> as Entry>::PER_PAGE,
            _ => super::history::ITEMS_PER_PAGE,
        }
    }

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
        self.people.ids.dirty_pages.cut(last);
        self.bodies.cut();
        // A scrub drops events, so those must be in the rollups first.
        let rolls_up = tasks.roll_up || tasks.expire.is_some() || !writer.erased.is_empty();
        let rolled = self
            .history
            .cut(rolls_up, tasks.expire.map(|_| self.items.ids.len()))?;
        let generation = writer.generation;
        writer.generation = generation.checked_add(1).ok_or(Error::Overloaded {
            what: "the count of checkpoints",
            remedy: "export and import again",
        })?;
        let mut erased = writer.erased.clone();
        erased.sort_unstable();
        Ok(Cut {
            sequence: writer.sequence,
            generation,
            root: self.encode_root(writer, &layout.registry),
            layout,
            dedup: self.dedup.cut(writer.log_time),
            events: self
                .personal
                .learner_queue
                .add(&mut vec![LearnerEvent::Cut(last)])?,
            log_time: writer.log_time,
            horizon: self.history.horizon(),
            tasks,
            rolled,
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
                let put: &mut PageSink<'_> = &mut |key, bytes| {
                    pace(bytes.len());
                    checkpoint.put(key, bytes)
                };
                put(Table::Root.page(0), &cut.root)?;
                self.items.ids.write_pages(put)?;
                self.bodies.write_pages(put)?;
                self.people.ids.write_pages(put)?;
                for tier in self.tiers(&cut.layout.tables) {
                    tier.write_pages(put)?;
                }
                cut.dedup.write_pages(put)?;
                self.personal.learner_queue.wait_for(cut.events)?;
                self.personal.write_pages(put)?;
                self.history.roll_up(
                    &cut.rolled,
                    cut.generation,
                    self.latest().unwrap_or(Timestamp::EPOCH),
                    cut.tasks
                        .expire
                        .map_or(Timestamp::BEFORE_ALL, |(_, oldest)| oldest),
                    put,
                )?;
                self.history.write_pages(put)
            })?;
        self.bodies.committed();
        self.history.committed();
        self.dedup.committed(cut.log_time);
        Ok(())
    }

    /// After `cut` has committed, clears expired events and erased users out of the files.
    pub(crate) fn scrub(&self, cut: &Cut, pace: &mut dyn FnMut(usize)) -> Result<()> {
        // Replay may need the events of an item that was deleted after the cut, so those are
        // dropped only if nothing has been applied since.
        let gate = self.lock_writer();
        let deleted = |item: &ItemOrd| self.items.header(*item).status == Status::Deleted;
        let deleted: ItemBitmap = ItemOrd::range(
            0..if gate.sequence == cut.sequence {
                self.items.ids.len()
            } else {
                0
            },
        )
        .filter(deleted)
        .collect();
        drop(gate);
        let anonymise = |event: &mut Event| {
            if event
                .user
                .is_some_and(|user| cut.erased.binary_search(&user).is_ok())
            {
                // With no user to look up, the event itself must say which cohorts it counts in.
                let founding =
                    ReadGuard::scope(|guard| Ok(self.people.founding(event.user, guard)))?;
                event.scopes = cut.layout.scopes_of(event, || founding).without(Scope::ALL);
                event.user = None;
                event.epoch = cut.layout.registry.cohort_epoch();
            }
            Ok(())
        };
        let retention = Retention::new(cut.horizon, &cut.layout.registry);
        self.history
            .scrub(|item| deleted.contains(item), &retention, anonymise, pace)?;
        self.store.purge()?;
        self.lock_writer()
            .erased
            .retain(|user| cut.erased.binary_search(user).is_err());
        Ok(())
    }

    fn encode_root(&self, writer: &WriterState, registry: &Registry) -> Vec<u8> {
        let mut out = Vec::new();
        registry.encode(&mut out);
        out.put_varint(self.items.ids.len().into());
        out.put_varint(self.people.ids.len().into());
        for total in [&self.item_count, &self.user_count, &self.signal_count] {
            out.put_varint(total.get());
        }
        out.put_time(self.latest().unwrap_or(Timestamp::BEFORE_ALL));
        out.put_time(writer.log_time);
        out.put_signed(writer.lead.0);
        out.put_time(self.history.horizon());
        out.put_list(&writer.positions, |out, (source, &position)| {
            out.put_str(source);
            out.put_varint(position);
        });
        out.put_option(
            self.replica_of.load().as_deref().map(Text::as_str),
            Encode::put_str,
        );
        out.put_list(&writer.erased, |out, &user| out.put_ordinal(user));
        writer.sampler.encode(&mut out);
        self.text_backlog.encode(&mut out);
        self.vector_backlog.encode(&mut out);
        self.history.encode(&mut out);
        out.put_list(&writer.late_hides, |out, &(item, user)| {
            out.put_varint(item.get().into());
            out.put_varint(user.get().into());
        });
        out
    }

    fn load_root(
        &self,
        reader: &mut Reader<'_>,
        writer: &mut WriterState,
        loading: &mut Loading,
    ) -> Decoded<()> {
        loading.layout.get_mut().registry = Arc::new(Registry::decode(reader)?);
        self.history
            .follow_schema(&loading.layout.get_mut().registry);
        loading.items = reader.int()?;
        loading.people = reader.int()?;
        for total in [&self.item_count, &self.user_count, &self.signal_count] {
            reader.int().map(|count| total.add(count))?;
        }
        self.note_event_time(reader.time()?);
        writer.log_time = reader.time()?;
        loading.log_time = writer.log_time;
        writer.lead = Micros(reader.signed()?);
        self.history.raise_horizon(reader.time()?);
        writer.positions = reader.list(|reader| Ok((reader.str()?.into(), reader.varint()?)))?;
        self.replica_of.store(
            reader
                .option(Reader::str)?
                .map(|source| Arc::new(source.into())),
        );
        writer.erased = reader.list(Reader::ordinal::<UserOrd>)?;
        writer.sampler = Sampler::decode(reader)?;
        self.text_backlog.load(reader)?;
        self.vector_backlog.load(reader)?;
        self.history.load(reader)?;
        // Format 1 ends here.
        if !reader.is_empty() {
            writer.late_hides = reader.list(|reader| Ok((reader.ordinal()?, reader.ordinal()?)))?;
        }
        Ok(())
    }

    /// Loads the current checkpoint into an empty state. Past `budget` bytes, entries are left
    /// cold.
    pub(crate) fn load(&self, budget: usize) -> Result<()> {
        let mut writer = self.lock_writer();
        let store = &self.store;
        let root = |bytes: &[u8]| {
            let mut loading = Loading {
                generation: writer.generation,
                layout: Mutex::default(),
                log_time: Timestamp::EPOCH,
                items: 0,
                people: 0,
            };
            // A new database has no root yet.
            if !bytes.is_empty() {
                Reader::whole(bytes, |reader| {
                    self.load_root(reader, &mut writer, &mut loading)
                })
                .map_err(|Malformed| store.malformed(Table::Root.page(0)))?;
            }
            Ok(loading)
        };
        let loading = store.load(root, |loading, key, bytes| {
            // Tables load side by side, and the others must leave room for the scores that every
            // query reads.
            let hot = self.loaded_bytes(loading)
                < if key.table == Table::Cells {
                    budget
                } else {
                    budget / 4 * 3
                };
            let placement = if hot { Placement::Hot } else { Placement::Cold };
            ReadGuard::scope(|guard| {
                self.load_page(key, bytes, placement, loading, guard)
                    .map_err(|Malformed| store.malformed(key))
            })
        })?;
        self.people.ids.pad(loading.people);
        self.layout.store(Arc::new(loading.layout.into_inner()));
        if store.commit().version == 1 {
            self.upgrade_from_format_1(&writer)?;
        }
        Ok(())
    }

    /// The memory taken so far, and what the ids will take.
    fn loaded_bytes(&self, loading: &Loading) -> usize {
        let layout = loading.layout.lock();
        let tiers = self.tiers(&layout.tables).chain(self.personal.tiers());
        self.id_bytes()
            .max((loading.items as usize + loading.people as usize) * BYTES_PER_ID)
            + self.dedup.bytes()
            + tiers
                .map(|tier| tier.hot_bytes() + 4 * tier.ordinals() as usize)
                .sum::<usize>()
    }

    fn load_page(
        &self,
        key: PageKey,
        bytes: &[u8],
        placement: Placement,
        loading: &Loading,
        guard: &ReadGuard,
    ) -> Decoded<()> {
        let items = loading.items;
        let people = loading.people;
        match key.table {
            Table::Items => self.items.ids.load(key.page, bytes, items),
            Table::Metadata => self
                .items
                .metadata
                .load(key.page, bytes, items, placement, guard),
            Table::People => self.people.ids.load(key.page, bytes, people),
            Table::Users => self
                .people
                .users
                .load(key.page, bytes, people, placement, guard),
            Table::Cells => {
                let mut layout = loading.layout.lock();
                let (scope, kind) =
                    SignalTable::named_by(key.part, &layout.registry).ok_or(Malformed)?;
                let table =
                    Arc::clone(layout.ensure_table(&self.store, scope, kind, loading.generation));
                drop(layout);
                table.cells.load(key.page, bytes, items, placement, guard)
            }
            Table::Dedup => self.dedup.load(key.page, bytes, loading.log_time),
            Table::Learner | Table::Tastes | Table::Neighbours => {
                self.personal
                    .load(key, bytes, (items, people), placement, guard)
            }
            Table::Root | Table::Stamp | Table::Bodies | Table::Rollups | Table::History => Ok(()),
        }
    }
}
