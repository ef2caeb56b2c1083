//! `eval`: replay events in time order, and ask each profile what users will do next.
//!
//! The first half of the events is only learned from. The rest is judged in parts of 5%, and the
//! start of each is called a cut. `report.rs` describes the two protocols.

mod baselines;
mod chart;
mod judge;
mod replay;
mod report;
mod scores;

use crate::args::{Eval, Usage};
use crate::import::Plan;
use crate::input::Role;
use crate::table::{Table, left, right};
use crate::{output, session};
use anyhow::{Context, Result, bail, ensure};
use ebbdb::{Db, Retrieve, format_duration};
use judge::Judge;
use replay::Replay;
use report::Summary;
use scores::{Entrant, Method};
use serde_json::json;
use std::collections::BTreeSet;
use std::time::Duration;

/// Which of these suits a log depends on how long its users' interests last, so all are tried.
const KNN_WINDOWS: [usize; 3] = [5, 20, 100];

pub(crate) fn run(args: &Eval) -> Result<()> {
    if args.files.events.is_empty() {
        bail!(Usage::new("name the events to replay with --events"));
    }
    let mut plan = Plan::check(&args.files, None, |_| Ok(Some(0)))?;
    plan.settle_overlap(args.files.overlap)?;
    let db = session::create(&session::scratch()?)?;
    plan.define_fields(&db)?;
    plan.define_rankings(&db)?;

    let judge = Judge::new(
        &db,
        args.limit.into(),
        args.allow_repeats,
        entrants(&db, args),
    );
    let mut replay = Replay::new(&db, args.protocol, judge);
    for file in &mut plan.files {
        replay.add_file(file)?;
    }
    ensure!(
        !replay.cuts.is_empty(),
        "no known user comes back to an item that is new to them, so there is nothing to judge; \
         the events need a user column, and if its users visit only once, --protocol next-event"
    );

    let events = plan
        .files
        .iter()
        .find(|file| file.role() == Role::Events)
        .context("there are no events")?;
    // The learner may not have reached the last events yet.
    db.flush()?;
    let summary = Summary {
        file: events.name(),
        events: events.len(),
        items: replay.known.len(),
        limit: args.limit.into(),
        cuts: replay.cuts,
        entrants: replay.judge.entrants,
        protocol: args.protocol,
        allows_repeats: args.allow_repeats,
        weights: db.stats().weights,
    };
    if args.json {
        print_json(&summary)?;
    } else {
        print_table(&summary)?;
    }
    if let Some(path) = &args.html {
        std::fs::write(path, summary.to_html())
            .with_context(|| format!("could not write {}", path.display()))?;
    }
    Ok(())
}

/// The baselines, the built-in profiles that learn, and any that the schema or the arguments name.
fn entrants(db: &Db, args: &Eval) -> Vec<Entrant> {
    let schema = db.schema();
    let mut entrants = vec![Entrant::baseline(
        "popularity".to_owned(),
        Retrieve::profile("top"),
    )];
    let half_lives: BTreeSet<Duration> = schema
        .signals
        .into_iter()
        .flat_map(|kind| kind.half_lives)
        .collect();
    for half_life in half_lives {
        let name = format!("trending {}", format_duration(half_life));
        let query = Retrieve::profile("trending").half_life(half_life);
        entrants.push(Entrant::baseline(name, query));
    }
    for window in KNN_WINDOWS {
        let name = format!("item kNN {window}");
        entrants.push(Entrant::of_method(name, Method::ItemKnn { window }));
    }
    if args.allow_repeats {
        let name = "own history".to_owned();
        entrants.push(Entrant::of_method(name, Method::OwnHistory));
    }

    let mut names = vec!["rising", "for_you"];
    names.extend(schema.profiles.iter().map(|profile| profile.name.as_str()));
    names.extend(args.profile.iter().map(String::as_str));
    for name in names {
        if entrants.iter().all(|entrant| entrant.name != name) {
            entrants.push(Entrant::profile(name));
        }
    }
    entrants
}

fn print_json(summary: &Summary) -> Result<()> {
    for entrant in &summary.entrants {
        output::json(&json!({
            "profile": entrant.name,
            "ndcg": entrant.ndcg(),
            "margin": entrant.margin(),
            "hit_rate": entrant.hit_rate(),
            "coverage": entrant.coverage(summary.items),
            "items_shown": entrant.items_shown(),
            "feeds": entrant.feeds,
        }))?;
    }
    Ok(())
}

fn print_table(summary: &Summary) -> Result<()> {
    let mut table = Table::new([
        left("profile"),
        right(format!("NDCG@{}", summary.limit)),
        right("±95%"),
        right("hit rate"),
        right("coverage"),
        right("items shown"),
    ]);
    for entrant in &summary.entrants {
        table.row([
            entrant.name.clone(),
            format!("{:.4}", entrant.ndcg()),
            format!("{:.4}", entrant.margin()),
            format!("{:.1}%", 100.0 * entrant.hit_rate()),
            format!("{:.1}%", 100.0 * entrant.coverage(summary.items)),
            output::count(entrant.items_shown() as u64),
        ]);
    }
    table.print()?;
    let verdict = output::printable(&summary.verdict());
    Ok(output::line(format_args!("\n{verdict}"))?)
}
