//! Cursors. A cursor is the set of items served so far.
//!
//! Scores move between pages, so no position in the order could say what has been seen. With the
//! set, the next page is simply the top of the rest: nothing repeats, and nothing is passed over.

mod gaps;
mod shelf;

pub(crate) use shelf::CursorShelf;

use super::Partial;
use super::context::QueryContext;
use super::request::{CommonOptions, RankOptions};
use crate::model::codec::{Encode, Malformed, Reader};
use crate::model::{Error, Result, limits};
use crate::state::Serial;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

// The first byte says which form a cursor has. Being small, it makes the text start with a letter,
// so that it is never taken for an option.
/// The fingerprint, and the serial numbers with each gap as a varint. The first release made these.
const VARINTS: u8 = 1;
/// The fingerprint, and the serial numbers as [`gaps`].
const GAPS: u8 = 2;
/// The hash of a cursor that is on the shelf.
const SHELVED: u8 = 3;
/// The fingerprint, and some numbers that give a place in a list whose order never changes.
const POSITION: u8 = 4;

/// The longest cursor: an item takes up to 87 bits, which is under fifteen characters, and the rest
/// is short.
const LONGEST: usize = limits::CURSOR_DEPTH * 15 + 64;
/// The most bytes in a short cursor, before its checksum. That makes 1,000 characters.
const LONGEST_SHORT: usize = 746;

const DAMAGED: Error = Error::Cursor {
    problem: "is damaged or cut short",
};
const FOREIGN: Error = Error::Cursor {
    problem: "belongs to another query or database",
};

/// A checksum of what must stay the same from page to page.
pub(super) struct Fingerprint(crc32fast::Hasher);

impl Fingerprint {
    /// Cursors of earlier releases must stay valid, so what goes in here and its order are fixed.
    pub(super) fn new(database: u64, common: &CommonOptions, options: &RankOptions) -> Self {
        let window = options.window.map_or(0, |window| window as u64 + 1);
        let half_life = common
            .half_life
            .map_or(0, |half_life| half_life.as_micros() as u64);
        let discount_bits = match options.creator_discount {
            None => 0,
            Some(false) => 0b010,
            Some(true) => 0b100,
        };
        let flags = u64::from(common.unseen) | discount_bits;

        let mut fingerprint = Self(crc32fast::Hasher::new());
        for number in [
            database,
            window,
            half_life,
            flags,
            options.seed,
            options.mmr.to_bits(),
        ] {
            fingerprint.0.update(&number.to_le_bytes());
        }
        let user = common.user.as_ref().map(AsRef::as_ref);
        let filter = common.filter.as_ref().map(|filter| filter.as_str());
        for text in [
            options.profile.as_deref(),
            common.cohort.as_deref(),
            user,
            filter,
        ] {
            fingerprint.add(text.unwrap_or("").as_bytes());
        }
        for (field, most) in &options.caps {
            fingerprint.add(field.as_bytes());
            fingerprint.add(&(*most as u64).to_le_bytes());
        }
        if let Some(kind) = &common.with_signal {
            fingerprint.add(b"\0with_signal");
            fingerprint.add(kind.as_bytes());
        }
        if let Some(unsaved) = &options.unsaved {
            fingerprint.add(b"\0unsaved");
            fingerprint.add(unsaved.score.as_bytes());
        }
        for (name, value) in &options.parameters {
            fingerprint.add(name.as_bytes());
            fingerprint.add(&value.to_le_bytes());
        }
        fingerprint
    }

    pub(super) fn add(&mut self, bytes: &[u8]) {
        self.0.update(&(bytes.len() as u32).to_le_bytes());
        self.0.update(bytes);
    }

    pub(super) fn finish(self) -> u32 {
        self.0.finalize()
    }
}

/// The cursor for the page after one that brings a chain to `served`, unless paging can go no
/// further.
pub(super) fn after_page(
    context: &QueryContext<'_>,
    is_short: bool,
    fingerprint: u32,
    served: Vec<Serial>,
) -> Option<String> {
    if served.len() == limits::CURSOR_DEPTH {
        context.note(Partial::DepthReached);
        return None;
    }
    let shelf = is_short.then_some(context.cursors);
    (context.limit > 0).then(|| encode(fingerprint, served, shelf))
}

/// A cursor is its form, its contents and a CRC-32 of those, in base 64. With a `shelf`, a long one
/// is put there.
pub(super) fn encode(fingerprint: u32, served: Vec<Serial>, shelf: Option<&CursorShelf>) -> String {
    let mut numbers: Vec<u64> = served.into_iter().map(|serial| serial.0).collect();
    numbers.sort_unstable();
    numbers.dedup();
    let mut bytes = Vec::with_capacity(32 + 3 * numbers.len());
    bytes.push(GAPS);
    bytes.put_raw(&fingerprint.to_le_bytes());
    gaps::encode(&numbers, &mut bytes);
    if let Some(shelf) = shelf.filter(|_| bytes.len() > LONGEST_SHORT) {
        let hash = shelf.put(&bytes);
        bytes = [&[SHELVED][..], &hash.to_le_bytes()].concat();
    }
    seal(bytes)
}

fn seal(mut bytes: Vec<u8>) -> String {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The form and the contents of a cursor, if its checksum is right.
fn unseal(cursor: &str) -> Result<Vec<u8>> {
    if cursor.len() > LONGEST {
        return Err(DAMAGED);
    }
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(cursor).map_err(|_| DAMAGED)?;
    let (body, checksum) = bytes.split_last_chunk().ok_or(DAMAGED)?;
    if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
        return Err(DAMAGED);
    }
    if body.first() > Some(&POSITION) {
        return Err(Error::Cursor {
            problem: "is from a later release",
        });
    }
    Ok(body.to_vec())
}

/// The cursor of a place in a list whose order never changes, such as a user's history.
pub(super) fn encode_position(fingerprint: u32, position: &[u64]) -> String {
    let mut bytes = vec![POSITION];
    bytes.put_raw(&fingerprint.to_le_bytes());
    for &number in position {
        bytes.put_varint(number);
    }
    seal(bytes)
}

/// The reverse of [`encode_position`].
pub(super) fn decode_position<const N: usize>(cursor: &str, fingerprint: u32) -> Result<[u64; N]> {
    let body = unseal(cursor)?;
    let start = [&[POSITION][..], &fingerprint.to_le_bytes()].concat();
    let contents = body.strip_prefix(&start[..]).ok_or(FOREIGN)?;
    let decoded = Reader::whole(contents, |reader| {
        let mut position = [0; N];
        for number in &mut position {
            *number = reader.varint()?;
        }
        Ok(position)
    });
    decoded.map_err(|Malformed| DAMAGED)
}

/// The items that a cursor has served, if it is from a query with this fingerprint.
pub(super) fn decode(cursor: &str, fingerprint: u32, shelf: &CursorShelf) -> Result<Vec<Serial>> {
    let body = unseal(cursor)?;
    let Some(hash) = body.strip_prefix(&[SHELVED]) else {
        return decode_body(&body, fingerprint);
    };
    let hash = u128::from_le_bytes(hash.try_into().map_err(|_| DAMAGED)?);
    let body = shelf.get(hash).ok_or(Error::Cursor {
        problem: "is a short one that has expired",
    })?;
    decode_body(&body, fingerprint)
}

fn decode_body(body: &[u8], fingerprint: u32) -> Result<Vec<Serial>> {
    let (&form, contents) = body.split_first().ok_or(DAMAGED)?;
    if form == POSITION {
        return Err(FOREIGN);
    }
    let decoded = Reader::whole(contents, |reader| {
        let fingerprint = reader.fixed_u32()?;
        let numbers: Vec<u64> = match form {
            VARINTS => reader.ascending(Ok)?,
            GAPS => gaps::decode(reader, limits::CURSOR_DEPTH)?,
            _ => return Err(Malformed),
        };
        Ok((fingerprint, numbers))
    });

    let (its_fingerprint, served) = decoded.map_err(|_| DAMAGED)?;
    if its_fingerprint != fingerprint {
        return Err(FOREIGN);
    }
    if served.len() > limits::CURSOR_DEPTH {
        return Err(DAMAGED);
    }
    Ok(served.into_iter().map(Serial).collect())
}
