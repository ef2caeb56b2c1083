//! An engagement as a choice: the item that the user took, against those that a feed could have
//! shown them.

use crate::model::{ItemOrd, UserOrd};
use crate::state::personal::evidence::may_lead;
use crate::state::personal::interests::is_on_screen;
use crate::state::personal::{
    Example, FeatureVector, Interests, Popularity, Reaction, SOURCES, Standing, Strengths, Tables,
    Taste, Viewpoint, dot,
};
use crate::state::{Items, ReadGuard, Status};

/// One user's engagement with an item, before the tables have heard of it.
#[derive(Clone, Copy)]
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
            now: reaction.time,
            allows_repeats: false,
            is_choosing: true,
        };
        Some(Self {
            user: reaction.user?,
            reaction,
            example,
            viewpoint,
        })
    }

    /// The same choice, among the items that the user has had as well.
    pub(super) fn with_repeats(mut self) -> Self {
        self.viewpoint.allows_repeats = true;
        self
    }

    pub(super) fn is_repeat(&self) -> bool {
        self.reaction.is_repeat
    }

    /// Whether the user had had the item before this choice.
    fn has_had(&self, item: ItemOrd) -> bool {
        if item == self.item() {
            self.is_repeat()
        } else {
            self.viewpoint
                .user
                .has_seen(item, self.example.showing_kind)
        }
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
        let Viewpoint { items, guard, .. } = self.viewpoint;
        (self.viewpoint.allows_repeats || !self.has_had(item))
            && items.header(item).status == Status::Live
            && !items.published_after(item, self.reaction.time, guard)
            && !items.expired_before(item, self.reaction.time, guard)
    }

    fn screen(&self, items: &mut Vec<ItemOrd>) {
        items.retain(|&item| self.is_eligible(item));
    }

    /// The items that the user was shown along with the chosen one, if the application logged that.
    fn shown_together(&self) -> Option<Vec<ItemOrd>> {
        let showings = self.viewpoint.user.showings();
        let on_screen = showings.filter(|showing| is_on_screen(showing, self.minute()));
        let mut shown: Vec<ItemOrd> = on_screen.map(|showing| showing.item).collect();
        self.screen(&mut shown);
        (shown.len() > 1 && shown.contains(&self.item())).then_some(shown)
    }

    fn candidates_of_feed(&self, interests: &Interests<'_>) -> Vec<ItemOrd> {
        let mut candidates: Vec<ItemOrd> = self.example.head().collect();
        candidates.extend(&interests.repeatable);
        self.screen(&mut candidates);
        for (measure, count) in SOURCES {
            let screen = |items: &mut Vec<ItemOrd>| self.screen(items);
            candidates.extend(interests.neighbourhood.leaders(measure, count, screen));
        }
        candidates
    }

    /// The items that were shown, or else those that a feed would have had, with the chosen one
    /// first. `None` if it is not among them, since no weights would then have shown it.
    fn candidates(&self, interests: &Interests<'_>) -> Option<Vec<ItemOrd>> {
        let shown = self.shown_together();
        let mut candidates = shown.unwrap_or_else(|| self.candidates_of_feed(interests));
        candidates.sort_unstable();
        candidates.dedup();
        let chosen = candidates.binary_search(&self.reaction.item).ok()?;
        candidates.swap(0, chosen);
        (candidates.len() > 1).then_some(candidates)
    }

    pub(super) fn interests(&self, taste: &Taste, strengths: &Strengths) -> Interests<'a> {
        Interests::new(self.viewpoint, taste, strengths, |item| {
            self.popularity(item)
        })
    }

    /// False if the chosen item is surely not among the candidates.
    fn may_be_candidate(&self, taste: &Taste) -> bool {
        let Viewpoint {
            tables,
            guard,
            user,
            ..
        } = self.viewpoint;
        let chosen = self.item();
        self.example.head().any(|item| item == chosen)
            || user.showings().any(|showing| showing.item == chosen)
            || taste.likes(chosen)
            || may_lead(chosen, taste, tables, guard)
    }

    /// The candidates for a user with this `taste`.
    pub(super) fn options(&self, taste: &Taste, strengths: &Strengths) -> Option<Options> {
        if !self.may_be_candidate(taste) {
            return None;
        }
        let interests = self.interests(taste, strengths);
        let candidates = self.candidates(&interests)?;
        interests.prefetch(&candidates);
        let mut options = Options::default();
        options.features.reserve(candidates.len());
        for item in candidates {
            let standing = Standing {
                popularity: self.popularity(item),
                cohort_share: self.example.cohort_share(item),
                is_repeat: self.viewpoint.allows_repeats && self.has_had(item),
            };
            options.standings.push((item, standing));
            options.features.push(interests.features(item, standing));
        }
        Some(options)
    }
}

/// The items that a user could have chosen, with the one that they did first.
#[derive(Default)]
pub(super) struct Options {
    pub(super) standings: Vec<(ItemOrd, Standing)>,
    /// In the same order.
    pub(super) features: Vec<FeatureVector>,
}

impl Options {
    /// Only the `count` options that `weights` score highest. `None` if the chosen one is not among
    /// them.
    pub(super) fn leading(mut self, count: usize, weights: &FeatureVector) -> Option<Self> {
        let scores = self.scores(weights);
        if scores.len() <= count {
            return Some(self);
        }
        let mut ordered = scores.clone();
        let (_, &mut least, _) = ordered.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a));
        let is_kept = || scores.iter().map(|&score| score >= least);
        let mut kept = is_kept();
        self.standings.retain(|_| kept.next() == Some(true));
        let mut kept = is_kept();
        self.features.retain(|_| kept.next() == Some(true));
        (scores[0] >= least).then_some(self)
    }

    /// The scores that the same items would have for a user with other `interests`.
    pub(super) fn scores_under(
        &self,
        interests: &Interests<'_>,
        weights: &FeatureVector,
    ) -> Vec<f64> {
        let score = |&(item, standing): &_| dot(&interests.features(item, standing), weights);
        self.standings.iter().map(score).collect()
    }

    pub(super) fn scores(&self, weights: &FeatureVector) -> Vec<f64> {
        let score = |features: &FeatureVector| dot(features, weights);
        self.features.iter().map(score).collect()
    }
}
