//! `eval`: replay events in time order, and ask each profile what users will do next.
//!
//! At 50%, 55% ... 95% of the events, only the earlier ones are in the database. Each known user
//! gets a feed of unseen items, judged against the known items that are new to them in the next 5%.

mod report;
mod scores;

use crate::args::{Eval, Usage};
use crate::import::{Plan, Record};
use crate::input::Role;
use crate::output::{self, Table};
use crate::session;
use anyhow::{Context, Result, bail, ensure};
use ebbdb::{Batch, Db, Id, Polarity, Retrieve, Signal, Timestamp, format_duration};
use scores::Entrant;
use serde_json::json;
use std::collections::{BTreeMap, HashMap, HashSet};

const PARTS: u64 = 20;
const FIRST_JUDGED: u64 = 10;
/// Users judged at one cut. With more, an even sample is.
const MOST_USERS: usize = 2000;
const BATCH: usize = 4096;

/// The replay so far.
struct Replay<'a> {
    db: &'a Db,
    limit: usize,
    positive: HashSet<String>,
    /// Items that are not in the database yet, since nothing shows that they exist by now.
    unreleased: BTreeMap<Id, Record>,
    known: HashSet<Id>,
    seen: HashMap<Id, HashSet<Id>>,
    entrants: Vec<Entrant>,
    /// The time of each cut at which someone was judged.
    cuts: Vec<Timestamp>,
}

fn entrants(db: &Db, args: &Eval) -> Vec<Entrant> {
    let mut entrants = vec![Entrant::new(
        "popularity".to_owned(),
        Retrieve::profile("top"),
        true,
    )];
    let half_lives: std::collections::BTreeSet<_> = db
        .schema()
        .signals
        .into_iter()
        .flat_map(|kind| kind.half_lives)
        .collect();
    entrants.extend(half_lives.into_iter().map(|length| {
        Entrant::new(
            format!("trending {}", format_duration(length)),
            Retrieve::profile("trending").half_life(length),
            true,
        )
    }));
    let custom = db.schema().profiles.into_iter().map(|profile| profile.name);
    for name in ["rising", "for_you"]
        .map(str::to_owned)
        .into_iter()
        .chain(custom)
        .chain(args.profile.iter().cloned())
    {
        if entrants.iter().all(|entrant| entrant.name != name) {
            entrants.push(Entrant::new(name.clone(), Retrieve::profile(&name), false));
        }
    }
    entrants
}

fn write_all(db: &Db, records: impl Iterator<Item = Record>) -> Result<()> {
    let mut records = records.peekable();
    while records.peek().is_some() {
        let mut batch = Batch::new();
        let mut room = 1 << 20;
        while let Some(record) = records.next_if(|_| room > 0 && batch.len() < BATCH) {
            room = usize::saturating_sub(room, record.size());
            record.add_to(&mut batch);
        }
        db.write(&batch)?;
    }
    Ok(())
}

impl Replay<'_> {
    /// Judges every profile on the events of `part`, which the database has not had.
    fn judge(&mut self, part: &[Signal]) -> Result<()> {
        let mut wanted: BTreeMap<&Id, HashSet<&Id>> = BTreeMap::new();
        for signal in part.iter().filter(|signal| {
            self.positive.contains(signal.kind()) && self.known.contains(&signal.item)
        }) {
            if let Some(user) = signal.user.as_ref().filter(|user| {
                self.seen
                    .get(user)
                    .is_some_and(|seen| !seen.contains(&signal.item))
            }) {
                wanted.entry(user).or_default().insert(&signal.item);
            }
        }
        let Some(now) = self.db.latest_event_time().filter(|_| !wanted.is_empty()) else {
            return Ok(());
        };
        let judged: Vec<_> = wanted
            .iter()
            .step_by(wanted.len().div_ceil(MOST_USERS))
            .collect();
        self.db.flush()?;
        self.cuts.push(now);
        for entrant in &mut self.entrants {
            let pages = self.db.retrieve_batch(judged.iter().map(|(user, _)| {
                entrant
                    .query
                    .clone()
                    .user(**user)
                    .unseen()
                    .limit(self.limit)
                    .at(now)
            }));
            let pages = pages
                .into_iter()
                .collect::<ebbdb::Result<Vec<_>>>()
                .with_context(|| format!("the profile {}", entrant.name))?;
            entrant.add_cut(
                pages.iter().zip(judged.iter().map(|(_, items)| *items)),
                self.limit,
            );
        }
        Ok(())
    }

    /// Puts the items that exist by the end of `part`, and then its events.
    fn play(&mut self, part: &mut Vec<Signal>) -> Result<()> {
        let end = part.last().and_then(|signal| signal.time);
        self.known
            .extend(part.iter().map(|signal| signal.item.clone()));
        let exists = |id: &Id, record: &mut Record| {
            self.known.contains(id)
                || matches!(record, Record::Item { item, .. } if item.created_at.is_some() && item.created_at <= end)
        };
        let released: Vec<(Id, Record)> = self.unreleased.extract_if(.., exists).collect();
        self.known.extend(released.iter().map(|(id, _)| id.clone()));
        for signal in part.iter() {
            if let Some(user) = &signal.user {
                self.seen
                    .entry(user.clone())
                    .or_default()
                    .extend([signal.item.clone()]);
            }
        }
        write_all(
            self.db,
            released
                .into_iter()
                .map(|(_, record)| record)
                .chain(part.drain(..).map(Record::Signal)),
        )
    }
}

pub(crate) fn run(args: &Eval) -> Result<()> {
    if args.files.events.is_none() {
        bail!(Usage::new("name the events to replay with --events"));
    }
    let mut plan = Plan::check(&args.files, &ebbdb::Schema::new(), |_| Ok(Some(0)))?;
    let db = session::create(&session::scratch()?)?;
    plan.define_fields(&db)?;
    plan.define_rankings(&db)?;
    let positive = db
        .schema()
        .signals
        .into_iter()
        .filter(|kind| kind.polarity == Polarity::Positive)
        .map(|kind| kind.name)
        .collect();
    let mut replay = Replay {
        db: &db,
        limit: args.limit.into(),
        positive,
        unreleased: BTreeMap::new(),
        known: HashSet::new(),
        seen: HashMap::new(),
        entrants: entrants(&db, args),
        cuts: Vec::new(),
    };
    let mut events = 0;
    let mut name = String::new();
    for file in &mut plan.files {
        let total = file.rows;
        let mut others = Vec::new();
        let mut part = Vec::new();
        let mut number = 0;
        if file.sheet.role() == Role::Events {
            ensure!(
                total >= 2 * PARTS,
                "{} has {total} events, and a replay needs at least {}",
                file.sheet.name(),
                2 * PARTS
            );
            name = file.sheet.name().to_owned();
        }
        let progress = output::progress("replaying", total, output::Unit::Rows);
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
                    drop(replay.unreleased.insert(item.id.clone(), record));
                }
                other => others.push(other),
            }
            if !part.is_empty() && events == total * (number + 1) / PARTS {
                if number >= FIRST_JUDGED {
                    replay.judge(&part)?;
                }
                replay.play(&mut part)?;
                number += 1;
                progress.set_position(events);
            }
            Ok(())
        })?;
        if !others.is_empty() {
            output::note(format_args!(
                "{}: it has no times, so it holds from the start of the replay",
                file.sheet.name()
            ));
            write_all(&db, others.into_iter())?;
        }
    }
    ensure!(
        !replay.cuts.is_empty(),
        "no known user comes back to an item that is new to them, so there is nothing to judge; \
         the events need a user column"
    );
    let summary = report::Summary {
        file: name,
        events,
        items: replay.known.len(),
        limit: replay.limit,
        cuts: replay.cuts,
        entrants: replay.entrants,
        weights: db.stats().weights,
    };
    print(&summary, args.json)?;
    args.html.as_ref().map_or(Ok(()), |path| {
        std::fs::write(path, summary.to_html())
            .with_context(|| format!("could not write {}", path.display()))
    })
}

fn print(summary: &report::Summary, json: bool) -> Result<()> {
    let mut table = Table::new([
        "profile".to_owned(),
        format!(">NDCG@{}", summary.limit),
        ">±95%".to_owned(),
        ">hit rate".to_owned(),
        ">coverage".to_owned(),
    ]);
    for entrant in &summary.entrants {
        let ndcg = entrant.ndcg();
        let margin = entrant.margin();
        let hits = entrant.hit_rate();
        let coverage = entrant.coverage(summary.items);
        if json {
            output::json(
                &json!({"profile": entrant.name, "ndcg": ndcg, "margin": margin, "hit_rate": hits, "coverage": coverage, "feeds": entrant.feeds}),
            )?;
        }
        table.row([
            entrant.name.clone(),
            format!("{ndcg:.4}"),
            format!("{margin:.4}"),
            format!("{:.1}%", 100.0 * hits),
            format!("{:.1}%", 100.0 * coverage),
        ]);
    }
    Ok(if json {
        Ok(())
    } else {
        table.print().and_then(|()| {
            output::line(format_args!("\n{}", output::printable(&summary.verdict())))
        })
    }?)
}
