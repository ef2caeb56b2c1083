//! Handing out everything that was put in.

use super::Db;
use super::engine::Engine;
use crate::lockfree::pin;
use crate::model::{
    CreatorOrd, Edge, EdgeKind, Error, Id, Item, ItemOrd, KindId, Result, Signal, User, UserOrd,
};
use crate::state::{Event, ReadGuard, Scope, Serial, Status, UserState};

/// One thing that a database holds, from [`Db::export`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Exported {
    /// An item.
    #[non_exhaustive]
    Item {
        /// The item as it was put.
        item: Box<Item>,
        /// Whether it is archived.
        archived: bool,
    },
    /// A user who has been put.
    User(User),
    /// A follow, block, mute or hide.
    Edge(Edge),
    /// A retained event that still counts, without its event id.
    Signal(Signal),
}

/// For each creator who has been erased, their items.
type Orphans = foldhash::HashMap<CreatorOrd, Vec<Id>>;

impl Db {
    /// Gives `visit` every item, then users with their edges, then every retained event, in no
    /// order of time.
    ///
    /// Define [`Db::schema`] in a new database and write these to it in this order, and it has the
    /// same counts and scores, in every cohort. Only those of events that retention has dropped
    /// are missing. A block of an erased creator is given as hides of their items, and a mute of
    /// one is left out. Writes made meanwhile may or may not be included; for one moment's state,
    /// export a [backup](Db::backup).
    ///
    /// The new database learns `for_you` and `related` afresh, and an item dated in the future
    /// ranks there from when it is written.
    pub fn export<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Exported) -> Result<(), E>,
    ) -> Result<(), E> {
        let engine = self.running()?;
        engine.finish_handovers()?;
        let orphans = engine.export_items(&mut visit)?;
        engine.export_users(&orphans, &mut visit)?;
        engine.export_events(&mut visit)
    }
}

// No guard is held during a visit, which may take any time.
impl Engine {
    fn export_items<E: From<Error>>(
        &self,
        visit: &mut impl FnMut(Exported) -> Result<(), E>,
    ) -> Result<Orphans, E> {
        let items = &self.state.items;
        let mut orphans = Orphans::default();
        for ordinal in items.ids.ordinals() {
            let end = items.numbering.end();
            let archived = items.header(ordinal).status == Status::Archived;
            let Some(item) = ReadGuard::scope(|guard| self.item(ordinal, end, guard))? else {
                continue;
            };
            if item.creator.is_none() {
                let creator = ReadGuard::scope(|guard| {
                    Ok(items.metadata(ordinal, guard, |metadata| metadata.creator))
                })?;
                if let Some(erased) = creator.flatten() {
                    orphans.entry(erased).or_default().push(item.id.clone());
                }
            }
            visit(Exported::Item {
                item: Box::new(item),
                archived,
            })?;
        }
        Ok(orphans)
    }

    fn export_users<E: From<Error>>(
        &self,
        orphans: &Orphans,
        visit: &mut impl FnMut(Exported) -> Result<(), E>,
    ) -> Result<(), E> {
        let state = &self.state;
        for ordinal in state.people.ids.ordinals() {
            let read = |guard: &ReadGuard| {
                let user = self.user(ordinal, guard);
                let user_state = state.people.read(ordinal, guard, Clone::clone);
                Ok(user.zip(user_state))
            };
            let Some((user, user_state)) = ReadGuard::scope(read)? else {
                continue;
            };
            for kind in EdgeKind::ALL {
                let mut targets = state.targets_of(&user_state, kind, &pin());
                if kind == EdgeKind::Hide {
                    let blocked = user_state
                        .blocked()
                        .filter_map(|creator| orphans.get(&creator));
                    let hidden: foldhash::HashSet<&Id> = targets.iter().collect();
                    let more: Vec<Id> = blocked
                        .flatten()
                        .filter(|item| !hidden.contains(item))
                        .cloned()
                        .collect();
                    targets.extend(more);
                }
                for target in targets {
                    visit(Exported::Edge(Edge::new(&user.id, kind, target)))?;
                }
            }

            if user_state.attributes.is_some() {
                visit(Exported::User(user))?;
            }
        }
        Ok(())
    }

    fn export_events<E: From<Error>>(
        &self,
        visit: &mut impl FnMut(Exported) -> Result<(), E>,
    ) -> Result<(), E> {
        let _scanning = self.state.long_scans.read();
        let mut repeated = Repeated::default();
        let end = self.state.items.numbering.end();
        self.state.history.scan(&self.state.items, |event| {
            match self.signal_of(event, end, &mut repeated)? {
                Some(signal) => visit(Exported::Signal(signal)),
                None => Ok(()),
            }
        })
    }

    /// The signal that brings back `event`. It is marked as restored if a plain one would count
    /// otherwise.
    fn signal_of(
        &self,
        event: &Event,
        end: Serial,
        repeated: &mut Repeated,
    ) -> Result<Option<Signal>> {
        let layout = self.state.layout.load_full();
        let people = &self.state.people;
        let Some(kind) = layout.registry.kinds.get(usize::from(event.kind)) else {
            return Ok(None);
        };
        let Some(item) = self.state.items.id_as_of(event.item, end, &pin()) else {
            return Ok(None);
        };
        let mut signal = Signal::new(&kind.name, item)
            .at(event.time)
            .weight(event.weight);
        signal.user = event.user.and_then(|user| people.ids.id(user, &pin()));

        let user = event.user.filter(|_| !layout.registry.cohorts.is_empty());
        let cohorts_of = |user_state: &UserState| (user_state.cohorts(), user_state.founding());
        let attributes = ReadGuard::scope(|guard| {
            Ok(user.and_then(|user| people.read(user, guard, cohorts_of)))
        })?;
        let (current, founding) = attributes.unwrap_or_default();
        let counted = layout.scopes_of(event, || founding).cohorts();
        let is_repeated = kind.once_per_user && signal.user.is_some() && repeated.includes(event);
        if is_repeated || counted != current {
            let cohorts = counted
                .iter()
                .filter_map(|scope| scope.cohort_in(&layout.registry));
            signal = signal.restored(cohorts.map(|cohort| cohort.name.as_str()));
        }
        Ok(Some(signal))
    }
}

/// Each item, kind and user whose repeats have been met, and whose first signal has not yet.
#[derive(Default)]
struct Repeated(foldhash::HashSet<(ItemOrd, KindId, Option<UserOrd>)>);

impl Repeated {
    /// Whether `event` is one of several of its kind from its user on its item. Later events must
    /// be asked about first.
    fn includes(&mut self, event: &Event) -> bool {
        let key = (event.item, event.kind, event.user);
        if !event.scopes.contains(Scope::REPEATS) {
            return self.0.remove(&key);
        }
        self.0.insert(key);
        true
    }
}
