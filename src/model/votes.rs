//! The scores that are made of an item's likes and dislikes.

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
    #[inline]
    pub(crate) fn score(self, likes: f64, dislikes: f64) -> f64 {
        match self {
            Self::Hot => (likes - dislikes)
                .abs()
                .max(1.0)
                .log10()
                .copysign(likes - dislikes),
            Self::Best if likes == 0.0 => 0.0,
            Self::Best => wilson(likes, likes + dislikes),
            Self::Controversial if likes == 0.0 || dislikes == 0.0 => 0.0,
            Self::Controversial => {
                (likes + dislikes).powf(likes.min(dislikes) / likes.max(dislikes))
            }
        }
    }

    /// The least and the greatest score, given the least and the greatest number of each vote.
    pub(crate) fn range(self, likes: [f64; 2], dislikes: [f64; 2]) -> [f64; 2] {
        if likes[0] == likes[1] && dislikes[0] == dislikes[1] {
            return [self.score(likes[0], dislikes[0]); 2];
        }
        match self {
            // These rise with likes and fall with dislikes.
            Self::Hot | Self::Best => [
                self.score(likes[0], dislikes[1]),
                self.score(likes[1], dislikes[0]),
            ],
            Self::Controversial if likes[1] == 0.0 || dislikes[1] == 0.0 => [0.0; 2],
            // Of all the votes with a given smaller side, an even split scores the most.
            Self::Controversial => [0.0, 2.0 * likes[1].min(dislikes[1])],
        }
    }
}

fn wilson(likes: f64, votes: f64) -> f64 {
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
            let [likes, dislikes] = [(); 2].map(|()| {
                let mut three = [(); 3].map(|()| rng.u32(..scale));
                three.sort_unstable();
                three.map(f64::from)
            });
            let [low, high] = rule.range([likes[0], likes[2]], [dislikes[0], dislikes[2]]);
            assert!(
                (low..=high).contains(&rule.score(likes[1], dislikes[1])),
                "{rule:?} {likes:?} {dislikes:?}"
            );
        }
    }
}
