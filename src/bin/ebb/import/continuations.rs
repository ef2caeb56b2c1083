//! Rows that add to an earlier row of their item or user, as a shop's rows of variants do.
//!
//! A later row with the same id usually replaces the earlier one. One that lacks the title, or most
//! of the values, would wipe it, and so is merged into it instead.

use super::records::Record;
use crate::args::SameId;
use crate::input::{Role, Sheet};
use ebbdb::{Id, Item, Value};
use roaring::RoaringTreemap;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};
use xxhash_rust::xxh3::xxh3_64;

/// A list is not lengthened past this, which is more than the database takes.
const LONGEST_LIST: usize = 2048;

// The bits of an item's own fields. Those of other fields follow.
const TITLE: u64 = 1;
const TEXT: u64 = 1 << 1;
const TAGS: u64 = 1 << 2;
const OWN_FIELDS: usize = 8;

/// Enough of a row to tell whether another continues it.
#[derive(Clone, Copy)]
struct Outline {
    /// The place of its file among those of its role, and its own among that file's good rows.
    file: u16,
    row: u64,
    /// A bit for each value that it has. Past 64 fields, several share one.
    filled: u64,
    /// Hashes of its title, and of its tag if it has one of a column that is named for one.
    title: u32,
    single_tag: Option<u32>,
}

impl Outline {
    fn would_be_wiped_by(&self, later: &Self) -> bool {
        let lost = self.filled & !later.filled;
        let loses_most = lost.count_ones() * 2 > self.filled.count_ones();
        let has_same_title = self.title == later.title;
        let has_other_tag = self
            .single_tag
            .zip(later.single_tag)
            .is_some_and(|(one, other)| one != other);
        let loses_content = has_same_title && (lost & (TEXT | TAGS) != 0 || has_other_tag);
        lost & TITLE != 0 || loses_most || loses_content
    }
}

/// Finds the rows that a later row continues, in the files of one role.
#[derive(Default)]
pub(super) struct Finder {
    role: Option<Role>,
    outlines: HashMap<Id, Outline>,
    /// The bit of each field's name.
    bits: HashMap<String, u64>,
    /// The names of the files so far. The last is being read.
    files: Vec<String>,
    /// Whether its column of tags is named for one tag, as it is when a join has made a row of
    /// each.
    has_row_for_each_tag: bool,
    rows: u64,
    continued: RoaringTreemap,
}

impl Finder {
    /// The first file of another role starts it afresh.
    pub(super) fn start_file(&mut self, sheet: &Sheet) {
        let role = Some(sheet.role());
        if self.role != role {
            *self = Self {
                role,
                ..Self::default()
            };
        }
        let tags = sheet.column_name("tags");
        self.has_row_for_each_tag = tags.is_some_and(|column| !column.ends_with(['s', 'S']));
        self.files.push(sheet.name().to_owned());
        self.rows = 0;
    }

    /// Takes the next good row. It is an error if that would wipe one of another file.
    pub(super) fn add(&mut self, record: &Record, same_id: Option<SameId>) -> Result<(), String> {
        let Some(id) = record.id().filter(|_| same_id != Some(SameId::Replace)) else {
            return Ok(());
        };
        let mut outline = self.outline(record);
        self.rows += 1;
        if let Some(earlier) = self.outlines.get(id)
            && (same_id == Some(SameId::Merge) || earlier.would_be_wiped_by(&outline))
        {
            if earlier.file != outline.file {
                return Err(format!(
                    "it would take the place of what {} has for {:?}, and rows are only merged \
                     within one file; join the files first, or settle it with --same-id replace",
                    self.files[usize::from(earlier.file)],
                    id.as_str()
                ));
            }
            self.continued.insert(earlier.row);
            outline.filled |= earlier.filled;
            if earlier.filled & TITLE != 0 {
                outline.title = earlier.title;
            }
        }
        self.outlines.insert(id.clone(), outline);
        Ok(())
    }

    fn outline(&mut self, record: &Record) -> Outline {
        let mut outline = Outline {
            file: (self.files.len() - 1) as u16,
            row: self.rows,
            filled: 0,
            title: 0,
            single_tag: None,
        };
        let values = match record {
            Record::Item { item, .. } => {
                let hash = |text: &str| xxh3_64(text.as_bytes()) as u32;
                let has_text =
                    |text: &Option<String>| text.as_ref().is_some_and(|text| !text.is_empty());
                let own: [bool; OWN_FIELDS] = [
                    has_text(&item.title),
                    has_text(&item.text),
                    !item.tags.is_empty(),
                    item.creator.is_some(),
                    item.created_at.is_some(),
                    item.publish_at.is_some(),
                    item.expires_at.is_some(),
                    item.vector.is_some(),
                ];
                for (bit, is_filled) in own.into_iter().enumerate() {
                    outline.filled |= u64::from(is_filled) << bit;
                }
                outline.title = hash(item.title.as_deref().unwrap_or(""));
                if let ([tag], true) = (&item.tags[..], self.has_row_for_each_tag) {
                    outline.single_tag = Some(hash(tag));
                }
                &item.fields
            }
            Record::User(user) => &user.attributes,
            Record::Signal(_) | Record::Edge(_) => return outline,
        };
        for name in values.keys() {
            outline.filled |= self.bit_of(name);
        }
        outline
    }

    fn bit_of(&mut self, name: &str) -> u64 {
        if let Some(&bit) = self.bits.get(name) {
            return bit;
        }
        let bit = 1 << (OWN_FIELDS + self.bits.len() % (u64::BITS as usize - OWN_FIELDS));
        self.bits.insert(name.to_owned(), bit);
        bit
    }

    /// The places, among the file's good rows, of those that are continued.
    pub(super) fn end_file(&mut self) -> RoaringTreemap {
        std::mem::take(&mut self.continued)
    }
}

/// Holds back each row that is continued, until its last part has come.
pub(super) struct Merger<'c> {
    continued: &'c RoaringTreemap,
    held: HashMap<Id, Record>,
    rows: u64,
    /// The first id with a later row that may be a new version, since it changes a value and is not
    /// plainly a variant, which has no title.
    pub(super) first_doubt: Option<Id>,
}

impl<'c> Merger<'c> {
    pub(super) fn new(continued: &'c RoaringTreemap) -> Self {
        Self {
            continued,
            held: HashMap::new(),
            first_doubt: None,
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
            if self.first_doubt.is_none() && may_be_new_version(&earlier, &record) {
                self.first_doubt = Some(id.clone());
            }
            record = merge(earlier, record);
        }
        if is_continued {
            self.held.insert(id, record);
            return None;
        }
        Some(record)
    }
}

fn may_be_new_version(first: &Record, later: &Record) -> bool {
    let differ = |first: &BTreeMap<String, Value>, later: &BTreeMap<String, Value>| {
        let is_changed = |(name, value): (&String, &Value)| {
            first
                .get(name)
                .is_some_and(|old| old != value && !matches!(old, Value::Keywords(_)))
        };
        later.iter().any(is_changed)
    };
    let differs = |first: &Option<String>, later: &Option<String>| {
        first.is_some() && later.is_some() && first != later
    };
    match (first, later) {
        (Record::Item { item: first, .. }, Record::Item { item: later, .. }) => {
            let is_variant =
                first.title.is_some() && later.title.as_ref().is_none_or(String::is_empty);
            let has_changes = differs(&first.title, &later.title)
                || differs(&first.text, &later.text)
                || differ(&first.fields, &later.fields);
            has_changes && !is_variant
        }
        (Record::User(first), Record::User(later)) => differ(&first.attributes, &later.attributes),
        _ => false,
    }
}

/// The first value of each field stays, and lists are joined.
fn merge(mut first: Record, later: Record) -> Record {
    match (&mut first, later) {
        (Record::Item { item, .. }, Record::Item { item: later, .. }) => merge_items(item, *later),
        (Record::User(user), Record::User(later)) => {
            merge_values(&mut user.attributes, later.attributes);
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
        if list.len() < LONGEST_LIST && !list.contains(&value) {
            list.push(value);
        }
    }
}
