//! Where each file of an import is taken up, by what earlier imports have left in the database.

use super::growth;
use super::progress::{AMONG_OTHERS, Manner, Progress, hash_options, log_of, manner_log};
use crate::args::{Files, Import, Overlap};
use crate::input::{Role, Sheet};
use crate::output::{self, count};
use anyhow::{Result, bail};
use ebbdb::Db;
use std::collections::HashSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

/// What to do about events that went in wrongly.
pub(super) const START_ANEW: &str = "\
    Import cannot take events back, so import all the files into a new database, and use that \
    in place of this one.";

/// Where the import of some rows is taken up.
#[derive(Clone)]
pub(super) struct Resume {
    pub(super) log: String,
    pub(super) start: Progress,
    pub(super) manner: Manner,
    /// What must be done about repeats, since that was settled before an interruption.
    pub(super) overlap: Option<Overlap>,
}

impl Resume {
    /// What to store before its first row.
    pub(super) fn manner_fact(&self) -> (String, u64) {
        (manner_log(&self.log), self.manner.to_position())
    }

    /// What to store to say that it has reached `rows`.
    pub(super) fn reaching(&self, rows: u64) -> (String, u64) {
        (
            self.log.clone(),
            Progress { rows, ..self.start }.to_position(),
        )
    }
}

/// What earlier imports have left under one log.
struct Earlier {
    log: String,
    progress: Option<Progress>,
    /// That of the last round. The first release kept none.
    manner: Option<Manner>,
    next_round: u64,
}

impl Earlier {
    fn read(db: Option<&Db>, log: String) -> Result<Self> {
        let position = |log: &str| db.map_or(Ok(None), |db| db.position(log));
        let progress = position(&log)?.map(Progress::from_position);
        let manner = position(&manner_log(&log))?.map(Manner::from_position);
        let round = progress.map(|progress| progress.round);
        Ok(Self {
            log,
            progress,
            // A round may have ended before its first row.
            manner: manner.filter(|manner| Some(manner.round) == round),
            next_round: round.max(manner.map(|manner| manner.round)).unwrap_or(0) + 1,
        })
    }

    fn is_finished(&self) -> bool {
        self.progress.is_some_and(Progress::is_finished)
    }

    /// Whether it was interrupted while giving the rows that `now` would.
    fn can_be_resumed(&self, now: Reading) -> bool {
        let is_open = self
            .progress
            .is_some_and(|it| !it.is_finished() && it.options == now.options);
        is_open && self.manner.is_none_or(|manner| manner.digest == now.digest)
    }

    fn afresh(self, now: Reading, overlap: Option<Overlap>) -> Resume {
        let round = self.next_round;
        Resume {
            log: self.log,
            start: Progress {
                round,
                options: now.options,
                rows: 0,
            },
            manner: Manner {
                round,
                leaves_out_repeats: false,
                digest: now.digest,
            },
            overlap,
        }
    }

    /// Goes on where it stopped, for one that [can](Self::can_be_resumed) or has finished.
    fn resumed(self, now: Reading) -> Resume {
        let leaves_out = self.manner.is_some_and(|manner| manner.leaves_out_repeats);
        let overlap = if leaves_out {
            Overlap::Skip
        } else {
            Overlap::Keep
        };
        let Self {
            progress, manner, ..
        } = self;
        let mut resume = self.afresh(now, Some(overlap));
        resume.start = progress.unwrap_or(resume.start);
        resume.manner.round = resume.start.round;
        resume.manner = manner.unwrap_or(resume.manner);
        resume
    }
}

/// How a file is read now.
#[derive(Clone, Copy)]
struct Reading {
    /// See [`Progress::options`].
    options: u64,
    /// See [`Manner::digest`].
    digest: u64,
}

impl Reading {
    fn of(sheet: &Sheet, files: &Files, known_rows: u64) -> Result<Self> {
        let same_id = files.same_id.filter(|_| sheet.role().keeps_others());
        let digest = xxh3_64(format!("{} {same_id:?}", sheet.digest()?).as_bytes());
        Ok(Self {
            options: hash_options(&describe_options(sheet, files, known_rows)),
            digest: Manner::cut_digest(digest),
        })
    }
}

/// The first release's options come first, and as it wrote them, so that what it left is
/// understood.
fn describe_options(sheet: &Sheet, files: &Files, known_rows: u64) -> String {
    let reading = &files.reading;
    let mapping: Vec<(&str, String)> = sheet.mapping().collect();
    let mut options = format!(
        "{mapping:?} {:?} {:?} {:?} {known_rows}",
        reading.kind, reading.date_order, reading.time_unit
    );
    if !reading.null.is_empty() || reading.quotes.is_some() || reading.escapes.is_some() {
        options += &format!(
            " {:?} {:?} {:?}",
            reading.null, reading.quotes, reading.escapes
        );
    }
    options
}

/// Whether the command says anything of how a file of this role is to be read.
fn has_options_for(role: Role, files: &Files) -> bool {
    let mut rest = files.reading.clone();
    rest.map.retain(|(field, _)| role.mapped(field).is_some());
    rest != Default::default() || files.same_id.is_some()
}

/// What to do about a file that was read wrongly.
fn remedy(role: Role) -> &'static str {
    match role {
        Role::Events => START_ANEW,
        Role::Edges => {
            "With --again, its edges are added to those. To be rid of wrong ones, import all the \
             files into a new database."
        }
        _ => {
            "With --again, its rows replace those with the same ids. If the ids or a field's type \
             were wrong, import all the files into a new database."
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
    /// One for each file that is due, in their order.
    pub(super) of_records: Vec<Resume>,
    of_events: Vec<Resume>,
    /// The name of a file of events whose last import was interrupted.
    interrupted: Option<String>,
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
            interrupted: None,
            skipped: Vec::new(),
        }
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
            Some(db) if !again => growth::known_rows(db, sheet, files.overlap)?,
            _ => 0,
        };

        let earlier = Earlier::read(self.db, log)?;
        let now = Reading::of(sheet, files, known_rows)?;
        if earlier.is_finished() && !self.is_due_again(sheet, &earlier, now)? {
            self.skipped.push((role, name.to_owned()));
            return Ok(None);
        }
        if known_rows > 0 {
            let rows = output::counted(known_rows, "rows");
            output::note(format_args!(
                "{name}: leaving out its first {rows}, as imported already"
            ));
        }
        if role == Role::Events {
            let resume = self.resume_events(name, earlier, now);
            self.of_events.push(resume);
        } else if earlier.can_be_resumed(now) && earlier.manner.is_some() {
            self.of_records.push(earlier.resumed(now));
        } else {
            // These rows do no harm if they are written twice.
            self.of_records.push(earlier.afresh(now, None));
        }
        Ok(Some(known_rows))
    }

    /// For a file that has been imported whole.
    fn is_due_again(&self, sheet: &Sheet, earlier: &Earlier, now: Reading) -> Result<bool> {
        let name = sheet.name();
        let role = sheet.role();
        let Import { files, again, .. } = self.args;
        let was_read_otherwise = match earlier.manner {
            Some(manner) => manner.digest != now.digest,
            None => {
                let as_whole = hash_options(&describe_options(sheet, files, 0));
                let differs = |it: Progress| ![now.options, as_whole].contains(&it.options);
                role == Role::Events && earlier.progress.is_some_and(differs)
            }
        };
        if was_read_otherwise && !again && has_options_for(role, files) {
            bail!(
                "{name} has been imported already, with other columns or options. {}",
                remedy(role)
            );
        }
        if was_read_otherwise && *again && role == Role::Events {
            output::warn(format_args!(
                "{name}: its events stay as they were read before, and --again adds them as they \
                 are read now. {START_ANEW}"
            ));
        }
        if was_read_otherwise && !again {
            output::warn(format_args!(
                "{name}: it was imported with other columns or options, and stays so"
            ));
        }
        Ok(*again)
    }

    fn resume_events(&mut self, name: &str, earlier: Earlier, now: Reading) -> Resume {
        let Some(progress) = earlier
            .progress
            .filter(|it| !it.is_finished() && it.rows > 0)
        else {
            return earlier.afresh(now, None);
        };
        self.interrupted.get_or_insert_with(|| name.to_owned());
        if progress.rows == AMONG_OTHERS || !earlier.can_be_resumed(now) {
            earlier.afresh(now, None)
        } else if earlier.manner.is_none() && self.args.files.skip_bad {
            // The first release took more rows for bad, so its count does not say which went in.
            earlier.afresh(now, Some(Overlap::Skip))
        } else {
            earlier.resumed(now)
        }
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

    /// Where the events are taken up, if any are due.
    pub(super) fn of_all_events(&self) -> Result<Option<Resume>> {
        let resume = match &self.of_events[..] {
            [] => return Ok(None),
            [only] if self.given_events.len() == 1 => only.clone(),
            _ => self.of_several()?,
        };
        let is_settled =
            resume.overlap.is_some() || self.args.again || self.args.files.overlap.is_some();
        if let Some(name) = self.interrupted.as_ref().filter(|_| !is_settled) {
            bail!(
                "an import of {name} was interrupted, and it had other options or other files; \
                 run that command again to finish it. If only the files have changed, settle it \
                 with --overlap skip, which leaves out the rows that went in."
            );
        }
        Ok(Some(resume))
    }

    /// Several files are written as one. Its log is named for all that were given, so that it stays
    /// the same as they are marked as done.
    fn of_several(&self) -> Result<Resume> {
        let fingerprints: Vec<u8> = self
            .given_events
            .iter()
            .flat_map(|it| it.to_le_bytes())
            .collect();
        let earlier = Earlier::read(self.db, log_of(Role::Events, xxh3_128(&fingerprints)))?;
        let each: Vec<(u64, u64)> = self
            .of_events
            .iter()
            .map(|it| (it.start.options, it.manner.digest))
            .collect();
        let each = format!("{each:?}");
        let now = Reading {
            options: hash_options(&each),
            digest: Manner::cut_digest(xxh3_64(each.as_bytes())),
        };
        let lacks_only_marks = earlier.is_finished() && self.interrupted.is_some();
        if earlier.can_be_resumed(now) || lacks_only_marks {
            return Ok(earlier.resumed(now));
        }
        Ok(earlier.afresh(now, None))
    }

    /// What to store of each file of events that is written as one of several: before `all`, with
    /// [`AMONG_OTHERS`], and after it, as finished.
    pub(super) fn marks(&self, all: &Resume, rows: u64) -> Vec<(String, u64)> {
        let files = self.of_events.iter().filter(|file| file.log != all.log);
        files
            .flat_map(|file| [file.manner_fact(), file.reaching(rows)])
            .collect()
    }
}
