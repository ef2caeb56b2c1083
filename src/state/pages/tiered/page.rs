//! The bytes of a tiered table's page: a 64-bit mask of the entries present, then each entry with
//! its length.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};

const MASK_BYTES: usize = size_of::<u64>();
const USUAL_PAGE_BYTES: usize = 4096;

/// A page being encoded.
pub(super) struct PageWriter {
    mask: u64,
    bytes: Vec<u8>,
}

impl PageWriter {
    pub(super) fn new() -> Self {
        let mut bytes = Vec::with_capacity(USUAL_PAGE_BYTES);
        bytes.resize(MASK_BYTES, 0);
        Self { mask: 0, bytes }
    }

    /// Adds the next entry. A cold one has no bytes until [`fill_cold_entries`] gives it them.
    #[inline]
    pub(super) fn push(&mut self, place: u32, entry: &[u8]) {
        self.mask |= 1 << place;
        self.bytes.put_bytes(entry);
    }

    /// The page's bytes. A page with no entries has none.
    pub(super) fn finish(mut self) -> Vec<u8> {
        if self.mask == 0 {
            return Vec::new();
        }
        self.bytes[..MASK_BYTES].copy_from_slice(&self.mask.to_le_bytes());
        self.bytes.shrink_to_fit();
        self.bytes
    }
}

/// Reads the entries of a page, in order.
pub(super) struct PageReader<'a> {
    /// The places that are still to come.
    mask: u64,
    reader: Reader<'a>,
}

impl<'a> PageReader<'a> {
    pub(super) fn new(page: &'a [u8]) -> Decoded<Self> {
        let mut reader = Reader(page);
        let mask = reader.fixed_u64()?;
        Ok(Self { mask, reader })
    }

    /// The next entry, with its place in the page.
    #[inline]
    pub(super) fn next_entry(&mut self) -> Decoded<Option<(u32, &'a [u8])>> {
        if self.mask == 0 {
            return Ok(None);
        }
        let place = self.mask.trailing_zeros();
        self.mask &= self.mask - 1;
        Ok(Some((place, self.reader.bytes()?)))
    }

    /// Skips to the entry at the place `wanted`.
    pub(super) fn seek(&mut self, wanted: u32) -> Decoded<Option<&'a [u8]>> {
        while let Some((place, entry)) = self.next_entry()? {
            if place == wanted {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }
}

pub(super) fn has_cold_entries(page: &[u8]) -> bool {
    let Ok(mut reader) = PageReader::new(page) else {
        return false;
    };
    while let Ok(Some((_, entry))) = reader.next_entry() {
        if entry.is_empty() {
            return true;
        }
    }
    false
}

/// Gives the cold entries of `page` their bytes from its `stored` version.
pub(super) fn fill_cold_entries(page: &[u8], stored: &[u8]) -> Decoded<Vec<u8>> {
    let mut stored = PageReader::new(stored)?;
    let mut reader = PageReader::new(page)?;
    let mut whole = PageWriter::new();
    while let Some((place, entry)) = reader.next_entry()? {
        if entry.is_empty() {
            whole.push(place, stored.seek(place)?.ok_or(Malformed)?);
        } else {
            whole.push(place, entry);
        }
    }
    Ok(whole.finish())
}
