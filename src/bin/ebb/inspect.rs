//! `signals` and `stats`.

use crate::args::{self, At};
use crate::table::{Table, left, right};
use crate::{aging, output, session};
use anyhow::{Context, Result};
use ebbdb::{Db, Readings, SignalKind, Step, Timestamp, Window, format_duration};
use serde_json::{Map, Value, json};

/// How many days a sparkline covers.
const DAYS: usize = 30;

/// An item's numbers for one kind of signal.
struct KindSummary {
    kind: String,
    /// By window.
    counts: Vec<(String, u64)>,
    /// By half-life.
    decayed: Vec<(String, f64)>,
    daily: Vec<u64>,
}

fn decayed_scores(summaries: &[KindSummary]) -> Vec<f64> {
    let decayed = summaries.iter().flat_map(|summary| &summary.decayed);
    decayed.map(|(_, score)| *score).collect()
}

impl KindSummary {
    /// One for each kind that the item has had.
    fn read_all(db: &Db, readings: Readings<'_>) -> ebbdb::Result<Vec<Self>> {
        let mut summaries = Vec::new();
        for kind in db.schema().signals {
            if readings.count(&kind.name, Window::AllTime)? > 0 {
                summaries.push(Self::read(readings, kind)?);
            }
        }
        Ok(summaries)
    }

    fn read(readings: Readings<'_>, kind: SignalKind) -> ebbdb::Result<Self> {
        let mut counts = Vec::new();
        for &window in Window::ALL {
            counts.push((window.to_string(), readings.count(&kind.name, window)?));
        }
        let mut decayed = Vec::new();
        for &half_life in &kind.half_lives {
            let score = readings.decayed_score(&kind.name, half_life)?;
            decayed.push((format_duration(half_life), score));
        }
        let series = readings.series(&kind.name, Step::Day, DAYS)?;
        let daily = series.into_iter().map(|(_, count)| count).collect();
        Ok(Self {
            kind: kind.name,
            counts,
            decayed,
            daily,
        })
    }
}

pub(crate) fn signals(args: &args::Signals) -> Result<()> {
    let db = session::open(&args.db)?;
    let item = db
        .item(&args.item)?
        .with_context(|| format!("there is no item {:?}", args.item))?;
    At::warn_if_early(args.at, &db);
    let summaries_at = |time: Timestamp| KindSummary::read_all(&db, db.readings(&item.id).at(time));
    let summaries = summaries_at(At::resolve(args.at, &db))?;
    aging::note_if_decayed(&db, args.at, decayed_scores(&summaries), |latest| {
        Ok(decayed_scores(&summaries_at(latest)?))
    });

    if args.json {
        let signals = summaries_json(summaries);
        return Ok(output::json(
            &json!({"id": item.id.as_str(), "signals": signals}),
        )?);
    }
    let heading = format!("{}  {}", item.id, item.title.unwrap_or_default());
    output::line(output::bold(&output::printable(&heading)))?;
    print_summaries(&summaries)
}

fn summaries_json(summaries: Vec<KindSummary>) -> Map<String, Value> {
    let mut kinds = Map::new();
    for summary in summaries {
        let numbers = json!({
            "count": Value::from_iter(summary.counts),
            "decayed": Value::from_iter(summary.decayed),
            "daily": summary.daily,
        });
        kinds.insert(summary.kind, numbers);
    }
    kinds
}

fn print_summaries(summaries: &[KindSummary]) -> Result<()> {
    if summaries.is_empty() {
        return Ok(output::line("No signals.")?);
    }
    let mut headings = vec![left("kind")];
    headings.extend(Window::ALL.iter().map(|window| right(window.to_string())));
    headings.push(left(format!("last {DAYS} days")));
    let mut counts = Table::new(headings);
    let mut scores = Table::new([left("kind"), right("half-life"), right("decayed score")]);
    for summary in summaries {
        let mut cells = vec![summary.kind.clone()];
        cells.extend(
            summary
                .counts
                .iter()
                .map(|(_, count)| output::count(*count)),
        );
        cells.push(output::sparkline(&summary.daily));
        counts.row(cells);
        for (half_life, score) in &summary.decayed {
            scores.row([&summary.kind, half_life, &output::score(*score)]);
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
    if args.json {
        let mut value = Value::from_iter(counts);
        value["latest_event"] = json!(latest);
        value["replica_of"] = json!(db.replica_of());
        value["weights"] = Value::from_iter(stats.weights);
        return Ok(output::json(&value)?);
    }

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
