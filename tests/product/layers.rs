//! Folders import only as `specs/architecture.md` allows, and dependencies are held as
//! `specs/storage.md` needs.

use std::path::Path;

/// A layer may use those before it.
const LAYERS: [&str; 10] = [
    "lockfree", "model", "storage", "state", "index", "ingest", "query", "runtime", "db", "nats",
];
/// Pairs that the order alone would allow.
const APART: [(&str, &str); 3] = [
    ("model", "lockfree"),
    ("query", "ingest"),
    ("query", "storage"),
];
/// Each of these crates is known to one layer.
const OWNERS: [(&str, &str); 6] = [
    ("fjall", "storage"),
    ("redb", "storage"),
    ("tantivy", "index"),
    ("usearch", "index"),
    ("async_nats", "nats"),
    ("tokio", "nats"),
];

#[test]
fn layers_import_only_downwards() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for path in crate::files(&source) {
        let parts: Vec<&str> = path
            .strip_prefix(&source)
            .unwrap()
            .iter()
            .map(|part| part.to_str().unwrap())
            .collect();
        if ["lib.rs", "bin"].contains(&parts[0]) || parts.contains(&"tests") {
            continue;
        }
        let layer = parts[0];
        let text = std::fs::read_to_string(&path).unwrap();
        let place = LAYERS
            .iter()
            .position(|known| *known == layer)
            .expect("a folder that is no layer");
        for line in text
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
        {
            for rest in line.split("crate::").skip(1) {
                let used = rest.split(|c: char| !c.is_alphanumeric()).next().unwrap();
                assert!(LAYERS[..=place].contains(&used), "{path:?}: {line}");
                assert!(!APART.contains(&(layer, used)), "{path:?}: {line}");
            }
            for (dependency, owner) in OWNERS {
                assert!(
                    layer == owner || !line.contains(&format!("{dependency}::")),
                    "{path:?}: {line}"
                );
            }
        }
    }
}

/// The command's modules. Each may use those before it.
const COMMAND_MODULES: [&str; 23] = [
    "output",
    "table",
    "input",
    "args",
    "aging",
    "fields",
    "facets",
    "highlights",
    "json",
    "page",
    "session",
    "import",
    "signal",
    "export",
    "request",
    "query",
    "lists",
    "inspect",
    "update",
    "operate",
    "serve",
    "demo",
    "eval",
];

#[test]
fn the_commands_modules_import_only_downwards() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/bin/ebb");
    let place_of = |name: &str| COMMAND_MODULES.iter().position(|known| *known == name);
    for path in crate::files(&source) {
        let top = path.strip_prefix(&source).unwrap().iter().next().unwrap();
        let module = top.to_str().unwrap().trim_end_matches(".rs");
        if module == "main" || path.extension().is_none_or(|it| it != "rs") {
            continue;
        }
        let place = place_of(module).expect("a module that is not listed");
        let text = std::fs::read_to_string(&path).unwrap();
        for rest in text.split("crate::").skip(1) {
            // Either one name, or a list of them in braces.
            let end = if rest.starts_with('{') { "}" } else { ":;" };
            let names = rest.split(|c| end.contains(c)).next().unwrap();
            for used in names
                .split(|c: char| !c.is_alphanumeric())
                .filter_map(place_of)
            {
                assert!(used <= place, "{path:?} uses {}", COMMAND_MODULES[used]);
            }
        }
    }
}

/// A lock file binds only this project, so users get these versions only if the manifest insists.
#[test]
fn the_crates_whose_insides_the_ledger_relies_on_are_held_to_one_version() {
    let manifest: toml::Table = include_str!("../../Cargo.toml").parse().unwrap();
    for name in ["fjall", "lsm-tree", "sfa"] {
        let dependency = &manifest["dependencies"][name];
        let version = dependency
            .get("version")
            .unwrap_or(dependency)
            .as_str()
            .unwrap();
        assert!(version.starts_with('='), "{name} {version}");
        assert_eq!(version.split('.').count(), 3, "{name} {version}");
        assert!(dependency.get("optional").is_none(), "{name}");
    }
}
