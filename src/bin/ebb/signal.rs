//! `signal`: one from the arguments, or a stream from standard input.

use crate::args::{self, Usage};
use crate::import::{Kinds, event};
use crate::input::{Line, RECORD_BYTES};
use crate::{output, session};
use anyhow::{Context, Result, bail, ensure};
use ebbdb::{Batch, Db, Receipt, Signal, Ticket, Validator};
use std::io::{BufRead, BufReader, Read};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::SystemTime;

/// Lines in one batch, and batches in flight.
const LINES: usize = 8192;
const IN_FLIGHT: usize = 8;

pub(crate) fn run(args: &args::Signal) -> Result<()> {
    let item = match (&*args.kind, &args.item) {
        ("-", None) => return stream(&session::create(&args.db)?),
        ("-", Some(_)) | (_, None) => {
            bail!(Usage(
                "give a kind and an item, or - alone to read standard input".to_owned()
            ))
        }
        (_, Some(item)) => item,
    };
    let present = session::open_if_present(&args.db)?;
    let validator = Validator::new(&present.as_ref().map(Db::schema).unwrap_or_default())?;
    let mut signal = Signal::new(Kinds::new(&validator.schema()).spelling(&args.kind), item)
        .weight(args.weight.unwrap_or(1.0));
    signal.user = args.user.as_ref().map(Into::into);
    signal.time = args.at;
    signal.event_id = args.id.as_ref().map(Into::into);
    validator
        .check_signal(&signal, SystemTime::now().into())
        .map_err(|error| match error {
            ebbdb::Error::Unknown { .. } => {
                anyhow::anyhow!("{error}\n`ebb import --schema` defines new kinds.")
            }
            other => other.into(),
        })?;
    if present
        .map_or_else(|| session::create(&args.db), Ok)?
        .submit(signal)?
        .wait()?
        .applied
        == 0
    {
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
    for (lines, ticket) in tickets {
        ticket.wait()?;
        // Unlike other commands, this one has not done its work if nobody is listening.
        output::line(format_args!("{{\"acked\":{lines}}}"))
            .map_err(|error| anyhow::anyhow!("could not acknowledge line {lines}: {error}"))?;
    }
    reader
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn read_lines(db: &Db, submitted: &SyncSender<(u64, Ticket<Receipt>)>) -> Result<()> {
    let validator = Validator::new(&db.schema())?;
    let kinds = Kinds::new(&db.schema());
    let mut input = BufReader::with_capacity(1 << 18, std::io::stdin().lock());
    let mut parser = Line::default();
    let mut batch = Batch::new();
    let mut bytes = Vec::new();
    let mut lines = 0;
    let mut sent = 0;
    loop {
        bytes.clear();
        let ended = input
            .by_ref()
            .take(RECORD_BYTES as u64)
            .read_until(b'\n', &mut bytes)?
            == 0;
        let mut read = || -> Result<()> {
            ensure!(
                bytes.len() < RECORD_BYTES,
                "it is longer than {RECORD_BYTES} bytes"
            );
            let text = std::str::from_utf8(&bytes)
                .context("it is not UTF-8")?
                .trim_start_matches('\u{feff}')
                .trim();
            if !text.is_empty() {
                let row = parser.parse(text)?;
                let signal = event(&row, &kinds.spelling(row.text("kind").unwrap_or("view")))?;
                validator.check_signal(&signal, db.now())?;
                batch.signal(signal);
            }
            Ok(())
        };
        let outcome = read().with_context(|| format!("standard input line {}", lines + 1));
        lines += u64::from(!ended && outcome.is_ok());
        // Whatever has arrived goes now: the next line may be a long time coming.
        if lines > sent
            && (outcome.is_err() || batch.len() == LINES || !input.buffer().contains(&b'\n'))
        {
            submitted.send((lines, db.submit_batch(&batch)?))?;
            batch.clear();
            sent = lines;
        }
        if ended || outcome.is_err() {
            return outcome;
        }
    }
}
