//! The measures of one profile over a replay.

use ebbdb::{Id, Page, Retrieve};
use std::collections::HashSet;

pub(super) struct Entrant {
    pub(super) name: String,
    pub(super) query: Retrieve,
    /// Popularity or plain trending, which the others are compared with.
    pub(super) baseline: bool,
    pub(super) feeds: u64,
    /// The sums of each feed's NDCG and of its square.
    sums: (f64, f64),
    hits: u64,
    shown: HashSet<Id>,
    /// The mean NDCG at each cut.
    pub(super) by_cut: Vec<f64>,
}

/// Discounted gain at `ranks`, over the most that `wanted` items could give in `limit` places.
fn ndcg(ranks: impl Iterator<Item = usize>, wanted: usize, limit: usize) -> f64 {
    let gain = |rank: usize| 1.0 / (rank as f64 + 2.0).log2();
    ranks.map(gain).fold(0.0, |sum, gain| sum + gain)
        / (0..wanted.min(limit)).map(gain).sum::<f64>()
}

impl Entrant {
    pub(super) fn new(name: String, query: Retrieve, baseline: bool) -> Self {
        Self {
            name,
            query,
            baseline,
            feeds: 0,
            sums: (0.0, 0.0),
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
        let before = (self.sums.0, self.feeds);
        for (page, wanted) in feeds {
            let score = ndcg(
                (0..page.items.len()).filter(|&rank| wanted.contains(&page.items[rank].id)),
                wanted.len(),
                limit,
            );
            self.sums = (self.sums.0 + score, self.sums.1 + score * score);
            self.feeds += 1;
            self.hits += u64::from(score > 0.0);
            self.shown
                .extend(page.items.iter().map(|hit| hit.id.clone()));
        }
        self.by_cut
            .push((self.sums.0 - before.0) / (self.feeds - before.1) as f64);
    }

    pub(super) fn ndcg(&self) -> f64 {
        self.sums.0 / self.feeds as f64
    }

    /// Half the width of the mean's 95% confidence interval.
    pub(super) fn margin(&self) -> f64 {
        1.96 * ((self.sums.1 / self.feeds as f64 - self.ndcg().powi(2)).max(0.0)
            / self.feeds as f64)
            .sqrt()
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
