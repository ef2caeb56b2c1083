//! The way from an erased or forgotten user to a free ordinal.
//!
//! Events name their user by ordinal, so an ordinal is free only once a scrub has untied them all.
//! When that happens differs between replicas, so nothing that can be seen may depend on a person's
//! ordinal. What needs a number for them uses their [serial number](super::People::serial).

use super::{ReadGuard, State};
use crate::lockfree::collect_patiently;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Ordinal, Result, UserOrd, put_roaring, read_roaring};
use parking_lot::MutexGuard;
use roaring::RoaringBitmap;
use std::time::Duration;

/// How long to wait for the queries that may have looked up a user before they were erased.
const READER_TIMEOUT: Duration = Duration::from_millis(if cfg!(test) { 20_000 } else { 200 });
/// Ordinals that are freed for each hold of the writer lock.
const SLICE: usize = 4096;

/// What the writer knows of people's ordinals.
#[derive(Default)]
pub(crate) struct Census {
    /// How many people there have ever been. It wraps around.
    pub(super) serials: u32,
    /// The ordinals that the next daily scrub is to untie and free.
    pub(crate) forgotten: RoaringBitmap,
    pub(crate) free: RoaringBitmap,
}

impl Census {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.serials.into());
        put_roaring(&self.forgotten, out);
        put_roaring(&self.free, out);
    }

    /// For a table of this many `ordinals`.
    pub(super) fn decode(reader: &mut Reader<'_>, ordinals: u32) -> Decoded<Self> {
        let serials = reader.int()?;
        let mut read_people = || {
            let people = read_roaring(reader)?;
            let fits = people.max().is_none_or(|highest| highest < ordinals);
            fits.then_some(people).ok_or(Malformed)
        };
        Ok(Self {
            serials,
            forgotten: read_people()?,
            free: read_people()?,
        })
    }
}

impl State {
    /// Frees the ordinals of the people whose events a scrub has `untied`, unless someone may still
    /// be reading under them. Those of creators stay, since items and edges refer to them.
    pub(super) fn free_people(&self, untied: &RoaringBitmap) -> Result<()> {
        if untied.is_empty() {
            return Ok(());
        }
        let is_unread = self.long_scans.try_write().is_some() && collect_patiently(READER_TIMEOUT);
        let mut writer = self.lock_writer();
        writer.erased.retain(|user| !untied.contains(user.get()));
        writer.census.forgotten |= untied;
        if !is_unread {
            return Ok(());
        }
        let people: Vec<u32> = untied.iter().collect();
        for slice in people.chunks(SLICE) {
            // An erasure may have moved them there while the lock was let go.
            writer
                .erased
                .retain(|user| slice.binary_search(&user.get()).is_err());
            ReadGuard::scope(|guard| {
                for &ordinal in slice {
                    let person = UserOrd::new(ordinal);
                    self.people.users.remove(person, guard);
                    writer.census.forgotten.remove(ordinal);
                    self.history.appender().emptied.remove(ordinal);
                    if !self.people.is_creator(person) {
                        writer.census.free.insert(ordinal);
                    }
                }
                Ok(())
            })?;
            MutexGuard::bump(&mut writer);
        }
        Ok(())
    }
}
