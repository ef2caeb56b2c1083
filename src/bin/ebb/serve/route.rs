//! A route: what answers it, and how the OpenAPI document describes it. One function makes both
//! from the same types, so they cannot drift apart.

use super::access::Right;
use super::app::App;
use super::body::check_shape;
use super::changes::Sort;
use super::error::{ApiError, Result};
use super::limits::{QUERY_BYTES, WRITE_BYTES};
use super::log::Applied;
use super::options::OptionReader;
use crate::output;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;

pub(super) type Describe = fn(&mut SchemaGenerator) -> Schema;
/// Gives the text of the answer to a body.
pub(super) type Answer = Arc<dyn Fn(&App, &str) -> Result<String> + Send + Sync>;

/// Each has threads of its own, so that slow work of one sort never holds up another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Queries,
    /// Changes of schema, erasures, flushes and backups, which may take minutes.
    Upkeep,
    /// What must be answered even when the others are full.
    Status,
}

pub(super) enum Work {
    Write(Sort),
    Blocking(Lane, Answer),
}

pub(super) struct Route {
    /// What generated clients call it.
    pub(super) name: &'static str,
    pub(super) path: &'static str,
    pub(super) summary: &'static str,
    pub(super) needs: Right,
    /// A route with a body is a POST, and any other a GET.
    pub(super) body: Option<Describe>,
    /// `None` if it answers with plain text.
    pub(super) answer: Option<Describe>,
    pub(super) work: Work,
}

/// The start of a [`Route`], which has the same fields.
pub(super) struct Heading {
    name: &'static str,
    path: &'static str,
    summary: &'static str,
}

pub(super) fn route(path: &'static str, name: &'static str, summary: &'static str) -> Heading {
    Heading {
        name,
        path,
        summary,
    }
}

/// An answer's text. It ends its line, as the command's does.
pub(super) fn json_line(answer: &impl Serialize) -> Result<String> {
    Ok(output::json_text(answer).map_err(ApiError::internal)? + "\n")
}

impl Heading {
    fn route(self, needs: Right, work: Work) -> Route {
        let Self {
            name,
            path,
            summary,
        } = self;
        Route {
            name,
            path,
            summary,
            needs,
            body: None,
            answer: None,
            work,
        }
    }

    fn blocking<A: Serialize + JsonSchema>(
        self,
        lane: Lane,
        answer: impl Fn(&App, &str) -> Result<A> + Send + Sync + 'static,
    ) -> Route {
        let needs = if lane == Lane::Upkeep {
            Right::Write
        } else {
            Right::Read
        };
        let answer = Arc::new(move |app: &App, body: &str| json_line(&answer(app, body)?));
        Route {
            answer: Some(SchemaGenerator::subschema_for::<A>),
            ..self.route(needs, Work::Blocking(lane, answer))
        }
    }

    /// It takes an array of `Element`s, which are of this `sort`.
    pub(super) fn writes<Element: JsonSchema>(self, sort: Sort) -> Route {
        Route {
            body: Some(SchemaGenerator::subschema_for::<Vec<Element>>),
            answer: Some(SchemaGenerator::subschema_for::<Applied>),
            ..self.route(Right::Write, Work::Write(sort))
        }
    }

    /// It takes a `Body`, which `write` reads for itself and may be slow to write.
    pub(super) fn writes_slowly<Body: JsonSchema>(
        self,
        write: fn(&App, &str) -> Result<Applied>,
    ) -> Route {
        Route {
            body: Some(SchemaGenerator::subschema_for::<Body>),
            ..self.blocking(Lane::Upkeep, write)
        }
    }

    /// It takes an object of options.
    pub(super) fn takes<Options, A>(
        self,
        lane: Lane,
        answer: fn(&App, Options) -> Result<A>,
    ) -> Route
    where
        Options: DeserializeOwned + JsonSchema + 'static,
        A: Serialize + JsonSchema + 'static,
    {
        let reader = OptionReader::<Options>::new();
        let answer = move |app: &App, body: &str| {
            check_shape(body)?;
            answer(app, reader.read(body)?)
        };
        Route {
            body: Some(SchemaGenerator::subschema_for::<Options>),
            ..self.blocking(lane, answer)
        }
    }

    pub(super) fn gets<A: Serialize + JsonSchema + 'static>(
        self,
        lane: Lane,
        answer: fn(&App) -> Result<A>,
    ) -> Route {
        self.blocking(lane, move |app, _| answer(app))
    }

    pub(super) fn gets_text(self, lane: Lane, answer: fn(&App) -> String) -> Route {
        let answer = Arc::new(move |app: &App, _: &str| Ok(answer(app)));
        self.route(Right::Read, Work::Blocking(lane, answer))
    }
}

impl Route {
    pub(super) fn without_token(self) -> Self {
        Self {
            needs: Right::None,
            ..self
        }
    }

    /// Whether it can be made to wait for an earlier write.
    pub(super) fn takes_position(&self) -> bool {
        !matches!(self.work, Work::Blocking(Lane::Status, _))
    }

    pub(super) fn body_limit(&self) -> usize {
        match self.work {
            Work::Write(_) => WRITE_BYTES,
            Work::Blocking(..) => QUERY_BYTES,
        }
    }
}
