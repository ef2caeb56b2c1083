//! Files as people save them read as the clean file does, or are refused with the remedy.

mod again;
mod cases;
mod columns;
mod formats;
mod rows;
mod values;

use crate::{Desk, contents};
use ebbdb::{Db, Timestamp};
use std::io::Write;
use std::time::{Duration, SystemTime};

const EVENTS: &str = "user,item,kind,time,weight
zoë,007,like,2024-03-14T09:30:00Z,1.5
bo,café,view,2024-04-02T00:00:00Z,1
";

/// What a database holds after importing `bytes` with `options`, which end in the file's flag.
#[track_caller]
fn imported(name: &str, options: &str, bytes: impl AsRef<[u8]>) -> Vec<String> {
    let desk = Desk::new();
    desk.file(name, bytes)
        .ok(&format!("import db {options} {name}"));
    contents(&Db::open(desk.path("db")).unwrap())
}

/// The rows of one role in the database `db`, as an export writes them, but with each as `key=value`
/// words. A time that is the import's own is left out.
fn rows_of(desk: &Desk, role: &str) -> Vec<String> {
    let out = tempfile::tempdir_in(desk.path("")).unwrap();
    desk.ok(&format!("export db {}", out.path().display()));
    let text = std::fs::read_to_string(out.path().join(format!("{role}.jsonl"))).unwrap();
    let recently = Timestamp::from(SystemTime::now() - Duration::from_secs(3600));
    let describe = |line: &str| {
        let row: serde_json::Map<String, serde_json::Value> = serde_json::from_str(line).unwrap();
        let mut words = Vec::new();
        for (key, value) in row {
            match value.as_str() {
                Some(time) if key == "time" && time.parse::<Timestamp>().unwrap() > recently => {}
                Some("view") if key == "kind" => {}
                Some(text) => words.push(format!("{key}={}", text.replace("T00:00:00Z", ""))),
                None => words.push(format!("{key}:{value}")),
            }
        }
        words.join(" ")
    };
    let mut rows: Vec<String> = text.lines().map(describe).collect();
    rows.sort();
    rows
}

/// Imports `text` with `options`, which start with its role, and compares the rows. A string is
/// written `key=text`, and any other value `key:JSON`. Returns what was said.
#[track_caller]
fn reads(options: &str, text: &str, rows: &[&str]) -> String {
    let (role, options) = options.split_once(' ').unwrap_or((options, ""));
    let desk = Desk::new();
    let ran = desk
        .file("f", text)
        .ok(&format!("import db --{role} f {options}"));
    assert_eq!(rows_of(&desk, role), rows, "{text}");
    ran.err
}

/// Sees that importing `text` stops before writing, and says each of `words`.
#[track_caller]
fn stops(options: &str, text: &str, words: &[&str]) {
    let (role, options) = options.split_once(' ').unwrap_or((options, ""));
    let desk = Desk::new();
    desk.file("f", text)
        .fails(&format!("import db --{role} f {options}"), 1, words);
    assert!(!desk.path("db").exists());
}

#[track_caller]
fn assert_all_read_as_clean(variants: &[(&str, Vec<u8>)]) {
    let clean = imported("clean", "--events", EVENTS);
    assert!(clean.concat().contains("\"zoë\""));
    assert!(clean.concat().contains("\"007\""));
    assert!(clean.concat().contains("1.5"));
    for (name, bytes) in variants {
        assert_eq!(imported(name, "--events", bytes), clean, "{name}");
    }
}

#[test]
fn any_encoding_or_compression_reads_as_the_clean_file() {
    let marked = format!("\u{feff}{EVENTS}");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(EVENTS.as_bytes()).unwrap();
    assert_all_read_as_clean(&[
        ("utf8-mark", marked.clone().into()),
        (
            "utf16le",
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ),
        (
            "utf16be",
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ),
        (
            "utf16-unmarked",
            EVENTS.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ),
        ("latin1", EVENTS.chars().map(|c| c as u8).collect()),
        ("gzip", gzip.finish().unwrap()),
    ]);
}

#[test]
fn any_layout_reads_as_the_clean_file() {
    let with = |from: &str, to: &str| EVENTS.replace(from, to).into_bytes();
    let lines: Vec<&str> = EVENTS.lines().collect();
    let each = |change: fn(&str) -> String| {
        lines
            .iter()
            .map(|line| change(line) + "\n")
            .collect::<String>()
            .into()
    };
    assert_all_read_as_clean(&[
        ("semicolon", with(",", ";")),
        ("tab", with(",", "\t")),
        ("bar", with(",", "|")),
        ("colons", with(",", "::")),
        ("spaces", with(",", ", ")),
        ("crlf", with("\n", "\r\n")),
        ("cr", with("\n", "\r")),
        ("blank-rows", with("\n", "\n\n,,,,\n")),
        ("no-last-newline", EVENTS.trim_end().into()),
        ("title", format!("Export of 2 April\n\n{EVENTS}").into()),
        (
            "sep-line",
            format!("sep=;\n{}", EVENTS.replace(',', ";")).into(),
        ),
        (
            "header",
            with(
                "user,item,kind,time",
                " User ID ,ITEM_ID,Event Type,Timestamp",
            ),
        ),
        ("kind-case", with("like", "LIKE")),
        (
            "decimal-comma",
            EVENTS.replace(',', ";").replace("1.5", "1,5").into(),
        ),
        (
            "quoted",
            each(|line| format!("\"{}\"", line.replace(',', "\",\""))),
        ),
        (
            "columns",
            each(|line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        ),
        ("trailing-separator", each(|line| format!("{line},"))),
        (
            "row-order",
            [lines[0], lines[2], lines[1]].join("\n").into(),
        ),
    ]);
    let headless = imported(
        "dat",
        "--columns user,item,kind,time,weight --events",
        lines[1..].join("\n").replace(',', "::"),
    );
    assert_eq!(headless, imported("clean", "--events", EVENTS));
}

#[test]
fn a_stray_quote_swallows_no_rows() {
    assert_eq!(
        imported("f", "--items", "id,title\n1,\"12 inch\n2,Other\n").len(),
        2
    );
}

#[test]
fn any_spelling_of_dates_reads_as_the_clean_file() {
    let spellings = [
        ("seconds", "1710408600", "1712016000"),
        ("milliseconds", "1710408600000", "1712016000000"),
        ("nanoseconds", "1710408600000000000", "1712016000000000000"),
        ("space", "2024-03-14 09:30:00", "2024-04-02"),
        (
            "offset",
            "2024-03-14T11:30:00+02:00",
            "2024-04-01T19:00:00-05:00",
        ),
        ("day-first", "14/03/2024 09:30", "02/04/2024 00:00"),
        ("month-first", "3/14/2024 9:30 AM", "4/2/2024 12:00 AM"),
        ("dots", "14.03.2024 09:30", "02.04.2024"),
        ("names", "14 Mar 2024 09:30", "\"April 2, 2024\""),
    ];
    assert_all_read_as_clean(&spellings.map(|(name, first, second)| {
        (
            name,
            EVENTS
                .replace("2024-03-14T09:30:00Z", first)
                .replace("2024-04-02T00:00:00Z", second)
                .into(),
        )
    }));
}

#[test]
fn json_lines_and_arrays_read_as_the_clean_file() {
    let first = r#"{"user":"zo\u00eb","item":"007","kind":"like","time":1710408600,"weight":1.5}"#;
    let second = r#"{"time":"2024-04-02","item":"café","user":"bo","kind":"view","weight":null}"#;
    assert_all_read_as_clean(&[
        ("lines", format!("\u{feff}{first}\r\n\r\n{second}").into()),
        (
            "array",
            format!("[\n  {},\n  {second}\n]\n", first.replace(',', ",\n    ")).into(),
        ),
    ]);
}

#[test]
fn items_users_edges_and_the_schema_share_the_input_layer() {
    let samples = [
        ("--items", "id,title,tags,price\n1,Café €5,a|b,2.5\n"),
        ("--users", "id,town,age\nzoë,Köln,30\n"),
        ("--edges", "user,kind,target\nzoë,follow,renée\n"),
    ];
    for (flag, clean) in samples {
        let messy = clean
            .replace(',', ";")
            .replace('.', ",")
            .replace('\n', "\r\n");
        assert_eq!(
            imported("f", flag, encoding_rs::WINDOWS_1252.encode(&messy).0),
            imported("f", flag, clean),
            "{flag}"
        );
    }
    let desk = Desk::new();
    let schema = "\u{feff}[signals.\"café\"]\r\npolarity = \"negative\"\r\n";
    let utf16: Vec<u8> = schema.encode_utf16().flat_map(u16::to_le_bytes).collect();
    desk.file("s", utf16).ok("import db --schema s");
    assert!(desk.ok("schema db").out.contains("café"));
}

#[test]
fn what_is_ambiguous_or_bad_stops_everything_and_names_the_remedy() {
    let desk = Desk::new();
    desk.file("dates", "item,time\na,03/04/2024\n").fails(
        "import db --events dates",
        1,
        &["--date-order"],
    );
    desk.file("ids", "item,user\n1.2E+18,bo\n").fails(
        "import db --events ids",
        1,
        &["1.2E+18", "--ids"],
    );
    desk.file("marks", "item;weight\na;1,234\n").fails(
        "import db --events marks",
        1,
        &["--decimal"],
    );
    desk.file("bare", "1,2,3\n4,5,6\n")
        .fails("import db --events bare", 1, &["--columns"]);
    desk.file("bad", "item,weight\na,1\nb,heavy\n").fails(
        "import db --events bad",
        1,
        &["bad", "line 3", "weight", "--skip-bad"],
    );
    desk.ok("import db --events bad --skip-bad --dry-run");
    assert!(!desk.path("db").exists());
    desk.ok("import db --events bad --skip-bad");
    assert_eq!(desk.ids("retrieve db"), ["a"]);
}

fn fail_for_want_of_room(desk: &Desk, command: &str) {
    // With the signal ignored, a write past the limit fails as on a full disk. The limit is 3 MiB,
    // in blocks of 512.
    let limited = format!(
        "trap '' XFSZ; ulimit -f 6144; exec '{}' {command}",
        env!("CARGO_BIN_EXE_ebb")
    );
    let stopped = std::process::Command::new("sh")
        .args(["-c", &limited])
        .current_dir(desk.path(""))
        .output()
        .unwrap();
    assert_eq!(stopped.status.code(), Some(1), "{stopped:?}");
    assert!(!String::from_utf8_lossy(&stopped.stderr).contains("Nothing was written"));
}

#[test]
fn an_import_that_a_full_disk_stops_ends_with_each_row_counted_once() {
    const ROWS: u64 = 200_000;
    let desk = Desk::new();
    let rows: String = (0..ROWS)
        .map(|n| format!("an-item-with-a-long-id-{},{}\n", n % 100, 1_700_000_000 + n))
        .collect();
    desk.file("events", format!("item,time\n{rows}"))
        .ok("signal db like other");
    fail_for_want_of_room(&desk, "import db --events events");
    let signals = || desk.json("stats db")["signals"].as_u64().unwrap() - 1;
    assert!((1..ROWS).contains(&signals()));
    let resumed = desk.ok("import db --events events");
    assert!(resumed.err.contains("resuming"));
    assert_eq!(signals(), ROWS);
    assert!(desk.ok("import db --events events").err.contains("--again"));
    assert_eq!(signals(), ROWS);
    desk.ok("verify db");
}

#[test]
fn an_export_imports_unchanged_and_holds_no_formula() {
    let desk = Desk::new();
    let items = r#"{"id":"=1+1","title":"a,=cmd() \u001b[2J","text":"x\ny","creator":"@c","tags":["a|b"],"vector":[0.1,2],"n":-1.5,"zip":"01"}"#;
    desk.file("items", items)
        .file("users", "id,age\nbo,3\n")
        .file("edges", "user,kind,target\nbo,mute,@c\n");
    desk.file("events", EVENTS)
        .ok("import db --items items --users users --edges edges --events events");
    desk.ok("archive db --item 007");
    desk.ok("export db out");
    let files = ["items", "users", "edges", "events"]
        .map(|name| format!("--{name} out/{name}.jsonl"))
        .join(" ");
    desk.ok(&format!("import copy --schema out/schema.toml {files}"));
    let [original, copy] = ["db", "copy"].map(|name| contents(&Db::open(desk.path(name)).unwrap()));
    assert_eq!(original, copy);
    let exported = std::fs::read_to_string(desk.path("out/items.jsonl")).unwrap();
    for cell in exported.split([',', '"', '\n']) {
        assert!(!cell.starts_with(['=', '@']), "{exported}");
    }
}

#[test]
fn a_log_that_has_grown_adds_only_its_new_rows() {
    let desk = Desk::new();
    let mut log = "item,time\n".to_owned();
    let signals = || desk.json("stats db")["signals"].as_u64().unwrap();
    // Some of these keep its length within one power of two, and some do not.
    for (more, total) in [(2, 2), (1, 3), (1, 4), (100, 104), (1, 105), (9000, 9105)] {
        log += &"a,1700000000\n\n,bad\n".repeat(more);
        desk.file("log", &log)
            .ok("import db --events log --skip-bad");
        assert_eq!(signals(), total);
    }
    for (more, total) in [
        ("half-written", 9105),
        (",1700000000", 9106),
        ("\na,1700000000\n", 9107),
    ] {
        log += more;
        desk.file("log", &log)
            .ok("import db --events log --skip-bad");
        assert_eq!(signals(), total);
    }
    desk.file(
        "other",
        "item,time\na,1700000000\nb,1700000000\nc,1700000000\n",
    )
    .ok("import db --events other");
    desk.ok("import db --events log --skip-bad --again");
    assert_eq!(signals(), 2 * 9107 + 3);
}

#[test]
fn a_doubtful_type_loses_no_value_and_is_pointed_out() {
    let desk = Desk::new();
    desk.file(
        "items",
        "id,country,price\na,NA,1\nb,NO,2\nc,NO,3\nd,NO,tbd\n",
    );
    assert!(desk.ok("import db --items items").err.contains("\"tbd\""));
    assert_eq!(desk.ids("retrieve db --filter country=\"NA\""), ["a"]);
}

#[test]
fn an_export_escapes_only_what_starts_a_value() {
    let desk = Desk::new();
    let items = r#"{"id":"-1","title":"Up - a well-known film, -ish @home","text":" =1;+2"}"#;
    desk.file("items", items).ok("import db --items items");
    desk.ok("export db out");
    assert_eq!(
        std::fs::read_to_string(desk.path("out/items.jsonl"))
            .unwrap()
            .trim(),
        r#"{"id":"\u002d1","title":"Up - a well-known film, -ish @home","text":" \u003d1;\u002b2"}"#
    );
}
