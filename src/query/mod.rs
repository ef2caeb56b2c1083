//! The read path. A profile gives a stream of candidates in rank order, the hard filters refuse
//! some, and the page builder applies diversity and fills the page.

mod context;
mod cursor;
mod diversity;
mod evaluator;
mod exclusions;
mod facets;
mod fields;
mod filters;
mod followers;
mod groups;
mod history;
mod ignored;
mod lanes;

mod page;
mod page_builder;
mod profiles;
mod ranking;
mod request;
mod retrieve;
mod search;
mod stream;
#[cfg(feature = "text")]
mod suggest;
mod trace;

pub use page::{
    Contribution, Event, Facet, Highlight, Hit, Page, Partial, QueryPlan, Stage, Suggestion,
};
pub use request::{History, Retrieve, Search, Suggest};

pub(crate) use context::QueryRunner;
pub(crate) use cursor::CursorShelf;
#[cfg(test)]
pub(crate) use stream::{Forced, with_plan};

#[cfg(not(feature = "text"))]
impl QueryRunner<'_> {
    pub(crate) fn suggest(self, query: &Suggest) -> crate::model::Result<Page<Suggestion>> {
        self.run(&query.common, |_| {
            let problem = "this build cannot suggest; enable the `text` feature";
            Err(crate::model::Error::invalid("query", problem))
        })
    }
}
