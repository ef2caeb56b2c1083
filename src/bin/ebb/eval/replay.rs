//! Playing events into a database a part at a time, and judging the profiles before each later
//! part.

use super::scores::Entrant;
use crate::import::{CheckedFile, Record};
use crate::input::Role;
use crate::output::{self, Unit};
use anyhow::{Context, Result, ensure};
use ebbdb::{Batch, Db, Id, Page, Polarity, Signal, Timestamp};
use std::collections::{BTreeMap, HashMap, HashSet};

/// The events are played in this many equal parts.
const PARTS: u64 = 20;
/// The parts before this one are only learned from.
const FIRST_JUDGED: u64 = 10;
/// The most users that are judged at one cut. If there are more, they are sampled evenly.
const MOST_USERS: usize = 2000;
/// A batch is written when it has this many records, or about this many bytes.
const BATCH_RECORDS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;

/// The replay so far.
pub(super) struct Replay<'a> {
    db: &'a Db,
    /// How many items each feed has.
    limit: usize,
    positive_kinds: HashSet<String>,
    /// Items that are not in the database yet, since nothing shows that they exist by now.
    unreleased: BTreeMap<Id, Record>,
    /// The items that are in the database.
    pub(super) known: HashSet<Id>,
    /// Each user's items.
    seen: HashMap<Id, HashSet<Id>>,
    pub(super) entrants: Vec<Entrant>,
    /// The time of each cut at which someone was judged.
    pub(super) cuts: Vec<Timestamp>,
}

impl<'a> Replay<'a> {
    pub(super) fn new(db: &'a Db, limit: usize, entrants: Vec<Entrant>) -> Self {
        let kinds = db.schema().signals.into_iter();
        let positive = kinds.filter(|kind| kind.polarity == Polarity::Positive);
        Self {
            db,
            limit,
            positive_kinds: positive.map(|kind| kind.name).collect(),
            unreleased: BTreeMap::new(),
            known: HashSet::new(),
            seen: HashMap::new(),
            entrants,
            cuts: Vec::new(),
        }
    }

    /// Takes in one file. That of the events comes last.
    pub(super) fn add_file(&mut self, file: &mut CheckedFile) -> Result<()> {
        let total = file.rows;
        if file.sheet.role() == Role::Events {
            ensure!(
                total >= 2 * PARTS,
                "{} has {total} events, and a replay needs at least {}",
                file.sheet.name(),
                2 * PARTS
            );
        }
        let bar = output::progress("replaying", total, Unit::Rows);
        let mut timeless = Vec::new();
        let mut part = Vec::new();
        let mut parts_played = 0;
        let mut events = 0;
        file.each(|record| {
            match record {
                Record::Signal(signal) => {
                    ensure!(
                        signal.time.is_some(),
                        "a replay needs the time of every event; name its column with --map \
                         time=COLUMN"
                    );
                    part.push(signal);
                    events += 1;
                }
                Record::Item { ref item, .. } => {
                    self.unreleased.insert(item.id.clone(), record);
                }
                other => timeless.push(other),
            }
            let is_part_whole = !part.is_empty() && events == total * (parts_played + 1) / PARTS;
            if is_part_whole {
                if parts_played >= FIRST_JUDGED {
                    self.judge(&part)?;
                }
                self.play(std::mem::take(&mut part))?;
                parts_played += 1;
                bar.set_position(events);
            }
            Ok(())
        })?;

        if !timeless.is_empty() {
            output::note(format_args!(
                "{}: it has no times, so it holds from the start of the replay",
                file.sheet.name()
            ));
            self.write(timeless)?;
        }
        Ok(())
    }

    /// For each known user, the known items that are new to them and that they like in `part`.
    fn wanted<'p>(&self, part: &'p [Signal]) -> BTreeMap<&'p Id, HashSet<&'p Id>> {
        let mut wanted: BTreeMap<&Id, HashSet<&Id>> = BTreeMap::new();
        for signal in part {
            if self.positive_kinds.contains(signal.kind())
                && self.known.contains(&signal.item)
                && let Some(user) = &signal.user
                && let Some(seen) = self.seen.get(user)
                && !seen.contains(&signal.item)
            {
                wanted.entry(user).or_default().insert(&signal.item);
            }
        }
        wanted
    }

    /// Judges every profile on the events of `part`, which the database has not had.
    fn judge(&mut self, part: &[Signal]) -> Result<()> {
        let wanted = self.wanted(part);
        let Some(now) = self.db.latest_event_time().filter(|_| !wanted.is_empty()) else {
            return Ok(());
        };
        let step = wanted.len().div_ceil(MOST_USERS);
        self.db.flush()?;
        self.cuts.push(now);
        for entrant in &mut self.entrants {
            let query = entrant.query.clone().unseen().limit(self.limit).at(now);
            let queries = wanted
                .keys()
                .step_by(step)
                .map(|&user| query.clone().user(user));
            let pages: ebbdb::Result<Vec<Page>> =
                self.db.retrieve_batch(queries).into_iter().collect();
            let pages = pages.with_context(|| format!("the profile {}", entrant.name))?;
            entrant.add_cut(pages.iter().zip(wanted.values().step_by(step)), self.limit);
        }
        Ok(())
    }

    /// Puts the items that exist by the end of `part`, and then its events.
    fn play(&mut self, part: Vec<Signal>) -> Result<()> {
        let end = part.last().and_then(|signal| signal.time);
        for signal in &part {
            self.known.insert(signal.item.clone());
            if let Some(user) = &signal.user {
                self.seen
                    .entry(user.clone())
                    .or_default()
                    .insert(signal.item.clone());
            }
        }

        let is_created = |record: &Record| match record {
            Record::Item { item, .. } => item.created_at.is_some() && item.created_at <= end,
            _ => false,
        };
        let exists = |id: &Id, record: &mut Record| self.known.contains(id) || is_created(record);
        let (ids, items): (Vec<Id>, Vec<Record>) = self.unreleased.extract_if(.., exists).unzip();
        self.known.extend(ids);
        let events = part.into_iter().map(Record::Signal);
        self.write(items.into_iter().chain(events))
    }

    fn write(&self, records: impl IntoIterator<Item = Record>) -> Result<()> {
        let mut batch = Batch::new();
        let mut bytes = 0;
        for record in records {
            bytes += record.size();
            record.add_to(&mut batch);
            if bytes >= BATCH_BYTES || batch.len() >= BATCH_RECORDS {
                self.db.write(&batch)?;
                batch.clear();
                bytes = 0;
            }
        }
        if !batch.is_empty() {
            self.db.write(&batch)?;
        }
        Ok(())
    }
}
