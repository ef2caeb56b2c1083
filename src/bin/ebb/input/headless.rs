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
    if are_placeholders(role, names, first) {
        return Some(FirstRow::Header);
    }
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
    let is_own_name = |(cell, name): (&String, &String)| {
        role.field_named(cell)
            .is_some_and(|field| role.field_named(name) == Some(field))
    };
    let has_own_name = named > 0 && first.iter().zip(names).any(is_own_name);
    if named == names.len() {
        Some(FirstRow::Header)
    } else if named * 2 > names.len()
        || has_own_name
        || (misfits > 0 && rest.len() > 1)
        || misfits == names.len()
    {
        None
    } else {
        Some(FirstRow::Data)
    }
}

/// Whether `first` is like `V1,V2`, which R writes for columns with no names, or like pandas's
/// `0,1,2` where one of those would have to be a time.
fn are_placeholders(role: Role, names: &[String], first: &[String]) -> bool {
    let counts_up = |prefix: &str, start: usize| {
        first
            .iter()
            .zip(start..)
            .all(|(cell, number)| *cell == format!("{prefix}{number}"))
    };
    let has_time = names
        .iter()
        .any(|name| role.field_named(name) == Some("time"));
    let prefixes = [
        "V", "X", "_c", "col", "column", "Column", "column_", "field",
    ];
    let has_prefix = prefixes
        .iter()
        .any(|prefix| counts_up(prefix, 0) || counts_up(prefix, 1));
    first.len() > 1 && (has_prefix || (has_time && first.len() > 2 && counts_up("", 0)))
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
