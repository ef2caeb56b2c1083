//! Telling a file's format from its first bytes.

/// How many bytes that takes. A tar file's mark is the furthest in.
pub(super) const START_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Magic {
    Gzip,
    Zstd,
    Zip,
    Parquet,
    /// One that is not read, with its name and what to do about it.
    Refused(&'static str, &'static str),
    /// It may be text.
    Unknown,
}

pub(super) const EXPORT: &str = "export it as CSV, JSON Lines or Parquet";
pub(super) const UNPACK: &str = "unpack it first";
const RECOMPRESS: &str = "decompress it first, or use gzip or zstd";

/// Each mark, with where it stands.
const MARKS: [(usize, &[u8], Magic); 27] = [
    (0, b"\x1f\x8b", Magic::Gzip),
    (0, b"\x28\xb5\x2f\xfd", Magic::Zstd),
    // A frame to be skipped, which pzstd starts with.
    (0, b"\x50\x2a\x4d\x18", Magic::Zstd),
    (0, b"PK\x03\x04", Magic::Zip),
    (0, b"PK\x05\x06", Magic::Zip),
    (0, b"PAR1", Magic::Parquet),
    (
        0,
        b"PARE\x15",
        Magic::Refused("an encrypted Parquet file", "decrypt it first"),
    ),
    (
        0,
        b"\xd0\xcf\x11\xe0",
        Magic::Refused("an Excel workbook (xls)", EXPORT),
    ),
    (
        0,
        b"SQLite format 3\0",
        Magic::Refused("an SQLite database", EXPORT),
    ),
    (
        8,
        b"DUCK\x40\0",
        Magic::Refused("a DuckDB database", EXPORT),
    ),
    (
        0,
        b"PGDMP\x01",
        Magic::Refused("an archive from pg_dump", EXPORT),
    ),
    (0, b"Obj\x01", Magic::Refused("an Avro file", EXPORT)),
    (
        0,
        b"ARROW1\0",
        Magic::Refused("an Arrow (Feather) file", EXPORT),
    ),
    (0, b"\x89HDF", Magic::Refused("an HDF5 file", EXPORT)),
    (0, b"\x93NUMPY", Magic::Refused("a NumPy file", EXPORT)),
    (
        0,
        b"\x80\x04\x95",
        Magic::Refused("a Python pickle", EXPORT),
    ),
    (
        0,
        b"\x80\x05\x95",
        Magic::Refused("a Python pickle", EXPORT),
    ),
    (0, b"%PDF-", Magic::Refused("a PDF", EXPORT)),
    (
        0,
        b"\xfd7zXZ",
        Magic::Refused("compressed with xz", RECOMPRESS),
    ),
    (
        4,
        b"1AY&SY",
        Magic::Refused("compressed with bzip2", RECOMPRESS),
    ),
    (
        0,
        b"\x04\x22\x4d\x18",
        Magic::Refused("compressed with LZ4", RECOMPRESS),
    ),
    (
        4,
        b"sNaPpY",
        Magic::Refused("compressed with Snappy", RECOMPRESS),
    ),
    (0, b"7z\xbc\xaf", Magic::Refused("a 7z archive", UNPACK)),
    (0, b"Rar!\x1a", Magic::Refused("a RAR archive", UNPACK)),
    (257, b"ustar\0", Magic::Refused("a tar archive", UNPACK)),
    (257, b"ustar  \0", Magic::Refused("a tar archive", UNPACK)),
    (
        0,
        b"\xff\xfe\0\0",
        Magic::Refused("in UTF-32", "save it as UTF-8"),
    ),
];

impl Magic {
    pub(super) fn of(start: &[u8]) -> Self {
        let has = |(at, mark, _): &&(usize, &[u8], Self)| {
            start.get(*at..).is_some_and(|rest| rest.starts_with(mark))
        };
        if let Some((_, _, magic)) = MARKS.iter().find(has) {
            return *magic;
        }
        let has_controls = start.iter().any(|&byte| byte < b'\t');
        if start.starts_with(b"ORC") && has_controls {
            return Self::Refused("an ORC file", EXPORT);
        }
        Self::Unknown
    }
}

/// The name of a format that is text but no table, and what to do about it.
pub(super) fn of_text(start: &str) -> Option<(&'static str, &'static str)> {
    let start = start.trim_start();
    let starts_with = |mark: &str| {
        start
            .get(..mark.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(mark))
    };
    let is_statement =
        |line: &str| line.starts_with("INSERT INTO ") || line.starts_with("CREATE TABLE ");
    let may_be_sql = ["--", "/*", "PRAGMA ", "BEGIN", "SET ", "DROP "]
        .into_iter()
        .any(starts_with);
    if starts_with("<?xml") {
        Some(("XML", EXPORT))
    } else if starts_with("<!doctype html") || starts_with("<html") {
        Some(("a web page", "check that the download worked"))
    } else if starts_with("version https://git-lfs.") {
        Some(("a pointer of Git LFS", "fetch the file with `git lfs pull`"))
    } else if is_statement(start) || (may_be_sql && start.lines().any(is_statement)) {
        Some(("SQL", EXPORT))
    } else {
        None
    }
}
