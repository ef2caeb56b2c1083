//! `signals` and `stats`.

use crate::args::{self, At};
use crate::json::{self, ItemSignals};
use crate::table::{Table, left, right};
use crate::{aging, output, request, session};
use anyhow::Result;
use ebbdb::Window;

pub(crate) fn signals(args: &args::Signals) -> Result<()> {
    let db = session::open(&args.db)?;
    let item = request::existing_item(&db, &args.query.item)?;
    let at = args.query.at;
    let days = args.query.days;
    At::warn_if_early(at, &db);
    let signals = ItemSignals::read(&db, &item.id, At::resolve(at, &db), days)?;
    aging::note_if_decayed(&db, at, signals.decayed_scores(), |latest| {
        Ok(ItemSignals::read(&db, &item.id, latest, 0)?.decayed_scores())
    });

    if args.json {
        return Ok(output::json(&signals)?);
    }
    let heading = format!("{}  {}", item.id, item.title.unwrap_or_default());
    output::line(output::bold(&output::printable(&heading)))?;
    print_summaries(&signals, days)
}

fn print_summaries(item: &ItemSignals, days: usize) -> Result<()> {
    if item.signals.is_empty() {
        return Ok(output::line("No signals.")?);
    }
    let mut headings = vec![left("kind")];
    headings.extend(Window::ALL.iter().map(|window| right(window.to_string())));
    headings.push(left(format!("last {days} days")));
    let mut counts = Table::new(headings);
    let mut scores = Table::new([left("kind"), right("half-life"), right("decayed score")]);
    for (kind, summary) in &item.signals {
        let mut cells = vec![kind.clone()];
        cells.extend(summary.count.values().copied().map(output::count));
        cells.push(output::sparkline(&summary.daily));
        counts.row(cells);
        for (half_life, score) in &summary.decayed {
            scores.row([kind, half_life, &output::score(*score)]);
        }
    }
    for table in [counts, scores] {
        output::line("")?;
        table.print()?;
    }
    Ok(())
}

pub(crate) fn stats(args: &args::Stats) -> Result<()> {
    let db = session::open(&args.db)?;
    let stats = db.stats();
    if args.prometheus {
        return Ok(output::line(stats.to_prometheus().trim_end())?);
    }
    if args.json {
        return Ok(output::json(&json::Stats::new(&stats, &db))?);
    }
    let latest = stats.latest_event.map(|time| time.to_string());
    let counts = [
        ("items", stats.items),
        ("users", stats.users),
        ("signals", stats.signals),
        ("event_ids", stats.event_ids),
        ("checkpoints", stats.checkpoints),
        ("indexing_lag", stats.indexing_lag),
        ("unlinked_vectors", stats.unlinked_vectors),
        ("cold_entries", stats.cold_entries),
        ("memory_bytes", stats.memory.total() as u64),
        ("examples", stats.examples),
    ];
    let mut table = Table::new([left("statistic"), right("value")]);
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

    output::line("")?;
    Ok(weights_table(&stats.weights).print()?)
}

/// One row for each feature of `for_you`, with its weight in each set, and then the kinds'
/// strengths.
fn weights_table(weights: &[(String, f64)]) -> Table {
    let mut table = Table::new([
        left("for_you feature"),
        right("returning"),
        right("live"),
        right("newcomer"),
        right("repeats"),
        right("live repeats"),
    ]);
    let weight_of = |wanted: String| {
        let found = weights.iter().find(|(name, _)| *name == wanted);
        found.map_or_else(String::new, |(_, weight)| format!("{weight:.3}"))
    };
    for (name, weight) in weights {
        // That set has every feature.
        if let Some(feature) = name.strip_prefix("repeats.") {
            let sets = ["", "live.", "newcomer.", "repeats.", "live_repeats."];
            let cells = sets.map(|set| weight_of(format!("{set}{feature}")));
            table.row([
                feature, &cells[0], &cells[1], &cells[2], &cells[3], &cells[4],
            ]);
        } else if name.starts_with("kind.") {
            let strength = format!("{weight:.3}");
            table.row([name, &strength, &strength, "", "", ""]);
        }
    }
    table
}
