//! Events as the history stores them.

use crate::model::codec::{Decoded, Encode, Malformed, Reader, flag_if};
use crate::model::{ItemOrd, KindId, Micros, Ordinal, Timestamp, UserOrd, limits};
use crate::state::ScopeSet;

/// Items whose events share a history page. An item's own history is a scan of its page.
pub(in crate::state) const ITEMS_PER_PAGE: u32 = 256;

/// The history page that has the item's events.
#[inline]
pub(super) fn page_of(item: ItemOrd) -> u32 {
    item.get() / ITEMS_PER_PAGE
}

/// All that an entry stores of its item.
#[inline]
pub(super) fn place_in_page(item: ItemOrd) -> u8 {
    (item.get() % ITEMS_PER_PAGE) as u8
}

pub(super) fn item_at(page: u32, place: u8) -> Decoded<ItemOrd> {
    let first = page.checked_mul(ITEMS_PER_PAGE).ok_or(Malformed)?;
    Ok(ItemOrd::new(first + u32::from(place)))
}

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

// An entry's first byte has its kind in the low two bits, and flags for its optional parts above.
const KIND_MASK: u8 = 3;
const HAS_USER: u8 = 4;
const HAS_WEIGHT: u8 = 8;
const HAS_SCOPES: u8 = 16;

/// Entries of one page, in log order.
#[derive(Clone, Default)]
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    /// The time of the last entry in microseconds, which the next is stored relative to.
    last_time: i64,
}

impl Chunk {
    #[inline]
    pub(super) fn push(&mut self, entry_kind: EntryKind, event: &Event) {
        let has_scopes = !event.scopes.is_empty() || event.epoch != 0;
        let flags = flag_if(event.user.is_some(), HAS_USER)
            | flag_if(event.weight != 1.0, HAS_WEIGHT)
            | flag_if(has_scopes, HAS_SCOPES);
        let out = &mut self.bytes;
        out.extend_from_slice(&[
            entry_kind as u8 | flags,
            place_in_page(event.item),
            event.kind as u8,
        ]);
        out.put_signed(event.time.0 - self.last_time);
        self.last_time = event.time.0;
        if let Some(user) = event.user {
            out.put_ordinal(user);
        }
        if flags & HAS_WEIGHT != 0 {
            out.put_f64(event.weight);
        }
        if has_scopes {
            out.put_varint(event.scopes.0);
            out.put_varint(event.epoch.into());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Adds the entries of a `later` chunk of the same page.
    pub(super) fn append(&mut self, later: &Self) -> Decoded<()> {
        // An entry holds only its item's place in the page, so any page's number will do.
        for (entry_kind, event) in Self::decode(0, &later.bytes)? {
            self.push(entry_kind, &event);
        }
        Ok(())
    }

    pub(super) fn decode(page: u32, bytes: &[u8]) -> Decoded<Vec<(EntryKind, Event)>> {
        let mut reader = Reader(bytes);
        let mut entries = Vec::new();
        let mut time = Timestamp::EPOCH;
        while !reader.is_empty() {
            let [flags, place, kind] = reader.array()?;
            let entry_kind = match flags & KIND_MASK {
                0 => EntryKind::Happened,
                1 => EntryKind::Retracted,
                _ => return Err(Malformed),
            };
            time = time.plus(Micros(reader.signed()?));
            if !(limits::EARLIEST_EVENT..=limits::LATEST_EVENT).contains(&time) {
                return Err(Malformed);
            }
            let mut event = Event {
                item: item_at(page, place)?,
                kind: kind.into(),
                time,
                user: reader.only_if(flags & HAS_USER != 0, Reader::ordinal)?,
                weight: reader
                    .only_if(flags & HAS_WEIGHT != 0, Reader::f64)?
                    .unwrap_or(1.0),
                scopes: ScopeSet::EMPTY,
                epoch: 0,
            };
            if flags & HAS_SCOPES != 0 {
                event.scopes = ScopeSet(reader.varint()?);
                event.epoch = reader.int()?;
            }
            entries.push((entry_kind, event));
        }
        Ok(entries)
    }
}
