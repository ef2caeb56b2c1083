//! The measures of one profile over a replay.

use ebbdb::{Id, Retrieve};
use std::collections::HashSet;

/// How many standard errors lie on each side of a mean, in its 95% confidence interval.
const Z_95: f64 = 1.96;

/// A baseline that is worked out here, and not by the database.
#[derive(Clone, Copy)]
pub(super) enum Method {
    ItemKnn { window: usize },
    OwnHistory,
}

/// A profile that is being measured.
pub(super) struct Entrant {
    pub(super) name: String,
    pub(super) query: Retrieve,
    /// If it has one, the query only fills up what this gives.
    pub(super) method: Option<Method>,
    /// Whether it is one that the profiles are compared with.
    pub(super) is_baseline: bool,
    /// How many feeds have been judged.
    pub(super) feeds: u64,
    ndcg_sum: f64,
    ndcg_square_sum: f64,
    /// How many of the feeds had a wanted item.
    hits: u64,
    /// The items that were in any feed.
    shown: HashSet<Id>,
    /// The mean NDCG at each cut.
    pub(super) by_cut: Vec<f64>,
    /// The NDCG of each feed since the last cut.
    since_cut: Vec<f64>,
}

/// Discounted gain at `ranks`, over the most that `wanted` items could give in `limit` places.
fn ndcg(ranks: impl Iterator<Item = usize>, wanted: usize, limit: usize) -> f64 {
    let gain = |rank: usize| 1.0 / (rank as f64 + 2.0).log2();
    // The `sum` of no floats is −0, which would be printed with its sign.
    let gained = ranks.map(gain).fold(0.0, |sum, gain| sum + gain);
    let ideal: f64 = (0..wanted.min(limit)).map(gain).sum();
    gained / ideal
}

impl Entrant {
    pub(super) fn profile(name: &str) -> Self {
        Self {
            is_baseline: false,
            ..Self::baseline(name.to_owned(), Retrieve::profile(name))
        }
    }

    pub(super) fn baseline(name: String, query: Retrieve) -> Self {
        Self {
            name,
            query,
            method: None,
            is_baseline: true,
            feeds: 0,
            ndcg_sum: 0.0,
            ndcg_square_sum: 0.0,
            hits: 0,
            shown: HashSet::new(),
            by_cut: Vec::new(),
            since_cut: Vec::new(),
        }
    }

    pub(super) fn of_method(name: String, method: Method) -> Self {
        Self {
            method: Some(method),
            ..Self::baseline(name, Retrieve::profile("top"))
        }
    }

    /// Takes a user's feed, with the items that they went on to engage with.
    pub(super) fn add_feed(&mut self, feed: Vec<Id>, wanted: &HashSet<&Id>, limit: usize) {
        let ranks = (0..feed.len()).filter(|&rank| wanted.contains(&feed[rank]));
        let score = ndcg(ranks, wanted.len(), limit);
        self.ndcg_sum += score;
        self.ndcg_square_sum += score * score;
        self.feeds += 1;
        self.hits += u64::from(score > 0.0);
        self.shown.extend(feed);
        self.since_cut.push(score);
    }

    pub(super) fn end_cut(&mut self) {
        let scores = std::mem::take(&mut self.since_cut);
        let sum: f64 = scores.iter().sum();
        self.by_cut.push(sum / scores.len() as f64);
    }

    pub(super) fn ndcg(&self) -> f64 {
        self.ndcg_sum / self.feeds as f64
    }

    /// Half the width of the mean's 95% confidence interval.
    pub(super) fn margin(&self) -> f64 {
        let feeds = self.feeds as f64;
        let variance = (self.ndcg_square_sum / feeds - self.ndcg().powi(2)).max(0.0);
        Z_95 * (variance / feeds).sqrt()
    }

    pub(super) fn hit_rate(&self) -> f64 {
        self.hits as f64 / self.feeds as f64
    }

    /// How many items were in any feed.
    pub(super) fn items_shown(&self) -> usize {
        self.shown.len()
    }

    /// That, as a share of `items`.
    pub(super) fn coverage(&self, items: usize) -> f64 {
        self.items_shown() as f64 / items as f64
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn ndcg_is_one_for_a_perfect_feed_and_discounts_by_rank() {
        assert_eq!(super::ndcg(0..10, 25, 10), 1.0);
        assert_eq!(super::ndcg([2].into_iter(), 1, 10), 0.5);
        assert_eq!(super::ndcg(std::iter::empty(), 3, 10), 0.0);
    }
}
