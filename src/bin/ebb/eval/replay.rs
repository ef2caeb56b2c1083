//! Playing events into a database a part at a time, and choosing the cases to judge in each later
//! part.

use super::judge::{Case, Judge};
use crate::args::Protocol;
use crate::import::{Checked, Record};
use crate::input::Role;
use crate::output::{self, Unit};
use anyhow::{Result, ensure};
use ebbdb::{Batch, Db, Id, Signal, Timestamp};
use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

/// The events are played in this many equal parts.
const PARTS: u64 = 20;
/// The parts before this one are only learned from.
const FIRST_JUDGED: u64 = 10;
/// The most users that are judged at one cut. If there are more, they are sampled evenly.
const MOST_USERS: usize = 2000;
/// About how many events of one part are tried as next events.
const NEXT_EVENTS: usize = 1000;
/// A batch is written when it has this many records, or about this many bytes.
const BATCH_RECORDS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;

/// The replay so far.
pub(super) struct Replay<'a> {
    db: &'a Db,
    protocol: Protocol,
    pub(super) judge: Judge,
    /// Items that are not in the database yet, since nothing shows that they exist by now.
    unreleased: BTreeMap<Id, Record>,
    /// The items that are in the database.
    pub(super) known: HashSet<Id>,
    /// The time of each cut at which someone was judged.
    pub(super) cuts: Vec<Timestamp>,
}

/// It is the same in every run, so that two runs judge the same cases.
fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// Files often list the events of one moment by item, which would give the next one away. A user's
/// events on one item keep their order.
fn shuffle_ties(signals: &mut [Signal]) {
    signals.sort_by_cached_key(|signal| (signal.time, hash_of((&signal.user, &signal.item))));
}

impl<'a> Replay<'a> {
    pub(super) fn new(db: &'a Db, protocol: Protocol, judge: Judge) -> Self {
        Self {
            db,
            protocol,
            judge,
            unreleased: BTreeMap::new(),
            known: HashSet::new(),
            cuts: Vec::new(),
        }
    }

    /// Takes in one file. That of the events comes last.
    pub(super) fn add_file(&mut self, file: &mut Checked) -> Result<()> {
        let total = file.len();
        if file.role() == Role::Events {
            ensure!(
                total >= 2 * PARTS,
                "{} has {total} events, and a replay needs at least {}",
                file.name(),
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
                self.play_part(std::mem::take(&mut part), parts_played >= FIRST_JUDGED)?;
                parts_played += 1;
                bar.set_position(events);
            }
            Ok(())
        })?;

        if !timeless.is_empty() {
            output::note(format_args!(
                "{}: it has no times, so it holds from the start of the replay",
                file.name()
            ));
            self.write(timeless)?;
        }
        Ok(())
    }

    fn play_part(&mut self, mut part: Vec<Signal>, is_judged: bool) -> Result<()> {
        let start = self.db.latest_event_time();
        let end = part.last().and_then(|signal| signal.time);
        if self.protocol == Protocol::NextEvent {
            shuffle_ties(&mut part);
        }
        let has_judged = match self.protocol {
            Protocol::Returning if is_judged => self.judge_returning(&part)?,
            Protocol::NextEvent if is_judged => self.judge_next_events(&mut part)?,
            _ => false,
        };
        if has_judged {
            self.cuts.extend(start);
            for entrant in &mut self.judge.entrants {
                entrant.end_cut();
            }
        }
        self.play(part)?;
        self.release_created_by(end)
    }

    fn user_to_judge<'p>(&self, signal: &'p Signal) -> Option<&'p Id> {
        let user = self.judge.user_to_judge(signal);
        user.filter(|_| self.known.contains(&signal.item))
    }

    /// Judges one feed for each user on all of `part`. Says whether there was anyone to judge.
    fn judge_returning(&mut self, part: &[Signal]) -> Result<bool> {
        let mut wanted: BTreeMap<&Id, HashSet<&Id>> = BTreeMap::new();
        for signal in part {
            if let Some(user) = self.user_to_judge(signal) {
                wanted.entry(user).or_default().insert(&signal.item);
            }
        }
        let Some(now) = self.db.latest_event_time().filter(|_| !wanted.is_empty()) else {
            return Ok(false);
        };
        let step = wanted.len().div_ceil(MOST_USERS);
        let cases: Vec<Case<'_>> = wanted.into_iter().step_by(step).collect();
        self.judge.judge(self.db, &cases, now)?;
        Ok(true)
    }

    /// Judges a feed just before each of a sample of the events of `part`, and leaves in it those
    /// that it has not played. Says whether any could be judged.
    fn judge_next_events(&mut self, part: &mut Vec<Signal>) -> Result<bool> {
        let actions = part.iter().filter(|signal| !self.judge.is_showing(signal));
        let one_in = actions.count().div_ceil(NEXT_EVENTS) as u64;
        let mut has_judged = false;
        // A feed is asked for before it is shown, so a user's showings wait for their next event.
        let mut showings: BTreeMap<Option<Id>, Vec<Signal>> = BTreeMap::new();
        for (at, next) in std::mem::take(part).into_iter().enumerate() {
            if self.judge.is_showing(&next) {
                showings.entry(next.user.clone()).or_default().push(next);
                continue;
            }
            if hash_of(at).is_multiple_of(one_in) {
                self.play(std::mem::take(part))?;
                if let Some((user, now)) = self.user_to_judge(&next).zip(next.time) {
                    let case = (user, HashSet::from([&next.item]));
                    self.judge.judge(self.db, &[case], now)?;
                    has_judged = true;
                }
            }
            part.extend(showings.remove(&next.user).unwrap_or_default());
            part.push(next);
        }
        part.extend(showings.into_values().flatten());
        Ok(has_judged)
    }

    /// Writes some events, after the items that they show to exist.
    fn play(&mut self, signals: Vec<Signal>) -> Result<()> {
        let mut items = Vec::new();
        for signal in &signals {
            if self.known.insert(signal.item.clone()) {
                items.extend(self.unreleased.remove(&signal.item));
            }
            self.judge.note(signal);
        }
        let events = signals.into_iter().map(Record::Signal);
        self.write(items.into_iter().chain(events))
    }

    fn release_created_by(&mut self, time: Option<Timestamp>) -> Result<()> {
        let is_created = |_: &Id, record: &mut Record| match record {
            Record::Item { item, .. } => item.created_at.is_some() && item.created_at <= time,
            _ => false,
        };
        let released = self.unreleased.extract_if(.., is_created);
        let (ids, items): (Vec<Id>, Vec<Record>) = released.unzip();
        self.known.extend(ids);
        self.write(items)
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
