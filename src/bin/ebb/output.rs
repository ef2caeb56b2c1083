//! Writing to the terminal. Text from users passes through [`printable`] on its way there.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Columns that one cell of a table may take.
const WIDEST_CELL: usize = 64;

/// Characters that move the cursor, start an escape sequence, or reorder what follows.
pub(crate) fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if !is_disruptive(c) {
                c
            } else if c.is_whitespace() {
                ' '
            } else {
                '\u{fffd}'
            }
        })
        .collect()
}

/// Prints progress, a warning or an error. A closed standard error is no reason to stop.
pub(crate) fn note(message: impl Display) {
    let lines: Vec<String> = message.to_string().lines().map(printable).collect();
    let _nobody_to_tell = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Prints a warning, unless this run has printed it already.
pub(crate) fn note_once(message: String) {
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if SAID
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .insert(message.clone())
    {
        note(message);
    }
}

/// Prints a line of results.
pub(crate) fn line(text: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

/// Prints one line of JSON. serde_json escapes only the C0 controls, so the rest are escaped here.
pub(crate) fn json(value: &serde_json::Value) -> io::Result<()> {
    line(escape(&value.to_string(), |_, c| is_disruptive(c)))
}

/// JSON with `\u` escapes for the characters that `wanted` picks, given the one before. Those must
/// be inside strings.
pub(crate) fn escape(json: &str, mut wanted: impl FnMut(char, char) -> bool) -> String {
    let mut escaped = String::with_capacity(json.len());
    let mut previous = ' ';
    for c in json.chars() {
        if wanted(std::mem::replace(&mut previous, c), c) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// `text` in bold, on a terminal that wants colour.
pub(crate) fn bold(text: &str) -> String {
    let wanted = io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
    if wanted {
        format!("\x1b[1m{text}\x1b[0m")
    } else {
        text.to_owned()
    }
}

/// 1234567 as 1,234,567.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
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
    let most = counts.iter().copied().max().unwrap_or(0).max(1);
    counts
        .iter()
        .map(|&count| {
            ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(count * 8).div_ceil(most) as usize]
        })
        .collect()
}

/// Rows under a header. A heading that starts with `>` makes its column right-aligned.
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn new(headings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(vec![headings.into_iter().map(Into::into).collect()])
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let shorten = |text: String| {
            let mut width = 0;
            let fits = |c: &char| {
                width += c.width().unwrap_or(0);
                width < WIDEST_CELL
            };
            if text.width() <= WIDEST_CELL {
                text
            } else {
                text.chars().take_while(fits).chain(['…']).collect()
            }
        };
        self.0.push(
            cells
                .into_iter()
                .map(|cell| shorten(printable(cell.as_ref())))
                .collect(),
        );
    }

    pub(crate) fn print(mut self) -> io::Result<()> {
        let right: Vec<bool> = self.0[0]
            .iter_mut()
            .map(|heading| {
                heading
                    .starts_with('>')
                    .then(|| heading.remove(0))
                    .is_some()
            })
            .collect();
        let widths: Vec<usize> = (0..right.len())
            .map(|column| {
                self.0
                    .iter()
                    .filter_map(|row| row.get(column))
                    .map(|cell| cell.width())
                    .max()
                    .unwrap_or(0)
            })
            .collect();
        let mut text = String::new();
        for (at, row) in self.0.iter().enumerate() {
            let pad = |((cell, width), right): ((&String, &usize), &bool)| {
                let padding = " ".repeat(width - cell.width());
                if *right {
                    padding + cell
                } else {
                    format!("{cell}{padding}")
                }
            };
            let joined = row
                .iter()
                .zip(&widths)
                .zip(&right)
                .map(pad)
                .collect::<Vec<_>>()
                .join("  ");
            text.push_str(&if at == 0 {
                bold(joined.trim_end())
            } else {
                joined.trim_end().to_owned()
            });
            text.push('\n');
        }
        io::stdout().write_all(text.as_bytes())
    }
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
