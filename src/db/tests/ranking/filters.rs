//! Random filters, each with the same test written plainly over the model.

use super::scores::number;
use crate::db::tests::model::{View, is_named};
use crate::db::tests::workload::{TAGS, Workload};
use crate::db::tests::{HOUR, START};
use crate::{Filter, Value, Window};

/// How many kinds of simple test `Condition::random` chooses from.
const SIMPLE: u32 = 18;
/// How many more of its choices join other conditions.
const COMPOUND: u32 = 9;

pub(super) struct Condition {
    pub(super) filter: Filter,
    pub(super) passes: Box<dyn Fn(&View<'_>) -> bool>,
}

fn condition(filter: Filter, passes: impl Fn(&View<'_>) -> bool + 'static) -> Condition {
    let passes = Box::new(passes);
    Condition { filter, passes }
}

/// A condition that an item without the number fails.
fn on_number(
    filter: Filter,
    field: &'static str,
    passes: impl Fn(f64) -> bool + 'static,
) -> Condition {
    condition(filter, move |v| number(v, field).is_some_and(&passes))
}

fn is_in_language(view: &View<'_>, language: &str) -> bool {
    view.state.item.fields.get("lang") == Some(&Value::from(language))
}

fn has_tag(view: &View<'_>, tag: &str) -> bool {
    view.state.item.tags.iter().any(|own| own == tag)
}

impl Condition {
    pub(super) fn always() -> Self {
        condition(Filter::field("id").exists(), |_| true)
    }

    /// A condition with up to `depth` levels of `and`, `or` and `not`.
    pub(super) fn random(work: &mut Workload<impl FnMut(u32) -> u32>, depth: u32) -> Self {
        let tag = work.pick(&TAGS);
        let user = work.user_id();
        let bound = work.below(40);
        let time = work.earlier(START);
        let item = work.item_id();
        let year = f64::from(1980 + bound);
        let price = f64::from(bound) - 50.0;
        let views = f64::from(bound) / 10.0;
        let age = HOUR * 9 * bound;

        let field = Filter::field;
        let parsed = |text: &str| Filter::parse(text).unwrap();
        let choices = if depth == 0 {
            SIMPLE
        } else {
            SIMPLE + COMPOUND
        };
        match work.below(choices) {
            0 | 1 => condition(field("tags").is(tag), move |v| has_tag(v, tag)),
            2 => condition(field("lang").one_of(["de", "jazz"]), |v| {
                is_in_language(v, "de") || is_in_language(v, "jazz")
            }),
            3 => on_number(field("year").at_least(year), "year", move |own| own >= year),
            4 => on_number(field("price").below(price), "price", move |own| own < price),
            5 => on_number(field("year").one_of([1981.0, year]), "year", move |own| {
                own == 1981.0 || own == year
            }),
            6 => on_number(field("open").is(false), "open", |own| own == 0.0),
            7 => condition(field("creator").is(user.as_str()), move |v| {
                v.state.item.creator.as_ref() == Some(&user)
            }),
            8 => condition(Filter::newer_than(age), move |v| {
                v.state.created.is_some_and(|own| own > v.now - age)
            }),
            9 => condition(field("created_at").at_most(time), move |v| {
                v.state.item.created_at.is_some_and(|own| own <= time)
            }),
            10 => condition(Filter::count("view", Window::Week).above(views), move |v| {
                v.count("view", Window::Week) > views
            }),
            11 => {
                let filter = field("id").is(item.as_str()).or(!field("price").exists());
                condition(filter, move |v| {
                    v.state.item.id == item || number(v, "price").is_none()
                })
            }
            12 => on_number(parsed(&format!("year != {year}")), "year", move |own| {
                own != year
            }),
            13 => condition(parsed(r#"lang not in ["de", "jazz"]"#), |v| {
                is_in_language(v, "en")
            }),
            14 => condition(parsed(r#"tags != "jazz""#), |v| {
                !v.state.item.tags.is_empty() && !has_tag(v, "jazz")
            }),
            15 => on_number(parsed("open != true"), "open", |own| own == 0.0),
            16 => condition(!field("creator").exists(), |v| {
                !v.state.item.creator.as_ref().is_some_and(is_named)
            }),
            17 => condition(Filter::count("view", Window::Day).below(views), move |v| {
                v.count("view", Window::Day) < views
            }),
            choice => {
                let a = Self::random(work, depth - 1);
                let b = Self::random(work, depth - 1);
                match choice % 3 {
                    0 => condition(a.filter.and(b.filter), move |v| {
                        (a.passes)(v) && (b.passes)(v)
                    }),
                    1 => condition(a.filter.or(b.filter), move |v| {
                        (a.passes)(v) || (b.passes)(v)
                    }),
                    _ => condition(!a.filter, move |v| !(a.passes)(v)),
                }
            }
        }
    }
}
