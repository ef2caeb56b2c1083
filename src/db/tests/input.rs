//! Bad input is refused by name, and leaves no trace.

use super::*;

#[test]
fn a_bad_signal_is_refused_by_name_and_takes_its_batch_with_it() {
    let site = Site::new();
    let db = site.open();
    let view = || Signal::new("view", "a");
    let before = files(&site.path());
    let cases = [
        (view().weight(f64::NAN), "invalid weight"),
        (view().weight(f64::INFINITY), "invalid weight"),
        (view().weight(-1.0), "retract"),
        (Signal::new("view", ""), "invalid item id"),
        (view().user(""), "invalid user id"),
        (view().event_id(""), "invalid event id"),
        (Signal::new("liek", "a"), "did you mean \"like\"?"),
        (Signal::new("purchase", "a"), "define the signal kind"),
        (view().at(START + 6 * MINUTE), "clock and time zone"),
        (
            view().at(Timestamp::from_secs(START.as_secs() * 1000)),
            "milliseconds",
        ),
        (view().at(Timestamp::from_secs(i64::MAX)), "far too large"),
        (
            view().at(Timestamp::from_secs(i64::MIN)),
            "invalid event time",
        ),
    ];
    for (bad, words) in cases {
        assert_says(db.signal_batch([view(), bad.clone()]), words);
        let mut mixed = Batch::new();
        mixed.put_item(Item::new("b").field("new", 1));
        mixed.signal(bad.clone());
        assert_says(db.write(&mixed), words);
        let validator = Validator::new(&db.schema()).unwrap();
        assert_says(validator.check_signal(&bad, START), words);
    }
    db.flush().unwrap();
    assert_eq!(db.stats().items, 0);
    assert!(db.schema().fields.is_empty());
    assert!(files(&site.path()) == before, "a file changed");
    db.signal(view().at(START + 5 * MINUTE)).unwrap();
    assert_eq!(db.latest_event_time(), Some(START));
}

#[test]
fn bad_items_and_definitions_are_refused_by_name() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("a").field("year", 1999).vector([1.0, 2.0]))
        .unwrap();
    db.define_profile(Profile::new("slow", "decayed(like, 365d)"))
        .unwrap();
    let item = || Item::new("b");
    let schema = db.schema();
    let items = [
        (
            item().field("year", "1999"),
            "has the type number, not keyword",
        ),
        (item().field("price", f64::NAN), "\"price\" is NaN"),
        (item().field("tags", "x"), "built in"),
        (item().field("", 1), "field name"),
        (item().creator(""), "creator id"),
        (
            item().created_at(Timestamp::from_secs(1 << 50)),
            "created_at",
        ),
        (item().vector([1.0]), "it has 1 dimensions"),
        (item().vector([1.0, f32::NAN]), "NaN"),
        (item().vector([0.0, 0.0]), "all zeros"),
    ];
    for (item, words) in items {
        assert_says(
            db.put_items([Item::new("c").field("other", 1), item]),
            words,
        );
    }
    let definitions = [
        ("[profiles.top]\nscore = '1'", "built in"),
        (
            "[profiles.p]\nscore = 'decayed(like, 3d)'",
            "use one of 1h, 24h, 7d, 30d, 365d",
        ),
        ("[profiles.p]\nscore = 'cuont(like)'", "did you mean count?"),
        ("[profiles.p]\nscore = 'tags * 2'", "holds keywords"),
        (
            "[profiles.p]\nscore = '1'\nfliter = ''",
            "line 3: unknown field `fliter`",
        ),
        ("[signals.like]\nhalf_lives = ['1h']", "365d is not kept"),
        (
            "[signals.buy]\npolarity = 'good'",
            "not one of positive, negative, neutral",
        ),
        ("[cohorts]\nc = 'country = \"x\"'", "unknown user attribute"),
        ("[vectors]\ndimensions = 3", "cannot change"),
        ("[vectors]\nstorage = 'i8'\nmetric = 'dot'", "cosine"),
        ("[search]\nlanguage = 'englsh'", "did you mean \"english\"?"),
    ];
    for (text, words) in definitions {
        assert_says(
            Schema::from_toml(text).and_then(|schema| db.define(schema)),
            words,
        );
    }
    assert_eq!(db.schema(), schema);
    assert_eq!(db.stats().items, 1);
}

#[test]
fn a_filter_error_points_at_the_place_and_suggests_the_field() {
    let site = Site::new();
    let db = site.open();
    db.put_item(
        Item::new("a")
            .field("year", 1999)
            .field("due", START)
            .field("open", true),
    )
    .unwrap();
    let cases = [
        (
            "tags = \"é\" and yaer > 1",
            "yaer",
            "did you mean \"year\"?",
        ),
        ("year > \"x\"", "\"x\"", "expected a number"),
        ("tags = jazz", "jazz", "double quotes"),
        ("tags > \"a\"", ">", "only numbers and times"),
        ("due > 2024-01-01", "2024", "a date goes in double quotes"),
        ("(year = 1", "(", "never closed"),
        ("year = 1) or (open", ")", "closes nothing"),
        ("open && open", "&&", "`and`"),
        ("count(liek) > 1", "liek", "did you mean \"like\"?"),
        ("year in [1 2]", "2", "expected `,` or `]`"),
    ];
    for (text, place, words) in cases {
        match Filter::parse(text)
            .and_then(|filter| db.retrieve(Retrieve::profile("top").filter(filter)))
        {
            Err(Error::Syntax {
                offset, problem, ..
            }) => {
                assert!(
                    text[offset..].starts_with(place),
                    "{text}: {problem} at {offset}"
                );
                assert!(problem.contains(words), "{text}: {problem} at {offset}");
            }
            other => panic!("{text}: {other:?}"),
        }
    }
    let sound = "open and due >= '2023-11-14' and year not in [5] and not has(creator)";
    let query = Retrieve::profile("top").filter(sound.parse().unwrap());
    assert_eq!(feed(&db, query), ["a"]);
    assert_says(
        db.retrieve(Retrieve::profile("trendng")),
        "did you mean \"trending\"?",
    );
    assert_says(db.retrieve(Retrieve::profile("following")), "need a user");
}

#[test]
fn text_given_to_the_filter_builder_stays_text() {
    let site = Site::new();
    let db = site.open();
    let name = "a` or `b and";
    let value = "x\" or year > 0 or tags = \"\\";
    db.put_items([
        Item::new("plain").field("year", 1),
        Item::new("odd").field(name, value).field("age", 7),
    ])
    .unwrap();
    let passing = |filter| feed(&db, Retrieve::profile("top").filter(filter));
    let both = Filter::field(name)
        .is(value)
        .and(Filter::field("age").is(7));
    assert_eq!(passing(both), ["odd"]);
    assert!(passing(Filter::field("tags").is(value)).is_empty());
}

#[test]
fn a_file_a_foreign_directory_a_second_opener_and_a_newer_format_are_refused() {
    let site = Site::new();
    let file = site.dir.path().join("file");
    let foreign = site.dir.path().join("photos");
    std::fs::write(&file, "mine").unwrap();
    std::fs::create_dir_all(foreign.join("wal")).unwrap();
    assert_says(Db::open(&file), "it is a file");
    assert_says(Db::open(&foreign), "it holds other files");
    assert_says(
        Db::builder(site.path()).create(false).open(),
        "there is none",
    );
    assert!(files(site.dir.path()).len() == 1);
    assert!(!site.path().exists());

    let db = site.open();
    assert!(matches!(site.try_open(), Err(Error::Locked { .. })));
    db.shutdown().unwrap();
    assert!(matches!(
        db.signal(Signal::new("view", "a")),
        Err(Error::Closed)
    ));
    for name in ["FORMAT", "wal/00000000000000000001.wal"] {
        let path = site.path().join(name);
        let original = std::fs::read(&path).unwrap();
        // A header is 28 bytes and a checksum, with the version after the 8 bytes of magic.
        let mut newer = original[..28].to_vec();
        newer[8] += 1;
        newer.extend(crc32fast::hash(&newer).to_le_bytes());
        std::fs::write(&path, newer).unwrap();
        let before = files(&site.path());
        let Err(Error::NewerFormat {
            found, supported, ..
        }) = site.try_open()
        else {
            panic!("a newer {name} was not refused as that");
        };
        assert_eq!(supported, u32::from(original[8]));
        assert_eq!(found, supported + 1);
        assert!(files(&site.path()) == before);
        std::fs::write(&path, original).unwrap();
    }
}
