//! Parquet, zstd and zip, several files for one role, and the formats that are refused.

use super::{EVENTS, assert_all_read_as_clean, rows_of};
use crate::Desk;
use std::io::Write;

const EVENTS_PARQUET: &[u8] = include_bytes!("../../cases/events.parquet");
const ITEMS_PARQUET: &[u8] = include_bytes!("../../cases/items.parquet");

fn zipped(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, contents) in files {
        zip.start_file(*name, zip::write::SimpleFileOptions::default())
            .unwrap();
        zip.write_all(contents).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn folder(desk: &Desk, files: &[(&str, &str)]) {
    for (name, contents) in files {
        std::fs::create_dir_all(desk.path(name).parent().unwrap()).unwrap();
        desk.file(name, contents);
    }
}

#[test]
fn parquet_zstd_and_zip_read_as_the_clean_file() {
    let compressed = zstd::encode_all(EVENTS.as_bytes(), 1).unwrap();
    assert_all_read_as_clean(&[
        ("parquet", EVENTS_PARQUET.into()),
        (
            "zip",
            zipped(&[
                ("README.md", b"Hello"),
                ("__MACOSX/._e", b"\0"),
                ("d/e", EVENTS.as_bytes()),
            ]),
        ),
        ("parquet-in-zip", zipped(&[("e", EVENTS_PARQUET)])),
        ("zstd-in-zip", zipped(&[("e", &compressed)])),
        ("zstd", compressed),
    ]);
}

#[test]
fn the_types_of_parquet_keep_their_values() {
    let desk = Desk::new();
    desk.file("f", ITEMS_PARQUET).ok("import db --items f");
    let first = r#"id=00000000-0000-0000-0000-000000000001 title=Café tags:["a, b","c"] created_at=2020-01-02 vector:[0.1,0.2] active:true attrs.colour=red maker.name=x price:12.5 seen=2024-01-01T01:02:03Z stock=9223372036854775807"#;
    let second = "id=00000000-0000-0000-0000-000000000002 title=null price:-0.05";
    assert_eq!(rows_of(&desk, "items"), [first, second]);
    desk.fails(
        "import other --items f --map created_at=title",
        1,
        &["f row 1", "\"title\""],
    );
}

#[test]
fn a_damaged_file_is_refused_without_a_panic() {
    let mut rng = fastrand::Rng::with_seed(4);
    let compressed = zstd::encode_all(EVENTS.as_bytes(), 1).unwrap();
    let desk = Desk::new();
    for whole in [
        ITEMS_PARQUET,
        &compressed,
        &zipped(&[("e", EVENTS.as_bytes())]),
    ] {
        desk.file("f", &whole[..whole.len() / 2])
            .fails("import db --items f", 1, &["f"]);
        for _ in 0..60 {
            let mut damaged = whole.to_vec();
            damaged[rng.usize(..whole.len())] ^= 1 << rng.u8(..8);
            let ran = desk
                .file("f", damaged)
                .run("import db --items f --dry-run", "");
            assert!(
                matches!(ran.code, Some(0 | 1)) && !ran.err.contains("panicked"),
                "{}",
                ran.err
            );
        }
    }
}

#[test]
fn other_formats_are_refused_by_name() {
    let mut tar = vec![0; 512];
    tar[257..262].copy_from_slice(b"ustar");
    for (name, contents) in [
        ("xlsx", zipped(&[("xl/workbook.xml", b"")])),
        ("tar", zstd::encode_all(&tar[..], 1).unwrap()),
        ("Avro", b"Obj\x01".into()),
        ("bzip2", b"BZh91AY&SY".into()),
        ("SQLite", b"SQLite format 3\0".into()),
        ("XML", b"<?xml version=\"1.0\"?>\n<id>".into()),
        ("SQL", b"-- A dump\nINSERT INTO items VALUES (1);".into()),
        ("packed twice", zstd::encode_all(EVENTS_PARQUET, 1).unwrap()),
    ] {
        Desk::new()
            .file("f", contents)
            .fails("import db --items f", 1, &[name]);
    }
}

#[test]
fn files_of_events_are_merged_in_time_order() {
    // Only the first of a user's likes counts, which shows the order of writing.
    let desk = Desk::new();
    desk.file("schema", "[signals.like]\nonce_per_user = true\n")
        .file("late", "user,item,time\nu,a,2020-01-03\nu,b,2020-01-02\n")
        .file("early", "{\"user\":\"u\",\"item\":\"a\",\"ts\":\"2020-01-01\"}\n{\"user\":\"u\",\"item\":\"b\",\"ts\":\"2020-01-04\"}")
        .ok("import db --schema schema --kind like --events late early --events late");
    assert_eq!(
        rows_of(&desk, "events"),
        [
            "item=a kind=like time=2020-01-01 user=u",
            "item=b kind=like time=2020-01-02 user=u"
        ]
    );
    desk.ok("import --events late other");
    assert_eq!(desk.json("stats other")["signals"], 2);
}

#[test]
fn a_folder_gives_its_partitions_and_later_only_its_new_files() {
    let desk = Desk::new();
    let part = "user,item\nu,a\n";
    folder(
        &desk,
        &[
            ("log/kind=like/date=2020-01-01/0.csv", part),
            ("log/kind=skip/date=2020-01-01/0.csv", part),
            ("log/_SUCCESS", ""),
            ("log/empty.json", ""),
        ],
    );
    desk.ok("import db --events log");
    folder(&desk, &[("log/kind=like/date=2020%2F01%2F02/0.csv", part)]);
    desk.ok("import db --events log");
    desk.ok("import db --events log");
    let rows = [
        "item=a kind=like time=2020-01-01 user=u",
        "item=a kind=like time=2020-01-02 user=u",
        "item=a kind=skip time=2020-01-01 user=u",
    ];
    assert_eq!(rows_of(&desk, "events"), rows);
}

#[test]
fn every_role_takes_several_files() {
    let desk = Desk::new();
    folder(
        &desk,
        &[
            ("i/1", "id,size\na,40\n"),
            ("i/2", "id,size\nb,XL\n"),
            ("u/1", "id\nbo\n"),
            ("u/2", "id\ncy\n"),
        ],
    );
    desk.file(
        "e",
        zipped(&[
            ("1", b"user,kind,target\nbo,follow,x\n"),
            ("2", b"user,kind,target\ncy,mute,x\n"),
        ]),
    );
    desk.ok("import db --items i --users u --edges e");
    assert_eq!(rows_of(&desk, "items"), ["id=a size=40", "id=b size=XL"]);
    assert_eq!(rows_of(&desk, "users"), ["id=bo", "id=cy"]);
    assert_eq!(rows_of(&desk, "edges").len(), 2);
}

#[test]
fn a_whole_data_set_does_not_pass_for_one_role() {
    let desk = Desk::new();
    desk.file(
        "set.zip",
        zipped(&[
            ("set/movies.csv", b"movieId,title\n007,A\n"),
            ("set/ratings.csv", EVENTS.as_bytes()),
        ]),
    );
    desk.fails(
        "import db --events set.zip",
        1,
        &["not alike", "set.zip/set/movies.csv"],
    );
    desk.fails(
        "import db --events set.zip/rating.csv",
        1,
        &["only set/movies.csv, set/ratings.csv"],
    );
    desk.ok("import db --events set.zip/ratings.csv --items set.zip/set/movies.csv");
    assert_eq!(desk.json("stats db")["signals"], 2);
}

#[test]
fn several_overlapping_files_that_a_full_disk_stops_end_with_each_row_counted_once() {
    let rows = |range: std::ops::Range<u64>| {
        let row = |n: u64| {
            format!(
                "u,an-item-with-a-long-id-{},{}\n",
                n % 100,
                1_700_000_000 + n / 7
            )
        };
        "user,item,time\n".to_owned() + &range.map(row).collect::<String>()
    };
    let desk = Desk::new();
    desk.file("a", rows(0..7_000))
        .file("b", rows(700..140_000))
        .file("c", rows(70_000..200_000))
        .ok("import db --events a");
    super::fail_for_want_of_room(&desk, "import db --events b c");
    assert!(desk.ok("import db --events b c").err.contains("resuming"));
    desk.ok("import db --events c");
    assert_eq!(desk.json("stats db")["signals"], 200_000);
}
