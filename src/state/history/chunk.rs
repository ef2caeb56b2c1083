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
    /// Cancels the newest earlier entry with an equal event and arrival.
    Retracted,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) kind: EntryKind,
    pub(crate) event: Event,
    /// The era of the event's item.
    pub(crate) era: Era,
    pub(crate) arrival: Arrival,
}

/// An event's place in the order in which users' events arrived, which their times need not follow.
///
/// Only the filing by user stores it. It is 0 in the other, and for an event that was refiled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Arrival(pub(crate) u64);

/// An event's place in a user's history, which is by time and then by arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment {
    pub(crate) time: Timestamp,
    pub(crate) arrival: Arrival,
}

impl Moment {
    pub(super) const FIRST: Self = Self {
        time: Timestamp::MIN,
        arrival: Arrival(0),
    };
    pub(crate) const LAST: Self = Self {
        time: Timestamp::MAX,
        arrival: Arrival(u64::MAX),
    };

    #[inline]
    pub(crate) fn of(entry: &Entry) -> Self {
        Self {
            time: entry.event.time,
            arrival: entry.arrival,
        }
    }
}

/// The first and the last moment of some events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Span {
    pub(super) first: Moment,
    pub(super) last: Moment,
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

/// Which of a page's threads are read.
#[derive(Clone)]
pub(super) enum Threads {
    All,
    One(Thread),
    /// Sorted.
    Some(Vec<Thread>),
}

impl Threads {
    #[inline]
    pub(super) fn contains(&self, thread: Thread) -> bool {
        match self {
            Self::All => true,
            Self::One(one) => *one == thread,
            Self::Some(some) => some.binary_search(&thread).is_ok(),
        }
    }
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

    /// The key of one of the chunks that a busy thread has to itself in each generation.
    pub(super) fn key_of(self, thread: Thread, piece: u16) -> PageKey {
        let [high, low] = piece.to_be_bytes();
        let table = match self.filing {
            Filing::ByItem => Table::BusyItems,
            Filing::ByUser => Table::BusyUsers,
        };
        PageKey {
            table,
            part: self.number,
            page: u32::from_be_bytes([thread.place, thread.kind, high, low]),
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
    Link(Link),
}

/// Stands for the entries in one of a thread's own chunks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Link {
    pub(super) thread: Thread,
    pub(super) generation: u32,
    /// Which of that generation's chunks it is.
    pub(super) piece: u16,
    /// None of their events is outside it. Only the filing by user keeps it.
    pub(super) span: Span,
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
#[derive(Clone)]
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    /// The time of the last entry in microseconds, which the next is stored relative to.
    last_time: i64,
    last_arrival: Arrival,
    era: Era,
    pub(super) span: Span,
}

impl Default for Chunk {
    fn default() -> Self {
        Self {
            bytes: Vec::new(),
            last_time: 0,
            last_arrival: Arrival::default(),
            era: Era::default(),
            span: Span {
                first: Moment::LAST,
                last: Moment::FIRST,
            },
        }
    }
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
            out.put_signed(
                entry
                    .arrival
                    .0
                    .wrapping_sub(self.last_arrival.0)
                    .cast_signed(),
            );
            self.last_arrival = entry.arrival;
            self.span.first = self.span.first.min(Moment::of(entry));
            self.span.last = self.span.last.max(Moment::of(entry));
        }
        if flags & HAS_WEIGHT != 0 {
            out.put_f64(event.weight);
        }
        if has_scopes {
            out.put_varint(event.scopes.0);
            out.put_varint(event.epoch.into());
        }
    }

    /// The link to this chunk, as one of the own chunks of `thread` in `generation`. It must have
    /// an entry.
    pub(super) fn link(&self, thread: Thread, generation: u32, piece: u16) -> Link {
        Link {
            thread,
            generation,
            piece,
            span: self.span,
        }
    }

    pub(super) fn push_link(&mut self, filing: Filing, link: Link) {
        let out = &mut self.bytes;
        out.extend([LINK, link.thread.place, link.thread.kind]);
        out.put_varint(link.generation.into());
        out.put_varint(link.piece.into());
        if filing == Filing::ByUser {
            for moment in [link.span.first, link.span.last] {
                out.put_time(moment.time);
                out.put_varint(moment.arrival.0);
            }
        }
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
    arrival: Arrival,
    era: Era,
}

impl<'a> ChunkReader<'a> {
    pub(super) fn new(page: Page, bytes: &'a [u8]) -> Self {
        Self {
            page,
            reader: Reader(bytes),
            time: Timestamp::EPOCH,
            arrival: Arrival::default(),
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
            LINK => {
                let link = read_link(reader, self.page.filing, thread)?;
                return Ok(Some((thread, Line::Link(link))));
            }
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
            Filing::ByUser => {
                let item = reader.ordinal()?;
                self.arrival.0 = self.arrival.0.wrapping_add_signed(reader.signed()?);
                (item, Some(UserOrd::new(owner)))
            }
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
            arrival: self.arrival,
        };
        Ok(Some((thread, Line::Entry(entry))))
    }
}

fn read_link(reader: &mut Reader<'_>, filing: Filing, thread: Thread) -> Decoded<Link> {
    let generation = reader.int()?;
    let piece = reader.int()?;
    let mut ends = [Moment::FIRST, Moment::LAST];
    if filing == Filing::ByUser {
        for moment in &mut ends {
            moment.time = reader.time()?;
            moment.arrival = Arrival(reader.varint()?);
        }
    }
    let [first, last] = ends;
    Ok(Link {
        thread,
        generation,
        piece,
        span: Span { first, last },
    })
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
