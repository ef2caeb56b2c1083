//! `signal`: one from the arguments, or a stream from standard input.

use crate::args::{self, Usage};
use crate::import::{DEFAULT_KIND, Kinds, event};
use crate::input::{ObjectParser, RECORD_BYTES};
use crate::{output, session};
use anyhow::{Context, Result, bail, ensure};
use ebbdb::{Batch, Db, Receipt, Signal, Ticket, Validator};
use std::io::{BufRead, BufReader, Read};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::SystemTime;

/// The most lines in one batch.
const LINES: usize = 8192;
/// The most batches that wait to be acknowledged.
const IN_FLIGHT: usize = 8;
const INPUT_BUFFER_BYTES: usize = 1 << 18;

/// A batch on its way to the disk.
struct Submitted {
    /// How many lines have been read, up to the end of this batch.
    lines: u64,
    ticket: Ticket<Receipt>,
}

pub(crate) fn run(args: &args::Signal) -> Result<()> {
    match (&*args.kind, &args.item) {
        ("-", None) => stream(&session::create(&args.db)?),
        ("-", Some(_)) | (_, None) => {
            bail!(Usage::new(
                "give a kind and an item, or - alone to read standard input"
            ))
        }
        (_, Some(item)) => record_one(args, item),
    }
}

fn record_one(args: &args::Signal, item: &str) -> Result<()> {
    let present = session::open_if_present(&args.db)?;
    let validator = Validator::new(&present.as_ref().map(Db::schema).unwrap_or_default())?;
    let kind = Kinds::new(&validator.schema()).spelling(&args.kind);
    let mut signal = Signal::new(kind, item).weight(args.weight.unwrap_or(1.0));
    signal.user = args.user.as_ref().map(Into::into);
    signal.time = args.at;
    signal.event_id = args.id.as_ref().map(Into::into);
    // It is checked first, so that a slip creates no database.
    match validator.check_signal(&signal, SystemTime::now().into()) {
        Err(error @ ebbdb::Error::Unknown { .. }) => {
            bail!("{error}\n`ebb import --schema` defines new kinds.")
        }
        checked => checked?,
    }

    let db = match present {
        Some(db) => db,
        None => session::create(&args.db)?,
    };
    let receipt = db.submit(signal)?.wait()?;
    if receipt.applied == 0 {
        output::note(
            "Not counted: it is a duplicate, a repeat of a once-per-user kind, or for a deleted \
             item.",
        );
    }
    Ok(())
}

/// One thread reads and submits while this one waits and acknowledges, so syncs overlap with
/// reading.
fn stream(db: &Db) -> Result<()> {
    let (submitted, tickets) = sync_channel(IN_FLIGHT);
    let reader = std::thread::spawn({
        let db = db.clone();
        move || read_lines(&db, &submitted)
    });
    for Submitted { lines, ticket } in tickets {
        ticket.wait()?;
        // Unlike other commands, this one has not done its work if nobody is listening.
        output::line(format_args!("{{\"acked\":{lines}}}"))
            .map_err(|error| anyhow::anyhow!("could not acknowledge line {lines}: {error}"))?;
    }
    reader
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Makes signals of the lines of a stream.
struct LineReader<'d> {
    db: &'d Db,
    validator: Validator,
    kinds: Kinds,
    parser: ObjectParser,
    /// Whether a key that is no field has been pointed out. Only the first is, as a stream may be
    /// endless.
    has_warned: bool,
}

impl LineReader<'_> {
    /// Adds a line's signal to `batch`, unless the line is blank.
    #[inline]
    fn add_line(&mut self, line: &[u8], batch: &mut Batch) -> Result<()> {
        ensure!(
            line.len() < RECORD_BYTES,
            "it is longer than {RECORD_BYTES} bytes"
        );
        let text = std::str::from_utf8(line).context("it is not UTF-8")?;
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.is_empty() {
            return Ok(());
        }
        let row = self.parser.parse(text, &[])?;
        if !self.has_warned && row.other_keys().next().is_some() {
            self.has_warned = true;
            let unused: Vec<&str> = row.other_keys().collect();
            output::note(format_args!("unused keys: {unused:?}"));
        }
        let kind = self
            .kinds
            .spelling(row.text("kind").unwrap_or(DEFAULT_KIND));
        let signal = event(&row, &kind)?;
        self.validator.check_signal(&signal, self.db.now())?;
        batch.signal(signal);
        Ok(())
    }
}

/// Submits standard input in batches, up to its end or its first bad line.
fn read_lines(db: &Db, submitted: &SyncSender<Submitted>) -> Result<()> {
    let schema = db.schema();
    let mut reader = LineReader {
        db,
        validator: Validator::new(&schema)?,
        kinds: Kinds::new(&schema),
        parser: ObjectParser::for_stream(),
        has_warned: false,
    };
    let mut input = BufReader::with_capacity(INPUT_BUFFER_BYTES, std::io::stdin().lock());
    let mut batch = Batch::new();
    let mut line = Vec::new();
    let mut lines = 0;
    let mut lines_sent = 0;
    loop {
        line.clear();
        let has_ended = input
            .by_ref()
            .take(RECORD_BYTES as u64)
            .read_until(b'\n', &mut line)?
            == 0;
        let outcome = reader
            .add_line(&line, &mut batch)
            .with_context(|| format!("standard input line {}", lines + 1));
        if !has_ended && outcome.is_ok() {
            lines += 1;
        }
        // Whatever has arrived goes now, if the next line may be a long time coming.
        let is_due = outcome.is_err() || batch.len() == LINES || !input.buffer().contains(&b'\n');
        if lines > lines_sent && is_due {
            let ticket = db.submit_batch(&batch)?;
            submitted.send(Submitted { lines, ticket })?;
            batch.clear();
            lines_sent = lines;
        }
        if has_ended || outcome.is_err() {
            return outcome;
        }
    }
}
