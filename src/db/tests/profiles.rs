//! Built-in profiles under kinds and options other than the defaults.

use super::*;

#[test]
fn rising_holds_each_kind_against_a_half_life_that_it_keeps() {
    for long in [30 * DAY, 3 * DAY, 6 * HOUR] {
        let site = Site::new();
        let db = site.open();
        db.define_signal(SignalKind::new("play").half_lives([HOUR, long])).unwrap();
        db.define_signal(SignalKind::new("ping").half_lives([HOUR])).unwrap();
        db.define_signal(SignalKind::new("slow").half_lives([7 * DAY])).unwrap();
        let hourly = |kind: &'static str| {
            (0..3000).map(move |hours| Signal::new(kind, "steady").weight(100.0).at(START - hours * HOUR))
        };
        db.signal_batch(hourly("play").chain(hourly("ping"))).unwrap();
        send(&db, "play", "burst", 40);
        // This has no score at 1h, so it is no part of the usual rate either.
        send(&db, "slow", "burst", 5000);

        let hits = db.retrieve(Retrieve::profile("rising")).unwrap().items;
        assert_eq!(hits[0].id, "burst", "{long:?}");
        assert_close(hits[0].score, 40.0 / (40.0 * HOUR.div_duration_f64(long) + 5.0));
        assert!((0.9..1.5).contains(&hits[1].score), "{hits:?}");
    }
}

#[test]
fn hot_best_and_controversial_take_the_votes_in_their_window() {
    let site = Site::new();
    let db = site.open();
    let vote = |kind: &str, item: &str, count: usize, age: Duration| {
        db.signal_batch(vec![Signal::new(kind, item).at(START - age); count]).unwrap();
    };
    vote("like", "last year", 1000, 300 * DAY);
    vote("dislike", "last year", 400, 300 * DAY);
    vote("like", "this week", 100, 2 * DAY);
    vote("dislike", "this week", 50, 2 * DAY);
    let undated = -1_134_028_003.0 / 45_000.0;
    for (profile, score) in [("best", 0.615_769), ("controversial", 12.247_449), ("hot", 50_f64.log10() + undated)] {
        assert_eq!(feed(&db, Retrieve::profile(profile)), ["last year", "this week"]);
        let weekly = db.retrieve(Retrieve::profile(profile).window(Window::Week)).unwrap();
        assert_eq!(ids(&weekly), ["this week", "last year"]);
        assert!((weekly.items[0].score - score).abs() < 1e-6, "{weekly:?}");

        db.define_profile(Profile::new("custom", format!("{profile}(7d)"))).unwrap();
        assert_eq!(db.retrieve(Retrieve::profile("custom")).unwrap().items, weekly.items);
    }
}
