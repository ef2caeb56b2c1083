//! Which item has which vector, with the code of each.
//!
//! A vector is known by a hash of it, which is its key. So copies of one vector share a node of the
//! graph instead of walling off part of it. A vector is kept here until it has been linked into the
//! graph, and from then on only there.

use super::codes::Codes;
use super::stored::StoredVector;
use crate::model::{ItemBitmap, ItemMask, ItemOrd, Ordinal, mix, set_bits};
use smallvec::SmallVec;

/// Roughly what a row takes, beside its code and its vector.
const BYTES_PER_ROW: usize = 100;
/// Stands for an item that has no row.
const NO_ROW: u32 = u32::MAX;

/// A hash of a vector, seeded by the database's id.
pub(super) fn key_of(vector: &[f32], database: u64) -> u64 {
    /// 2^64 over the golden ratio, which keeps a run of zeros from hashing to zero.
    const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut hash = database;
    for component in vector {
        hash = mix(hash.wrapping_add(INCREMENT) ^ u64::from(component.to_bits()));
    }
    // usearch reserves `u64::MAX`.
    hash >> 1
}

/// An item that has a vector.
pub(super) struct Row {
    pub(super) item: ItemOrd,
    pub(super) key: u64,
    /// `None` once it is in the graph.
    pub(super) vector: Option<StoredVector>,
}

pub(super) struct Table {
    rows: Vec<Row>,
    /// One for each row.
    pub(super) codes: Codes,
    /// The row of each ordinal.
    row_of: Vec<u32>,
    /// The items of each key.
    items: foldhash::HashMap<u64, SmallVec<[ItemOrd; 2]>>,
    /// The items whose rows hold their vectors, and how many different vectors those are.
    unlinked: ItemBitmap,
    unlinked_keys: usize,
}

impl Table {
    pub(super) fn new(codes: Codes) -> Self {
        Self {
            rows: Vec::new(),
            codes,
            row_of: Vec::new(),
            items: Default::default(),
            unlinked: ItemBitmap::default(),
            unlinked_keys: 0,
        }
    }

    pub(super) fn rows(&self) -> &[Row] {
        &self.rows
    }

    #[inline]
    fn place_of(&self, item: ItemOrd) -> Option<u32> {
        let place = *self.row_of.get(item.get() as usize)?;
        (place != NO_ROW).then_some(place)
    }

    pub(super) fn row_of(&self, item: ItemOrd) -> Option<&Row> {
        self.rows.get(self.place_of(item)? as usize)
    }

    pub(super) fn items_of(&self, key: u64) -> &[ItemOrd] {
        self.items.get(&key).map_or(&[], |items| items)
    }

    /// The places of the rows whose items are `within` a mask, or of all.
    pub(super) fn places(&self, within: Option<&ItemMask>) -> Vec<u32> {
        let all = 0..self.rows.len() as u32;
        let Some(within) = within else {
            return all.collect();
        };
        let items = within.len() as usize;
        if items > self.rows.len() {
            return all
                .filter(|&place| within.contains(self.rows[place as usize].item))
                .collect();
        }
        let mut places = Vec::with_capacity(items);
        for (row_of, &word) in self.row_of.chunks(u64::BITS as usize).zip(within.words()) {
            for bit in set_bits(word) {
                places.extend(row_of.get(bit as usize).filter(|&&place| place != NO_ROW));
            }
        }

        places
    }

    /// The places of the rows that are not in the graph.
    pub(super) fn unlinked(&self) -> impl Iterator<Item = u32> {
        self.unlinked.iter().filter_map(|item| self.place_of(item))
    }

    pub(super) fn unlinked_keys(&self) -> usize {
        self.unlinked_keys
    }

    /// How many different vectors of items are in the graph.
    pub(super) fn linked_keys(&self) -> usize {
        self.items.len() - self.unlinked_keys
    }

    /// How many items have a vector that is in the graph.
    pub(super) fn linked_rows(&self) -> usize {
        self.rows.len() - self.unlinked.len() as usize
    }

    /// Adds a row, in place of any that its item has. If another has its key, they share that one's
    /// vector.
    pub(super) fn insert(&mut self, mut row: Row, code: &[u64]) {
        if self.row_of(row.item).is_some_and(|old| old.key == row.key) {
            return;
        }
        self.remove(row.item);
        let twin = self
            .items_of(row.key)
            .first()
            .and_then(|&twin| self.row_of(twin));
        match twin {
            Some(twin) => row.vector = twin.vector.clone(),
            None => self.unlinked_keys += usize::from(row.vector.is_some()),
        }
        if row.vector.is_some() {
            self.unlinked.insert(row.item);
        }
        self.items.entry(row.key).or_default().push(row.item);
        let ordinal = row.item.get() as usize;
        if self.row_of.len() <= ordinal {
            self.row_of.resize(ordinal + 1, NO_ROW);
        }
        self.row_of[ordinal] = self.rows.len() as u32;
        self.rows.push(row);
        self.codes.push(code);
    }

    pub(super) fn remove(&mut self, item: ItemOrd) {
        let Some(place) = self.place_of(item) else {
            return;
        };
        let row = self.rows.swap_remove(place as usize);
        self.codes.swap_remove(place as usize);
        if let Some(moved) = self.rows.get(place as usize) {
            self.row_of[moved.item.get() as usize] = place;
        }
        self.row_of[item.get() as usize] = NO_ROW;
        self.unlinked.remove(item);
        if let Some(items) = self.items.get_mut(&row.key) {
            items.retain(|owner| *owner != item);
            if items.is_empty() {
                self.items.remove(&row.key);
                self.unlinked_keys -= usize::from(row.vector.is_some());
            }
        }
        // Memory is counted by the rows in use, so the room for others must go back.
        if self.rows.len() < self.rows.capacity() / 4 {
            self.rows.shrink_to_fit();
            self.items.shrink_to_fit();
            self.codes.shrink_to_fit();
        }
    }

    /// Lets go of a vector that is now in the graph.
    pub(super) fn note_linked(&mut self, key: u64) {
        let mut was_unlinked = false;
        for &item in self.items.get(&key).into_iter().flatten() {
            let place = self.row_of[item.get() as usize];
            was_unlinked |= self.rows[place as usize].vector.take().is_some();
            self.unlinked.remove(item);
        }
        self.unlinked_keys -= usize::from(was_unlinked);
    }

    pub(super) fn bytes(&self, bytes_per_vector: usize) -> usize {
        self.rows.len() * BYTES_PER_ROW
            + self.unlinked_keys * bytes_per_vector
            + self.codes.bytes()
            + size_of_val(&self.row_of[..])
    }
}
