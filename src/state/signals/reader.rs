//! Reading one number from any item, with the names looked up once.

use super::{Layout, Scope, SignalCell, SignalTable, WideFloat};
use crate::model::{
    DISLIKE, FieldId, Formula, ItemOrd, KindSet, LIKE, Measure, Micros, MinuteSpan, Polarity,
    Timestamp, VoteScore,
};
use crate::state::{Items, ReadGuard};
use smallvec::SmallVec;

/// A number about an item that does not depend on the time of asking, so it can be indexed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ColumnKey {
    /// A decayed measure gives its key, and a count is of all time.
    Measure(Measure, Scope),
    /// The count within fixed minutes.
    WindowCount(KindSet, Scope, MinuteSpan),
    /// The key of the net decayed score, with each user counted once for each kind.
    DistinctUsers(Micros),
}

impl ColumnKey {
    /// The key of the decayed score of the positive kinds less the negative.
    pub(crate) fn net_decayed(half_life: Micros, scope: Scope) -> Self {
        Self::Measure(Measure::Decayed(KindSet::Net, half_life), scope)
    }

    pub(crate) fn scope(self) -> Scope {
        match self {
            Self::Measure(_, scope) | Self::WindowCount(_, scope, _) => scope,
            Self::DistinctUsers(_) => Scope::ALL,
        }
    }

    pub(crate) fn reads_signals(self) -> bool {
        match self {
            Self::Measure(measure, _) => measure.reads_signals(),
            Self::WindowCount(..) | Self::DistinctUsers(_) => true,
        }
    }

    /// Whether the two count the same signals over spans of one length, and this one's is earlier.
    pub(crate) fn is_earlier_window_than(self, other: Self) -> bool {
        let Self::WindowCount(kinds, scope, span) = self else {
            return false;
        };
        let Self::WindowCount(_, _, later) = other else {
            return false;
        };
        other == Self::WindowCount(kinds, scope, later)
            && span.last < later.last
            && span.first.abs_diff(span.last) == later.first.abs_diff(later.last)
    }

    /// Whether putting an item can change it.
    pub(crate) fn follows_item(self) -> bool {
        match self {
            Self::Measure(measure, _) => measure.follows_item(),
            Self::WindowCount(..) | Self::DistinctUsers(_) => false,
        }
    }
}

/// One table's part in a sum.
#[derive(Clone, Copy)]
struct Term<'a> {
    table: &'a SignalTable,
    /// The table's place in the layout.
    at: usize,
    sign: f64,
    /// For a decayed score, which of the table's half-lives.
    lane: usize,
}

type Terms<'a> = SmallVec<[Term<'a>; 2]>;

/// `hot` is Reddit's published formula. It counts time from this instant, in Unix seconds.
const HOT_EPOCH: f64 = 1_134_028_003.0;
/// Being this many seconds newer is worth as much in `hot` as ten times the votes.
const HOT_PERIOD: f64 = 45_000.0;

/// How two counts make one number.
#[derive(Clone, Copy)]
enum Rule {
    Ratio { prior: f64, strength: f64 },
    Votes(VoteScore),
}

/// Where a number comes from.
enum Reading<'a> {
    Decayed(Terms<'a>),
    Count(Terms<'a>, Option<MinuteSpan>),
    /// A function of two all-time counts.
    Pair(Rule, [Terms<'a>; 2]),
    /// A field, and what stands for it where it is missing.
    Field(FieldId, f64),
    Lacks(FieldId),
    Created,
    StatedCreation,
    Freshness,
}

/// A [`ColumnKey`], resolved against one layout.
pub(crate) struct ColumnReader<'a> {
    items: &'a Items,
    reading: Reading<'a>,
}

impl Layout {
    /// The sign with which `kind` counts toward `kinds`, or 0.
    pub(crate) fn sign(&self, kinds: KindSet, kind: crate::model::KindId) -> f64 {
        let Some(defined) = self.registry.kinds.get(usize::from(kind)) else {
            return 0.0;
        };
        let polarity = defined.polarity;
        match kinds {
            KindSet::Net => polarity.sign(),
            KindSet::Positive => f64::from(polarity == Polarity::Positive),
            KindSet::Negative => f64::from(polarity == Polarity::Negative),
            KindSet::One(one) => f64::from(one == kind),
            KindSet::Rising(short) if polarity == Polarity::Positive => {
                f64::from(defined.baseline(short).is_some())
            }
            KindSet::Rising(_) => polarity.sign(),
            KindSet::Baseline { short, long } => {
                f64::from(polarity == Polarity::Positive && defined.baseline(short) == Some(long))
            }
        }
    }

    /// The tables of `scope` that count toward `kinds`, and that keep `half_life` if one is given.
    fn terms(&self, kinds: KindSet, scope: Scope, half_life: Option<Micros>) -> Terms<'_> {
        let mut terms = Terms::new();
        let tables = self.tables.iter().enumerate();
        for (at, table) in tables.filter(|(_, table)| table.scope == scope) {
            let sign = self.sign(kinds, table.kind);
            let lane = half_life.map_or(Some(0), |half_life| table.half_lives.lane(half_life));
            if let Some(lane) = lane
                && sign != 0.0
            {
                terms.push(Term {
                    table,
                    at,
                    sign,
                    lane,
                });
            }
        }
        terms
    }
}

/// Where the cells of one item come from.
trait Cells {
    fn read<R>(&self, term: &Term<'_>, read: impl FnOnce(&SignalCell) -> R) -> Option<R>;
}

/// Looks each cell up in its table.
struct LookedUp<'g>(ItemOrd, &'g ReadGuard);

impl Cells for LookedUp<'_> {
    #[inline(always)]
    fn read<R>(&self, term: &Term<'_>, read: impl FnOnce(&SignalCell) -> R) -> Option<R> {
        let Self(item, guard) = *self;
        term.table.cells.read(item, guard, read)
    }
}

/// Has the cell of each table of the layout that is needed, which several readers can then share.
impl Cells for [Option<&SignalCell>] {
    #[inline(always)]
    fn read<R>(&self, term: &Term<'_>, read: impl FnOnce(&SignalCell) -> R) -> Option<R> {
        self[term.at].map(read)
    }
}

#[inline]
fn count(
    terms: &Terms<'_>,
    span: Option<MinuteSpan>,
    cells: &(impl Cells + ?Sized),
    guard: &ReadGuard,
) -> f64 {
    let mut sum = 0.0;
    for term in terms {
        sum += term.sign
            * cells
                .read(term, |cell| cell.count(span, guard))
                .unwrap_or(0) as f64;
    }
    sum
}

#[inline]
fn decayed(terms: &Terms<'_>, cells: &(impl Cells + ?Sized)) -> WideFloat {
    let mut sum = WideFloat::default();
    for term in terms {
        if let Some(score) =
            cells.read(term, |cell| cell.decayed(&term.table.half_lives, term.lane))
        {
            sum = sum.plus(term.sign, score);
        }
    }
    sum
}

impl<'a> ColumnReader<'a> {
    pub(crate) fn new(items: &'a Items, layout: &'a Layout, column_key: ColumnKey) -> Self {
        let counts =
            |kinds: [KindSet; 2], scope: Scope| kinds.map(|kinds| layout.terms(kinds, scope, None));
        let reading = match column_key {
            ColumnKey::WindowCount(kinds, scope, span) => {
                Reading::Count(layout.terms(kinds, scope, None), Some(span))
            }
            ColumnKey::DistinctUsers(half_life) => {
                let mut terms = layout.terms(KindSet::Net, Scope::ALL, Some(half_life));
                for repeats in layout.terms(KindSet::Net, Scope::REPEATS, Some(half_life)) {
                    terms.push(Term {
                        sign: -repeats.sign,
                        ..repeats
                    });
                }
                Reading::Decayed(terms)
            }
            ColumnKey::Measure(measure, scope) => match measure {
                Measure::Decayed(kinds, half_life) => {
                    Reading::Decayed(layout.terms(kinds, scope, Some(half_life)))
                }
                Measure::Count(kinds, _) => Reading::Count(layout.terms(kinds, scope, None), None),
                Measure::Ratio {
                    hits,
                    trials,
                    prior,
                    strength,
                } => {
                    let rule = Rule::Ratio {
                        prior: f64::from_bits(prior),
                        strength: f64::from_bits(strength),
                    };
                    Reading::Pair(rule, counts([hits, trials], scope))
                }
                Measure::Votes(votes) => Reading::Pair(
                    Rule::Votes(votes),
                    counts([KindSet::One(LIKE), KindSet::One(DISLIKE)], scope),
                ),
                Measure::Field(field) => Reading::Field(field, 0.0),
                Measure::FieldOr(field, missing) => Reading::Field(field, f64::from_bits(missing)),
                Measure::Lacks(field) => Reading::Lacks(field),
                Measure::Created => Reading::Created,
                Measure::StatedCreation => Reading::StatedCreation,
                Measure::Freshness => Reading::Freshness,
            },
        };
        Self { items, reading }
    }

    /// The places in the layout of the tables that it reads.
    pub(crate) fn tables(&self) -> impl Iterator<Item = usize> {
        let lists = match &self.reading {
            Reading::Decayed(terms) | Reading::Count(terms, _) => std::slice::from_ref(terms),
            Reading::Pair(_, both) => both,
            Reading::Field(..)
            | Reading::Lacks(_)
            | Reading::Created
            | Reading::StatedCreation
            | Reading::Freshness => &[],
        };
        lists.iter().flatten().map(|term| term.at)
    }

    #[inline]
    pub(crate) fn read(&self, item: ItemOrd, guard: &ReadGuard) -> f64 {
        self.read_from(item, &LookedUp(item, guard), guard)
    }

    /// As [`Self::read`], given the item's cell in each of [`Self::tables`].
    #[inline]
    pub(super) fn read_row(
        &self,
        item: ItemOrd,
        row: &[Option<&SignalCell>],
        guard: &ReadGuard,
    ) -> f64 {
        self.read_from(item, row, guard)
    }

    #[inline]
    fn read_from(&self, item: ItemOrd, cells: &(impl Cells + ?Sized), guard: &ReadGuard) -> f64 {
        match &self.reading {
            Reading::Decayed(terms) => decayed(terms, cells).key(),
            Reading::Count(terms, span) => count(terms, *span, cells, guard),
            Reading::Pair(rule, [first, second]) => self.combine(
                *rule,
                count(first, None, cells, guard),
                count(second, None, cells, guard),
                item,
            ),
            Reading::Field(field, missing) => {
                Formula::clamp(self.number(*field, item, guard).unwrap_or(*missing))
            }
            Reading::Lacks(field) => f64::from(self.number(*field, item, guard).is_none()),
            Reading::Created => self.items.created(item).unwrap_or(Timestamp::MIN).seconds(),
            Reading::StatedCreation => {
                let header = self.items.header(item);
                let stated = self
                    .items
                    .metadata(item, guard, |metadata| metadata.stated_creation(header));
                stated
                    .unwrap_or(header.created)
                    .unwrap_or(Timestamp::MIN)
                    .seconds()
            }
            Reading::Freshness => self.freshness(item),
        }
    }

    fn number(&self, field: FieldId, item: ItemOrd, guard: &ReadGuard) -> Option<f64> {
        self.items
            .metadata(item, guard, |metadata| metadata.fields().number(field))?
    }

    /// The part of `hot` that the time of creation gives.
    fn freshness(&self, item: ItemOrd) -> f64 {
        let created = self.items.created(item).map_or(0.0, Timestamp::seconds);
        (created - HOT_EPOCH) / HOT_PERIOD
    }

    fn combine(&self, rule: Rule, first: f64, second: f64, item: ItemOrd) -> f64 {
        match rule {
            Rule::Ratio { prior, strength } => {
                Formula::clamp((first + prior * strength) / (second + strength))
            }
            Rule::Votes(VoteScore::Hot) => {
                VoteScore::Hot.score(first, second) + self.freshness(item)
            }
            Rule::Votes(votes) => votes.score(first, second),
        }
    }
}
