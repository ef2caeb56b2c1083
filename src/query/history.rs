//! Listing a user's own signals, newest first.

use super::context::{QueryContext, QueryRunner};
use super::cursor::{self, Fingerprint};
use super::facets::Counts;
use super::fields::WantedFields;
use super::filters::{FilterRules, HardFilters};
use super::{Event, History, Page, Stage};
use crate::model::{Error, ItemOrd, KindId, Ordinal, Result, Timestamp, limits};
use crate::state::{Arrival, Entry, Moment};
use std::collections::BinaryHeap;

/// What events are ordered by. The last two parts matter only for refiled events, whose order of
/// arrival is not known.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    moment: Moment,
    kind: KindId,
    item: ItemOrd,
}

impl Key {
    fn of(entry: &Entry) -> Self {
        Self {
            moment: Moment::of(entry),
            kind: entry.event.kind,
            item: entry.event.item,
        }
    }
}

/// The place after an event.
#[derive(Clone, Copy)]
struct Position {
    key: Key,
    /// How many events with that key there are up to it. Refiled ones may share a key.
    alike: u64,
}

impl Position {
    /// The place after the event with this `key`, which follows the place `before`.
    fn after(before: Option<Self>, key: Key) -> Self {
        let same = before.filter(|before| before.key == key);
        let alike = same.map_or(1, |before| before.alike + 1);
        Self { key, alike }
    }

    fn is_past(self, other: Self) -> bool {
        self.key < other.key || (self.key == other.key && self.alike > other.alike)
    }

    fn encode(self, fingerprint: u32) -> String {
        let Key { moment, kind, item } = self.key;
        let numbers = [
            moment.time.0.cast_unsigned(),
            moment.arrival.0,
            kind.into(),
            item.get().into(),
            self.alike,
        ];
        cursor::encode_position(fingerprint, &numbers)
    }

    fn decode(cursor: &str, fingerprint: u32) -> Result<Self> {
        let [time, arrival, kind, item, alike] = cursor::decode_position(cursor, fingerprint)?;
        let key = Key {
            moment: Moment {
                time: Timestamp(time.cast_signed()),
                arrival: Arrival(arrival),
            },
            kind: kind as KindId,
            item: ItemOrd::new(item as u32),
        };
        Ok(Self { key, alike })
    }
}

impl QueryRunner<'_> {
    pub(crate) fn history(self, query: &History) -> Result<Page<Event>> {
        self.run(&query.common, |context| history(context, query))
    }
}

fn history(context: &QueryContext<'_>, query: &History) -> Result<Page<Event>> {
    let filters = HardFilters::new(context, &query.common, FilterRules::default())?;
    let fields = WantedFields::new(context, &query.options.fields)?;
    let kinds = kinds_of(context, query)?;
    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    fingerprint.add(b"history");
    for kind in kinds.iter().filter(|_| !query.kinds.is_empty()) {
        fingerprint.add(&kind.to_le_bytes());
    }
    let fingerprint = fingerprint.finish();
    let cursor = query.options.cursor.as_deref();
    let start = cursor
        .map(|cursor| Position::decode(cursor, fingerprint))
        .transpose()?;

    context.begin(Stage::Candidates);
    let (entries, next) = next_entries(&filters, &kinds, start)?;
    let events = entries
        .iter()
        .filter_map(|entry| event(context, entry, &fields));
    let cursor = next.map(|position| position.encode(fingerprint));
    Ok(context.page(events.collect(), cursor, Counts::default()))
}

/// The kinds that the query asks for, sorted.
fn kinds_of(context: &QueryContext<'_>, query: &History) -> Result<Vec<KindId>> {
    let registry = &context.layout.registry;
    if query.kinds.is_empty() {
        return Ok((0..registry.kinds.len() as KindId).collect());
    }
    Error::bound("the number of kinds", query.kinds.len(), limits::KINDS)?;
    let ids = query.kinds.iter().map(|name| registry.kind_id(name));
    let mut kinds = ids.collect::<Result<Vec<KindId>>>()?;
    kinds.sort_unstable();
    kinds.dedup();
    Ok(kinds)
}

/// A page of the allowed events after `start`, and where to go on from if there may be more.
fn next_entries(
    filters: &HardFilters<'_>,
    kinds: &[KindId],
    start: Option<Position>,
) -> Result<(Vec<Entry>, Option<Position>)> {
    let context = filters.context;
    let mut page = Vec::new();
    let Some(user) = filters.user.filter(|_| context.limit > 0) else {
        return Ok((page, None));
    };
    let until = start.map_or(Moment::LAST, |start| start.key.moment);
    let mut stretches = context
        .state
        .history
        .stretches_of_user(user, kinds, until)?;
    let mut position = None;
    'reading: while let Some(entries) = stretches.next(|| !context.check_time())? {
        // A heap, since a page takes few of them.
        let keys = entries.iter().map(Key::of).zip(0_usize..);
        let to_come = keys.filter(|(key, _)| start.is_none_or(|start| *key <= start.key));
        let mut latest_first: BinaryHeap<(Key, usize)> = to_come.collect();
        while let Some((key, at)) = latest_first.pop() {
            let before = position;
            let after = *position.insert(Position::after(before, key));
            if start.is_some_and(|start| !after.is_past(start)) {
                continue;
            }
            if filters.screen_and_test(key.item) {
                // Looking one further tells the last page from the others.
                if page.len() == context.limit {
                    return Ok((page, before));
                }
                page.push(entries[at]);
            }
            if context.out_of_time() {
                break 'reading;
            }
        }
    }
    if !context.has_expired() {
        return Ok((page, None));
    }
    // Time lost on looking further is no loss to this page.
    if page.len() == context.limit {
        context.clear_timeout();
    }
    let is_further = |position: &Position| start.is_none_or(|start| position.is_past(start));
    Ok((page, position.filter(is_further)))
}

/// `None` if its item has been deleted meanwhile.
fn event(context: &QueryContext<'_>, entry: &Entry, fields: &WantedFields) -> Option<Event> {
    let items = &context.state.items;
    let event = &entry.event;
    let kind = context.layout.registry.kinds.get(usize::from(event.kind))?;
    let title = items.metadata(event.item, context.guard, |metadata| metadata.title.clone());
    let fields = fields.of(context, event.item);
    Some(Event {
        item: items.id_as_of(event.item, context.end, context.guard)?,
        kind: kind.name.clone(),
        time: event.time,
        weight: event.weight,
        title: title.flatten(),
        fields,
    })
}
