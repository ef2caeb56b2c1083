//! The read path: candidates, hard filters, score, diversity, page.

mod context;
mod cursor;
mod diversity;
mod evaluator;
mod filters;
mod ignored;
mod lanes;
mod narrow;
mod page;
mod page_builder;
mod profiles;
mod request;
mod retrieve;
mod search;
mod stream;
#[cfg(feature = "text")]
mod suggest;

pub use page::{Contribution, Facet, Hit, Page, Partial, Stage, Suggestion};
pub use request::{Retrieve, Search, Suggest};

pub(crate) use context::QueryRunner;

#[cfg(not(feature = "text"))]
impl QueryRunner<'_> {
    pub(crate) fn suggest(self, query: &Suggest) -> crate::model::Result<Page<Suggestion>> {
        self.run(&query.common, |_| {
            Err(crate::model::Error::invalid(
                "query",
                "this build cannot suggest; enable the `text` feature",
            ))
        })
    }
}
