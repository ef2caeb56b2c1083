//! Memory, tiers and load.

use super::model::Model;
use super::*;
use crate::runtime::{self, MemoryLevel, Task, TaskOutcome};

/// One round of what the background pools would do.
fn tick(db: &Db) {
    let engine = db.engine();
    for task in engine.take_due_tasks().into_iter().chain([Task::Monitor]) {
        while engine.perform(task) == TaskOutcome::More {}
    }
}

/// All that personal feeds have learned, as far as anyone can see it.
fn learned(db: &Db) -> (Vec<(String, f64)>, Vec<Vec<Hit>>) {
    db.flush().unwrap();
    let pages = (0..10).flat_map(|n| {
        [
            Retrieve::profile("for_you").user(format!("user-{n}")),
            Retrieve::profile("related").item(n),
        ]
    });
    (
        db.stats().weights,
        pages
            .map(|query| db.retrieve(query.limit(30)).unwrap().items)
            .collect(),
    )
}

#[test]
fn overloaded_evicting_and_interrupted_runs_end_as_an_easy_one_does() {
    let run = |between: &dyn Fn(&Site, Db, u32) -> Db| {
        let mut site = Site::new();
        site.config.signal_writers = 2;
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(5, 150, 30);
        for step in 0..200 {
            site.clock.advance(20 * MINUTE);
            drop(
                db.submit_batch(&work.batch(&mut model, db.now(), 80).0)
                    .unwrap(),
            );
            db = between(&site, db, step);
        }
        db.engine().set_load(Load::Normal);
        let learned = learned(&db);
        model.check(&db, db.now()).unwrap();
        assert!(db.stats().examples > 100, "{}", db.stats().examples);
        learned
    };
    let easy = run(&|_, db, _| db.flush().map(|()| db).unwrap());
    assert!(
        easy == run(&|_, db, _| {
            db.engine().set_load(Load::Critical);
            db
        }),
        "overloaded"
    );
    let evicting = run(&|_, db, step| {
        if step % 9 == 0 {
            db.checkpoint().unwrap();
        }
        runtime::evict(&db.engine().state, usize::MAX, || ());
        db
    });
    assert!(easy == evicting, "evicting");
    let interrupted = run(&|site, db, step| match step % 40 {
        13 => site.reopen(db),
        29 => {
            db.engine().barrier().unwrap();
            site.revive(db)
        }
        _ => db,
    });
    assert!(easy == interrupted, "interrupted");
}

#[test]
fn an_evicted_item_keeps_its_place_and_is_promoted_when_read_or_written() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..200).map(|n| Item::new(n).title(format!("title {n}"))))
        .unwrap();
    for n in 0..200 {
        send(&db, "view", n, n % 50 + 1);
    }
    let before = db.retrieve(Retrieve::profile("top")).unwrap();
    assert_eq!(
        {
            runtime::evict(&db.engine().state, usize::MAX, || ());
            db.stats().cold_entries
        },
        0,
        "nothing may be evicted before a checkpoint has it"
    );
    db.checkpoint().unwrap();
    runtime::evict(&db.engine().state, usize::MAX, || ());
    assert_eq!(
        (db.stats().cold_entries, db.stats().memory.signals),
        (400, 0)
    );
    assert_eq!(db.retrieve(Retrieve::profile("top")).unwrap(), before);
    tick(&db);
    assert_eq!(db.stats().cold_entries, 390);
    send(&db, "view", 0, 60);
    assert_eq!(
        (
            db.stats().cold_entries,
            db.signal_count(0, "view", Window::Hour).unwrap()
        ),
        (389, 61)
    );
    assert_eq!(
        feed(&site.reopen(db), Retrieve::profile("top").limit(2)),
        ["0", "149"]
    );
}

#[test]
fn the_slots_of_evicted_entries_are_given_back_though_others_lie_among_them() {
    let site = Site::new();
    let db = site.open();
    let item = |n: u32| Item::new(n).title(format!("{n}"));
    db.put_items((0..20_000).map(item)).unwrap();
    db.checkpoint().unwrap();
    // These cannot be evicted, and each vacates a slot on a thread that then goes quiet.
    db.put_items([7, 19_999].map(item)).unwrap();
    runtime::evict(&db.engine().state, usize::MAX, || ());
    assert_eq!(
        (db.stats().cold_entries, db.stats().memory.metadata),
        (19_998, 2 * 128)
    );
    assert!(
        [7, 8, 19_999]
            .into_iter()
            .all(|n| db.item(n).unwrap() == Some(item(n)))
    );
}

#[test]
fn each_level_of_memory_gets_its_response() {
    let mut site = Site::new();
    site.config.budget.0 = 8 << 20;
    let db = site.open();
    let mut items = 0;
    let mut fill_to = |level: MemoryLevel| {
        while db.stats().memory.level() < level {
            db.signal_batch((items..items + 500).map(|n| Signal::new("view", n)))
                .unwrap();
            items += 500;
            if db.stats().checkpoint_lag > 200_000 {
                db.checkpoint().unwrap();
            }
        }
    };
    // At 80%, idle entries go until a little under it.
    fill_to(MemoryLevel::Evicting);
    tick(&db);
    assert!(
        db.stats().cold_entries > 0
            && (0.55..0.8).contains(&db.stats().memory.share())
            && db.stats().load == Load::Normal,
        "{:?}",
        db.stats()
    );

    // At 90%, what is unsaved is saved so that it can go too.
    fill_to(MemoryLevel::Pressed);
    db.signal_batch((0..20_000).map(|n| Signal::new("view", n)))
        .unwrap();
    let checkpoints = db.stats().checkpoints;
    tick(&db);
    assert!(
        db.stats().memory.level() == MemoryLevel::Roomy && db.stats().checkpoints > checkpoints,
        "{:?}",
        db.stats()
    );

    // At 95% with nothing left to evict, only what exists can be written to.
    while db
        .signal_batch((items..items + 2000).map(|n| Signal::new("view", n)))
        .is_ok()
    {
        items += 2000;
        db.checkpoint().unwrap();
        tick(&db);
    }
    assert!(
        db.stats().memory.share() < 1.0 && db.stats().load == Load::Critical,
        "{:?}",
        db.stats()
    );
    assert_says(db.put_item(Item::new("new")), "the memory budget is full");
    assert_says(
        db.signal(Signal::new("view", 1).user("new")),
        "raise the budget",
    );
    assert_says(
        db.put_item(Item::new(1).vector([1.0])),
        "vectors are refused",
    );
    send(&db, "view", 1, 1);
    assert!(
        db.add_edge(Edge::hide("new", 2)).unwrap()
            && db.signal_count(1, "view", Window::AllTime).unwrap() == 3
    );
    db.shutdown().unwrap();
    site.config.budget.0 = 64 << 20;
    site.open().put_item(Item::new("new")).unwrap();
}

#[test]
fn slow_queries_climb_the_ladder_and_degraded_pages_say_so() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..600).map(|n| Item::new(n).creator("ana")))
        .unwrap();
    let second_of = |millis: u64| {
        for _ in 0..30 {
            db.engine()
                .query_latencies
                .record(Duration::from_millis(millis));
        }
        site.clock.advance(Duration::from_secs(1));
        tick(&db);
        db.stats().load
    };
    let pages = || {
        [
            Retrieve::profile("trending").max_per_creator(1),
            Retrieve::profile("for_you"),
        ]
        .map(|query| {
            db.retrieve(query)
                .map(|page| (page.items.len(), page.partial == [Partial::Load]))
                .unwrap()
        })
    };
    assert_eq!(
        (second_of(1), pages()),
        (Load::Normal, [(1, false), (10, false)])
    );
    assert_eq!(
        (second_of(50), pages()),
        (Load::Elevated, [(1, false), (10, true)])
    );
    assert_eq!(
        (second_of(100), pages()),
        (Load::Degraded, [(10, true), (10, true)])
    );
    assert_eq!(
        (second_of(300), pages()),
        (Load::Critical, [(10, true), (10, true)])
    );

    // Learning waits, and catches up by itself once the load has passed.
    db.signal(Signal::new("like", 1).user("bo")).unwrap();
    assert_eq!(db.stats().learning_lag, 1);
    assert_eq!(
        (0..40)
            .map(|_| second_of(1))
            .position(|load| load == Load::Normal),
        Some(30)
    );
    while db.stats().learning_lag > 0 {
        std::thread::yield_now();
    }
}

#[test]
fn a_burst_that_filled_the_queue_leaves_no_degraded_answers_after_its_flush() {
    let (mut site, disk) = Site::simulated(0);
    site.config.queue_capacity = 16;
    let db = site.open();
    let stalled = disk.stall();
    while db.stats().load != Load::Critical {
        while db.try_submit(Signal::new("view", "a")).is_ok() {}
        tick(&db);
    }
    drop(stalled);
    db.flush().unwrap();
    assert!(
        db.retrieve(Retrieve::profile("for_you"))
            .unwrap()
            .is_complete()
    );
}

#[test]
fn memory_and_disk_level_off_over_ninety_days() {
    let mut site = Site::new();
    site.config.retention = Some(2 * DAY);
    let db = site.open();
    let mut sizes = Vec::new();
    for day in 0..90 {
        for part in 0..3 {
            site.clock.advance(8 * HOUR);
            db.signal_batch((0..600).map(|n| {
                Signal::new("view", n % 200)
                    .user(n % 30)
                    .event_id(format!("{day}-{part}-{n}"))
            }))
            .unwrap();
            db.retrieve(Retrieve::profile("top").window(Window::Day))
                .unwrap();
            tick(&db);
        }
        if day % 15 == 14 {
            db.flush().unwrap();
            sizes.push((
                db.stats().memory.total() - db.stats().memory.caches,
                files(&site.path())
                    .iter()
                    .filter(|(path, _)| !path.ends_with("0.jnl"))
                    .map(|(_, bytes)| bytes.len())
                    .sum::<usize>(),
            ));
        }
    }
    let (memory, disk) = sizes[2];
    let (last_memory, last_disk) = sizes[5];
    assert!(
        last_memory <= memory / 10 * 11 && last_disk <= disk / 10 * 13,
        "{sizes:?}"
    );
    assert_eq!(db.signal_count(7, "view", Window::AllTime).unwrap(), 810);
}

#[test]
fn the_buckets_of_an_item_that_has_gone_quiet_are_freed() {
    let site = Site::new();
    let db = site.open();
    db.signal_batch(
        (0..100).map(|minute| Signal::new("view", "quiet").at(START - minute * MINUTE)),
    )
    .unwrap();
    site.clock.advance(40 * DAY);
    send(&db, "view", "busy", 1);
    assert!(db.stats().memory.signals > 800);
    tick(&db);
    assert_eq!(
        (
            db.stats().memory.signals,
            db.readings("quiet")
                .at(START)
                .count("view", Window::Hour)
                .unwrap()
        ),
        (256, 60)
    );
}

#[test]
fn prometheus_output_has_a_type_for_every_sample() {
    let site = Site::new();
    let db = site.open();
    send(&db, "view", "a", 3);
    let text = db.stats().to_prometheus();
    assert!(
        text.contains("\nebbdb_signals 3\n")
            && text.contains("ebbdb_write_seconds_count 1\n")
            && text.contains("ebbdb_memory_bytes{part=\"signals\"} 128\n"),
        "{text}"
    );
    for (name, value) in text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit_once(' ').unwrap())
    {
        assert!(
            value.parse::<f64>().is_ok()
                && text.contains(&format!(
                    "# TYPE {} ",
                    name.split('{').next().unwrap().trim_end_matches("_count")
                )),
            "{name}"
        );
    }
    // jemalloc may be linked, but it is not this test's allocator, so its counters would mean
    // nothing.
    assert_eq!(db.stats().memory.allocator, None);
}
