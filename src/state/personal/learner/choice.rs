//! An engagement as a choice: the item that the user took, against those that a feed could have
//! shown them.

use crate::model::{ItemOrd, UserOrd};
use crate::state::personal::{
    Example, FeatureVector, Interests, Popularity, Reaction, SOURCES, Standing, Tables, Taste,
    Viewpoint,
};
use crate::state::{Items, ReadGuard, Status};

/// One user's engagement with an item, before the tables have heard of it.
pub(in crate::state::personal) struct Choice<'a> {
    user: UserOrd,
    reaction: &'a Reaction,
    pub(super) example: &'a Example,
    viewpoint: Viewpoint<'a>,
}

impl<'a> Choice<'a> {
    /// `None` for a signal with no user.
    pub(in crate::state::personal) fn new(
        reaction: &'a Reaction,
        example: &'a Example,
        tables: &'a Tables,
        items: &'a Items,
        guard: &'a ReadGuard,
    ) -> Option<Self> {
        let viewpoint = Viewpoint {
            tables,
            items,
            guard,
            user: &example.user,
            latest: reaction.time,
        };
        Some(Self {
            user: reaction.user?,
            reaction,
            example,
            viewpoint,
        })
    }

    pub(super) fn item(&self) -> ItemOrd {
        self.reaction.item
    }

    pub(super) fn minute(&self) -> i32 {
        self.reaction.minute()
    }

    pub(super) fn taste(&self) -> Taste {
        self.viewpoint.tables.taste(self.user, self.viewpoint.guard)
    }

    fn popularity(&self, item: ItemOrd) -> Popularity {
        let trend = self.viewpoint.tables.trends.of(item, self.viewpoint.guard);
        Popularity::of(trend.scores_at(self.minute()))
    }

    /// Whether a feed could have shown the item.
    fn is_eligible(&self, item: ItemOrd) -> bool {
        let Viewpoint {
            items, guard, user, ..
        } = self.viewpoint;
        let is_new = item == self.reaction.item || !user.has_seen(item);
        is_new
            && items.header(item).status == Status::Live
            && !items.expired_before(item, self.reaction.time, guard)
    }

    /// The candidates of a feed, with the chosen item first. `None` if it is not among them, since
    /// no weights would then have shown it.
    fn candidates(&self, interests: &Interests<'_>) -> Option<Vec<ItemOrd>> {
        let screen = |items: &mut Vec<ItemOrd>| items.retain(|&item| self.is_eligible(item));
        let mut candidates: Vec<ItemOrd> = self.example.head().collect();
        screen(&mut candidates);
        for (measure, count) in SOURCES {
            candidates.extend(interests.neighbourhood.leaders(measure, count, screen));
        }
        candidates.sort_unstable();
        candidates.dedup();
        let chosen = candidates.binary_search(&self.reaction.item).ok()?;
        candidates.swap(0, chosen);
        (candidates.len() > 1).then_some(candidates)
    }

    /// The features of the candidates for a user with this `taste`, those of the chosen item first.
    pub(super) fn options(&self, taste: &Taste) -> Option<Vec<FeatureVector>> {
        let interests = Interests::new(self.viewpoint, taste, |item| self.popularity(item));
        let candidates = self.candidates(&interests)?;
        interests.prefetch(&candidates);
        let features_of = |&item: &ItemOrd| {
            let standing = Standing {
                popularity: self.popularity(item),
                cohort_share: self.example.cohort_share(item),
            };
            interests.features(item, standing)
        };
        Some(candidates.iter().map(features_of).collect())
    }
}
