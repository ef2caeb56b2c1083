//! Rows that have been checked, and are written as one.

use super::event_files::EventFiles;
use super::record_file::RecordFile;
use super::records::Record;
use crate::input::Role;
use anyhow::Result;

/// One file of items, users or edges, or all the files of events.
pub(crate) enum Checked {
    Records(Box<RecordFile>),
    Events(Box<EventFiles>),
}

impl Checked {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::Records(file) => file.sheet.role(),
            Self::Events(_) => Role::Events,
        }
    }

    pub(crate) fn name(&self) -> String {
        match self {
            Self::Records(file) => file.sheet.name().to_owned(),
            Self::Events(events) => events.name(),
        }
    }

    /// How many records there are to write.
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Records(file) => file.records,
            Self::Events(events) => events.rows(),
        }
    }

    /// Visits the records: events in time order, and the rest in their file's.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        match self {
            Self::Records(file) => file.each(visit),
            Self::Events(events) => events.each(|record| record.map_or(Ok(()), &mut visit)),
        }
    }
}
