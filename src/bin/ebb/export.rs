//! `export`: JSON Lines, which keep every id, type and character as it is.

use crate::input::{ARCHIVED, COHORTS, INEXACT_FROM, edge_name};
use crate::{output, session};
use anyhow::{Context, Result, ensure};
use ebbdb::{Exported, Value};
use serde_json::json;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

const FILES: [&str; 4] = ["items", "users", "edges", "events"];

fn with_fields(
    mut record: serde_json::Value,
    fields: BTreeMap<String, Value>,
) -> serde_json::Value {
    for (name, value) in fields {
        record[name] = match value {
            Value::Keyword(word) => json!(word),
            Value::Keywords(words) => json!(words),
            // The shortest spelling of a long one would be another integer.
            Value::Number(number) if number.abs() >= INEXACT_FROM => value
                .as_integer()
                .map_or(json!(number), |integer| json!(integer)),
            Value::Number(number) => json!(number),
            Value::Integer(integer) => json!(integer),
            Value::Boolean(flag) => json!(flag),
            Value::Time(time) => json!(time.to_string()),
            _ => json!(null),
        };
    }
    record
}

/// The record, and its file's place in [`FILES`].
fn record(exported: Exported) -> Option<(usize, serde_json::Value)> {
    let text = |id: Option<ebbdb::Id>| id.map(|id| id.to_string());
    let time = |time: Option<ebbdb::Timestamp>| time.map(|time| time.to_string());
    Some(match exported {
        Exported::Item { item, archived, .. } => {
            // Through text, so that 0.1 is not written with the digits of a wider float.
            let vector = item.vector.map(|vector| {
                vector
                    .iter()
                    .filter_map(|component| component.to_string().parse().ok())
                    .collect::<Vec<f64>>()
            });
            let known = json!({
                "id": item.id.as_str(),
                "title": item.title,
                "text": item.text,
                "creator": text(item.creator),
                "tags": (!item.tags.is_empty()).then_some(item.tags),
                "created_at": time(item.created_at),
                "expires_at": time(item.expires_at),
                "vector": vector,
                ARCHIVED: archived.then_some(true),
            });
            (0, with_fields(known, item.fields))
        }
        Exported::User(user) => (
            1,
            with_fields(json!({"id": user.id.as_str()}), user.attributes),
        ),
        Exported::Edge(edge) => {
            let kind = edge_name(edge.kind)?;
            (
                2,
                json!({"user": edge.user.as_str(), "kind": kind, "target": edge.target.as_str()}),
            )
        }
        Exported::Signal(signal) => {
            let weight = (signal.weight != 1.0).then_some(signal.weight);
            let kind = signal.kind();
            let item = signal.item.as_str();
            let user = text(signal.user.clone());
            (
                3,
                json!({"item": item, "kind": kind, "time": time(signal.time), "user": user, "weight": weight, COHORTS: signal.restored_cohorts()}),
            )
        }
        _ => return None,
    })
}

/// A spreadsheet that opens the file splits it at separators and quotes, and would run a cell
/// that starts like a formula. Escaping that character inside strings changes nothing for JSON.
fn defuse(json: &str) -> String {
    let mut in_string = false;
    let mut escaped = false;
    output::escape(json, |previous, c| {
        in_string ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        in_string && (output::is_disruptive(c) || "=+-@".contains(c) && ",;\"| ".contains(previous))
    })
}

pub(crate) fn run(db: &Path, dir: &Path) -> Result<()> {
    let db = session::open(db)?;
    std::fs::create_dir_all(dir).with_context(|| format!("could not create {}", dir.display()))?;
    ensure!(
        std::fs::read_dir(dir)?.next().is_none(),
        "{} is not empty; choose a new directory",
        dir.display()
    );
    // Each file takes its name only when all are whole.
    let unfinished = |name: &str| dir.join(format!("{name}.unfinished"));
    let mut files = FILES
        .iter()
        .map(|name| Ok((BufWriter::new(File::create(unfinished(name))?), 0)))
        .collect::<Result<Vec<_>>>()?;
    db.export(|exported| {
        let Some((at, mut record)) = record(exported) else {
            return anyhow::Ok(());
        };
        if let Some(fields) = record.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        files[at].1 += 1;
        writeln!(files[at].0, "{}", defuse(&record.to_string()))
            .with_context(|| format!("could not write to {}", dir.display()))
    })?;
    std::fs::write(dir.join("schema.toml"), db.schema().to_toml())?;
    let counts = files
        .into_iter()
        .map(|(file, count)| Ok(file.into_inner()?.sync_all().map(|()| count)?))
        .collect::<Result<Vec<u64>>>()?;
    if let dropped @ 1.. = db.stats().signals.saturating_sub(counts[3]) {
        output::note(format_args!(
            "{} signals are no longer in the history, so their scores are not in this export. \
             `ebb backup` keeps them.",
            output::count(dropped)
        ));
    }
    let mut command = format!(
        "ebb import NEW --schema {}",
        dir.join("schema.toml").display()
    );
    for (name, count) in FILES.into_iter().zip(counts) {
        let path = dir.join(format!("{name}.jsonl"));
        std::fs::rename(unfinished(name), &path)?;
        output::note(format_args!(
            "{}: {} {name}",
            path.display(),
            output::count(count)
        ));
        command.push_str(&format!(" --{name} {}", path.display()));
    }
    output::note(format_args!("To read it back: {command}"));
    Ok(())
}
