//! Events as the history stores them.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, KindId, Micros, Ordinal, Timestamp, UserOrd, limits};

/// Items whose events share a history page. An item's own history is a scan of its page.
pub(in crate::state) const ITEMS_PER_PAGE: u32 = 256;

/// A signal that counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Event {
    pub(crate) item: ItemOrd,
    pub(crate) kind: KindId,
    pub(crate) user: Option<UserOrd>,
    pub(crate) time: Timestamp,
    pub(crate) weight: f64,
    /// The scopes that it counted in, apart from the one that every signal does.
    pub(crate) scopes: u64,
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

const HAS_USER: u8 = 4;
const HAS_WEIGHT: u8 = 8;
const HAS_SCOPES: u8 = 16;

/// Entries of one page, in log order.
#[derive(Clone, Default)]
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    /// The time of the last entry, which the next is stored relative to.
    last_micros: i64,
}

impl Chunk {
    #[inline]
    pub(super) fn push(&mut self, mark: EntryKind, event: &Event) {
        let flag = |present: bool, flag: u8| if present { flag } else { 0 };
        let flags = flag(event.user.is_some(), HAS_USER)
            | flag(event.weight != 1.0, HAS_WEIGHT)
            | flag(event.scopes != 0 || event.epoch != 0, HAS_SCOPES);
        let out = &mut self.bytes;
        out.extend_from_slice(&[mark as u8 | flags, event.item.get() as u8, event.kind as u8]);
        out.put_signed(event.time.0 - self.last_micros);
        self.last_micros = event.time.0;
        if let Some(user) = event.user {
            out.put_varint(user.get().into());
        }
        if flags & HAS_WEIGHT != 0 {
            out.put_f64(event.weight);
        }
        if flags & HAS_SCOPES != 0 {
            out.put_varint(event.scopes);
            out.put_varint(event.epoch.into());
        }
    }

    /// Adds the entries of a `later` chunk of the same page.
    pub(super) fn append(&mut self, later: &Self) -> Decoded<()> {
        // An entry holds only its item's place in the page, so any page's number will do.
        for (mark, event) in Self::decode(0, &later.bytes)? {
            self.push(mark, &event);
        }
        Ok(())
    }

    pub(super) fn decode(page: u32, bytes: &[u8]) -> Decoded<Vec<(EntryKind, Event)>> {
        let mut reader = Reader(bytes);
        let mut entries = Vec::new();
        let mut time = Timestamp::EPOCH;
        while !reader.is_empty() {
            let [flags, place, kind] = reader.array()?;
            let mark = *[EntryKind::Happened, EntryKind::Retracted]
                .get(usize::from(flags & 3))
                .ok_or(Malformed)?;
            time = time.plus(Micros(reader.signed()?));
            if !(limits::EARLIEST_EVENT..=limits::LATEST_EVENT).contains(&time) {
                return Err(Malformed);
            }
            let user = if flags & HAS_USER != 0 {
                Some(reader.ordinal()?)
            } else {
                None
            };
            let weight = if flags & HAS_WEIGHT != 0 {
                reader.f64()?
            } else {
                1.0
            };
            let (scopes, epoch) = if flags & HAS_SCOPES != 0 {
                (reader.varint()?, reader.int()?)
            } else {
                (0, 0)
            };
            let item =
                ItemOrd::new(page.checked_mul(ITEMS_PER_PAGE).ok_or(Malformed)? + u32::from(place));
            entries.push((
                mark,
                Event {
                    item,
                    kind: kind.into(),
                    user,
                    time,
                    weight,
                    scopes,
                    epoch,
                },
            ));
        }
        Ok(entries)
    }
}
