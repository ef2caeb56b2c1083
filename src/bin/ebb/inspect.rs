//! `signals` and `stats`.

use crate::args::{self, At};
use crate::output::{self, Table};
use crate::session;
use anyhow::{Context, Result};
use ebbdb::{Step, Window, format_duration};
use serde_json::{Map, Value, json};

/// Days that a sparkline covers.
const DAYS: usize = 30;

pub(crate) fn signals(args: &args::Signals) -> Result<()> {
    let db = session::open(&args.db)?;
    let item = db
        .item(&args.item)?
        .with_context(|| format!("there is no item {:?}", args.item))?;
    At::warn_if_early(args.at, &db);
    let readings = db.readings(&item.id).at(At::resolve(args.at, &db));
    let mut counts = Table::new(
        ["kind".to_owned()]
            .into_iter()
            .chain(Window::ALL.iter().map(|window| format!(">{window}")))
            .chain([format!("last {DAYS} days")]),
    );
    let mut scores = Table::new(["kind", ">half-life", ">decayed score"]);
    let mut kinds = Map::new();
    for kind in db.schema().signals {
        if readings.count(&kind.name, Window::AllTime)? == 0 {
            continue;
        }
        let count = Window::ALL
            .iter()
            .map(|&window| Ok((window.to_string(), readings.count(&kind.name, window)?)))
            .collect::<Result<Vec<_>>>()?;
        let decayed = kind
            .half_lives
            .iter()
            .map(|&half_life| {
                Ok((
                    format_duration(half_life),
                    readings.decayed_score(&kind.name, half_life)?,
                ))
            })
            .collect::<Result<Vec<_>>>()?;
        let daily: Vec<u64> = readings
            .series(&kind.name, Step::Day, DAYS)?
            .into_iter()
            .map(|(_, count)| count)
            .collect();
        counts.row(
            [kind.name.clone()]
                .into_iter()
                .chain(count.iter().map(|(_, count)| output::count(*count)))
                .chain([output::sparkline(&daily)]),
        );
        for (half_life, score) in &decayed {
            scores.row([&kind.name, half_life, &output::score(*score)]);
        }
        kinds.insert(
            kind.name,
            json!({"count": Value::from_iter(count), "decayed": Value::from_iter(decayed), "daily": daily}),
        );
    }
    if args.json {
        return Ok(output::json(
            &json!({"id": item.id.as_str(), "signals": kinds}),
        )?);
    }
    output::line(output::bold(&output::printable(&format!(
        "{}  {}",
        item.id,
        item.title.unwrap_or_default()
    ))))?;
    if kinds.is_empty() {
        return Ok(output::line("No signals.")?);
    }
    Ok([counts, scores]
        .into_iter()
        .try_for_each(|table| output::line("").and_then(|()| table.print()))?)
}

pub(crate) fn stats(args: &args::Stats) -> Result<()> {
    let db = session::open(&args.db)?;
    let stats = db.stats();
    if args.prometheus {
        return Ok(output::line(stats.to_prometheus().trim_end())?);
    }
    let latest = stats.latest_event.map(|time| time.to_string());
    let counts = [
        ("items", stats.items),
        ("users", stats.users),
        ("signals", stats.signals),
        ("event_ids", stats.event_ids),
        ("checkpoints", stats.checkpoints),
        ("indexing_lag", stats.indexing_lag),
        ("cold_entries", stats.cold_entries),
        ("memory_bytes", stats.memory.total() as u64),
        ("examples", stats.examples),
    ];
    if args.json {
        let mut value = Value::from_iter(counts);
        value["latest_event"] = json!(latest);
        value["replica_of"] = json!(db.replica_of());
        value["weights"] = Value::from_iter(stats.weights);
        return Ok(output::json(&value)?);
    }
    let mut table = Table::new(["statistic", ">value"]);
    for (name, count) in &counts {
        table.row([name.replace('_', " "), output::count(*count)]);
    }
    if let Some(time) = &latest {
        table.row(["latest event", time]);
    }
    if let Some(log) = &db.replica_of() {
        table.row(["replica of", log]);
    }
    table.print()?;
    let mut table = Table::new(["for_you feature", ">weight"]);
    for (name, weight) in &stats.weights {
        table.row([name, &format!("{weight:.3}")]);
    }
    Ok(output::line("").and_then(|()| table.print())?)
}
