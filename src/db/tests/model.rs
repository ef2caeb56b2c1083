//! The database as plainly as it can be written: lists of events, and sums over them.
//!
//! It uses only the public API, since the fuzzer compiles it too.

use crate::{
    Batch, Db, Edge, EdgeKind, Exported, Filter, Id, Item, Polarity, Retrieve, Schema, Signal,
    SignalKind, Step, Timestamp, User, Value, Window,
};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

pub(crate) const KINDS: [&str; 6] = ["view", "like", "dislike", "skip", "impression", "share"];
pub(crate) const COHORTS: [&str; 2] = ["north", "south"];
const DAY: Duration = Duration::from_secs(86_400);
const DEDUP_WINDOW: Duration = DAY;
const CLOCK_SKEW: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
pub(crate) enum Op {
    Signal(Signal),
    Retract {
        kind: &'static str,
        item: Id,
        user: Id,
        event_id: Option<Id>,
    },
    Put(Box<Item>),
    Archive(Id, bool),
    Delete(Id),
    PutUser(User),
    Erase(Id),
    Edge(Edge, bool),
    Kind(SignalKind),
    /// The cohort of the users in this region.
    Cohort(&'static str, u32),
}

impl Op {
    pub(crate) fn add_to<'b>(&self, batch: &'b mut Batch) -> &'b mut Batch {
        match self.clone() {
            Self::Signal(signal) => batch.signal(signal),
            Self::Retract {
                kind,
                item,
                user,
                event_id: None,
            } => batch.retract(kind, item, user),
            Self::Retract {
                kind,
                item,
                user,
                event_id: Some(id),
            } => batch.retract_with_id(kind, item, user, id),
            Self::Put(item) => batch.put_item(*item),
            Self::Archive(item, true) => batch.archive_item(item),
            Self::Archive(item, false) => batch.restore_item(item),
            Self::Delete(item) => batch.delete_item(item),
            Self::PutUser(user) => batch.put_user(user),
            Self::Erase(user) => batch.erase_user(user),
            Self::Edge(edge, true) => batch.add_edge(edge),
            Self::Edge(edge, false) => batch.remove_edge(edge),
            Self::Kind(kind) => batch.define(Schema::new().signal(kind)),
            Self::Cohort(name, region) => batch.define(
                Schema::new()
                    .attribute("region", crate::FieldType::Number)
                    .cohort(name, Filter::field("region").is(region)),
            ),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Event {
    kind: String,
    user: Option<Id>,
    time: Timestamp,
    weight: f64,
    cohorts: BTreeSet<&'static str>,
}

/// Which events are still in the history. The others count, and can no longer be read or retracted.
#[derive(Clone, Debug, Default)]
struct Retention {
    horizon: Option<Timestamp>,
    once_per_user: BTreeSet<String>,
}

impl Retention {
    fn keeps(&self, event: &Event) -> bool {
        let is_recent = self.horizon.is_none_or(|horizon| event.time >= horizon);
        is_recent || event.user.is_some() && self.once_per_user.contains(&event.kind)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub(crate) item: Item,
    pub(crate) archived: bool,
    /// What it ranks and ages from, which differs from the item's own date if that was in the
    /// future.
    pub(crate) created: Option<Timestamp>,
    events: Vec<Event>,
    largest_retracted: f64,
}

impl Stored {
    fn new(id: &Id) -> Self {
        Self {
            item: Item::new(id),
            archived: false,
            created: None,
            events: Vec::new(),
            largest_retracted: 0.0,
        }
    }

    fn put(&mut self, item: Item, now: Timestamp) {
        let is_postdated =
            |date: Timestamp| date > now + CLOCK_SKEW || self.item.created_at == Some(date);
        self.created = item.created_at.map(|date| {
            if is_postdated(date) {
                self.created.unwrap_or(now).min(date)
            } else {
                date
            }
        });
        let nameless = self
            .item
            .creator
            .take()
            .filter(|creator| !is_named(creator));
        self.item = item;
        self.item.creator = self.item.creator.take().or(nameless);
    }
}

/// When each id arrived.
#[derive(Clone, Debug, Default)]
struct EventIds(BTreeMap<Id, Timestamp>);

impl EventIds {
    /// Remembers `id`, unless it is a retry.
    fn is_retry(&mut self, id: Option<&Id>, now: Timestamp) -> bool {
        let Some(id) = id else { return false };
        let is_retry = self
            .0
            .get(id)
            .is_some_and(|&arrived| arrived + DEDUP_WINDOW > now);
        if !is_retry {
            self.0.insert(id.clone(), now);
        }
        is_retry
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    pub(crate) items: BTreeMap<Id, Stored>,
    deleted: BTreeSet<Id>,
    /// `None` for a user who was never put.
    users: BTreeMap<Id, Option<User>>,
    pub(crate) edges: HashSet<Edge>,
    /// The hides that were made while their item was deleted.
    late_hides: HashSet<Edge>,
    erasures: u32,
    event_ids: EventIds,
    /// Apart, so that a like and its retraction may have one id.
    retraction_ids: EventIds,
    retention: Retention,
    kinds: BTreeMap<String, SignalKind>,
    pub(crate) cohorts: BTreeMap<&'static str, u32>,
}

/// Starts the id that stands for an erased creator, to whom items and edges stay tied.
const NAMELESS: &str = "nameless-";

fn is_named(id: &Id) -> bool {
    !id.as_str().starts_with(NAMELESS)
}

pub(crate) fn close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-7 * a.abs().max(b.abs()) + 1e-300
}

/// Which signals a sum is over.
#[derive(Clone, Copy)]
pub(crate) struct View<'m> {
    pub(crate) model: &'m Model,
    pub(crate) stored: &'m Stored,
    pub(crate) now: Timestamp,
    pub(crate) cohort: Option<&'static str>,
}

impl View<'_> {
    /// `kind` may be `net` or `positive`.
    fn sum(&self, kind: &str, value: impl Fn(&Event, &SignalKind) -> f64) -> f64 {
        let term = |event: &Event| {
            let defined = self.model.kind(&event.kind);
            let sign = match (kind, defined.polarity) {
                ("net" | "positive", Polarity::Positive) => 1.0,
                ("net", Polarity::Negative) => -1.0,
                _ => f64::from(event.kind == kind),
            };
            if sign == 0.0 {
                0.0
            } else {
                sign * value(event, &defined)
            }
        };
        self.stored
            .events
            .iter()
            .filter(|event| {
                self.cohort
                    .is_none_or(|cohort| event.cohorts.contains(cohort))
            })
            .map(term)
            .sum::<f64>()
            + 0.0
    }

    pub(crate) fn decayed(&self, kind: &str, half_life: Duration) -> f64 {
        let age = |event: &Event| {
            (self.now.as_micros() - event.time.as_micros()) as f64 / half_life.as_micros() as f64
        };
        self.sum(kind, |event, defined| {
            if defined.half_lives.contains(&half_life) && event.weight > 0.0 {
                event.weight * (-age(event)).exp2()
            } else {
                0.0
            }
        })
    }

    pub(crate) fn count(&self, kind: &str, window: Window) -> f64 {
        let (width, buckets) = [
            (60, 60),
            (3600, 24),
            (3600, 168),
            (86_400, 30),
            (i64::MAX, 1),
        ][Window::ALL
            .iter()
            .position(|&known| known == window)
            .unwrap()];
        self.sum(kind, |event, _| {
            f64::from((0..buckets).contains(
                &(self.now.as_secs().div_euclid(width) - event.time.as_secs().div_euclid(width)),
            ))
        })
    }

    /// The count in the UTC day that begins at `start`.
    fn count_in_day(&self, kind: &str, start: Timestamp) -> f64 {
        self.sum(kind, |event, _| {
            f64::from((start..start + DAY).contains(&event.time))
        })
    }

    pub(crate) fn seen_by(&self, user: &Id) -> bool {
        self.stored
            .events
            .iter()
            .any(|event| event.user.as_ref() == Some(user))
    }

    pub(crate) fn is_live(&self) -> bool {
        !self.stored.archived
            && self
                .stored
                .item
                .expires_at
                .is_none_or(|expires| expires > self.now)
    }
}

macro_rules! same {
    ($found:expr, $expected:expr, $($what:tt)*) => {
        match (&$found, &$expected) {
            (found, expected) if found != expected => return Err(format!("{}: {found:?}, and the model has {expected:?}", format_args!($($what)*)).into()),
            _ => {}
        }
    };
}

impl Model {
    pub(crate) fn kind(&self, name: &str) -> SignalKind {
        self.kinds
            .get(name)
            .cloned()
            .unwrap_or_else(|| SignalKind::new(name))
    }

    fn is_in(users: &BTreeMap<Id, Option<User>>, user: Option<&Id>, region: u32) -> bool {
        user.and_then(|user| users.get(user)?.as_ref()?.attributes.get("region"))
            == Some(&Value::from(region))
    }

    fn signal(&mut self, signal: &Signal, now: Timestamp) -> bool {
        if self.event_ids.is_retry(signal.event_id.as_ref(), now)
            || self.deleted.contains(&signal.item)
        {
            return false;
        }
        let once = self.kind(signal.kind()).once_per_user;
        let stored = self
            .items
            .entry(signal.item.clone())
            .or_insert_with(|| Stored::new(&signal.item));
        if let Some(user) = &signal.user {
            self.users.entry(user.clone()).or_default();
            if once
                && stored
                    .events
                    .iter()
                    .any(|event| event.user == signal.user && event.kind == signal.kind())
            {
                return false;
            }
        }
        let cohorts = self
            .cohorts
            .iter()
            .filter(|(_, region)| Self::is_in(&self.users, signal.user.as_ref(), **region))
            .map(|(name, _)| *name)
            .collect();
        stored.events.push(Event {
            kind: signal.kind().to_owned(),
            user: signal.user.clone(),
            time: signal.time.unwrap_or(now).min(now),
            weight: signal.weight,
            cohorts,
        });
        true
    }

    fn retract(&mut self, kind: &str, item: &Id, user: &Id) -> bool {
        let Some(stored) = self.items.get_mut(item) else {
            return false;
        };
        let is_theirs = |event: &Event| event.kind == kind && event.user.as_ref() == Some(user);
        let is_retractable = |event: &Event| is_theirs(event) && self.retention.keeps(event);
        let Some(last) = stored.events.iter().rposition(is_retractable) else {
            return false;
        };
        // Taking back a user's first signal makes the item unseen, even if repeats of it have
        // expired.
        let is_first = stored.events.iter().position(is_theirs) == Some(last);
        stored.largest_retracted = stored
            .largest_retracted
            .max(stored.events.remove(last).weight);
        for expired in stored
            .events
            .iter_mut()
            .filter(|event| is_first && is_theirs(event))
        {
            expired.user = None;
        }
        true
    }

    /// Drops the events before `horizon` from the history. No kind may be redefined afterwards.
    pub(crate) fn expire(&mut self, horizon: Timestamp) {
        let once_per_user = self
            .kinds
            .values()
            .filter(|kind| kind.once_per_user)
            .map(|kind| kind.name.clone());
        self.retention = Retention {
            horizon: Some(horizon),
            once_per_user: once_per_user.collect(),
        };
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.retention.horizon.is_some()
    }

    /// What a new database holds once it is given this one's export.
    pub(crate) fn exported(&self) -> Self {
        let mut copy = Self {
            items: self.items.clone(),
            edges: self.exported_edges(),
            kinds: self.kinds.clone(),
            cohorts: self.cohorts.clone(),
            ..Self::default()
        };
        for stored in copy.items.values_mut() {
            stored.events.retain(|event| self.retention.keeps(event));
            stored.item.creator.take_if(|id| !is_named(id));
        }
        let signalled = copy
            .items
            .values()
            .flat_map(|stored| &stored.events)
            .filter_map(|event| event.user.as_ref());
        let active: HashSet<&Id> = signalled
            .chain(copy.edges.iter().map(|edge| &edge.user))
            .collect();
        let users = self
            .users
            .iter()
            .filter(|(id, user)| user.is_some() || active.contains(id));
        copy.users = users.map(|(id, user)| (id.clone(), user.clone())).collect();
        copy
    }

    /// A block of an erased creator becomes hides of their items.
    fn exported_edges(&self) -> HashSet<Edge> {
        let mut edges: HashSet<Edge> = self
            .edges
            .iter()
            .filter(|edge| is_named(&edge.target))
            .cloned()
            .collect();
        for block in self
            .edges
            .iter()
            .filter(|edge| edge.kind == EdgeKind::Block && !is_named(&edge.target))
        {
            let theirs = self
                .items
                .values()
                .filter(|stored| stored.item.creator.as_ref() == Some(&block.target));
            edges.extend(theirs.map(|stored| Edge::hide(&block.user, &stored.item.id)));
        }
        edges
    }

    /// Says whether the operation took effect, where that is simple to say.
    pub(crate) fn apply(&mut self, op: &Op, now: Timestamp) -> Option<bool> {
        match op.clone() {
            Op::Signal(signal) => return Some(self.signal(&signal, now)),
            Op::Retract {
                kind,
                item,
                user,
                event_id,
            } => {
                let is_retry = self.retraction_ids.is_retry(event_id.as_ref(), now);
                return Some(!is_retry && self.retract(kind, &item, &user));
            }
            Op::Put(item) => {
                if self.deleted.remove(&item.id) {
                    let is_lifted =
                        |edge: &Edge| edge.kind == EdgeKind::Hide && edge.target == item.id;
                    self.edges
                        .retain(|edge| !is_lifted(edge) || self.late_hides.contains(edge));
                    self.late_hides.retain(|edge| edge.target != item.id);
                }
                self.items
                    .entry(item.id.clone())
                    .or_insert_with(|| Stored::new(&item.id))
                    .put(*item, now);
            }
            Op::Archive(item, archived) => {
                return Some(self.items.get_mut(&item).is_some_and(|stored| {
                    std::mem::replace(&mut stored.archived, archived) != archived
                }));
            }
            Op::Delete(item) => {
                return Some(self.items.remove(&item).is_some() && self.deleted.insert(item));
            }
            Op::PutUser(user) => drop(self.users.insert(user.id.clone(), Some(user))),
            Op::Erase(user) => {
                self.users.remove(&user);
                self.erasures += 1;
                let nameless = Id::from(format!("{NAMELESS}{}", self.erasures));
                let retarget = |edge: Edge| match edge.kind != EdgeKind::Hide && edge.target == user
                {
                    true => Edge::new(edge.user, edge.kind, &nameless),
                    false => edge,
                };
                self.edges = self
                    .edges
                    .drain()
                    .filter(|edge| edge.user != user)
                    .map(retarget)
                    .collect();
                for stored in self.items.values_mut() {
                    for id in stored.item.creator.iter_mut().filter(|id| **id == user) {
                        *id = nameless.clone();
                    }
                    for event in &mut stored.events {
                        drop(event.user.take_if(|known| *known == user));
                    }
                }
            }
            Op::Edge(edge, true) => {
                self.users.entry(edge.user.clone()).or_default();
                if edge.kind == EdgeKind::Hide && self.deleted.contains(&edge.target) {
                    self.late_hides.insert(edge.clone());
                }
                return Some(self.edges.insert(edge));
            }
            Op::Edge(edge, false) => return Some(self.edges.remove(&edge)),
            Op::Kind(kind) => drop(self.kinds.insert(kind.name.clone(), kind)),
            Op::Cohort(name, region) if self.cohorts.insert(name, region) != Some(region) => {
                for event in self
                    .items
                    .values_mut()
                    .flat_map(|stored| &mut stored.events)
                {
                    event.cohorts.remove(name);
                    if self.retention.keeps(event)
                        && Self::is_in(&self.users, event.user.as_ref(), region)
                    {
                        event.cohorts.insert(name);
                    }
                }
            }
            Op::Cohort(..) => {}
        }
        None
    }

    pub(crate) fn views(
        &self,
        now: Timestamp,
        cohort: Option<&'static str>,
    ) -> impl Iterator<Item = View<'_>> {
        self.items.values().map(move |stored| View {
            model: self,
            stored,
            now,
            cohort,
        })
    }

    /// Checks everything that `db` holds, with windows and decay at `now`.
    pub(crate) fn check(&self, db: &Db, now: Timestamp) -> Result<(), Box<dyn std::error::Error>> {
        let stats = db.stats();
        let events = self
            .items
            .values()
            .map(|stored| stored.events.len() as u64)
            .sum::<u64>();
        same!(
            (stats.items, stats.users, stats.signals),
            (self.items.len() as u64, self.users.len() as u64, events),
            "items, users and signals"
        );
        for view in self.views(now, None) {
            let id = &view.stored.item.id;
            let readings = db.readings(&view.stored.item.id).at(now);
            // Sums that hold expired events cannot be added up again, so a retraction leaves its
            // rounding error.
            let rounding = if self.has_expired() {
                view.stored.largest_retracted * 1e-12
            } else {
                0.0
            };
            for kind in KINDS {
                for &window in Window::ALL {
                    same!(
                        readings.count(kind, window)? as f64,
                        view.count(kind, window),
                        "the {window} count of {kind} on {id}"
                    );
                }
                for (day, count) in readings.series(kind, Step::Day, 4)? {
                    same!(
                        count as f64,
                        view.count_in_day(kind, day),
                        "the count of {kind} on {id} on {day}"
                    );
                }
                for half_life in self.kind(kind).half_lives {
                    let found = readings.decayed_score(kind, half_life)?;
                    let expected = view.decayed(kind, half_life);
                    same!(
                        close(found, expected)
                            || (found - expected).abs() <= rounding
                            || found.min(expected) > 1e140,
                        true,
                        "whether the {half_life:?} score of {kind} on {id}, {found}, is {expected}"
                    );
                }
            }
        }
        self.check_export(db)?;
        let feed = |query: Retrieve| -> crate::Result<BTreeMap<Id, f64>> {
            Ok(db
                .retrieve(query.limit(1000).at(now))?
                .items
                .into_iter()
                .map(|hit| (hit.id, hit.score))
                .collect())
        };
        for &cohort in self.cohorts.keys() {
            let expected: BTreeMap<Id, f64> = self
                .views(now, Some(cohort))
                .filter(View::is_live)
                .map(|view| {
                    (
                        view.stored.item.id.clone(),
                        view.count("net", Window::AllTime),
                    )
                })
                .collect();
            same!(
                feed(Retrieve::profile("top").cohort(cohort))?,
                expected,
                "the counts in {cohort}"
            );
        }
        for user in self.users.keys().take(4) {
            let unseen: Vec<Id> = self
                .views(now, None)
                .filter(|view| {
                    view.is_live() && !view.seen_by(user) && self.shows(user, &view.stored.item)
                })
                .map(|view| view.stored.item.id.clone())
                .collect();
            same!(
                feed(Retrieve::profile("top").user(user).unseen())?
                    .into_keys()
                    .collect::<Vec<_>>(),
                unseen,
                "what {user} has not seen"
            );
        }
        Ok(())
    }

    /// Whether the user's edges let a feed show the item.
    pub(crate) fn shows(&self, user: &Id, item: &Item) -> bool {
        let shuns = |creator: &Id| {
            [EdgeKind::Block, EdgeKind::Mute]
                .iter()
                .any(|&kind| self.edges.contains(&Edge::new(user, kind, creator)))
        };
        !self.edges.contains(&Edge::hide(user, &item.id))
            && !item.creator.as_ref().is_some_and(shuns)
    }

    fn check_export(&self, db: &Db) -> Result<(), Box<dyn std::error::Error>> {
        let mut items = BTreeMap::new();
        let mut users = BTreeMap::new();
        let mut edges = HashSet::new();
        let mut signals = 0;
        db.export(|exported| {
            match exported {
                Exported::Item { item, archived, .. } => {
                    drop(items.insert(item.id.clone(), (*item, archived)));
                }
                Exported::User(user) => drop(users.insert(user.id.clone(), user)),
                Exported::Edge(edge) => edges.extend([edge]),
                _ => signals += 1,
            }
            Ok::<(), crate::Error>(())
        })?;

        let shown = |item: &Item| {
            let mut item = item.clone();
            item.creator.take_if(|id| !is_named(id));
            item
        };
        same!(
            items,
            self.items
                .iter()
                .map(|(id, stored)| (id.clone(), (shown(&stored.item), stored.archived)))
                .collect::<BTreeMap<_, _>>(),
            "the items"
        );
        same!(
            users,
            self.users
                .iter()
                .filter_map(|(id, user)| Some((id.clone(), user.clone()?)))
                .collect::<BTreeMap<_, _>>(),
            "the users"
        );
        for edge in self.edges.iter().filter(|edge| is_named(&edge.target)) {
            same!(
                db.has_edge(edge)?
                    && db
                        .edge_targets(&edge.user, edge.kind)?
                        .contains(&edge.target),
                true,
                "{edge:?}"
            );
        }
        let events = self.items.values().flat_map(|stored| &stored.events);
        let retained = events.filter(|event| self.retention.keeps(event)).count();
        same!(
            (edges, signals),
            (self.exported_edges(), retained),
            "the edges and the number of events"
        );
        Ok(())
    }
}
