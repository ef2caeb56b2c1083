//! Handing out everything that was put in.

use super::Db;

use crate::model::{Edge, EdgeKind, Error, Item, Result, Signal, Timestamp, User};
use crate::state::{ReadGuard, Status};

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

impl Db {
    /// Gives `visit` every item, then users with their edges, then every retained event, in no order of time.
    ///
    /// With [`Db::schema`], that is enough to build the database again, but for the scores of
    /// events that retention has dropped. Writes made meanwhile may
    /// or may not be included; for one moment's state, export a [backup](Db::backup).
    pub fn export<E: From<Error>>(&self, mut visit: impl FnMut(Exported) -> Result<(), E>) -> Result<(), E> {
        let (engine, state) = (self.running()?, &self.engine().state);
        for ordinal in 0..state.items.names.len() {
            let archived = state.items.standing(ordinal).status == Status::Archived;
            // Not pinned during the visit, which may take any time.
            let item = ReadGuard::scope(|guard| engine.item(ordinal, guard))?;
            item.map_or(Ok(()), |item| visit(Exported::Item { item: Box::new(item), archived }))?;
        }
        for ordinal in 0..state.people.names.len() {
            let read = |guard: &ReadGuard| {
                Ok(engine.user(ordinal, guard).zip(state.people.read(ordinal, guard, Clone::clone)))
            };
            let Some((user, known)) = ReadGuard::scope(read)? else {
                continue;
            };
            for kind in EdgeKind::ALL {
                state
                    .targets_of(&known, kind)
                    .try_for_each(|target| visit(Exported::Edge(Edge::new(&user.id, kind, target))))?;
            }
            known.traits.map_or(Ok(()), |_| visit(Exported::User(user)))?;
        }
        let mut refusal = None;
        let scanned = state.history.scan(&state.items, |event| {
            let layout = state.layout.load();
            let Some((kind, item)) =
                layout.registry.kinds.get(usize::from(event.kind)).zip(state.items.names.id(event.item))
            else {
                return Ok(());
            };
            let user = event.user.and_then(|user| state.people.names.id(user)).cloned();
            let signal =
                Signal { user, ..Signal::new(&kind.name, item).at(Timestamp(event.time)).weight(event.weight) };
            // The visitor's own error cannot pass through the scan, so any error stands in for it.
            visit(Exported::Signal(signal)).map_err(|error| {
                refusal = Some(error);
                Error::Closed
            })
        });
        refusal.map_or_else(|| Ok(scanned?), Err)
    }
}
