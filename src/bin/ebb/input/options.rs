//! The options that say how files are read.

use super::columns::Role;
use super::delimited::Quotes;
use super::escapes::Escapes;
use super::headless::FirstRow;
use super::lists::Separator;
use super::nulls::NullWord;
use super::numbers::{Decimal, Ids};
use super::times::{DateOrder, TimeUnit};
use clap::Args;

/// Names that people use for encodings, with the labels that `encoding_rs` knows them by.
const ENCODING_ALIASES: [(&str, &str); 4] = [
    ("cp932", "shift_jis"),
    ("cp949", "euc-kr"),
    ("cp936", "gbk"),
    ("latin-1", "latin1"),
];

/// Reads an argument such as `time=created_at`.
pub(crate) fn pair(text: &str) -> Result<(String, String), String> {
    let (left, right) = text.split_once('=').ok_or("it needs an equals sign")?;
    Ok((left.trim().to_owned(), right.trim().to_owned()))
}

fn encoding(name: &str) -> Result<&'static encoding_rs::Encoding, String> {
    let name = name.to_lowercase();
    let alias = ENCODING_ALIASES
        .into_iter()
        .find(|(alias, _)| *alias == name);
    let label = alias.map_or(&*name, |(_, label)| label);
    encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| "it is not a known encoding".to_owned())
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "How files are read")]
pub(crate) struct Reading {
    /// Take a field from a column; with no column, leave the field out. items.id=sku is for one
    /// file only
    #[arg(long, value_name = "FIELD=COLUMN", value_parser = pair)]
    pub(crate) map: Vec<(String, String)>,
    /// The kind of events or edges that name none [default: view]
    #[arg(long)]
    pub(crate) kind: Option<String>,
    /// Name the columns of a file with no header. With several such files, give this once for each
    #[arg(long, value_name = "A,B,...")]
    pub(crate) columns: Vec<String>,
    /// What the first row is, in a file that --columns is for [default: detected]
    #[arg(long, value_name = "WHAT", requires = "columns")]
    pub(crate) first_row: Option<FirstRow>,
    /// Leave out a column
    #[arg(long, value_name = "COLUMN")]
    pub(crate) ignore: Vec<String>,
    /// What separates columns, such as ; or :: or tab or space [default: detected]
    #[arg(long, value_name = "SEP", allow_hyphen_values = true)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub(crate) delimiter: Option<String>,
    /// What separates tags, such as , or space or none [default: detected]
    #[arg(long, value_name = "SEP", allow_hyphen_values = true, value_parser = Separator::parse)]
    pub(crate) tag_separator: Option<Separator>,
    /// What quotes do in a delimited file [default: detected]
    #[arg(long, value_name = "HOW")]
    pub(crate) quotes: Option<Quotes>,
    /// What backslashes do in a delimited file [default: detected]
    #[arg(long, value_name = "HOW")]
    pub(crate) escapes: Option<Escapes>,
    /// Such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, detected]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub(crate) encoding: Option<&'static encoding_rs::Encoding>,
    /// Whether 03/04/2024 starts with the day or the month [default: as other dates in the column
    /// show]
    #[arg(long, value_name = "ORDER")]
    pub(crate) date_order: Option<DateOrder>,
    /// The decimal mark in 1,234 and 1.234 [default: as other numbers in the column show]
    #[arg(long, value_name = "MARK")]
    pub(crate) decimal: Option<Decimal>,
    /// What a time that is a number counts [default: by its size]
    #[arg(long, value_name = "UNIT")]
    pub(crate) time_unit: Option<TimeUnit>,
    /// Another word that stands for no value, everywhere or as COLUMN=WORD. '' turns off the usual
    /// ones, such as NULL, NaN and N/A
    #[arg(long, value_name = "WORD", allow_hyphen_values = true, value_parser = NullWord::parse)]
    pub(crate) null: Vec<NullWord>,
    /// What to do with ids such as 12.0 and 1.2E+18 [default: stop]
    #[arg(long, value_name = "HOW")]
    pub(crate) ids: Option<Ids>,
}

impl Reading {
    /// Each `--map` that is for this field of `role`.
    pub(crate) fn maps_of(
        &self,
        role: Role,
        field: &str,
    ) -> impl Iterator<Item = &(String, String)> {
        let place = role.mapped(field);
        self.map
            .iter()
            .filter(move |(mapped, _)| role.mapped(mapped) == place)
    }
}
