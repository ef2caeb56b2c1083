//! Letting a hybrid search's text inform its vector, by Rocchio's feedback.
//!
//! The few items that lead by both say better what is wanted than the query's vector does alone. So
//! that vector is moved toward theirs, and the candidates are compared with it again.

use super::fusion::Scored;
use crate::model::{Metric, Result};
use crate::query::context::QueryContext;

/// How many items lead, and what they count for together where the query counts for 1.
const LEADERS: usize = 3;
const WEIGHT: f64 = 0.5;

fn length(vector: &[f32]) -> f64 {
    let squares = vector.iter().map(|&it| f64::from(it).powi(2));
    squares.sum::<f64>().sqrt()
}

/// `vector`, moved toward those of the best of the `fused` items.
pub(super) fn moved(
    context: &QueryContext<'_>,
    vector: &[f32],
    fused: &Scored,
) -> Result<Vec<f32>> {
    let mut leaders = fused.clone();
    leaders.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    leaders.truncate(LEADERS);
    let total: f64 = leaders.iter().map(|(_, relevance)| relevance).sum();
    let settings = &context.layout.registry.settings;

    let mut sum: Vec<f64> = vector.iter().copied().map(f64::from).collect();
    let mut weights = 1.0;
    for (item, relevance) in leaders {
        let Some(theirs) = context.vector_of(item)? else {
            continue;
        };
        let weight = WEIGHT * relevance / total;
        // By the other metrics, a query need not be as long as the items are.
        let stretch = match settings.metric() {
            Metric::Cosine | Metric::Dot => length(vector) / length(&theirs),
            Metric::L2 => 1.0,
        };
        for (component, their) in sum.iter_mut().zip(theirs) {
            *component += weight * stretch * f64::from(their);
        }
        weights += weight;
    }
    let mean: Vec<f32> = sum.iter().map(|it| (it / weights) as f32).collect();
    let is_usable = settings.check_vector(&mean).is_ok();
    Ok(if is_usable { mean } else { vector.to_vec() })
}
