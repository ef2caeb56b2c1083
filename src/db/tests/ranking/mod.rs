//! Every signal-ranked profile, under random filters and diversity, against a scan of the model.

mod caps;
mod counts;
mod diversity;
mod filters;
mod groups;
mod plans;
mod scores;

use super::model::{Model, Op, View, close};
use super::workload::Workload;
use super::*;
use crate::query::{Forced, with_plan};
use diversity::{Diversity, Scored};
use filters::Condition;
use scores::{Case, Order};
use std::collections::BTreeSet;

/// How many places of each ranking are compared.
const DEPTH: usize = 40;

/// The planner's own choice, each plan alone, and each change to a scan after `steps`.
pub(super) fn plans(steps: u64) -> impl Iterator<Item = Option<Forced>> {
    let forced = [
        Forced::Walk(u64::MAX),
        Forced::Walk(steps),
        Forced::Bitmap(u64::MAX),
        Forced::Bitmap(steps / 8),
        Forced::Scan,
    ];
    std::iter::once(None).chain(forced.map(Some))
}

/// Reads pages of `size` to the depth, or to the end. The result has the last page's cursor.
fn read_pages(db: &Db, query: &Retrieve, size: usize) -> Page {
    let query = query.clone().limit(size);
    let mut all = db.retrieve(query.clone()).unwrap();
    assert!(all.is_complete());
    while all.items.len() < DEPTH
        && let Some(cursor) = all.cursor.take()
    {
        let page = db.retrieve(query.clone().cursor(cursor)).unwrap();
        assert!(page.is_complete());
        all.items.extend(page.items);
        all.cursor = page.cursor;
    }
    all
}

fn assert_explanation_adds_up(hit: &Hit) {
    let terms = || hit.explanation.iter().map(|term| term.value);
    let sum: f64 = terms().sum();
    let size: f64 = terms().map(f64::abs).sum();
    assert!(
        (sum - hit.score).abs() <= 1e-6 * size,
        "{hit:?} does not add up"
    );
}

/// Returns how many places were compared before the first tie that the two broke differently.
fn assert_same_ranking(
    query: &Retrieve,
    order: Order,
    found: &Page,
    expected: &[Scored<'_>],
) -> usize {
    let is_by_date = matches!(order, Order::Date | Order::Following);
    for (place, (hit, expected)) in found.items.iter().zip(expected).enumerate() {
        let item = &expected.state.item;
        let is_undated = is_by_date && expected.state.created.is_none();
        let score = if is_undated { 0.0 } else { expected.score };
        let size: f64 = hit.explanation.iter().map(|term| term.value.abs()).sum();
        let terms_cancel =
            order == Order::CustomFormula && (hit.score - score).abs() < 1e-9 + 1e-8 * size;
        let describe = || {
            format!(
                "place {place} of {query:?}: {hit:?}, not {} at {score}",
                item.id
            )
        };
        assert!(close(hit.score, score) || terms_cancel, "{}", describe());
        assert_explanation_adds_up(hit);
        if hit.id != item.id {
            // Sums in another order may part two scores that are equal on paper. Counts cannot.
            let may_round = match order {
                Order::Count | Order::Date | Order::Following => false,
                Order::BuiltInFormula => score != 0.0,
                Order::CustomFormula => true,
            };
            assert!(may_round, "{}", describe());
            return place;
        }
    }
    assert_eq!(found.items.len(), expected.len().min(DEPTH), "{query:?}");
    assert_eq!(found.cursor.is_some(), expected.len() > DEPTH, "{query:?}");
    found.items.len()
}

/// Runs one random query in pages, under each plan.
/// Returns how many places were compared exactly.
fn compare(db: &Db, model: &Model, work: &mut Workload<impl FnMut(u32) -> u32>) -> usize {
    let mut cases = scores::cases();
    let choice = work.below(cases.len() as u32);
    let Case {
        query,
        score,
        order,
    } = cases.swap_remove(choice as usize);
    let condition = if work.chance(4) {
        Condition::always()
    } else {
        Condition::random(work, 2)
    };
    let user = work.user_id();
    let unseen = work.chance(3);
    let excluded = work.item_id();
    let now = work.pick(&[db.now(), db.now(), db.now() + 5 * HOUR, db.now() - 2 * DAY]);
    let first_cohort = model.cohorts.keys().next().copied();
    let cohort = first_cohort.filter(|_| work.chance(5));
    let diversity = Diversity {
        per_creator: work.pick(&[Some(2), None, None]),
        per_tag: work.pick(&[Some(5), None, None, None]),
        per_value: work
            .chance(4)
            .then(|| work.pick(&[("lang", 3), ("open", 2), ("year", 1), ("price", 1)])),
        discount: !matches!(order, Order::Date | Order::Following) && work.chance(4),
    };

    let mut query = diversity
        .add_to(query)
        .user(&user)
        .filter(condition.filter)
        .exclude([&excluded])
        .at(now)
        .explain();
    if unseen {
        query = query.unseen();
    }
    if let Some(cohort) = cohort {
        query = query.cohort(cohort);
    }

    let follows = |creator: &Id| model.edges.contains(&Edge::follow(&user, creator));
    let is_candidate = |view: &View<'_>| {
        let item = &view.state.item;
        view.is_live()
            && (condition.passes)(view)
            && model.shows(&user, item)
            && !(unseen && view.seen_by(&user))
            && item.id != excluded
            && (order != Order::Following || item.creator.as_ref().is_some_and(follows))
    };
    let mut candidates = Vec::new();
    for view in model.views(now, cohort).filter(is_candidate) {
        candidates.push(Scored {
            state: view.state,
            score: score(&view),
        });
    }
    // One more than is read tells whether there should be a cursor.
    let expected = diversity.page(candidates, DEPTH + 1);
    let size = work.pick(&[8, DEPTH]);
    let steps = work.below(60).into();
    let compare_plan = |plan: Option<Forced>| {
        let found = with_plan(plan, || read_pages(db, &query, size));
        assert_same_ranking(&query, order, &found, &expected)
    };
    plans(steps).map(compare_plan).min().unwrap()
}

/// Puts of the items numbered below `count`, with random contents.
fn puts(work: &mut Workload<impl FnMut(u32) -> u32>, count: u32) -> Vec<Op> {
    let put = |number: u32| Op::PutItem(Box::new(work.item(number.into(), START)));
    (0..count).map(put).collect()
}

#[test]
fn every_profile_equals_a_brute_force_scan() {
    let mut compared = 0;
    for seed in 0..6 {
        let site = Site::new();
        let mut db = site.open();
        let mut model = Model::default();
        let items = [30, 600, 1500][seed as usize % 3];
        let mut work = workload(seed, items, 12);
        let mut batch = Batch::new();
        for op in puts(&mut work, items / 3 * 2) {
            op.add_to(&mut batch);
            model.apply(&op, START);
        }
        db.write(batch.define(scores::custom_profiles())).unwrap();
        for round in 0..8 {
            for _ in 0..12 {
                site.clock.advance(work.pick(&[MINUTE, MINUTE, HOUR]));
                db.write(&work.batch(&mut model, db.now(), 100)).unwrap();
            }
            if round % 2 == 1 {
                // This puts expired items to sleep.
                db.flush().unwrap();
            }
            if round == 4 {
                db = site.reopen(db);
            }
            if round == 6 {
                db.checkpoint().unwrap();
                assert!(evict_all(&db) > 0);
                assert!(db.stats().cold_entries > 0);
            }
            for _ in 0..40 {
                compared += compare(&db, &model, &mut work);
            }
        }
    }
    assert!(compared > 20_000, "only {compared} places were compared");
}

/// The ids of the live items that pass.
fn passing(model: &Model, condition: &Condition) -> BTreeSet<Id> {
    let live = model.views(START, None).filter(View::is_live);
    let passing = live.filter(&condition.passes);
    passing.map(|view| view.state.item.id.clone()).collect()
}

/// A query, with what bounds its page while items go between two versions.
struct Bounded {
    query: Retrieve,
    passing_in_both: BTreeSet<Id>,
    passing_in_either: BTreeSet<Id>,
}

impl Bounded {
    fn check(&self, db: &Db) {
        let query = &self.query;
        let hits = db.retrieve(query.clone()).unwrap().items;
        let found: BTreeSet<Id> = hits.iter().map(|hit| hit.id.clone()).collect();
        assert_eq!(found.len(), hits.len(), "{query:?} repeats an item");
        let missing = &self.passing_in_both - &found;
        assert!(missing.is_empty(), "{missing:?} are missing from {query:?}");
        let wrong = &found - &self.passing_in_either;
        assert!(wrong.is_empty(), "{wrong:?} are wrongly in {query:?}");
    }
}

#[test]
fn while_items_are_edited_a_page_has_all_that_pass_before_and_after_and_none_that_never_do() {
    for seed in 0..4 {
        let site = Site::new();
        let db = site.open();
        let mut work = workload(seed, 120, 6);
        let originals = puts(&mut work, 120);
        // The writer goes between two more versions of a third of the items.
        let edits = puts(&mut work, 40);
        let other_edits = puts(&mut work, 40);
        let mut model = Model::default();
        let mut apply = |ops: &[Op]| {
            for op in ops {
                db.write(op.add_to(&mut Batch::new())).unwrap();
                model.apply(op, START);
            }
            model.clone()
        };
        apply(&originals);
        // A date in the future leaves an item with the one that it had, so those take a round to
        // settle.
        apply(&edits);
        apply(&other_edits);
        let one = apply(&edits);
        let other = apply(&other_edits);
        let custom = Profile::new("cheap", "0 - coalesce(price, 1e6)");
        db.define_profile(custom).unwrap();

        let mut queries = Vec::new();
        for _ in 0..400 {
            let condition = Condition::random(&mut work, 2);
            let profile = work.pick(&["trending", "new", "hot", "shuffle", "cheap"]);
            let before = passing(&one, &condition);
            let after = passing(&other, &condition);
            queries.push(Bounded {
                query: Retrieve::profile(profile)
                    .filter(condition.filter)
                    .limit(200),
                passing_in_both: &before & &after,
                passing_in_either: &before | &after,
            });
        }
        let mut round_trip = Batch::new();
        for op in edits.iter().chain(&other_edits) {
            op.add_to(&mut round_trip);
        }
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                for (query, plan) in queries.iter().zip(std::iter::repeat(9).flat_map(plans)) {
                    with_plan(plan, || query.check(&db));
                }
            });
            while !reader.is_finished() {
                db.write(&round_trip).unwrap();
            }
        });
    }
}
