//! Opening: load the checkpoint, replay the log, start the threads.

use super::builder::Config;
use super::maintenance::{Checkpoints, Monitor};
use super::{Db, Engine, Handle, Job};
use crate::index::Indexes;
use crate::ingest::{
    Alert, Applier, ApplyPool, Health, LeadWriter, QueueLimits, WalWriter, WriteQueue,
};
use crate::model::{Error, Process, Result, Sequence, count_fork};
use crate::runtime::{Pool, Scheduler, Task, Threads};
use crate::state::{ReadGuard, State};
use crate::storage::{CheckpointStore, Directory, Wal};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Async and batch queries that may wait for an executor.
const QUEUED_QUERIES: usize = 1024;
/// Lessons taken in under one hold of the personal gate.
const LESSONS_AT_ONCE: usize = 512;
/// How often an idle database looks at its clock.
const TICK: Duration = Duration::from_secs(1);

pub(super) fn open(path: &Path, config: Config) -> Result<Db> {
    let directory = if config.create && !Directory::holds_database(&config.disk, path)? {
        Directory::create(config.disk.clone(), path, None, |directory| {
            CheckpointStore::create(directory, config.budget.caches())?.write_empty()?;
            Wal::create(directory, Sequence::FIRST)
        })?
    } else {
        Directory::open(config.disk.clone(), path)?
    };
    start(Arc::new(directory), config)
}

/// The state as of the last checkpoint.
pub(super) fn load(directory: &Directory, config: &Config) -> Result<State> {
    let state = State::new(
        CheckpointStore::open(directory, config.budget.caches())?,
        config.budget.learner_queue(),
    );
    state.load(
        config
            .budget
            .at_open()
            .saturating_sub(Indexes::saved_bytes(directory)),
    )?;
    Ok(state)
}

fn watch_for_forks(path: &Path) -> Result<()> {
    static WATCHING: LazyLock<std::io::Result<()>> =
        LazyLock::new(|| crate::lockfree::on_fork(count_fork));
    WATCHING
        .as_ref()
        .copied()
        .map_err(|cause| Error::io("watch for forks of", path, cause.kind().into()))
}

/// Recovers the database in a locked directory, and starts it.
pub(super) fn start(directory: Arc<Directory>, config: Config) -> Result<Db> {
    watch_for_forks(&directory.path)?;
    // First, so that a damaged log is refused before any store has been opened.
    Wal::verify(&directory)?;
    let state = Arc::new(load(&directory, &config)?);
    let indexes = Arc::new(Indexes::new(&state));
    let health = Arc::new(Health::default());
    let scheduler = Arc::new(Scheduler::default());
    let writing = Threads::default();
    let recovered = recover(
        &directory,
        &config,
        (&state, &indexes, &health, &scheduler),
        &writing,
    )
    .inspect_err(|_| {
        state.personal.learner_queue.close(Error::Closed);
        let _the_first_error_matters = writing.join();
    });
    let (wal, applier, replayed) = recovered?;
    for index in indexes.search_indexes() {
        index.open(&state, &directory);
    }

    let alerted = Arc::clone(&scheduler);
    let alert = move |alert: Alert| {
        alerted.request(if matches!(alert, Alert::CheckpointDue) {
            Task::Checkpoint
        } else {
            Task::Monitor
        });
    };
    let (write_queue, requests) = WriteQueue::new(
        Arc::clone(&health),
        QueueLimits {
            requests: config.queue_capacity,
            bytes_in_flight: config.budget.write_queue(),
            checkpoint_cost: config.budget.checkpoint(),
        },
        Box::new(alert),
    );
    let write_queue = Arc::new(write_queue);
    write_queue.logged(replayed);
    let (writer, groups) = LeadWriter::new(applier, Arc::clone(&write_queue), Arc::clone(&health));
    let wal_writer = WalWriter {
        wal,
        requests,
        writer: Arc::clone(&writer),
        health: Arc::clone(&health),
        max_delay: config.max_delay,
    };
    let (executors, jobs) = crossbeam_channel::bounded::<Job>(QUEUED_QUERIES);
    let engine = Arc::new(Engine {
        checkpointing: Checkpoints::new(&config).into(),
        monitor: Monitor::new(config.clock.now()).into(),
        config,
        process: Process::current(),
        directory,
        state,
        indexes,
        health,
        write_queue,
        writer: Arc::clone(&writer),
        scheduler,
        executors: Some(executors).into(),
        schema_lock: Default::default(),
        load: Default::default(),
        frozen: Default::default(),
        closed: Default::default(),
        query_latencies: Default::default(),
        write_latencies: Default::default(),
        threads: [Threads::default(), Threads::default(), writing],
        shutdown: Default::default(),
    });
    // From here on, an error drops the handle, which stops whatever has started.
    let db = Db(Arc::new(Handle(Arc::clone(&engine))));
    let [executing, _, writing] = &engine.threads;
    writing
        .spawn("ebb-wal".into(), engine.config.wal_core, move || {
            wal_writer.run();
        })
        .inspect_err(|_| writer.close())?;
    writing.spawn(
        "ebb-writer-0".into(),
        engine.config.writer_cores.first().copied(),
        move || writer.run(&groups),
    )?;
    for number in 0..engine.config.query_executors {
        let engine = Arc::clone(&engine);
        let jobs = jobs.clone();
        executing.spawn(format!("ebb-query-{number}"), None, move || {
            for job in jobs {
                job(&engine);
            }
        })?;
    }
    start_background(&engine).map(|()| db)
}

/// Replays the log. Returns it, the applier that has caught up with it, and the bytes replayed.
fn recover(
    directory: &Arc<Directory>,
    config: &Config,
    parts: (&Arc<State>, &Arc<Indexes>, &Arc<Health>, &Arc<Scheduler>),
    threads: &Threads,
) -> Result<(Wal, Applier, usize)> {
    let (state, indexes, health, scheduler) = parts;
    let learner = Arc::clone(state);
    let watched = Arc::clone(health);
    threads.spawn("ebb-learner".into(), None, move || {
        learn(&learner, &watched);
    })?;
    let mut pool = ApplyPool::new(Arc::clone(state), Arc::clone(indexes));
    for number in 1..config.signal_writers {
        threads.spawn(
            format!("ebb-writer-{number}"),
            config.writer_cores.iter().cycle().nth(number).copied(),
            pool.add_worker(),
        )?;
    }
    let scheduler = Arc::clone(scheduler);
    let items_changed = move || {
        for task in [Task::Text, Task::Vectors] {
            scheduler.request(task);
        }
    };
    let mut applier = Applier::new(
        Arc::clone(state),
        Arc::clone(indexes),
        pool,
        Box::new(items_changed),
    );
    let covered = state.store.commit().sequence;
    let mut replayed = 0;
    let wal = Wal::recover(
        Arc::clone(directory),
        covered,
        config.segment_bytes,
        &mut |first, records| {
            replayed += records.iter().map(|record| record.len()).sum::<usize>();
            applier.apply(first, records)
        },
    )?;
    // Covered segments stay until the next checkpoint: after a failed sync, this commit may be
    // readable and not durable.
    tracing::info!(path = %directory.path.display(), replayed = wal.last().since(covered), "opened");
    Ok((wal, applier, replayed))
}

/// The learner's thread.
fn learn(state: &State, health: &Health) {
    let learner_queue = &state.personal.learner_queue;
    let study = || {
        while let Some(events) = learner_queue.take() {
            for events in events.chunks(LESSONS_AT_ONCE) {
                ReadGuard::scope(|guard| {
                    state.personal.learn_from(events, &state.items, guard);
                    Ok(())
                })?;
                if !learner_queue.finish(events.len()) {
                    break;
                }
            }
        }
        Ok(())
    };
    learner_queue.close(health.watch(study).err().unwrap_or(Error::Closed));
}

fn start_background(engine: &Arc<Engine>) -> Result<()> {
    let config = &engine.config;
    let pools = [
        (Pool::Materializers, "material", config.materializers, None),
        (Pool::Indexers, "index", config.indexers, None),
        (Pool::Migration, "migrate", 1, Some(TICK)),
    ];
    for (pool, name, threads, tick) in pools.into_iter().filter(|_| config.background) {
        for number in 0..threads {
            let served = Arc::clone(engine);
            engine.threads[1].spawn(format!("ebb-{name}-{number}"), None, move || {
                served
                    .scheduler
                    .serve(pool, tick, |task| served.perform(task));
            })?;
        }
    }
    for task in [Task::Text, Task::Vectors, Task::Monitor] {
        engine.scheduler.request(task);
    }
    Ok(())
}
