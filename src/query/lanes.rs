//! Arithmetic on sixteen scores at once.

use crate::index::Lanes;

#[inline(always)]
pub(super) fn each(mut lanes: Lanes, change: impl Fn(f64) -> f64) -> Lanes {
    for lane in &mut lanes {
        *lane = change(*lane);
    }
    lanes
}

#[inline(always)]
pub(super) fn pairwise(mut a: Lanes, b: &Lanes, combine: impl Fn(f64, f64) -> f64) -> Lanes {
    for (a, b) in a.iter_mut().zip(b) {
        *a = combine(*a, *b);
    }
    a
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lockfree::widest;
    use crate::model::{DAY, Timestamp};
    use crate::state::DecayScale;

    #[test]
    fn the_wide_kernel_gives_the_same_bits_as_one_score_at_a_time() {
        let mut rng = fastrand::Rng::with_seed(1);
        let decay = DecayScale::new(DAY, Timestamp::of_bucket(20_000, DAY));
        let mut finite = 0;
        for _ in 0..2000 {
            // From long underflowed to beyond the cap, and zero.
            let keys: Lanes = std::array::from_fn(|_| {
                (69_000.0 + 3000.0 * rng.f64()) * f64::from(rng.i8(-1..=1))
            });
            let scores = widest(
                #[inline(always)]
                || each(keys, |key| decay.read(key)),
            );
            assert_eq!(
                scores.map(f64::to_bits),
                keys.map(|key| std::hint::black_box(decay).read(key).to_bits())
            );
            finite += scores
                .iter()
                .filter(|score| (1e-9..1e9).contains(*score))
                .count();
        }
        assert!(finite > 100);
    }
}
