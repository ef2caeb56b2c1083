//! What is kept for one user: attributes, edges, and the items that they have signalled.

use super::pages::Entry;
use super::{ALLOCATION_OVERHEAD, Era, Eras, OrdinalSet, ScopeSet, Showing, Showings};
use crate::lockfree::{CACHE_LINE, Guard, prefetch};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{
    CreatorOrd, EdgeKind, Fields, IMPRESSION, ItemBitmap, ItemOrd, KindId, Ordinal, Registry,
    UserOrd,
};
use parking_lot::RwLock;

/// Names one of a user's sets, and is stored. An edge kind's code comes first, then signal kinds'.
type SetCode = u16;

/// The code of the first signal kind's set. The gap leaves room for new kinds of edge.
const FIRST_SIGNAL_SET: SetCode = 16;

fn signal_set(kind: KindId) -> SetCode {
    FIRST_SIGNAL_SET + kind
}

#[inline]
fn bytes_of_set(set: &OrdinalSet) -> usize {
    size_of::<(SetCode, OrdinalSet)>() + set.heap_bytes()
}

fn holds_items(code: SetCode) -> bool {
    code >= FIRST_SIGNAL_SET || code == EdgeKind::Hide as SetCode
}

/// An edge from one user, with its target resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EdgeTo {
    Follow(CreatorOrd),
    Block(CreatorOrd),
    Mute(CreatorOrd),
    Hide(ItemOrd),
}

impl EdgeTo {
    /// The edge of `kind` to the creator or item with this number.
    pub(super) fn new(kind: EdgeKind, target: u32) -> Self {
        match kind {
            EdgeKind::Follow => Self::Follow(CreatorOrd::new(target)),
            EdgeKind::Block => Self::Block(CreatorOrd::new(target)),
            EdgeKind::Mute => Self::Mute(CreatorOrd::new(target)),
            EdgeKind::Hide => Self::Hide(ItemOrd::new(target)),
        }
    }

    #[inline]
    fn parts(self) -> (EdgeKind, u32) {
        match self {
            Self::Follow(creator) => (EdgeKind::Follow, creator.get()),
            Self::Block(creator) => (EdgeKind::Block, creator.get()),
            Self::Mute(creator) => (EdgeKind::Mute, creator.get()),
            Self::Hide(item) => (EdgeKind::Hide, item.get()),
        }
    }
}

/// A user's attributes, and the cohorts that follow from them.
#[derive(Clone, Debug, Default)]
pub(crate) struct UserAttributes {
    /// The values, encoded as [`Fields`].
    pub(crate) values: Vec<u8>,
    /// The cohorts that the user is in now.
    pub(crate) cohorts: ScopeSet,
    /// The cohorts that the user was in when each was defined. Their earlier signals count in
    /// these.
    pub(crate) founding: ScopeSet,
    /// The last definition of a cohort that those two take account of. So defining one need not
    /// visit every user: the values have not changed since, and give the same answer whenever it is
    /// needed.
    pub(crate) epoch: u32,
}

/// What a user's cohorts depend on besides their attributes.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    /// The epoch that they have been brought up to, whatever their own says.
    pub(super) least_epoch: u32,
    pub(super) is_erased: bool,
}

impl UserAttributes {
    /// The cohorts that have been defined since `epoch`, and those of them that the user is in.
    fn newer_cohorts(&self, registry: &Registry, standing: Standing) -> (ScopeSet, ScopeSet) {
        let epoch = self.epoch.max(standing.least_epoch);
        let newer = ScopeSet::cohorts_where(registry, |_, cohort| cohort.epoch > epoch);
        if newer.is_empty() || standing.is_erased {
            return (newer, ScopeSet::EMPTY);
        }
        (newer, self.matching_cohorts(registry) & newer)
    }

    /// What [`Self::founding`] is under `registry`.
    pub(super) fn founding_under(&self, registry: &Registry, standing: Standing) -> ScopeSet {
        let (newer, joined) = self.newer_cohorts(registry, standing);
        self.founding.replacing(newer, joined)
    }

    /// Takes account of every cohort of `registry`.
    pub(super) fn follow_cohorts(&mut self, registry: &Registry, standing: Standing) {
        let (newer, joined) = self.newer_cohorts(registry, standing);
        self.cohorts = self.cohorts.replacing(newer, joined);
        self.founding = self.founding.replacing(newer, joined);
        self.epoch = registry.cohort_epoch();
    }

    /// The cohorts whose filters these attributes pass.
    pub(crate) fn matching_cohorts(&self, registry: &Registry) -> ScopeSet {
        let values = Fields(&self.values);
        // A cohort's filter has no conditions on items.
        ScopeSet::cohorts_where(registry, |_, cohort| {
            cohort.predicate.holds(values, &|_| false)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct UserState {
    /// `None` until the user is put. Only then can they be in a cohort.
    pub(crate) attributes: Option<Box<UserAttributes>>,
    /// The targets of each kind of edge, and the items with each kind of signal. Most users have
    /// few.
    sets: Box<[(SetCode, OrdinalSet)]>,
    /// `None` until the user has an impression.
    showings: Option<Box<Showings>>,
    /// The era of the items in those.
    era: Era,
}

impl UserState {
    pub(crate) fn cohorts(&self) -> ScopeSet {
        self.attributes
            .as_ref()
            .map_or(ScopeSet::EMPTY, |attributes| attributes.cohorts)
    }

    /// See [`UserAttributes::founding`].
    pub(crate) fn founding(&self) -> ScopeSet {
        self.attributes
            .as_ref()
            .map_or(ScopeSet::EMPTY, |attributes| attributes.founding)
    }

    #[inline]
    fn set(&self, wanted: SetCode) -> Option<&OrdinalSet> {
        let (_, set) = self.sets.iter().find(|(code, _)| *code == wanted)?;
        Some(set)
    }

    /// The set with this code, which is added if the user has none.
    #[inline]
    fn set_mut(&mut self, wanted: SetCode) -> &mut OrdinalSet {
        let found = self.sets.iter().position(|(code, _)| *code == wanted);
        let at = found.unwrap_or_else(|| {
            let mut sets = std::mem::take(&mut self.sets).into_vec();
            sets.reserve_exact(1);
            sets.push((wanted, OrdinalSet::default()));
            self.sets = sets.into_boxed_slice();
            self.sets.len() - 1
        });
        let (_, set) = &mut self.sets[at];
        set
    }

    /// Whether the user has a signal of `kind` on the item that they have not taken back.
    #[inline]
    pub(crate) fn has_signal(&self, kind: KindId, item: ItemOrd) -> bool {
        self.set(signal_set(kind))
            .is_some_and(|items| items.contains(item.get()))
    }

    /// The items on which the user has a signal of `kind`.
    pub(crate) fn items_with(&self, kind: KindId) -> impl Iterator<Item = ItemOrd> {
        let items = self.set(signal_set(kind)).into_iter();
        items.flat_map(OrdinalSet::iter).map(ItemOrd::new)
    }

    /// The same as a bitmap.
    pub(crate) fn bitmap_of(&self, kind: KindId) -> ItemBitmap {
        let items = self.set(signal_set(kind));
        items.map_or_else(ItemBitmap::default, |items| items.to_bitmap().into())
    }

    /// How many of those there are.
    pub(crate) fn count_with(&self, kind: KindId) -> usize {
        self.set(signal_set(kind)).map_or(0, OrdinalSet::len)
    }

    /// The sets of every kind of signal, `except` perhaps one.
    #[inline]
    fn signal_sets(&self, except: Option<KindId>) -> impl Iterator<Item = &OrdinalSet> {
        let left_out = except.map(signal_set);
        let sets = self.sets.iter();
        sets.filter(move |(code, _)| *code >= FIRST_SIGNAL_SET && Some(*code) != left_out)
            .map(|(_, items)| items)
    }

    /// Whether the user has a signal on the item, of any kind `except` perhaps one.
    #[inline]
    pub(crate) fn has_seen(&self, item: ItemOrd, except: Option<KindId>) -> bool {
        self.signal_sets(except)
            .any(|items| items.contains(item.get()))
    }

    pub(crate) fn showings(&self) -> impl Iterator<Item = &Showing> {
        self.showings.iter().flat_map(|showings| showings.iter())
    }

    #[inline]
    pub(super) fn has_showings(&self) -> bool {
        self.showings.is_some()
    }

    pub(crate) fn showings_mut(&mut self) -> &mut Showings {
        self.showings.get_or_insert_default()
    }

    /// True if this is the user's first signal of `kind` on the item.
    #[inline]
    pub(crate) fn add_signal(&mut self, kind: KindId, item: ItemOrd) -> bool {
        self.set_mut(signal_set(kind)).insert(item.get())
    }

    pub(crate) fn remove_signal(&mut self, kind: KindId, item: ItemOrd) {
        self.set_mut(signal_set(kind)).remove(item.get());
        if kind == IMPRESSION
            && let Some(showings) = &mut self.showings
        {
            showings.remove(item);
        }
    }

    #[inline]
    pub(crate) fn has_edge(&self, edge: EdgeTo) -> bool {
        let (kind, target) = edge.parts();
        self.set(kind as SetCode)
            .is_some_and(|targets| targets.contains(target))
    }

    /// Whether the user has ever had an edge of `kind`. If not, none need be looked for.
    pub(crate) fn may_have_edges(&self, kind: EdgeKind) -> bool {
        self.set(kind as SetCode).is_some()
    }

    /// True if the edge is new.
    pub(crate) fn add_edge(&mut self, edge: EdgeTo) -> bool {
        let (kind, target) = edge.parts();
        self.set_mut(kind as SetCode).insert(target)
    }

    /// True if the edge was there.
    pub(crate) fn remove_edge(&mut self, edge: EdgeTo) -> bool {
        let (kind, target) = edge.parts();
        self.set_mut(kind as SetCode).remove(target)
    }

    fn targets(&self, kind: EdgeKind) -> impl Iterator<Item = u32> {
        self.set(kind as SetCode)
            .into_iter()
            .flat_map(OrdinalSet::iter)
    }

    pub(crate) fn edges(&self, kind: EdgeKind) -> impl Iterator<Item = EdgeTo> {
        self.targets(kind)
            .map(move |target| EdgeTo::new(kind, target))
    }

    pub(crate) fn followed(&self) -> impl Iterator<Item = CreatorOrd> {
        self.targets(EdgeKind::Follow).map(CreatorOrd::new)
    }

    /// How many edges of `kind` the user has.
    pub(crate) fn edge_count(&self, kind: EdgeKind) -> usize {
        self.set(kind as SetCode).map_or(0, OrdinalSet::len)
    }

    pub(crate) fn muted(&self) -> impl Iterator<Item = CreatorOrd> {
        self.targets(EdgeKind::Mute).map(CreatorOrd::new)
    }

    pub(crate) fn hidden(&self) -> impl Iterator<Item = ItemOrd> {
        self.targets(EdgeKind::Hide).map(ItemOrd::new)
    }

    /// The items that the user [has seen](Self::has_seen). One comes once for each kind.
    pub(crate) fn seen(&self, except: Option<KindId>) -> impl Iterator<Item = ItemOrd> {
        let items = self.signal_sets(except).flat_map(OrdinalSet::iter);
        items.map(ItemOrd::new)
    }

    /// Each kind and item on which the user has a signal.
    pub(crate) fn signals(&self) -> impl Iterator<Item = (KindId, ItemOrd)> {
        // The order of the sets depends on when freed items were swept out of them.
        let mut sets: Vec<_> = self
            .sets
            .iter()
            .filter(|(code, _)| *code >= FIRST_SIGNAL_SET)
            .collect();
        sets.sort_unstable_by_key(|(code, _)| *code);
        sets.into_iter().flat_map(|(code, items)| {
            let kind = code - FIRST_SIGNAL_SET;
            items.iter().map(move |item| (kind, ItemOrd::new(item)))
        })
    }

    /// Takes out the user's edges and showings, as a state that has nothing else.
    pub(crate) fn take_ties(&mut self) -> Self {
        let sets = std::mem::take(&mut self.sets).into_iter();
        let (edges, signals): (Vec<_>, Vec<_>) =
            sets.partition(|(code, _)| *code < FIRST_SIGNAL_SET);
        self.sets = signals.into();
        Self {
            attributes: None,
            sets: edges.into(),
            showings: self.showings.take(),
            era: self.era,
        }
    }

    /// Adds what [`Self::take_ties`] took from another user, less their edges to `oneself`.
    pub(crate) fn add_ties(&mut self, ties: &Self, oneself: CreatorOrd) {
        for kind in EdgeKind::ALL {
            for target in ties.targets(kind) {
                if kind == EdgeKind::Hide || target != oneself.get() {
                    self.add_edge(EdgeTo::new(kind, target));
                }
            }
        }
        if let Some(showings) = &ties.showings {
            self.showings_mut().absorb(showings);
        }
    }

    /// Everyone whom the user follows, blocks or mutes.
    pub(crate) fn creators(&self) -> impl Iterator<Item = CreatorOrd> {
        let kinds = [EdgeKind::Follow, EdgeKind::Block, EdgeKind::Mute];
        kinds
            .into_iter()
            .flat_map(|kind| self.targets(kind))
            .map(CreatorOrd::new)
    }

    pub(crate) fn blocked(&self) -> impl Iterator<Item = CreatorOrd> {
        self.targets(EdgeKind::Block).map(CreatorOrd::new)
    }

    /// Whether a set has an ordinal that no longer means the item that it did.
    #[inline]
    pub(super) fn has_freed_items(&self, eras: &Eras) -> bool {
        let is_freed = |item: u32| !eras.holds(ItemOrd::new(item), self.era);
        let mut of_items = self.sets.iter().filter(|(code, _)| holds_items(*code));
        self.era < eras.current() && of_items.any(|(_, items)| items.iter().any(is_freed))
    }

    /// Whether an ordinal in these sets still means the item that it did.
    pub(crate) fn still_means(&self, item: ItemOrd, eras: &Eras) -> bool {
        eras.holds(item, self.era)
    }

    /// Brings the sets into the current era.
    #[inline]
    pub(super) fn drop_freed_items(&mut self, eras: &Eras) {
        let current = eras.current();
        if self.era >= current {
            return;
        }
        for (_, items) in self.sets.iter_mut().filter(|(code, _)| holds_items(*code)) {
            items.retain(|item| eras.holds(ItemOrd::new(item), self.era));
        }
        let sets = std::mem::take(&mut self.sets).into_iter();
        self.sets = sets.filter(|(_, members)| members.len() > 0).collect();
        if let Some(showings) = &mut self.showings {
            showings.retain(|item| eras.holds(item, self.era));
        }
        self.era = current;
    }

    /// Starts loading the list of sets.
    pub(super) fn prefetch_sets(&self) {
        for sets in self
            .sets
            .chunks(CACHE_LINE / size_of::<(SetCode, OrdinalSet)>())
            .take(3)
        {
            prefetch(sets.as_ptr());
        }
    }

    /// Starts loading the set for one kind of signal. It is the step after [`Self::prefetch_sets`].
    #[inline]
    pub(super) fn prefetch_signals(&self, kind: KindId) {
        if let Some(items) = self.set(signal_set(kind)) {
            items.prefetch();
        }
    }

    /// The part of the state's memory that the set for one kind of signal takes.
    #[inline]
    pub(super) fn bytes_of_signals(&self, kind: KindId) -> usize {
        self.set(signal_set(kind)).map_or(0, bytes_of_set)
    }

    /// How many items, edges and showings it has, with four bytes of attributes counted as one.
    /// Unlike its memory, this is the same after it has been saved and loaded.
    pub(super) fn entries(&self) -> usize {
        let in_sets: usize = self.sets.iter().map(|(_, set)| set.len()).sum();
        let attributes = self.attributes.as_ref();
        let attribute_bytes = attributes.map_or(0, |attributes| attributes.values.len());
        in_sets + self.showings().count() + attribute_bytes / 4
    }

    fn heap_bytes(&self) -> usize {
        let mut bytes = ALLOCATION_OVERHEAD;
        if let Some(attributes) = &self.attributes {
            bytes +=
                size_of::<UserAttributes>() + attributes.values.len() + 2 * ALLOCATION_OVERHEAD;
        }
        for (_, set) in &self.sets {
            bytes += bytes_of_set(set);
        }
        bytes + self.showings.as_deref().map_or(0, Showings::heap_bytes)
    }

    #[inline]
    pub(super) fn is_of_era(&self, era: Era) -> bool {
        self.era >= era
    }
}

// A query copies its user's state under this lock before it scores, and holds it no longer.
impl Entry for RwLock<UserState> {
    type Key = UserOrd;

    const PER_PAGE: u32 = 16;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let user = self.read();
        out.put_option(user.attributes.as_ref(), |out, attributes| {
            out.put_bytes(&attributes.values);
            out.put_varint(attributes.cohorts.0);
            out.put_varint(attributes.founding.0);
        });
        out.put_list(&user.sets, |out, (code, set)| {
            out.put_varint((*code).into());
            set.encode(out);
        });
        // Format 1 ends here.
        let epoch = user
            .attributes
            .as_ref()
            .map_or(0, |attributes| attributes.epoch);
        if let Some(showings) = &user.showings {
            out.put_varint(epoch.into());
            out.put_varint(user.era.0.into());
            showings.encode(out);
        } else if epoch != 0 || user.era != Era::default() {
            out.put_varint(epoch.into());
            user.era.put_last(out);
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let mut attributes = reader.option(|reader| {
            Ok(Box::new(UserAttributes {
                values: Fields::decode(reader)?.0.to_vec(),
                cohorts: ScopeSet(reader.varint()?),
                founding: ScopeSet(reader.varint()?),
                epoch: 0,
            }))
        })?;
        let sets = reader.list(|reader| Ok((reader.int()?, OrdinalSet::decode(reader)?)))?;
        let epoch = reader.only_if(!reader.is_empty(), Reader::int)?;
        if let Some(attributes) = &mut attributes {
            attributes.epoch = epoch.unwrap_or(0);
        }
        let era = Era::read_last(reader)?;
        let showings = reader.only_if(!reader.is_empty(), Showings::decode)?;
        Ok(Self::new(UserState {
            showings: showings.map(Box::new),
            attributes,
            sets,
            era,
        }))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        self.read().heap_bytes()
    }
}
