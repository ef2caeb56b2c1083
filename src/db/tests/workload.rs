//! Random operations, from any source of numbers: a seeded generator, or a fuzzer's bytes.

use super::model::{BUILT_IN_PARTS, COHORTS, FIELDS, KINDS, Model, Op};
use crate::{
    Batch, Edge, EdgeKind, Id, Item, Polarity, Signal, SignalKind, Timestamp, User, Value,
};
use std::time::Duration;

pub(crate) const TAGS: [&str; 5] = ["jazz", "folk", "a \"b\" \\", "東京", "rare"];

const FAR_AHEAD: Timestamp = Timestamp::from_secs(4_100_000_000);
/// Half-lives in hours, each without some that the other kinds have.
const ODD_HALF_LIVES: [&[u64]; 4] = [&[1, 720], &[168], &[168, 720], &[5, 168, 6000, 8760]];

/// A batch, with the count that its receipt should give if the model knows that.
pub(crate) struct CountedBatch {
    pub(crate) batch: Batch,
    pub(crate) applied: Option<usize>,
}

pub(crate) struct Workload<R> {
    /// Gives a number below its argument.
    pub(crate) below: R,
    pub(crate) items: u32,
    pub(crate) users: u32,
    /// Whether items have texts and vectors.
    pub(crate) bodies: bool,
}

impl<R: FnMut(u32) -> u32> Workload<R> {
    pub(crate) fn below(&mut self, bound: u32) -> u32 {
        (self.below)(bound)
    }

    pub(crate) fn chance(&mut self, one_in: u32) -> bool {
        self.below(one_in) == 0
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u32) as usize]
    }

    /// Low numbers are likelier, and some ids are too long to be inline.
    pub(crate) fn item_id(&mut self) -> Id {
        let bound = self.below(self.items) + 1;
        let number = self.below(bound);
        if number % 7 == 3 {
            format!("an-item-with-a-long-id-{number}").into()
        } else {
            number.into()
        }
    }

    pub(crate) fn user_id(&mut self) -> Id {
        format!("user-{}", self.below(self.users)).into()
    }

    /// Seconds, hours, weeks or years before `now`.
    pub(crate) fn earlier(&mut self, now: Timestamp) -> Timestamp {
        let span = self.pick(&[100, 9000, 9000, 200_000, 900_000, 4_000_000, 100_000_000]);
        now - Duration::new(self.below(span).into(), self.below(1_000_000) * 1000)
    }

    fn tags(&mut self) -> Vec<&'static str> {
        let mut tags = Vec::new();
        for (tag, one_in) in TAGS.into_iter().zip([2, 3, 5, 5, 40]) {
            if self.chance(one_in) {
                tags.push(tag);
            }
        }
        tags
    }

    /// Some items are undated, some share a date, and a few are dated in the future.
    fn created_at(&mut self, now: Timestamp) -> Option<Timestamp> {
        let shared = Timestamp::from_secs(1_690_000_000);
        let dates = [
            None,
            Some(shared),
            Some(self.earlier(now)),
            Some(self.earlier(now)),
        ];
        let past = self.pick(&dates);
        if !self.chance(12) {
            return past;
        }
        let hours_ahead = now + Duration::from_secs(self.below(20_000).into());
        Some(self.pick(&[hours_ahead, FAR_AHEAD]))
    }

    pub(crate) fn item(&mut self, id: Id, now: Timestamp) -> Item {
        let mut item = Item::new(id).tags(self.tags());
        if !self.chance(5) {
            item.creator = Some(self.user_id());
        }
        item.created_at = self.created_at(now);
        if self.chance(20) {
            item.expires_at = Some(self.earlier(now + Duration::from_secs(9000)));
        }
        if self.chance(12) {
            item.publish_at = Some(self.earlier(now + Duration::from_secs(9000)));
        }
        if self.chance(2) {
            item.title = Some(format!("title {}", self.below(50)));
        }
        let year = 1980 + self.below(40);
        let price = f64::from(self.below(2000)) / 8.0 - 50.0;
        let fields = [
            ("year", Value::from(year)),
            ("price", Value::from(price)),
            ("open", Value::from(self.chance(2))),
            ("lang", Value::from(self.pick(&["en", "de", "jazz"]))),
        ];
        let has_fields = !self.chance(8);
        for (name, value) in fields {
            if has_fields && !self.chance(6) {
                item = item.field(name, value);
            }
        }
        if self.bodies && self.chance(2) {
            let text = format!("some words about {}", self.below(50));
            let vector = [1.0, self.below(9) as f32, -0.25];
            item = item.text(text).vector(vector);
        }
        item
    }

    pub(crate) fn signal(&mut self, now: Timestamp) -> Signal {
        let kind = KINDS[self.pick(&[0, 0, 0, 1, 1, 2, 3, 4, 5])];
        let mut signal = Signal::new(kind, self.item_id());
        signal.weight = self.pick(&[1.0, 1.0, 1.0, 1.0, 0.37, 0.0, 2.5, 1e6]);
        signal.user = (!self.chance(4)).then(|| self.user_id());
        signal.time = Some(self.earlier(now));
        signal.event_id = self.chance(8).then(|| self.below(30).into());
        signal
    }

    /// A change of schema, which must have a batch to itself, as it holds for the whole of one.
    fn definition(&mut self, model: &Model) -> Op {
        if self.chance(6) {
            return Op::RemoveCohort(self.pick(&COHORTS));
        }
        if self.chance(2) || model.has_expired() {
            return Op::DefineCohort {
                name: self.pick(&COHORTS),
                region: self.below(3),
            };
        }
        let kind = match self.below(4) {
            0 => SignalKind::new("like").once_per_user(self.chance(2)),
            1 => {
                let polarities = [Polarity::Neutral, Polarity::Positive, Polarity::Negative];
                SignalKind::new("impression").polarity(self.pick(&polarities))
            }
            2 => {
                let hours = self.pick(&ODD_HALF_LIVES);
                SignalKind::new("share").half_lives(hours.iter().copied().map(Duration::from_hours))
            }
            _ => {
                let seconds = [self.pick(&[600, 3600]), 86_400];
                SignalKind::new("skip").half_lives(seconds.map(Duration::from_secs))
            }
        };
        Op::DefineKind(kind)
    }

    fn edge(&mut self) -> Edge {
        use EdgeKind::{Block, Follow, Hide, Mute};
        let kind = self.pick(&[Follow, Follow, Follow, Block, Mute, Hide]);
        let target = if kind == Hide {
            self.item_id()
        } else {
            self.user_id()
        };
        Edge::new(self.user_id(), kind, target)
    }

    fn op(&mut self, now: Timestamp) -> Op {
        match self.below(42) {
            0..5 => {
                let id = self.item_id();
                Op::PutItem(Box::new(self.item(id, now)))
            }
            5..10 => Op::Retract {
                kind: self.pick(&KINDS[..3]),
                item: self.item_id(),
                user: self.user_id(),
                event_id: self.chance(3).then(|| self.below(30).into()),
            },
            10 => {
                let item = self.item_id();
                if self.chance(3) {
                    Op::Archive(item)
                } else {
                    Op::Restore(item)
                }
            }
            11 => Op::Delete(self.item_id()),
            12 | 13 => Op::PutUser(User::new(self.user_id()).attribute("region", self.below(3))),
            14 if self.chance(6) => Op::Erase(self.user_id()),
            19 if self.chance(8) => Op::Purge(self.user_id()),
            20 if self.chance(3) => Op::Merge {
                from: self.user_id(),
                into: self.user_id(),
            },
            15 | 16 => {
                let edge = self.edge();
                if self.chance(2) {
                    Op::AddEdge(edge)
                } else {
                    Op::RemoveEdge(edge)
                }
            }
            17 | 18 => {
                let id = self.item_id();
                let all = BUILT_IN_PARTS.into_iter().chain(FIELDS).chain(["vector"]);
                let parts = all.filter(|_| self.chance(4)).collect();
                Op::Update(Box::new(self.item(id, now)), parts)
            }
            _ => Op::Signal(self.signal(now)),
        }
    }

    /// A batch of up to `most` operations, which is applied to `model`.
    pub(crate) fn batch(&mut self, model: &mut Model, now: Timestamp, most: u32) -> Batch {
        self.counted_batch(model, now, most).batch
    }

    /// As [`Self::batch`], with no definition.
    #[cfg_attr(not(test), allow(dead_code, reason = "the fuzzer has no use for it"))]
    pub(crate) fn plain_batch(&mut self, model: &mut Model, now: Timestamp, most: u32) -> Batch {
        let mut batch = Batch::new();
        for _ in 0..=self.below(most) {
            let op = self.op(now);
            op.add_to(&mut batch);
            model.apply(&op, now);
        }
        batch
    }

    pub(crate) fn counted_batch(
        &mut self,
        model: &mut Model,
        now: Timestamp,
        most: u32,
    ) -> CountedBatch {
        let ops: Vec<Op> = if self.chance(12) {
            vec![self.definition(model)]
        } else {
            (0..=self.below(most)).map(|_| self.op(now)).collect()
        };
        let mut batch = Batch::new();
        let mut applied = Some(0);
        for op in &ops {
            op.add_to(&mut batch);
            applied = match model.apply(op, now) {
                Some(took_effect) => applied.map(|count| count + usize::from(took_effect)),
                None => None,
            };
        }
        CountedBatch { batch, applied }
    }
}
