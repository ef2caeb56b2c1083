//! The database as plainly as it can be written: lists of events, and sums over them.
//!
//! It uses only the public API, since the fuzzer compiles it too.

mod check;
mod export;
mod handovers;
mod op;
mod view;

pub(crate) use op::Op;
use op::value_of;
pub(crate) use view::View;

use crate::{Edge, EdgeKind, Id, Item, Signal, SignalKind, Timestamp, User, Value};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

pub(crate) const KINDS: [&str; 6] = ["view", "like", "dislike", "skip", "impression", "share"];
pub(crate) const COHORTS: [&str; 2] = ["north", "south"];
pub(crate) const FIELDS: [&str; 4] = ["year", "price", "open", "lang"];
/// All but the vector.
pub(crate) const BUILT_IN_PARTS: [&str; 7] = [
    "title",
    "text",
    "creator",
    "tags",
    "created_at",
    "publish_at",
    "expires_at",
];
const DAY: Duration = Duration::from_secs(86_400);
const DEDUP_WINDOW: Duration = DAY;
const CLOCK_SKEW: Duration = Duration::from_secs(300);

/// Starts the id that stands for an erased creator, to whom items and edges stay tied.
const NAMELESS: &str = "nameless-";

pub(crate) fn is_named(id: &Id) -> bool {
    !id.as_str().starts_with(NAMELESS)
}

/// Whether two scores are equal but for rounding.
pub(crate) fn close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-7 * a.abs().max(b.abs()) + 1e-300
}

#[derive(Clone, Debug)]
struct Event {
    kind: String,
    user: Option<Id>,
    time: Timestamp,
    weight: f64,
    cohorts: BTreeSet<&'static str>,
}

impl Event {
    fn is_by(&self, user: &Id) -> bool {
        self.user.as_ref() == Some(user)
    }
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
        let bars_repeats = event.user.is_some() && self.once_per_user.contains(&event.kind);
        is_recent || bars_repeats
    }
}

/// An item, with everything that has happened to it.
#[derive(Clone, Debug)]
pub(crate) struct ItemState {
    pub(crate) item: Item,
    pub(crate) archived: bool,
    /// What it ranks and ages from, which differs from the item's own date if that was in the
    /// future.
    pub(crate) created: Option<Timestamp>,
    events: Vec<Event>,
    largest_retracted: f64,
}

impl ItemState {
    fn new(id: &Id) -> Self {
        Self {
            item: Item::new(id),
            archived: false,
            created: None,
            events: Vec::new(),
            largest_retracted: 0.0,
        }
    }

    fn put(&mut self, mut item: Item, now: Timestamp) {
        let ranked_date = |date: Timestamp| {
            let is_future = date > now + CLOCK_SKEW;
            let is_unchanged = self.item.created_at == Some(date);
            if is_future || is_unchanged {
                let is_scheduled = self.created == self.item.publish_at && self.created > Some(now);
                self.created
                    .filter(|_| !is_scheduled)
                    .unwrap_or(now)
                    .min(date)
            } else {
                date
            }
        };
        self.created = item.created_at.map(ranked_date).max(item.publish_at);
        if item.creator.is_none() {
            item.creator = self.item.creator.take_if(|creator| !is_named(creator));
        }
        self.item = item;
    }
}

/// When each id arrived.
#[derive(Clone, Debug, Default)]
struct EventIds(BTreeMap<Id, Timestamp>);

impl EventIds {
    /// Remembers `id`, unless it is a retry.
    fn is_retry(&mut self, id: Option<&Id>, now: Timestamp) -> bool {
        let Some(id) = id else { return false };
        let arrived = self.0.get(id);
        let is_retry = arrived.is_some_and(|&arrived| arrived + DEDUP_WINDOW > now);
        if !is_retry {
            self.0.insert(id.clone(), now);
        }
        is_retry
    }
}

/// Every known user, with `None` for one who was never put.
type Users = BTreeMap<Id, Option<User>>;

fn lives_in(users: &Users, user: Option<&Id>, region: u32) -> bool {
    let Some(Some(user)) = user.and_then(|id| users.get(id)) else {
        return false;
    };
    user.attributes.get("region") == Some(&Value::from(region))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    pub(crate) items: BTreeMap<Id, ItemState>,
    deleted: BTreeSet<Id>,
    users: Users,
    pub(crate) edges: HashSet<Edge>,
    erasures: u32,
    event_ids: EventIds,
    /// Apart, so that a like and its retraction may have one id.
    retraction_ids: EventIds,
    retention: Retention,
    kinds: BTreeMap<String, SignalKind>,
    /// The region of each cohort.
    pub(crate) cohorts: BTreeMap<&'static str, u32>,
}

impl Model {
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
            Op::Update(item, parts) => return Some(self.update(&item, &parts, now)),
            Op::Archive(item) => return Some(self.set_archived(&item, true)),
            Op::Restore(item) => return Some(self.set_archived(&item, false)),
            Op::Delete(item) => return Some(self.delete(item)),
            Op::AddEdge(edge) => return Some(self.add_edge(edge)),
            Op::RemoveEdge(edge) => return Some(self.edges.remove(&edge)),
            Op::RemoveCohort(name) => return Some(self.cohorts.remove(name).is_some()),
            Op::PutItem(item) => self.put_item(*item, now),
            Op::PutUser(user) => {
                self.users.insert(user.id.clone(), Some(user));
            }
            Op::Merge { from, into } => return Some(self.merge(&from, &into)),
            Op::Purge(user) => self.purge(&user),
            Op::Erase(user) => self.erase(&user),
            Op::DefineKind(kind) => {
                self.kinds.insert(kind.name.clone(), kind);
            }
            Op::DefineCohort { name, region } => self.define_cohort(name, region),
        }
        None
    }

    fn signal(&mut self, signal: &Signal, now: Timestamp) -> bool {
        let is_retry = self.event_ids.is_retry(signal.event_id.as_ref(), now);
        if is_retry || self.deleted.contains(&signal.item) {
            return false;
        }
        let once_per_user = self.kind(signal.kind()).once_per_user;
        let entry = self.items.entry(signal.item.clone());
        let state = entry.or_insert_with(|| ItemState::new(&signal.item));
        if let Some(user) = &signal.user {
            self.users.entry(user.clone()).or_default();
            let is_repeated = |event: &Event| event.is_by(user) && event.kind == signal.kind();
            if once_per_user && state.events.iter().any(is_repeated) {
                return false;
            }
        }
        let mut cohorts = BTreeSet::new();
        for (&name, &region) in &self.cohorts {
            if lives_in(&self.users, signal.user.as_ref(), region) {
                cohorts.insert(name);
            }
        }
        state.events.push(Event {
            kind: signal.kind().to_owned(),
            user: signal.user.clone(),
            time: signal.time.unwrap_or(now).min(now),
            weight: signal.weight,
            cohorts,
        });
        true
    }

    fn retract(&mut self, kind: &str, item: &Id, user: &Id) -> bool {
        let Some(state) = self.items.get_mut(item) else {
            return false;
        };
        let is_theirs = |event: &Event| event.kind == kind && event.is_by(user);
        let is_retractable = |event: &Event| is_theirs(event) && self.retention.keeps(event);
        let Some(last) = state.events.iter().rposition(is_retractable) else {
            return false;
        };
        let is_first = state.events.iter().position(is_theirs) == Some(last);
        let retracted = state.events.remove(last);
        state.largest_retracted = state.largest_retracted.max(retracted.weight);
        // Taking back a user's first signal makes the item unseen, even if repeats of it have
        // expired.
        for event in &mut state.events {
            if is_first && is_theirs(event) {
                event.user = None;
            }
        }
        true
    }

    fn put_item(&mut self, item: Item, now: Timestamp) {
        self.deleted.remove(&item.id);

        let entry = self.items.entry(item.id.clone());
        let state = entry.or_insert_with(|| ItemState::new(&item.id));
        state.put(item, now);
    }

    fn update(&mut self, new: &Item, parts: &[&str], now: Timestamp) -> bool {
        let Some(state) = self.items.get_mut(&new.id) else {
            return false;
        };
        let mut item = state.item.clone();
        for &part in parts {
            match part {
                "title" => item.title.clone_from(&new.title),
                "text" => item.text.clone_from(&new.text),
                "creator" => item.creator.clone_from(&new.creator),
                "tags" => item.tags.clone_from(&new.tags),
                "vector" => item.vector.clone_from(&new.vector),
                "created_at" => item.created_at = new.created_at,
                "publish_at" => item.publish_at = new.publish_at,
                "expires_at" => item.expires_at = new.expires_at,
                field => {
                    item.fields.remove(field);
                    let given = new.fields.get(field).cloned();
                    item.fields
                        .extend(given.map(|value| (field.to_owned(), value)));
                }
            }
        }
        state.put(item, now);
        true
    }

    fn set_archived(&mut self, item: &Id, archived: bool) -> bool {
        let Some(state) = self.items.get_mut(item) else {
            return false;
        };
        let changes = state.archived != archived;
        state.archived = archived;
        changes
    }

    fn delete(&mut self, item: Id) -> bool {
        let existed = self.items.remove(&item).is_some();
        if existed {
            self.edges
                .retain(|edge| edge.kind != EdgeKind::Hide || edge.target != item);
            self.deleted.insert(item);
        }
        existed
    }

    fn add_edge(&mut self, edge: Edge) -> bool {
        self.users.entry(edge.user.clone()).or_default();
        self.edges.insert(edge)
    }

    fn erase(&mut self, user: &Id) {
        self.users.remove(user);
        self.erasures += 1;
        let nameless = Id::from(format!("{NAMELESS}{}", self.erasures));
        for mut edge in std::mem::take(&mut self.edges) {
            if edge.kind != EdgeKind::Hide && edge.target == *user {
                edge.target = nameless.clone();
            }
            if edge.user != *user {
                self.edges.insert(edge);
            }
        }
        for state in self.items.values_mut() {
            if state.item.creator.as_ref() == Some(user) {
                state.item.creator = Some(nameless.clone());
            }
            for event in &mut state.events {
                event.user.take_if(|known| known == user);
            }
        }
    }

    /// A new or changed cohort is counted afresh from the history.
    fn define_cohort(&mut self, name: &'static str, region: u32) {
        if self.cohorts.insert(name, region) == Some(region) {
            return;
        }
        for event in self.items.values_mut().flat_map(|state| &mut state.events) {
            event.cohorts.remove(name);
            if self.retention.keeps(event) && lives_in(&self.users, event.user.as_ref(), region) {
                event.cohorts.insert(name);
            }
        }
    }

    /// Drops the events before `horizon` from the history. No kind may be redefined afterwards.
    pub(crate) fn expire(&mut self, horizon: Timestamp) {
        let once_per_user = self.kinds.values().filter(|kind| kind.once_per_user);
        self.retention = Retention {
            horizon: Some(horizon),
            once_per_user: once_per_user.map(|kind| kind.name.clone()).collect(),
        };
    }

    pub(crate) fn has_expired(&self) -> bool {
        self.retention.horizon.is_some()
    }

    pub(crate) fn kind(&self, name: &str) -> SignalKind {
        let defined = self.kinds.get(name).cloned();
        defined.unwrap_or_else(|| SignalKind::new(name))
    }

    fn events(&self) -> impl Iterator<Item = &Event> {
        self.items.values().flat_map(|state| &state.events)
    }

    pub(crate) fn views(
        &self,
        now: Timestamp,
        cohort: Option<&'static str>,
    ) -> impl Iterator<Item = View<'_>> {
        self.items.values().map(move |state| View {
            model: self,
            state,
            now,
            cohort,
        })
    }

    /// Whether the user has an edge of `kind` to the item's creator.
    fn has_edge_to_creator(&self, user: &Id, kind: EdgeKind, item: &Item) -> bool {
        let has_edge = |creator: &Id| self.edges.contains(&Edge::new(user, kind, creator));
        item.creator.as_ref().is_some_and(has_edge)
    }

    /// Whether the user's edges let a search show the item.
    fn finds(&self, user: &Id, item: &Item) -> bool {
        !self.edges.contains(&Edge::hide(user, &item.id))
            && !self.has_edge_to_creator(user, EdgeKind::Block, item)
    }

    /// Whether they let a feed show it.
    pub(crate) fn shows(&self, user: &Id, item: &Item) -> bool {
        self.finds(user, item) && !self.has_edge_to_creator(user, EdgeKind::Mute, item)
    }
}
