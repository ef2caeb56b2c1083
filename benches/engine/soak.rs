//! A long run under a small budget.
//!
//! It runs in a process of its own, whose peak memory is then the database's and a few counters'.

use crate::support::*;
use ebbdb::{Db, Retrieve, Window};
use std::time::Instant;

const POPULATION: Population = Population {
    items: 5_000_000,
    users: 1_000_000,
};
const MIB: usize = 1 << 20;
const BUDGET: usize = 512 * MIB;

/// A database, and the counts that it should have.
struct Soak {
    db: Db,
    /// Each item's count modulo 256, so that the check itself takes little memory.
    expected: Vec<u8>,
    total: u64,
}

impl Soak {
    /// Returns the signals a second, counted until derived state has caught up.
    fn send(&mut self, mut events: impl Iterator<Item = Event>, senders: Senders) -> Outcome<f64> {
        let started = Instant::now();
        let mut applied = 0;
        loop {
            let batch: Vec<Event> = events.by_ref().take(BATCH).collect();
            if batch.is_empty() {
                break;
            }
            for event in &batch {
                let count = &mut self.expected[event.item as usize];
                *count = count.wrapping_add(1);
            }
            self.total += batch.len() as u64;
            let signals = batch.iter().map(|event| event.signal(senders));
            applied += self.db.signal_batch(signals)?.applied;
        }
        self.db.flush()?;
        Ok(applied as f64 / started.elapsed().as_secs_f64())
    }

    fn check_counts(&self) -> Outcome {
        let mut total = 0;
        for (item, &expected) in self.expected.iter().enumerate() {
            let views = self.db.signal_count(item, "view", Window::AllTime)?;
            let likes = self.db.signal_count(item, "like", Window::AllTime)?;
            assert_eq!((views + likes) as u8, expected, "the count of item {item}");
            total += views + likes;
        }
        let stats = self.db.stats();
        assert_eq!(total, self.total);
        assert_eq!(stats.items, u64::from(POPULATION.items));
        assert_eq!(stats.users, u64::from(POPULATION.users));
        Ok(())
    }
}

/// One view of each of the first `count` items, by each user in turn.
fn one_view_each(count: u32) -> impl Iterator<Item = Event> {
    let numbered = (0..).zip(events(count as usize, POPULATION, Popularity::Uniform));
    numbered.map(|(item, event)| Event {
        item,
        user: item % POPULATION.users,
        like: false,
        ..event
    })
}

pub(crate) fn run() -> Outcome {
    heading("5M items, 1M users, 512 MiB budget");
    let directory = scratch()?;
    let db = Db::builder(directory.path()).memory_budget(BUDGET).open()?;
    put_catalogue(&db, POPULATION.items)?;
    let mut soak = Soak {
        db: db.clone(),
        expected: vec![0; POPULATION.items as usize],
        total: 0,
    };
    soak.send(one_view_each(POPULATION.items), Senders::Anonymous)?;
    soak.send(one_view_each(POPULATION.users), Senders::Users)?;
    db.retrieve(Retrieve::profile("trending"))?;

    let zipf = |count: usize| events(count, POPULATION, Popularity::Zipf);
    let rate = soak.send(zipf(3_000_000), Senders::Anonymous)?;
    row("Zipf signals", per_second(rate));
    let rate = soak.send(zipf(1_000_000), Senders::Users)?;
    row("Zipf signals with users", per_second(rate));
    time_reads(&db)?;

    soak.check_counts()?;
    let stats = db.stats();
    row(
        "Counts that are right",
        format_args!(
            "all, with {:.1}M entries on disk and the load {}",
            stats.cold_entries as f64 / 1e6,
            stats.load
        ),
    );
    let peak = resident("VmHWM");
    row(
        "Peak resident memory",
        format_args!(
            "{:.0} MiB, {:.2} times the budget",
            peak / MIB as f64,
            peak / BUDGET as f64
        ),
    );
    Ok(())
}

/// Users and items are stepped through widely, so that nearly each one is on disk.
fn time_reads(db: &Db) -> Outcome {
    let trending = || Retrieve::profile("trending").limit(PAGE);
    let timings = Timings::of(20_000, |_| Ok(db.retrieve(trending())?))?;
    row("`trending`", timings);
    let timings = Timings::of(5000, |run| {
        Ok(db.retrieve(trending().user(run * 197).unseen())?)
    })?;
    row("`trending`, unseen, for a user on disk", timings);
    let timings = Timings::of(5000, |run| {
        Ok(db.signal_count(run * 997, "view", Window::Day)?)
    })?;
    row("A count of an item on disk", timings);
    Ok(())
}
