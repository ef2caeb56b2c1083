//! Files whose columns `--columns` names, and whether their first row is a header all the same.

use super::cells::Form;
use super::columns::{Role, TIME_FIELDS, is_among, squash, words};
use super::survey::{Look, Survey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FirstRow {
    /// It is a header, which --columns replaces
    Header,
    /// It is a row like the rest
    Data,
}

/// How the names of columns often end.
const NAME_ENDINGS: &str = "id uid iid pid idx key no name time date ts type kind rating score";

/// What the `first` row is, by the `rest`. `None` if that is unclear. `names` are from `--columns`.
pub(super) fn judge(
    role: Role,
    names: &[String],
    first: &[String],
    rest: &[Vec<String>],
) -> Option<FirstRow> {
    if first.iter().any(|cell| is_quantities(look_of([cell]))) {
        return Some(FirstRow::Data);
    }
    let mut named = 0;
    let mut misfits = 0;
    for (column, (cell, name)) in first.iter().zip(names).enumerate() {
        let below = || rest.iter().filter_map(|row| row.get(column));
        let is_misfit = !cell.is_empty() && is_quantities(look_of(below()));
        let field = role.field_named(name).unwrap_or("");
        let must_be_quantity = field == "weight" || TIME_FIELDS.contains(&field);
        if is_misfit && (must_be_quantity || is_like_a_name(role, cell, name)) {
            return Some(FirstRow::Header);
        }
        named +=
            usize::from(is_like_a_name(role, cell, name) && below().all(|other| other != cell));
        misfits += usize::from(is_misfit);
    }
    if named == names.len() {
        Some(FirstRow::Header)
    } else if named * 2 > names.len() || (misfits > 0 && rest.len() > 1) || misfits == names.len() {
        None
    } else {
        Some(FirstRow::Data)
    }
}

fn look_of<'c>(cells: impl IntoIterator<Item = &'c String>) -> Look {
    let mut survey = Survey::default();
    for cell in cells {
        survey.add(cell, Form::Cell);
    }
    survey.look()
}

fn is_quantities(look: Look) -> bool {
    matches!(
        look,
        Look::Numbers | Look::TimeNumbers | Look::Dates | Look::Flags
    )
}

fn is_like_a_name(role: Role, cell: &str, given: &str) -> bool {
    let ends_so = words(cell)
        .last()
        .is_some_and(|word| is_among(NAME_ENDINGS, word));
    ends_so || squash(cell) == squash(given) || role.field_named(cell).is_some()
}
