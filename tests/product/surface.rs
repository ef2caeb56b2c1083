//! The commands, options, routes and JSON keys that have been released stay, with the types that they had.
//!
//! Each release adds a list to `tests/formats`, which is never edited afterwards.

use crate::Desk;
use serde_json::Value;
use std::collections::BTreeSet;

const RELEASED: [&str; 2] = [
    include_str!("../formats/release-1-command.txt"),
    include_str!("../formats/release-2-command.txt"),
];

/// Commands that between them print every JSON key.
const JSON_COMMANDS: [&str; 13] = [
    "search db jazz --highlight --json",
    "retrieve db --candidates 1 --total --facet year --fields year --json",
    "groups db tags --json",
    "history db --user 1 --fields year --json",
    "followers db ana --json",
    "retrieve db --user bo --limit 1 --explain --json",
    "retrieve db --profile for_you --explain --limit 2000 --json",
    "search db jazz --facet tags --user bo --limit 1 --explain --json",
    "suggest db jaz --user bo --json",
    "signals db 1 --json",
    "stats db --json",
    "eval --events events --json",
    "signal db -",
];

/// The lines of one section of a help text, such as `Commands:`.
fn section<'h>(help: &'h str, heading: &str) -> impl Iterator<Item = &'h str> {
    let from_heading = help.lines().skip_while(move |line| *line != heading);
    from_heading.skip(1).take_while(|line| !line.is_empty())
}

/// One line for each option of `command`, for each value that an option lists, and for each
/// argument's place.
fn add_grammar(desk: &Desk, command: &str, surface: &mut BTreeSet<String>) {
    let help = desk.ok(&format!("{command} -h")).out;
    for (place, line) in section(&help, "Arguments:")
        .filter(|line| !line.starts_with("   "))
        .enumerate()
    {
        let is_required = line.trim_start().starts_with('<');
        surface.insert(format!("{command}: takes argument {place}"));
        if !is_required {
            surface.insert(format!("{command}: can go without argument {place}"));
        }
    }
    let mut option = "";
    for line in help.lines() {
        let mut words = line
            .split_whitespace()
            .skip_while(|word| word.len() == 3 && word.ends_with(','));
        if let Some(name) = words
            .next()
            .filter(|word| word.starts_with("--") && line.find("--") < Some(8))
        {
            option = name;
            let takes_value = words.next().is_some_and(|word| word.starts_with('<'));
            surface.insert(format!(
                "{command}: {option}{}",
                if takes_value { " VALUE" } else { "" }
            ));
        }
        if let Some((_, listed)) = line.split_once("[possible values: ") {
            for value in listed.trim_end_matches(']').split(", ") {
                surface.insert(format!("{command}: {option} {value}").replace("  ", " "));
            }
        }
    }
}

/// One line for each key under `value`, with its type.
fn add_keys(path: &str, value: &Value, surface: &mut BTreeSet<String>) {
    let json_type = match value {
        // A key that is null here may have a value elsewhere, so only its presence is pinned.
        Value::Null => "present",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(elements) => {
            for element in elements {
                add_keys(&format!("{path}[]"), element, surface);
            }
            "array"
        }
        Value::Object(members) => {
            // The features of `for_you` are data: they change as it improves.
            for (key, member) in members.iter().filter(|_| !path.ends_with(".weights")) {
                add_keys(&format!("{path}.{key}"), member, surface);
            }
            "object"
        }
    };
    surface.insert(format!("{path}: {json_type}"));
}

/// One line for each value that a JSON schema allows under `path`, with its type. What a request
/// may leave out is pinned too, and so is what an answer always has.
fn add_described(path: &str, schema: &Value, document: &Value, surface: &mut BTreeSet<String>) {
    let elements = |key: &str| schema[key].as_array().into_iter().flatten();
    let reference = schema["$ref"]
        .as_str()
        .and_then(|it| document.pointer(&it[1..]));
    for other in elements("anyOf").chain(reference) {
        add_described(path, other, document, surface);
    }
    let allowed = elements("type")
        .chain(elements("enum"))
        .chain([&schema["type"]]);
    surface.extend(
        allowed
            .filter_map(Value::as_str)
            .map(|it| format!("{path}: {it}")),
    );
    for (key, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
        if schema[key].is_object() {
            add_described(&format!("{path}{suffix}"), &schema[key], document, surface);
        }
    }
    for (key, member) in schema["properties"].as_object().into_iter().flatten() {
        let is_required = elements("required").any(|it| it == key);
        let presence = match (path.contains(" takes "), is_required) {
            (true, false) => "optional",
            (false, true) => "always present",
            _ => "known",
        };
        surface.extend(["known", presence].map(|it| format!("{path}.{key}: {it}")));
        add_described(&format!("{path}.{key}"), member, document, surface);
    }
}

fn add_routes(desk: &Desk, surface: &mut BTreeSet<String>) {
    let server = desk.serve("");
    let document = server.get("/openapi.json").json();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let name = operation["operationId"].as_str().unwrap();
            surface.insert(format!("route {name}: {method} {path}"));
            for (verb, message) in [
                ("takes", &operation["requestBody"]),
                ("gives", &operation["responses"]["200"]),
            ] {
                let schema = &message["content"]["application/json"]["schema"];
                add_described(&format!("route {name} {verb} "), schema, &document, surface);
            }
        }
    }
    // Generated clients name their classes after these.
    let types = document["components"]["schemas"]
        .as_object()
        .unwrap()
        .keys();
    surface.extend(types.map(|name| format!("type {name}")));
    add_metrics(&server.get("/metrics").body, surface);
}

fn add_metrics(exposition: &str, surface: &mut BTreeSet<String>) {
    let metrics = exposition
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE "));
    surface.extend(metrics.map(|metric| format!("metric {metric}")));
}

fn stocked() -> Desk {
    let desk = Desk::new();
    let events: String = (0..600)
        .map(|n| format!("{},{},{}\n", n % 23, n * n % 37, 1_700_000_000 + n * 600))
        .collect();
    desk.file("events", format!("user,item,time\n{events}"));
    let full = r#"{"id":"1","title":"Modal jazz","text":"Words","creator":"ana","tags":["jazz"],"vector":[1,2],
        "created_at":"2020-01-01","expires_at":"2999-01-01","year":1959}"#;
    desk.file(
        "items",
        format!("{full}\n{}\n", r#"{"id":"4","title":"Free jazz"}"#),
    );
    desk.file("users", "id,region\nbo,north\n");
    desk.ok("import db --events events --items items --users users");
    desk.ok("signal db like 1 --user cy --weight 2");
    desk.ok("edge db follow ana --user bo");
    desk.ok("archive db --item 9");
    desk
}

fn surface() -> BTreeSet<String> {
    let desk = stocked();
    let mut surface = BTreeSet::new();
    let help = desk.ok("-h").out;
    for command in section(&help, "Commands:").filter_map(|line| line.split_whitespace().next()) {
        if command != "help" {
            add_grammar(&desk, command, &mut surface);
        }
    }
    for line in JSON_COMMANDS {
        let command = line.split(' ').next().unwrap();
        let input = if command == "signal" {
            "{\"item\":1}\n"
        } else {
            ""
        };
        for printed in desk.run(line, input).out.lines() {
            add_keys(
                &format!("json of {command} "),
                &serde_json::from_str(printed).unwrap(),
                &mut surface,
            );
        }
    }
    desk.ok("export db out");
    for file in ["items", "users", "edges", "events"] {
        for record in std::fs::read_to_string(desk.path(&format!("out/{file}.jsonl")))
            .unwrap()
            .lines()
        {
            add_keys(
                &format!("exported {file} "),
                &serde_json::from_str(record).unwrap(),
                &mut surface,
            );
        }
    }
    add_metrics(&desk.ok("stats db --prometheus").out, &mut surface);
    add_routes(&desk, &mut surface);
    surface
}

/// Run once for each release: `EBB_RELEASE=3 cargo test --test product surface::generate --
/// --ignored`.
#[test]
#[ignore = "writes into the source tree"]
fn generate() {
    let release = std::env::var("EBB_RELEASE").unwrap();
    let path = format!(
        "{}/tests/formats/release-{release}-command.txt",
        env!("CARGO_MANIFEST_DIR")
    );
    assert!(
        std::fs::read(&path).unwrap_or_default().is_empty(),
        "a released list is never replaced"
    );
    let lines: String = surface().into_iter().map(|line| line + "\n").collect();
    std::fs::write(path, lines).unwrap();
}

#[test]
fn every_released_command_option_and_json_key_is_still_there() {
    let current = surface();
    let released: Vec<&str> = RELEASED.iter().flat_map(|list| list.lines()).collect();
    let missing: Vec<&&str> = released
        .iter()
        .filter(|line| !current.contains(**line))
        .collect();
    assert!(released.len() > 200 && missing.is_empty(), "{missing:#?}");
}
