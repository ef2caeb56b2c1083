//! Every bound on input. `docs/limits.md` lists them for users.

use super::{DAY, MINUTE, Micros, Timestamp};

/// Bytes in an item, user, creator or event id.
pub(crate) const ID_BYTES: usize = 512;
/// Bytes in the name of a kind, field, profile, cohort or source.
pub(crate) const NAME_BYTES: usize = 128;
pub(crate) const KEYWORD_BYTES: usize = 4096;
/// Values in one keyword list.
pub(crate) const KEYWORDS: usize = 1024;
pub(crate) const TITLE_BYTES: usize = 4096;
pub(crate) const TEXT_BYTES: usize = 1 << 20;
/// Encoded bytes of one item's fields, or one user's attributes.
pub(crate) const FIELD_BYTES: usize = 64 << 10;
pub(crate) const DIMENSIONS: usize = 8192;
/// Encoded bytes of one atomic write.
pub(crate) const BATCH_BYTES: usize = 64 << 20;

pub(crate) const KINDS: usize = 256;
pub(crate) const HALF_LIVES: usize = 5;
/// Fields of items, and apart from those, attributes of users.
pub(crate) const FIELDS: usize = 1024;
pub(crate) const COHORTS: usize = 62;
pub(crate) const PROFILES: usize = 256;
pub(crate) const PINS: usize = 100;
/// Words or phrases in one group of synonyms, and the bytes of all groups.
pub(crate) const SYNONYMS: usize = 32;
pub(crate) const SYNONYM_BYTES: usize = 128 << 10;
pub(crate) const SEARCHED_FIELDS: usize = 32;
pub(crate) const SCHEMA_BYTES: usize = 1 << 20;

pub(crate) const WEIGHT: f64 = 1e15;
pub(crate) const SHORTEST_HALF_LIFE: Micros = MINUTE;
pub(crate) const LONGEST_HALF_LIFE: Micros = DAY.times(36_500);
/// How far ahead of the clock an event may be, and still be taken as now.
pub(crate) const CLOCK_SKEW: Micros = MINUTE.times(5);
/// 1900-01-01.
pub(crate) const EARLIEST_EVENT: Timestamp = Timestamp::from_secs(-2_208_988_800);
/// 2200-01-01.
pub(crate) const LATEST_EVENT: Timestamp = Timestamp::from_secs(7_258_118_400);

/// Bytes in a filter or a score expression.
pub(crate) const EXPRESSION_BYTES: usize = 64 << 10;
/// Comparisons in a filter, or operands in a score expression.
pub(crate) const EXPRESSION_TERMS: usize = 128;
pub(crate) const NESTING: usize = 32;
/// Named numbers that one query passes to its profile.
pub(crate) const PARAMETERS: usize = 128;
/// Facets in one query.
pub(crate) const FACETS: usize = 16;
/// Ranges that a query gives one facet.
pub(crate) const FACET_RANGES: usize = 100;
/// Items in one page. A larger limit is clamped, and the page says so.
pub(crate) const PAGE: usize = 1000;
/// Bytes in a snippet. A larger size is clamped.
pub(crate) const SNIPPET_BYTES: usize = 4096;
/// Items that one chain of cursors can serve.
pub(crate) const CURSOR_DEPTH: usize = 10_000;
/// Ids in an exclude list or a candidate list.
pub(crate) const ID_LIST: usize = 100_000;
/// Items that one `related` query is about.
pub(crate) const RELATED_ITEMS: usize = 100;
