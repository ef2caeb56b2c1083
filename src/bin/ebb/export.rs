//! `export`: JSON Lines, which keep every id, type and character as it is.

use crate::input::{COHORTS, Role, edge_name};
use crate::json::{Item, User};
use crate::{output, session};
use anyhow::{Context, Result, ensure};
use ebbdb::{Exported, Id, Schema, Signal};
use serde_json::{Value as Json, json};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

/// One file of an export. It has a temporary name until all are whole.
struct ExportFile {
    role: Role,
    temporary: PathBuf,
    out: BufWriter<File>,
    records: u64,
}

impl ExportFile {
    fn create(dir: &Path, role: Role) -> Result<Self> {
        let temporary = dir.join(format!("{}.unfinished", role.name()));
        let out = BufWriter::new(File::create(&temporary)?);
        Ok(Self {
            role,
            temporary,
            out,
            records: 0,
        })
    }

    /// Writes a record, without the keys whose values are null.
    fn write(&mut self, mut record: Json) -> std::io::Result<()> {
        if let Some(members) = record.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        self.records += 1;
        writeln!(self.out, "{}", defuse(&record.to_string()))
    }

    fn sync(&mut self) -> std::io::Result<()> {
        self.out.flush()?;
        self.out.get_ref().sync_all()
    }
}

fn signal_json(signal: &Signal) -> Json {
    json!({
        "item": signal.item.as_str(),
        "kind": signal.kind(),
        "time": signal.time.map(|time| time.to_string()),
        "user": signal.user.as_ref().map(Id::as_str),
        "weight": (signal.weight != 1.0).then_some(signal.weight),
        COHORTS: signal.restored_cohorts(),
    })
}

/// The record, and the role of the file that it goes in.
fn record(exported: Exported, schema: &Schema) -> Option<(Role, Json)> {
    Some(match exported {
        Exported::Item { item, archived, .. } => {
            (Role::Items, json!(Item::new(*item, archived, schema)))
        }
        Exported::User(user) => (Role::Users, json!(User::new(&user))),
        Exported::Edge(edge) => {
            let record = json!({
                "user": edge.user.as_str(),
                "kind": edge_name(edge.kind)?,
                "target": edge.target.as_str(),
            });
            (Role::Edges, record)
        }
        Exported::Signal(signal) => (Role::Events, signal_json(&signal)),
        _ => return None,
    })
}

/// A spreadsheet that opens the file starts a value after a quote, a comma or a semicolon, and would
/// run one that starts like a formula. Escaping that character inside strings changes nothing for
/// JSON.
fn defuse(json: &str) -> String {
    let mut in_string = false;
    let mut escaped = false;
    // Whether only spaces have come since a quote. Some spreadsheets trim those.
    let mut is_after_quote = false;
    output::escape(json, |previous, c| {
        in_string ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        is_after_quote = previous == '"' || (is_after_quote && previous == ' ');
        let starts_value = is_after_quote || ",;".contains(previous);
        let starts_formula = starts_value && "=+-@".contains(c);
        in_string && (starts_formula || output::is_disruptive(c))
    })
}

pub(crate) fn run(db: &Path, dir: &Path) -> Result<()> {
    let db = session::open(db)?;
    std::fs::create_dir_all(dir).with_context(|| format!("could not create {}", dir.display()))?;
    let is_empty = std::fs::read_dir(dir)?.next().is_none();
    ensure!(
        is_empty,
        "{} is not empty; choose a new directory",
        dir.display()
    );

    let schema = db.schema();
    let mut files = Vec::new();
    for role in [Role::Items, Role::Users, Role::Edges, Role::Events] {
        files.push(ExportFile::create(dir, role)?);
    }
    db.export(|exported| {
        if let Some((role, record)) = record(exported, &schema)
            && let Some(file) = files.iter_mut().find(|file| file.role == role)
        {
            file.write(record)
                .with_context(|| format!("could not write to {}", dir.display()))?;
        }
        anyhow::Ok(())
    })?;
    let schema_path = dir.join("schema.toml");
    std::fs::write(&schema_path, schema.to_toml())?;
    for file in &mut files {
        file.sync()?;
        if file.role == Role::Events {
            note_dropped(db.stats().signals.saturating_sub(file.records));
        }
    }

    let mut command = format!("ebb import NEW --schema {}", schema_path.display());
    for file in files {
        let name = file.role.name();
        let path = dir.join(format!("{name}.jsonl"));
        std::fs::rename(&file.temporary, &path)?;
        let records = output::count(file.records);
        output::note(format_args!("{}: {records} {name}", path.display()));
        command.push_str(&format!(" --{name} {}", path.display()));
    }
    output::note(format_args!("To read it back: {command}"));
    Ok(())
}

fn note_dropped(signals: u64) {
    if signals > 0 {
        output::note(format_args!(
            "{} signals are no longer in the history, so their scores are not in this export. \
             `ebb backup` keeps them.",
            output::count(signals)
        ));
    }
}
