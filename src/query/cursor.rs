//! Cursors. A cursor is the set of items served so far.
//!
//! Scores move between pages, so no position in the order could say what has been seen. With the
//! set, the next page is simply the top of the rest: nothing repeats, and nothing is passed over.

use super::request::{CommonOptions, RankOptions};
use crate::model::codec::{Encode, Reader};
use crate::model::{Error, Result, limits};
use crate::state::Serial;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

/// As a first byte, this makes the text start with a letter, so it is never taken for an option.
const VERSION: u8 = 1;
/// The longest cursor: an item takes up to ten bytes, which is under fourteen in base 64, and the
/// rest is short.
const LONGEST: usize = limits::CURSOR_DEPTH * 14 + 64;

const DAMAGED: Error = Error::Cursor {
    problem: "is damaged or cut short",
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

/// A cursor holds the version, the fingerprint, the sorted serial numbers and a CRC-32 of those, in
/// base 64.
pub(super) fn encode(fingerprint: u32, mut served: Vec<Serial>) -> String {
    served.sort_unstable();
    served.dedup();
    let mut bytes = Vec::with_capacity(16 + 3 * served.len());
    bytes.push(VERSION);
    bytes.put_raw(&fingerprint.to_le_bytes());
    bytes.put_ascending(served.len(), served.iter().map(|serial| serial.0));

    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The items that a cursor has served, if it is from a query with this fingerprint.
pub(super) fn decode(cursor: &str, fingerprint: u32) -> Result<Vec<Serial>> {
    if cursor.len() > LONGEST {
        return Err(DAMAGED);
    }
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(cursor).map_err(|_| DAMAGED)?;
    let (body, checksum) = bytes.split_last_chunk().ok_or(DAMAGED)?;
    if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
        return Err(DAMAGED);
    }

    let (&version, contents) = body.split_first().ok_or(DAMAGED)?;
    if version > VERSION {
        return Err(Error::Cursor {
            problem: "is from a later release",
        });
    }
    if version != VERSION {
        return Err(DAMAGED);
    }
    let decoded = Reader::whole(contents, |reader| {
        let fingerprint = reader.fixed_u32()?;
        let served: Vec<Serial> = reader.ascending(|number| Ok(Serial(number)))?;
        Ok((fingerprint, served))
    });
    let (its_fingerprint, served) = decoded.map_err(|_| DAMAGED)?;
    if its_fingerprint != fingerprint {
        return Err(Error::Cursor {
            problem: "belongs to another query or database",
        });
    }
    if served.len() > limits::CURSOR_DEPTH {
        return Err(DAMAGED);
    }
    Ok(served)
}
