//! The `ebb` command's output, exit codes and manners.

use crate::Desk;
use serde_json::json;
use std::io::{BufRead, BufReader, Write};

fn stocked() -> Desk {
    let desk = Desk::new();
    desk.file(
        "items",
        "id,title,creator,tags,year\n1,Modal jazz,ana,jazz,1959\n2,Free \
         jazz\u{1b}[2J,dee,jazz|free,1961\n",
    );
    desk.file(
        "events",
        "user,item,kind,time\nbo,1,like,1700000000\ncy,1,view,1700000000\ncy,2,view,1700000000\n",
    );
    desk.ok("import db --items items --events events");
    desk
}

#[test]
fn json_keeps_its_shape() {
    let desk = stocked();
    let page = desk.json("retrieve db --profile top --window all --user bo --limit 1");
    assert_eq!(
        page["items"],
        json!([{"id": "1", "score": 2.0, "title": "Modal jazz"}])
    );
    assert_eq!(&page["user"], &json!("bo"));
    assert_eq!(&page["complete"], &json!(true));
    let cursor = page["cursor"].as_str().unwrap();
    let next = desk.json(&format!(
        "retrieve db --profile top --window all --user bo --limit 1 --cursor {cursor}"
    ));
    assert_eq!(&next["items"][0]["id"], &json!("2"));
    assert_eq!(&next["cursor"], &json!(null));
    let like = &desk.json("signals db 1 --at latest")["signals"]["like"];
    assert_eq!(
        like["count"],
        json!({"1h": 1, "24h": 1, "7d": 1, "30d": 1, "all": 1})
    );
    assert!((like["decayed"]["24h"].as_f64().unwrap() - 1.0).abs() < 1e-9);
    assert_eq!(
        desk.json("retrieve db --limit 2000")["partial"],
        json!(["limit_clamped"])
    );
    let stats = desk.json("stats db");
    assert_eq!(&stats["items"], &json!(2));
    assert_eq!(&stats["signals"], &json!(3));
    assert_eq!(desk.ids("search db modal"), ["1"]);
    assert_eq!(desk.ids("suggest db mod"), ["1"]);
    desk.file("users", "bo\ncy\n");
    let feeds = desk.ok("retrieve db --profile for_you --users-from users --json");
    assert_eq!(feeds.out.lines().count(), 2);
}

#[test]
fn edits_show_in_the_next_query() {
    let desk = stocked();
    let steps: [(&str, &[&str]); 10] = [
        ("edge db block ana --user bo", &["2"]),
        ("edge db block ana --user bo --undo", &["1", "2"]),
        ("signal db like 2 --user bo", &["2", "1"]),
        ("retract db like 2 --user bo --id undo", &["1", "2"]),
        ("signal db like 2 --user bo", &["2", "1"]),
        ("retract db like 2 --user bo --id undo", &["2", "1"]),
        ("retract db like 2 --user bo", &["1", "2"]),
        ("archive db --item 1", &["2"]),
        ("archive db --item 1 --undo", &["1", "2"]),
        ("delete db --item 2", &["1"]),
    ];
    for (edit, feed) in steps {
        desk.ok(edit);
        assert_eq!(desk.ids("retrieve db --user bo"), feed, "{edit}");
    }
    for line in [
        "erase db --user bo",
        "compact db",
        "backup db copy",
        "verify copy",
        "repair copy",
    ] {
        desk.ok(line);
    }
    assert_eq!(desk.ids("retrieve copy.repaired --user bo --unseen"), ["1"]);
}

#[test]
fn failures_exit_with_1_and_wrong_usage_with_2() {
    let desk = stocked();
    desk.fails("retrieve missing", 1, &["missing"]);
    assert!(!desk.path("missing").exists());
    desk.fails("retrieve db --profile trendng", 1, &["trending"]);
    desk.fails("retrieve db --filter yaer>1", 1, &["year"]);
    desk.fails("retrieve db --limit many", 2, &["--limit"]);
    desk.fails("import db", 2, &["--events"]);
    desk.fails("retrieve db --unseen", 2, &["--user"]);
    desk.fails("signal db like 1 --at 2024", 2, &["2024-01-01"]);
    desk.file("queries", "{\"wanted\":\"jazz\"}").fails(
        "search db --queries-from queries",
        1,
        &["wanted"],
    );
}

#[test]
fn what_has_no_effect_or_a_surprising_one_is_pointed_out() {
    let desk = stocked();
    for (line, words) in [
        ("retrieve db --window 7d", "--profile top"),
        ("retrieve db --profile top --half-life 7d", "no effect"),
        (
            "retrieve db --profile for_you --half-life 7d",
            "--half-life has no effect on for_you",
        ),
        ("retrieve db --seed 3", "--seed has no effect on trending"),
        (
            "search db jazz --profile new --half-life 7d",
            "--half-life has no effect on new",
        ),
        (
            "search db jazz --mode hybrid",
            "--mode hybrid has no effect",
        ),
        ("verify db --memory 1G", "--memory has no effect"),
        ("retrieve db --at 2020-01-01", "later events"),
        ("compact db --retention 1d", "Dropped the events before"),
        ("export db out", "3 signals are no longer"),
    ] {
        assert!(desk.ok(line).err.contains(words), "{line}");
    }
    assert_eq!(
        desk.json("retrieve db --window 7d")["ignored"],
        json!(["window"])
    );
    let windowed = desk.ok("retrieve db --profile best --window 7d");
    assert!(!windowed.err.contains("no effect"));
    let misspelt = desk.run("signal db -", "{\"item\":1,\"usr\":2}\n");
    assert!(misspelt.err.contains("usr"));
}

#[test]
fn tables_pass_on_no_control_characters_and_a_closed_pipe_is_quiet() {
    let desk = stocked();
    for line in [
        "retrieve db",
        "search db free --facet tags",
        "suggest db free",
    ] {
        let table = desk.ok(line).out;
        assert!(table.contains("Free jazz"), "{table:?}");
        assert!(!table.contains('\u{1b}'), "{table:?}");
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = desk.command("retrieve db").stdout(writer).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(output.stderr.is_empty(), "{output:?}");
}

#[test]
fn acknowledged_lines_outlast_an_interrupt_and_a_kill() {
    let desk = Desk::new();
    for (round, signal) in (1..).zip(["-INT", "-TERM", "-KILL"]) {
        let mut child = desk.command("signal db -").spawn().unwrap();
        writeln!(child.stdin.as_ref().unwrap(), r#"{{"item":"a"}}"#).unwrap();
        let acknowledgement = BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        assert_eq!(acknowledgement, r#"{"acked":1}"#);
        let _still_open = child.stdin.take();
        std::process::Command::new("sh")
            .args(["-c", &format!("kill {signal} {}", child.id())])
            .status()
            .unwrap();
        assert!(!child.wait().unwrap().success());
        assert_eq!(desk.json("stats db")["signals"], round);
    }
}

#[test]
fn the_demo_and_the_report_run() {
    let desk = Desk::new();
    desk.ok("demo db");
    assert_eq!(desk.ids("retrieve db").len(), 10);
    let rows: String = (0..600)
        .map(|n| format!("{},{},{}\n", n % 23, n * n % 37, 1_700_000_000 + n * 600))
        .collect();
    desk.file("<b>events", format!("user,item,time\n{rows}"));
    let evaluated = desk.ok("eval --events <b>events --html report");
    assert!(evaluated.out.contains("for_you"));
    let report = std::fs::read_to_string(desk.path("report")).unwrap();
    desk.ok("eval --events <b>events --html again");
    assert_eq!(std::fs::read_to_string(desk.path("again")).unwrap(), report);
    assert!(report.contains("<svg"));
    assert!(!report.contains("<b>events"));
    assert!(desk.ok("completions bash").out.contains("retrieve"));
}

#[test]
fn an_export_imports_with_its_cohort_counts_and_long_integers() {
    let desk = Desk::new();
    desk.file(
        "schema",
        "fields.serial = 'number'\nattributes.region = 'keyword'\ncohorts.north = 'region = \
         \"north\"'",
    );
    // Each id, its serial as the file has it, and the integer that this stands for.
    let serials = [
        ("a", "1152921504606846977", "1152921504606846977"),
        ("b", "\"1,152,921,504,606,846,978\"", "1152921504606846978"),
        ("c", "1152921504606846979.0", "1152921504606846979"),
        ("d", "1152921504606846976", "1152921504606846976"),
        ("e", "\"9,999,999,999,999,999\"", "9999999999999999"),
        ("f", "10000000000000000.0", "10000000000000000"),
        // The exponent's digits are not the number's. This is the float nearest to what is written.
        ("g", "1.2345678901234568e+18", "1234567890123456768"),
    ];
    let rows = serials.map(|(id, written, _)| format!("{id},{written}\n"));
    desk.file("items", format!("id,serial\n{}", rows.concat()));
    desk.file("users", "id,region\nbo,north\ncy,north\ndee,south\n");
    desk.file(
        "events",
        "user,item,time\nbo,a,1700000000\ncy,a,1700000001\ndee,a,1700000002\n",
    );
    desk.ok("import db --schema schema --items items --users users --events events");
    desk.file("moved", "id,region\nbo,south\ndee,north\n")
        .ok("import db --users moved");
    desk.ok("erase db --user cy");
    desk.ok("export db out");
    desk.ok(
        "import copy --schema out/schema.toml --items out/items.jsonl --users out/users.jsonl \
         --events out/events.jsonl",
    );
    for db in ["db", "copy"] {
        assert_eq!(
            desk.json(&format!("retrieve {db} --profile top --cohort north"))["items"][0]["score"],
            2.0
        );
        for (id, _, serial) in serials {
            let found = desk.ids(&format!("retrieve {db} --filter serial={serial}"));
            assert_eq!(found, [id]);
        }
    }
}

#[test]
fn personal_feeds_take_baskets_kinds_and_repeats_and_say_why() {
    let desk = stocked();
    for signal in ["like 3 --user bo", "view 4 --user dan", "view 2 --user dan"] {
        desk.ok(&format!("signal db {signal}"));
    }
    assert_eq!(desk.ids("retrieve db --item 3 --item 4"), ["2", "1"]);
    assert_eq!(desk.ids("retrieve db --item 1 --kind like"), ["3"]);
    let feed = "retrieve db --profile for_you --user dan";
    assert_eq!(desk.ids(feed).len(), 2);
    assert_eq!(desk.ids(&format!("{feed} --allow-repeats")).len(), 4);
    let explained = format!("{feed} --explain --candidates 1");
    assert_eq!(desk.json(&explained)["items"][0]["because"], json!(["2"]));
    assert!(desk.ok(&explained).out.contains("because of 2"));
    let stats = desk.ok("stats db").out;
    assert_eq!(stats.matches("own_count").count(), 1);
}

#[test]
fn eval_judges_next_events_against_item_knn_and_counts_the_items_shown() {
    let desk = Desk::new();
    // Each visitor sees three items in a row, out of forty, and is shown each of them first.
    let mut rows = String::from("user,item,kind,time\n");
    for n in 0..480 {
        let user = n / 3;
        let item = (user * 7 + n % 3) % 40;
        for kind in ["impression", "view"] {
            rows += &format!("{user},{item},{kind},{}\n", 1_700_000_000 + n);
        }
    }
    desk.file("events", rows);
    let judged = desk
        .ok("eval --events events --protocol next-event --json")
        .out;
    let result_of = |profile: &str| {
        let mut lines = judged
            .lines()
            .map(|line| line.parse::<serde_json::Value>().unwrap());
        lines.find(|line| line["profile"] == profile).unwrap()
    };
    let names = ["popularity", "item kNN 5", "for_you"];
    let ndcgs = names.map(|name| result_of(name)["ndcg"].as_f64().unwrap());
    assert!(
        ndcgs[0] < 0.3 && ndcgs[1] > 0.5 && ndcgs[2] > 0.95,
        "{ndcgs:?}"
    );
    assert_eq!(result_of("for_you")["feeds"], json!(160));
    assert_eq!(result_of("for_you")["items_shown"], json!(40));
    assert!(
        desk.ok("eval --events events --protocol next-event --allow-repeats")
            .out
            .contains("own history")
    );
}

#[test]
fn a_page_carries_its_total_facets_and_fields() {
    let desk = stocked();
    let page = desk.json("retrieve db --limit 1 --total --facet tags --fields year,creator");
    assert_eq!(page["total"], 2);
    assert_eq!(page["facets"], json!({"tags": {"jazz": 2, "free": 1}}));
    assert_eq!(
        page["items"][0]["fields"],
        json!({"year": 1959.0, "creator": "ana"})
    );
    assert_eq!(desk.json("search db jazz --limit 1 --total")["total"], 2);

    let years =
        |options: &str| desk.json(&format!("retrieve db {options}"))["facets"]["year"].take();
    let ranges = json!([
        {"from": 1950.0, "to": 1960.0, "count": 1},
        {"from": 1960.0, "to": null, "count": 1},
    ]);
    let all = json!({"min": 1959.0, "max": 1961.0, "ranges": ranges});
    let own_filter = "--filter year<0 --facet-ranges year=1950,1960";
    assert_eq!(
        years(&format!("{own_filter} --facet-ignoring-own-filter year")),
        all
    );
    assert_eq!(
        years("--filter year<0 --facet year"),
        json!({"min": null, "max": null, "ranges": []})
    );
    let table = desk
        .ok("retrieve db --total --fields year --facet-ranges year=1950,1960")
        .out;
    for words in ["1961", "2 in all", "1950 to under 1960", "from 1960"] {
        assert!(table.contains(words), "{table}");
    }
    desk.fails("retrieve db --facet-ranges year=soon", 2, &["year", "soon"]);
}

#[test]
fn an_update_reads_each_value_by_its_field_and_outlasts_an_export() {
    let desk = stocked();
    let set = "--set title=007 --set year=1960 --set tags=a|b --set sale=true --set code=007";
    let notes = desk
        .ok(&format!(
            "update db --item 1 {set} --unset creator --unset yaer"
        ))
        .err;
    assert!(notes.contains("sale is a new field, of the type boolean"));
    assert!(notes.contains("yaer"));
    let fields = "--fields title,year,tags,sale,code,creator";
    assert_eq!(
        desk.json(&format!("retrieve db {fields}"))["items"][0]["fields"],
        json!({"title": "007", "year": 1960.0, "tags": ["a", "b"], "sale": true, "code": "007"})
    );
    desk.fails("update db --item 1", 2, &["--set"]);
    desk.fails("update db --item 1 --set year=soon", 2, &["year", "soon"]);
    desk.fails("update db --item 1 --set year=1 --unset year", 2, &["both"]);
    for (slip, words) in [
        ("year=1,500", "comma"),
        ("year-=1", "new value"),
        ("Year=1", "year"),
        ("code=[1]", "list"),
    ] {
        desk.fails(&format!("update db --item 1 --set {slip}"), 2, &[words]);
    }
    assert!(
        desk.ok("update db --item 1 --set sizes=S|M")
            .err
            .contains("keywords")
    );
    desk.fails("update db --item 9 --set year=1", 1, &["no item"]);

    desk.ok("update db --item 1 --set publish_at=2999-01-01");
    desk.ok("export db out");
    desk.ok("import copy --schema out/schema.toml --items out/items.jsonl");
    assert_eq!(desk.ids("retrieve copy --profile new"), ["2"]);
    assert_eq!(
        desk.ids("retrieve copy --profile new --at 2999-01-02"),
        ["1", "2"]
    );
}

#[test]
fn a_history_follows_merges_and_groups_follow_purges() {
    let desk = stocked();
    desk.ok("edge db follow ana --user cy");
    desk.ok("merge db --user cy --into bo");
    let first = desk.json("history db --user bo --kind view --limit 1 --fields year");
    assert_eq!(first["events"][0]["item"], "2");
    assert_eq!(first["events"][0]["time"], "2023-11-14T22:13:20Z");
    assert_eq!(first["events"][0]["fields"], json!({"year": 1961.0}));
    let cursor = first["cursor"].as_str().unwrap();
    let rest = desk.json(&format!(
        "history db --user bo --kind view --cursor {cursor}"
    ));
    assert_eq!(rest["events"][0]["item"], "1");
    assert_eq!(rest["cursor"], json!(null));
    assert_eq!(desk.ids("retrieve db --user bo --with-signal like"), ["1"]);
    let followers = desk.json("followers db ana");
    assert_eq!(
        (&followers["followers"], &followers["total"]),
        (&json!(["bo"]), &json!(1))
    );

    let top_tags = "groups db tags --profile top --window all";
    assert_eq!(desk.ids(top_tags), ["jazz", "free"]);
    assert_eq!(desk.json(top_tags)["items"][0]["score"], 3.0);
    desk.ok("signal db view 1 --user dee");
    desk.ok("erase db --user bo --with-signals");
    assert_eq!(desk.json(top_tags)["items"][0]["score"], 1.0);
    desk.fails("merge db --user bo --into bo", 2, &["same user"]);
    desk.fails("retrieve db --with-signal like", 2, &["--user"]);
}

#[test]
fn a_profile_takes_parameters_and_can_be_removed() {
    let desk = stocked();
    desk.file(
        "schema",
        "[profiles.mine]\nscore = \"param(sign, 1) * year\"\n",
    );
    desk.ok("import db --schema schema");
    assert_eq!(desk.ids("retrieve db --profile mine"), ["2", "1"]);
    assert_eq!(
        desk.ids("retrieve db --profile mine --param sign=-1"),
        ["1", "2"]
    );
    assert!(
        desk.ok("retrieve db --profile mine --param sing=1")
            .err
            .contains("--param")
    );
    desk.ok("undefine db --profile mine");
    desk.fails("retrieve db --profile mine", 1, &["mine"]);
    desk.fails("undefine db --cohort north", 1, &["no cohort"]);
}

#[test]
fn the_next_command_finishes_a_merge_that_was_interrupted() {
    let desk = Desk::new();
    let db = ebbdb::Db::open(desk.path("db")).unwrap();
    let view = |item| ebbdb::Signal::new("view", item).user("visitor");
    db.signal_batch((0..20_000).map(view)).unwrap();
    let mut merge = ebbdb::Batch::new();
    merge.merge_users("visitor", "bo");
    db.submit_batch(&merge).unwrap().wait().unwrap();
    db.shutdown().unwrap();
    let viewed = desk.json("retrieve db --user bo --with-signal view --total");
    assert_eq!(viewed["total"], 20_000);
}

#[test]
fn a_search_shows_what_matches_as_text_and_takes_its_fields_from_a_schema_file() {
    let desk = Desk::new();
    let item =
        r#"{"id":"1","title":"Modal\u001b[2J jazz","text":"Café jazz, live","label":"Blue"}"#;
    desk.file(
        "items",
        format!("{item}\n{}\n", r#"{"id":"2","title":"Modul"}"#),
    );
    desk.file(
        "schema",
        "[search]\nsynonyms = [['azure', 'blue']]\nfields = { label = 2 }",
    );
    desk.ok("import db --items items --schema schema");
    assert_eq!(desk.ids("search db azure"), ["1"]);
    assert_eq!(desk.ids("search db modal"), ["1", "2"]);
    assert_eq!(desk.ids("search db modal --no-typos"), ["1"]);
    assert_eq!(desk.ids("suggest db modal --no-typos"), ["1"]);
    assert_eq!(desk.ids("search db modul,blue --every-word"), ["1"]);

    let printed = desk.ok("search db jazz --highlight").out;
    assert!(printed.contains("text: Café [jazz], live") && !printed.contains('\u{1b}'));
    let page = desk.json("search db jazz --snippet-bytes 11");
    let expected =
        r#"{"field":"text","text":"jazz, live","ranges":[[0,4]],"start":6,"has_more":false}"#;
    assert_eq!(page["items"][0]["highlights"][1].to_string(), expected);
}

#[test]
fn scores_that_are_zero_only_with_age_suggest_the_latest_time() {
    let desk = Desk::new();
    desk.file("items", "id,title,tags\na,Apple,fruit\n")
        .file("events", "item,time\na,1990-01-01\n")
        .ok("import db --items items --events events");
    let suggests = |command: &str| desk.ok(command).err.contains("--at latest");
    for command in [
        "retrieve db",
        "retrieve db --json",
        "retrieve db --profile top --window 7d",
        "groups db tags",
        "search db apple --profile trending",
        "suggest db ap",
        "signals db a",
    ] {
        assert!(suggests(command), "{command}");
        assert!(!suggests(&format!("{command} --at latest")), "{command}");
    }
    for command in [
        "retrieve db --profile top",
        "retrieve db --exclude a",
        "search db apple",
    ] {
        assert!(!suggests(command), "{command}");
    }
}

#[test]
fn a_formula_ranks_without_being_saved_and_keeps_the_rest_of_a_named_profile() {
    let desk = Desk::new();
    desk.file("items", "id,title,price\na,Mug,1\nb,Mug,2\nc,Mug,3\n");
    desk.file(
        "schema",
        "profiles.cheap = { score = '0 - price', filter = 'price < 3' }",
    );
    desk.ok("import db --items items --schema schema");
    assert_eq!(desk.ids("retrieve db --formula price"), ["c", "b", "a"]);
    assert_eq!(desk.ids("search db mug --formula -price"), ["a", "b", "c"]);
    assert_eq!(
        desk.ids("retrieve db --profile cheap --formula price"),
        ["b", "a"]
    );
    assert_eq!(desk.ids("retrieve db --profile cheap"), ["a", "b"]);
    desk.fails(
        "retrieve db --profile top --formula price",
        2,
        &["no custom profile"],
    );
}
