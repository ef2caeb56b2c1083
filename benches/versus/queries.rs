//! The same feeds from ebbdb and from each peer.

use crate::redis::Client;
use crate::sqlite::Sqlite;
use crate::support::*;
use crate::workload::{Forward, PeerPage, agree};
use ebbdb::{Db, Filter, Profile, Retrieve};

const ROUNDS: usize = 9;
const RUNS: usize = 2000;
/// How many of the answers are checked against each other.
const CHECKED_RUNS: usize = 100;

/// One row of the table.
struct Comparison<'a> {
    measure: &'a str,
    peer: &'a str,
    /// The peer is timed fewer times where it is slow.
    peer_runs: usize,
    /// What the peer's scores are divided by to give ours.
    divisor: f64,
}

impl Comparison<'_> {
    /// Both sides are given the number of the run.
    fn run(
        &self,
        db: &Db,
        ours: impl Fn(usize) -> Retrieve,
        mut theirs: impl FnMut(usize) -> Outcome<PeerPage>,
    ) -> Outcome {
        for run in 0..self.peer_runs.min(CHECKED_RUNS) {
            let page = db.retrieve(ours(run))?;
            agree(self.measure, &page.items, &theirs(run)?, self.divisor)?;
        }
        // They take turns, so that the machine's noise falls on both alike.
        let mut our_medians = Vec::new();
        let mut their_medians = Vec::new();
        for _ in 0..ROUNDS {
            our_medians.push(Timings::of(RUNS, |run| Ok(db.retrieve(ours(run))?))?.median());
            their_medians.push(Timings::of(self.peer_runs, &mut theirs)?.median());
        }
        let ours = Timings::new(our_medians).median();
        let theirs = Timings::new(their_medians).median();

        let ratio = theirs / ours;
        row(
            self.measure,
            format_args!("{ours:.1} µs; {} {theirs:.1} µs ({ratio:.2}×)", self.peer),
        );
        Ok(())
    }
}

pub(crate) fn run(
    db: &Db,
    redis: Option<&mut Client>,
    sqlite: &Sqlite,
    forward: Forward,
) -> Outcome {
    db.define_profile(Profile::new(
        "blend",
        "decayed(view) + 5 * decayed(like, 7d) + 20 * quality",
    ))?;
    let now = db.now();
    let feed = |profile: &str| Retrieve::profile(profile).limit(PAGE).at(now);
    let field = |name: &str, value: usize| Filter::field(name).is(value.to_string());

    let trending = Comparison {
        measure: "Trending top 50",
        peer: "SQLite",
        peer_runs: RUNS,
        divisor: forward.weight(now, 1.0),
    };
    if let Some(redis) = redis {
        let with_redis = Comparison {
            peer: "Redis",
            ..trending
        };
        with_redis.run(db, |_| feed("trending"), |_| redis.trending())?;
    }
    trending.run(db, |_| feed("trending"), |_| sqlite.trending())?;

    let indexed = Comparison {
        measure: "1% filter",
        ..trending
    };

    indexed.run(
        db,
        |run| feed("trending").filter(field("category", run % 100)),
        |run| sqlite.trending_in_category(run % 100),
    )?;

    sqlite.index_two_fields()?;
    let on_two = Comparison {
        measure: "1% filter on two fields",
        ..trending
    };
    let two_fields = |run: usize| field("language", run % 10).and(field("size", run / 10 % 10));
    on_two.run(
        db,
        |run| feed("trending").filter(two_fields(run)),
        |run| sqlite.trending_with(run % 10, run / 10 % 10),
    )?;

    let blend = Comparison {
        measure: "Three-term blend",
        peer_runs: 3,
        divisor: 1.0,
        ..trending
    };
    blend.run(db, |_| feed("blend"), |_| sqlite.blend(now))
}
