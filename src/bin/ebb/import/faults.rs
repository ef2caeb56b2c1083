//! What becomes of a bad row: it stops the import, or with `--skip-bad` it is counted.

use crate::args::Files;
use crate::input::{BadRow, Sheet};
use crate::output;
use anyhow::{Result, bail};

/// How many skipped rows are described one by one.
const SHOWN: u64 = 5;

/// The bad rows of one file.
pub(super) struct Faults<'s> {
    sheet: &'s Sheet,
    skips_bad: bool,
    count: u64,
}

impl<'s> Faults<'s> {
    pub(super) fn new(sheet: &'s Sheet, files: &Files) -> Self {
        Self {
            sheet,
            skips_bad: files.skip_bad,
            count: 0,
        }
    }

    /// A bad row is an error, unless it may be skipped.
    pub(super) fn add(&mut self, bad: &BadRow) -> Result<()> {
        // A problem that an option settles is with the whole column, and skipping would drop good
        // rows.
        let is_of_whole_column = bad.problem.contains("settle it with");
        if !self.skips_bad || is_of_whole_column {
            let names_an_option = bad.problem.contains("--");
            let advice = if names_an_option {
                ""
            } else {
                "\nCorrect it, or leave such rows out with --skip-bad."
            };
            bail!("{}{advice}", self.sheet.blame(bad));
        }
        self.count += 1;
        if self.count <= SHOWN {
            output::note(format_args!("skipping {}", self.sheet.blame(bad)));
        }
        Ok(())
    }

    /// Says how many rows were bad, in a file that has `good` others.
    pub(super) fn report(&self, good: u64) {
        let name = self.sheet.name();
        if self.count > 0 {
            let bad = output::counted(self.count, "bad rows");
            output::note(format_args!("{name}: leaving out {bad}"));
        } else if good == 0 {
            output::note(format_args!("{name}: it has no rows"));
        }
    }
}
