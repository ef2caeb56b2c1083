//! The names of checkpoint pages.

use crate::model::codec::{Decoded, Reader};

/// What a page holds. The codes are stored, and pages are loaded in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Table {
    // In the catalogue.
    /// The schema, positions and totals.
    Root,
    /// Items' ids, dates and status.
    Items,
    /// Items' titles, creators and fields.
    Metadata,
    /// One item's text and vector. Read on demand.
    Bodies,
    // In the ledger, which alone holds anything about users.
    /// Rewritten by every checkpoint, so that a stale copy of the ledger is always noticed.
    Stamp,
    /// Ids of users and creators.
    People,
    /// Users' attributes, edges and seen items.
    Users,
    /// Scores and counts, one part for each kind and scope.
    Cells,
    /// Event ids within the dedup window.
    Dedup,
    /// The weights of `for_you`.
    Learner,
    /// Users' recent items and affinities.
    Tastes,
    /// Items' co-engagement.
    Neighbours,
    /// Hourly and daily counts. Read on demand.
    Rollups,
    /// Events. Each checkpoint adds a chunk to a page and replaces none. Read on demand.
    History,
}

impl Table {
    pub(super) const ALL: [Self; 14] = [
        Self::Root,
        Self::Items,
        Self::Metadata,
        Self::Bodies,
        Self::Stamp,
        Self::People,
        Self::Users,
        Self::Cells,
        Self::Dedup,
        Self::Learner,
        Self::Tastes,
        Self::Neighbours,
        Self::Rollups,
        Self::History,
    ];

    pub(super) fn in_catalogue(self) -> bool {
        self < Self::Stamp
    }

    /// The last key that this table can have.
    pub(super) fn end(self) -> PageKey {
        PageKey {
            table: self,
            part: u32::MAX,
            page: u32::MAX,
        }
    }

    pub(crate) const fn page(self, page: u32) -> PageKey {
        PageKey {
            table: self,
            part: 0,
            page,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageKey {
    pub(crate) table: Table,
    pub(crate) part: u32,
    pub(crate) page: u32,
}

impl PageKey {
    /// The key of one generation of this page. Big-endian, so that bytes sort as keys do.
    pub(super) fn encode(self, generation: u32) -> [u8; 13] {
        let mut bytes = [self.table as u8; 13];
        for (field, place) in [self.part, self.page, generation]
            .into_iter()
            .zip(bytes[1..].chunks_mut(4))
        {
            place.copy_from_slice(&field.to_be_bytes());
        }
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Decoded<(Self, u32)> {
        Reader::whole(bytes, |reader| {
            let table = reader.choice(&Table::ALL)?;
            let mut field = || reader.array().map(u32::from_be_bytes);
            Ok((
                Self {
                    table,
                    part: field()?,
                    page: field()?,
                },
                field()?,
            ))
        })
    }
}
