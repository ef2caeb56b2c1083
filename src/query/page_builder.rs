//! Filling a page from a stream: pins, diversity, exploration and the next cursor.

use super::diversity::{Diversity, Likeness};
use super::filters::HardFilters;
use super::request::RankOptions;
use super::stream::{HeapEntry, Ranked};
use super::{Contribution, Facet, Hit, Page, Partial, Stage, cursor};
use crate::model::{ItemOrd, Profile, Result, Timestamp, limits};
use crate::state::{DecayScale, Metadata, WideFloat};
use std::borrow::Cow;
use std::collections::BinaryHeap;

/// What a stream's keys are.
#[derive(Clone, Copy)]
pub(super) enum KeyKind {
    Score,
    /// Keys of decayed scores.
    Decayed(DecayScale),
    /// Unix seconds, where an item with no date has the year 1 and is shown as 0.
    Time,
}

impl KeyKind {
    #[inline]
    pub(super) fn score(self, key: f64) -> f64 {
        match self {
            Self::Decayed(decay) => decay.read(key),
            Self::Time if key == Timestamp::MIN.seconds() => 0.0,
            Self::Score | Self::Time => key + 0.0,
        }
    }

    /// A negative score is divided, so that a discount never lifts an item.
    fn discount(self, key: f64, factor: f64) -> f64 {
        let by = if key < 0.0 { 1.0 / factor } else { factor };
        match self {
            _ if factor == 1.0 => key,
            Self::Decayed(_) => WideFloat::default()
                .plus(by, WideFloat::from_key(key))
                .key(),
            Self::Time if key == Timestamp::MIN.seconds() => key,
            Self::Score | Self::Time => key * by,
        }
    }
}

/// An order, as a page needs it.
pub(super) struct Ranking<'r> {
    /// Allowed items, best first. Repeats are dropped here.
    pub(super) stream: &'r mut dyn Iterator<Item = Ranked>,
    pub(super) scale: KeyKind,
    /// The key of any item, for pins.
    pub(super) key_of: &'r dyn Fn(ItemOrd) -> f64,
    /// The terms of an item's score.
    pub(super) explain: &'r dyn Fn(ItemOrd) -> Vec<Contribution>,
    pub(super) exploration: Option<Exploration>,
}

/// New items, and the places in the list that go to them.
pub(super) struct Exploration {
    /// The last is shown first.
    pub(super) items: Vec<ItemOrd>,
    pub(super) share: f64,
    /// From 0 to 1: where in the cycle this user starts.
    pub(super) phase: f64,
}

impl Exploration {
    /// The first place is never one.
    fn owns(&self, place: usize) -> bool {
        let due = |place: usize| (place as f64 * self.share + self.phase) as u64;
        place > 0 && due(place) > due(place - 1)
    }
}

/// An item on the page, with the reason if its key is not its own.
type Chosen = (Ranked, Option<&'static str>);

/// An item that may be marked down further before its turn.
struct Waiting<'a> {
    own_key: f64,
    metadata: Cow<'a, Metadata>,
    likeness: Likeness,
}

/// The state of paging, apart from any one order.
pub(super) struct PageBuilder<'s, 'a> {
    filters: &'s HardFilters<'a>,
    pins: Vec<ItemOrd>,
    explain: bool,
    fingerprint: u32,
    /// On earlier pages, and then on this one.
    served: Vec<ItemOrd>,
    /// Served, waiting, or kept out by a cap.
    met: foldhash::HashSet<ItemOrd>,
    diversity: Option<Diversity>,
    waiting: BinaryHeap<HeapEntry<'a, Waiting<'a>>>,
    /// The last item drawn from the stream: none to come is better.
    frontier: Option<HeapEntry<'a>>,
}

impl<'s, 'a> PageBuilder<'s, 'a> {
    pub(super) fn new(
        filters: &'s HardFilters<'a>,
        options: &RankOptions,
        profile: Option<&Profile>,
        fingerprint: u32,
    ) -> Result<Self> {
        let context = filters.context;
        let mut earlier = options
            .cursor
            .as_deref()
            .map_or(Ok(Vec::new()), |cursor| cursor::decode(cursor, fingerprint))?;
        for item in &mut earlier {
            *item = context.state.items.successor(*item, context.guard);
        }
        earlier.sort_unstable();
        earlier.dedup();
        let room = earlier.len() + context.limit + 1;
        let mut page_builder = Self {
            filters,
            pins: profile
                .iter()
                .flat_map(|profile| &profile.pins)
                .rev()
                .filter_map(|id| context.state.items.find(id, context.guard))
                .collect(),
            explain: options.explain,
            fingerprint,
            served: Vec::with_capacity(room),
            met: foldhash::HashSet::with_capacity_and_hasher(room, Default::default()),
            diversity: Diversity::new(context, options, profile)?,
            waiting: BinaryHeap::new(),
            frontier: None,
        };
        page_builder.met.extend(&earlier);
        for item in earlier {
            page_builder.serve(item);
        }
        Ok(page_builder)
    }

    /// A pinned item need not match what was searched for.
    pub(super) fn without_pins(self) -> Self {
        Self {
            pins: Vec::new(),
            ..self
        }
    }

    /// About how many items will be drawn from the stream.
    pub(super) fn wanted(&self) -> usize {
        self.served.len() + self.filters.context.limit + 1
    }

    fn metadata(&self, item: ItemOrd) -> Cow<'a, Metadata> {
        self.filters
            .context
            .state
            .items
            .get_metadata(item, self.filters.context.guard)
            .unwrap_or_default()
    }

    #[inline]
    fn serve(&mut self, item: ItemOrd) {
        self.served.push(item);
        if let Some((metadata, diversity)) = self
            .diversity
            .is_some()
            .then(|| self.metadata(item))
            .zip(self.diversity.as_mut())
        {
            diversity.serve(&metadata);
        }
    }

    fn has_room(&self, item: ItemOrd) -> bool {
        self.diversity
            .as_ref()
            .is_none_or(|diversity| diversity.has_room(&self.metadata(item)))
    }

    /// The next item of the list.
    fn choose(&mut self, ranking: &mut Ranking<'_>, ceiling: &mut f64) -> Option<Chosen> {
        while let Some(item) = self.pins.pop() {
            if self.filters.allows_via_bitmap(item) && self.met.insert(item) {
                return Some((
                    Ranked {
                        item,
                        key: (ranking.key_of)(item),
                    },
                    Some("pinned"),
                ));
            }
        }
        if let Some(exploration) = ranking
            .exploration
            .as_mut()
            .filter(|exploration| exploration.owns(self.served.len()))
        {
            while let Some(item) = exploration.items.pop() {
                if self.has_room(item) && self.met.insert(item) {
                    return Some((
                        Ranked {
                            item,
                            key: (ranking.key_of)(item),
                        },
                        Some("exploration"),
                    ));
                }
            }
        }
        // A key above an earlier one comes from a write during the query, or from candidates
        // that were fetched late. It is held down, so that scores fall along the list.
        let mut stream = ranking.stream.map(|ranked| {
            *ceiling = ceiling.min(ranked.key);
            Ranked {
                key: *ceiling,
                ..ranked
            }
        });
        if self.diversity.as_ref().is_some_and(Diversity::discounts) {
            return self.choose_discounted(&mut stream, ranking.scale);
        }
        stream
            .find(|ranked| self.met.insert(ranked.item) && self.has_room(ranked.item))
            .map(|ranked| (ranked, None))
    }

    /// The item with the best marked-down key. Keys only fall, so a stale one is still a bound.
    fn choose_discounted(
        &mut self,
        stream: &mut impl Iterator<Item = Ranked>,
        scale: KeyKind,
    ) -> Option<Chosen> {
        let mut ended = false;
        loop {
            let settled = self.waiting.peek().is_some_and(|best| {
                ended
                    || self
                        .frontier
                        .as_ref()
                        .is_some_and(|frontier| best.compare(frontier).is_ge())
            });
            if settled {
                let mut best = self.waiting.pop()?;
                let diversity = self.diversity.as_ref()?;
                let key = scale.discount(
                    best.with.own_key,
                    diversity.factor(&best.with.metadata, &mut best.with.likeness),
                );
                if !diversity.has_room(&best.with.metadata) {
                    continue;
                } else if key == best.ranked.key {
                    return Some((
                        best.ranked,
                        (key != best.with.own_key).then_some("diversity"),
                    ));
                }
                best.ranked.key = key;
                self.waiting.push(best);
            } else if ended {
                return None;
            } else if let Some(ranked) = stream.find(|ranked| self.met.insert(ranked.item)) {
                let row = self.filters.context.state.items.ids.entry(ranked.item)?;
                self.frontier = Some(HeapEntry {
                    ranked,
                    row,
                    with: (),
                });
                self.waiting.push(HeapEntry {
                    ranked,
                    row,
                    with: Waiting {
                        own_key: ranked.key,
                        metadata: self.metadata(ranked.item),
                        likeness: Likeness::default(),
                    },
                });
            } else {
                ended = true;
            }
        }
    }

    pub(super) fn page(mut self, mut ranking: Ranking<'_>, facets: Vec<Facet>) -> Page {
        let context = self.filters.context;
        context.begin(if self.diversity.is_some() {
            Stage::Diversity
        } else {
            Stage::Scoring
        });
        let room = context.limit.min(limits::CURSOR_DEPTH - self.served.len());
        let mut chosen = Vec::with_capacity(room);
        let mut ceiling = f64::INFINITY;
        while chosen.len() < room {
            let Some(next) = self.choose(&mut ranking, &mut ceiling) else {
                break;
            };
            context.state.items.prefetch(next.0.item);
            self.serve(next.0.item);
            chosen.push(next);
        }
        for (ranked, _) in &chosen {
            context.state.items.prefetch_metadata(ranked.item);
        }

        // Looking one further tells the last page from the others. Time lost on that is no loss to
        // this page.
        let whole = chosen.len() == room && !context.has_expired();
        let more = whole && self.choose(&mut ranking, &mut ceiling).is_some()
            || context.has_expired() && !chosen.is_empty();
        if whole {
            context.clear_timeout();
        }
        let too_deep = self.served.len() == limits::CURSOR_DEPTH;
        if more && too_deep {
            context.note(Partial::DepthReached);
        }
        let mut hits = Vec::with_capacity(chosen.len());
        hits.extend(
            chosen
                .into_iter()
                .filter_map(|chosen| self.hit(chosen, &ranking)),
        );
        context.page(
            hits,
            (more && !too_deep && room > 0).then(|| cursor::encode(self.fingerprint, self.served)),
            facets,
        )
    }

    #[inline]
    fn hit(&self, (ranked, reason): Chosen, ranking: &Ranking<'_>) -> Option<Hit> {
        let items = &self.filters.context.state.items;
        let score = ranking.scale.score(ranked.key);
        let mut explanation = Vec::new();
        if self.explain {
            explanation = (ranking.explain)(ranked.item);
            let rest = score - explanation.iter().map(|term| term.value).sum::<f64>();
            if reason.is_some()
                || rest.abs() > 1e-7 * explanation.iter().map(|term| term.value.abs()).sum::<f64>()
            {
                explanation.push(Contribution::new(reason.unwrap_or("adjustment"), rest));
            }
        }
        let title = items
            .metadata(ranked.item, self.filters.context.guard, |metadata| {
                metadata.title.clone()
            })
            .flatten();
        Some(Hit {
            id: items.ids.entry(ranked.item)?.id.clone(),
            score,
            title,
            explanation,
        })
    }
}
