//! What callers ask for.

use crate::model::{Filter, Id, Profile, Text, Timestamp, Value, Window};
use std::time::Duration;

const DEFAULT_SNIPPET_BYTES: usize = 200;

/// What every kind of query can say about which items it may return.
#[derive(Clone, Debug, Default)]
pub(super) struct CommonOptions {
    pub(super) user: Option<Id>,
    pub(super) limit: Option<usize>,
    pub(super) at: Option<Timestamp>,
    pub(super) half_life: Option<Duration>,
    pub(super) filter: Option<Filter>,
    pub(super) exclude: Vec<Id>,
    pub(super) unseen: bool,
    pub(super) with_signal: Option<Text>,
    pub(super) cohort: Option<Text>,
    pub(super) budget: Option<Duration>,
}

/// How a list is ordered and paged.
#[derive(Clone, Debug, Default)]
pub(super) struct RankOptions {
    pub(super) profile: Option<Text>,
    /// The definition of `profile`, if it is not to be looked up.
    pub(super) unsaved: Option<Box<Profile>>,
    pub(super) window: Option<Window>,
    pub(super) seed: u64,
    /// Sorted by name.
    pub(super) parameters: Vec<(Text, f64)>,
    /// Each field, or `creator`, with its cap.
    pub(super) caps: Vec<(Text, usize)>,
    pub(super) creator_discount: Option<bool>,
    pub(super) mmr: f64,
    pub(super) cursor: Option<String>,
    pub(super) short_cursor: bool,
    pub(super) explain: bool,
    pub(super) fields: Vec<Text>,
    pub(super) facets: Vec<FacetRequest>,
    pub(super) total: bool,
}

/// How a text is matched.
#[derive(Clone, Debug, Default)]
pub(super) struct TextOptions {
    pub(super) needs_every_word: bool,
    pub(super) refuses_typos: bool,
    /// `None` if hits have no highlights.
    pub(super) snippet_bytes: Option<usize>,
}

/// What a query asks of one facet.
#[derive(Clone, Debug, Default)]
pub(super) struct FacetRequest {
    pub(super) field: Text,
    /// The starts of its ranges, if the caller has chosen them.
    pub(super) starts: Option<Vec<Value>>,
    pub(super) ignores_own_filter: bool,
}

impl RankOptions {
    pub(super) fn wants_counts(&self) -> bool {
        self.total || !self.facets.is_empty()
    }

    fn add_facet(&mut self, field: &str) {
        self.facets.push(FacetRequest {
            field: field.into(),
            ..FacetRequest::default()
        });
    }

    /// The facet of `field`, which is added if there is none.
    fn facet_of(&mut self, field: &str) -> &mut FacetRequest {
        let known = self.facets.iter().position(|facet| facet.field == field);
        let at = known.unwrap_or(self.facets.len());
        if known.is_none() {
            self.add_facet(field);
        }
        &mut self.facets[at]
    }
}

/// A request for a feed.
///
/// ```
/// # use ebbdb::{Filter, Retrieve};
/// let query = Retrieve::profile("trending")
///     .user("cy")
///     .unseen()
///     .filter(Filter::field("tags").is("jazz"))
///     .limit(20);
/// ```
#[derive(Clone, Debug)]
pub struct Retrieve {
    pub(super) common: CommonOptions,
    pub(super) options: RankOptions,
    /// The items that `related` is about, if any were given.
    pub(super) items: Option<Vec<Id>>,
    pub(super) kind: Option<Text>,
    pub(super) candidates: Option<Vec<Id>>,
    pub(super) allows_repeats: bool,
    pub(super) group_by: Option<Text>,
}

impl Retrieve {
    /// Ranks by a custom profile, or by one of these:
    ///
    /// | Profile | Order |
    /// |---|---|
    /// | `trending` | Decayed score of the positive kinds, less the negative |
    /// | `top` | The same with counts in a window |
    /// | `new` | Time of creation |
    /// | `hot`, `best`, `controversial` | By likes and dislikes |
    /// | `rising` | Recent signals against the item's own usual rate |
    /// | `following` | The newest from creators whom the user follows |
    /// | `shuffle` | Random, by seed |
    /// | `for_you` | Learned from everyone's signals, for this user |
    /// | `related` | Like one [`item`](Self::item), or like several [`items`](Self::items) |
    ///
    /// Some options are for some profiles only. Under any other, the page lists them in
    /// [`ignored`](crate::Page::ignored).
    pub fn profile(name: &str) -> Self {
        Self {
            common: CommonOptions::default(),
            options: RankOptions {
                profile: Some(name.into()),
                ..RankOptions::default()
            },
            items: None,
            kind: None,
            candidates: None,
            allows_repeats: false,
            group_by: None,
        }
    }

    /// Ranks as `profile` would if it were [defined](crate::Db::define_profile), and stores
    /// nothing. That is for trying a formula before saving it.
    pub fn unsaved_profile(profile: Profile) -> Self {
        let mut query = Self::profile(&profile.name);
        query.options.unsaved = Some(Box::new(profile));
        query
    }

    /// The item that `related` finds others like.
    #[must_use]
    pub fn item(self, item: impl Into<Id>) -> Self {
        self.items([item])
    }

    /// Up to 100 items that `related` finds others like, such as a basket or a playlist, in the
    /// order in which they were added. They take the place of any given earlier.
    ///
    /// An item that goes with several of them ranks above one that goes with one. None of them is
    /// returned, and unknown ids are left out.
    #[must_use]
    pub fn items(self, items: impl IntoIterator<Item = impl Into<Id>>) -> Self {
        Self {
            items: Some(items.into_iter().map(Into::into).collect()),
            ..self
        }
    }

    /// Limits `related` to what users did with one kind of signal. With a kind for purchases, it
    /// gives what the items' latest buyers also bought, and nothing else.
    #[must_use]
    pub fn kind(self, kind: &str) -> Self {
        Self {
            kind: Some(kind.into()),
            ..self
        }
    }

    /// Lets `for_you` return items that the user has had, for "play again" or "buy again". They are
    /// ranked among the new ones, with the user's own history of each.
    ///
    /// [`unseen`](Self::unseen) overrules it.
    #[must_use]
    pub fn allow_repeats(self) -> Self {
        Self {
            allows_repeats: true,
            ..self
        }
    }

    /// Ranks the values of a keyword or boolean field, or creators, in place of items. That gives
    /// trending topics with `"tags"`, and top creators with `"creator"`.
    ///
    /// A hit's id is a value, and its score is the sum over the items that have it and that the
    /// feed would hold. A tie goes to the smaller value, and a [`total`](Self::total) counts the
    /// values. The profile must rank by a formula that does not use `for_you()`, as `trending` and
    /// `top` do. Caps, discounts and pins have no effect.
    #[must_use]
    pub fn group_by(self, field: &str) -> Self {
        Self {
            group_by: Some(field.into()),
            ..self
        }
    }

    /// Ranks only these items. Unknown ids are left out.
    #[must_use]
    pub fn candidates(self, items: impl IntoIterator<Item = impl Into<Id>>) -> Self {
        Self {
            candidates: Some(items.into_iter().map(Into::into).collect()),
            ..self
        }
    }
}

/// A search by text, by vector, or by both.
///
/// Relevance leads, and live signals reorder matches that are about as good.
///
/// ```
/// # use ebbdb::Search;
/// let query = Search::text("modal jaz").user("cy").facet("tags");
/// ```
#[derive(Clone, Debug)]
pub struct Search {
    pub(super) common: CommonOptions,
    pub(super) options: RankOptions,
    pub(super) text: Option<String>,
    pub(super) text_options: TextOptions,
    pub(super) vector: Option<Vec<f32>>,
}

impl Search {
    fn new(text: Option<String>, vector: Option<Vec<f32>>) -> Self {
        Self {
            common: CommonOptions::default(),
            options: RankOptions::default(),
            text,
            text_options: TextOptions::default(),
            vector,
        }
    }

    /// Searches titles, texts, tags and any [searchable fields](crate::Schema::searchable). Any string
    /// is a query.
    ///
    /// Words in double quotes must appear as a phrase, and a word or a phrase with a minus before it
    /// must not appear. The last word may be unfinished, unless a space follows it.
    pub fn text(text: impl Into<String>) -> Self {
        Self::new(Some(text.into()), None)
    }

    /// Finds the items whose vectors are nearest.
    pub fn vector(vector: impl Into<Vec<f32>>) -> Self {
        Self::new(None, Some(vector.into()))
    }

    /// Searches both ways, and takes the mean of the two scores after scaling each from 0 to 1.
    /// The way whose best matches stand out more from its others counts for more.
    pub fn hybrid(text: impl Into<String>, vector: impl Into<Vec<f32>>) -> Self {
        Self::new(Some(text.into()), Some(vector.into()))
    }

    /// Leaves out the items that lack any of the words, other than stop words. In a hybrid search,
    /// that holds for those that the vector finds too.
    #[must_use]
    pub fn every_word(mut self) -> Self {
        self.text_options.needs_every_word = true;
        self
    }

    /// Gives each hit its [`highlights`](crate::Hit::highlights). Texts are read from disk.
    #[must_use]
    pub fn highlight(mut self) -> Self {
        self.text_options
            .snippet_bytes
            .get_or_insert(DEFAULT_SNIPPET_BYTES);
        self
    }

    /// Asks for highlights whose snippets have up to this many bytes: 200 by default, and at most
    /// 4,096. With 0, they have no snippets.
    #[must_use]
    pub fn snippet_bytes(mut self, bytes: usize) -> Self {
        self.text_options.snippet_bytes = Some(bytes);
        self
    }

    /// Orders the matches by this profile.
    ///
    /// With text alone, that gives the exact top of the items that have every word, followed by those
    /// that have one only as a typo or in a compound. If there are neither, any word will do.
    /// With a vector, `for_you`, `shuffle`, or a custom profile that uses `relevance` or
    /// `for_you()`, it orders the 500 most relevant, and then further rounds below them.
    #[must_use]
    pub fn profile(mut self, name: &str) -> Self {
        self.options.profile = Some(name.into());
        self.options.unsaved = None;
        self
    }

    /// Orders the matches as `profile` would if it were [defined](crate::Db::define_profile).
    #[must_use]
    pub fn unsaved_profile(self, profile: Profile) -> Self {
        let mut query = self.profile(&profile.name);
        query.options.unsaved = Some(Box::new(profile));
        query
    }
}

/// A request for completions of titles and tags, the most trending first.
///
/// If those leave room, the titles and tags in which a search would find every word follow them, in
/// the order of a search. So typos are forgiven.
#[derive(Clone, Debug)]
pub struct Suggest {
    pub(super) common: CommonOptions,
    #[cfg_attr(not(feature = "text"), allow(dead_code))]
    pub(super) prefix: String,
    pub(super) text_options: TextOptions,
}

impl Suggest {
    /// Completes what has been typed so far.
    pub fn prefix(prefix: impl Into<String>) -> Self {
        Self {
            common: CommonOptions::default(),
            prefix: prefix.into(),
            text_options: TextOptions::default(),
        }
    }
}

/// A request for a user's own signals, newest first: their history, or what they liked or saved.
///
/// Among signals with one time, the last to arrive comes first. It leaves out the signals whose items
/// a search would not show the user, such as those that are archived, hidden or blocked.
///
/// ```
/// # use ebbdb::History;
/// let query = History::of("bo").kind("like").fields(["price"]).limit(20);
/// ```
#[derive(Clone, Debug)]
pub struct History {
    pub(super) common: CommonOptions,
    pub(super) options: RankOptions,
    pub(super) kinds: Vec<Text>,
}

impl History {
    /// All of this user's signals that are [retained](crate::Builder::retention).
    pub fn of(user: impl Into<Id>) -> Self {
        Self {
            common: CommonOptions {
                user: Some(user.into()),
                ..CommonOptions::default()
            },
            options: RankOptions::default(),
            kinds: Vec::new(),
        }
    }

    /// Keeps to the signals of this kind, and of any kind given earlier.
    #[must_use]
    pub fn kind(mut self, kind: &str) -> Self {
        self.kinds.push(kind.into());
        self
    }
}

/// Gives each of the types the same builder methods.
macro_rules! setters {
    ([$($query:ident),+] $methods:tt) => {$( impl $query $methods )+};
}

setters!([Retrieve, Search, Suggest, History] {
    /// How many to return: 10 by default, and at most 1,000.
    #[must_use]
    pub fn limit(mut self, limit: usize) -> Self {
        self.common.limit = Some(limit);
        self
    }

    /// Sets the clock for decay, windows, age and expiry. It does not remove later events, which
    /// then count for more than their weight.
    #[must_use]
    pub fn at(mut self, time: impl Into<Timestamp>) -> Self {
        self.common.at = Some(time.into());
        self
    }

    /// Keeps only the items that pass `filter`, and any filter given earlier.
    #[must_use]
    pub fn filter(mut self, filter: Filter) -> Self {
        self.common.filter = Some(match self.common.filter {
            Some(earlier) => earlier.and(filter),
            None => filter,
        });
        self
    }

    /// Leaves out these items.
    #[must_use]
    pub fn exclude(mut self, items: impl IntoIterator<Item = impl Into<Id>>) -> Self {
        self.common.exclude.extend(items.into_iter().map(Into::into));
        self
    }

    /// How long the query may take before it returns what it has, in place of the database's
    /// setting.
    #[must_use]
    pub fn budget(mut self, budget: Duration) -> Self {
        self.common.budget = Some(budget);
        self
    }
});

setters!([Retrieve, Search, History] {
    /// Goes on after the page that returned this cursor. Only the limit, the time, the exclude
    /// list, the budget, `short_cursor`, and what the page is to carry besides its order may differ
    /// from that page's query.
    #[must_use]
    pub fn cursor(mut self, cursor: impl Into<String>) -> Self {
        self.options.cursor = Some(cursor.into());
        self
    }

    /// Gives each result these [fields](crate::Hit::fields) of its item, and any asked for earlier.
    ///
    /// They may also be `title`, `text`, `creator`, `tags`, `created_at`, `publish_at` and
    /// `expires_at`. A text is read from disk.
    #[must_use]
    pub fn fields(mut self, names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let names = names.into_iter().map(|name| Text::from(name.as_ref()));
        self.options.fields.extend(names);
        self
    }
});

setters!([Retrieve, Search, Suggest] {
    /// Who is asking. What they have hidden or blocked is left out.
    #[must_use]
    pub fn user(mut self, user: impl Into<Id>) -> Self {
        self.common.user = Some(user.into());
        self
    }

    /// The half-life of `trending` (24h by default), of `rising` (1h), and of the signals behind
    /// a search or a suggestion (30d). Some kind of signal must keep it.
    #[must_use]
    pub fn half_life(mut self, half_life: Duration) -> Self {
        self.common.half_life = Some(half_life);
        self
    }

    /// Leaves out every item on which the user has a signal.
    #[must_use]
    pub fn unseen(mut self) -> Self {
        self.common.unseen = true;
        self
    }

    /// Keeps only the items on which the user has a signal of this kind, such as those that they
    /// have saved. `for_you` then takes them as [repeats](Retrieve::allow_repeats).
    #[must_use]
    pub fn with_signal(mut self, kind: &str) -> Self {
        self.common.with_signal = Some(kind.into());
        self
    }

    /// Counts only the signals of this cohort's members, in the score and in the filter. `for_you`
    /// takes the cohort's trends in place of those of the user's own cohorts.
    #[must_use]
    pub fn cohort(mut self, name: &str) -> Self {
        self.common.cohort = Some(name.into());
        self
    }
});

setters!([Search, Suggest] {
    /// Whether typos are forgiven, as they are by default: one in a word of five letters, and two in
    /// a word of eight. Words with digits have none.
    #[must_use]
    pub fn typos(mut self, on: bool) -> Self {
        self.text_options.refuses_typos = !on;
        self
    }
});

setters!([Retrieve, Search] {
    /// The window whose signals `top`, `hot`, `best` and `controversial` count: all time by
    /// default.
    #[must_use]
    pub fn window(mut self, window: Window) -> Self {
        self.options.window = Some(window);
        self
    }

    /// The seed of `shuffle`, and of exploration in `for_you`.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.options.seed = seed;
        self
    }

    /// Gives a value to a custom profile's `param(name, default)`, for this query alone. So one
    /// profile can serve both arms of an A/B test.
    #[must_use]
    pub fn param(mut self, name: &str, value: f64) -> Self {
        let parameters = &mut self.options.parameters;
        match parameters.binary_search_by(|(given, _)| given.as_str().cmp(name)) {
            Ok(at) => parameters[at].1 = value,
            Err(at) => parameters.insert(at, (name.into(), value)),
        }
        self
    }

    /// Returns at most this many items of one creator, over all pages.
    #[must_use]
    pub fn max_per_creator(self, most: usize) -> Self {
        self.max_per("creator", most)
    }

    /// Returns at most this many items with one value of `field`, over all pages.
    #[must_use]
    pub fn max_per(mut self, field: &str, most: usize) -> Self {
        self.options.caps.retain(|(capped, _)| capped != field);
        self.options.caps.push((field.into(), most));
        self
    }

    /// Marks down a creator's later items: the k-th, from 0, counts 0.75 × 0.5^k + 0.25.
    #[must_use]
    pub fn creator_discount(mut self, on: bool) -> Self {
        self.options.creator_discount = Some(on);
        self
    }

    /// Maximal marginal relevance: an item counts 1 − `strength` × its greatest similarity to one
    /// before it, by vector, or else by tags. The strength is from 0, which is off, to below 1.
    #[must_use]
    pub fn mmr(mut self, strength: f64) -> Self {
        self.options.mmr = strength;
        self
    }

    /// Keeps the page's cursor within 1,000 characters, for use in a URL.
    ///
    /// A cursor lists the items served so far, at two or three characters each. One that would be
    /// longer than the limit stays in this `Db`'s memory, and the page gets its name. That name
    /// gives [`Error::Cursor`](crate::Error::Cursor) after a restart, on another replica, or once 8
    /// to 16 MiB of later cursors have been kept.
    #[must_use]
    pub fn short_cursor(mut self) -> Self {
        self.options.short_cursor = true;
        self
    }

    /// Also counts all the results, for the page's [`total`](crate::Page::total).
    ///
    /// In a search, every item that has a vector matches a vector, however distant it is.
    #[must_use]
    pub fn total(mut self) -> Self {
        self.options.total = true;
        self
    }

    /// Also counts all the results by the values of a field, by `creator` or by `created_at`.
    ///
    /// Numbers and times are counted in about ten ranges of one round width. A count is the
    /// [`total`](Self::total) of the query when it is filtered on that value or range.
    #[must_use]
    pub fn facet(mut self, field: &str) -> Self {
        self.options.add_facet(field);
        self
    }

    /// Has the facet of a number or a time count in ranges that begin at up to 100 `starts`, which
    /// must rise. It asks for that facet if the query has not.
    #[must_use]
    pub fn facet_ranges(
        mut self,
        field: &str,
        starts: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        let starts = starts.into_iter().map(Into::into).collect();
        self.options.facet_of(field).starts = Some(starts);
        self
    }

    /// Has a facet count as if the query's filter had no conditions on its field, so that a list of
    /// checkboxes keeps the values that are not ticked. It asks for that facet if the query has not.
    ///
    /// Those conditions are the ones that are joined to the rest by `and`, and name no other field.
    /// A profile's filter always holds.
    #[must_use]
    pub fn facet_ignoring_own_filter(mut self, field: &str) -> Self {
        self.options.facet_of(field).ignores_own_filter = true;
        self
    }

    /// Gives each hit the terms that add up to its score, and the page its
    /// [`plan`](crate::Page::plan).
    #[must_use]
    pub fn explain(mut self) -> Self {
        self.options.explain = true;
        self
    }
});
