//! The OpenAPI document, made from the routes and their types.

use super::access::Right;
use super::error::Failure;
use super::route::Route;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

/// The header with which a request waits for a write.
pub(super) const MIN_POSITION: &str = "Ebb-Min-Position";

const DESCRIPTION: &str = "Ranks content by live signals. A write is all or nothing, and is \
    answered when it is durable. An id may be sent as a string or an integer, and comes back as a \
    string.";

const FAILURES: [(&str, &str); 10] = [
    ("400", "The input is bad. Nothing was written."),
    ("401", "The token is missing or wrong."),
    ("403", "The request is not allowed."),
    ("404", "The item or the user is not there."),
    ("408", "The body was too slow to arrive."),
    (
        "409",
        "The database is a replica, and the server has no stream.",
    ),
    ("413", "Something is past its limit. Nothing was written."),
    (
        "429",
        "The server is overloaded. Nothing was written; see Retry-After.",
    ),
    (
        "500",
        "The server failed. A write may or may not have been made.",
    ),
    (
        "503",
        "The disk or the broker failed. A write may or may not have been made.",
    ),
];

pub(super) fn document(routes: &[Route]) -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| {
        settings.definitions_path = "/components/schemas".into();
        settings.meta_schema = None;
    });
    let mut requests = settings.clone().for_deserialize().into_generator();
    let mut answers = settings.for_serialize().into_generator();
    let mut paths = json!({});
    for route in routes {
        let method = if route.body.is_some() { "post" } else { "get" };
        paths[route.path][method] = operation(route, &mut requests, &mut answers);
    }

    // A type that goes both ways is described as it is sent, when more of it may be left out.
    let mut schemas = answers.take_definitions(false);
    schemas.extend(requests.take_definitions(false));
    schemas.sort_keys();
    for schema in schemas.values_mut() {
        if let Ok(schema) = schema.try_into() {
            RecursiveTransform(tidy).transform(schema);
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "ebbdb",
            "version": env!("CARGO_PKG_VERSION"),
            "description": DESCRIPTION,
        },
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    })
}

/// Drops what comes of Rust and would mislead a client's generator: the names of its number types,
/// and empty values that stand for an option's absence.
fn tidy(schema: &mut Schema) {
    schema.remove("default");
    if schema.remove("format").is_some() && schema.get("type").is_some_and(is_integer) {
        schema.insert("format".to_owned(), "int64".into());
    }
}

fn is_integer(types: &Value) -> bool {
    types == "integer" || types[0] == "integer"
}

fn json_content(schema: Schema) -> Value {
    json!({"application/json": {"schema": schema}})
}

fn operation(
    route: &Route,
    requests: &mut SchemaGenerator,
    answers: &mut SchemaGenerator,
) -> Value {
    let mut operation = json!({"operationId": route.name, "summary": route.summary});
    if route.needs != Right::None {
        // A server with no token takes requests with none.
        operation["security"] = json!([{"token": []}, {}]);
    }
    if route.takes_position() {
        operation["parameters"] = json!([{
            "name": MIN_POSITION,
            "in": "header",
            "description": "Wait until this replica has the write that was given this position.",
            "schema": {"type": "integer", "format": "int64", "minimum": 0},
        }]);
    }
    if let Some(describe) = route.body {
        let content = json_content(describe(requests));
        operation["requestBody"] = json!({"required": true, "content": content});
    }
    let content = match route.answer {
        Some(describe) => json_content(describe(answers)),
        None => json!({"text/plain": {"schema": {"type": "string"}}}),
    };
    operation["responses"]["200"] = json!({"description": "Done.", "content": content});
    for (status, description) in FAILURES {
        let content = json_content(answers.subschema_for::<Failure>());
        operation["responses"][status] = json!({"description": description, "content": content});
    }
    operation
}
