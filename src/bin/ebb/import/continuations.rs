//! Rows that add to an earlier row of their item or user, as a shop's rows of variants do.
//!
//! A later row with the same id usually replaces the earlier one. One that lacks the title, or most
//! of the values, would wipe it, and so is merged into it instead.

use super::records::Record;
use crate::args::SameId;
use ebbdb::{Id, Item, Value};
use roaring::RoaringTreemap;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;

/// Enough of a row to tell whether another continues it.
#[derive(Clone, Copy)]
struct Outline {
    /// Its place among the good rows.
    row: u64,
    has_title: bool,
    /// A bit for each value that it has. Past 64 columns, several share one.
    filled: u64,
    /// If it has one tag, a hash of everything else.
    beside_tag: Option<u64>,
}

impl Outline {
    fn is_continued_by(&self, later: &Self) -> bool {
        let lost = (self.filled & !later.filled).count_ones();
        let loses_most = lost * 2 > self.filled.count_ones();
        let adds_tag = self.beside_tag.is_some() && self.beside_tag == later.beside_tag;
        (self.has_title && !later.has_title) || loses_most || adds_tag
    }
}

/// Finds the rows of one file that a later row continues.
pub(super) struct Finder {
    same_id: Option<SameId>,
    /// Whether the column of tags is named for one tag, as it is when a join has made a row of each.
    has_row_for_each_tag: bool,
    outlines: HashMap<Id, Outline>,
    rows: u64,
    continued: RoaringTreemap,
}

impl Finder {
    pub(super) fn new(same_id: Option<SameId>, tags_column: Option<&str>) -> Self {
        Self {
            same_id,
            has_row_for_each_tag: tags_column.is_some_and(|name| !name.ends_with(['s', 'S'])),
            outlines: HashMap::new(),
            rows: 0,
            continued: RoaringTreemap::new(),
        }
    }

    /// Takes the next good row, of which the columns in `filled` have values beside its id.
    pub(super) fn add(&mut self, record: &Record, filled: impl Iterator<Item = usize>) {
        let Some(id) = record
            .id()
            .filter(|_| self.same_id != Some(SameId::Replace))
        else {
            return;
        };
        let mut outline = Outline {
            row: self.rows,
            has_title: false,
            filled: filled.fold(0, |bits, column| bits | 1 << (column % u64::BITS as usize)),
            beside_tag: None,
        };
        self.rows += 1;
        if let Record::Item { item, .. } = record {
            outline.has_title = item.title.as_ref().is_some_and(|title| !title.is_empty());
            if self.has_row_for_each_tag && item.tags.len() == 1 {
                let rest = format!(
                    "{:?}",
                    (&item.title, &item.creator, item.created_at, &item.fields)
                );
                outline.beside_tag = Some(self.outlines.hasher().hash_one((rest, &item.text)));
            }
        }
        if let Some(earlier) = self.outlines.get(id)
            && (self.same_id == Some(SameId::Merge) || earlier.is_continued_by(&outline))
        {
            self.continued.insert(earlier.row);
            outline.has_title |= earlier.has_title;
            outline.filled |= earlier.filled;
        }
        self.outlines.insert(id.clone(), outline);
    }

    /// The places, among the good rows, of those that are continued.
    pub(super) fn finish(self) -> RoaringTreemap {
        self.continued
    }
}

/// Holds back each row that is continued, until its last part has come.
pub(super) struct Merger<'c> {
    continued: &'c RoaringTreemap,
    held: HashMap<Id, Record>,
    rows: u64,
}

impl<'c> Merger<'c> {
    pub(super) fn new(continued: &'c RoaringTreemap) -> Self {
        Self {
            continued,
            held: HashMap::new(),
            rows: 0,
        }
    }

    /// Takes the next good row, and gives the record that it completes.
    pub(super) fn add(&mut self, mut record: Record) -> Option<Record> {
        let is_continued = self.continued.contains(self.rows);
        self.rows += 1;
        let Some(id) = record.id().cloned() else {
            return Some(record);
        };
        if let Some(earlier) = self.held.remove(&id) {
            record = merge(earlier, record);
        }
        if is_continued {
            self.held.insert(id, record);
            return None;
        }
        Some(record)
    }
}

/// The first value of each field stays, and lists are joined.
fn merge(mut first: Record, later: Record) -> Record {
    match (&mut first, later) {
        (Record::Item { item, .. }, Record::Item { item: later, .. }) => merge_items(item, *later),
        (Record::User(user), Record::User(later)) => {
            merge_values(&mut user.attributes, later.attributes)
        }
        _ => {}
    }
    first
}

fn merge_items(item: &mut Item, later: Item) {
    item.title = item.title.take().or(later.title);
    item.text = item.text.take().or(later.text);
    item.creator = item.creator.take().or(later.creator);
    item.created_at = item.created_at.or(later.created_at);
    item.publish_at = item.publish_at.or(later.publish_at);
    item.expires_at = item.expires_at.or(later.expires_at);
    item.vector = item.vector.take().or(later.vector);
    join(&mut item.tags, later.tags);
    merge_values(&mut item.fields, later.fields);
}

fn merge_values(values: &mut BTreeMap<String, Value>, later: BTreeMap<String, Value>) {
    for (name, value) in later {
        match values.entry(name) {
            Entry::Vacant(vacant) => {
                vacant.insert(value);
            }
            Entry::Occupied(mut first) => {
                if let (Value::Keywords(list), Value::Keywords(more)) = (first.get_mut(), value) {
                    join(list, more);
                }
            }
        }
    }
}

fn join(list: &mut Vec<String>, more: Vec<String>) {
    for value in more {
        if !list.contains(&value) {
            list.push(value);
        }
    }
}
