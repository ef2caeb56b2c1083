//! Each profile's score, written plainly over the model.

use crate::db::tests::DAY;
use crate::db::tests::model::{KINDS, View};
use crate::{Polarity, Profile, Retrieve, Schema, Timestamp, Value, Window};

pub(super) type Scoring = fn(&View<'_>) -> f64;

/// What a profile orders by, which decides how closely the model can predict it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    /// Whole numbers, so that ties are exact.
    Count,
    Date,
    /// By date, among the creators that the user follows.
    Following,
    BuiltInFormula,
    CustomFormula,
}

/// A query, and the score that the model gives an item under it.
pub(super) struct Case {
    pub(super) query: Retrieve,
    pub(super) score: Scoring,
    pub(super) order: Order,
}

/// A numeric or boolean field.
pub(super) fn number(view: &View<'_>, field: &str) -> Option<f64> {
    match view.state.item.fields.get(field)? {
        Value::Number(number) => Some(*number),
        other => Some(f64::from(*other == Value::Boolean(true))),
    }
}

fn number_or_zero(view: &View<'_>, field: &str) -> f64 {
    number(view, field).unwrap_or(0.0)
}

fn total(view: &View<'_>, kind: &str) -> f64 {
    view.count(kind, Window::AllTime)
}

fn seconds(time: Timestamp) -> f64 {
    time.as_micros() as f64 / 1e6
}

fn created(view: &View<'_>) -> f64 {
    seconds(view.state.created.unwrap_or(Timestamp::MIN))
}

fn age_in_hours(view: &View<'_>) -> f64 {
    (seconds(view.now) - created(view)).max(0.0) / 3600.0
}

fn wilson(view: &View<'_>, window: Window) -> f64 {
    // For a confidence of 80%.
    let z = 1.281_551_565_545_f64;
    let up = view.count("like", window);
    let down = view.count("dislike", window);
    if up == 0.0 {
        return 0.0;
    }
    let n = up + down;
    let margin = z * (up * down / n + z * z / 4.0).sqrt();
    (up + z * z / 2.0 - margin) / (n + z * z)
}

fn controversy(view: &View<'_>, window: Window) -> f64 {
    let up = view.count("like", window);
    let down = view.count("dislike", window);
    if up * down == 0.0 {
        return 0.0;
    }
    let balance = up.min(down) / up.max(down);
    (up + down).powf(balance)
}

fn hotness(view: &View<'_>, window: Window) -> f64 {
    const EPOCH: f64 = 1_134_028_003.0;
    const SECONDS_PER_TENFOLD: f64 = 45_000.0;
    let net = view.count("like", window) - view.count("dislike", window);
    let magnitude = net.abs().max(1.0).log10();
    let since_epoch = view.state.created.map_or(0.0, seconds) - EPOCH;
    net.signum() * magnitude + since_epoch / SECONDS_PER_TENFOLD
}

/// At a week. A positive kind counts only if it has a longer half-life, to take its usual rate
/// from.
fn rising(view: &View<'_>) -> f64 {
    let short = 7 * DAY;
    let mut recent = 0.0;
    let mut usual = 5.0;
    for name in KINDS {
        let kind = view.model.kind(name);
        let half_lives = kind.half_lives;
        let far_longer = half_lives.iter().filter(|&&long| long >= 30 * short).min();
        let longest = half_lives.iter().max();
        let baseline = far_longer.or(longest).filter(|&&long| long > short);
        match (kind.polarity, baseline) {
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

/// Score expressions, each with the same in Rust.
fn formulas() -> Vec<(&'static str, Scoring)> {
    let mut formulas = Vec::new();
    let mut add = |text: &'static str, score: Scoring| formulas.push((text, score));
    add("0 - coalesce(price, 1e6)", |v| {
        -number(v, "price").unwrap_or(1e6)
    });
    add("count(view) + coalesce(price, year)", |v| {
        total(v, "view") + number(v, "price").unwrap_or(number_or_zero(v, "year"))
    });
    add(
        "2 * decayed(like, 7d) + count(view, 24h) - 0.01 * price",
        |v| {
            let likes = v.decayed("like", 7 * DAY);
            let views = v.count("view", Window::Day);
            2.0 * likes + views - 0.01 * number_or_zero(v, "price")
        },
    );
    add("gravity(count(like) - count(dislike))", |v| {
        (total(v, "like") - total(v, "dislike")) / (age_in_hours(v) + 2.0).powf(1.8)
    });
    add("ln(count(net, 7d)) * gauss_decay(30d) + open", |v| {
        let net = v.count("net", Window::Week).max(1e-9);
        let decay = (-(age_in_hours(v) / 720.0).powi(2)).exp2();
        net.ln() * decay + number_or_zero(v, "open")
    });
    add(
        "ratio(like, impression, 0.1, 5) + velocity(view, 1h) * linear_decay(7d)",
        |v| {
            let ratio = (total(v, "like") + 0.5) / (total(v, "impression") + 5.0);
            let decay = (1.0 - age_in_hours(v) / 336.0).max(0.0);
            ratio + v.count("view", Window::Hour) * decay
        },
    );
    add("count(view) / price", |v| {
        match number_or_zero(v, "price") {
            0.0 => 0.0,
            price => total(v, "view") / price,
        }
    });
    add(
        "-max(count(skip, 30d), sqrt(price)) + min(year, 2000) * exp_decay(365d)",
        |v| {
            let skips = v.count("skip", Window::Month);
            let root = number_or_zero(v, "price").max(0.0).sqrt();
            let decay = (-age_in_hours(v) / 8760.0).exp2();
            -skips.max(root) + number_or_zero(v, "year").min(2000.0) * decay
        },
    );
    add(
        "(count(like) - 2)^3 - (price - 50)^2 + abs(year - 1995)",
        |v| {
            let likes = total(v, "like") - 2.0;
            let price = number_or_zero(v, "price") - 50.0;
            let year = number_or_zero(v, "year") - 1995.0;
            likes.powi(3) - price.powi(2) + year.abs()
        },
    );
    add("count(view, 24h) / 8 + price / -4 + year / 0", |v| {
        v.count("view", Window::Day) / 8.0 - number_or_zero(v, "price") / 4.0
    });
    add(
        "if(open and price > 0, 3 * count(view), exp(price / 100))",
        |v| {
            let price = number_or_zero(v, "price");
            if number(v, "open") == Some(1.0) && price > 0.0 {
                3.0 * total(v, "view")
            } else {
                (price / 100.0).exp()
            }
        },
    );
    add(
        r#"(count(like) - 1) * if(tags = "rare", 1000, if(count(view, 7d) > 1, -2, 1))"#,
        |v| {
            let factor = if v.state.item.tags.iter().any(|tag| tag == "rare") {
                1000.0
            } else if v.count("view", Window::Week) > 1.0 {
                -2.0
            } else {
                1.0
            };
            (total(v, "like") - 1.0) * factor
        },
    );
    add("count(view) - if(not age < 30d, 5, 0)", |v| {
        let is_new = v.state.created.is_some() && age_in_hours(v) < 720.0;
        total(v, "view") - if is_new { 0.0 } else { 5.0 }
    });
    add("decayed(view, 30d)", |v| v.decayed("view", 30 * DAY));
    add(
        "(count(like) - 1) * (price - 20) / (1 + count(dislike, 24h))",
        |v| {
            let likes = total(v, "like") - 1.0;
            let price = number_or_zero(v, "price") - 20.0;
            likes * price / (1.0 + v.count("dislike", Window::Day))
        },
    );
    formulas
}

fn custom_name(number: usize) -> String {
    format!("custom-{number}")
}

/// The profiles that the custom cases need.
pub(super) fn custom_profiles() -> Schema {
    let mut schema = Schema::new();
    for (number, (text, _)) in formulas().into_iter().enumerate() {
        schema = schema.profile(Profile::new(custom_name(number), text));
    }
    schema
}

pub(super) fn cases() -> Vec<Case> {
    use Order::{BuiltInFormula as Formula, Count};
    use Window::{AllTime, Day, Hour, Month, Week};

    let named = Retrieve::profile;
    let over = |name: &str, window: Window| Retrieve::profile(name).window(window);
    let mut cases = Vec::new();
    let mut add = |query: Retrieve, order: Order, score: Scoring| {
        cases.push(Case {
            query,
            score,
            order,
        });
    };
    add(named("trending").half_life(7 * DAY), Formula, |v| {
        v.decayed("net", 7 * DAY)
    });
    add(named("trending").half_life(30 * DAY), Formula, |v| {
        v.decayed("net", 30 * DAY)
    });
    add(named("top"), Count, |v| v.count("net", AllTime));
    add(over("top", Hour), Count, |v| v.count("net", Hour));
    add(over("top", Week), Count, |v| v.count("net", Week));
    add(named("best"), Formula, |v| wilson(v, AllTime));
    add(named("controversial"), Formula, |v| controversy(v, AllTime));
    add(named("hot"), Formula, |v| hotness(v, AllTime));
    add(named("rising").half_life(7 * DAY), Formula, rising);
    add(named("new"), Order::Date, created);
    add(named("following"), Order::Following, created);
    add(over("best", Day), Formula, |v| wilson(v, Day));
    add(over("controversial", Month), Formula, |v| {
        controversy(v, Month)
    });
    add(over("hot", Week), Formula, |v| hotness(v, Week));
    for (number, (_, score)) in formulas().into_iter().enumerate() {
        let query = Retrieve::profile(&custom_name(number));
        add(query, Order::CustomFormula, score);
    }
    cases
}
