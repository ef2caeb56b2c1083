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

#[test]
fn each_size_is_taken_at_its_limit_and_refused_past_it() {
    type Attempt = fn(&Db, usize) -> Result<()>;
    let cases: [(&str, usize, Attempt); 28] = [
        ("item id", 512, |db, n| {
            signal(db, Signal::new("view", text(n)))
        }),
        ("user id", 512, |db, n| {
            signal(db, Signal::new("view", "a").user(text(n)))
        }),
        ("event id", 512, |db, n| {
            signal(db, Signal::new("view", "a").event_id(text(n)))
        }),
        ("name", 128, |db, n| {
            db.define_signal(SignalKind::new(text(n)))
        }),
        ("title", 4096, |db, n| {
            db.put_item(Item::new("a").title(text(n)))
        }),
        ("text", 1 << 20, |db, n| {
            db.put_item(Item::new("a").text(text(n)))
        }),
        ("keyword", 4096, |db, n| {
            db.put_item(Item::new("a").tags([text(n)]))
        }),
        ("keywords", 1024, |db, n| {
            db.put_item(Item::new("a").tags(many(n, |tag| tag)))
        }),
        // Each of the 16 tags takes three bytes more than its text.
        ("field bytes", 65_536, |db, n| {
            db.put_item(Item::new("a").tags((0..16).map(|tag| {
                format!(
                    "{tag:x}{}",
                    text(if tag == 0 { n - 15 * 4096 - 4 } else { 4092 })
                )
            })))
        }),
        ("dimensions", 8192, |db, n| {
            db.put_item(Item::new("a").vector(vec![1.0; n]))
        }),
        ("batch", 63, |db, n| {
            db.put_items(many(n, |id| Item::new(id).text(text(1 << 20))))
        }),
        ("kinds", 256, |db, n| {
            db.define(Schema {
                signals: many(n - 10, SignalKind::new),
                ..Schema::new()
            })
        }),
        ("half-lives", 5, |db, n| {
            db.define_signal(
                SignalKind::new("k").half_lives((1..=n as u32).map(|hours| hours * HOUR)),
            )
        }),
        ("fields", 1024, |db, n| {
            db.define(Schema {
                fields: many(n, |name| (name, FieldType::Number)),
                ..Schema::new()
            })
        }),
        ("attributes", 1024, |db, n| {
            db.define(Schema {
                attributes: many(n, |name| (name, FieldType::Number)),
                ..Schema::new()
            })
        }),
        ("cohorts", 62, |db, n| {
            db.define(Schema {
                cohorts: many(n, |name| (name, Filter::field("a").is(1))),
                ..Schema::new().attribute("a", FieldType::Number)
            })
        }),
        ("profiles", 256, |db, n| {
            db.define(Schema {
                profiles: many(n, |name| Profile::new(name, "1")),
                ..Schema::new()
            })
        }),
        ("pins", 100, |db, n| {
            db.define_profile(Profile::new("p", "1").pins(0..n))
        }),
        ("candidate source", 10_000, |db, n| {
            db.define_profile(Profile::new("p", "1").candidates(Candidates::Newest(n)))
        }),
        ("schema file", 1 << 20, |_, n| {
            Schema::from_toml(&" ".repeat(n)).map(drop)
        }),
        ("expression bytes", 65_536, |db, n| {
            filter(db, format!("id = '{}'", text(n - 7)))
        }),
        ("terms", 128, |db, n| {
            filter(db, vec!["id = 1"; n].join(" or "))
        }),
        ("filter nesting", 32, |db, n| {
            filter(db, format!("{}id = 1", "not ".repeat(n)))
        }),
        ("score nesting", 32, |db, n| {
            db.define_profile(Profile::new(
                "p",
                format!("{}age{}", "(2 + age * ".repeat(n), ")".repeat(n)),
            ))
            .and_then(|()| ask(db, Retrieve::profile("p")))
        }),
        ("exclude list", 100_000, |db, n| {
            ask(db, Retrieve::profile("top").exclude(0..n))
        }),
        ("candidate list", 100_000, |db, n| {
            ask(db, Retrieve::profile("top").candidates(0..n))
        }),
        ("caps", 8, |db, n| {
            db.define(Schema {
                fields: many(n, |name| (name, FieldType::Number)),
                ..Schema::new()
            })?;
            ask(
                db,
                many(n, |name| name)
                    .iter()
                    .fold(Retrieve::profile("top"), |query, name| {
                        query.max_per(name, 1)
                    }),
            )
        }),
        ("series", 100_000, |db, n| {
            db.readings("a").series("view", Step::Day, n).map(drop)
        }),
    ];
    for (what, limit, attempt) in cases {
        let site = Site::new();
        let db = site.open();
        db.signal_batch((0..40).map(|n| Signal::new("view", n)))
            .unwrap();
        let refused = attempt(&db, limit + 1);
        assert!(
            matches!(refused, Err(Error::TooLarge { .. })),
            "{what} past its limit: {refused:?}"
        );
        attempt(&db, limit).unwrap_or_else(|error| panic!("{what} at its limit: {error}"));
        kill(db);
    }
}

#[test]
fn each_range_is_taken_at_its_ends_and_refused_past_them() {
    let site = Site::new();
    let db = site.open();
    let tick = Duration::from_micros(1);
    let view = || Signal::new("view", "a");
    let earliest = "1900-01-01".parse::<Timestamp>().unwrap();
    let latest = "2200-01-01".parse::<Timestamp>().unwrap() - tick;
    let half_life = |length| db.define_signal(SignalKind::new("k").half_lives([length]));
    let at = |time| {
        db.write(
            Batch::new()
                .signal(view())
                .arrived_at(time)
                .position("log", 1),
        )
        .map(drop)
    };
    let created = |time| db.put_item(Item::new("a").created_at(time));
    let open = |change: fn(Builder) -> Builder| {
        change(Db::builder(site.dir.path().join("other")))
            .open()
            .map(drop)
    };
    let cases = [
        (
            signal(&db, view().weight(1e15)),
            signal(&db, view().weight(1e15_f64.next_up())),
        ),
        (
            signal(&db, view().weight(0.0)),
            signal(&db, view().weight(0_f64.next_down())),
        ),
        (
            signal(&db, view().at(START + 5 * MINUTE)),
            signal(&db, view().at(START + 5 * MINUTE + tick)),
        ),
        (at(earliest), at(earliest - tick)),
        (at(latest), at(latest + tick)),
        (created(Timestamp::MIN), created(Timestamp::MIN - tick)),
        (created(Timestamp::MAX), created(Timestamp::MAX + tick)),
        (half_life(MINUTE), half_life(MINUTE - tick)),
        (half_life(36_500 * DAY), half_life(36_500 * DAY + tick)),
        (
            db.define(Schema::new().exploration(0.5)),
            db.define(Schema::new().exploration(0.51)),
        ),
        (
            db.define(Schema::new().text_weights(10, 0, 0)),
            db.define(Schema::new().text_weights(11, 0, 0)),
        ),
        (
            open(|builder| builder.memory_budget(512 << 20)),
            open(|builder| builder.memory_budget((512 << 20) - 1)),
        ),
        (
            open(|builder| builder.signal_writers(256)),
            open(|builder| builder.signal_writers(257)),
        ),
        (
            open(|builder| builder.queue_capacity(1)),
            open(|builder| builder.queue_capacity(0)),
        ),
        (
            open(|builder| builder.max_delay(MINUTE)),
            open(|builder| builder.max_delay(MINUTE + Duration::from_micros(1))),
        ),
        (
            open(|builder| builder.background_io(1 << 20)),
            open(|builder| builder.background_io((1 << 20) - 1)),
        ),
    ];
    for (case, (inside, outside)) in cases.into_iter().enumerate() {
        assert!(
            inside.is_ok()
                && matches!(
                    outside,
                    Err(Error::Invalid { .. } | Error::FutureTime { .. })
                ),
            "case {case}: {inside:?}, {outside:?}"
        );
    }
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
        assert_eq!((page.items.len(), &page.partial[..]), (served, partial));
    }
}

#[test]
fn a_full_dedup_window_refuses_event_ids_until_some_expire() {
    let mut site = Site::new();
    site.config.budget.0 = 4 << 20;
    let db = site.open();
    let with_ids = |ids: std::ops::Range<u32>| {
        db.signal_batch(ids.map(|id| Signal::new("view", "a").event_id(id)))
    };
    // A quarter of the budget, at 48 bytes an id.
    with_ids(0..21_845).unwrap();
    db.checkpoint().unwrap();
    with_ids(21_845..21_846).unwrap();
    assert_says(with_ids(30_000..30_001), "the dedup window is full");
    signal(&db, Signal::new("view", "a")).unwrap();
    site.clock.advance(DAY);
    db.checkpoint().unwrap();
    assert_eq!(
        (db.stats().event_ids, with_ids(0..1).unwrap().applied),
        (0, 1)
    );
}
