//! The scores that are made of an item's likes and dislikes.

use super::Interval;

/// A rule that turns an item's likes and dislikes into a score.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum VoteScore {
    /// The part of `hot` that votes give: the logarithm of likes less dislikes, with its sign.
    Hot,
    /// The lower bound of the Wilson interval for the share of likes, at 80% confidence.
    Best,
    /// All votes, to the power of the smaller side over the larger.
    Controversial,
}

impl VoteScore {
    pub(crate) const ALL: [Self; 3] = [Self::Hot, Self::Best, Self::Controversial];

    #[inline]
    pub(crate) fn score(self, likes: f64, dislikes: f64) -> f64 {
        match self {
            Self::Hot => {
                let net = likes - dislikes;
                net.abs().max(1.0).log10().copysign(net)
            }
            Self::Best if likes == 0.0 => 0.0,
            Self::Best => wilson(likes, likes + dislikes),
            Self::Controversial if likes == 0.0 || dislikes == 0.0 => 0.0,
            Self::Controversial => {
                let balance = likes.min(dislikes) / likes.max(dislikes);
                (likes + dislikes).powf(balance)
            }
        }
    }

    /// Whether an item with no votes can rank by anything other than 0. `Hot` adds its freshness.
    pub(crate) fn has_starting_value(self) -> bool {
        match self {
            Self::Hot => true,
            Self::Best | Self::Controversial => false,
        }
    }

    /// The least and the greatest score, given the least and the greatest number of each vote.
    pub(crate) fn range(self, likes: Interval, dislikes: Interval) -> Interval {
        if likes.low == likes.high && dislikes.low == dislikes.high {
            return Interval::point(self.score(likes.low, dislikes.low));
        }
        match self {
            // These rise with likes and fall with dislikes.
            Self::Hot | Self::Best => Interval {
                low: self.score(likes.low, dislikes.high),
                high: self.score(likes.high, dislikes.low),
            },
            Self::Controversial if likes.high == 0.0 || dislikes.high == 0.0 => {
                Interval::point(0.0)
            }
            // Of all the votes with a given smaller side, an even split scores the most.
            Self::Controversial => Interval {
                low: 0.0,
                high: 2.0 * likes.high.min(dislikes.high),
            },
        }
    }
}

fn wilson(likes: f64, votes: f64) -> f64 {
    /// The standard normal quantile for 80% confidence on both sides.
    const Z: f64 = 1.281_551_565_545;
    let share = likes / votes;
    let spread = Z * (share * (1.0 - share) / votes + Z * Z / (4.0 * votes * votes)).sqrt();
    (share + Z * Z / (2.0 * votes) - spread) / (1.0 + Z * Z / votes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_holds_every_score_within_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let rule = [VoteScore::Hot, VoteScore::Best, VoteScore::Controversial][rng.usize(..3)];
            let scale = 1 << rng.u32(1..20);
            let mut count_within_range = || {
                let mut three = [(); 3].map(|()| rng.u32(..scale));
                three.sort_unstable();
                let [low, count, high] = three.map(f64::from);
                (count, Interval { low, high })
            };
            let (likes, like_range) = count_within_range();
            let (dislikes, dislike_range) = count_within_range();
            assert!(
                rule.range(like_range, dislike_range)
                    .contains(rule.score(likes, dislikes)),
                "{rule:?} {like_range:?} {dislike_range:?}"
            );
        }
    }
}
