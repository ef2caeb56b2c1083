//! Reading several numbers of many items, with each cell looked up once and the cache misses
//! overlapped.

use super::{ColumnReader, Layout, SignalCell};
use crate::model::ItemOrd;
use crate::state::ReadGuard;
use smallvec::SmallVec;

/// The cells that some readers need, of a few items at a time.
pub(crate) struct Rows<'a> {
    layout: &'a Layout,
    guard: &'a ReadGuard,
    /// The places in the layout of the tables that are needed.
    tables: SmallVec<[usize; 16]>,
    /// For each item, a place for each table of the layout.
    cells: SmallVec<[Option<&'a SignalCell>; 32]>,
    /// Each item, and whether none of its cells is cold.
    items: SmallVec<[(ItemOrd, bool); 32]>,
}

impl<'a> Rows<'a> {
    /// `readers` must have been made for `layout`.
    pub(crate) fn new<'r, 'c: 'r>(
        layout: &'a Layout,
        readers: impl Iterator<Item = &'r ColumnReader<'c>>,
        guard: &'a ReadGuard,
    ) -> Self {
        let mut tables: SmallVec<[usize; 16]> = readers.flat_map(ColumnReader::tables).collect();
        tables.sort_unstable();
        tables.dedup();
        Self {
            layout,
            guard,
            tables,
            cells: SmallVec::new(),
            items: SmallVec::new(),
        }
    }

    /// The step before [`Self::load`], for items that are not next to each other.
    #[inline]
    pub(crate) fn prefetch(&self, items: &[ItemOrd]) {
        for &at in &self.tables {
            for &item in items {
                self.layout.tables[at].cells.prefetch_word(item);
            }
        }
    }

    /// Finds the cells of `items`.
    #[inline]
    pub(crate) fn load(&mut self, items: &[ItemOrd]) {
        let width = self.layout.tables.len();
        self.cells.clear();
        self.cells.resize(items.len() * width, None);
        self.items.clear();
        self.items.extend(items.iter().map(|&item| (item, true)));
        for &at in &self.tables {
            for &item in items {
                self.layout.tables[at].cells.prefetch(item);
            }
        }
        for &at in &self.tables {
            let table = &self.layout.tables[at].cells;
            for (row, (item, is_hot)) in self.items.iter_mut().enumerate() {
                match table.unless_cold(*item, self.guard) {
                    Some(cell) => self.cells[row * width + at] = cell,
                    None => *is_hot = false,
                }
            }
        }
    }

    /// What `reader` gives for each item that was loaded last.
    #[inline]
    pub(crate) fn read(&self, reader: &ColumnReader<'_>) -> impl Iterator<Item = f64> {
        let width = self.layout.tables.len();
        self.items
            .iter()
            .enumerate()
            .map(move |(row, &(item, is_hot))| {
                if is_hot {
                    reader.read_row(item, &self.cells[row * width..][..width], self.guard)
                } else {
                    reader.read(item, self.guard)
                }
            })
    }
}
