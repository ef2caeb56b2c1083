//! Answering `suggest`.

use super::context::{QueryContext, QueryRunner};
use super::evaluator::ScoreEvaluator;
use super::filters::{FilterRules, HardFilters};
use super::search::HALF_LIFE;
use super::stream::{Ranked, TopKSearch};
use super::{Page, Partial, Stage, Suggest, Suggestion};
use crate::index::text::{SuggestionSource, TypedPrefix};
use crate::index::{PostingsKey, SearchIndex};
use crate::model::{KindSet, Measure, Result, TAGS, limits};
use crate::state::{ColumnKey, DecayScale, Metadata};

/// When more than one item in this many matches, walking down the rank order finds them sooner.
const COMMON: u32 = 24;
/// Matching items looked at for each suggestion wanted, before the tags themselves are.
const LOOKED_AT: usize = 8;

impl QueryRunner<'_> {
    pub(crate) fn suggest(self, query: &Suggest) -> Result<Page<Suggestion>> {
        self.run(&query.common, |context| suggest(context, query))
    }
}

fn suggest(context: &QueryContext<'_>, query: &Suggest) -> Result<Page<Suggestion>> {
    let filters = &HardFilters::new(context, &query.common, FilterRules::default())?;
    let items = &context.state.items;
    let Some(typed) =
        TypedPrefix::new(&query.prefix[..query.prefix.floor_char_boundary(limits::TITLE_BYTES)])
    else {
        return Ok(context.page(Vec::new(), None, Vec::new()));
    };
    if context.indexes.text.is_behind() {
        context.note(Partial::Indexing);
    }
    let half_life = context.half_life.unwrap_or(HALF_LIFE);
    let keys = ScoreEvaluator::column(
        context,
        ColumnKey::Measure(Measure::Decayed(KindSet::Net, half_life), context.scope),
    )?;
    context.begin(Stage::Scoring);
    let mut found = Vec::new();
    let mut known = foldhash::HashSet::default();
    let decay = DecayScale::new(half_life, context.now);
    let mut note =
        |found: &mut Vec<(f64, Suggestion)>, ranked: Ranked, text: String, of: SuggestionSource| {
            if let Some(row) = items
                .ids
                .entry(ranked.item)
                .filter(|_| known.insert(text.clone()))
            {
                let is_tag = of == SuggestionSource::Tags;
                let score = decay.read(ranked.key);
                found.push((
                    ranked.key,
                    Suggestion {
                        text,
                        is_tag,
                        item: row.id.clone(),
                        score,
                    },
                ));
            }
        };
    for of in [SuggestionSource::Tags, SuggestionSource::Titles] {
        let stream = match context.indexes.text.completions(
            &typed,
            of,
            u64::from(items.ids.len() / COMMON).max(64),
        )? {
            Some(matching) => TopKSearch::among(filters, &keys, matching.into_iter()),
            None => TopKSearch::new(filters, &keys, context.limit * COMMON as usize),
        };
        // The index may be behind, so the item's own words decide.
        let completions = |metadata: &Metadata| -> Vec<String> {
            let tags = metadata
                .fields()
                .keywords(TAGS)
                .filter(|_| of == SuggestionSource::Tags)
                .filter_map(|tag| std::str::from_utf8(tag).ok());
            tags.chain(
                metadata
                    .title
                    .as_deref()
                    .filter(|_| of == SuggestionSource::Titles),
            )
            .filter(|text| typed.is_completed_by(text))
            .map(str::to_owned)
            .collect()
        };
        let matching = stream.filter_map(|ranked| {
            Some((
                ranked,
                items
                    .metadata(ranked.item, context.guard, |metadata| completions(metadata))
                    .filter(|texts| !texts.is_empty())?,
            ))
        });
        let before = found.len();
        let mut looked_at = 0;
        for (ranked, texts) in matching {
            for text in texts {
                note(&mut found, ranked, text, of);
            }
            looked_at += 1;
            if found.len() - before >= context.limit {
                break;
            } else if of == SuggestionSource::Tags && looked_at >= context.limit * LOOKED_AT {
                // A few tags are on all the leading items, so each of the others is asked for its
                // own best.
                let mut tags = context
                    .postings(PostingsKey::Field(TAGS))?
                    .matching(|tag| typed.is_completed_by(tag));
                tags.sort_unstable_by(|a, b| a.0.cmp(&b.0));
                for (tag, tagged) in tags.into_iter().take_while(|_| !context.has_expired()) {
                    for best in TopKSearch::within(filters, &keys, 1, Some(&tagged)).take(1) {
                        note(&mut found, best, tag.clone(), of);
                    }
                }
                break;
            }
        }
    }
    found.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(context.page(
        found
            .into_iter()
            .take(context.limit)
            .map(|(_, suggestion)| suggestion)
            .collect(),
        None,
        Vec::new(),
    ))
}
