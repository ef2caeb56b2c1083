//! The files in `tests/cases/import.jsonl`.

use super::{reads, stops};

/// The rows that a case gives, or the words that it stops with.
fn expected(kind: &str) -> Result<&'static [&'static str], &'static [&'static str]> {
    Ok(match kind {
        "comma tags not split" => &[r#"id=a tags:["rock","pop"]"#, r#"id=b tags:["jazz","pop"]"#],
        "flag read as created_at" => &[
            "id=1 title=Mug published:1.0",
            "id=2 title=Cap published:0.0",
        ],
        "boolean read as created_at" => &["id=mug title=Mug published:true"],
        "variant rows wipe the item" => {
            &[r#"id=mug title=Mug tags:["kitchen"] option1_value=Small"#]
        }
        "opening quote swallows rows" => &[
            "id=1 title=\"Open",
            "id=2 title=Second",
            "id=3 title=Single 12\"",
        ],
        "backslash-escaped quotes" => &["id=1 title=The \"Blue\" Door"],
        "compact time read as Unix time" | "separate date and time refused" => {
            &["item=a time=2024-03-01T10:30:00Z user=u"]
        }
        "small numbers read as Unix time" => &[
            "item=a time=2024-03-01 user=u",
            "item=b time=2024-03-02 user=v",
        ],
        "year and month read as Unix time" => &["item=a time=2024-03-01 user=u"],
        "time column missed: t_dat" => &["item=a1 time=2020-01-05 user=c1"],
        "time column missed: unixReviewTime" => &["item=a time=2014-05-13T16:53:20Z user=u"],
        "nested user and time missed" => &["item=a kind=play time=2024-03-01T10:00:00Z user=u"],
        "kind column missed" => &["item=a kind=dislike time=2024-03-01T10:00:00Z user=u"],
        "wrong kind column" => return Err(&["--map kind=type", "--map kind=event"]),
        "user column missed" => &["item=a kind=view_item time=2024-03-01T10:00:00Z user=12.34"],
        "title column missed" => &["id=000000002X title=Rain creator=Zoë Abel"],
        "shared id drops rows" => return Err(&["line 3", "line 2", "--map id="]),
        "null words become users" => &[
            "item=a time=2024-03-01",
            "item=b time=2024-03-01",
            "item=c time=2024-03-01",
            "item=d time=2024-03-01",
        ],
        "list as text stored as JSON" => &[r#"id=a text=one two tags:["p","q"]"#],
        "formula-wrapped values" => &["id=1 title=A isbn=0000000011", "id=2 title=B"],
        "COPY text escapes" => &["id=1 title=One\nTwo active:true"],
        "currency makes a keyword" => &["id=a price:12.5", "id=b price:3.0"],
        "--columns keeps the header as data" => &["item=10 user=1", "item=11 user=2"],
        "short rows refused with the wrong hint" => {
            &["id=1 title=Mug", "id=2 title=Cap meta_color=red"]
        }
        "typed headers refused" => &["item=10 time=2024-03-01T10:00:00Z user=1"],
        "psql table refused with the wrong hint" => &["item=a user=1"],
        "mistyped --map item" => return Err(&["no column called \"thng\""]),
        // Its second import is in `again.rs`.
        "corrected file counts twice" => &[
            "item=a time=2020-01-01 user=u",
            "item=c time=2020-01-03 user=u",
        ],
        _ => panic!("nothing is expected of {kind}"),
    })
}

#[test]
fn each_case_is_read_rightly_or_stops() {
    for line in include_str!("../../cases/import.jsonl").lines() {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
        let flags = case["flags"].as_array().unwrap().iter().map(text);
        let options: Vec<String> = [text(&case["role"])].into_iter().chain(flags).collect();
        let options = options.join(" ");
        let content = text(&case["content"]);
        let kind = text(&case["kind"]);
        if kind == "long field does not name its column" {
            let (_, body) = content.rsplit_once(',').unwrap();
            reads(&options, &content, &[&format!("id=a text={}", body.trim())]);
            continue;
        }
        match expected(&kind) {
            Ok(rows) => drop(reads(&options, &content, rows)),
            Err(words) => stops(&options, &content, words),
        }
    }
}
