//! The names of checkpoint pages.

use crate::model::codec::{Decoded, Reader};

/// What a page holds. The codes are stored.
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
    // In the ledger, which alone holds users' ids and state.
    /// Rewritten by every checkpoint, so that a stale copy of the ledger is always noticed.
    Stamp,
    /// Ids of users and creators.
    People,
    /// Users' attributes, edges and seen items.
    Users,
    /// Scores and counts, one part for each kind and scope.
    Cells,
    /// Event ids, as format 1 kept them.
    OldEventIds,
    /// The weights of `for_you`.
    Learner,
    /// Users' recently liked and disliked items.
    Tastes,
    /// Items' co-engagement.
    Neighbours,
    /// Hourly and daily counts. Read on demand.
    Rollups,
    /// Events by item. This table and the next four have chunks, and are read on demand.
    History,
    /// The events of the items that have many, one part for each page of the history.
    BusyItems,
    /// Events by user.
    UserHistory,
    BusyUsers,
    /// Counts by time, one part for hours and one for days.
    Tallies,
    /// How far the last three have been filled in from the first two. It has no page once they are
    /// whole.
    Refiling,

    /// Event ids within the dedup window, one part for each run. Read on demand.
    EventIds,
    /// The same for the ids of deleted items.
    DeletedIds,

    // In the catalogue again, since format 2.
    /// Items' serial numbers, and the eras that their ordinals were freed for.
    Numbering,
    /// The list of the current pages, which spares an opening from reading them.
    Listing,
}

impl Table {
    pub(super) const ALL: [Self; 23] = [
        Self::Root,
        Self::Items,
        Self::Metadata,
        Self::Bodies,
        Self::Stamp,
        Self::People,
        Self::Users,
        Self::Cells,
        Self::OldEventIds,
        Self::Learner,
        Self::Tastes,
        Self::Neighbours,
        Self::Rollups,
        Self::History,
        Self::BusyItems,
        Self::UserHistory,
        Self::BusyUsers,
        Self::Tallies,
        Self::Refiling,
        Self::EventIds,
        Self::DeletedIds,
        Self::Numbering,
        Self::Listing,
    ];

    pub(super) fn in_catalogue(self) -> bool {
        self < Self::Stamp || self >= Self::Numbering
    }

    /// Whether [`Self::Listing`] has its pages.
    pub(super) fn is_listed(self) -> bool {
        self == Self::Metadata || !(self.in_catalogue() || self.has_chunks())
    }

    /// Whether its pages hold the entries of a tiered table.
    pub(super) fn has_entries(self) -> bool {
        matches!(
            self,
            Self::Metadata | Self::Users | Self::Cells | Self::Tastes | Self::Neighbours
        )
    }

    /// Whether each checkpoint adds a **chunk** to a page, where in other tables it would replace
    /// the page.
    pub(super) fn has_chunks(self) -> bool {
        (Self::History..=Self::Tallies).contains(&self)
    }

    /// Whether it can be made again from the events by item.
    pub(super) fn is_refiled(self) -> bool {
        (Self::UserHistory..=Self::Tallies).contains(&self)
    }

    /// Whether its keys use [`PageKey::part`].
    pub(super) fn has_parts(self) -> bool {
        match self {
            Self::Cells
            | Self::Neighbours
            | Self::BusyItems
            | Self::BusyUsers
            | Self::Tallies
            | Self::EventIds
            | Self::DeletedIds
            | Self::Listing => true,
            Self::Root
            | Self::Items
            | Self::Metadata
            | Self::Bodies
            | Self::Stamp
            | Self::People
            | Self::Users
            | Self::OldEventIds
            | Self::Learner
            | Self::Tastes
            | Self::Rollups
            | Self::History
            | Self::UserHistory
            | Self::Refiling
            | Self::Numbering => false,
        }
    }

    /// The last key that this table can have.
    pub(crate) const fn end(self) -> PageKey {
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

/// The name of a page: a run of a table's entries that is stored as one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageKey {
    pub(crate) table: Table,
    /// Tells apart the tables that share a code, such as the cells of each kind of signal.
    pub(crate) part: u32,
    pub(crate) page: u32,
}

impl PageKey {
    pub(crate) fn at(self, generation: u32) -> PageVersion {
        PageVersion {
            key: self,
            generation,
        }
    }

    /// The stored key where there are no generations.
    pub(super) fn encode(self) -> [u8; KEY_BYTES] {
        self.at(0).encode()
    }
}

/// A page as one checkpoint wrote it. Checkpoints are numbered by their generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageVersion {
    pub(crate) key: PageKey,
    pub(crate) generation: u32,
}

const KEY_BYTES: usize = 13;

impl PageVersion {
    /// The least version after this one. Only a damaged key has the last generation, and that ends
    /// its table.
    pub(crate) fn next(self) -> Self {
        match self.generation.checked_add(1) {
            Some(generation) => self.key.at(generation),
            None => PageKey {
                table: Table::Listing,
                ..self.key
            }
            .at(0),
        }
    }

    /// The stored key. It is big-endian, so that the bytes sort as versions do.
    pub(super) fn encode(self) -> [u8; KEY_BYTES] {
        let mut bytes = [0; KEY_BYTES];
        bytes[0] = self.key.table as u8;
        bytes[1..5].copy_from_slice(&self.key.part.to_be_bytes());
        bytes[5..9].copy_from_slice(&self.key.page.to_be_bytes());
        bytes[9..].copy_from_slice(&self.generation.to_be_bytes());
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Decoded<Self> {
        Reader::whole(bytes, |reader| {
            let key = PageKey {
                table: reader.choice(&Table::ALL)?,
                part: u32::from_be_bytes(reader.array()?),
                page: u32::from_be_bytes(reader.array()?),
            };
            Ok(key.at(u32::from_be_bytes(reader.array()?)))
        })
    }
}
