//! What any page has beside its results.

use ebbdb::{Partial, Stage};
use serde::Serialize;

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(super) struct Status {
    /// Pass it back for the next page. It is null on the last.
    cursor: Option<String>,
    /// Whether nothing was left out for want of time or room.
    complete: bool,
    /// Why it is not complete: limit_clamped, depth_reached, out_of_time, load, indexing,
    /// retention, or a reason that a later release adds.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    partial: Vec<&'static str>,
    /// The stages that an incomplete page finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    finished: Option<Vec<&'static str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    plan: Option<Plan>,
    /// The options that had no effect.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ignored: Vec<&'static str>,
    /// The number of results on all pages.
    #[serde(skip_serializing_if = "Option::is_none")]
    total: Option<u64>,
}

/// How the results were found.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Plan {
    methods: Vec<&'static str>,
    examined: u64,
}

fn reason_code(reason: Partial) -> &'static str {
    match reason {
        Partial::LimitClamped => "limit_clamped",
        Partial::DepthReached => "depth_reached",
        Partial::OutOfTime(_) => "out_of_time",
        Partial::Load => "load",
        Partial::Indexing => "indexing",
        Partial::Retention => "retention",
        _ => "other",
    }
}

fn stage_name(stage: Stage) -> &'static str {
    match stage {
        Stage::Candidates => "candidates",
        Stage::Facets => "facets",
        Stage::Scoring => "scoring",
        Stage::Diversity => "diversity",
        _ => "other",
    }
}

impl Status {
    pub(super) fn of<T>(page: &ebbdb::Page<T>) -> Self {
        let stages = || page.finished_stages().into_iter().map(stage_name).collect();
        let plan = page.plan.as_ref().map(|plan| Plan {
            methods: plan.methods.clone(),
            examined: plan.examined,
        });
        Self {
            cursor: page.cursor.clone(),
            complete: page.is_complete(),
            partial: page.partial.iter().copied().map(reason_code).collect(),
            finished: (!page.is_complete()).then(stages),
            plan,
            ignored: page.ignored.clone(),
            total: page.total,
        }
    }
}
