//! Ranking the values of a field by the sums of their items' scores.

use super::context::QueryContext;
use super::evaluator::{Block, ScoreEvaluator, Tightness};
use super::facets::{self, with_value};
use super::filters::HardFilters;
use super::lanes::each;
use super::profiles::Plan;
use super::trace::Method;
use super::{Contribution, Hit, Page, Retrieve, Stage, cursor};
use crate::index::{Factor, FieldKey, Lanes, Side, Term, TermColumn, TermTotals};
use crate::model::{Error, Formula, ItemMask, KindSet, Measure, Result, limits};
use crate::state::{ColumnKey, DecayScale, Serial};
use std::collections::BTreeMap;
use xxhash_rust::xxh3::xxh3_64;

/// A cursor holds this many bits of the hash of each value that it has served. Among a million
/// values and a full cursor, two share a hash about once in ten million queries.
const HASH_BITS: u32 = 56;

/// What stands for a value in a cursor.
fn serial_of(value: &[u8]) -> Serial {
    Serial(xxh3_64(value) >> (u64::BITS - HASH_BITS))
}

/// Gives the scores of items, to be added up.
pub(super) struct ItemScores<'a> {
    evaluator: ScoreEvaluator<'a>,
    /// The second part of a product. It may be costly, and most items have 0 for the first.
    factor: Option<ScoreEvaluator<'a>>,
    /// If the evaluator gives keys of decayed scores, what turns them into scores at the time of the
    /// last event. At the query's own time they might all be too small for a float.
    scale: Option<DecayScale>,
    /// What a sum is multiplied by, to give it at the query's time.
    decay_since: f64,
}

impl<'a> ItemScores<'a> {
    pub(super) fn new(context: &'a QueryContext<'a>, plan: &Plan<'_>) -> Result<Self> {
        let (kinds, half_life) = match plan {
            Plan::Trending(half_life) => (KindSet::Net, *half_life),
            Plan::Scored(score, _) if !plan.is_personal() => match score.formula {
                Formula::Leaf(Measure::Decayed(kinds, half_life)) => (kinds, half_life),
                _ => return Self::of_formula(context, &score.formula),
            },
            Plan::Scored(..)
            | Plan::Newest { .. }
            | Plan::Shuffle
            | Plan::ForYou
            | Plan::Related => {
                let problem = "groups add up their items' scores, which this profile does not \
                               have; use `trending`, `top` or a formula without for_you()";
                return Err(Error::invalid("query", problem));
            }
        };
        let column_key = ColumnKey::Measure(Measure::Decayed(kinds, half_life), context.scope);
        let last_event = context.time_of_last_event();
        Ok(Self {
            evaluator: ScoreEvaluator::column(context, column_key)?,
            factor: None,
            scale: Some(DecayScale::new(half_life, last_event)),
            decay_since: (-context.now.since(last_event).in_units_of(half_life)).exp2(),
        })
    }

    fn of_formula(context: &'a QueryContext<'a>, formula: &Formula) -> Result<Self> {
        let (first, second) = match formula {
            Formula::Product(both) => (&both[0], Some(&both[1])),
            whole => (whole, None),
        };
        let bind = |part| ScoreEvaluator::new(context, part, Tightness::Exact);
        Ok(Self {
            evaluator: bind(first)?,
            factor: second.map(bind).transpose()?,
            scale: None,
            decay_since: 1.0,
        })
    }

    #[inline(always)]
    fn read(&self, node: u32) -> Lanes {
        self.evaluator
            .bounds(Block::Node { level: 0, node }, Side::High)
    }

    fn sum<'c>(
        &self,
        context: &QueryContext<'_>,
        column: &'c TermColumn,
        items: &ItemMask,
    ) -> TermTotals<'c, f64> {
        let goes_on = || !context.check_time();
        let factor = self
            .factor
            .as_ref()
            .map(|factor| |items: &_| factor.scores(items));
        let factor = factor.as_ref().map(|factor| factor as Factor<'_>);
        match self.scale {
            Some(scale) => column.sum(
                items,
                #[inline(always)]
                |node| each(self.read(node), |key| scale.read(key)),
                factor,
                goes_on,
            ),
            None => column.sum(
                items,
                #[inline(always)]
                |node| self.read(node),
                factor,
                goes_on,
            ),
        }
    }
}

/// A value and its sum.
struct Group {
    sum: f64,
    value: Term,
}

impl Group {
    fn ranks_before(&self, sum: f64, value: &[u8]) -> bool {
        self.sum > sum || (self.sum == sum && *self.value < *value)
    }
}

/// One query's groups, once their sums are known.
struct Summed<'s, 'a> {
    context: &'s QueryContext<'a>,
    key: FieldKey,
    sums: TermTotals<'s, f64>,
    /// The values of earlier pages, sorted.
    served: Vec<Serial>,
}

impl Summed<'_, '_> {
    /// The best `count` groups that have not been served. Without `counts` to tell which values the
    /// items have, it gives only groups whose sums are above 0.
    fn best(&self, count: usize, counts: Option<&TermTotals<'_, u32>>) -> Vec<Group> {
        let floor = if counts.is_some() {
            f64::MIN
        } else {
            0_f64.next_up()
        };
        let mut kept: Vec<Group> = Vec::with_capacity(count + 1);
        let offer = |term: &[u8], sum: f64| {
            with_value(self.context, self.key, term, |value| {
                let place = kept.partition_point(|group| group.ranks_before(sum, value));
                if place < count && self.served.binary_search(&serial_of(value)).is_err() {
                    let value = Term::from_slice(value);
                    kept.insert(place, Group { sum, value });
                    kept.truncate(count);
                }
            });
            let last = kept.get(count - 1);
            last.map_or(floor, |last| last.sum)
        };
        let goes_on = || !self.context.check_time();
        self.sums.offer_terms(floor, counts, offer, goes_on);
        kept
    }

    /// How many groups there are, served or not.
    fn total(&self, counts: &TermTotals<'_, u32>) -> u64 {
        let mut total = 0;
        let offer = |term: &[u8], _: u32| {
            with_value(self.context, self.key, term, |_| total += 1);
            1
        };
        counts.offer_terms(1, None, offer, || !self.context.check_time());
        total
    }
}

/// A page of the values of `field` among a feed's `results`.
pub(super) fn page<'a>(
    filters: &HardFilters<'a>,
    query: &Retrieve,
    field: &str,
    scores: &ItemScores<'a>,
    fingerprint: u32,
    results: facets::Results<'_, 'a>,
) -> Result<Page> {
    let context = filters.context;
    let options = &query.options;
    let (key, field_type) = facets::key_of(field, &context.layout.registry)?;
    if field_type.has_order() {
        let problem =
            format!("{field:?} is a {field_type}; group by keywords, a boolean or `creator`");
        return Err(Error::invalid("query", problem));
    }
    let column = context.term_column(key)?;
    let served = match &options.cursor {
        Some(cursor) => cursor::decode(cursor, fingerprint, context.cursors)?,
        None => Vec::new(),
    };
    let mut counts = facets::count(filters, &query.common, options, results)?;

    context.begin(Stage::Scoring);
    context.trace.uses(Method::Scan);
    let items = results(filters)?;
    context.trace.examine(items.len() as usize);
    let summed = Summed {
        context,
        key,
        sums: scores.sum(context, column, &items),
        served,
    };
    let room = context
        .limit
        .min(limits::CURSOR_DEPTH - summed.served.len());
    // Looking one further tells the last page from the others.
    let mut groups = summed.best(room + 1, None);
    if groups.len() <= room || options.total {
        let sizes = TermColumn::count([column].into_iter(), &items, || !context.check_time());
        groups = summed.best(room + 1, sizes.first());
        counts.total = options.total.then(|| summed.total(&sizes[0]));
    }
    // Sums that lack some items are in no true order.
    if context.has_expired() {
        groups.clear();
        counts.total = None;
    }

    let has_more = groups.len() > room;
    groups.truncate(room);
    let mut served = summed.served;
    served.extend(groups.iter().map(|group| serial_of(&group.value)));
    let cursor =
        has_more.then(|| cursor::after_page(context, options.short_cursor, fingerprint, served));
    let hit = |group: &Group| hit(group, scores.decay_since, options.explain);
    Ok(Page {
        plan: options.explain.then(|| context.trace.plan()),
        ..context.page(groups.iter().map(hit).collect(), cursor.flatten(), counts)
    })
}

fn hit(group: &Group, decay: f64, explain: bool) -> Hit {
    // Adding zero turns −0 into 0.
    let score = group.sum * decay + 0.0;
    let explanation = explain.then(|| Contribution::new("sum of items", score));
    Hit {
        id: String::from_utf8_lossy(&group.value).as_ref().into(),
        score,
        title: None,
        fields: BTreeMap::new(),
        explanation: Vec::from_iter(explanation),
        highlights: Vec::new(),
        because: Vec::new(),
        is_exploration: false,
    }
}
