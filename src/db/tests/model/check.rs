//! Compares a database with the model.

use super::{BUILT_IN_PARTS, FIELDS, KINDS, Model, View, close, is_named, value_of};
use crate::{Db, Edge, Exported, History, Id, Readings, Retrieve, Step, Timestamp, Window};
use std::collections::{BTreeMap, HashSet};

/// The first difference, or the database's error.
type Checked = Result<(), Box<dyn std::error::Error>>;

/// A decayed score may be held at a ceiling beyond this.
const HUGE_SCORE: f64 = 1e140;
/// How many users' feeds are checked.
const USERS_CHECKED: usize = 4;

/// Like `assert_eq!`, but it returns an error, since some tests expect a difference.
macro_rules! same {
    ($found:expr, $expected:expr, $($what:tt)*) => {
        match (&$found, &$expected) {
            (found, expected) if found != expected => {
                let what = format!($($what)*);
                return Err(format!("{what}: {found:?}, and the model has {expected:?}").into());
            }
            _ => {}
        }
    };
}

/// The score of each item in a feed.
fn scores(db: &Db, query: Retrieve) -> crate::Result<BTreeMap<Id, f64>> {
    let hits = db.retrieve(query.limit(1000))?.items;
    Ok(hits.into_iter().map(|hit| (hit.id, hit.score)).collect())
}

impl Model {
    /// Checks everything that `db` holds, with windows and decay at `now`.
    pub(crate) fn check(&self, db: &Db, now: Timestamp) -> Checked {
        // This comes first, since it waits for any merge or purge that is under way.
        self.check_export(db)?;
        let stats = db.stats();
        same!(stats.items, self.items.len() as u64, "items");
        same!(stats.users, self.users.len() as u64, "users");
        same!(stats.signals, self.events().count() as u64, "signals");
        for view in self.views(now, None) {
            let readings = db.readings(&view.state.item.id).at(now);
            for kind in KINDS {
                check_counts(&view, &readings, kind)?;
                check_decayed_scores(&view, &readings, kind)?;
            }
        }
        self.check_edges(db)?;
        self.check_followers(db)?;
        self.check_fields(db, now)?;
        self.check_cohorts(db, now)?;
        self.check_own_items(db, now)?;
        self.check_histories(db, now)?;
        self.check_unseen(db, now)
    }

    fn check_fields(&self, db: &Db, now: Timestamp) -> Checked {
        let declared = db.schema().fields;
        let is_declared = |name: &&str| declared.iter().any(|(known, _)| known == name);
        let fields = FIELDS.into_iter().filter(is_declared);
        let names: Vec<&str> = fields.chain(BUILT_IN_PARTS).collect();
        let query = Retrieve::profile("new").fields(&names).at(now);
        for hit in db.retrieve(query.limit(50))?.items {
            let mut item = self
                .items
                .get(&hit.id)
                .ok_or("an unknown hit")?
                .item
                .clone();
            item.creator.take_if(|id| !is_named(id));
            let named_value = |&name: &&str| Some((name.to_owned(), value_of(&item, name)?));
            let expected: BTreeMap<_, _> = names.iter().filter_map(named_value).collect();
            same!(hit.fields, expected, "the fields of {}", hit.id);
        }
        Ok(())
    }

    fn check_cohorts(&self, db: &Db, now: Timestamp) -> Checked {
        same!(db.schema().cohorts.len(), self.cohorts.len(), "cohorts");
        for &cohort in self.cohorts.keys() {
            let mut expected = BTreeMap::new();
            for view in self.views(now, Some(cohort)).filter(View::is_live) {
                let count = view.count("net", Window::AllTime);
                expected.insert(view.state.item.id.clone(), count);
            }
            let found = scores(db, Retrieve::profile("top").cohort(cohort).at(now))?;
            same!(found, expected, "the counts in {cohort}");
        }
        Ok(())
    }

    fn check_unseen(&self, db: &Db, now: Timestamp) -> Checked {
        for user in self.users.keys().take(USERS_CHECKED) {
            let mut expected = Vec::new();
            for view in self.views(now, None).filter(View::is_live) {
                if !view.seen_by(user) && self.shows(user, &view.state.item) {
                    expected.push(view.state.item.id.clone());
                }
            }
            let query = Retrieve::profile("top").user(user).unseen().at(now);
            let found: Vec<Id> = scores(db, query)?.into_keys().collect();
            same!(found, expected, "what {user} has not seen");
        }
        Ok(())
    }

    fn check_own_items(&self, db: &Db, now: Timestamp) -> Checked {
        for (user, kind) in self.users.keys().take(USERS_CHECKED).zip(KINDS) {
            let has_signal = |view: &View<'_>| view.has_signal(kind, user);
            let expected: Vec<bool> = self
                .views(now, None)
                .map(|view| has_signal(&view))
                .collect();
            let found = db.has_signals(kind, self.items.keys(), user)?;
            same!(found, expected, "which items have a {kind} of {user}");

            let mut expected = Vec::new();
            for view in self
                .views(now, None)
                .filter(View::is_live)
                .filter(has_signal)
            {
                let item = &view.state.item;
                expected.extend(self.shows(user, item).then(|| item.id.clone()));
            }
            let query = Retrieve::profile("top")
                .user(user)
                .with_signal(kind)
                .at(now);
            let found: Vec<Id> = scores(db, query)?.into_keys().collect();
            same!(
                found,
                expected,
                "the feed of the items with a {kind} of {user}"
            );
        }
        Ok(())
    }

    fn check_histories(&self, db: &Db, now: Timestamp) -> Checked {
        let choices: [&[&str]; USERS_CHECKED] = [&[], &["view"], &["like", "skip"], &[]];
        for (user, kinds) in self.users.keys().zip(choices) {
            let mut expected = Vec::new();
            for view in self.views(now, None).filter(View::is_live) {
                let item = &view.state.item;
                for event in view.state.events.iter().filter(|event| event.is_by(user)) {
                    let is_wanted = kinds.is_empty() || kinds.contains(&event.kind.as_str());
                    if is_wanted && self.retention.keeps(event) && self.finds(user, item) {
                        expected.push((event.time, item.id.clone(), event.kind.clone()));
                    }
                }
            }

            let mut query = History::of(user).at(now).limit(2 + expected.len() / 5);
            for kind in kinds {
                query = query.kind(kind);
            }
            let mut page = db.history(query.clone())?;
            let mut events = page.items;
            while let Some(cursor) = page.cursor {
                page = db.history(query.clone().cursor(cursor))?;
                events.append(&mut page.items);
            }
            let is_in_order = events.is_sorted_by(|a, b| a.time >= b.time);
            same!(
                is_in_order,
                true,
                "whether the history of {user} is in order"
            );
            let events = events.into_iter();
            let mut found: Vec<_> = events.map(|it| (it.time, it.item, it.kind)).collect();
            found.sort();
            expected.sort();
            same!(found, expected, "the history of {user}");
        }
        Ok(())
    }

    fn check_edges(&self, db: &Db) -> Checked {
        for edge in self.edges.iter().filter(|edge| is_named(&edge.target)) {
            let targets = db.edge_targets(&edge.user, edge.kind)?;
            same!(db.has_edge(edge)?, true, "whether it has {edge:?}");
            same!(
                targets.contains(&edge.target),
                true,
                "whether it lists {edge:?}"
            );
        }
        Ok(())
    }

    fn check_followers(&self, db: &Db) -> Checked {
        for creator in self.users.keys().take(USERS_CHECKED) {
            let has = |edge: Edge| self.edges.contains(&edge);
            let is_follower = |user: &&Id| {
                has(Edge::follow(*user, creator))
                    && !has(Edge::block(*user, creator))
                    && !has(Edge::block(creator, *user))
            };
            let expected: Vec<Id> = self.users.keys().filter(is_follower).cloned().collect();
            let mut page = db.followers(creator, 2, None)?;
            let mut found = page.items;
            while let Some(cursor) = page.cursor {
                page = db.followers(creator, 2, Some(&cursor))?;
                found.append(&mut page.items);
            }
            found.sort();
            same!(found, expected, "the followers of {creator}");
            let count = db.follower_count(creator)?;
            same!(count, expected.len() as u64, "how many follow {creator}");
        }
        Ok(())
    }

    fn check_export(&self, db: &Db) -> Checked {
        let mut items = BTreeMap::new();
        let mut users = BTreeMap::new();
        let mut edges = HashSet::new();
        let mut signals = 0;
        db.export(|exported| {
            match exported {
                Exported::Item { item, archived, .. } => {
                    items.insert(item.id.clone(), (*item, archived));
                }
                Exported::User(user) => {
                    users.insert(user.id.clone(), user);
                }
                Exported::Edge(edge) => {
                    edges.insert(edge);
                }
                _ => signals += 1,
            }
            Ok::<(), crate::Error>(())
        })?;

        let mut expected_items = BTreeMap::new();
        for (id, state) in &self.items {
            let mut item = state.item.clone();
            item.creator.take_if(|id| !is_named(id));
            expected_items.insert(id.clone(), (item, state.archived));
        }
        same!(items, expected_items, "the items");

        let put_users = self.users.values().flatten();
        let expected_users: BTreeMap<_, _> = put_users
            .map(|user| (user.id.clone(), user.clone()))
            .collect();
        same!(users, expected_users, "the users");
        same!(edges, self.exported_edges(), "the edges");

        let retained = self.events().filter(|event| self.retention.keeps(event));
        same!(signals, retained.count(), "the number of events");
        Ok(())
    }
}

fn check_counts(view: &View<'_>, readings: &Readings<'_>, kind: &str) -> Checked {
    let id = &view.state.item.id;
    for &window in Window::ALL {
        let found = readings.count(kind, window)? as f64;
        let expected = view.count(kind, window);
        same!(found, expected, "the {window} count of {kind} on {id}");
    }
    for (day, count) in readings.series(kind, Step::Day, 4)? {
        let expected = view.count_in_day(kind, day);
        same!(
            count as f64,
            expected,
            "the count of {kind} on {id} on {day}"
        );
    }
    Ok(())
}

fn check_decayed_scores(view: &View<'_>, readings: &Readings<'_>, kind: &str) -> Checked {
    let id = &view.state.item.id;
    // Sums that hold expired events cannot be added up again, so a retraction leaves its
    // rounding error.
    let rounding = if view.model.has_expired() {
        view.state.largest_retracted * 1e-12
    } else {
        0.0
    };
    for half_life in view.model.kind(kind).half_lives {
        let found = readings.decayed_score(kind, half_life)?;
        let expected = view.decayed(kind, half_life);
        let agrees = close(found, expected) || (found - expected).abs() <= rounding;
        if !agrees && found.min(expected) <= HUGE_SCORE {
            same!(found, expected, "the {half_life:?} score of {kind} on {id}");
        }
    }
    Ok(())
}
