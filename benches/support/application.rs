//! The workload of a busy application: items with fields, and a month of signals that each have a
//! user and an event id.

use super::{BATCH, DAY, ITEMS, Outcome, USERS, scattered, seeded_by, zipf};
use ebbdb::{Batch, Db, Item, Retrieve, Signal, Timestamp, User};
use std::ops::Range;
use std::time::Duration;

pub(crate) const EVENTS: u64 = 5_000_000;
pub(crate) const SPAN: Duration = Duration::from_hours(30 * 24);
/// Each kind, with its sign and its share of the events in percent.
const KINDS: [(&str, f64, u8); 6] = [
    ("view", 1.0, 70),
    ("like", 1.0, 15),
    ("comment", 1.0, 5),
    ("share", 1.0, 3),
    ("skip", -1.0, 5),
    ("dislike", -1.0, 2),
];
/// One event in this many is a retry of an earlier one.
const RETRY_EVERY: u64 = 100;

/// One request of a client.
pub(crate) struct Action {
    pub(crate) id: String,
    pub(crate) kind: &'static str,
    pub(crate) sign: f64,
    pub(crate) item: u32,
    pub(crate) user: u32,
    pub(crate) time: Timestamp,
}

/// An id with the length and the randomness of a UUID.
pub(crate) fn unique_id(number: u64) -> String {
    format!("evt-{:032x}", seeded_by(!number).u128(..))
}

impl Action {
    /// It depends on its `number` alone. The first is at `start`.
    pub(crate) fn new(number: u64, start: Timestamp) -> Self {
        let is_retry = number % RETRY_EVERY == RETRY_EVERY - 1;
        let number = if is_retry {
            number - number % RETRY_EVERY
        } else {
            number
        };
        let mut rng = seeded_by(number);
        let mut percentile = rng.u8(..100);
        let mut kinds = KINDS.into_iter();
        let (kind, sign, _) = kinds
            .find(|&(_, _, share)| {
                let is_it = percentile < share;
                percentile = percentile.saturating_sub(share);
                is_it
            })
            .unwrap_or(KINDS[0]);
        Self {
            id: unique_id(number),
            kind,
            sign,
            item: scattered(zipf(&mut rng, ITEMS).into(), ITEMS),
            user: rng.u32(..USERS),
            time: start + SPAN.mul_f64((number as f64 / EVENTS as f64).min(1.0)),
        }
    }

    pub(crate) fn signal(self) -> Signal {
        Signal::new(self.kind, self.item)
            .user(self.user)
            .event_id(self.id)
            .at(self.time)
    }
}

/// The numbers of all the events, a batch at a time.
pub(crate) fn batches() -> impl Iterator<Item = Range<u64>> {
    (0..EVENTS)
        .step_by(BATCH)
        .map(|first| first..first + BATCH as u64)
}

fn item(id: u32, start: Timestamp) -> Item {
    let mut rng = seeded_by(u64::from(id) + EVENTS);
    let mut pick = |prefix: &str, count: u32| format!("{prefix}{}", zipf(&mut rng, count));
    let title = [(); 5].map(|()| pick("w", 50_000)).join(" ");
    Item::new(id)
        .title(title)
        .creator(pick("c", 50_000))
        .tags([pick("t", 2000), pick("t", 2000)])
        .field("language", pick("l", 20))
        .field("price", rng.u32(..1000))
        .created_at(start - (335 * DAY).mul_f64(rng.f64()))
}

/// Puts the items and the users, and asks for three feeds, whose indexes every signal then keeps
/// up.
pub(crate) fn prepare(db: &Db, start: Timestamp) -> Outcome {
    for first in (0..ITEMS).step_by(BATCH) {
        db.put_items((first..first + BATCH as u32).map(|id| item(id, start)))?;
    }
    let mut rng = seeded_by(1);
    let mut users = Batch::new();
    for id in 0..USERS {
        let country = format!("k{}", zipf(&mut rng, 30));
        users.put_user(User::new(id).attribute("country", country));
    }
    db.write(&users)?;
    for profile in ["trending", "top", "for_you"] {
        db.retrieve(Retrieve::profile(profile))?;
    }
    db.flush()?;
    Ok(db.checkpoint()?)
}

/// Sends every event, and returns the signals a second, counted until they have been learned from.
pub(crate) fn send_all(db: &Db, start: Timestamp) -> Outcome<f64> {
    let seconds = super::seconds(|| {
        for numbers in batches() {
            db.signal_batch(numbers.map(|number| Action::new(number, start).signal()))?;
        }
        Ok(db.flush()?)
    })?;
    assert_eq!(db.stats().signals, EVENTS - EVENTS / RETRY_EVERY);
    Ok(EVENTS as f64 / seconds)
}
