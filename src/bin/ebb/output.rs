//! Writing to the terminal. Text from users passes through [`printable`] on its way there.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};

/// Characters that move the cursor, start an escape sequence, or reorder what follows.
pub(crate) fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with a space or a replacement character for each disruptive one.
pub(crate) fn printable(text: &str) -> String {
    let harmless = |c: char| match c {
        _ if !is_disruptive(c) => c,
        _ if c.is_whitespace() => ' ',
        _ => char::REPLACEMENT_CHARACTER,
    };
    text.chars().map(harmless).collect()
}

/// Prints progress, a warning or an error. A closed standard error is no reason to stop.
pub(crate) fn note(message: impl Display) {
    let lines: Vec<String> = message.to_string().lines().map(printable).collect();
    let _nobody_to_tell = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Prints a doubt about something that goes ahead all the same.
pub(crate) fn warn(message: impl Display) {
    note(format_args!("warning: {message}"));
}

/// `argument` as it can be pasted into a shell.
pub(crate) fn quoted(argument: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-+=.:/,".contains(c);
    if !argument.is_empty() && argument.chars().all(is_plain) {
        return argument.to_owned();
    }
    format!("'{}'", argument.replace('\'', "'\\''"))
}

/// Whether this run has yet to say `message`.
fn is_news(message: &str) -> bool {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    said.insert(message.to_owned())
}

/// Prints a warning, unless this run has printed it already.
pub(crate) fn note_once(message: String) {
    if is_news(&message) {
        note(message);
    }
}

/// Warns of a doubt about the first `file` that raises it. A folder may have thousands that do.
pub(crate) fn warn_once(file: &str, message: String) {
    if is_news(&message) {
        warn(format_args!("{file}: {message}"));
    }
}

/// Prints a line of results.
pub(crate) fn line(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

/// Prints one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    line(json_text(value)?)
}

/// JSON that is safe to show in a terminal. serde_json escapes only the C0 controls, so the rest
/// are escaped here.
pub(crate) fn json_text(value: &impl Serialize) -> serde_json::Result<String> {
    let text = serde_json::to_string(value)?;
    if text.is_ascii() && !text.contains('\x7f') {
        return Ok(text);
    }
    Ok(escape(&text, |_, c| is_disruptive(c)))
}

/// JSON with `\u` escapes for the characters that `wanted` picks, given the one before. Those must
/// be inside strings.
pub(crate) fn escape(json: &str, mut wanted: impl FnMut(char, char) -> bool) -> String {
    let mut escaped = String::with_capacity(json.len());
    let mut previous = ' ';
    for c in json.chars() {
        if wanted(previous, c) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            escaped.push(c);
        }
        previous = c;
    }
    escaped
}

/// `text` in bold, on a terminal that wants colour.
pub(crate) fn bold(text: &str) -> String {
    if has_bold() {
        format!("\x1b[1m{text}\x1b[0m")
    } else {
        text.to_owned()
    }
}

pub(crate) fn has_bold() -> bool {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// 1234567 as 1,234,567.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count of things, given their plural: `1 row` or `2 rows`.
pub(crate) fn counted(number: u64, things: &str) -> String {
    let things = if number == 1 {
        things.trim_end_matches('s')
    } else {
        things
    };
    format!("{} {things}", count(number))
}

/// A score with a few significant digits.
pub(crate) fn score(value: f64) -> String {
    match value.abs() {
        size if size < 1e15 && value.fract() == 0.0 => format!("{value:.0}"),
        0.001..1e9 => format!("{value:.4}"),
        _ => format!("{value:.3e}"),
    }
}

/// One block for each count, scaled to the largest. An empty bucket is a dot.
pub(crate) fn sparkline(counts: &[u64]) -> String {
    const BLOCKS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    const TALLEST: u64 = BLOCKS.len() as u64 - 1;
    let most = counts.iter().copied().max().unwrap_or(0).max(1);
    let block = |count: &u64| BLOCKS[(count * TALLEST).div_ceil(most) as usize];
    counts.iter().map(block).collect()
}

/// What a progress bar counts.
#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Bytes,
    Rows,
}

/// A bar with the rate and the time left, on a terminal only. It clears itself when dropped.
pub(crate) fn progress(doing: &str, total: u64, unit: Unit) -> ProgressBar {
    let amount = match unit {
        Unit::Bytes => "{bytes}/{total_bytes}  {bytes_per_sec}",
        Unit::Rows => "{human_pos}/{human_len}  {per_sec:0}",
    };
    let template = format!("{{msg}} {{wide_bar}} {amount}  {{eta}} left");
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(total)
        .with_style(style)
        .with_message(printable(doing))
        .with_finish(ProgressFinish::AndClear)
}
