//! Random operations, from any source of numbers: a seeded generator, or a fuzzer's bytes.

use super::model::{COHORTS, KINDS, Model, Op};
use crate::{
    Batch, Edge, EdgeKind, Id, Item, Polarity, Signal, SignalKind, Timestamp, User, Value,
};
use std::time::Duration;

pub(crate) const TAGS: [&str; 5] = ["jazz", "folk", "a \"b\" \\", "東京", "rare"];

const FAR_AHEAD: Timestamp = Timestamp::from_secs(4_100_000_000);
/// Half-lives in hours, each without some that the other kinds have.
const ODD_HALF_LIVES: [&[u64]; 4] = [&[1, 720], &[168], &[168, 720], &[5, 168, 6000, 8760]];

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

    pub(crate) fn item(&mut self, id: Id, now: Timestamp) -> Item {
        let mut item = Item::new(id).tags(
            TAGS.into_iter()
                .zip([2, 3, 5, 5, 40])
                .filter(|&(_, one_in)| self.chance(one_in))
                .map(|(tag, _)| tag),
        );
        item.creator = (!self.chance(5)).then(|| self.user_id());
        item.created_at = [
            None,
            Some(Timestamp::from_secs(1_690_000_000)),
            Some(self.earlier(now)),
            Some(self.earlier(now)),
        ][self.below(4) as usize];
        if self.chance(12) {
            let hours_ahead = now + Duration::from_secs(self.below(20_000).into());
            item.created_at = Some(self.pick(&[hours_ahead, FAR_AHEAD]));
        }
        item.expires_at = self
            .chance(20)
            .then(|| self.earlier(now + Duration::from_secs(9000)));
        item.title = self.chance(2).then(|| format!("title {}", self.below(50)));
        let fields = [
            ("year", Value::from(1980 + self.below(40))),
            (
                "price",
                Value::from(f64::from(self.below(2000)) / 8.0 - 50.0),
            ),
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
            item = item
                .text(format!("some words about {}", self.below(50)))
                .vector([1.0, self.below(9) as f32, -0.25]);
        }
        item
    }

    pub(crate) fn signal(&mut self, now: Timestamp) -> Signal {
        let kind = KINDS[self.pick(&[0, 0, 0, 1, 1, 2, 3, 4, 5])];
        let mut signal = Signal::new(kind, self.item_id())
            .weight(self.pick(&[1.0, 1.0, 1.0, 1.0, 0.37, 0.0, 2.5, 1e6]));
        signal.user = (!self.chance(4)).then(|| self.user_id());
        signal.time = Some(self.earlier(now));
        signal.event_id = self.chance(8).then(|| self.below(30).into());
        signal
    }

    /// A change of schema, which must have a batch to itself, as it holds for the whole of one.
    fn definition(&mut self, model: &Model) -> Op {
        if self.chance(2) || model.has_expired() {
            return Op::Cohort(self.pick(&COHORTS), self.below(3));
        }
        match self.below(4) {
            0 => Op::Kind(SignalKind::new("like").once_per_user(self.chance(2))),
            1 => Op::Kind(SignalKind::new("impression").polarity(self.pick(&[
                Polarity::Neutral,
                Polarity::Positive,
                Polarity::Negative,
            ]))),
            2 => {
                let half_lives = self
                    .pick(&ODD_HALF_LIVES)
                    .iter()
                    .map(|hours| Duration::from_secs(hours * 3600));
                Op::Kind(SignalKind::new("share").half_lives(half_lives))
            }
            _ => Op::Kind(
                SignalKind::new("skip")
                    .half_lives([self.pick(&[600, 3600]), 86_400].map(Duration::from_secs)),
            ),
        }
    }

    fn op(&mut self, now: Timestamp) -> Op {
        match self.below(40) {
            0..5 => {
                let id = self.item_id();
                Op::Put(Box::new(self.item(id, now)))
            }
            5..10 => Op::Retract {
                kind: self.pick(&KINDS[..3]),
                item: self.item_id(),
                user: self.user_id(),
                event_id: self.chance(3).then(|| self.below(30).into()),
            },
            10 => Op::Archive(self.item_id(), self.chance(3)),
            11 if self.chance(3) => Op::Delete(self.item_id()),
            12 | 13 => Op::PutUser(User::new(self.user_id()).attribute("region", self.below(3))),
            14 if self.chance(6) => Op::Erase(self.user_id()),
            15 | 16 => {
                let kind = self.pick(&[
                    EdgeKind::Follow,
                    EdgeKind::Follow,
                    EdgeKind::Follow,
                    EdgeKind::Block,
                    EdgeKind::Mute,
                    EdgeKind::Hide,
                ]);
                let target = if kind == EdgeKind::Hide {
                    self.item_id()
                } else {
                    self.user_id()
                };
                Op::Edge(Edge::new(self.user_id(), kind, target), self.chance(2))
            }
            _ => Op::Signal(self.signal(now)),
        }
    }

    /// A batch of up to `most` operations, which is applied to `model`. Also gives its receipt's
    /// count, where the model knows it.
    pub(crate) fn batch(
        &mut self,
        model: &mut Model,
        now: Timestamp,
        most: u32,
    ) -> (Batch, Option<usize>) {
        let ops: Vec<Op> = if self.chance(12) {
            vec![self.definition(model)]
        } else {
            (0..=self.below(most)).map(|_| self.op(now)).collect()
        };
        let mut batch = Batch::new();
        let outcomes: Vec<Option<bool>> = ops
            .iter()
            .map(|op| {
                op.add_to(&mut batch);
                model.apply(op, now)
            })
            .collect();
        // A batch that is first to use a field has a change of schema too.
        (
            batch,
            outcomes
                .into_iter()
                .map(|applied| applied.map(usize::from))
                .sum(),
        )
    }
}
