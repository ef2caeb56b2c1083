//! Memory, tiers and load.

use super::model::Model;
use super::*;
use crate::runtime::{MemoryLevel, Task, TaskOutcome};

/// One round of what the background pools would do.
fn tick(db: &Db) {
    let engine = db.engine();
    for task in engine.take_due_tasks().into_iter().chain([Task::Monitor]) {
        while engine.perform(task) == TaskOutcome::More {}
    }
}

/// All that personal feeds have learned, as far as anyone can see it.
#[derive(PartialEq)]
struct Learned {
    weights: Vec<(String, f64)>,
    pages: Vec<Vec<Hit>>,
}

/// Submits a fixed workload, with `between` run after each step, and gives what was learned.
fn learned_with(between: impl Fn(&Site, Db, u32) -> Db) -> Learned {
    let mut site = Site::new();
    site.config.signal_writers = 2;
    let mut db = site.open();
    let mut model = Model::default();
    let mut work = workload(5, 150, 30);
    for step in 0..200 {
        site.clock.advance(20 * MINUTE);
        let batch = work.batch(&mut model, db.now(), 80);
        // Where the steps of a large merge or purge fall among other writes is part of the log.
        if batch.hands_over() {
            db.write(&batch).unwrap();
        } else {
            let _ticket = db.submit_batch(&batch).unwrap();
        }
        db = between(&site, db, step);
    }
    db.engine().set_load(Load::Normal);
    db.flush().unwrap();
    let mut pages = Vec::new();
    for n in 0..10 {
        let for_you = Retrieve::profile("for_you").user(format!("user-{n}"));
        pages.push(hits(&db, for_you.limit(30)));
        pages.push(hits(&db, Retrieve::profile("related").item(n).limit(30)));
    }
    model.check(&db, db.now()).unwrap();
    let stats = db.stats();
    assert!(stats.examples > 100, "{}", stats.examples);
    Learned {
        weights: stats.weights,
        pages,
    }
}

#[test]
fn overloaded_evicting_and_interrupted_runs_end_as_an_easy_one_does() {
    let easy = learned_with(|_, db, _| {
        db.flush().unwrap();
        db
    });
    let overloaded = learned_with(|_, db, _| {
        db.engine().set_load(Load::Critical);
        db
    });
    assert!(easy == overloaded, "overloaded");
    let evicting = learned_with(|_, db, step| {
        if step % 9 == 0 {
            db.checkpoint().unwrap();
        }
        evict_all(&db);
        db
    });
    assert!(easy == evicting, "evicting");
    let interrupted = learned_with(|site, db, step| match step % 40 {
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
    // Nothing may be evicted before a checkpoint has it.
    evict_all(&db);
    assert_eq!(db.stats().cold_entries, 0);
    db.checkpoint().unwrap();
    evict_all(&db);
    assert_eq!(db.stats().cold_entries, 400);
    assert_eq!(db.stats().memory.signals, 0);
    assert_eq!(db.retrieve(Retrieve::profile("top")).unwrap(), before);
    tick(&db);
    // The page read ten titles, and the top-k cache that was made after it two more.
    assert_eq!(db.stats().cold_entries, 388);
    send(&db, "view", 0, 60);
    assert_eq!(db.stats().cold_entries, 387);
    assert_eq!(db.signal_count(0, "view", Window::Hour).unwrap(), 61);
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
    evict_all(&db);
    assert_eq!(db.stats().cold_entries, 19_998);
    assert_eq!(db.stats().memory.metadata, 2 * 128);
    for n in [7, 8, 19_999] {
        assert_eq!(db.item(n).unwrap(), Some(item(n)));
    }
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
    let stats = db.stats();
    assert!(stats.cold_entries > 0);
    assert!((0.55..0.8).contains(&stats.memory.share()), "{stats:?}");
    assert_eq!(stats.load, Load::Normal);

    // At 90%, what is unsaved is saved so that it can go too.
    fill_to(MemoryLevel::Pressed);
    db.signal_batch((0..20_000).map(|n| Signal::new("view", n)))
        .unwrap();
    let checkpoints = db.stats().checkpoints;
    tick(&db);
    assert_eq!(
        db.stats().memory.level(),
        MemoryLevel::Roomy,
        "{:?}",
        db.stats()
    );
    assert!(db.stats().checkpoints > checkpoints, "{:?}", db.stats());

    // At 95% with nothing left to evict, only what exists can be written to.
    while db
        .signal_batch((items..items + 2000).map(|n| Signal::new("view", n)))
        .is_ok()
    {
        items += 2000;
        db.checkpoint().unwrap();
        tick(&db);
    }
    assert!(db.stats().memory.share() < 1.0, "{:?}", db.stats());
    assert_eq!(db.stats().load, Load::Critical, "{:?}", db.stats());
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
    assert!(db.add_edge(Edge::hide("new", 2)).unwrap());
    assert_eq!(total(&db, 1, "view"), 3);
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
    let page = |query: Retrieve| db.retrieve(query).unwrap();
    for (millis, load) in [
        (1, Load::Normal),
        (50, Load::Elevated),
        (100, Load::Degraded),
        (300, Load::Critical),
    ] {
        assert_eq!(second_of(millis), load);
        let personal = page(Retrieve::profile("for_you"));
        assert_eq!(personal.items.len(), 10);
        assert_eq!(personal.partial == [Partial::Load], load > Load::Normal);
        let capped = page(Retrieve::profile("trending").max_per_creator(1));
        let drops_caps = load >= Load::Degraded;
        assert_eq!(capped.items.len(), if drops_caps { 10 } else { 1 });
        assert_eq!(capped.partial == [Partial::Load], drops_caps);
    }

    // Learning waits, and catches up by itself once the load has passed.
    db.signal(Signal::new("like", 1).user("bo")).unwrap();
    assert_eq!(db.stats().learning_lag, 1);
    let seconds_to_recover = (0..40).position(|_| second_of(1) == Load::Normal);
    assert_eq!(seconds_to_recover, Some(30));
    wait_until("the learner catches up", || db.stats().learning_lag == 0);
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
    let mut memory_bytes = Vec::new();
    let mut disk_bytes = Vec::new();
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
            let memory = db.stats().memory;
            memory_bytes.push(memory.total() - memory.caches);
            let mut files = files(&site.path());
            // fjall's journal is allocated ahead, and never written.
            files.retain(|path, _| !path.ends_with("0.jnl"));
            disk_bytes.push(files.values().map(Vec::len).sum::<usize>());
        }
    }
    // Day 90 against day 45.
    assert!(
        memory_bytes[5] <= memory_bytes[2] / 10 * 11,
        "{memory_bytes:?}"
    );
    assert!(disk_bytes[5] <= disk_bytes[2] / 10 * 13, "{disk_bytes:?}");
    assert_eq!(total(&db, 7, "view"), 810);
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
    assert_eq!(db.stats().memory.signals, 256);
    assert_eq!(
        db.readings("quiet")
            .at(START)
            .count("view", Window::Hour)
            .unwrap(),
        60
    );
}

#[test]
fn an_unused_index_is_kept_for_three_days_however_many_others_are_built() {
    let site = Site::new();
    let db = site.open();
    send(&db, "view", "a", 1);
    let has_index = || {
        let column =
            crate::state::ColumnKey::net_decayed(crate::model::DAY, crate::state::Scope::ALL);
        db.engine().indexes.has_column(column)
    };
    feed(&db, Retrieve::profile("trending"));
    tick(&db);
    for hour in 1..=75 {
        for _ in 0..4 {
            // This builds a column each time.
            site.clock.advance(15 * MINUTE);
            feed(&db, Retrieve::profile("top").window(Window::Hour));
        }
        tick(&db);
        match hour {
            ..=70 => assert!(has_index(), "hour {hour}"),
            74.. => assert!(!has_index(), "hour {hour}"),
            _ => {}
        }
    }
}

#[test]
fn prometheus_output_has_a_type_for_every_sample() {
    let site = Site::new();
    let db = site.open();
    send(&db, "view", "a", 3);
    let text = db.stats().to_prometheus();
    assert!(text.contains("\nebbdb_signals 3\n"), "{text}");
    assert!(text.contains("ebbdb_write_seconds_count 1\n"), "{text}");
    assert!(
        text.contains("ebbdb_memory_bytes{part=\"signals\"} 128\n"),
        "{text}"
    );
    for sample in text.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = sample.rsplit_once(' ').unwrap();
        assert!(value.parse::<f64>().is_ok(), "{sample}");
        let name = series.split('{').next().unwrap();
        let metric = name.trim_end_matches("_count");
        assert!(text.contains(&format!("# TYPE {metric} ")), "{sample}");
    }
    // jemalloc may be linked, but it is not this test's allocator, so its counters would mean
    // nothing.
    assert_eq!(db.stats().memory.allocator, None);
}
