//! Asking each entrant for feeds, and scoring them against what users did next.

use super::baselines::Likes;
use super::scores::{Entrant, Method};
use anyhow::{Context, Result};
use ebbdb::{Db, Id, Polarity, Signal, Timestamp};
use std::collections::{HashMap, HashSet};

/// The longest exclude list that a query takes.
const MOST_EXCLUDED: usize = 100_000;

/// A user, and the items that their feed should have.
pub(super) type Case<'p> = (&'p Id, HashSet<&'p Id>);

/// The entrants, and what is known of the users so far.
pub(super) struct Judge {
    /// How many items each feed has.
    limit: usize,
    allows_repeats: bool,
    positive_kinds: HashSet<String>,
    /// Each user's items, by any signal but a showing.
    seen: HashMap<Id, HashSet<Id>>,
    likes: Likes,
    pub(super) entrants: Vec<Entrant>,
}

impl Judge {
    pub(super) fn new(db: &Db, limit: usize, allows_repeats: bool, entrants: Vec<Entrant>) -> Self {
        let kinds = db.schema().signals.into_iter();
        let positive = kinds.filter(|kind| kind.polarity == Polarity::Positive);
        Self {
            limit,
            allows_repeats,
            positive_kinds: positive.map(|kind| kind.name).collect(),
            seen: HashMap::new(),
            likes: Likes::default(),
            entrants,
        }
    }

    /// Whether a signal says only that an item was shown.
    pub(super) fn is_showing(&self, signal: &Signal) -> bool {
        signal.kind() == "impression" && !self.positive_kinds.contains(signal.kind())
    }

    /// The items that a user's feed may not have.
    fn left_out(&self, user: &Id) -> Option<&HashSet<Id>> {
        self.seen.get(user).filter(|_| !self.allows_repeats)
    }

    pub(super) fn note(&mut self, signal: &Signal) {
        let Some(user) = signal.user.as_ref().filter(|_| !self.is_showing(signal)) else {
            return;
        };
        let seen = self.seen.entry(user.clone()).or_default();
        seen.insert(signal.item.clone());
        if self.positive_kinds.contains(signal.kind()) {
            self.likes.add(user, &signal.item);
        }
    }

    /// The signal's user, if it is a positive one by a known user that a feed could foresee.
    pub(super) fn user_to_judge<'p>(&self, signal: &'p Signal) -> Option<&'p Id> {
        let user = signal.user.as_ref()?;
        let has_seen = self.seen.get(user)?.contains(&signal.item);
        let is_positive = self.positive_kinds.contains(signal.kind());
        (is_positive && (self.allows_repeats || !has_seen)).then_some(user)
    }

    /// What a method gives a user, filled up from the `rest`.
    fn feed_by(&self, method: Method, user: &Id, rest: &[Id]) -> Vec<Id> {
        let own = match method {
            Method::ItemKnn { window } => self.likes.nearest(user, window),
            Method::OwnHistory => self.likes.own_history(user),
        };
        let left_out = self.left_out(user);
        let mut met = HashSet::new();
        let is_allowed = |id: &&Id| left_out.is_none_or(|seen| !seen.contains(*id));
        let allowed = own.into_iter().chain(rest).filter(is_allowed);
        let different = allowed.filter(|&id| met.insert(id));
        different.take(self.limit).cloned().collect()
    }

    /// Judges every entrant on these cases, with the clock at `now`.
    pub(super) fn judge(&mut self, db: &Db, cases: &[Case<'_>], now: Timestamp) -> Result<()> {
        db.flush()?;
        for at in 0..self.entrants.len() {
            let entrant = &self.entrants[at];
            let mut query = entrant.query.clone().limit(self.limit).at(now);
            if self.allows_repeats {
                query = query.allow_repeats();
            }
            // `unseen` would leave out what a user has only been shown, too.
            let queries = cases.iter().map(|&(user, _)| {
                let left_out = self.left_out(user).into_iter().flatten();
                query
                    .clone()
                    .user(user)
                    .exclude(left_out.take(MOST_EXCLUDED))
            });
            for (page, (user, wanted)) in db.retrieve_batch(queries).into_iter().zip(cases) {
                let entrant = &self.entrants[at];
                let page = page.with_context(|| format!("the profile {}", entrant.name))?;
                let mut feed: Vec<Id> = page.items.into_iter().map(|hit| hit.id).collect();
                if let Some(method) = entrant.method {
                    feed = self.feed_by(method, user, &feed);
                }
                self.entrants[at].add_feed(feed, wanted, self.limit);
            }
        }
        Ok(())
    }
}
