//! Every signal-ranked profile, under random filters and diversity, against a scan of the model.

use super::model::{KINDS, Model, Op, Stored, View, close};
use super::workload::{TAGS, Workload};
use super::*;
use std::collections::BTreeSet;

type Test = Box<dyn Fn(&View<'_>) -> bool>;
type Scoring = fn(&View<'_>) -> f64;

fn number(view: &View<'_>, field: &str) -> Option<f64> {
    view.stored.item.fields.get(field).map(|value| {
        if let Value::Number(number) = value {
            *number
        } else {
            f64::from(*value == Value::Boolean(true))
        }
    })
}

fn seconds(time: Timestamp) -> f64 {
    time.as_micros() as f64 / 1e6
}

fn age(view: &View<'_>) -> f64 {
    (seconds(view.now) - seconds(view.stored.created.unwrap_or(Timestamp::MIN))).max(0.0) / 3600.0
}

fn votes(view: &View<'_>) -> (f64, f64) {
    votes_in(view, Window::AllTime)
}

fn votes_in(view: &View<'_>, window: Window) -> (f64, f64) {
    (view.count("like", window), view.count("dislike", window))
}

fn wilson((up, down): (f64, f64)) -> f64 {
    let z = 1.281_551_565_545_f64;
    let n = up + down;
    if up == 0.0 {
        0.0
    } else {
        (up + z * z / 2.0 - z * (up * down / n + z * z / 4.0).sqrt()) / (n + z * z)
    }
}

fn controversy((up, down): (f64, f64)) -> f64 {
    if up * down > 0.0 {
        (up + down).powf(up.min(down) / up.max(down))
    } else {
        0.0
    }
}

fn hotness(view: &View<'_>, window: Window) -> f64 {
    let (up, down) = votes_in(view, window);
    let net = up - down;
    net.signum() * net.abs().max(1.0).log10()
        + (view.stored.created.map_or(0.0, seconds) - 1_134_028_003.0) / 45_000.0
}

/// At a week. A positive kind counts only if it has a longer half-life, to take its usual rate
/// from.
fn rising(view: &View<'_>) -> f64 {
    let short = 7 * DAY;
    let mut recent = 0.0;
    let mut usual = 5.0;
    for name in KINDS {
        let SignalKind {
            polarity,
            half_lives,
            ..
        } = view.model.kind(name);
        let far_longer = half_lives.iter().filter(|&&long| long >= 30 * short).min();
        let baseline = far_longer
            .or(half_lives.iter().max())
            .filter(|&&long| long > short);
        match (polarity, baseline) {
            (Polarity::Negative, _) => recent -= view.decayed(name, short),
            (Polarity::Positive, Some(&long)) if half_lives.contains(&short) => {
                recent += view.decayed(name, short);
                usual += view.decayed(name, long) * short.div_duration_f64(long);
            }
            _ => {}
        }
    }
    recent / usual
}

/// The choices of [`profile`] below this are built in.
const BUILT_IN: usize = 14;

const CUSTOM: [(&str, Scoring); 11] = [
    ("0 - coalesce(price, 1e6)", |v| {
        -number(v, "price").unwrap_or(1e6)
    }),
    ("count(view) + coalesce(price, year)", |v| {
        v.count("view", Window::AllTime) + number(v, "price").or(number(v, "year")).unwrap_or(0.0)
    }),
    (
        "2 * decayed(like, 7d) + count(view, 24h) - 0.01 * price",
        |v| {
            2.0 * v.decayed("like", 7 * DAY) + v.count("view", Window::Day)
                - 0.01 * number(v, "price").unwrap_or(0.0)
        },
    ),
    ("gravity(count(like) - count(dislike))", |v| {
        (votes(v).0 - votes(v).1) / (age(v) + 2.0).powf(1.8)
    }),
    ("ln(count(net, 7d)) * gauss_decay(30d) + open", |v| {
        v.count("net", Window::Week).max(1e-9).ln() * (-(age(v) / 720.0).powi(2)).exp2()
            + number(v, "open").unwrap_or(0.0)
    }),
    (
        "ratio(like, impression, 0.1, 5) + velocity(view, 1h) * linear_decay(7d)",
        |v| {
            (votes(v).0 + 0.5) / (v.count("impression", Window::AllTime) + 5.0)
                + v.count("view", Window::Hour) * (1.0 - age(v) / 336.0).max(0.0)
        },
    ),
    ("count(view) / price", |v| {
        number(v, "price")
            .filter(|&price| price != 0.0)
            .map_or(0.0, |price| v.count("view", Window::AllTime) / price)
    }),
    (
        "-max(count(skip, 30d), sqrt(price)) + min(year, 2000) * exp_decay(365d)",
        |v| {
            -v.count("skip", Window::Month)
                .max(number(v, "price").unwrap_or(0.0).max(0.0).sqrt())
                + number(v, "year").unwrap_or(0.0).min(2000.0) * (-age(v) / 8760.0).exp2()
        },
    ),
    (
        "(count(like) - 2)^3 - (price - 50)^2 + abs(year - 1995)",
        |v| {
            (votes(v).0 - 2.0).powi(3) - (number(v, "price").unwrap_or(0.0) - 50.0).powi(2)
                + (number(v, "year").unwrap_or(0.0) - 1995.0).abs()
        },
    ),
    ("decayed(view, 30d)", |v| v.decayed("view", 30 * DAY)),
    (
        "(count(like) - 1) * (price - 20) / (1 + count(dislike, 24h))",
        |v| {
            (votes(v).0 - 1.0) * (number(v, "price").unwrap_or(0.0) - 20.0)
                / (1.0 + v.count("dislike", Window::Day))
        },
    ),
];

fn profile(choice: usize) -> (Retrieve, Scoring) {
    let named = Retrieve::profile;
    let created: Scoring = |v| seconds(v.stored.created.unwrap_or(Timestamp::MIN));
    match choice {
        0 => (named("trending").half_life(7 * DAY), |v| {
            v.decayed("net", 7 * DAY)
        }),
        1 => (named("trending").half_life(30 * DAY), |v| {
            v.decayed("net", 30 * DAY)
        }),
        2 => (named("top"), |v| v.count("net", Window::AllTime)),
        3 => (named("top").window(Window::Hour), |v| {
            v.count("net", Window::Hour)
        }),
        4 => (named("top").window(Window::Week), |v| {
            v.count("net", Window::Week)
        }),
        5 => (named("best"), |v| wilson(votes(v))),
        6 => (named("controversial"), |v| controversy(votes(v))),
        7 => (named("hot"), |v| hotness(v, Window::AllTime)),
        8 => (named("rising").half_life(7 * DAY), rising),
        9 => (named("new"), created),
        10 => (named("following"), created),
        11 => (named("best").window(Window::Day), |v| {
            wilson(votes_in(v, Window::Day))
        }),
        12 => (named("controversial").window(Window::Month), |v| {
            controversy(votes_in(v, Window::Month))
        }),
        13 => (named("hot").window(Window::Week), |v| {
            hotness(v, Window::Week)
        }),
        _ => (
            named(&format!("custom-{}", choice - BUILT_IN)),
            CUSTOM[choice - BUILT_IN].1,
        ),
    }
}

fn filter(work: &mut Workload<impl FnMut(u32) -> u32>, depth: u32) -> (Filter, Test) {
    let tag = work.pick(&TAGS);
    let user = work.user_id();
    let bound = f64::from(work.below(40));
    let time = work.earlier(START);
    let field = Filter::field;
    let item = work.item_id();
    let parsed = |text: &str| Filter::parse(text).unwrap();
    match work.below(if depth == 0 { 16 } else { 25 }) {
        0 | 1 => (
            field("tags").is(tag),
            Box::new(move |v| v.stored.item.tags.iter().any(|own| own == tag)),
        ),
        2 => (
            field("lang").one_of(["de", "jazz"]),
            Box::new(|v| {
                v.stored
                    .item
                    .fields
                    .get("lang")
                    .is_some_and(|lang| *lang != Value::from("en"))
            }),
        ),
        3 => (
            field("year").at_least(1980.0 + bound),
            Box::new(move |v| number(v, "year").is_some_and(|year| year >= 1980.0 + bound)),
        ),
        4 => (
            field("price").below(bound - 50.0),
            Box::new(move |v| number(v, "price").is_some_and(|price| price < bound - 50.0)),
        ),
        5 => (
            field("year").one_of([1981, 1980 + bound as i32]),
            Box::new(move |v| {
                number(v, "year").is_some_and(|year| year == 1981.0 || year == 1980.0 + bound)
            }),
        ),
        6 => (
            field("open").is(false),
            Box::new(|v| number(v, "open") == Some(0.0)),
        ),
        7 => (
            field("creator").is(user.as_str()),
            Box::new(move |v| v.stored.item.creator.as_ref() == Some(&user)),
        ),
        8 => (
            Filter::newer_than(HOUR * 9 * bound as u32),
            Box::new(move |v| {
                v.stored
                    .created
                    .is_some_and(|created| created > v.now - HOUR * 9 * bound as u32)
            }),
        ),
        9 => (
            field("created_at").at_most(time),
            Box::new(move |v| {
                v.stored
                    .item
                    .created_at
                    .is_some_and(|created| created <= time)
            }),
        ),
        10 => (
            Filter::count("view", Window::Week).above(bound / 10.0),
            Box::new(move |v| v.count("view", Window::Week) > bound / 10.0),
        ),
        11 => (
            field("id").is(item.as_str()).or(!field("price").exists()),
            Box::new(move |v| v.stored.item.id == item || number(v, "price").is_none()),
        ),
        12 => (
            parsed(&format!("year != {}", 1980.0 + bound)),
            Box::new(move |v| number(v, "year").is_some_and(|year| year != 1980.0 + bound)),
        ),
        13 => (
            parsed(r#"lang not in ["de", "jazz"]"#),
            Box::new(|v| v.stored.item.fields.get("lang") == Some(&Value::from("en"))),
        ),
        14 => (
            parsed(r#"tags != "jazz""#),
            Box::new(|v| {
                !v.stored.item.tags.is_empty() && v.stored.item.tags.iter().all(|tag| tag != "jazz")
            }),
        ),
        15 => (
            parsed("open != true"),
            Box::new(|v| number(v, "open") == Some(0.0)),
        ),
        choice => match (filter(work, depth - 1), filter(work, depth - 1), choice % 3) {
            ((a, in_a), (b, in_b), 0) => (a.and(b), Box::new(move |v| in_a(v) && in_b(v))),
            ((a, in_a), (b, in_b), 1) => (a.or(b), Box::new(move |v| in_a(v) || in_b(v))),
            ((a, in_a), ..) => (!a, Box::new(move |v| !in_a(v))),
        },
    }
}

#[derive(Clone, Copy, Debug)]
struct Spread {
    per_creator: usize,
    per_tag: usize,
    discount: bool,
}

/// Takes the best item that the caps allow, again and again.
fn brute_force(mut rest: Vec<(&Stored, f64)>, spread: Spread, limit: usize) -> Vec<(&Item, f64)> {
    let mut chosen: Vec<(&Item, f64)> = Vec::new();
    while chosen.len() < limit {
        let by_creator = |item: &Item| {
            chosen
                .iter()
                .filter(|(other, _)| item.creator.is_some() && other.creator == item.creator)
                .count()
        };
        rest.retain(|(Stored { item, .. }, _)| {
            by_creator(item) < spread.per_creator
                && item.tags.iter().all(|tag| {
                    chosen
                        .iter()
                        .filter(|(other, _)| other.tags.contains(tag))
                        .count()
                        < spread.per_tag
                })
        });
        let discounted = rest.iter().map(|&(stored, score)| {
            let repeats = by_creator(&stored.item) as i32;
            let factor = if spread.discount {
                0.75 * 0.5_f64.powi(repeats) + 0.25
            } else {
                1.0
            };
            (
                stored,
                if score < 0.0 {
                    score / factor
                } else {
                    score * factor
                },
            )
        });
        let Some((best, score)) = discounted.max_by(|a, b| {
            a.1.partial_cmp(&b.1)
                .unwrap()
                .then(a.0.created.cmp(&b.0.created))
                .then(b.0.item.id.cmp(&a.0.item.id))
        }) else {
            break;
        };
        rest.retain(|(stored, _)| stored.item.id != best.item.id);
        chosen.push((&best.item, score));
    }
    chosen
}

/// Runs one random query in pages. Returns how many places were compared exactly.
fn compare(db: &Db, model: &Model, work: &mut Workload<impl FnMut(u32) -> u32>) -> usize {
    let choice = work.below((BUILT_IN + CUSTOM.len()) as u32) as usize;
    let (mut query, score) = profile(choice);
    let (condition, passes) = if work.chance(4) {
        (
            Filter::field("id").exists(),
            Box::new(|_: &View<'_>| true) as Test,
        )
    } else {
        filter(work, 2)
    };
    let user = work.user_id();
    let unseen = work.chance(3);
    let excluded = work.item_id();
    let now = work.pick(&[db.now(), db.now(), db.now() + 5 * HOUR, db.now() - 2 * DAY]);
    let cohort = model
        .cohorts
        .keys()
        .next()
        .copied()
        .filter(|_| work.chance(5));
    let by_time = matches!(choice, 9 | 10);
    let spread = Spread {
        per_creator: work.pick(&[2, 999, 999]),
        per_tag: work.pick(&[5, 999, 999, 999]),
        discount: !by_time && work.chance(4),
    };
    query = query
        .user(&user)
        .filter(condition)
        .exclude([&excluded])
        .at(now)
        .creator_discount(spread.discount)
        .explain();
    query = [("creator", spread.per_creator), ("tags", spread.per_tag)]
        .into_iter()
        .filter(|(_, most)| *most < 999)
        .fold(query, |query, (field, most)| query.max_per(field, most));
    query = cohort.into_iter().fold(
        if unseen { query.unseen() } else { query },
        Retrieve::cohort,
    );

    let follows = |view: &View<'_>| {
        view.stored
            .item
            .creator
            .as_ref()
            .is_some_and(|creator| model.edges.contains(&Edge::follow(&user, creator)))
    };
    let allowed = |view: &View<'_>| {
        view.is_live()
            && passes(view)
            && model.shows(&user, &view.stored.item)
            && !(unseen && view.seen_by(&user))
            && view.stored.item.id != excluded
            && (choice != 10 || follows(view))
    };
    let expected = brute_force(
        model
            .views(now, cohort)
            .filter(allowed)
            .map(|view| (view.stored, score(&view)))
            .collect(),
        spread,
        41,
    );

    let size = work.pick(&[8, 40]);
    let mut hits = Vec::new();
    let mut cursor = None;
    while hits.len() < 40 && (hits.is_empty() || cursor.is_some()) {
        let page = db
            .retrieve(
                cursor
                    .iter()
                    .fold(query.clone().limit(size), Retrieve::cursor),
            )
            .unwrap();
        assert!(page.is_complete());
        cursor = page.cursor;
        hits.extend(page.items);
        if hits.is_empty() {
            break;
        }
    }
    for (place, (hit, (item, score))) in hits.iter().zip(&expected).enumerate() {
        let shown = if by_time && item.created_at.is_none() {
            0.0
        } else {
            *score
        };
        let near = |a: f64, b: f64| close(a, b) || (a - b).abs() < 1e-9 && choice >= BUILT_IN;
        assert!(
            near(hit.score, shown),
            "place {place} of {query:?}: {hit:?}, and the model has {} at {score}",
            item.id
        );
        let terms = hit.explanation.iter().map(|term| term.value);
        assert!(
            (terms.clone().sum::<f64>() - hit.score).abs()
                <= 1e-6 * terms.map(f64::abs).sum::<f64>(),
            "{hit:?} does not add up"
        );
        if hit.id != item.id {
            // Sums in another order may part two scores that are equal on paper. Counts cannot.
            assert!(
                !matches!(choice, 2..=4 | 9 | 10) && *score != 0.0 || choice >= BUILT_IN,
                "place {place} of {query:?}: {hit:?}, and the model has {}",
                item.id
            );
            return place;
        }
    }
    assert_eq!(
        (hits.len(), cursor.is_some()),
        (expected.len().min(40), expected.len() > 40),
        "{query:?}"
    );
    hits.len()
}

#[test]
fn every_profile_equals_a_brute_force_scan() {
    let mut compared = 0;
    for seed in 0..6 {
        let site = Site::new();
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, [30, 600, 1500][seed as usize % 3], 12);
        let mut batch = Batch::new();
        for op in
            (0..work.items / 3 * 2).map(|number| Op::Put(Box::new(work.item(number.into(), START))))
        {
            op.add_to(&mut batch);
            model.apply(&op, START);
        }
        batch.define(
            (0..)
                .zip(CUSTOM)
                .fold(Schema::new(), |schema, (number, (score, _))| {
                    schema.profile(Profile::new(format!("custom-{number}"), score))
                }),
        );
        db.write(&batch).unwrap();
        for round in 0..8 {
            for _ in 0..12 {
                site.clock.advance(work.pick(&[MINUTE, MINUTE, HOUR]));
                db.write(&work.batch(&mut model, db.now(), 100).0).unwrap();
            }
            match round {
                4 => db = site.reopen(db),
                6 => assert!(
                    db.checkpoint().is_ok()
                        && crate::runtime::evict(&db.engine().state, usize::MAX, || ()) > 0
                        && db.stats().cold_entries > 0
                ),
                _ => {}
            }
            compared += (0..40)
                .map(|_| compare(&db, &model, &mut work))
                .sum::<usize>();
        }
    }
    assert!(compared > 20_000, "only {compared} places were compared");
}

/// The ids of the live items that pass.
fn passing(model: &Model, passes: &Test) -> BTreeSet<Id> {
    let views = model
        .views(START, None)
        .filter(|view| view.is_live() && passes(view));
    views.map(|view| view.stored.item.id.clone()).collect()
}

#[test]
fn while_items_are_edited_a_page_has_all_that_pass_before_and_after_and_none_that_never_do() {
    for seed in 0..4 {
        let site = Site::new();
        let db = site.open();
        let mut work = workload(seed, 120, 6);
        // The first version of every item, then two more of a third of them, which the writer goes
        // between.
        let versions = [120, 40, 40].map(|count| -> Vec<Op> {
            (0..count)
                .map(|number| Op::Put(Box::new(work.item(number.into(), START))))
                .collect()
        });
        // A date in the future leaves an item with the one that it had, so those take a round to
        // settle.
        let mut model = Model::default();
        let mut after = |version: usize| {
            for op in &versions[version] {
                db.write(op.add_to(&mut Batch::new())).unwrap();
                model.apply(op, START);
            }
            model.clone()
        };
        let [.., one, other] = [0, 1, 2, 1, 2].map(&mut after);
        let custom = Profile::new("cheap", "0 - coalesce(price, 1e6)");
        db.define_profile(custom).unwrap();

        let queries: Vec<_> = (0..400)
            .map(|_| {
                let (condition, passes) = filter(&mut work, 2);
                let order = work.pick(&["trending", "new", "hot", "shuffle", "cheap"]);
                let query = Retrieve::profile(order).filter(condition).limit(200);
                (query, passing(&one, &passes), passing(&other, &passes))
            })
            .collect();
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                for (query, before, after) in &queries {
                    let hits = db.retrieve(query.clone()).unwrap().items;
                    let found: BTreeSet<Id> = hits.iter().map(|hit| hit.id.clone()).collect();
                    assert_eq!(found.len(), hits.len(), "{query:?} repeats an item");
                    assert_eq!(
                        &(before & after) - &found,
                        BTreeSet::new(),
                        "missing from {query:?}"
                    );
                    assert_eq!(
                        &found - &(before | after),
                        BTreeSet::new(),
                        "wrongly in {query:?}"
                    );
                }
            });
            while !reader.is_finished() {
                let mut batch = Batch::new();
                for op in versions[1..].iter().flatten() {
                    op.add_to(&mut batch);
                }
                db.write(&batch).unwrap();
            }
        });
    }
}
