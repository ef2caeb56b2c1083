//! Which columns hold times.

use super::{Guesser, Unused, doubt};
use crate::input::columns::{self, Role, TIME_FIELDS, is_among};
use crate::input::layout::{LaterParts, Layout};
use crate::input::survey::{LIKELY_DAY_NUMBERS, Look};
use crate::input::{numbers, times};
use anyhow::{Result, bail, ensure};

/// Words that make a name that of a point in time.
const POINTS: &str = "\
    date dat dt datetime timestamp tstamp stamp ts epoch unix unixtime utc fecha datum \
    zeitpunkt zeitstempel horodatage";
/// Words that do so only if the values are times too.
const HINTS: &str =
    "time t tm at on day when created occurred logged sent received zeit data hora heure jour";
/// Words that make it some other time than the event's.
const OTHER_TIMES: &str = "\
    birth birthday birthdate dob born signup registration registered joined join since expiry \
    expires expiration due release released published publish publication";
/// Words that make it a number which only happens to be of the size of a time.
const NUMBERS: &str = "\
    id no num number code key hash seq isbn ean upc sku phone mobile amount price total size \
    bytes zip ip session order transaction invoice";
/// Words that the names of a date and of its time of day may differ in.
const HALVES: &str =
    "date dat dt day time tm hour hr clock of the local utc datum zeit uhrzeit fecha hora heure";
/// In milliseconds, this is nearly three hours. A `watch_time` is seldom more.
const LONGEST_DURATION: f64 = 1e7;
/// The names of the parts of a time. The first three are needed.
const PARTS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];
const NEEDED_PARTS: usize = 3;
/// What it means for events to have no column of times.
const NO_TIME: &str = "to date every event now";

impl Unused<'_> {
    pub(super) fn holds_times(&self) -> bool {
        match self.look {
            Look::Dates => true,
            Look::TimeNumbers => self.is_named_as_time() || !self.has_word_of(NUMBERS),
            _ => false,
        }
    }

    fn is_named_as_time(&self) -> bool {
        let ends_so = |word: &String| {
            ["date", "time", "stamp"]
                .iter()
                .any(|end| word.ends_with(end))
        };
        self.has_word_of(POINTS)
            || self.has_word_of(HINTS)
            || self.words.last().is_some_and(ends_so)
    }

    /// Whether it seems to have times, though in no form that is known.
    fn promises_times(&self) -> bool {
        let has_digits = self
            .survey
            .mostly(|text| text.contains(|c: char| c.is_ascii_digit()));
        let is_no_duration = |text: &str| {
            let number = numbers::finite(text).unwrap_or(0.0);
            number >= LONGEST_DURATION
                || (LIKELY_DAY_NUMBERS.contains(&number) && number.fract() != 0.0)
        };
        let starts_with_date = |text: &str| {
            text.get(.."yyyy-mm-dd".len())
                .is_some_and(|day| day.contains('-') && times::read(day, None, None).is_ok())
        };
        let is_hinted = self.is_named_as_time() || self.has_word_of("hour");
        match self.look {
            Look::Numbers | Look::Text if self.has_word_of(POINTS) => has_digits,
            Look::Numbers => is_hinted && self.survey.mostly(is_no_duration),
            Look::Text => self.survey.mostly(starts_with_date),
            _ => false,
        }
    }

    fn has_only_days(&self) -> bool {
        let is_day = |text: &str| {
            let time = times::read(text, Some(times::DateOrder::Dmy), None);
            let time = time.or_else(|_| times::read(text, Some(times::DateOrder::Mdy), None));
            time.is_ok_and(times::is_midnight)
        };
        self.holds_times() && self.survey.mostly(is_day)
    }

    fn has_hours(&self) -> bool {
        let is_hour = |text: &str| text.len() <= 2 && text.parse().is_ok_and(|hour: u8| hour < 24);
        self.has_word_of("hour hr") && self.survey.mostly(is_hour)
    }

    /// What is left of `order_date` and of `order_time`, which is the same if they go together.
    fn stem(&self) -> Vec<&String> {
        let is_own = |word: &&String| !is_among(HALVES, word) && *word != "event";
        self.words.iter().filter(is_own).collect()
    }
}

/// The first of `candidates` that has a usual name for the time of events.
fn with_usual_name<'c, 'a>(candidates: &[&'c Unused<'a>]) -> Option<&'c Unused<'a>> {
    let is_usual = |it: &&Unused<'_>| Role::Events.field_named(it.name) == Some("time");
    candidates.iter().copied().find(is_usual)
}

fn assign_parts(layout: &mut Layout, field: &str, first: usize, later: LaterParts) {
    layout.assign(field, Some(first));
    layout.later_parts.insert(first, later);
}

/// Makes the time of events that of `day` and `clock`, with any column of AM and PM, or of offsets.
fn join_clock(day: &Unused<'_>, clock: &Unused<'_>, unused: &[Unused<'_>], layout: &mut Layout) {
    let is_half_of_day =
        |text: &str| text.eq_ignore_ascii_case("am") || text.eq_ignore_ascii_case("pm");
    let is_offset = |text: &str| {
        text.starts_with(['+', '-'])
            && text.len() > "+hh".len()
            && times::clock(&format!("00:00 {text}")).is_some()
    };
    let half = unused.iter().find(|it| it.survey.mostly(is_half_of_day));
    let offset = unused
        .iter()
        .find(|it| it.has_word_of("timezone zone tz offset utc") && it.survey.mostly(is_offset));
    let later = [Some(clock), half, offset]
        .into_iter()
        .flatten()
        .map(|it| it.column);
    assign_parts(
        layout,
        "time",
        day.column,
        LaterParts::OfClock(later.collect()),
    );
}

impl Guesser<'_> {
    /// Takes in each `--map` such as `time=date+time`.
    pub(super) fn join_mapped_times(&self, layout: &mut Layout) -> Result<()> {
        for (field, name) in &self.reading.map {
            let parts = columns::find_parts(self.header, name).unwrap_or_default();
            let Some(place) = layout.role.mapped(field).filter(|_| parts.len() > 1) else {
                continue;
            };
            let (field, _) = layout.role.fields()[place];
            if !TIME_FIELDS.contains(&field) {
                bail!("--map {field}={name}: only a time can be in several columns");
            }
            ensure!(
                parts.len() <= PARTS.len(),
                "--map {field}={name}: a time has at most {} parts",
                PARTS.len()
            );
            let later = parts[1..].to_vec();
            let starts_with_year = self.surveys[parts[0]].mostly(|text| text.len() == "yyyy".len());
            let later = if starts_with_year && parts.len() >= NEEDED_PARTS {
                LaterParts::OfCalendar(later)
            } else {
                LaterParts::OfClock(later)
            };
            assign_parts(layout, field, parts[0], later);
        }
        Ok(())
    }

    /// Chooses the time of events.
    pub(super) fn choose_time(&self, layout: &mut Layout) -> Result<()> {
        if self.is_mapped(Role::Events, "time") {
            return Ok(());
        }
        let unused = self.unused(layout);
        let is_candidate = |it: &&Unused<'_>| it.holds_times() && !it.has_word_of(OTHER_TIMES);
        let candidates: Vec<&Unused<'_>> = unused.iter().filter(is_candidate).collect();
        let named = self.chosen(layout, "time");
        match &named {
            Some(clock) if clock.look == Look::Clocks => {
                find_day_of(clock, &candidates, &unused, layout);
            }
            Some(named) if !self.belies_its_name(named) => {}
            Some(named) if !candidates.is_empty() => {
                let Some(better) = with_usual_name(&candidates) else {
                    let all = [&candidates[..], &[named]].concat();
                    return Err(doubt("time", &all, NO_TIME));
                };
                layout.assign("time", Some(better.column));
            }
            // What is wrong with its values is said later.
            Some(_) => {}
            None => find_unusual_time(&unused, &candidates, layout)?,
        }
        self.find_clock(layout);
        Ok(())
    }

    /// Whether a column that has the name of a time has none.
    fn belies_its_name(&self, named: &Unused<'_>) -> bool {
        match named.look {
            Look::Dates | Look::TimeNumbers => false,
            Look::Numbers | Look::Flags => {
                let is_too_small =
                    |text: &str| times::read(text, None, None).is_ok_and(times::is_near_1970);
                self.reading.time_unit.is_none()
                    && (named.look == Look::Flags || named.survey.mostly(is_too_small))
            }
            Look::Empty | Look::Clocks | Look::Lists | Look::Text => true,
        }
    }

    /// Adds its time of day to a time that is only a day.
    fn find_clock(&self, layout: &mut Layout) {
        let Some(day) = self.chosen(layout, "time") else {
            return;
        };
        if !layout.later_parts.is_empty() || !day.has_only_days() {
            return;
        }
        let unused = self.unused(layout);
        let partners = || unused.iter().filter(|it| it.stem() == day.stem());
        let clock = partners().find(|it| it.look == Look::Clocks);
        let Some(clock) = clock.or_else(|| partners().find(|it| it.has_hours())) else {
            return;
        };
        join_clock(&day, clock, &unused, layout);
    }

    /// A shop's `Published` is a flag, and a recipe's `time` is minutes. Such a column of items is
    /// left to be an ordinary field.
    pub(super) fn release_false_times(&self, layout: &mut Layout) {
        for field in TIME_FIELDS {
            let Some(named) = self.chosen(layout, field) else {
                continue;
            };
            let has_own_name = Role::Items.mapped(named.name).is_some();
            if has_own_name || self.is_mapped(Role::Items, field) || !self.is_no_time(&named) {
                continue;
            }
            let is_next = |it: &Unused<'_>| {
                Role::Items.field_named(it.name) == Some(field) && it.holds_times()
            };
            let next = self.unused(layout).into_iter().find(is_next);
            layout.assign(field, next.map(|next| next.column));
        }
    }

    fn is_no_time(&self, named: &Unused<'_>) -> bool {
        let survey = named.survey;
        match named.look {
            Look::Flags | Look::Clocks => true,
            Look::Numbers => {
                let may_be_dates = survey.unlike_unix_time().is_some()
                    || survey.is_compact(true)
                    || named.has_word_of(POINTS);
                self.belies_its_name(named) && !may_be_dates
            }
            Look::Text => survey
                .mostly(|text| text.matches(|c: char| c.is_ascii_digit()).count() < "yyyy".len()),
            Look::Empty | Look::Dates | Look::TimeNumbers | Look::Lists => false,
        }
    }
}

/// For events that have no column with a usual name for their time.
fn find_unusual_time(
    unused: &[Unused<'_>],
    candidates: &[&Unused<'_>],
    layout: &mut Layout,
) -> Result<()> {
    let named_so = |part: &&str| {
        unused
            .iter()
            .find(|it| {
                it.words.last().is_some_and(|last| last == part)
                    && it
                        .words
                        .iter()
                        .all(|word| word == part || is_among(HALVES, word))
            })
            .map(|it| it.column)
    };
    let parts: Vec<usize> = PARTS.iter().map_while(named_so).collect();
    let is_promising = |it: &&Unused<'_>| it.promises_times() && !it.has_word_of(OTHER_TIMES);
    let promising: Vec<&Unused<'_>> = unused.iter().filter(is_promising).collect();
    match candidates {
        [only] if only.is_named_as_time() => layout.assign("time", Some(only.column)),
        [] if parts.len() >= NEEDED_PARTS => assign_parts(
            layout,
            "time",
            parts[0],
            LaterParts::OfCalendar(parts[1..].to_vec()),
        ),
        [] if promising.is_empty() => {}
        [] => return Err(doubt("time", &promising, NO_TIME)),
        _ => return Err(doubt("time", candidates, NO_TIME)),
    }
    Ok(())
}

/// For events whose `time` is only a time of day.
fn find_day_of(
    clock: &Unused<'_>,
    candidates: &[&Unused<'_>],
    unused: &[Unused<'_>],
    layout: &mut Layout,
) {
    let days: Vec<&&Unused<'_>> = candidates.iter().filter(|it| it.has_only_days()).collect();
    let partner = days.iter().find(|day| day.stem() == clock.stem());
    if let Some(day) = partner.or(days.first().filter(|_| days.len() == 1)) {
        join_clock(day, clock, unused, layout);
    } else if let Some(whole) = with_usual_name(candidates) {
        layout.assign("time", Some(whole.column));
    }
}
