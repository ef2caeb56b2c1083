//! An item's neighbours by one kind of signal, as in "also bought".
//!
//! Stored lists for each kind would multiply the cost of every signal. So the query takes the
//! item's latest users from the history, and counts what else they have.

use crate::index::Column;
use crate::model::{ItemOrd, KindId, KindSet, Measure, Result, UserOrd, Window};
use crate::query::context::QueryContext;
use crate::state::personal::damped_cosine;
use crate::state::{ColumnKey, Scope, UserState};
use std::ops::ControlFlow;

/// How many users one query reads, over all of its items.
const USERS_READ: usize = 500;
/// How many events it may read to find each of them.
const EVENTS_PER_USER: usize = 20;
/// A user with more items than this is left out, since that two are among them says little.
const MOST_ITEMS_OF_USER: usize = 1000;

/// The users who have a signal of one kind on each item.
pub(super) struct Audiences<'a> {
    context: &'a QueryContext<'a>,
    kind: KindId,
    /// How many users are read for each item.
    sample_size: usize,
    signals: &'a Column,
    repeats: &'a Column,
}

impl<'a> Audiences<'a> {
    /// For a query about this many `items`.
    pub(super) fn new(context: &'a QueryContext<'a>, kind: KindId, items: usize) -> Result<Self> {
        let count = Measure::Count(KindSet::One(kind), Window::AllTime);
        let keys = [Scope::ALL, Scope::REPEATS].map(|scope| ColumnKey::Measure(count, scope));
        context.prepare_columns(&keys)?;
        Ok(Self {
            context,
            kind,
            sample_size: context.limit_for_load(USERS_READ).div_ceil(items.max(1)),
            signals: context.column(keys[0])?,
            repeats: context.column(keys[1])?,
        })
    }

    fn size_of(&self, item: ItemOrd) -> f64 {
        (self.signals.value(item) - self.repeats.value(item)).max(1.0)
    }

    fn latest_users(&self, item: ItemOrd) -> Result<foldhash::HashSet<UserOrd>> {
        let mut users = foldhash::HashSet::default();
        let mut events = 0;
        let history = &self.context.state.history;
        history.scan_item(item, self.kind, |event| {
            users.extend(event.user);
            events += 1;
            if users.len() < self.sample_size && events < self.sample_size * EVENTS_PER_USER {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        Ok(users)
    }

    /// The other items of `item`'s users, each with its similarity.
    pub(super) fn similar(&self, item: ItemOrd) -> Result<Vec<(ItemOrd, f64)>> {
        let context = self.context;
        let state = context.state;
        let eras = &state.items.numbering.eras;
        let mut counts: foldhash::HashMap<ItemOrd, u32> = foldhash::HashMap::default();
        let mut count_items = |user: &UserState| {
            // The history names an erased user until it is scrubbed.
            let has_item = user.has_signal(self.kind, item);
            if has_item && user.count_with(self.kind) <= MOST_ITEMS_OF_USER {
                let items = user.items_with(self.kind);
                for other in items.filter(|&other| user.still_means(other, eras)) {
                    *counts.entry(other).or_default() += 1;
                }
            }
        };
        let users = self.latest_users(item)?;
        for user in users.into_iter().take_while(|_| !context.check_time()) {
            state.people.read(user, context.guard, &mut count_items);
        }

        let sampled = counts.remove(&item).unwrap_or(1);
        let size = self.size_of(item);
        let similarity = |(other, count): (ItemOrd, u32)| {
            let other_size = self.size_of(other);
            let shared = size * f64::from(count) / f64::from(sampled);
            let sizes = [size, other_size];
            (other, damped_cosine(shared.min(other_size), count, sizes))
        };
        Ok(counts.into_iter().map(similarity).collect())
    }
}
