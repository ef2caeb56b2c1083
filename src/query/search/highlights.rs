//! The highlights of one hit.

use crate::index::text::{TextQuery, texts_of};
use crate::model::{ItemOrd, ItemPart, TAGS};
use crate::query::Highlight;
use crate::query::context::QueryContext;
use std::ops::Range;

/// The title, a snippet of up to `snippet_bytes` of the text, and the values of other parts that match.
pub(super) fn of(
    context: &QueryContext<'_>,
    query: &TextQuery,
    item: ItemOrd,
    snippet_bytes: usize,
) -> Vec<Highlight> {
    let QueryContext { state, guard, .. } = context;
    let registry = &context.layout.registry;
    let weights = registry.settings.text_weights();
    let Some(metadata) = state.items.get_metadata(item, guard) else {
        return Vec::new();
    };
    let highlight = |field: &str, weight: u8, whole: &str, shown: Range<usize>| {
        let text = &whole[shown.clone()];
        Highlight {
            field: field.to_owned(),
            text: text.to_owned(),
            // A part with no weight is not searched.
            ranges: if weight > 0 {
                query.highlights(text)
            } else {
                Vec::new()
            },
            start: shown.start,
            has_more: !whole[shown.end..].trim_start().is_empty(),
        }
    };

    let mut highlights = Vec::new();
    if let Some(title) = &metadata.title {
        highlights.push(highlight("title", weights.title, title, 0..title.len()));
    }
    if metadata.has_text && snippet_bytes > 0 && !context.check_time() {
        let body = guard.record(state.bodies.get(item));
        if let Some(text) = body.as_ref().and_then(|body| body.text()) {
            let shown = query.snippet(text, snippet_bytes, || context.check_time());
            highlights.push(highlight("text", weights.text, text, shown));
        }
    }
    let tags = ("tags", ItemPart::Field(TAGS), weights.tags);
    let fields = registry
        .searched
        .iter()
        .map(|it| (it.name.as_str(), it.part, it.weight));
    for (name, part, weight) in std::iter::once(tags).chain(fields) {
        let values = texts_of(part, &metadata, state, guard);
        let all = values
            .iter()
            .take_while(|_| !context.out_of_time())
            .map(|value| highlight(name, weight, value, 0..value.len()));
        highlights.extend(all.filter(|it| !it.ranges.is_empty()));
    }
    highlights
}
