//! Each limit in `docs/limits.md`, from just inside and from just outside.

use super::*;

fn text(len: usize) -> String {
    "x".repeat(len)
}

fn ask(db: &Db, query: Retrieve) -> Result<()> {
    db.retrieve(query).map(drop)
}

fn filter(db: &Db, text: String) -> Result<()> {
    ask(db, Retrieve::profile("top").filter(Filter::parse(&text)?))
}

fn many<T>(count: usize, make: impl Fn(String) -> T) -> Vec<T> {
    (0..count).map(|n| make(format!("n{n}"))).collect()
}

fn signal(db: &Db, signal: Signal) -> Result<()> {
    db.signal(signal).map(drop)
}

/// Checks that `attempt` is refused with a size just over `limit`, and taken with one of `limit`.
fn assert_limit(what: &str, limit: usize, attempt: fn(&Db, usize) -> Result<()>) {
    let site = Site::new();
    let db = site.open();
    db.signal_batch((0..40).map(|n| Signal::new("view", n)))
        .unwrap();
    let past = attempt(&db, limit + 1);
    let is_refused = matches!(past, Err(Error::TooLarge { .. }));
    assert!(is_refused, "{what} past its limit: {past:?}");
    let at = attempt(&db, limit);
    assert!(at.is_ok(), "{what} at its limit: {at:?}");
    kill(db);
}

#[test]
fn each_size_in_a_write_is_taken_at_its_limit_and_refused_past_it() {
    assert_limit("item id", 512, |db, n| {
        signal(db, Signal::new("view", text(n)))
    });
    assert_limit("user id", 512, |db, n| {
        signal(db, Signal::new("view", "a").user(text(n)))
    });
    assert_limit("event id", 512, |db, n| {
        signal(db, Signal::new("view", "a").event_id(text(n)))
    });
    assert_limit("title", 4096, |db, n| {
        db.put_item(Item::new("a").title(text(n)))
    });
    assert_limit("text", 1 << 20, |db, n| {
        db.put_item(Item::new("a").text(text(n)))
    });
    assert_limit("keyword", 4096, |db, n| {
        db.put_item(Item::new("a").tags([text(n)]))
    });
    assert_limit("keywords", 1024, |db, n| {
        db.put_item(Item::new("a").tags(many(n, |tag| tag)))
    });
    assert_limit("field bytes", 65_536, |db, n| {
        // A tag takes three bytes more than its text, which starts with one digit.
        let tag_of = |digit: u32, bytes: usize| format!("{digit:x}{}", text(bytes - 4));
        let mut tags = vec![tag_of(0, n - 15 * 4096)];
        tags.extend((1..16).map(|digit| tag_of(digit, 4096)));
        db.put_item(Item::new("a").tags(tags))
    });
    assert_limit("dimensions", 8192, |db, n| {
        db.put_item(Item::new("a").vector(vec![1.0; n]))
    });
    assert_limit("batch", 63, |db, n| {
        db.put_items(many(n, |id| Item::new(id).text(text(1 << 20))))
    });
}

fn numeric_fields(count: usize) -> Schema {
    Schema {
        fields: many(count, |name| (name, FieldType::Number)),
        ..Schema::new()
    }
}

#[test]
fn each_size_in_a_schema_is_taken_at_its_limit_and_refused_past_it() {
    assert_limit("name", 128, |db, n| {
        db.define_signal(SignalKind::new(text(n)))
    });
    assert_limit("kinds", 256, |db, n| {
        let built_in = 10;
        db.define(Schema {
            signals: many(n - built_in, SignalKind::new),
            ..Schema::new()
        })
    });
    assert_limit("half-lives", 5, |db, n| {
        let half_lives = (1..=n as u32).map(|hours| hours * HOUR);
        db.define_signal(SignalKind::new("k").half_lives(half_lives))
    });
    assert_limit("fields", 1024, |db, n| db.define(numeric_fields(n)));
    assert_limit("attributes", 1024, |db, n| {
        db.define(Schema {
            attributes: many(n, |name| (name, FieldType::Number)),
            ..Schema::new()
        })
    });
    assert_limit("cohorts", 62, |db, n| {
        db.define(Schema {
            cohorts: many(n, |name| (name, Filter::field("a").is(1))),
            ..Schema::new().attribute("a", FieldType::Number)
        })
    });
    assert_limit("profiles", 256, |db, n| {
        db.define(Schema {
            profiles: many(n, |name| Profile::new(name, "1")),
            ..Schema::new()
        })
    });
    assert_limit("pins", 100, |db, n| {
        db.define_profile(Profile::new("p", "1").pins(0..n))
    });
    assert_limit("candidate source", 10_000, |db, n| {
        db.define_profile(Profile::new("p", "1").candidates(Candidates::Newest(n)))
    });
    assert_limit("schema file", 1 << 20, |_, n| {
        Schema::from_toml(&" ".repeat(n)).map(drop)
    });
    assert_limit("score nesting", 32, |db, n| {
        let score = format!("{}age{}", "(2 + age * ".repeat(n), ")".repeat(n));
        db.define_profile(Profile::new("p", score))?;
        ask(db, Retrieve::profile("p"))
    });
}

#[test]
fn each_size_in_a_query_is_taken_at_its_limit_and_refused_past_it() {
    assert_limit("expression bytes", 65_536, |db, n| {
        filter(db, format!("id = '{}'", text(n - "id = ''".len())))
    });
    assert_limit("terms", 128, |db, n| {
        filter(db, vec!["id = 1"; n].join(" or "))
    });
    assert_limit("filter nesting", 32, |db, n| {
        filter(db, format!("{}id = 1", "not ".repeat(n)))
    });
    assert_limit("exclude list", 100_000, |db, n| {
        ask(db, Retrieve::profile("top").exclude(0..n))
    });
    assert_limit("candidate list", 100_000, |db, n| {
        ask(db, Retrieve::profile("top").candidates(0..n))
    });
    assert_limit("caps", 8, |db, n| {
        db.define(numeric_fields(n))?;
        let mut query = Retrieve::profile("top");
        for field in many(n, |name| name) {
            query = query.max_per(&field, 1);
        }
        ask(db, query)
    });
    assert_limit("series", 100_000, |db, n| {
        db.readings("a").series("view", Step::Day, n).map(drop)
    });
}

/// Checks that `attempt` takes the end of a range, and refuses the first value past it.
#[track_caller]
fn assert_range_ends<T>(end: T, past: T, attempt: impl Fn(T) -> Result<()>) {
    attempt(end).unwrap();
    let error = attempt(past).unwrap_err();
    let is_refusal = matches!(error, Error::Invalid { .. } | Error::FutureTime { .. });
    assert!(is_refusal, "{error:?}");
}

#[test]
fn each_range_is_taken_at_its_ends_and_refused_past_them() {
    let site = Site::new();
    let db = site.open();
    let tick = Duration::from_micros(1);
    let view = || Signal::new("view", "a");
    let earliest = "1900-01-01".parse::<Timestamp>().unwrap();
    let latest = "2200-01-01".parse::<Timestamp>().unwrap() - tick;
    let weight = |weight| signal(&db, view().weight(weight));
    assert_range_ends(1e15, 1e15_f64.next_up(), weight);
    assert_range_ends(0.0, 0_f64.next_down(), weight);
    let ahead = |by| signal(&db, view().at(START + by));
    assert_range_ends(5 * MINUTE, 5 * MINUTE + tick, ahead);
    let arrival = |time| {
        let mut batch = Batch::new();
        batch.signal(view()).arrived_at(time).position("log", 1);
        db.write(&batch).map(drop)
    };
    assert_range_ends(earliest, earliest - tick, arrival);
    assert_range_ends(latest, latest + tick, arrival);
    let created = |time| db.put_item(Item::new("a").created_at(time));
    assert_range_ends(Timestamp::MIN, Timestamp::MIN - tick, created);
    assert_range_ends(Timestamp::MAX, Timestamp::MAX + tick, created);

    let half_life = |length| db.define_signal(SignalKind::new("k").half_lives([length]));
    assert_range_ends(MINUTE, MINUTE - tick, half_life);
    assert_range_ends(36_500 * DAY, 36_500 * DAY + tick, half_life);
    assert_range_ends(0.5, 0.51, |share| {
        db.define(Schema::new().exploration(share))
    });
    assert_range_ends(10, 11, |title| {
        db.define(Schema::new().text_weights(title, 0, 0))
    });

    let builder = || Db::builder(site.dir.path().join("other"));
    let open = |builder: Builder| builder.open().map(drop);
    assert_range_ends(512 << 20, (512 << 20) - 1, |bytes| {
        open(builder().memory_budget(bytes))
    });
    assert_range_ends(256, 257, |count| open(builder().signal_writers(count)));
    assert_range_ends(1, 0, |count| open(builder().queue_capacity(count)));
    assert_range_ends(MINUTE, MINUTE + tick, |delay| {
        open(builder().max_delay(delay))
    });
    assert_range_ends(1 << 20, (1 << 20) - 1, |rate| {
        open(builder().background_io(rate))
    });
    assert_eq!(
        site.reopen(db).item("a").unwrap().unwrap().created_at,
        Some(Timestamp::MAX)
    );
}

#[test]
fn a_limit_over_a_thousand_is_clamped_and_says_so() {
    let site = Site::new();
    let db = site.open();
    db.signal_batch((0..1100).map(|n| Signal::new("view", n)))
        .unwrap();
    for (limit, served, partial) in [
        (0, 0, &[][..]),
        (1000, 1000, &[]),
        (1001, 1000, &[Partial::LimitClamped]),
        (usize::MAX, 1000, &[Partial::LimitClamped]),
    ] {
        let page = db.retrieve(Retrieve::profile("top").limit(limit)).unwrap();
        assert_eq!(page.items.len(), served);
        assert_eq!(&page.partial[..], partial);
    }
}
