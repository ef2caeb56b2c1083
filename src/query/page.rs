//! What queries return.

use super::trace::Stages;
use crate::model::{Id, Load, Text, Timestamp, Value};
use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// One page of results, best first.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page<T = Hit> {
    /// The results.
    pub items: Vec<T>,
    /// Gives the next page. `None` on the last, and on a page that ran out of time before it had
    /// got any further.
    pub cursor: Option<String>,
    /// Each way in which this is less than what was asked for. Empty if it is complete.
    pub partial: Vec<Partial>,
    /// The options that were set and had no effect, by the names of their methods: `"window"`,
    /// `"half_life"`, `"cohort"`, `"seed"`, `"param"`, `"item"` (for `items` too), `"kind"` or
    /// `"allow_repeats"`, and among groups `"max_per"`, `"creator_discount"`, `"mmr"` or `"fields"`.
    /// A search with no text has no use for `"every_word"`, `"typos"` or `"highlight"`.
    /// The parts of a custom profile that this sort of query has no use for are `"profile.pins"`,
    /// `"profile.candidates"` and `"profile.relevance"`.
    pub ignored: Vec<&'static str>,
    /// The counts that the query asked for.
    pub facets: Vec<Facet>,
    /// If the query [asked](crate::Retrieve::total), and time did not run out: how many results
    /// there are over all pages, before any caps.
    pub total: Option<u64>,
    /// If the query asked for an explanation: how its items were found.
    pub plan: Option<QueryPlan>,
    /// The stages that began.
    pub(super) stages: Stages,
    /// How long the query took, by the database's clock.
    pub elapsed: Duration,
    /// The same, less any building of indexes, which says nothing of the load.
    pub(crate) budgeted: Duration,
    /// The load that the database was under.
    pub load: Load,
}

impl<T> Page<T> {
    /// Whether this is all that was asked for.
    pub fn is_complete(&self) -> bool {
        self.partial.is_empty()
    }

    /// The stages that this query had and that ran to their end, in order. [`Self::partial`] names
    /// those that ran out of time.
    pub fn finished_stages(&self) -> Vec<Stage> {
        let in_order = [
            Stage::Candidates,
            Stage::Facets,
            Stage::Scoring,
            Stage::Diversity,
        ];
        let was_stopped = |stage: Stage| self.partial.contains(&Partial::OutOfTime(stage));
        let has_finished = |&stage: &Stage| {
            // Items are scored only as diversity asks for them, so the two stop together.
            let has_lost_partner = stage == Stage::Scoring && was_stopped(Stage::Diversity);
            self.stages.contains(stage) && !was_stopped(stage) && !has_lost_partner
        };
        in_order.into_iter().filter(has_finished).collect()
    }
}

/// How a query found its items.
///
/// It is there to help in understanding a query's speed. Which plan a query gets may change between
/// releases, and between two runs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryPlan {
    /// The methods, in the order of their first use. A query has several if it changed over on the
    /// way, or has several sources of candidates.
    ///
    /// | Method | What it does |
    /// |---|---|
    /// | `cache` | Reads the leading items of a feed that is often asked for |
    /// | `tree` | Follows bounds on the score, from the most promising items down |
    /// | `timeline` | Walks the items from newest to oldest |
    /// | `shuffle` | Walks the items in a random order |
    /// | `bitmap` | Scores every item of a short list, such as those with a rare tag |
    /// | `scan` | Applies the filters to all items at once, and scores those that are left |
    /// | `neighbours` | Reads the items that people engaged with together |
    /// | `text` | Searches the text index |
    /// | `vector_scan` | Compares short codes of the vectors, and then the likeliest in full |
    /// | `vector_graph` | Walks the graph of vectors |
    pub methods: Vec<&'static str>,
    /// How many items had their scores read. One that is read twice counts twice.
    pub examined: u64,
}

impl fmt::Display for QueryPlan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let methods = match &self.methods[..] {
            [] => "nothing to look for".to_owned(),
            methods => methods.join(", "),
        };
        write!(out, "{methods}; items examined: {}", self.examined)
    }
}

/// A ranked item, or a ranked [group](crate::Retrieve::group_by).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The item's id.
    pub id: Id,
    /// What it was ranked by.
    pub score: f64,
    pub(super) title: Option<Text>,
    /// Those of the [fields](crate::Retrieve::fields) that the query asked for and the item has.
    pub fields: BTreeMap<String, Value>,
    /// If the search [asked](crate::Search::highlight): the title, a snippet of the text, and each tag
    /// and value of a searchable field that matches, in that order.
    pub highlights: Vec<Highlight>,
    /// If the query asked: the terms that add up to the score.
    pub explanation: Vec<Contribution>,
    /// If the query asked for an explanation: up to three items that led to this one, the strongest
    /// first. They are items that the user liked in `for_you`, and the query's own in `related`.
    pub because: Vec<Id>,
    /// Whether it has its place for the sake of variety or of a new item, and not by its score.
    pub is_exploration: bool,
}

impl Hit {
    /// The item's title.
    pub fn title(&self) -> Option<&str> {
        self.title.as_deref()
    }
}

/// One of an item's texts, with the places in it that match a search.
///
/// It has no markup, so escape each piece for wherever it goes.
///
/// ```
/// # fn show(highlight: &ebbdb::Highlight) {
/// for range in &highlight.ranges {
///     println!("{} has {}", highlight.field, &highlight.text[range.clone()]);
/// }
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Highlight {
    /// `"title"`, `"text"`, `"tags"` or the name of a searchable field.
    pub field: String,
    /// The whole value, or for `"text"` a snippet of it.
    pub text: String,
    /// The bytes of [`Self::text`] that match, in order and apart.
    pub ranges: Vec<Range<usize>>,
    /// How many bytes of the item's text come before the snippet.
    pub start: usize,
    /// Whether any come after it.
    pub has_more: bool,
}

/// One of a user's signals, from [`Db::history`](crate::Db::history).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event {
    /// The item that it happened to.
    pub item: Id,
    /// The name of its kind.
    pub kind: String,
    /// When it happened.
    pub time: Timestamp,
    /// What it added to decayed scores.
    pub weight: f64,
    pub(super) title: Option<Text>,
    /// Those of the [fields](crate::History::fields) that the query asked for and the item has.
    pub fields: BTreeMap<String, Value>,
}

impl Event {
    /// The item's title.
    pub fn title(&self) -> Option<&str> {
        self.title.as_deref()
    }
}

/// One term of a score.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Contribution {
    /// What it is.
    pub name: String,
    /// What it adds.
    pub value: f64,
    /// In `for_you`, the learned weight that is part of the value.
    pub weight: Option<f64>,
}

impl Contribution {
    pub(super) fn new(name: &str, value: f64) -> Self {
        Self {
            name: name.to_owned(),
            value,
            weight: None,
        }
    }
}

/// A completion of what was typed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Suggestion {
    /// The title or tag.
    pub text: String,
    /// Whether it is a tag.
    pub is_tag: bool,
    /// The best item that has it.
    pub item: Id,
    /// That item's decayed score.
    pub score: f64,
}

/// How many of a query's results have each value of a field, or a value in each of some ranges.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Facet {
    /// The field.
    pub field: String,
    /// For keywords, booleans and creators: up to 100 values with their counts, the commonest first.
    pub counts: Vec<(String, u64)>,
    /// Whether the results have other values too, none of them commoner than these.
    pub has_more: bool,
    /// For numbers and times: the start of each range with its count, in rising order. A range ends
    /// just before the next one starts, and the last has no end.
    pub ranges: Vec<(Value, u64)>,
    /// The least number or time that any result has.
    pub least: Option<Value>,
    /// The greatest.
    pub greatest: Option<Value>,
    /// Whether every result was counted. If time ran out, this is false, the page says so too, and
    /// the true counts may be greater, or values may be missing.
    pub is_exact: bool,
}

// Its numbers are never NaN.
impl Eq for Facet {}

impl Facet {
    pub(super) fn empty(field: &str) -> Self {
        Self {
            field: field.to_owned(),
            counts: Vec::new(),
            has_more: false,
            ranges: Vec::new(),
            least: None,
            greatest: None,
            is_exact: true,
        }
    }
}

/// A step of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Gathering the candidates of a search or a personal feed, in the first 40% of the budget.
    Candidates,
    /// Scoring and filtering, in the first 70%.
    Scoring,
    /// Applying caps and discounts, in the first 90%.
    Diversity,
    /// Counting facets and the total, after the candidates and in the first 60%.
    Facets,
}

/// Why a page is not complete. Hard filters hold in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Partial {
    /// The limit was lowered to 1,000.
    LimitClamped,
    /// The cursors have served 10,000 items, and there are more.
    DepthReached,
    /// This stage ran out of time, and the rest went on with what it had.
    OutOfTime(Stage),
    /// Work was shed because of the load.
    Load,
    /// A search index is being rebuilt or is recovering from a failure, and may lack some items.
    Indexing,
    /// A window reaches back past the retention of the event history.
    Retention,
}

impl fmt::Display for Partial {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::LimitClamped => "the limit was lowered to 1,000",
            Self::DepthReached => "cursors go no deeper than 10,000 items",
            Self::OutOfTime(Stage::Candidates) => "time ran out while gathering candidates",
            Self::OutOfTime(Stage::Scoring) => "time ran out while scoring",
            Self::OutOfTime(Stage::Diversity) => "time ran out while applying diversity",
            Self::OutOfTime(Stage::Facets) => "time ran out while counting facets",
            Self::Load => "work was shed because of the load",
            Self::Indexing => "a search index is being rebuilt",
            Self::Retention => "a window reaches back past the retained history",
        })
    }
}
