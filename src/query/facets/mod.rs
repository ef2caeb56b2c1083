//! Counting all of a query's results: their total, and how many have each value of a field.

mod ranges;
mod values;

pub(super) use values::with_value;

use super::context::QueryContext;
use super::filters::HardFilters;
use super::request::{CommonOptions, FacetRequest, RankOptions};
use super::{Facet, Stage};
use crate::index::{FieldKey, TermColumn};
use crate::model::{Error, FieldType, ItemMask, Registry, Result, limits};

/// What a page says of all the results.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) facets: Vec<Facet>,
    pub(super) total: Option<u64>,
}

/// Gives exactly the items that a query could return under some hard filters, before any caps.
pub(super) type Results<'r, 'a> = &'r dyn Fn(&HardFilters<'a>) -> Result<ItemMask>;

/// The index key and the type of something that items can be counted or grouped by.
pub(super) fn key_of(name: &str, registry: &Registry) -> Result<(FieldKey, FieldType)> {
    Ok(match name {
        "creator" => (FieldKey::Creator, FieldType::Keyword),
        "created_at" => (FieldKey::StatedCreation, FieldType::Time),
        _ => {
            let (field, field_type) = registry.field(name)?;
            (FieldKey::Field(field), field_type)
        }
    })
}

/// A facet that is being counted.
struct Faceted<'q> {
    request: &'q FacetRequest,
    key: FieldKey,
    field_type: FieldType,
    facet: Facet,
}

impl<'q> Faceted<'q> {
    /// Checks the request, and builds the index that it needs.
    fn new(context: &QueryContext<'_>, request: &'q FacetRequest) -> Result<Self> {
        let (key, field_type) = key_of(&request.field, &context.layout.registry)?;
        ranges::check_starts(request, field_type)?;
        if field_type.has_order() {
            context.numbers(key)?;
        } else {
            context.term_column(key)?;
        }
        Ok(Self {
            request,
            key,
            field_type,
            facet: Facet::empty(&request.field),
        })
    }
}

/// Counts what the query asks for, if anything.
pub(super) fn count<'a>(
    filters: &HardFilters<'a>,
    common: &CommonOptions,
    options: &RankOptions,
    results: Results<'_, 'a>,
) -> Result<Counts> {
    if !options.wants_counts() {
        return Ok(Counts::default());
    }
    Error::bound("the number of facets", options.facets.len(), limits::FACETS)?;
    let context = filters.context;
    let mut all = Vec::with_capacity(options.facets.len());
    for request in &options.facets {
        all.push(Faceted::new(context, request)?);
    }

    context.begin(Stage::Facets);
    let items = results(filters)?;
    let total = (options.total && !context.has_expired()).then(|| items.len());
    let mut of_results = Vec::new();
    for faceted in &mut all {
        let mut wider = None;
        if faceted.request.ignores_own_filter {
            wider = filters.ignoring(common, faceted.key)?;
        }
        match wider {
            Some(wider) => count_each(context, vec![faceted], &results(&wider)?)?,
            None => of_results.push(faceted),
        }
    }
    count_each(context, of_results, &items)?;
    let facets = all.into_iter().map(|faceted| faceted.facet).collect();
    Ok(Counts { facets, total })
}

/// Counts `items` for each of some facets.
fn count_each(
    context: &QueryContext<'_>,
    facets: Vec<&mut Faceted<'_>>,
    items: &ItemMask,
) -> Result<()> {
    let has_all = !context.has_expired();
    let mut by_value = Vec::new();
    let mut columns = Vec::new();
    for faceted in facets {
        faceted.facet.is_exact = has_all;
        if faceted.field_type.has_order() {
            ranges::fill(faceted, context, items)?;
        } else {
            columns.push(context.term_column(faceted.key)?);
            by_value.push(faceted);
        }
    }
    if columns.is_empty() {
        return Ok(());
    }
    let counts = TermColumn::count(columns.into_iter(), items, || !context.check_time());
    for (faceted, counts) in by_value.into_iter().zip(&counts) {
        values::fill(&mut faceted.facet, context, faceted.key, counts);
    }
    Ok(())
}
