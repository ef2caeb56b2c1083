//! A text search whose profile has no use for relevance, which is ranked as a feed of its matches.

use super::matches::Matches;
use crate::model::{Measure, Result};
use crate::query::assemble::{Assembly, Ranking};
use crate::query::profiles::Scorer;
use crate::query::program::Program;
use crate::query::sieve::Sieve;
use crate::query::stream::Top;
use crate::query::{Page, Search};
use crate::state::{ColumnKey, Scope};
use roaring::RoaringBitmap;

/// Whether `scorer` can give the exact top of any set of matches.
pub(super) fn suits(scorer: &Scorer<'_, '_>, query: &Search) -> bool {
    query.vector.is_none()
        && match scorer {
            Scorer::Formula(program, _) => !program.reads_relevance(),
            other => matches!(other, Scorer::Decayed(..) | Scorer::Created),
        }
}

pub(super) fn page<'a>(
    sieve: &Sieve<'a>,
    query: &Search,
    (assembly, scorer): (Assembly<'_, 'a>, &Scorer<'_, 'a>),
    mut matches: Matches<'_, 'a>,
) -> Result<Page> {
    // Nothing would put an item with one of the words below an item with them all.
    matches.require_every_word()?;
    let mut items = RoaringBitmap::new();
    matches.each_by_text(|item| _ = items.insert(item))?;
    if let Some(within) = sieve.within() {
        items &= within;
    }
    let facets = super::facets::count(sieve, &query.facets, &matches)?;
    let created;
    let program = match scorer {
        Scorer::Formula(program, _) | Scorer::Decayed(program, ..) => program,
        _ => {
            created = Program::column(
                sieve.context,
                ColumnKey::Measure(Measure::Created, Scope::ALL),
            )?;
            &created
        }
    };
    let ranking = Ranking {
        stream: &mut Top::within(sieve, program, assembly.wanted(), Some(&items)),
        scale: scorer.scale(sieve),
        key_of: &|item| scorer.key(sieve, item, 0.0),
        explain: &|item| scorer.explain(sieve, item, 0.0),
        exploration: None,
    };
    Ok(assembly.page(ranking, facets))
}
