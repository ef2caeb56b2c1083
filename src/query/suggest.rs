//! Answering `suggest`.

use super::context::{QueryContext, QueryRunner};
use super::evaluator::ScoreEvaluator;
use super::facets::Counts;
use super::filters::{FilterRules, HardFilters};
use super::search::{HALF_LIFE, TextMatches};
use super::stream::{Among, Ranked, Request};
use super::{Page, Partial, Stage, Suggest, Suggestion};
use crate::index::text::{Purpose, SuggestionSource, TypedPrefix};
use crate::index::{FieldKey, SearchIndex};
use crate::model::{ItemBitmap, ItemMask, ItemOrd, Result, TAGS, limits};
use crate::state::{ColumnKey, DecayScale, Metadata};

/// When more than one item in this many matches, walking down the rank order finds them sooner.
const COMMON: u32 = 24;
/// Up to this many matches are ranked directly, however small the catalogue.
const FEW: u64 = 64;
/// Up to this many matches, a bitmap of them is quicker to make than a mask.
const MOST_IN_BITMAP: usize = if cfg!(test) { 8 } else { 512 };
/// How many matching items are looked at for each suggestion wanted, before the tags themselves
/// are.
const LOOKED_AT: usize = 8;
/// How many more items than a page has are read, for the titles and tags that need a guess.
const SPARE_GUESSES: usize = 16;

impl QueryRunner<'_> {
    pub(crate) fn suggest(self, query: &Suggest) -> Result<Page<Suggestion>> {
        self.run(&query.common, |context| suggest(context, query))
    }
}

fn suggest(context: &QueryContext<'_>, query: &Suggest) -> Result<Page<Suggestion>> {
    let filters = &HardFilters::new(context, &query.common, FilterRules::default())?;
    let prefix = &query.prefix[..query.prefix.floor_char_boundary(limits::TITLE_BYTES)];
    if context.indexes.text.is_incomplete() {
        context.note(Partial::Indexing);
    }
    let half_life = context.half_life.unwrap_or(HALF_LIFE);
    let keys = ScoreEvaluator::column(context, ColumnKey::net_decayed(half_life, context.scope))?;

    context.begin(Stage::Scoring);
    let mut suggester = Suggester {
        filters,
        keys: &keys,
        decay: DecayScale::new(half_life, context.now),
        found: Vec::new(),
        texts: Default::default(),
    };
    if let Some(typed) = &TypedPrefix::new(prefix) {
        suggester.add_from(typed, SuggestionSource::Tags)?;
        suggester.add_from(typed, SuggestionSource::Titles)?;
    }
    suggester.found.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    if suggester.found.len() < context.limit {
        suggester.add_guesses(&TextMatches::read(
            filters,
            prefix,
            &query.text_options,
            Purpose::Suggestions,
        )?)?;
    }

    let mut found = suggester.found;
    found.truncate(context.limit);
    let suggestions = found
        .into_iter()
        .map(|(_, suggestion)| suggestion)
        .collect();
    Ok(context.page(suggestions, None, Counts::default()))
}

/// Gathers the best completions of one prefix.
struct Suggester<'s, 'a> {
    filters: &'s HardFilters<'a>,
    /// The keys of the decayed scores that items are ranked by.
    keys: &'s ScoreEvaluator<'a>,
    decay: DecayScale,
    /// Each suggestion, after the key of its item.
    found: Vec<(f64, Suggestion)>,
    /// The texts of those, so that none comes twice.
    texts: foldhash::HashSet<String>,
}

impl Suggester<'_, '_> {
    /// Adds about a page of the best tags, or of the best titles.
    fn add_from(&mut self, typed: &TypedPrefix, source: SuggestionSource) -> Result<()> {
        let context = self.filters.context;
        let items = &context.state.items;
        let most_to_rank = u64::from(items.ids.len() / COMMON).max(FEW);
        let text = &context.indexes.text;
        let few;
        let mut many;
        let request = Request::top(self.filters, self.keys, context.limit);
        let request = match text.completions(typed, source, most_to_rank)? {
            Some(mut matching) if matching.len() <= MOST_IN_BITMAP => {
                matching.sort_unstable();
                few = ItemBitmap::of_sorted(&matching);
                request.among(Among::Bitmap(&few))
            }
            Some(matching) => {
                many = ItemMask::empty(self.filters.items);
                many.extend(matching);
                request.among(Among::Mask(&many))
            }
            None => Request {
                wanted: context.limit * COMMON as usize,
                ..request
            },
        };

        let found_before = self.found.len();
        let mut looked_at = 0;
        for ranked in request.stream() {
            // The index may be behind, so the item's own texts decide.
            let completes =
                |text: &str, _: &Metadata| typed.is_completed_by(text).then(|| text.to_owned());
            let completions = self.judge_texts(ranked.item, source, completes);
            if completions.is_empty() {
                continue;
            }
            for text in completions {
                self.add(ranked, text, source);
            }
            looked_at += 1;
            if self.found.len() - found_before >= context.limit {
                break;
            }
            if source == SuggestionSource::Tags && looked_at >= context.limit * LOOKED_AT {
                return self.add_each_tag(typed);
            }
        }
        Ok(())
    }

    /// What `judge` makes of each of an item's tags, or of its title.
    fn judge_texts<T>(
        &self,
        item: ItemOrd,
        source: SuggestionSource,
        judge: impl Fn(&str, &Metadata) -> Option<T>,
    ) -> Vec<T> {
        let context = self.filters.context;
        let judged = |metadata: &Metadata| match source {
            SuggestionSource::Tags => {
                let tags = metadata.fields().keywords(TAGS);
                tags.filter_map(|tag| judge(std::str::from_utf8(tag).ok()?, metadata))
                    .collect()
            }
            SuggestionSource::Titles => {
                Vec::from_iter(metadata.title.as_deref().and_then(|it| judge(it, metadata)))
            }
        };
        let items = &context.state.items;
        items
            .metadata(item, context.guard, judged)
            .unwrap_or_default()
    }

    /// Adds the titles and tags that a search would find every word in, in a search's order.
    fn add_guesses(&mut self, matches: &TextMatches) -> Result<()> {
        let count = self.filters.context.limit + SPARE_GUESSES;
        let mut guesses = Vec::new();
        for source in [SuggestionSource::Tags, SuggestionSource::Titles] {
            for (item, lift) in matches.likeliest_in(self.filters, source, count)? {
                let scored = |text: &str, metadata: &Metadata| {
                    if self.filters.context.out_of_time() {
                        return None;
                    }
                    let score = matches.score_of(self.filters.context, text, metadata)? * lift;
                    Some((score, item, text.to_owned(), source))
                };
                guesses.extend(self.judge_texts(item, source, scored));
            }
        }
        guesses.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.2.cmp(&b.2)));
        for (_, item, text, source) in guesses {
            let key = self.keys.score(item);
            self.add(Ranked { item, key }, text, source);
        }
        Ok(())
    }

    /// Finds the best item of each matching tag. That is quicker when a few tags are on all the
    /// leading items.
    fn add_each_tag(&mut self, typed: &TypedPrefix) -> Result<()> {
        let context = self.filters.context;
        let postings = context.postings(FieldKey::Field(TAGS))?;
        let mut tags = postings.matching(|tag| typed.is_completed_by(tag));
        tags.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        for (tag, tagged) in tags {
            if context.has_expired() {
                break;
            }
            let request = Request::top(self.filters, self.keys, 1).among(Among::Bitmap(&tagged));
            if let Some(best) = request.stream().next() {
                self.add(best, tag, SuggestionSource::Tags);
            }
        }
        Ok(())
    }

    fn add(&mut self, ranked: Ranked, text: String, source: SuggestionSource) {
        let context = self.filters.context;
        let Some(item) = context
            .state
            .items
            .id_as_of(ranked.item, context.end, context.guard)
        else {
            return;
        };
        if self.texts.insert(text.clone()) {
            let suggestion = Suggestion {
                text,
                is_tag: source == SuggestionSource::Tags,
                item,
                score: self.decay.read(ranked.key),
            };
            self.found.push((ranked.key, suggestion));
        }
    }
}
