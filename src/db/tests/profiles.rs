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
