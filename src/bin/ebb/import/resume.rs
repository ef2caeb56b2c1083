//! Where each file of an import is taken up, by what earlier imports have left in the database.

use super::growth;
use super::progress::{Progress, hash_options, log_of};
use crate::args::{Files, Import};
use crate::input::{Role, Sheet};
use crate::output::{self, count};
use anyhow::{Result, bail};
use ebbdb::Db;
use std::collections::HashSet;

/// What is added to the options of an import that leaves out events which the database had.
const LEAVING_OUT: &str = " --overlap skip";
/// What to do about events that went in wrongly.
pub(super) const START_ANEW: &str = "Import cannot take events back, so import all the files into a new database, and use that \
     in place of this one.";

/// Where the import of some rows is taken up.
#[derive(Clone)]
pub(super) struct Resume {
    pub(super) log: String,
    /// All that decides which rows are given, and in what order.
    options: String,
    pub(super) start: Progress,
    /// Whether an earlier import stopped part of the way.
    is_resuming: bool,
}

impl Resume {
    /// The start of the round after `earlier`, or if that was interrupted with the same `options`,
    /// where it stopped.
    fn after(earlier: Option<Progress>, log: String, options: String) -> Self {
        let interrupted =
            earlier.filter(|earlier| !earlier.is_finished() && had_options(earlier, &options));
        let start = interrupted.unwrap_or(Progress {
            round: earlier.map_or(1, |earlier| earlier.round + 1),
            options: hash_options(&options),
            rows: 0,
        });
        Self {
            log,
            options,
            start,
            is_resuming: interrupted.is_some(),
        }
    }

    /// For one that is resuming, whether it was leaving out the events that the database had.
    pub(super) fn was_leaving_out(&self) -> Option<bool> {
        self.is_resuming
            .then(|| self.start.options != hash_options(&self.options))
    }

    pub(super) fn leave_out_repeats(&mut self) {
        self.start.options = hash_options(&format!("{}{LEAVING_OUT}", self.options));
    }
}

fn had_options(earlier: &Progress, options: &str) -> bool {
    [
        hash_options(options),
        hash_options(&format!("{options}{LEAVING_OUT}")),
    ]
    .contains(&earlier.options)
}

/// The first release's options come first, and as it wrote them, so that what it left is understood.
fn describe_options(sheet: &Sheet, files: &Files, kind: Option<&str>, known_rows: u64) -> String {
    let reading = &files.reading;
    let mapping: Vec<(&str, String)> = sheet.mapping().collect();
    let later = describe_later_options(files);
    format!(
        "{mapping:?} {kind:?} {:?} {:?} {known_rows}{later}",
        reading.date_order, reading.time_unit
    )
}

/// Empty if none of them is given.
fn describe_later_options(files: &Files) -> String {
    let reading = &files.reading;
    let given = [
        reading.null.first().map(|_| format!("{:?}", reading.null)),
        reading
            .ignore
            .first()
            .map(|_| format!("{:?}", reading.ignore)),
        reading.tag_separator.as_ref().map(|it| format!("{it:?}")),
        reading.quotes.map(|it| format!("{it:?}")),
        reading.escapes.map(|it| format!("{it:?}")),
        reading.first_row.map(|it| format!("{it:?}")),
        files.same_id.map(|it| format!("{it:?}")),
    ];
    given.map(Option::unwrap_or_default).concat()
}

/// Whether the command says how a file of this role is to be read.
fn has_options_for(role: Role, files: &Files) -> bool {
    let reading = &files.reading;
    let is_mapped = reading
        .map
        .iter()
        .any(|(field, _)| role.mapped(field).is_some());
    let is_for_events = reading.kind.is_some()
        || reading.date_order.is_some()
        || reading.time_unit.is_some()
        || !reading.columns.is_empty();
    is_mapped
        || !describe_later_options(files).is_empty()
        || (role == Role::Events && is_for_events)
}

/// What to do about a file that was read wrongly.
fn remedy(role: Role) -> &'static str {
    match role {
        Role::Events => START_ANEW,
        Role::Edges => {
            "With --again, its edges are added to those. To be rid of wrong ones, import all the files into a new database."
        }
        _ => {
            "With --again, its rows replace those with the same ids. If the ids or a field's type were wrong, import all the files into a new database."
        }
    }
}

/// Where all the files of one import are taken up.
pub(super) struct Resumes<'a> {
    db: Option<&'a Db>,
    args: &'a Import,
    /// The logs of the files so far, whether they are due or not.
    logs: HashSet<String>,
    /// The fingerprints of those of events.
    given_events: Vec<u128>,
    /// One for each file that is due.
    pub(super) of_records: Vec<Resume>,
    pub(super) of_events: Vec<Resume>,
    /// The role and the name of each file that has been imported already.
    skipped: Vec<(Role, String)>,
}

impl<'a> Resumes<'a> {
    pub(super) fn new(db: Option<&'a Db>, args: &'a Import) -> Self {
        Self {
            db,
            args,
            logs: HashSet::new(),
            given_events: Vec::new(),
            of_records: Vec::new(),
            of_events: Vec::new(),
            skipped: Vec::new(),
        }
    }

    fn progress(&self, log: &str) -> Result<Option<Progress>> {
        let position = self.db.map(|db| db.position(log)).transpose()?;
        Ok(position.flatten().map(Progress::from_position))
    }

    /// Takes the next file, and says how many rows at its start were imported before it grew.
    /// `None` if it is to be left out whole.
    pub(super) fn add(&mut self, sheet: &Sheet) -> Result<Option<u64>> {
        let name = sheet.name();
        let role = sheet.role();
        let Import { files, again, .. } = self.args;
        let log = log_of(role, sheet.source.fingerprint);
        if !self.logs.insert(log.clone()) {
            output::note(format_args!(
                "{name}: skipped, as it is the same as another of the files"
            ));
            return Ok(None);
        }
        if role == Role::Events {
            self.given_events.push(sheet.source.fingerprint);
        }
        let known_rows = match self.db {
            Some(db) if !again => growth::known_rows(db, sheet)?,
            _ => 0,
        };

        let earlier = self.progress(&log)?;
        let kind = files.reading.kind.as_deref();
        let own_kind = kind.filter(|_| role == Role::Events);
        // The first release counted --kind among the options of every file, and --again forgets
        // which rows were known.
        let variants = [(own_kind, known_rows), (kind, known_rows), (kind, 0)];
        let variants =
            variants.map(|(kind, known_rows)| describe_options(sheet, files, kind, known_rows));
        let as_earlier = variants
            .iter()
            .find(|options| earlier.is_some_and(|earlier| had_options(&earlier, options)));
        let options = as_earlier.unwrap_or(&variants[0]).clone();
        match earlier {
            None => {}
            Some(_) if *again && as_earlier.is_none() && role == Role::Events => {
                output::warn(format_args!(
                    "{name}: its events stay as they were read before, and --again adds them as they are read now. {START_ANEW}"
                ))
            }
            Some(_) if *again => {}
            Some(earlier) if !earlier.is_finished() && as_earlier.is_some() => {}
            Some(earlier) if !earlier.is_finished() => bail!(
                "an import of {name} was interrupted, and its options were different; give those again to finish it. {}",
                remedy(role)
            ),
            Some(_) if as_earlier.is_none() && has_options_for(role, files) => bail!(
                "{name} has been imported already, with other columns or options. {}\nNothing was written.",
                remedy(role)
            ),
            Some(_) => {
                self.skipped.push((role, name.to_owned()));
                return Ok(None);
            }
        }

        if known_rows > 0 {
            let rows = count(known_rows);
            output::note(format_args!(
                "{name}: its first {rows} rows have been imported already, and are left out"
            ));
        }
        let resume = Resume::after(earlier, log, options);
        match role {
            Role::Events => self.of_events.push(resume),
            _ => self.of_records.push(resume),
        }
        Ok(Some(known_rows))
    }

    pub(super) fn note_skipped(&self) {
        for files in self.skipped.chunk_by(|one, other| one.0 == other.0) {
            let (role, first) = &files[0];
            let others = match files.len() - 1 {
                0 => String::new(),
                more => format!(" and {} more", count(more as u64)),
            };
            let again = match role {
                Role::Events => "--again counts every row once more. Were they read wrongly? ",
                _ => "",
            };
            output::note(format_args!(
                "{first}{others}: skipped, as imported already. {again}{}",
                remedy(*role)
            ));
        }
    }

    /// Where the events are taken up, if any are due. Several files are written as one, whose log
    /// is named for all that were given, so that it stays the same as they are marked as done.
    pub(super) fn of_all_events(&self) -> Result<Option<Resume>> {
        if self.given_events.len() == 1 || self.of_events.is_empty() {
            return Ok(self.of_events.first().cloned());
        }
        if self.of_events.iter().any(|file| file.is_resuming) {
            bail!(
                "an import of one of these files of events alone was interrupted; run that again first"
            );
        }
        let fingerprints: Vec<u8> = self
            .given_events
            .iter()
            .flat_map(|it| it.to_le_bytes())
            .collect();
        let log = log_of(Role::Events, xxhash_rust::xxh3::xxh3_128(&fingerprints));
        let options = self.of_events.iter().map(|file| &*file.options).collect();
        let earlier = self.progress(&log)?;
        let mut resume = Resume::after(earlier, log, options);
        match earlier {
            Some(_) if self.args.again || resume.is_resuming => {}
            // Only the marks are missing.
            Some(earlier) if earlier.is_finished() => resume.start = earlier,
            Some(_) => bail!(
                "an import of these files of events was interrupted, and its options were different; give those again to finish it. {START_ANEW}"
            ),
            None => {}
        }
        Ok(Some(resume))
    }
}
