//! Events as the history stores them.

use crate::model::codec::{Decoded, Encode, Malformed, Reader, flag_if};
use crate::model::{ItemOrd, KindId, Micros, Ordinal, Timestamp, UserOrd, limits};
use crate::state::{Era, ScopeSet};
use crate::storage::{PageKey, Table};

/// Items whose events share a page.
pub(in crate::state) const ITEMS_PER_PAGE: u32 = 256;
const USERS_PER_PAGE: u32 = 32;

/// A signal that counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Event {
    pub(crate) item: ItemOrd,
    pub(crate) kind: KindId,
    pub(crate) user: Option<UserOrd>,
    pub(crate) time: Timestamp,
    pub(crate) weight: f64,
    /// The scopes that it counted in, apart from the one that every signal does.
    pub(crate) scopes: ScopeSet,
    /// How many times a cohort had been defined when it arrived.
    pub(crate) epoch: u32,
}

/// What an entry says of its event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    Happened,
    /// Cancels the newest earlier entry with an equal event.
    Retracted,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) kind: EntryKind,
    pub(crate) event: Event,
    /// The era of the event's item.
    pub(crate) era: Era,
}

/// Whose events share a page. That item or user is an event's **owner**.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filing {
    ByItem,
    /// Only the events that have a user.
    ByUser,
}

/// The events of one kind and one owner on a page. Only within a thread does their order matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Thread {
    /// The owner's place on the page.
    pub(super) place: u8,
    pub(super) kind: u8,
}

/// A page of one filing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Page {
    pub(super) filing: Filing,
    pub(super) number: u32,
}

impl Filing {
    #[inline]
    fn owners_per_page(self) -> u32 {
        match self {
            Self::ByItem => ITEMS_PER_PAGE,
            Self::ByUser => USERS_PER_PAGE,
        }
    }

    /// The table of the chunks that a page's owners share.
    pub(super) fn shared_table(self) -> Table {
        match self {
            Self::ByItem => Table::History,
            Self::ByUser => Table::UserHistory,
        }
    }

    #[inline]
    pub(super) fn page(self, number: u32) -> Page {
        Page {
            filing: self,
            number,
        }
    }

    /// Where the events of `kind` are, of the owner with this ordinal.
    #[inline]
    pub(super) fn locate(self, owner: u32, kind: KindId) -> (Page, Thread) {
        let thread = Thread {
            place: (owner % self.owners_per_page()) as u8,
            kind: kind as u8,
        };
        (self.page(owner / self.owners_per_page()), thread)
    }

    #[inline]
    pub(super) fn thread_of(self, event: &Event) -> Thread {
        let owner = match self {
            Self::ByItem => event.item.get(),
            Self::ByUser => event.user.map_or(0, UserOrd::get),
        };
        let (_, thread) = self.locate(owner, event.kind);
        thread
    }
}

impl Page {
    pub(super) fn shared_key(self) -> PageKey {
        self.filing.shared_table().page(self.number)
    }

    /// The key of the chunks that a busy thread has to itself.
    pub(super) fn key_of(self, thread: Thread) -> PageKey {
        let table = match self.filing {
            Filing::ByItem => Table::BusyItems,
            Filing::ByUser => Table::BusyUsers,
        };
        PageKey {
            table,
            part: self.number,
            page: u32::from_be_bytes([0, 0, thread.place, thread.kind]),
        }
    }

    /// The ordinal of the owner at `place`.
    #[inline]
    pub(super) fn owner_at(self, place: u8) -> Decoded<u32> {
        let first = self.number.checked_mul(self.filing.owners_per_page());
        first
            .and_then(|first| first.checked_add(place.into()))
            .ok_or(Malformed)
    }
}

/// What a chunk is a list of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Line {
    Entry(Entry),
    /// Stands for the entries in the thread's own chunk of this generation.
    Link(Thread, u32),
}

// A line's first byte has its sort in the low two bits, and flags for its optional parts above.
const SORT_MASK: u8 = 3;
const HAPPENED: u8 = EntryKind::Happened as u8;
const RETRACTED: u8 = EntryKind::Retracted as u8;
const LINK: u8 = 2;
/// The era of the entries from here on follows. It starts as the first.
const NEW_ERA: u8 = 3;
const HAS_USER: u8 = 4;
const HAS_WEIGHT: u8 = 8;
const HAS_SCOPES: u8 = 16;

/// Lines of one page, in log order.
#[derive(Clone, Default)]
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    /// The time of the last entry in microseconds, which the next is stored relative to.
    last_time: i64,
    era: Era,
}

impl Chunk {
    #[inline]
    pub(super) fn push(&mut self, filing: Filing, entry: &Entry) {
        let event = &entry.event;
        let stored_user = event.user.filter(|_| filing == Filing::ByItem);
        let has_scopes = !event.scopes.is_empty() || event.epoch != 0;
        let flags = flag_if(stored_user.is_some(), HAS_USER)
            | flag_if(event.weight != 1.0, HAS_WEIGHT)
            | flag_if(has_scopes, HAS_SCOPES);
        let thread = filing.thread_of(event);
        let out = &mut self.bytes;
        if entry.era != self.era {
            self.era = entry.era;
            out.push(NEW_ERA);
            out.put_varint(entry.era.0.into());
        }
        out.extend_from_slice(&[entry.kind as u8 | flags, thread.place, thread.kind]);
        out.put_signed(event.time.0 - self.last_time);
        self.last_time = event.time.0;
        if let Some(user) = stored_user {
            out.put_ordinal(user);
        }
        if filing == Filing::ByUser {
            out.put_ordinal(event.item);
        }
        if flags & HAS_WEIGHT != 0 {
            out.put_f64(event.weight);
        }
        if has_scopes {
            out.put_varint(event.scopes.0);
            out.put_varint(event.epoch.into());
        }
    }

    pub(super) fn push_link(&mut self, thread: Thread, generation: u32) {
        self.bytes.extend([LINK, thread.place, thread.kind]);
        self.bytes.put_varint(generation.into());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }
}

/// Reads the lines of a chunk, in order.
pub(super) struct ChunkReader<'a> {
    page: Page,
    reader: Reader<'a>,
    time: Timestamp,
    era: Era,
}

impl<'a> ChunkReader<'a> {
    pub(super) fn new(page: Page, bytes: &'a [u8]) -> Self {
        Self {
            page,
            reader: Reader(bytes),
            time: Timestamp::EPOCH,
            era: Era::default(),
        }
    }

    /// The next line, with its thread.
    #[inline(always)]
    pub(super) fn next_line(&mut self) -> Decoded<Option<(Thread, Line)>> {
        let reader = &mut self.reader;
        if reader.is_empty() {
            return Ok(None);
        }
        if reader.peek()? == NEW_ERA {
            reader.byte()?;
            self.era = Era(reader.int()?);
        }
        let [flags, place, kind] = reader.array()?;
        let thread = Thread { place, kind };
        let entry_kind = match flags & SORT_MASK {
            HAPPENED => EntryKind::Happened,
            RETRACTED => EntryKind::Retracted,
            LINK => return Ok(Some((thread, Line::Link(thread, reader.int()?)))),
            _ => return Err(Malformed),
        };
        self.time = self.time.plus(Micros(reader.signed()?));
        if !(limits::EARLIEST_EVENT..=limits::LATEST_EVENT).contains(&self.time) {
            return Err(Malformed);
        }
        let owner = self.page.owner_at(place)?;
        let (item, user) = match self.page.filing {
            Filing::ByItem => {
                let user = reader.only_if(flags & HAS_USER != 0, Reader::ordinal)?;
                (ItemOrd::new(owner), user)
            }
            Filing::ByUser => (reader.ordinal()?, Some(UserOrd::new(owner))),
        };
        let weight = reader.only_if(flags & HAS_WEIGHT != 0, Reader::f64)?;
        let mut event = Event {
            item,
            kind: kind.into(),
            user,
            time: self.time,
            weight: weight.unwrap_or(1.0),
            scopes: ScopeSet::EMPTY,
            epoch: 0,
        };
        if flags & HAS_SCOPES != 0 {
            event.scopes = ScopeSet(reader.varint()?);
            event.epoch = reader.int()?;
        }
        let entry = Entry {
            kind: entry_kind,
            event,
            era: self.era,
        };
        Ok(Some((thread, Line::Entry(entry))))
    }
}

/// Visits the entries of a chunk that has no links.
#[inline]
pub(super) fn each_entry(
    page: Page,
    bytes: &[u8],
    mut visit: impl FnMut(Thread, Entry),
) -> Decoded<()> {
    let mut reader = ChunkReader::new(page, bytes);
    while let Some((thread, line)) = reader.next_line()? {
        match line {
            Line::Entry(entry) => visit(thread, entry),
            Line::Link(..) => return Err(Malformed),
        }
    }
    Ok(())
}
