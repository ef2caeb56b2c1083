//! Opening: load the checkpoint, replay the log, start the threads.

use super::background::{CheckpointPacer, Monitor};
use super::config::Config;
use super::engine::{Engine, Job, ThreadGroups};
use super::{Db, Handle};
use crate::index::Indexes;
use crate::ingest::{
    Alert, Applier, ApplyPool, Health, LeadWriter, QueueLimits, WalWriter, WriteQueue,
};
use crate::model::{Error, Process, Result, Sequence, catch_panic, count_fork};
use crate::runtime::{Pool, Scheduler, Task};
use crate::state::{ReadGuard, State, Warmth};
use crate::storage::{CheckpointStore, Directory, Wal};
use crossbeam_channel::Receiver;
use parking_lot::{Mutex, RwLock};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Async and batch queries that may wait for an executor.
const QUEUED_QUERIES: usize = 1024;
/// How many events the learner takes in before it lets others have the personal state's lock.
const EVENTS_PER_STEP: usize = 512;
/// Past this much log, replay is quicker if the tables are warmed first.
const COLD_REPLAY_COST: usize = 256 << 10;
/// How often an idle database looks at its clock.
const TICK: Duration = Duration::from_secs(1);

/// Opens the database at `path`, after creating it if there is none and the settings allow that.
pub(super) fn open(path: &Path, config: Config) -> Result<Db> {
    let disk = config.disk.clone();
    let directory = if config.create && !Directory::holds_database(&disk, path)? {
        Directory::create(disk, path, None, |directory| {
            CheckpointStore::create(directory, config.budget.caches())?.write_empty()?;
            Wal::create(directory, Sequence::FIRST)
        })?
    } else {
        Directory::open(disk, path)?
    };
    let db = start(Arc::new(directory), config)?;
    // Not in `start`, since a repair must first mend what this reads.
    db.engine().scheduler.request(Task::Relearn);
    Ok(db)
}

/// The state as of the last checkpoint.
pub(super) fn load(directory: &Directory, config: &Config) -> Result<State> {
    let store = CheckpointStore::open(directory, config.budget.caches())?;
    let state = State::new(store, config.budget.for_state());
    let for_indexes = Indexes::saved_bytes(directory);
    state.load()?;
    state.allow_warming(config.budget.at_open().saturating_sub(for_indexes));
    Ok(state)
}

fn watch_for_forks(path: &Path) -> Result<()> {
    static WATCHING: LazyLock<std::io::Result<()>> =
        LazyLock::new(|| crate::lockfree::on_fork(count_fork));
    match &*WATCHING {
        Ok(()) => Ok(()),
        Err(cause) => Err(Error::io("watch for forks of", path, cause.kind().into())),
    }
}

/// The parts of the engine that replaying the log needs.
struct Core {
    directory: Arc<Directory>,
    state: Arc<State>,
    indexes: Arc<Indexes>,
    health: Arc<Health>,
    scheduler: Arc<Scheduler>,
    threads: ThreadGroups,
}

/// The log after it has been replayed.
struct Recovered {
    wal: Wal,
    /// It has applied every record of the log.
    applier: Applier,
    replayed_cost: usize,
}

/// Recovers the database in a locked directory, and starts it.
pub(super) fn start(directory: Arc<Directory>, config: Config) -> Result<Db> {
    watch_for_forks(&directory.path)?;
    // First, so that a damaged log is refused before any store has been opened.
    Wal::verify(&directory)?;
    let state = Arc::new(load(&directory, &config)?);
    let core = Core {
        directory,
        indexes: Arc::new(Indexes::new(&state)),
        state,
        health: Arc::default(),
        scheduler: Arc::default(),
        threads: ThreadGroups::default(),
    };
    let recovered = recover(&core, &config).inspect_err(|_| {
        core.state.personal.learner_queue.close(Error::Closed);
        let _the_first_error_matters = core.threads.write_path.join();
    })?;
    for index in core.indexes.search_indexes() {
        index.open(&core.state, &core.directory);
    }
    start_engine(core, config, recovered)
}

/// Builds the write path around a recovered log, and starts the threads that are not running yet.
fn start_engine(core: Core, config: Config, recovered: Recovered) -> Result<Db> {
    let limits = QueueLimits {
        requests: config.queue_capacity,
        bytes_in_flight: config.budget.write_queue(),
        checkpoint_cost: config.budget.checkpoint(),
    };
    let scheduler = Arc::clone(&core.scheduler);
    let on_alert = move |alert: Alert| {
        let task = if matches!(alert, Alert::CheckpointDue) {
            Task::Checkpoint
        } else {
            Task::Monitor
        };
        scheduler.request(task);
    };
    let (write_queue, requests) =
        WriteQueue::new(Arc::clone(&core.health), limits, Box::new(on_alert));
    let write_queue = Arc::new(write_queue);
    write_queue.add_unsaved(recovered.replayed_cost);
    let prepared_backfill = recovered.applier.prepared_backfill();
    let (writer, groups) = LeadWriter::new(
        recovered.applier,
        Arc::clone(&write_queue),
        Arc::clone(&core.health),
    );
    let wal_writer = WalWriter {
        wal: recovered.wal,
        requests,
        writer: Arc::clone(&writer),
        health: Arc::clone(&core.health),
        max_delay: config.max_delay,
    };
    let (query_queue, jobs) = crossbeam_channel::bounded::<Job>(QUEUED_QUERIES);

    let engine = Arc::new(Engine {
        checkpoint_lock: Mutex::new(CheckpointPacer::new(&config)),
        monitor: Mutex::new(Monitor::new(&config)),
        config,
        process: Process::current(),
        directory: core.directory,
        state: core.state,
        indexes: core.indexes,
        health: core.health,
        write_queue,
        writer: Arc::clone(&writer),
        scheduler: core.scheduler,
        handover_lock: Mutex::default(),
        query_queue: RwLock::new(Some(query_queue)),
        removals: Default::default(),
        publish: Default::default(),
        upkeep_lock: Default::default(),
        upkeep_waiters: Default::default(),
        prepared_backfill,
        backfill_bytes: Default::default(),
        relearning: Default::default(),
        relearning_bytes: Default::default(),
        schema_lock: Default::default(),
        load: Default::default(),
        is_memory_full: Default::default(),
        is_closed: Default::default(),
        cursors: Default::default(),
        query_latencies: Default::default(),
        write_latencies: Default::default(),
        threads: core.threads,
        shutdown_outcome: Default::default(),
    });
    // From here on, an error drops the handle, which stops whatever has started.
    let db = Db(Arc::new(Handle {
        engine: Arc::clone(&engine),
    }));

    let write_path = &engine.threads.write_path;
    let run_wal = move || wal_writer.run();
    write_path
        .spawn("ebb-wal".into(), engine.config.wal_core, run_wal)
        .inspect_err(|_| writer.close())?;
    let run_lead_writer = move || writer.run(&groups);
    write_path.spawn(
        "ebb-writer-0".into(),
        engine.config.core_of_writer(0),
        run_lead_writer,
    )?;
    engine.recall_indexes();
    start_executors(&engine, &jobs)?;
    start_background(&engine)?;
    Ok(db)
}

/// Starts the learner and the apply pool, and replays the records that the checkpoint lacks.
fn recover(core: &Core, config: &Config) -> Result<Recovered> {
    start_learner(core)?;
    super::upgrade::refile_history(&core.state, &core.directory, config)?;
    let mut applier = start_applier(core, config)?;
    let covered = core.state.store.commit().sequence;
    let mut replayed_cost = 0;
    let mut is_warm = false;
    let wal = Wal::recover(
        Arc::clone(&core.directory),
        covered,
        config.segment_bytes,
        &mut |first, records| {
            replayed_cost += applier.replay(first, records)?;
            if replayed_cost > COLD_REPLAY_COST && !std::mem::replace(&mut is_warm, true) {
                warm_on_two_threads(&core.state)?;
            }
            Ok(())
        },
    )?;
    // Covered segments stay until the next checkpoint: after a failed sync, this commit may be
    // readable and not durable.
    let replayed = wal.last().since(covered);
    tracing::info!(path = %core.directory.path.display(), replayed, "opened");
    Ok(Recovered {
        wal,
        applier,
        replayed_cost,
    })
}

fn warm_on_two_threads(state: &State) -> Result<()> {
    let warm = || catch_panic(|| state.warm(Warmth::Everything, || true));
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("ebb-loader".into());
        // Without a second thread, this one does all of it.
        let helper = thread.spawn_scoped(scope, warm).ok();
        let ours = warm();
        let theirs = helper.and_then(|helper| helper.join().ok());
        ours.and(theirs.unwrap_or(Ok(())))
    })
}

/// Starts the signal writers other than the lead, and returns the applier that drives them.
fn start_applier(core: &Core, config: &Config) -> Result<Applier> {
    let mut pool = ApplyPool::new(Arc::clone(&core.state), Arc::clone(&core.indexes));
    for number in 1..config.signal_writers {
        let name = format!("ebb-writer-{number}");
        core.threads
            .write_path
            .spawn(name, config.core_of_writer(number), pool.add_worker())?;
    }
    let scheduler = Arc::clone(&core.scheduler);
    let on_items_changed = move || {
        scheduler.request(Task::Text);
        scheduler.request(Task::Vectors);
    };
    Ok(Applier::new(
        Arc::clone(&core.state),
        Arc::clone(&core.indexes),
        pool,
        Box::new(on_items_changed),
    ))
}

fn start_learner(core: &Core) -> Result<()> {
    let state = Arc::clone(&core.state);
    let health = Arc::clone(&core.health);
    let run = move || {
        let failure = health.watch(|| learn(&state)).err();
        state
            .personal
            .learner_queue
            .close(failure.unwrap_or(Error::Closed));
    };
    core.threads
        .write_path
        .spawn("ebb-learner".into(), None, run)
}

/// Learns from the queued events until the learner's queue is closed.
fn learn(state: &State) -> Result<()> {
    let queue = &state.personal.learner_queue;
    while let Some(events) = queue.take() {
        for step in events.chunks(EVENTS_PER_STEP) {
            ReadGuard::scope(|guard| {
                state.personal.learn_from(step, &state.items, guard);
                Ok(())
            })?;
            if !queue.finish(step.len()) {
                break;
            }
        }
    }
    Ok(())
}

fn start_executors(engine: &Arc<Engine>, jobs: &Receiver<Job>) -> Result<()> {
    for number in 0..engine.config.query_executors {
        let shared = Arc::clone(engine);
        let jobs = jobs.clone();
        let run = move || {
            for job in jobs {
                job(&shared);
            }
        };
        engine
            .threads
            .executors
            .spawn(format!("ebb-query-{number}"), None, run)?;
    }
    Ok(())
}

fn start_background(engine: &Arc<Engine>) -> Result<()> {
    let config = &engine.config;
    if config.background {
        start_pool(
            engine,
            Pool::Checkpointers,
            "material",
            config.materializers,
        )?;
        start_pool(engine, Pool::Indexers, "index", config.indexers)?;
        start_pool(engine, Pool::Monitor, "migrate", 1)?;
    }
    for task in [Task::Warm, Task::Text, Task::Vectors, Task::Monitor] {
        engine.scheduler.request(task);
    }
    Ok(())
}

fn start_pool(engine: &Arc<Engine>, pool: Pool, name: &str, size: usize) -> Result<()> {
    // The monitor's pool is the only one that wakes without being asked.
    let tick = (pool == Pool::Monitor).then_some(TICK);
    for number in 0..size {
        let shared = Arc::clone(engine);
        let run = move || {
            let perform = |task| shared.perform(task);
            shared.scheduler.serve(pool, tick, perform);
        };
        engine
            .threads
            .background
            .spawn(format!("ebb-{name}-{number}"), None, run)?;
    }
    Ok(())
}
