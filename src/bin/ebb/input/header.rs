//! Finding the header and the delimiter in the first lines of a delimited file.

use super::columns::Role;
use super::delimited::{Dialect, split};
use super::format::{Detected, delimited};
use super::headless::{self, FirstRow};
use super::options::Reading;
use crate::output;
use anyhow::{Result, anyhow, bail, ensure};
use std::cmp::Reverse;

const DELIMITERS: [&str; 5] = ["::", "\t", ",", ";", "|"];
/// The most columns in a delimited file, which is as many as a spreadsheet has.
const COLUMNS: usize = 16_384;
/// How many characters of the first row an error shows.
const SHOWN_CHARS: usize = 80;

/// One line, split by one delimiter, that could be the header.
struct Candidate<'a> {
    /// From 1.
    line: usize,
    delimiter: &'a str,
    names: Vec<String>,
    /// How many of the role's fields it names.
    known: usize,
}

impl Candidate<'_> {
    /// The greatest wins.
    fn merit(&self) -> impl Ord + use<> {
        let is_split = self.names.len() > 1;
        (
            self.known,
            is_split,
            Reverse(self.line),
            self.names.len(),
            self.delimiter == ",",
        )
    }
}

/// The first lines of a delimited file.
pub(super) struct Preamble<'a> {
    lines: &'a [&'a str],
    role: Role,
    reading: &'a Reading,
    /// Whether the first line names the delimiter, as Excel's `sep=;` does.
    states_delimiter: bool,
    /// The delimiters to try.
    delimiters: Vec<&'a str>,
}

impl<'a> Preamble<'a> {
    pub(super) fn new(lines: &'a [&'a str], role: Role, reading: &'a Reading) -> Self {
        let stated = lines
            .first()
            .and_then(|line| line.trim_matches('"').strip_prefix("sep="))
            .filter(|delimiter| !delimiter.is_empty());
        let given = reading.delimiter.as_deref().map(|given| match given {
            "tab" | "\\t" => "\t",
            "space" => " ",
            _ => given,
        });
        let delimiters = match given.or(stated) {
            Some(delimiter) => vec![delimiter],
            None => DELIMITERS.to_vec(),
        };
        Self {
            lines,
            role,
            reading,
            states_delimiter: stated.is_some(),
            delimiters,
        }
    }

    /// The line and the delimiter that give the most known columns, or else the names from
    /// `--columns`.
    pub(super) fn find_header(&self, file: &str) -> Result<Detected> {
        self.check_width(file)?;
        let given_names = self.given_names();
        if self.reading.first_row.is_some()
            && let Some((names, delimiter)) = self.fitting(&given_names)
        {
            return self.name_columns(names, delimiter, file);
        }
        // With --columns, one known word far down is more likely a value than a header.
        let is_header =
            |best: &Candidate<'_>| given_names.is_empty() || best.known > 1 || best.line == 1;
        let Some(best) = self.best_candidate().filter(is_header) else {
            return match self.fitting(&given_names) {
                Some((names, delimiter)) => self.name_columns(names, delimiter, file),
                None => Err(self.lack_of_header(&given_names, file)),
            };
        };

        let above = self.lines[..best.line - 1]
            .iter()
            .filter(|line| !line.trim().is_empty() && !line.starts_with("+-"));
        if above.count() > usize::from(self.states_delimiter) {
            let line = best.line;
            output::note(format_args!(
                "{file}: the header is on line {line}, and what is above it is left out"
            ));
        }
        Ok(delimited(
            Dialect::usual(best.delimiter),
            best.line,
            best.names,
        ))
    }

    /// How many of the role's fields `names` has. `None` if it has none, or lacks the first that is
    /// required.
    fn known_columns(&self, names: &[String]) -> Option<usize> {
        let columns = self.role.assign(names, &self.reading.map, &[]);
        let has_required = self.role.required_fields() == 0 || columns[0].is_some();
        let count = columns.iter().flatten().count();
        (has_required && count > 0).then_some(count)
    }

    fn best_candidate(&self) -> Option<Candidate<'a>> {
        let mut candidates = Vec::new();
        for (text, line) in self.lines.iter().zip(1..) {
            for &delimiter in &self.delimiters {
                let names = split(text, delimiter);
                if names.len() <= COLUMNS
                    && let Some(known) = self.known_columns(&names)
                {
                    candidates.push(Candidate {
                        line,
                        delimiter,
                        names,
                        known,
                    });
                }
            }
        }
        candidates.into_iter().max_by_key(Candidate::merit)
    }

    /// The lists from `--columns` that suit this role, the best first.
    fn given_names(&self) -> Vec<Vec<String>> {
        let mut lists: Vec<Vec<String>> = self
            .reading
            .columns
            .iter()
            .map(|list| split(list, ","))
            .collect();
        lists.retain(|names| self.known_columns(names).is_some());
        lists.sort_by_key(|names| Reverse(self.known_columns(names)));
        lists
    }

    /// The lines that are not blank, each with how many come before it.
    fn rows(&self) -> impl Iterator<Item = (usize, &'a str)> {
        let lines = self.lines.iter().copied().enumerate();
        lines
            .skip(self.states_delimiter.into())
            .filter(|(_, line)| !line.trim().is_empty())
    }

    /// This comes first, since comparing so many names with each other would take long.
    fn check_width(&self, file: &str) -> Result<()> {
        let (before, line) = self.rows().next().unwrap_or_default();
        let is_too_wide = |delimiter: &&str| split(line, delimiter).len() > COLUMNS;
        ensure!(
            line.len() < COLUMNS || !self.delimiters.iter().any(is_too_wide),
            "{file}: line {} has more than {COLUMNS} columns; keep only those that are needed",
            before + 1
        );
        Ok(())
    }

    /// The first of `lists` that is as long as the first row, and the delimiter that makes it so.
    fn fitting<'l>(&self, lists: &'l [Vec<String>]) -> Option<(&'l [String], &'a str)> {
        let (_, first_row) = self.rows().next()?;
        lists.iter().find_map(|names| {
            let fits = |delimiter: &&&str| split(first_row, delimiter).len() == names.len();
            Some((&names[..], *self.delimiters.iter().find(fits)?))
        })
    }

    fn name_columns(&self, names: &[String], delimiter: &str, file: &str) -> Result<Detected> {
        let (lines_before, first_row) = self.rows().next().unwrap_or_default();
        let rest: Vec<Vec<String>> = self
            .rows()
            .skip(1)
            .map(|(_, line)| split(line, delimiter))
            .collect();
        let judged = || headless::judge(self.role, names, &split(first_row, delimiter), &rest);
        let after = match self.reading.first_row.or_else(judged) {
            Some(FirstRow::Data) => lines_before,
            Some(FirstRow::Header) => {
                output::note(format_args!(
                    "{file}: its first row is a header, and is left out: {}",
                    shown(first_row)
                ));
                lines_before + 1
            }
            None => bail!(
                "{file}: its first row looks like a header: {}\nSettle it with --first-row header \
                 or --first-row data.",
                shown(first_row)
            ),
        };
        Ok(delimited(Dialect::usual(delimiter), after, names.to_vec()))
    }

    /// Why the file has no header that will do.
    fn lack_of_header(&self, lists: &[Vec<String>], file: &str) -> anyhow::Error {
        let first_row = self.rows().next().map_or("", |(_, line)| line);
        let mut start = shown(first_row);
        let is_unsplit = self
            .delimiters
            .iter()
            .all(|delimiter| !first_row.contains(delimiter));
        if is_unsplit
            && first_row
                .trim()
                .contains(|c: char| !c.is_alphanumeric() && c != '_')
        {
            start += "\nIf that is several columns, say what separates them with --delimiter.";
        }
        if let Some(names) = lists.first() {
            let count = names.len();
            return anyhow!(
                "{file}: --columns names {count} columns, and its first row does not have that \
                 many: {start}"
            );
        }
        let (field, _) = self.role.fields()[0];
        let mut maps = self.reading.maps_of(self.role, field);
        if let Some((mapped, column)) = maps.find(|(_, column)| !column.is_empty()) {
            return anyhow!(
                "--map {mapped}={column}: there is no column called {column:?} in {file}. It \
                 starts: {start}"
            );
        }
        if !self.reading.columns.is_empty() {
            return anyhow!(
                "{file}: none of the names in --columns is the {field}. It starts: {start}"
            );
        }
        anyhow!(
            "{file}: no column is the {field}. It starts: {start}\nName the column with --map \
             {field}=COLUMN, or if the file has no header, name them all with --columns."
        )
    }
}

fn shown(line: &str) -> String {
    line.chars().take(SHOWN_CHARS).collect()
}
