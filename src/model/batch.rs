//! Several changes made as one.

use super::{
    AsGiven, Definition, Edge, EdgeChange, Error, Id, Item, ItemAction, Mutation, Registry, Result,
    Schema, Signal, Text, Timestamp, Update, User, limits,
};

/// One step of a [`Batch`].
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Signal(Signal),
    Mutation(Mutation<AsGiven>),
}

/// Changes of any sort that are applied in order, and survive a crash all together or not at all.
///
/// Each method does what the [`Db`](crate::Db) method of its name does.
///
/// ```
/// # use ebbdb::{Batch, Db, Item, Signal};
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = Db::open(dir.path())?;
/// let mut batch = Batch::new();
/// batch
///     .put_item(Item::new("post-1"))
///     .signal(Signal::new("view", "post-1"));
/// assert_eq!(db.write(&batch)?.applied, 2);
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) changes: Vec<Change>,
    pub(crate) position: Option<(Text, u64)>,
    pub(crate) arrival: Option<Timestamp>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Empties the batch, and keeps the memory.
    pub fn clear(&mut self) {
        self.changes.clear();
        self.position = None;
        self.arrival = None;
    }

    /// Records that this batch brings the outside log `source` up to `position`.
    ///
    /// The position commits with the changes, and a batch whose position is not above the stored
    /// one is skipped. So a consumer that resumes from [`Db::position`](crate::Db::position)
    /// applies each message exactly once.
    pub fn position(&mut self, source: &str, position: u64) -> &mut Self {
        self.position = Some((source.into(), position));
        self
    }

    /// Takes `time` as this batch's "now", in place of the database's clock.
    ///
    /// It dates signals that have no time, and starts their dedup window. Give the time at which
    /// a message was published, and every consumer ends in the same state. Unless the batch has a
    /// [position](Self::position), it may be at most five minutes ahead of the clock.
    pub fn arrived_at(&mut self, time: impl Into<Timestamp>) -> &mut Self {
        self.arrival = Some(time.into());
        self
    }

    fn mutate(&mut self, mutation: Mutation<AsGiven>) -> &mut Self {
        self.changes.push(Change::Mutation(mutation));
        self
    }

    fn act_on_item(&mut self, action: ItemAction, item: Id) -> &mut Self {
        self.mutate(Mutation::ActOnItem { action, item })
    }

    fn undefine(&mut self, definition: Definition, name: &str) -> &mut Self {
        let name = name.into();
        self.mutate(Mutation::Undefine { definition, name })
    }

    /// The changes that are not signals.
    pub(crate) fn mutations(&self) -> impl Iterator<Item = &Mutation<AsGiven>> {
        self.changes.iter().filter_map(|change| match change {
            Change::Signal(_) => None,
            Change::Mutation(mutation) => Some(mutation),
        })
    }

    /// Whether it has a merge or a purge, either of which may outlast its record.
    pub(crate) fn hands_over(&self) -> bool {
        let hands_over = |it: &Mutation<AsGiven>| {
            matches!(it, Mutation::MergeUsers { .. } | Mutation::PurgeUser { .. })
        };
        self.mutations().any(hands_over)
    }

    /// Whether it has a definition, or removes one that `registry` has.
    pub(crate) fn redefines(&self, registry: &Registry) -> bool {
        self.mutations().any(|mutation| match mutation {
            Mutation::Undefine { definition, name } => registry.defines(*definition, name),
            other => matches!(other, Mutation::Define { .. }),
        })
    }

    /// Adds a change that only the database itself makes.
    pub(crate) fn push_own(&mut self, mutation: Mutation<AsGiven>) {
        self.changes.push(Change::Mutation(mutation));
    }

    /// Its time of arrival, if the clock says `now`. One far ahead would end the dedup window of
    /// every event id.
    pub(crate) fn arrival_by(&self, now: Timestamp) -> Result<Timestamp> {
        let time = self.arrival.unwrap_or(now).check("time of arrival")?;
        // What is in an outside log has been published, and cannot be refused by one consumer
        // alone.
        if self.position.is_none() && time > now.plus(limits::CLOCK_SKEW) {
            return Err(Error::FutureTime {
                time,
                now,
                hint: "check the time of arrival and its unit",
            });
        }
        Ok(time)
    }

    /// Records a signal.
    #[inline]
    pub fn signal(&mut self, signal: Signal) -> &mut Self {
        self.changes.push(Change::Signal(signal));
        self
    }

    /// Takes back the user's last signal of this kind on this item.
    pub fn retract(&mut self, kind: &str, item: impl Into<Id>, user: impl Into<Id>) -> &mut Self {
        self.mutate(Mutation::Retract {
            kind: kind.into(),
            item: item.into(),
            user: user.into(),
        })
    }

    /// As [`Batch::retract`], with an event id that makes a retry safe.
    pub fn retract_with_id(
        &mut self,
        kind: &str,
        item: impl Into<Id>,
        user: impl Into<Id>,
        event_id: impl Into<Id>,
    ) -> &mut Self {
        self.mutate(Mutation::RetractWithId {
            kind: kind.into(),
            item: item.into(),
            user: user.into(),
            event_id: event_id.into(),
        })
    }

    /// Adds or replaces an item.
    pub fn put_item(&mut self, item: Item) -> &mut Self {
        let item = Box::new(item);
        self.mutate(Mutation::PutItem { item })
    }

    /// Changes some parts of an item, and leaves the rest.
    pub fn update_item(&mut self, update: Update) -> &mut Self {
        let update = Box::new(update);
        self.mutate(Mutation::UpdateItem { update })
    }

    /// Takes an item out of every result, and keeps its signals.
    pub fn archive_item(&mut self, item: impl Into<Id>) -> &mut Self {
        self.act_on_item(ItemAction::Archive, item.into())
    }

    /// Brings back an archived item.
    pub fn restore_item(&mut self, item: impl Into<Id>) -> &mut Self {
        self.act_on_item(ItemAction::Restore, item.into())
    }

    /// Removes an item and its signals.
    pub fn delete_item(&mut self, item: impl Into<Id>) -> &mut Self {
        self.act_on_item(ItemAction::Delete, item.into())
    }

    /// Replaces a user's attributes.
    pub fn put_user(&mut self, user: User) -> &mut Self {
        self.mutate(Mutation::PutUser {
            user: user.id,
            attributes: user.attributes,
        })
    }

    /// Removes a user from every query at once, and from the files at the next checkpoint. A search for
    /// a [searchable](crate::Schema::searchable) creator follows within moments, as it does any edit.
    pub fn erase_user(&mut self, user: impl Into<Id>) -> &mut Self {
        self.mutate(Mutation::EraseUser { user: user.into() })
    }

    /// Gives one user's signals, seen items, edges and taste to another.
    pub fn merge_users(&mut self, from: impl Into<Id>, into: impl Into<Id>) -> &mut Self {
        self.mutate(Mutation::MergeUsers {
            from: from.into(),
            into: into.into(),
        })
    }

    /// Erases a user, and takes their signals out of every score.
    pub fn purge_user(&mut self, user: impl Into<Id>) -> &mut Self {
        self.mutate(Mutation::PurgeUser { user: user.into() })
    }

    /// Adds a follow, block, mute or hide.
    pub fn add_edge(&mut self, edge: Edge) -> &mut Self {
        let Edge { user, kind, target } = edge;
        let edge = EdgeChange {
            user,
            kind,
            target,
            present: true,
        };
        self.mutate(Mutation::SetEdge { edge })
    }

    /// Undoes a follow, block, mute or hide.
    pub fn remove_edge(&mut self, edge: Edge) -> &mut Self {
        let Edge { user, kind, target } = edge;
        let edge = EdgeChange {
            user,
            kind,
            target,
            present: false,
        };
        self.mutate(Mutation::SetEdge { edge })
    }

    /// Adds or replaces definitions. They hold for the whole batch, wherever they stand in it.
    pub fn define(&mut self, schema: Schema) -> &mut Self {
        let schema = Box::new(schema);
        self.mutate(Mutation::Define { schema })
    }

    /// Removes a custom profile.
    pub fn remove_profile(&mut self, name: &str) -> &mut Self {
        self.undefine(Definition::Profile, name)
    }

    /// Removes a cohort. Like a definition, that holds for the whole batch.
    pub fn remove_cohort(&mut self, name: &str) -> &mut Self {
        self.undefine(Definition::Cohort, name)
    }
}

/// What a write did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// How many of its changes took effect.
    ///
    /// Left out are duplicates, repeats of a once-per-user kind, signals for deleted items, and
    /// removals and updates of what was not there. A write of
    /// [`Eventual`](crate::Durability::Eventual) signals returns before this is known, and reports
    /// 0.
    pub applied: usize,
}

#[cfg(test)]
impl Batch {
    /// A batch with every sort of change and every optional part, for testing codecs.
    pub(crate) fn with_every_change() -> Self {
        use super::{EdgeKind, Profile, SignalKind, Value};

        let time = Timestamp(1_700_000_000_000_000);
        let item = Item::new("a")
            .title("T")
            .text("x")
            .creator("c")
            .tags(["t"])
            .created_at(time)
            .expires_at(time)
            .field("k", "w")
            .field("n", 1.5)
            .field("b", true)
            .field("t", time)
            .field("i", u64::MAX)
            .field("l", Value::Keywords(vec!["x".into()]))
            .vector([1.0, 2.0]);
        let schema = Schema::new()
            .signal(SignalKind::new("tip"))
            .profile(Profile::new("p", "count(tip, 1h)"));
        let tip = Signal::new("tip", "a")
            .user("u")
            .at(time)
            .weight(2.0)
            .event_id("e");
        let mut batch = Self::new();
        batch
            .define(schema)
            .put_item(item)
            .put_user(User::new("u").attribute("age", 3.0))
            .signal(tip)
            .retract("tip", "a", "u")
            .signal(Signal::new("view", "a"))
            .archive_item("a")
            .restore_item("a")
            .delete_item("a")
            .erase_user("u")
            .retract_with_id("tip", "a", "u", "e")
            .signal(Signal::new("tip", "a").restored(["north"]));
        for kind in EdgeKind::ALL {
            batch.add_edge(Edge::new("u", kind, "c"));
            batch.remove_edge(Edge::new("u", kind, "c"));
        }
        batch
            .put_item(Item::new("b").publish_at(time))
            .update_item(
                Update::new("a")
                    .set("n", 2.5)
                    .unset("title")
                    .vector([3.0, 4.0]),
            )
            .remove_profile("p")
            .remove_cohort("north")
            .merge_users("u", "v")
            .purge_user("v");
        batch.push_own(Mutation::StepHandover {
            person: 1,
            signals: 300,
        });
        batch.push_own(Mutation::DeleteExpired {
            item: "a".into(),
            before: time,
        });
        batch.push_own(Mutation::ForgetIdle {
            user: "u".into(),
            before: time,
        });
        batch.arrived_at(time);
        batch
    }
}
