//! Filing the saved events by user and counting them by time, from their filing by item.
//!
//! Format 1 had only that filing, and a repair saves only that one. The work is done in steps, each
//! of which a checkpoint commits together with how far it has got.

use super::chunk::{Filing, Line, Threads};
use super::tallies::NewTallies;
use super::{Entry, History};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{Ordinal, Result};
use crate::state::pages::PageSink;
use crate::storage::{PageVersion, Table};

/// The saved chunks are read in batches of about this size.
const BATCH_BYTES: usize = if cfg!(test) { 1 } else { 1 << 20 };
/// About what an entry takes in memory until its step is committed.
const BYTES_PER_ENTRY: usize = 32;

/// A refiling that is under way.
pub(super) struct Refiling {
    /// The first chunk that is left, if any is.
    next: Option<PageVersion>,
    tallies: NewTallies,
}

impl Refiling {
    pub(super) fn is_done(&self) -> bool {
        self.next.is_none()
    }

    pub(super) fn take_tallies(&mut self) -> NewTallies {
        std::mem::take(&mut self.tallies)
    }

    /// Hands over the page that says how far it has got. The last step removes that.
    pub(super) fn write_page(&self, put: &mut PageSink<'_>) -> Result<()> {
        let bytes = self.next.map(encode_position).unwrap_or_default();
        put(Table::Refiling.page(0), &bytes)
    }
}

fn encode_position(next: PageVersion) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_varint(next.key.page.into());
    out.put_varint(next.generation.into());
    out
}

impl History {
    /// The page of [`Table::Refiling`] that has a database refile all of its history.
    pub(crate) fn refiling_from_start() -> Vec<u8> {
        encode_position(Table::History.page(0).at(0))
    }

    /// Takes in that page.
    pub(in crate::state) fn load_refiling(&self, bytes: &[u8]) -> Decoded<()> {
        let next = Reader::whole(bytes, |reader| {
            Ok(Table::History.page(reader.int()?).at(reader.int()?))
        })?;
        *self.refiling.lock() = Some(Refiling {
            next: Some(next),
            tallies: NewTallies::default(),
        });
        Ok(())
    }

    /// Whether the events by user and by time are incomplete. No record may be applied until they
    /// are whole.
    pub(crate) fn needs_refiling(&self) -> bool {
        self.refiling.lock().is_some()
    }

    /// Refiles events until they take about `memory` bytes. A checkpoint must follow.
    pub(crate) fn refile_some(&self, memory: usize) -> Result<()> {
        let mut refiling = self.refiling.lock();
        let Some(refiling) = refiling.as_mut() else {
            return Ok(());
        };
        let saved = self.unsaved.lock().saved;
        let mut refiled = 0;
        while let Some(next) = refiling.next
            && refiled * BYTES_PER_ENTRY <= memory
        {
            let batch = self
                .store
                .chunks(next..=Table::History.end().at(u32::MAX), BATCH_BYTES)?;
            refiling.next = batch.last().map(|chunk| chunk.version.next());
            for chunk in batch
                .iter()
                .filter(|chunk| chunk.version.generation <= saved)
            {
                let page = Filing::ByItem.page(chunk.version.key.page);
                for line in self.lines(page, &Threads::All, chunk.bytes())? {
                    let entries = match line {
                        Line::Entry(ref entry) => std::slice::from_ref(entry),
                        Line::Link(link) => &self.linked(page, link)?,
                    };
                    self.refile(entries, &mut refiling.tallies);
                    refiled += entries.len();
                }
            }
        }
        Ok(())
    }

    fn refile(&self, entries: &[Entry], tallies: &mut NewTallies) {
        let by_user = &mut self.unsaved.lock().current.by_user;
        for entry in entries.iter().filter(|entry| self.is_current(entry)) {
            tallies.add(entry);
            if let Some(user) = entry.event.user {
                by_user.push(user.get(), entry);
            }
        }
    }
}
