//! Second tries: each row counts once, or the import stops and says so.

use super::rows_of;
use crate::Desk;

const HEADER: &str = "user,item,time\n";

/// Events of the user `u`, each an item and a day of January 2020, such as `a1`.
fn log(events: &str) -> String {
    let row = |event: &str| format!("u,{},2020-01-{:0>2}\n", &event[..1], &event[1..]);
    HEADER.to_owned() + &events.split(' ').map(row).collect::<String>()
}

fn signals(desk: &Desk) -> u64 {
    desk.json("stats db")["signals"].as_u64().unwrap()
}

/// A database of `first`, with `second` in the file `f`.
fn after(first: &str, second: &str) -> Desk {
    let desk = Desk::new();
    desk.file("f", first).ok("import db --events f --skip-bad");
    desk.file("f", second);
    desk
}

#[test]
fn a_corrected_or_overlapping_file_adds_only_what_is_new() {
    for (first, second, total) in [
        ("a1 bx c3", "a1 b2 c3", 3),
        ("a1 b2 c3", "b2 c3 d4", 4),
        ("a1 b2 c3", "c3 d3 e4", 5),
        ("a1 b2 c3", "c3 a1", 3),
        ("b2 c3", "a1 b2 c3 d4", 4),
        ("a1 a1 bx c3", "a1 a1 a1 b2 c3", 5),
    ] {
        let desk = after(&log(first), &log(second));
        assert!(desk.ok("import db --events f").err.contains("are left out"));
        assert_eq!(signals(&desk), total, "{second}");
    }
}

#[test]
fn a_file_with_changed_rows_stops_and_says_how_to_start_anew() {
    for second in ["a1 x2 c3", "a1 b3 c3 d4"] {
        let desk = after(&log("a1 b2 c3"), &log(second));
        desk.fails(
            "import db --events f",
            1,
            &["--overlap skip", "new database"],
        );
        assert_eq!(signals(&desk), 3);
    }
}

#[test]
fn rows_with_no_user_or_no_time_need_to_be_told() {
    for (first, second) in [
        (
            "item,time\na,2020-01-01\nb,x\nc,2020-01-03\n",
            "item,time\na,2020-01-01\nb,2020-01-02\nc,2020-01-03\n",
        ),
        (
            "user,item,weight\nu,a,1\nu,b,x\nu,c,1\n",
            "user,item,weight\nu,a,1\nu,b,2\nu,c,1\n",
        ),
    ] {
        for (choice, total) in [("skip", 3), ("keep", 5)] {
            let desk = after(first, second);
            desk.fails(
                "import db --events f",
                1,
                &["count twice", "--overlap skip"],
            );
            desk.ok(&format!("import db --events f --overlap {choice}"));
            assert_eq!(signals(&desk), total);
        }
    }
}

#[test]
fn rows_that_are_alike_by_chance_all_count() {
    // One log, cut in two in the middle of a day.
    let desk = after(&log("a1 b2 c2"), &log("b2 d2 e3 e3"));
    desk.ok("import db --events f");
    assert_eq!(signals(&desk), 7);

    // The logs of two servers.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut shard = || {
        let row = |_| format!("i{},2020-01-0{}\n", rng.u32(..50), rng.u32(1..4));
        "item,time\n".to_owned() + &(0..1000).map(row).collect::<String>()
    };
    let desk = after(&shard(), &shard());
    assert!(desk.ok("import db --events f").err.contains("by chance"));
    assert_eq!(signals(&desk), 2000);
}

#[test]
fn event_ids_say_which_rows_are_new() {
    let with_ids = |rows: &str| format!("id,item,time\n{}", rows.replace(' ', ",2020-01-01\n"));
    let desk = after(&with_ids("1,a 2,b "), &with_ids("2,b 3,b "));
    desk.ok("import db --events f");
    assert_eq!(signals(&desk), 3);
    desk.file("f", with_ids("1,x 2,y "))
        .fails("import db --events f", 1, &["line 2", "--map id="]);
    desk.ok("import db --events f --map id=");
    assert_eq!(signals(&desk), 5);
}

#[test]
fn another_mapping_of_an_imported_file_says_how_to_get_a_right_database() {
    let desk = Desk::new();
    desk.file("e", "item,stars\na,5\n")
        .file("i", "id,label\na,Apple\n")
        .ok("import db --events e --items i --kind like");
    desk.fails(
        "import db --events e --kind like --map weight=stars",
        1,
        &["new database"],
    );
    desk.fails("import db --items i --map title=label", 1, &["--again"]);
    assert!(
        desk.ok("import db --events e --kind like")
            .err
            .contains("new database")
    );
    // The kind has no bearing on items.
    desk.file("more", "item\nb\n")
        .ok("import db --events more --items i --kind share");
    assert_eq!(signals(&desk), 2);
}

#[test]
fn overlapping_windows_of_any_log_add_up_to_it() {
    let mut rng = fastrand::Rng::with_seed(2);
    for round in 0..4 {
        let mut times: Vec<u32> = (0..300).map(|_| rng.u32(..100)).collect();
        times.sort_unstable();
        let row = |&time: &u32| {
            (
                time,
                format!(
                    "u{},i{},{}\n",
                    rng.u32(..3),
                    rng.u32(..3),
                    1_700_000_000 + time
                ),
            )
        };
        let rows: Vec<(u32, String)> = times.iter().map(row).collect();
        let window = |from: u32, to: u32| {
            let within = rows.iter().filter(|(time, _)| (from..to).contains(time));
            within.fold(HEADER.to_owned(), |text, (_, row)| text + row)
        };
        let whole = Desk::new();
        whole
            .file("all", window(0, 100))
            .ok("import db --events all");

        let desk = Desk::new();
        desk.file("a", window(0, rng.u32(40..50)))
            .file("b", window(rng.u32(20..35), rng.u32(75..90)))
            .file("c", window(rng.u32(55..70), 100));
        let commands: &[&str] = [
            &["a b c"][..],
            &["a", "b", "c"],
            &["a", "a b", "a b c"],
            &["c a b --overlap skip"],
        ][round];
        for files in commands {
            desk.ok(&format!("import db --events {files}"));
        }
        assert_eq!(rows_of(&desk, "events"), rows_of(&whole, "events"));
    }
}

#[test]
fn a_file_with_a_whole_column_changed_stops() {
    let first = log("a1 b2 c3");
    for second in [
        first.replace("2020-", "2019-"),
        first.replace("u,", "v,"),
        first
            .replace("user,", "kind,user,")
            .replace("\nu,", "\nlike,u,"),
    ] {
        let desk = after(&first, &second);
        desk.fails("import db --events f", 1, &["row for row", "new database"]);
        desk.ok("import db --events f --overlap keep");
        assert_eq!(signals(&desk), 6);
    }
    after(&first, &log("a4 b5 c6")).ok("import db --events f");
    // Each day's counts list the same items.
    let day = |day: u32| format!("item,time,weight\na,2020-01-0{day},1\nb,2020-01-0{day},2\n");
    after(&day(1), &day(2)).ok("import db --events f");
}

#[test]
fn a_file_that_joins_earlier_ones_adds_only_what_is_new() {
    let desk = after(&log("a1 b2"), &log("c2 d3"));
    desk.ok("import db --events f");
    desk.file("all", log("a1 b2 c2 d3 e4"))
        .ok("import db --events all");
    assert_eq!(signals(&desk), 5);
}

#[test]
fn a_row_that_was_imported_unfinished_counts_once() {
    let desk = after("item,weight\na,1", "item,weight\na,12\nb,1\n");
    assert!(
        desk.ok("import db --events f")
            .err
            .contains("still being written")
    );
    assert_eq!(signals(&desk), 2);
}

#[test]
fn ids_that_are_reused_or_renumbered_neither_lose_rows_nor_double_them() {
    let first = "id,user,item,time\n1,u,a,2020-01-01\n2,v,b,2020-01-02\n";
    for (rows, remedy) in [
        ("2,w,c,2020-05-01\n3,x,d,2020-05-02\n", "--map id="),
        ("1,u,a,2020-05-01\n", "--map id="),
        ("1,u,a,2020-01-01\n2,v,c,2020-01-02\n", "--map id="),
        ("3,u,a,2020-01-01\n4,v,b,2020-01-02\n", "--overlap skip"),
    ] {
        after(first, &format!("id,user,item,time\n{rows}")).fails(
            "import db --events f",
            1,
            &[remedy],
        );
    }
    // An application has sent these already, without ids or with other times.
    let desk = after(&log("a1"), first);
    desk.ok("signal db view b --user v --id 2 --at 2020-01-02T00:00:05Z");
    desk.ok("import db --events f");
    assert_eq!(signals(&desk), 2);

    let desk = Desk::new();
    desk.file("a", "id,item,time\n1,a,2020-01-01\n2,a,2020-01-02\n")
        .file("b", "id,item,time\n2,a,2020-01-02\n3,a,2020-01-02\n");
    desk.ok("import db --events a b");
    assert_eq!(signals(&desk), 3);
}

#[test]
fn only_options_that_change_a_file_count_against_it() {
    let desk = Desk::new();
    desk.file("e", "item,weight\na,\"1,500\"\n")
        .file("i", "id,notes\na,x\n")
        .ok("import db --events e --decimal point");
    desk.ok("import db --events e --decimal point --items i --ignore notes");
    desk.fails("import db --events e --decimal comma", 1, &["new database"]);
}

#[test]
fn an_interrupted_folder_that_has_changed_counts_each_row_once() {
    let rows = |range: std::ops::Range<u64>| {
        "item\n".to_owned()
            + &range
                .map(|n| format!("an-item-with-a-long-id-{}\n", n / 100))
                .collect::<String>()
    };
    let desk = Desk::new();
    desk.file("a", rows(0..100_000))
        .file("b", rows(100_001..200_000))
        .file("c", "item\nlate\n")
        .ok("signal db like other");
    super::fail_for_want_of_room(&desk, "import db --events a b");
    desk.fails(
        "import db --events a b c",
        1,
        &["interrupted", "--overlap skip"],
    );
    desk.ok("import db --events a b");
    desk.ok("import db --events a b c");
    assert_eq!(signals(&desk), 200_001);
}
