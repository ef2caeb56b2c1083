//! The read path: candidates, hard filters, score, diversity, page.

mod assemble;
mod context;
mod cursor;
mod diversity;
mod ignored;
mod lanes;
mod narrow;
mod page;
mod profiles;
mod program;
mod request;
mod retrieve;
mod search;
mod sieve;
mod stream;
#[cfg(feature = "text")]
mod suggest;

pub use page::{Contribution, Facet, Hit, Page, Partial, Stage, Suggestion};
pub use request::{Retrieve, Search, Suggest};

pub(crate) use context::Reader;

#[cfg(not(feature = "text"))]
impl Reader<'_> {
    pub(crate) fn suggest(self, query: &Suggest) -> crate::model::Result<Page<Suggestion>> {
        self.run(&query.audience, |_| {
            Err(crate::model::Error::invalid(
                "query",
                "this build cannot suggest; enable the `text` feature",
            ))
        })
    }
}
