//! Asking each entrant for feeds, and scoring them against what users did next.

use super::baselines::Likes;
use super::scores::{Entrant, Method};
use anyhow::{Context, Result};
use ebbdb::{Db, Id, Polarity, Signal, Timestamp};
use std::collections::{HashMap, HashSet};

/// A user, and the items that their feed should have.
pub(super) type Case<'p> = (&'p Id, HashSet<&'p Id>);

/// The entrants, and what is known of the users so far.
pub(super) struct Judge {
    /// How many items each feed has.
    limit: usize,
    allows_repeats: bool,
    positive_kinds: HashSet<String>,
    /// Each user's items, by any kind of signal.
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

    pub(super) fn note(&mut self, signal: &Signal) {
        let Some(user) = &signal.user else { return };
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
        let left_out = self.seen.get(user).filter(|_| !self.allows_repeats);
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
            let query = entrant.query.clone().limit(self.limit).at(now);
            let query = if self.allows_repeats {
                query.allow_repeats()
            } else {
                query.unseen()
            };
            let queries = cases.iter().map(|&(user, _)| query.clone().user(user));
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
