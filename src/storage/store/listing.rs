//! The listing: which pages a checkpoint has, kept in the catalogue and committed with it.
//!
//! One page of the listing covers a run of one table's pages, so a checkpoint rewrites only the
//! runs that it changes.

use super::PageLocation;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Error, Result};
use crate::storage::catalogue::{Catalogue, Transaction};
use crate::storage::key::{PageKey, PageVersion, Table};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The low bits of a page's number, which tell apart the pages of one run.
const PLACE_BITS: u32 = u8::BITS;
const TABLE_SHIFT: u32 = u32::BITS - PLACE_BITS;
/// The page that lists the versions which the next checkpoint is to remove from the ledger.
const GARBAGE: PageKey = Table::Listing.end();

/// What the listing says of a page.
#[derive(Clone, Copy)]
pub(super) struct Listed {
    pub(super) location: PageLocation,
    /// In a table of entries, the page's first eight bytes, which say which entries it has.
    /// Otherwise 0, since no part of a user's id may get into the catalogue.
    pub(super) head: u64,
}

impl Listed {
    pub(super) fn new(version: PageVersion, bytes: &[u8]) -> Self {
        let location = PageLocation {
            generation: version.generation,
            checksum: super::checksum(version.key, bytes),
        };
        let head = if version.key.table.has_entries() {
            Reader(bytes).fixed_u64().unwrap_or(0)
        } else {
            0
        };
        Self { location, head }
    }
}

/// A page that a checkpoint writes, or with `None`, removes.
pub(super) type Change = (PageKey, Option<Listed>);

/// The key of the listing's page for `key`.
fn run_of(key: PageKey) -> PageKey {
    PageKey {
        table: Table::Listing,
        part: key.part,
        page: ((key.table as u32) << TABLE_SHIFT) | (key.page >> PLACE_BITS),
    }
}

fn encode_run(pages: &BTreeMap<PageKey, Listed>) -> Vec<u8> {
    let mut out = Vec::new();
    for (key, listed) in pages {
        out.push(key.page as u8);
        out.put_varint(listed.location.generation.into());
        out.put_raw(&listed.location.checksum.to_le_bytes());
        out.put_raw(&listed.head.to_le_bytes());
    }
    out
}

fn decode_run(run: PageKey, bytes: &[u8]) -> Decoded<Vec<(PageKey, Listed)>> {
    let table = Table::ALL.get((run.page >> TABLE_SHIFT) as usize);
    let table = *table.filter(|table| table.is_listed()).ok_or(Malformed)?;
    let mut reader = Reader(bytes);
    let mut pages = Vec::new();
    while !reader.is_empty() {
        let key = PageKey {
            table,
            part: run.part,
            page: (run.page << PLACE_BITS) | u32::from(reader.byte()?),
        };
        let location = PageLocation {
            generation: reader.int()?,
            checksum: reader.fixed_u32()?,
        };
        let head = reader.fixed_u64()?;
        pages.push((key, Listed { location, head }));
    }
    Ok(pages)
}

fn encode_garbage(garbage: &BTreeSet<PageVersion>) -> Vec<u8> {
    let mut out = Vec::new();
    for PageVersion { key, generation } in garbage {
        for number in [key.table as u32, key.part, key.page, *generation] {
            out.put_varint(number.into());
        }
    }
    out
}

fn decode_garbage(bytes: &[u8]) -> Decoded<BTreeSet<PageVersion>> {
    let mut reader = Reader(bytes);
    let mut garbage = Vec::new();
    while !reader.is_empty() {
        let key = PageKey {
            table: reader.choice(&Table::ALL)?,
            part: reader.int()?,
            page: reader.int()?,
        };
        garbage.push(key.at(reader.int()?));
    }
    Ok(garbage.into_iter().collect())
}

fn malformed(catalogue: &Path) -> Error {
    Error::damaged(catalogue, None, "its list of pages is malformed")
}

/// Visits every listed page, and returns the garbage.
pub(super) fn read(
    catalogue: &Catalogue,
    mut visit: impl FnMut(PageKey, Listed) -> Result<()>,
) -> Result<BTreeSet<PageVersion>> {
    let failed = |Malformed| malformed(&catalogue.path);
    let mut garbage = BTreeSet::new();
    catalogue.scan(Table::Listing, |run, bytes| {
        if run == GARBAGE {
            garbage = decode_garbage(bytes).map_err(failed)?;
            return Ok(());
        }
        for (key, listed) in decode_run(run, bytes).map_err(failed)? {
            visit(key, listed)?;
        }
        Ok(())
    })?;
    Ok(garbage)
}

/// Makes `changes` to the listing, in order, and replaces its garbage.
pub(super) fn write<'c>(
    transaction: &mut Transaction<'_>,
    changes: impl Iterator<Item = &'c Change>,
    garbage: &BTreeSet<PageVersion>,
) -> Result<()> {
    let mut by_run: BTreeMap<PageKey, Vec<Change>> = BTreeMap::new();
    for &(key, listed) in changes {
        by_run.entry(run_of(key)).or_default().push((key, listed));
    }
    for (run, changes) in by_run {
        let stored = transaction.get(run)?.unwrap_or_default();
        let stored = decode_run(run, &stored).map_err(|Malformed| malformed(transaction.path()))?;
        let mut pages: BTreeMap<PageKey, Listed> = stored.into_iter().collect();
        for (key, listed) in changes {
            match listed {
                Some(listed) => pages.insert(key, listed),
                None => pages.remove(&key),
            };
        }
        transaction.put(run, &encode_run(&pages))?;
    }
    transaction.put(GARBAGE, &encode_garbage(garbage))
}
