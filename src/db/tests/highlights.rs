//! Highlights and snippets.

use super::*;

/// Each highlight as its field and its text, with brackets around what matches.
fn shown(db: &Db, query: Search) -> Vec<String> {
    let show = |highlight: &Highlight| {
        let mut text = highlight.text.clone();
        for range in highlight.ranges.iter().rev() {
            text.insert(range.end, ']');
            text.insert(range.start, '[');
        }
        let before = if highlight.start > 0 { "…" } else { "" };
        let after = if highlight.has_more { "…" } else { "" };
        format!("{}: {before}{text}{after}", highlight.field)
    };
    let page = db.search(query).unwrap();
    page.items[0].highlights.iter().map(show).collect()
}

#[test]
fn whatever_made_a_match_is_highlighted_where_it_was_written() {
    let site = Site::new();
    let db = site.open();
    db.define(Schema::new().synonyms([["nyc", "new york"]]))
        .unwrap();
    let cases = [
        ("cafe societe", "İ [Café] <b>[Socie\u{301}té]</b>"),
        ("run", "[Running] and [runs]"),
        ("harry pottr", "[Harry] [Potter]"),
        ("light", "Night [light]"),
        ("choc", "Hot [chocolate]"),
        ("spiderman", "The [Spider-Man]"),
        ("nyc", "A [New York] day"),
        ("lord of rings", "[Lord] [of] [Rings], and of war"),
        ("京都の", "東[京都の]天気"),
        ("c++ -java", "C and [C++]"),
        ("👍", "Good [👍🏽]"),
    ];
    for (text, marked) in cases {
        db.put_item(Item::new("a").title(marked.replace(['[', ']'], "")))
            .unwrap();
        db.flush().unwrap();
        assert_eq!(
            shown(&db, Search::text(text).highlight()),
            [format!("title: {marked}")]
        );
    }
    assert!(shown(&db, Search::text("good")).is_empty());
}

#[test]
fn a_snippet_has_the_most_words_and_only_values_that_match_are_given() {
    let site = Site::new();
    let db = site.open();
    let filler = "and so on ".repeat(5000);
    let text = format!("Modal logic {filler}jazz {filler}then modal jazz came {filler}");
    let item = Item::new("a")
        .title("Notes")
        .text(text)
        .tags(["piano", "cool jazz"]);
    db.put_item(item.field("label", "Jazzland").field("other", "jazz"))
        .unwrap();
    db.define(Schema::new().searchable("label", 1)).unwrap();
    db.flush().unwrap();
    let expected = [
        "title: Notes",
        "text: …on then [modal] [jazz] came and so…",
        "tags: cool [jazz]",
        "label: [Jazzland]",
    ];
    for query in [
        Search::text("modal jazz"),
        Search::text("modal jazz").profile("top"),
    ] {
        assert_eq!(shown(&db, query.snippet_bytes(30)), expected);
    }
    let opening = shown(&db, Search::text("notes").snippet_bytes(17));
    assert_eq!(opening, ["title: [Notes]", "text: Modal logic and…"]);
    assert_eq!(
        shown(&db, Search::text("notes").snippet_bytes(0)),
        ["title: [Notes]"]
    );
}

#[test]
fn any_snippet_is_a_part_of_the_text_and_its_ranges_are_in_order() {
    let site = Site::new();
    let db = site.open();
    let pieces = [
        "jazz",
        " ",
        "\n",
        "é",
        "e\u{301}",
        "東京",
        "⑴",
        "👩‍🔬",
        "-",
        "&",
        "'",
        "ข้",
        "\u{3000}",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = |most: usize| -> String {
        (0..rng.usize(1..most))
            .map(|_| rng.choice(pieces).unwrap())
            .collect()
    };
    let texts: Vec<String> = (0..30).map(|_| text(80)).collect();
    db.put_items(
        texts
            .iter()
            .enumerate()
            .map(|(n, it)| Item::new(n).text(it)),
    )
    .unwrap();
    db.flush().unwrap();
    let mut ranges = 0;
    for round in 0..500 {
        let bytes = 1 + round % 60;
        for hit in db
            .search(Search::text(text(5)).snippet_bytes(bytes))
            .unwrap()
            .items
        {
            let snippet = &hit.highlights[0];
            let whole = &texts[hit.id.as_str().parse::<usize>().unwrap()];
            assert!(
                whole[snippet.start..].starts_with(&snippet.text) && snippet.text.len() <= bytes
            );
            assert!(snippet.ranges.is_sorted_by(|a, b| a.end < b.start));
            assert!(snippet.ranges.iter().all(|it| {
                snippet
                    .text
                    .get(it.clone())
                    .is_some_and(|it| !it.is_empty())
            }));
            ranges += snippet.ranges.len();
        }
    }
    assert!(ranges > 1000);
}
