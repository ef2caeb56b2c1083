//! The measures of one profile over a replay.

use ebbdb::{Id, Page, Retrieve};
use std::collections::HashSet;

/// How many standard errors lie on each side of a mean, in its 95% confidence interval.
const Z_95: f64 = 1.96;

/// A profile that is being measured.
pub(super) struct Entrant {
    pub(super) name: String,
    pub(super) query: Retrieve,
    /// Whether it is popularity or plain trending, which the others are compared with.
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
            is_baseline: true,
            feeds: 0,
            ndcg_sum: 0.0,
            ndcg_square_sum: 0.0,
            hits: 0,
            shown: HashSet::new(),
            by_cut: Vec::new(),
        }
    }

    /// Takes each user's feed, with the items that they went on to engage with.
    pub(super) fn add_cut<'a>(
        &mut self,
        feeds: impl Iterator<Item = (&'a Page, &'a HashSet<&'a Id>)>,
        limit: usize,
    ) {
        let sum_before = self.ndcg_sum;
        let feeds_before = self.feeds;
        for (page, wanted) in feeds {
            let ranks = (0..page.items.len()).filter(|&rank| wanted.contains(&page.items[rank].id));
            let score = ndcg(ranks, wanted.len(), limit);
            self.ndcg_sum += score;
            self.ndcg_square_sum += score * score;
            self.feeds += 1;
            self.hits += u64::from(score > 0.0);
            self.shown
                .extend(page.items.iter().map(|hit| hit.id.clone()));
        }
        let mean = (self.ndcg_sum - sum_before) / (self.feeds - feeds_before) as f64;
        self.by_cut.push(mean);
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

    /// The share of `items` that were in any feed.
    pub(super) fn coverage(&self, items: usize) -> f64 {
        self.shown.len() as f64 / items as f64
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
