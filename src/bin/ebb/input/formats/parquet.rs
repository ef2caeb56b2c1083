//! The rows of a Parquet file, as the cells that the same records would have in JSON.

use crate::input::RECORD_BYTES;
use crate::input::cells::{Cells, Form};
use crate::input::json;
use crate::input::scan::{ScannedRow, Visit, too_long};
use crate::input::source::Source;
use anyhow::{Result, anyhow, bail};
use ebbdb::Timestamp;
use indicatif::ProgressBar;
use parquet::basic::{Compression, ConvertedType, LogicalType, TimeUnit};
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::{Field, Row};
use serde_json::Value as Json;
use std::cell::Cell;
use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

const SECONDS_PER_DAY: i64 = 86_400;
const ROWS_BETWEEN_REDRAWS: u64 = 4096;
/// How much of the crate's own message an error shows.
const SHOWN_CHARS: usize = 200;
/// A float of this size may have been an id, and lost digits.
const ROUNDED_FROM: f64 = 1e15;
/// The column in which pandas keeps a nameless index.
const PANDAS_INDEX: &str = "__index_level_0__";

pub(in crate::input) fn scan_parquet(
    source: &Source,
    mut header: Vec<String>,
    progress: &ProgressBar,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let file = source.file.try_clone()?;
    let reader = guarded(|| SerializedFileReader::new(file))?;
    check_columns(reader.metadata())?;
    let types = logical_types(reader.metadata());
    let total = u64::try_from(reader.metadata().file_metadata().num_rows()).unwrap_or(0);
    let mut rows = guarded(|| reader.get_row_iter(None))?;
    let mut cells = Cells::default();
    let mut line = 0;
    while let Some(row) = guarded(|| rows.next().transpose())? {
        line += 1;
        if line % ROWS_BETWEEN_REDRAWS == 0 {
            progress.set_position((source.len as f64 * line as f64 / total as f64) as u64);
        }
        cells.clear();
        let mut filler = Filler {
            types: &types,
            header: &mut header,
            cells: &mut cells,
        };
        let cells = match filler.add_members("", &row) {
            Ok(()) if cells.bytes() <= RECORD_BYTES => Ok(&mut cells),
            Ok(()) => Err(too_long()),
            Err(problem) => Err(problem),
        };
        if visit(ScannedRow::new(cells, line, &header))?.is_break() {
            break;
        }
    }
    Ok(())
}

/// The crate panics on some damaged files, and on types that it lacks. Here that is an error.
fn guarded<T>(read: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    thread_local! {
        static IS_READING: Cell<bool> = const { Cell::new(false) };
    }
    static QUIETEN: Once = Once::new();
    QUIETEN.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_READING.get() {
                report(panic);
            }
        }));
    });

    IS_READING.set(true);
    // What a panic leaves half done is dropped with the error.
    let outcome = panic::catch_unwind(AssertUnwindSafe(read));
    IS_READING.set(false);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(payload) => payload
            .downcast_ref::<String>()
            .map_or("it could not be decoded", |text| text)
            .to_owned(),
    };
    let cause: String = cause.chars().take(SHOWN_CHARS).collect();
    Err(anyhow!(
        "it is a Parquet file that is damaged, cut short, or has a type that cannot be read: \
         {cause}"
    ))
}

/// Refuses what the crate, as it is built here, cannot decode.
fn check_columns(metadata: &ParquetMetaData) -> Result<()> {
    for column in metadata
        .row_groups()
        .iter()
        .flat_map(|group| group.columns())
    {
        if column.column_descr().converted_type() == ConvertedType::INTERVAL {
            let name = column.column_path().string();
            bail!(
                "column {name:?} has intervals, which cannot be read; write it as a number or as \
                 text"
            );
        }
        let codec = match column.compression() {
            Compression::BROTLI(_) => "Brotli",
            Compression::LZO => "LZO",
            _ => continue,
        };
        bail!("its columns are compressed with {codec}; write it with Snappy, zstd, gzip or LZ4");
    }
    Ok(())
}

/// The crate gives some types as bare integers or bytes, so they are looked up by their columns.
fn logical_types(metadata: &ParquetMetaData) -> HashMap<String, LogicalType> {
    let mut types = HashMap::new();
    for column in metadata.file_metadata().schema_descr().columns() {
        if let Some(logical) = column
            .logical_type_ref()
            .filter(|logical| is_given_bare(logical))
        {
            types.insert(column.path().string(), logical.clone());
        }
    }
    types
}

fn is_given_bare(logical: &LogicalType) -> bool {
    match logical {
        LogicalType::Timestamp(timestamp) => timestamp.unit == TimeUnit::NANOS,
        LogicalType::Time(time) => time.unit == TimeUnit::NANOS,
        other => *other == LogicalType::Uuid,
    }
}

/// Fills the cells of one row.
struct Filler<'f> {
    types: &'f HashMap<String, LogicalType>,
    header: &'f mut Vec<String>,
    cells: &'f mut Cells,
}

impl Filler<'_> {
    fn add_members(&mut self, prefix: &str, group: &Row) -> Result<(), String> {
        for (name, field) in group.get_column_iter() {
            if name != PANDAS_INDEX {
                self.add(&json::nested_key(prefix, name.into()), field)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, key: &str, field: &Field) -> Result<(), String> {
        match field {
            Field::Group(group) => return self.add_members(key, group),
            Field::MapInternal(map) => {
                for (name, value) in map.entries() {
                    let (name, _) = scalar(name).unwrap_or((String::new(), Form::Null));
                    self.add(&json::nested_key(key, name.into()), value)?;
                }
                return Ok(());
            }
            _ => {}
        }
        let column = json::column_of(key, self.header, self.cells)?;
        match field {
            Field::Str(text) => self.cells.set(column, text, Form::String),
            Field::ListInternal(_) => {
                self.cells
                    .set(column, &to_json(field).to_string(), Form::Array);
            }
            _ => {
                let typed = self
                    .types
                    .get(key)
                    .and_then(|logical| of_logical_type(field, logical));
                if let Some((text, form)) = typed
                    .map(|text| (text, Form::String))
                    .or_else(|| scalar(field))
                {
                    self.cells.set(column, &text, form);
                }
            }
        }
        Ok(())
    }
}

fn of_logical_type(field: &Field, logical: &LogicalType) -> Option<String> {
    match (field, logical) {
        (Field::Long(nanos), LogicalType::Timestamp(_)) => {
            Some(Timestamp::from_micros(nanos.div_euclid(1000)).to_string())
        }
        (Field::Long(nanos), LogicalType::Time(_)) => Some(clock(nanos / 1000)),
        (Field::Bytes(bytes), LogicalType::Uuid) if bytes.len() == size_of::<u128>() => {
            let digits = hexadecimal(bytes.data());
            Some(
                [0..8, 8..12, 12..16, 16..20, 20..32]
                    .map(|part| &digits[part])
                    .join("-"),
            )
        }
        _ => None,
    }
}

/// A value that holds no others, unless it is null.
fn scalar(field: &Field) -> Option<(String, Form)> {
    let string = |text: String| Some((text, Form::String));
    let float = |number: f64, text: String| match number.abs() {
        // That is how pandas writes a missing number.
        _ if number.is_nan() => None,
        ROUNDED_FROM.. => Some((format!("{number:e}").replace('e', "e+"), Form::Literal)),
        _ => Some((text, Form::Literal)),
    };
    match field {
        Field::Null | Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) => None,
        Field::Str(text) => string(text.clone()),
        Field::Bytes(bytes) => string(
            bytes
                .as_utf8()
                .map_or_else(|_| hexadecimal(bytes.data()), str::to_owned),
        ),
        Field::Date(days) => {
            string(Timestamp::from_secs(i64::from(*days) * SECONDS_PER_DAY).to_string())
        }
        Field::TimestampMillis(millis) => string(Timestamp::from_millis(*millis).to_string()),
        Field::TimestampMicros(micros) => string(Timestamp::from_micros(*micros).to_string()),
        Field::TimeMillis(millis) => string(clock(i64::from(*millis) * 1000)),
        Field::TimeMicros(micros) => string(clock(*micros)),
        Field::Float16(number) => float(number.to_f64(), number.to_string()),
        Field::Float(number) => float(f64::from(*number), number.to_string()),
        Field::Double(number) => float(*number, number.to_string()),
        // With a scale of 0, the crate still writes the point.
        Field::Decimal(_) => {
            let text = guarded(|| Ok(field.to_string())).ok()?;
            Some((text.trim_end_matches('.').to_owned(), Form::Literal))
        }
        Field::Bool(_)
        | Field::Byte(_)
        | Field::Short(_)
        | Field::Int(_)
        | Field::Long(_)
        | Field::UByte(_)
        | Field::UShort(_)
        | Field::UInt(_)
        | Field::ULong(_) => Some((field.to_string(), Form::Literal)),
    }
}

/// A list, or something in one.
fn to_json(field: &Field) -> Json {
    let key = |field: &Field| scalar(field).map_or(String::new(), |(text, _)| text);
    match field {
        Field::ListInternal(list) => list.elements().iter().map(to_json).collect(),
        Field::Group(group) => group
            .get_column_iter()
            .map(|(name, field)| (name.clone(), to_json(field)))
            .collect(),
        Field::MapInternal(map) => map
            .entries()
            .iter()
            .map(|(name, field)| (key(name), to_json(field)))
            .collect(),
        _ => match scalar(field) {
            Some((text, Form::Literal)) => text.parse().unwrap_or(Json::String(text)),
            Some((text, _)) => Json::String(text),
            None => Json::Null,
        },
    }
}

fn clock(micros: i64) -> String {
    let seconds = micros / 1_000_000;
    let whole = format!(
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    );
    match micros % 1_000_000 {
        0 => whole,
        fraction => format!("{whole}.{fraction:06}"),
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
