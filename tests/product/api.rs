//! A program that uses the whole public API.
//!
//! **Add to this file, and never edit what is here.** If it stops compiling or passing, users'
//! programs have too.

use ebbdb::*;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

const NOW: Timestamp = Timestamp::from_secs(1_700_000_000);
const HOUR: Duration = Duration::from_secs(3600);

fn filled() -> Result<(Db, tempfile::TempDir)> {
    let dir = tempfile::tempdir().unwrap();
    let builder: Builder = Db::builder(dir.path().join("db"))
        .create(true)
        .clock(ManualClock::new(NOW));
    let builder = builder
        .memory_budget(1 << 30)
        .retention(1000 * HOUR)
        .dedup_window(HOUR)
        .max_delay(Duration::from_millis(5));
    let builder = builder
        .queue_capacity(1000)
        .checkpoint_interval(HOUR)
        .background_io(1 << 30)
        .query_budget(HOUR);
    let db = builder
        .load_shedding(false)
        .signal_writers(1)
        .query_executors(1)
        .materializers(1)
        .indexers(1)
        .open()?;
    let schema = Schema::new()
        .field("year", FieldType::Number)
        .attribute("region", FieldType::Keyword);
    let schema = schema
        .language("english")
        .text_weights(2, 1, 1)
        .exploration(0.0)
        .freeze_weights(false);
    db.define(
        schema
            .vector_dimensions(2)
            .vector_metric(Metric::Cosine)
            .vector_storage(VectorStorage::F32),
    )?;
    let item = Item::new("a")
        .title("Modal jazz")
        .text("words")
        .creator("ana")
        .tags(["jazz"])
        .vector([1.0, 0.0]);
    db.put_item(
        item.created_at(NOW - HOUR)
            .expires_at(NOW + HOUR)
            .field("year", 1959)
            .field("live", true),
    )?;
    db.put_items([Item::new("b")
        .title("Free jazz")
        .creator("dee")
        .vector(vec![0.0, 1.0])
        .field("year", 1961.0)])?;
    db.put_user(User::new("bo").attribute("region", "north"))?;
    db.define_cohort("north", Filter::field("region").is("north"))?;
    db.signal(
        Signal::new("like", "a")
            .user("bo")
            .at(NOW)
            .weight(2.0)
            .event_id("e"),
    )?;
    db.signal_batch([Signal::new("view", "a"), Signal::new("view", "b")])?;
    db.flush().map(|()| (db, dir))
}

#[test]
fn values() -> Result<()> {
    fn shareable<T: Send + Sync + std::fmt::Debug + 'static>() {}
    let _ = [
        shareable::<Db>,
        shareable::<Error>,
        shareable::<Ticket<Page>>,
        shareable::<Batch>,
        shareable::<Retrieve>,
    ];
    let _ = [
        shareable::<Search>,
        shareable::<Suggest>,
        shareable::<Schema>,
        shareable::<Stats>,
        shareable::<Validator>,
    ];
    let _pinned = Db::builder("unopened").wal_core(0).writer_cores([0]);

    assert_eq!(
        [
            Id::from(7_u64),
            7_u32.into(),
            7_i64.into(),
            7.into(),
            String::from("7").into()
        ],
        ["7"; 5]
    );
    assert_eq!(Id::from(&Id::from("x")).as_str(), "x");
    assert_eq!(
        Timestamp::from_millis(2000),
        Timestamp::from_micros(2_000_000)
    );
    assert_eq!(
        (
            Timestamp::from(SystemTime::UNIX_EPOCH).as_micros(),
            NOW.as_secs()
        ),
        (0, 1_700_000_000)
    );
    assert_eq!(NOW.to_string().parse::<Timestamp>()?, NOW);
    assert_eq!(parse_duration(&format_duration(HOUR))?, HOUR);
    let clock = ManualClock::new(NOW);
    clock.set(NOW - HOUR);
    clock.advance(HOUR);
    assert_eq!(Clock::now(&clock), NOW);
    assert!(
        [
            Window::Hour,
            Window::Day,
            Window::Week,
            Window::Month,
            Window::AllTime
        ]
        .iter()
        .all(|it| Window::ALL.contains(it))
    );
    assert_eq!(Window::Week.to_string().parse::<Window>()?, Window::Week);

    let values = [
        Value::Keyword("k".into()),
        Value::Keywords(vec!["k".into()]),
        Value::Number(1.0),
        Value::Boolean(true),
        Value::Time(NOW),
    ];
    assert_eq!(
        values,
        ["k".into(), ["k"].into(), 1.into(), true.into(), NOW.into()]
    );
    let types = [
        FieldType::Keyword,
        FieldType::Keywords,
        FieldType::Number,
        FieldType::Boolean,
        FieldType::Time,
    ];
    assert_eq!(values.map(|value| value.field_type()), types);
    let _ = (
        [Metric::Dot, Metric::L2],
        [VectorStorage::F16, VectorStorage::I8],
        [Polarity::Negative, Polarity::Neutral],
    );
    let _ = (
        [Durability::Batched, Durability::Eventual],
        [
            Candidates::All,
            Candidates::Following,
            Candidates::Newest(1),
        ],
    );
    let _ = (
        [Load::Elevated, Load::Degraded, Load::Critical],
        [Stage::Candidates, Stage::Diversity],
        Step::Day,
    );
    let _ = [
        Partial::DepthReached,
        Partial::OutOfTime(Stage::Scoring),
        Partial::Load,
        Partial::Indexing,
        Partial::Retention,
        Partial::OutOfTime(Stage::Facets),
    ];
    let _ = (
        Retrieve::profile("top").short_cursor(),
        Search::text("jazz").short_cursor(),
    );
    let _ = |page: Page| -> (Vec<Stage>, Option<QueryPlan>) { (page.finished_stages(), page.plan) };
    let _ = |plan: QueryPlan| -> (String, Vec<&'static str>, u64) {
        (plan.to_string(), plan.methods, plan.examined)
    };
    let _ = |facet: Facet| -> (bool, bool) { (facet.is_exact, facet.has_more) };
    let _ = |stats: Stats| -> u64 { stats.unlinked_vectors };

    let signal = Signal::new("view", "a");
    assert_eq!(
        (signal.kind(), signal.weight, signal.time),
        ("view", 1.0, None::<Timestamp>)
    );
    let _: (Id, Option<Id>, Option<Id>) = (signal.item, signal.user, signal.event_id);
    let edges = [
        Edge::follow("u", "t"),
        Edge::block("u", "t"),
        Edge::mute("u", "t"),
        Edge::hide("u", "t"),
    ];
    assert_eq!(
        edges,
        [
            EdgeKind::Follow,
            EdgeKind::Block,
            EdgeKind::Mute,
            EdgeKind::Hide
        ]
        .map(|kind| Edge::new("u", kind, "t"))
    );
    let _: (&Id, EdgeKind, &Id) = (&edges[0].user, edges[0].kind, &edges[0].target);
    Ok(())
}

#[test]
fn writes() -> Result<()> {
    let (db, _dir) = filled()?;
    let ticket: Ticket<Receipt> = db.submit(Signal::new("view", "a"))?;
    assert!(ticket.wait_for(HOUR) && ticket.is_done());
    assert_eq!(ticket.wait()?.applied, 1_usize);
    assert_eq!(
        tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(db.try_submit(Signal::new("view", "a"))?)?
            .applied,
        1
    );
    assert!(
        db.retract("like", "a", "bo")?
            && db.archive_item("b")?
            && db.restore_item("b")?
            && db.delete_item("b")?
    );
    assert!(
        db.add_edge(Edge::follow("bo", "ana"))?
            && db.remove_edge(Edge::follow("bo", "ana"))?
            && db.erase_user("bo")?
    );

    let mut batch = Batch::new();
    batch
        .define(Schema::new())
        .put_item(Item::new("c"))
        .put_user(User::new("cy"))
        .signal(Signal::new("like", "c").user("cy"));
    batch
        .retract("like", "c", "cy")
        .archive_item("c")
        .restore_item("c")
        .delete_item("c");
    batch
        .add_edge(Edge::mute("cy", "ana"))
        .remove_edge(Edge::mute("cy", "ana"))
        .erase_user("cy")
        .arrived_at(NOW);
    let mut validator = Validator::new(&db.schema())?;
    validator.check(&batch, db.now())?;
    validator.check_signal(&Signal::new("view", "a"), NOW)?;
    let _: Schema = validator.schema();
    db.set_replica_of(Some("log"))?;
    assert!(batch.len() == 11 && db.write(batch.position("log", 5))?.applied > 0);
    assert_eq!(db.submit_batch(&batch)?.wait()?.applied, 0);
    assert_eq!(
        (db.position("log")?, db.replica_of()),
        (Some(5_u64), Some("log".to_owned()))
    );
    batch.clear();
    assert!(
        batch.is_empty()
            && matches!(db.write(&batch), Err(Error::Replica { log, .. }) if log == "log")
    );
    Ok(())
}

#[test]
fn definitions() -> Result<()> {
    let (db, _dir) = filled()?;
    let kind = SignalKind::new("tip")
        .polarity(Polarity::Positive)
        .half_lives([24 * HOUR])
        .durability(Durability::Immediate);
    db.define_signal(kind.clone().once_per_user(true))?;
    let profile = Profile::new("front", "decayed(view) + 5 * count(tip, 24h)")
        .candidates(Candidates::Trending(100));
    let profile = profile
        .filter(Filter::parse("year > 1900")?)
        .pins(["b"])
        .max_per_creator(2)
        .creator_discount(true);
    db.define_profile(profile.clone())?;
    assert_eq!(db.retrieve(Retrieve::profile("front"))?.items[0].id, "b");
    db.define(
        Schema::new()
            .signal(kind.clone())
            .profile(profile.clone())
            .cohort("south", "region = \"south\"".parse()?),
    )?;
    let schema = Schema::from_toml(&db.schema().to_toml())?;
    assert_eq!(
        (schema.profiles, schema.cohorts.len()),
        (vec![profile.clone()], 2)
    );
    let _: (Vec<SignalKind>, [Vec<(String, FieldType)>; 2]) =
        (schema.signals, [schema.fields, schema.attributes]);
    let _: (String, Polarity, Vec<Duration>, Durability, bool) = (
        kind.name,
        kind.polarity,
        kind.half_lives,
        kind.durability,
        kind.once_per_user,
    );
    let _: ([String; 2], Candidates, Option<Filter>) = (
        [profile.name, profile.score],
        profile.candidates,
        profile.filter,
    );
    let _: (Vec<Id>, Option<usize>, bool) = (
        profile.pins,
        profile.max_per_creator,
        profile.creator_discount,
    );
    Ok(())
}

#[test]
fn queries() -> Result<()> {
    let (db, _dir) = filled()?;
    let year: fn() -> Operand = || Filter::field("year");
    let filter = year()
        .exists()
        .and(year().at_least(1900))
        .and(year().at_most(2000))
        .and(year().above(0))
        .and(year().below(3000));
    let filter = filter
        .and(!year().one_of([1, 2]))
        .or(Filter::count("view", Window::Day).above(9));
    let filter = filter
        .or(Filter::decayed("view", HOUR).above(9))
        .or(Filter::newer_than(HOUR).and(Filter::older_than(HOUR)));
    macro_rules! common {
        ($query:expr) => {
            $query
                .user("cy")
                .limit(1)
                .at(NOW)
                .half_life(HOUR)
                .filter(filter.clone())
                .exclude(["z"])
                .unseen()
                .budget(HOUR)
        };
    }
    macro_rules! ordered {
        ($query:expr) => {
            common!($query)
                .window(Window::Day)
                .seed(1)
                .max_per_creator(1)
                .max_per("tags", 1)
                .creator_discount(true)
                .mmr(0.1)
                .explain()
        };
    }
    let query = ordered!(Retrieve::profile("trending").candidates(["a", "b"]));
    let page: Page = db.retrieve(query.clone())?;
    let hit: &Hit = &page.items[0];
    assert!(
        page.is_complete() && hit.id == "a" && hit.score > 0.0 && hit.title() == Some("Modal jazz")
    );
    let term: &Contribution = &hit.explanation[0];
    let _: (&String, f64, Option<f64>, Duration) =
        (&term.name, term.value, term.weight, page.elapsed);
    assert_eq!(page.load, Load::Normal);
    assert_eq!(
        db.retrieve_async(query.cursor(page.cursor.unwrap()))?
            .wait()?
            .items[0]
            .id,
        "b"
    );
    assert_eq!(
        db.retrieve(Retrieve::profile("top").cohort("north").limit(usize::MAX))?
            .partial,
        [Partial::LimitClamped]
    );
    let profiles =
        "trending top new hot best controversial rising following shuffle for_you".split(' ');
    let queries = profiles
        .map(|name| Retrieve::profile(name).user("bo"))
        .chain([Retrieve::profile("related").item("a")]);
    assert_eq!(
        db.retrieve_batch(queries)
            .into_iter()
            .collect::<Result<Vec<Page>>>()?
            .len(),
        11
    );

    let page = db
        .search(ordered!(Search::text("jazz").profile("trending").facet("tags")).cohort("north"))?;
    let facet: &Facet = &page.facets[0];
    assert_eq!(
        (facet.field.as_str(), &facet.counts),
        ("tags", &vec![("jazz".to_owned(), 1_u64)])
    );
    assert_eq!(db.search(Search::vector([0.0, 1.0]))?.items[0].id, "b");
    assert_eq!(
        db.search_async(Search::hybrid("modal", [1.0, 0.0]))?
            .wait()?
            .items[0]
            .id,
        "a"
    );
    let found: Suggestion = db
        .suggest(common!(Suggest::prefix("mod")).cohort("north"))?
        .items
        .remove(0);
    assert!(found.text == "Modal jazz" && !found.is_tag && found.item == "a" && found.score > 0.0);
    Ok(())
}

#[test]
fn reads() -> Result<()> {
    let (db, _dir) = filled()?;
    assert_eq!(
        (
            db.signal_count("a", "like", Window::Hour)?,
            db.velocity("a", "like", Window::Hour)?
        ),
        (1_u64, 1.0_f64)
    );
    assert!((db.decayed_score("a", "like", HOUR)? - 2.0).abs() < 1e-9);
    let later: Readings<'_> = db.readings("a").at(NOW + 2 * HOUR);
    assert_eq!(
        (
            later.count("like", Window::Day)?,
            later.velocity("like", Window::Hour)?
        ),
        (1, 0.0)
    );
    assert!(
        (later.decayed_score("like", HOUR)? - 0.5).abs() < 1e-9
            && later.smoothed_velocity("like", HOUR)? > 0.0
    );
    let series: Vec<(Timestamp, u64)> = later.series("like", Step::Hour, 3)?;
    assert_eq!((series[0].1, db.latest_event_time()), (1, Some(NOW)));
    let item: Item = db.item("a")?.unwrap();
    let user: User = db.user("bo")?.unwrap();
    let _: ([Id; 2], [Option<String>; 2], Option<Id>) =
        ([item.id, user.id], [item.title, item.text], item.creator);
    let _: (Vec<String>, [Option<Timestamp>; 2], Option<Vec<f32>>) =
        (item.tags, [item.created_at, item.expires_at], item.vector);
    let _: [BTreeMap<String, Value>; 2] = [item.fields, user.attributes];
    Ok(())
}

#[test]
fn operations() -> Result<()> {
    let (db, dir) = filled()?;
    db.checkpoint().and_then(|()| db.compact())?;
    let stats: Stats = db.stats();
    assert!((stats.items, stats.signals) == (2_u64, 3_u64) && !stats.to_prometheus().is_empty());
    let _: [u64; 5] = [
        stats.users,
        stats.learning_lag,
        stats.indexing_lag,
        stats.checkpoint_lag,
        stats.checkpoints,
    ];
    let _: ([u64; 4], [usize; 2]) = (
        [
            stats.syncs,
            stats.event_ids,
            stats.cold_entries,
            stats.examples,
        ],
        [stats.queued_writes, stats.queued_queries],
    );
    let _: (Option<Timestamp>, Load, Option<Error>) =
        (stats.latest_event, stats.load, stats.failure);
    let _: Vec<(String, f64)> = stats.weights;
    let [latency, _]: [Percentiles; 2] = [stats.query_latency, stats.write_latency];
    let _: (u64, [Duration; 3]) = (latency.count, [latency.p50, latency.p99, latency.p999]);
    let memory: Memory = stats.memory;
    let _: [usize; 7] = [
        memory.total(),
        memory.budget,
        memory.ids,
        memory.signals,
        memory.metadata,
        memory.users,
        memory.personal,
    ];
    let _: ([usize; 5], Option<usize>) = (
        [
            memory.dedup,
            memory.indexes,
            memory.search,
            memory.caches,
            memory.queues,
        ],
        memory.allocator,
    );

    let mut batch = Batch::new();
    db.export(|exported| {
        match exported {
            Exported::Item {
                item,
                archived: false,
                ..
            } => batch.put_item(*item),
            Exported::User(user) => batch.put_user(user),
            Exported::Edge(edge) => batch.add_edge(edge),
            Exported::Signal(signal) => batch.signal(signal),
            _ => &mut batch,
        };
        Ok::<(), Error>(())
    })?;
    assert_eq!(batch.len(), 6);
    let copy = dir.path().join("copy");
    db.backup(&copy)?;
    let faults: Vec<Error> = Db::verify(&copy)?;
    let losses: Vec<Loss> = Db::repair(&copy, dir.path().join("repaired"))?;
    let losses: Vec<(String, Error)> = losses
        .into_iter()
        .map(|loss| (loss.what, loss.cause))
        .collect();
    assert!(faults.is_empty() && losses.is_empty());
    assert_eq!(
        Db::open(&copy)?.signal_count("a", "like", Window::AllTime)?,
        1
    );
    db.clone().shutdown()?;
    assert!(matches!(
        db.signal(Signal::new("view", "a")),
        Err(Error::Closed)
    ));
    Ok(())
}

#[test]
fn errors() {
    fn own<T>(_: T) {}
    let error = Filter::parse("(").unwrap_err();
    assert!(matches!(error, Error::Syntax { .. }));
    own::<Box<dyn std::error::Error + Send + Sync>>(error.clone().into());
    match error {
        Error::Invalid { what, problem, .. } => own::<(&str, String)>((what, problem)),
        Error::TooLarge {
            what, size, limit, ..
        } => own::<(&str, usize, usize)>((what, size, limit)),
        Error::Unknown {
            what,
            name,
            suggestion,
            ..
        } => own::<(&str, String, Option<String>)>((what, name, suggestion)),
        Error::FutureTime {
            time, now, hint, ..
        } => own::<(Timestamp, Timestamp, &str)>((time, now, hint)),
        Error::Syntax {
            offset,
            problem,
            excerpt,
            ..
        } => own::<(usize, String, String)>((offset, problem, excerpt)),
        Error::Cursor { problem, .. } => own::<&str>(problem),
        Error::Locked { path, .. } => own::<PathBuf>(path),
        Error::NotADatabase { path, problem, .. } => own::<(PathBuf, &str)>((path, problem)),
        Error::NewerFormat {
            path,
            found,
            supported,
            ..
        } => own::<(PathBuf, u32, u32)>((path, found, supported)),
        Error::Damaged {
            path,
            offset,
            problem,
            ..
        } => own::<(PathBuf, Option<u64>, String)>((path, offset, problem)),
        Error::Io {
            action,
            path,
            cause,
            ..
        } => own::<(&str, PathBuf, std::io::ErrorKind)>((action, path, cause.kind())),
        Error::Poisoned { cause, .. } => own::<Error>(*cause),
        Error::Panicked {
            thread, message, ..
        } => own::<(String, String)>((thread, message)),
        Error::Overloaded { what, remedy, .. } => own::<(&str, &str)>((what, remedy)),
        Error::Broker { problem, .. } => own::<String>(problem),
        Error::ReplicaStopped {
            position, problem, ..
        } => own::<(u64, String)>((position, problem)),
        Error::TimedOut { what, .. } => own::<&str>(what),
        _ => {}
    }
}

#[cfg(feature = "nats")]
#[test]
fn replicas() -> Result<()> {
    use ebbdb::nats::{Link, Replica, Status};
    let _running = |replica: Replica| -> Result<()> {
        let position: u64 = replica
            .write(&Batch::new())?
            .max(replica.publish(&Batch::new())?.wait()?);
        let status: Status = replica.status();
        let _: ([u64; 4], Duration) = (
            [status.applied, status.head, status.lag(), status.refused],
            status.delay,
        );
        let _: (bool, Option<Error>) = (status.connected, status.failure);
        replica.wait_for(position)?.wait()
    };
    let link = Link::new("", "no name")
        .copies(3)
        .timeout(HOUR)
        .adopt(true)
        .token("t")
        .password("u", "p");
    let link = link
        .credentials_file("c")
        .root_certificates("r")
        .client_certificate("c", "k");
    assert!(matches!(
        Replica::start(&filled()?.0, link),
        Err(Error::Invalid { .. })
    ));
    Ok(())
}

#[test]
fn relations() -> Result<()> {
    let (db, _dir) = filled()?;
    let follow = Edge::follow("new", "ana");
    db.try_submit_batch(
        Batch::new()
            .add_edge(follow.clone())
            .signal(Signal::new("save", "a").user("new")),
    )?
    .wait()?;
    assert!(db.has_edge(&follow)? && !db.has_edge(&Edge::block("new", "ana"))?);
    assert_eq!(db.edge_targets("new", EdgeKind::Follow)?, [Id::from("ana")]);
    assert!(db.has_signal("save", "a", "new")? && !db.has_signal("like", "a", "new")?);
    assert!(db.retract("save", "a", "new")? && !db.has_signal("save", "a", "new")?);
    assert_eq!(NOW.as_millis(), 1_700_000_000_000_i64);
    Ok(())
}

#[test]
fn retries_exact_integers_and_copies() -> Result<()> {
    let (db, dir) = filled()?;
    let restored = Signal::new("save", "a")
        .user("new")
        .restored(Vec::<String>::new());
    assert_eq!(restored.restored_cohorts(), Some(&[][..]));
    db.signal(restored)?;
    assert!(db.retract_with_id("save", "a", "new", "request")?);
    assert_eq!(
        db.write(Batch::new().retract_with_id("save", "a", "new", "request"))?
            .applied,
        0
    );

    assert_eq!(Value::from(u64::MAX), Value::Integer(u64::MAX.into()));
    assert_eq!(Value::from(7).as_integer(), Some(7_i128));
    let ignored: Vec<&'static str> = db
        .retrieve(Retrieve::profile("new").window(Window::Day))?
        .ignored;
    assert_eq!(ignored, ["window"]);
    assert!(!matches!(db.stats().failure, Some(Error::Forked)) && Stats::default().items == 0);

    db.backup(dir.path().join("online"))?;
    Db::backup_closed(dir.path().join("online"), dir.path().join("offline"))?;
    assert_eq!(
        Db::open(dir.path().join("offline"))?.signal_count("a", "like", Window::AllTime)?,
        1
    );
    Ok(())
}

#[test]
fn expired_items_and_idle_users_can_be_removed() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let clock = ManualClock::new(NOW);
    let db = Db::builder(dir.path())
        .clock(clock.clone())
        .delete_expired_after(HOUR)
        .forget_users_after(HOUR)
        .open()?;
    db.put_item(Item::new("a").expires_at(NOW + HOUR))?;
    db.signal(Signal::new("like", "a").user("bo"))?;
    clock.advance(3 * HOUR);
    db.compact()?;
    assert_eq!((db.stats().items, db.stats().users), (0, 0));
    Ok(())
}

#[test]
fn what_an_application_asks_around_its_feeds() -> Result<()> {
    let (db, _dir) = filled()?;
    let formula = "if(year > 1960, param(boost, 2), 1) * exp(0)";
    db.define_profile(Profile::new("mine", formula))?;
    let query = Retrieve::profile("mine")
        .param("boost", 5.0)
        .fields(["year"])
        .total();
    let query = query
        .facet("tags")
        .facet_ranges("year", [1960])
        .facet_ignoring_own_filter("year");
    let page: Page = db.retrieve(query)?;
    let fields: &BTreeMap<String, Value> = &page.items[0].fields;
    assert_eq!((page.items[0].score, &fields["year"]), (5.0, &1961.into()));
    assert_eq!(page.total, Some(2_u64));
    let years: &Facet = &page.facets[1];
    assert_eq!(years.ranges, [(Value::from(1960), 1_u64)]);
    assert_eq!(
        (&years.least, &years.greatest),
        (&Some(1959.into()), &Some(1961.into()))
    );

    let creators = db.retrieve(Retrieve::profile("top").group_by("creator"))?;
    assert_eq!(creators.items[0].id, "ana");
    let liked = Search::text("jazz").user("bo").with_signal("like").total();
    assert_eq!(db.search(liked)?.total, Some(1));
    assert_eq!(db.has_signals("like", ["a", "b"], "bo")?, [true, false]);
    assert!(!db.has_event_id("never sent")?);

    let history = History::of("bo")
        .kind("like")
        .fields(["year"])
        .limit(1)
        .at(NOW);
    let history = history
        .filter(Filter::field("live").is(true))
        .exclude(["b"])
        .budget(HOUR);
    let event: Event = db.history(history)?.items.remove(0);
    assert_eq!((event.item.as_str(), event.kind.as_str()), ("a", "like"));
    assert_eq!(
        (event.time, event.weight, event.fields.len()),
        (NOW, 2.0, 1)
    );
    assert_eq!(event.title(), Some("Modal jazz"));

    db.add_edge(Edge::follow("bo", "ana"))?;
    let followers: Page<Id> = db.followers("ana", 10, None)?;
    assert_eq!(
        (followers.items.len(), db.follower_count("ana")?),
        (1, 1_u64)
    );
    assert!(db.remove_profile("mine")? && db.remove_cohort("north")?);
    Ok(())
}

#[test]
fn updates_publications_merges_and_purges() -> Result<()> {
    let (db, _dir) = filled()?;
    let update = Update::new("a")
        .set("year", 1960)
        .unset("live")
        .vector([1.0, 1.0]);
    assert!(db.update_item(update.clone())?);
    db.put_item(Item::new("c").publish_at(NOW + HOUR))?;
    assert_eq!(
        db.item("c")?.and_then(|item| item.publish_at),
        Some(NOW + HOUR)
    );
    assert!(db.merge_users("bo", "cy")? && db.purge_user("cy")?);

    let mut batch = Batch::new();
    batch
        .update_item(update)
        .merge_users("bo", "cy")
        .purge_user("cy");
    batch.remove_profile("mine").remove_cohort("north");
    db.write(&batch)?;
    assert_eq!(db.signal_count("a", "like", Window::AllTime)?, 0);
    Ok(())
}

#[test]
fn synonyms_searchable_fields_and_highlights() -> Result<()> {
    let (db, _dir) = filled()?;
    let schema = Schema::new()
        .searchable("creator", 1)
        .synonyms([["lp", "record"]]);
    db.define(schema)?;
    db.put_item(
        Item::new("c")
            .title("Records")
            .text("An old record")
            .creator("zoe"),
    )?;
    db.flush()?;
    let stored = db.schema();
    let searchable: Vec<(String, u8)> = stored.searchable;
    let synonyms: Option<Vec<Vec<String>>> = stored.synonyms;
    assert_eq!(
        (searchable.len(), synonyms.map(|it| it.len())),
        (1, Some(1))
    );

    let query = Search::text("zoe lp").every_word().typos(false);
    let page = db.search(query.highlight().snippet_bytes(10))?;
    let highlights: &Vec<Highlight> = &page.items[0].highlights;
    let Highlight {
        field,
        text,
        ranges,
        start,
        has_more,
        ..
    } = highlights[1].clone();
    assert_eq!(
        (field, start, has_more),
        ("text".to_owned(), 3_usize, false)
    );
    assert_eq!(&text[ranges[0].clone()], "record");
    assert_eq!(
        db.suggest(Suggest::prefix("recrod").typos(true))?
            .items
            .len(),
        1
    );
    Ok(())
}

#[test]
fn unsaved_profiles() -> Result<()> {
    let (db, _dir) = filled()?;
    db.put_items(["Blue one", "Blue two"].map(|title| Item::new(title).title(title)))?;
    db.signal(Signal::new("save", "Blue two"))?;
    db.flush()?;
    for (score, first) in [("count(save)", "Blue two"), ("0 - count(save)", "Blue one")] {
        let profile = Profile::new("tried", score);
        let feed = Retrieve::unsaved_profile(profile.clone()).candidates(["Blue one", "Blue two"]);
        assert_eq!(db.retrieve(feed)?.items[0].id, first);
        let search = Search::text("blue").unsaved_profile(profile);
        assert_eq!(db.search(search)?.items[0].id, first);
    }
    Ok(())
}

#[test]
fn sample_users_and_parts_of_memory() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::open(dir.path())?;
    db.put_item(Item::new("a").creator("no user"))?;
    db.signal_batch((0..1002).map(|user| Signal::new("view", "a").user(user)))?;
    db.write(Batch::new().erase_user(1))?;
    assert_eq!(db.sample_users(2)?, [Id::from(0), Id::from(2)]);
    assert_eq!(db.sample_users(usize::MAX)?.len(), 1000);

    let memory = db.stats().memory;
    let parts: Vec<(&'static str, usize)> = memory.parts().collect();
    assert!(parts.contains(&("ids", memory.ids)));
    Ok(())
}

#[test]
fn asking_whether_an_item_is_archived() -> Result<()> {
    let (db, _dir) = filled()?;
    assert!(!db.is_archived("a")? && !db.is_archived("unknown")?);
    db.archive_item("a")?;
    assert!(db.is_archived("a")?);
    Ok(())
}
