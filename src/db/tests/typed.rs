//! Finding what people mean, when they type as people do.

use super::*;
use crate::runtime::{Task, TaskOutcome};

fn suggested(db: &Db, text: &str) -> Vec<String> {
    suggestions(db, Suggest::prefix(text))
}

/// Each line is a query, and after `=>` a catalogue. Its first item must win outright, and any that
/// starts with `!` must not be found.
fn assert_first_wins(cases: &str) {
    let site = Site::new();
    let db = site.open();
    let mut failed = Vec::new();
    for case in cases.lines().map(str::trim).filter(|it| !it.is_empty()) {
        let (query, catalogue) = case.split_once(" => ").unwrap();
        let entries: Vec<&str> = catalogue.split("; ").collect();
        titled(&db, &entries);
        let page = db.search(Search::text(query).total()).unwrap();
        let ids = ids(&page);
        let is_outright = page
            .items
            .get(1)
            .is_none_or(|it| it.score < page.items[0].score);
        let has_unwanted = ids.iter().any(|id| id.starts_with('!'));
        if ids.first() != entries.first() || !is_outright || has_unwanted {
            failed.push(format!("{query}: {ids:?}"));
        }
        assert_eq!(page.total, Some(ids.len() as u64), "{query}");
        for entry in entries {
            db.delete_item(entry).unwrap();
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

#[test]
fn the_whole_title_beats_one_that_contains_it_whatever_its_brackets_and_articles() {
    assert_first_wins(
        "up => Up (2009); Up in Smoke; Up Up Up; Up There|up and up
         the fog => Fog, The (1980); Into the Fog; The Fog of War
         fog => Fog, The (1980); Fog City; Fog (Long Cut) Two
         dune 2021 => Dune (2021); Dune (1984); Dune Drifter (2021)
         la haine => Hate (Haine, La) (1995); Contre la haine
         seven => Seven (a.k.a. Se7en) (1995); Seven Days
         red => Red dress; Shirt (Red, large)
         new york => New York; New York, New York
         2012 => 2012 (2009); Brave (2012)
         mission impossible => Mission: Impossible; Mission: Impossible II
         東京 => 東京; 東京タワー; 西東京",
    );
}

#[test]
fn the_form_that_was_typed_beats_others() {
    assert_first_wins(
        "universe => Across the Universe; University; Universal
         shoes => Red shoes; Shoe
         generation => A|the next generation of cheap and sturdy tools; B|general
         rose => Rose garden; Rosé
         rosé => Rosé wine; Rose
         año => Año nuevo; Ano
         resume => A|a resume; B|a résumé
         well => Well; We'll
         ヨット => ヨット; よっと",
    );
}

#[test]
fn words_in_order_and_near_beat_scattered_ones_and_every_word_beats_some() {
    assert_first_wins(
        "house boat => A house boat for hire; Boat house
         green tea => Fine green tea leaves; Green apple and tea
         red wine => A|a long list that has some red wine near its end; B|wine red
         red wine => A|red table wine here; B|red tables here wine
         oak desk lamp => A|an oak chair, a desk, and in a corner of the room a lamp; Oak desk
         oak dessk => A|an oak chair and a desk; Oak
         plan a => A|try plan a now; B|try a plan now
         the end => At the end; An end
         how can i tune a piano => Ways to tune a piano; How can I tune a gate
         rocky 2 => Rocky II (1979); Rocky (2006); !Up (2009)
         room 12 => Room 120; Room
         wind t => The Wind; Wind
         lord rings => The Lord of the Rings; Rings for a lord",
    );
}

#[test]
fn joined_and_split_forms_match_each_other() {
    assert_first_wins(
        "spiderman => Spider-Man; Spider; Superman
         spiderma => Spider-Man; Spider
         bat man => Batman; Man; Bat cave
         spider ma => Spiderman; Spider web
         64 gb => Card 64GB; Card 32 GB; 64 cards
         64gb => A|holds 64 GB; B|holds 32 GB
         ab12xy => Part AB-12-XY; Part AB-12-XZ
         ab-12-xy => Part AB12XY; Part AB12XZ
         iphone13pro => Case for iPhone 13 Pro; Case for iPhone 13
         450 => Drill KX450; !Drill KX460
         pixo case => Pixo12 case; Case
         tshirts => Blue T-Shirt; Blue shirts
         wifi => A|has Wi-Fi; B|has wires
         u.s.a. => Made in USA; Made in U.K.
         mash => M*A*S*H; Mush
         rb => R&B hits; Hits
         gonewiththewind => Gone with the Wind (1939); Gone
         hotwaterbottle => Red hot water bottle; Hot water
         5551234567 => A|call (555) 123-4567; B|call 555
         wh1000 => Sony WH-1000XM4; Sony WH-500
         starw => Star Wars Kid; Star; Stars
         king => King size; !Packing; !Pack
         berries => Strawberry jam; Jam
         book => Notebooks; Boot
         12 => 12 rules; !1/2 inch",
    );
}

#[test]
fn signs_numbers_and_scripts_match_in_their_usual_forms() {
    assert_first_wins(
        "f# => F# in depth; !F in depth; !C# in depth
         .net => ASP.NET Core; Net income
         v2.4 => Release 2.4; Release 4.2
         10x20 => Frame 10×20; Frame
         episode 7 => Episode 07; Episode 70; Episode 17
         disney => Disney+; Dishes
         node.js => Node.js; Node
         3.1 => Python 3.1; Python 3.1.2; Python 3.10; !Python 1.3
         2031/02/09 => Notes 2031-02-09; Notes 2031-09-02
         20310209 => Notes 2031-02-09; !Notes 2031-09-02
         1,000 => 1000 days; 100 days
         🇸🇪 => Flag 🇸🇪; !Flag 🇪🇸
         👍 => Good 👍🏽; Good
         youre next => You're Next; Next
         amour => L'amour; Armour
         rocky v => Rocky 5; Rocky; Rocky 4
         oceans 11 => Ocean's Eleven; Ocean's Twelve
         tom and jerry => Tom & Jerry; Tom Jerry
         salt & pepper => Salt and Pepper; Salt Pepper
         køln => Koeln; Kiel
         ｶﾒﾗ => かめら; かめ
         علي => علی; علم
         كتاب => الكتاب; كتب
         2031 => سنة ٢٠٣١; !سنة ٢٠٣٢
         ㄱ => 김밥; !라면
         김ㅂ => 김밥; 김치
         람 => 라면; !라디오
         바난 => 바나나; !바다",
    );
}

#[test]
fn slips_are_forgiven_by_the_length_of_the_word() {
    assert_first_wins(
        "pen => Pen; !Pin; !Open
         silk => Silk; !Milk
         bred => Bread; Beer
         bkie => Bike; Kite
         vuitar => Guitar; Sitar
         giutar => Guitar; !Guttural
         elefant => Elefante; !Elephant
         elefants => Elephants; Infants
         harry pottr => Harry Potter; Harry
         godfta => Godfather; God
         chair => Desk|comes with a chair; Chain
         a1234 => A1234; !A1235
         sta wars => Star Wars; Wars",
    );
}

#[test]
fn a_minus_excludes_a_word_in_any_form_or_a_phrase() {
    assert_first_wins(
        "soup -onions => Tomato soup; !Onion soup; !Soup|with an onion
         -union soup => Onion soup; !Union soup
         bike -\"for sale\" => Sale on a bike; !Bike for sale
         bike -e-bike => Bike; !E-bike
         story -\"3\" => Story; !Story 3
         box -lunchbox => Box; !Lunch box
         box -lunch-box => Box; !Box or lunchbox
         thomas -müller => Thomas Mann; !Thomas Mueller
         freezer -18 => Freezer -18; Freezer
         \"of the\" ring => Lord of the Flies; !Ring",
    );
}

#[test]
fn the_cases_of_public_bug_reports_pass() {
    let site = Site::new();
    let db = site.open();
    for line in include_str!("../../../tests/cases/search.jsonl").lines() {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let items = case["items"].as_array().unwrap();
        let id = |item: &serde_json::Value| item["id"].as_str().unwrap().to_owned();
        for given in items {
            let mut item = Item::new(id(given));
            item.title = given["title"].as_str().map(Into::into);
            item.text = given["text"].as_str().map(Into::into);
            db.put_item(item).unwrap();
        }
        db.flush().unwrap();
        let ids = found(&db, Search::text(case["query"].as_str().unwrap()));
        assert_eq!(
            ids.first().map(String::as_str),
            case["first"].as_str(),
            "{line}"
        );
        let absent = case["absent"].as_array().unwrap();
        assert!(
            absent.iter().all(|it| ids.iter().all(|id| it != id)),
            "{line}"
        );
        for given in items {
            db.delete_item(id(given)).unwrap();
        }
    }
}

#[test]
fn the_best_title_is_found_among_thousands_of_popular_ones_that_have_its_words() {
    let site = Site::new();
    let db = site.open();
    let crowd = |n: u32| {
        let title = ["night day", "day of night", "days"][n as usize % 3];
        Item::new(n)
            .title(format!("{title} {n}"))
            .text("day day night night")
    };
    db.put_items((0..3000).map(crowd)).unwrap();
    db.signal_batch((0..9000).map(|n| Signal::new("like", n % 3000)))
        .unwrap();
    let long = "and so on ".repeat(40);
    let rare = ["Day", "A long day night out", "Daybreak Nightly"].map(|it| format!("{it}|{long}"));
    titled(&db, &rare.each_ref().map(String::as_str));
    for (text, at) in [("day", 0), ("day night ", 1), ("daybreak nig", 2)] {
        assert_eq!(found(&db, Search::text(text))[0], rare[at], "{text}");
    }
}

#[test]
fn popularity_decides_between_titles_that_contain_the_words_but_not_against_the_whole_one() {
    let site = Site::new();
    let db = site.open();
    let titles = [
        "Star Wars",
        "Star Wars: Episode IV - A New Hope (1977)",
        "Star Wars Kid",
    ];
    titled(&db, &titles);
    send(&db, "dislike", titles[0], 10);
    send(&db, "like", titles[1], 10_000);
    send(&db, "like", titles[2], 100);
    assert_eq!(found(&db, Search::text("star wars")), titles);
}

#[test]
fn a_slip_matches_however_many_items_have_the_word_as_it_was_typed() {
    let site = Site::new();
    let db = site.open();
    titled(&db, &["chain"]);
    send(&db, "like", "chain", 100);
    for chairs in [0, 1, 30] {
        db.put_items((0..chairs).map(|n| Item::new(n).title("chair")))
            .unwrap();
        db.flush().unwrap();
        // An order that ignores relevance still has the guesses last.
        for query in [Search::text("chair"), Search::text("chair").profile("top")] {
            let page = db.search(query.limit(100).total()).unwrap();
            assert_eq!(ids(&page).last(), Some(&"chain"));
            assert_eq!(page.total, Some(chairs + 1));
        }
    }
}

#[test]
fn suggestions_forgive_what_a_search_does_after_the_plain_completions() {
    let site = Site::new();
    let db = site.open();
    let titles = [
        "Ocean's Eleven",
        "Harry Potter",
        "Spider-Man",
        "Rocky II",
        "Harry Porter",
        "김밥",
    ];
    titled(&db, &titles);
    db.put_item(Item::new("tagged").tags(["science fiction"]))
        .unwrap();
    db.flush().unwrap();
    send(&db, "like", "Harry Potter", 5);
    let cases: [(&str, &[&str]); 10] = [
        ("oceans eleven", &["Ocean's Eleven"]),
        ("harry poter", &["Harry Potter", "Harry Porter"]),
        ("harry porte", &["Harry Porter", "Harry Potter"]),
        ("spiderma", &["Spider-Man"]),
        ("rocky 2", &["Rocky II"]),
        ("sience fic", &["science fiction"]),
        ("기", &["김밥"]),
        ("harry unheard", &[]),
        ("harry -potter", &["Harry Porter"]),
        ("\"potter harry\"", &[]),
    ];
    for (text, expected) in cases {
        assert_eq!(suggested(&db, text), expected, "{text}");
    }
    let hidden = Suggest::prefix("hary potter").exclude(["Harry Potter"]);
    assert_eq!(db.suggest(hidden).unwrap().items[0].text, "Harry Porter");
}

#[test]
fn every_word_can_be_required_and_typos_refused() {
    let site = Site::new();
    let db = site.open();
    titled(
        &db,
        &[
            "oak chair",
            "oak chain",
            "oak|a chair",
            "oak table",
            "chair",
        ],
    );
    let query = || Search::text("the oak chair");
    let with_both = ["oak chair", "oak|a chair", "oak chain"];
    assert_eq!(found(&db, query().every_word()), with_both);
    assert_eq!(
        found(&db, query().every_word().typos(false)),
        with_both[..2]
    );
    assert_eq!(
        db.search(query().every_word().total()).unwrap().total,
        Some(3)
    );
    assert_eq!(found(&db, query().typos(false)).len(), 5);
    for profile in ["top", "shuffle"] {
        let unknown = Search::text("oak unheard").profile(profile);
        assert_eq!(found(&db, unknown.clone()).len(), 4);
        assert!(found(&db, unknown.every_word()).is_empty());
    }
    let suggested = db.suggest(Suggest::prefix("oak chiar").typos(false));
    assert!(suggested.unwrap().items.is_empty());

    let cursor = db.search(query().limit(1)).unwrap().cursor.unwrap();
    for other in [query().every_word(), query().typos(false)] {
        assert!(matches!(
            db.search(other.cursor(&cursor)),
            Err(Error::Cursor { .. })
        ));
    }
}

#[cfg(feature = "vector")]
#[test]
fn what_a_text_excludes_or_requires_holds_for_what_its_vector_finds() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("stew").vector([1.0, 0.0])).unwrap();
    db.flush().unwrap();
    assert!(found(&db, Search::hybrid("stew", [1.0, 0.0]).every_word()).is_empty());
    let titles = ["onion soup", "tomato soup", "stew"];
    let item = |(at, title): (u8, &str)| Item::new(title).title(title).vector([1.0, at.into()]);
    db.put_items((0..).zip(titles).map(item)).unwrap();
    db.flush().unwrap();
    let hybrid = |text: &str| Search::hybrid(text, [1.0, 0.0]).total();
    for (query, expected) in [
        (hybrid("soup -onion"), &titles[1..]),
        (hybrid("-onion"), &titles[1..]),
        (hybrid("soup").every_word(), &titles[..2]),
    ] {
        let page = db.search(query).unwrap();
        assert_eq!(ids(&page), expected);
        assert_eq!(page.total, Some(2));
    }
    let by_vector = Search::vector([1.0, 0.0]).every_word().typos(false);
    assert_eq!(
        db.search(by_vector).unwrap().ignored,
        ["every_word", "typos"]
    );
}

#[test]
fn synonyms_hold_at_once_in_both_directions_and_rank_below_the_word_itself() {
    let site = Site::new();
    let db = site.open();
    let titles = [
        "NYC map",
        "New York map",
        "York map|a new one",
        "Guide|all of New York",
    ];
    titled(&db, &titles);
    titled(&db, &["Couches", "Sofa bed"]);
    let groups = [["nyc", "New York"], ["sofa", "couch"]];
    db.define(Schema::new().synonyms(groups)).unwrap();
    let assert_hold = |db: &Db| {
        assert!(db.search(Search::text("nyc")).unwrap().is_complete());
        assert_eq!(
            found(db, Search::text("nyc")),
            [titles[0], titles[1], titles[3]]
        );
        assert_eq!(
            found(db, Search::text("new york map"))[..2],
            [titles[1], titles[0]]
        );
        assert_eq!(found(db, Search::text("sofas ")), ["Sofa bed", "Couches"]);
        assert_eq!(found(db, Search::text("\"sofa\"")), ["Sofa bed"]);
        assert_eq!(found(db, Search::text("map -nyc")), [titles[2]]);
        assert_eq!(suggested(db, "couch b"), ["Sofa bed"]);
    };
    assert_hold(&db);
    db.define(Schema::new().language("english")).unwrap();
    let db = site.revive(db);
    assert_hold(&db);
    let db = site.reopen(db);
    assert_hold(&db);
    let file = Schema::from_toml(&db.schema().to_toml()).unwrap();
    assert_eq!(file.synonyms.unwrap(), groups);

    assert_says(
        db.define(Schema::new().synonyms([["alone"]])),
        "no two words",
    );
    assert_says(db.define(Schema::new().synonyms([["a", " "]])), "empty");
    assert_says(db.define(Schema::new().synonyms([["a"; 33]])), "32");
    db.define(Schema::from_toml("search.synonyms = []").unwrap())
        .unwrap();
    assert_eq!(found(&db, Search::text("nyc")), [titles[0]]);
}

#[test]
fn chosen_fields_are_searched_by_their_weights_and_follow_edits() {
    let site = Site::new();
    let db = site.open();
    let items = [
        Item::new("brand")
            .field("brand", "Ana Lund")
            .field("sku", "KX-450"),
        Item::new("maker")
            .creator("ana_lund")
            .field("ean", 4_006_381_333_931_u64),
        Item::new("other")
            .field("colour", "ana")
            .field("sale", true),
    ];
    db.put_items(items).unwrap();
    let schema = "[search.fields]\nbrand = 3\nsku = 1\nean = 1\ncreator = 1";
    db.define(Schema::from_toml(schema).unwrap()).unwrap();
    let db = site.revive(db);
    let find = |db: &Db, text: &str| {
        db.flush().unwrap();
        found(db, Search::text(text))
    };
    assert_eq!(find(&db, "ana lund"), ["brand", "maker"]);
    assert_eq!(find(&db, "kx450"), ["brand"]);
    assert_eq!(find(&db, "4006381333931"), ["maker"]);

    db.update_item(Update::new("brand").set("sku", "LM-7"))
        .unwrap();
    db.update_item(Update::new("other").set("creator", "bo"))
        .unwrap();
    assert!(find(&db, "kx450").is_empty());
    assert_eq!(find(&db, "lm7"), ["brand"]);
    assert_eq!(find(&db, "bo"), ["other"]);
    db.define(db.schema()).unwrap();
    let db = site.reopen(db);
    assert!(db.search(Search::text("bo")).unwrap().is_complete());

    db.define(Schema::new().searchable("brand", 0)).unwrap();
    assert_eq!(find(&db, "ana lund"), ["maker"]);
    for (field, weight, problem) in [
        ("brnad", 1, "brand"),
        ("title", 1, "text weights"),
        ("sale", 1, "no words"),
        ("brand", 11, "0 to 10"),
    ] {
        assert_says(db.define(Schema::new().searchable(field, weight)), problem);
    }
}

#[test]
fn an_erased_creator_leaves_the_text_index_and_its_files() {
    // The index has the name when it is erased, has yet to take it in, or is no longer to have it.
    let steps: [fn(&Db); 3] = [
        |db| db.flush().unwrap(),
        |_| (),
        |db| {
            db.flush().unwrap();
            db.define(Schema::new().searchable("creator", 0)).unwrap();
        },
    ];
    for (step, is_reopened) in steps.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let site = Site::new();
        let mut db = site.open();
        db.define(Schema::new().searchable("creator", 1)).unwrap();
        let item = |n: u32| {
            Item::new(n)
                .title("song")
                .creator(["qzjxkvw", "bo"][n as usize % 2])
        };
        db.put_items((0..10).map(item)).unwrap();
        step(&db);
        db.delete_item(0).unwrap();
        db.write(Batch::new().erase_user("qzjxkvw")).unwrap();
        if is_reopened {
            db = site.reopen(db);
        } else {
            while db.engine().perform(Task::Text) == TaskOutcome::More {}
        }
        assert!(found(&db, Search::text("qzjxkvw")).is_empty());
        db.checkpoint().unwrap();
        db.flush().unwrap();
        assert_eq!(found(&db, Search::text("song")).len(), 9);

        let index = tantivy::Index::open_in_dir(site.path().join("text")).unwrap();
        let searcher = index.reader().unwrap().searcher();
        let field = index.schema().get_field("spellings").unwrap();
        let term = tantivy::Term::from_field_text(field, "qzjxkvw");
        assert_eq!(searcher.doc_freq(&term).unwrap(), 0);
        let names = files(&site.path().join("text")).into_keys();
        let dictionaries = names.filter(|path| path.extension().is_some_and(|it| it == "term"));
        assert_eq!(dictionaries.count(), searcher.segment_readers().len());
        assert!(
            site.reopen(db)
                .search(Search::text("song"))
                .unwrap()
                .is_complete()
        );
    }
}

#[test]
fn a_query_that_reads_many_long_titles_or_tags_stops_when_its_time_is_up() {
    let site = Site::hurried(Duration::from_millis(1));
    let db = site.open();
    let tags = (0..1000).map(|n| format!("xylophone {n}"));
    let item = |n: u32| Item::new(n).title("x (x) ".repeat(600));
    db.put_items((0..64).map(item)).unwrap();
    db.put_items((64..80).map(|n| Item::new(n).tags(tags.clone())))
        .unwrap();
    db.flush().unwrap();
    let budget = Duration::from_millis(5);
    let searched = db
        .search(Search::text("x ".repeat(64)).budget(budget))
        .unwrap();
    assert!(!searched.is_complete() && !searched.items.is_empty());
    let suggested = db
        .suggest(Suggest::prefix("xylofone").budget(budget))
        .unwrap();
    assert!(!suggested.is_complete() && !suggested.items.is_empty());
}

#[test]
fn the_whole_title_is_found_behind_any_number_of_subtitles_sequels_and_reviews() {
    let long = "The Lord of the Rings The Return of the King";
    let cases = [
        ("batman", "Batman", "Batman: Episode #"),
        (long, long, &format!("{long} poster #")),
        ("dragon bal", "Dragon Ball", "Dragon Ball Z #"),
        ("dargon ball", "Dragon Ball", "Dragon Ball Z #"),
        (
            "spiderman",
            "The Amazing Spider-Man 2|a film of some length",
            "Review #|spider man",
        ),
    ];
    for (text, wanted, other) in cases {
        let site = Site::new();
        let db = site.open();
        let others: Vec<String> = (0..100)
            .map(|n| other.replace('#', &n.to_string()))
            .collect();
        titled(&db, &[wanted]);
        titled(&db, &others.iter().map(String::as_str).collect::<Vec<_>>());
        db.signal_batch(others.iter().map(|it| Signal::new("like", it)))
            .unwrap();
        assert_eq!(found(&db, Search::text(text))[0], wanted, "{text}");
    }
}

#[test]
fn a_short_start_finds_every_title_and_tag_and_a_slip_every_word() {
    let site = Site::new();
    let db = site.open();
    let tagged = ('a'..='t').map(|it| Item::new(format!("tag {it}")).tags([format!("xy{it}zz")]));
    let titled =
        ('a'..='t').map(|it| Item::new(format!("title {it}")).title(format!("{it}atter xy{it}")));
    db.put_items(tagged.chain(titled)).unwrap();
    db.flush().unwrap();
    for (text, total) in [("xy", 40), ("zatter ", 20)] {
        assert_eq!(
            db.search(Search::text(text).total()).unwrap().total,
            Some(total)
        );
    }
}

#[test]
fn a_searchable_field_makes_up_a_name_together_with_the_title() {
    let site = Site::new();
    let db = site.open();
    let titles = [
        "Headphones",
        "Headphones, wireless",
        "Case for Sonic headphones",
    ];
    let item = |(title, brand): (&str, &str)| Item::new(title).title(title).field("brand", brand);
    db.put_items(titles.into_iter().zip(["Sonic", "Sonic", "Acme"]).map(item))
        .unwrap();
    db.define(Schema::new().searchable("brand", 2)).unwrap();
    db.flush().unwrap();
    assert_eq!(found(&db, Search::text("sonic headphones")), titles);
    assert_eq!(suggested(&db, "acme hea"), [titles[2]]);
}

#[test]
fn the_pages_of_any_query_add_up_to_its_total_and_a_filter_only_takes_matches_away() {
    let pieces = [
        "spider ",
        "man ",
        "spiderman ",
        "spi",
        "the ",
        "of ",
        "notebook ",
        "books ",
        "note",
        "-",
        "2 ",
        "II ",
        "kx450 ",
        "(",
        ") ",
        ": ",
        ", The",
        "café ",
        "cafe ",
        "東京",
        "김밥",
        "기",
        "c++ ",
        "& ",
        "spidre ",
        "\"",
        "m",
        "nyc ",
        "new york ",
        "'s ",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = |most: usize| -> String {
        (0..rng.usize(1..most))
            .map(|_| rng.choice(pieces).unwrap())
            .collect()
    };
    let site = Site::new();
    let db = site.open();
    let schema = Schema::new()
        .field("brand", FieldType::Keyword)
        .searchable("brand", 2);
    db.define(schema.synonyms([["nyc", "new york"]])).unwrap();
    // Each flush makes a segment.
    for first in [0, 100, 200] {
        for n in first..first + 100 {
            let item = Item::new(n).title(text(5)).text(text(8)).tags([text(3)]);
            db.put_item(item.field("brand", text(2)).field("even", n % 2 == 0))
                .unwrap();
        }
        db.flush().unwrap();
    }
    let all_pages = |query: &Search| {
        let mut page = db
            .search(query.clone().limit(70).total().highlight())
            .unwrap();
        let total = page.total;
        let mut all: Vec<String> = Vec::new();
        loop {
            all.extend(ids(&page).into_iter().map(String::from));
            let Some(cursor) = page.cursor else { break };
            page = db.search(query.clone().limit(70).cursor(cursor)).unwrap();
        }
        assert_eq!(total, Some(all.len() as u64), "{query:?}");
        all.sort();
        all
    };
    for round in 0..300 {
        let typed = text(5);
        let query = match round % 3 {
            0 => Search::text(&typed),
            1 => Search::text(&typed).every_word(),
            _ => Search::text(&typed).profile("new"),
        };
        let mut even = all_pages(&query);
        even.retain(|id| id.parse::<u32>().unwrap() % 2 == 0);
        assert_eq!(
            all_pages(&query.filter("even".parse().unwrap())),
            even,
            "{typed}"
        );
        assert!(db.suggest(Suggest::prefix(&typed)).is_ok());
    }
}
