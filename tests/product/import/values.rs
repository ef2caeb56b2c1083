//! Values as shops, databases and data frames write them.

use super::{reads, stops};
use crate::Desk;

#[test]
fn the_separator_of_tags_is_found_or_given() {
    for tags in [
        "a|b",
        "a; b",
        "a,b",
        "['a', 'b']",
        "['a' 'b']",
        r#"["a",["b"]]"#,
        "[a, b]",
        "{a,b}",
        "<a><b>",
        r#"c("a", "b")"#,
        "'a', 'b'",
        "{'a': 5, 'b': 3}",
        "a，b",
        "\"a\nb\"",
        "[{'id': 1, 'name': 'a', 'x': None}, {'name': \"b\"}]",
    ] {
        reads(
            "items",
            &format!("id\ttags\n1\t{tags}\n"),
            &[r#"id=1 tags:["a","b"]"#],
        );
    }
    reads(
        "items",
        r#"{"id":1,"tags":"a, b"}"#,
        &[r#"id=1 tags:["a","b"]"#],
    );
    reads(
        "items",
        "id\ttags\n1\t#a #b\n",
        &[r##"id=1 tags:["#a","#b"]"##],
    );
    reads(
        "items --tag-separator /",
        "id,tags\n1,a / b\n",
        &[r#"id=1 tags:["a","b"]"#],
    );
    reads(
        "items --tag-separator space",
        "id,tags\n1,a b\n",
        &[r#"id=1 tags:["a","b"]"#],
    );
    reads(
        "users",
        "id\tlikes\n1\t['a', \"b's\"]\n",
        &[r#"id=1 likes:["a","b's"]"#],
    );
}

#[test]
fn a_comma_inside_a_tag_stays() {
    for tags in [
        "a, b|c",
        "a, b;c",
        "a\\, b, c",
        r#"{"a, b",c}"#,
        "['a, b', 'c']",
    ] {
        reads(
            "items --escapes none",
            &format!("id\ttags\n1\t{tags}\n"),
            &[r#"id=1 tags:["a, b","c"]"#],
        );
    }
    reads(
        "items",
        "id\ttags\n1\tHealth, Mind & Body\n",
        &[r#"id=1 tags:["Health, Mind & Body"]"#],
    );
    reads(
        "items",
        "id\ttags\n1\tR&amp;B\n",
        &[r#"id=1 tags:["R&amp;B"]"#],
    );
    reads(
        "items --tag-separator none",
        "id\ttags\n1\ta, b|c\n",
        &[r#"id=1 tags:["a, b|c"]"#],
    );
    let plain: String = (2..9).map(|id| format!("{id}\tRome\n")).collect();
    stops(
        "items",
        &format!("id\ttags\n{plain}9\tParis, Texas\n"),
        &["\"tags\"", "--tag-separator"],
    );
}

#[test]
fn words_for_null_are_null_unless_they_may_be_values() {
    let items = "id,title,creator,tags,colour,price\n1,None,None,nan,N/A,NA\n2,NULL,Nan,-,NA,2\n3,NA,NA,NA,red,3\n";
    reads(
        "items",
        items,
        &[
            "id=1 title=None",
            "id=2 creator=Nan price:2.0",
            "id=3 title=NA colour=red price:3.0",
        ],
    );
    reads(
        "users",
        "id,region\n1,NA\n2,EMEA\n",
        &["id=1 region=NA", "id=2 region=EMEA"],
    );
    reads(
        "events",
        "item,kind,weight,user\nNA,null,NaN,(not set)\n",
        &["item=NA"],
    );
    stops("events", "item\nnan\n", &["line 2", "--null ''"]);
    stops(
        "edges",
        "user,kind,target\nbo,follow,null\n",
        &["line 2", "\"target\""],
    );
    reads("users", r#"{"id":1,"note":""}"#, &["id=1 note="]);
    reads(
        "events --null=",
        "item,user\nnan,NA\n",
        &["item=nan user=NA"],
    );
    let json = r#"{"item":"a","user":"null"}"#;
    assert!(reads("events", json, &["item=a user=null"]).contains("--null null"));
    reads("events --null null", json, &["item=a"]);
}

#[test]
fn amounts_in_one_currency_are_numbers() {
    let dollars = "id\tprice\n1\t$1,299\n2\t-$3.50\n3\t($4)\n";
    reads(
        "items",
        dollars,
        &["id=1 price:1299.0", "id=2 price:-3.5", "id=3 price:-4.0"],
    );
    reads(
        "users",
        "id;spent\n1;1.299,00 €\n2;3 €\n",
        &["id=1 spent:1299.0", "id=2 spent:3.0"],
    );
    reads(
        "events",
        "item,weight\na,USD 2.50\n",
        &["item=a weight:2.5"],
    );
    let said = reads(
        "items",
        "id,price\n1,$3\n2,£3\n",
        &["id=1 price=$3", "id=2 price=£3"],
    );
    assert!(said.contains("warning") && said.contains("£3"), "{said}");
    reads(
        "items",
        "id,tier,model\n1,$$,CAD100\n",
        &["id=1 model=CAD100 tier=$$"],
    );
}

#[test]
fn escapes_are_decoded_where_the_file_shows_them() {
    let copy = "1\t\"A\"\\tB \\\\ C\t\\N\n";
    let row = ["id=1 title=\"A\"\tB \\ C"];
    reads("items --columns id,title,creator", copy, &row);
    let dump = format!(
        "--\n-- A dump\n--\n\nCOPY public.items (id, title, \"creator\") FROM stdin;\n{copy}\\.\n\n-- Done\n"
    );
    reads("items", &dump, &row);
    stops("items", &dump.repeat(2), &["several tables"]);
    reads(
        "users",
        "id,note,x\n1,a\\,b\\\nc,\\N\n",
        &["id=1 note=a,b\nc"],
    );
    reads(
        "items",
        "id,title,text\n1,\"12\\\"\",\"a\\\\\"\n",
        &["id=1 title=12\" text=a\\"],
    );

    let unclear = "id\ttitle\n1\tOne\\nTwo\n";
    stops("items", unclear, &["line 2", "--escapes"]);
    reads(
        "items --escapes backslash",
        unclear,
        &["id=1 title=One\nTwo"],
    );
    reads("items --escapes none", unclear, &["id=1 title=One\\nTwo"]);
}

#[test]
fn a_backslash_that_is_no_escape_stays() {
    reads(
        "items",
        "id\ttitle\tcreator\n1\tC:\\new\\table\t\\N\n",
        &["id=1 title=C:\\new\\table"],
    );
    reads(
        "items",
        "id,title,text\n1,\"dir\\\",\"a\\nb\"\n",
        &["id=1 title=dir\\ text=a\\nb"],
    );
    reads(
        "items",
        "id,title\n1,\"say \\\"\"hi\\\"\" now\"\n",
        &["id=1 title=say \\\"hi\\\" now"],
    );
}

#[test]
fn a_value_wrapped_as_a_formula_is_text() {
    reads(
        "items",
        "id,isbn\n=\"007\",=\"9780000000011\"\n",
        &["id=007 isbn=9780000000011"],
    );
    reads(
        "events",
        "item,user,time\n=\"1.0\",=\"\",=\"2024-03-01\"\n",
        &["item=1.0 time=2024-03-01"],
    );
}

#[test]
fn a_list_of_strings_is_joined_as_a_text() {
    reads(
        "items",
        "id\ttitle\ttext\n1\t[1]\t['One.', 'Two.']\n",
        &["id=1 title=[1] text=One. Two."],
    );
    reads(
        "items",
        r#"{"id":1,"title":"[\"a\"]","text":[]}"#,
        &[r#"id=1 title=["a"]"#],
    );
}

#[test]
fn an_odd_value_is_treated_alike_wherever_it_is() {
    const ROWS: usize = 3000;
    for (role, header, odd) in [
        ("items", "id,price", "tbd"),
        ("users", "id,age", "007"),
        ("events", "item,weight", "tbd"),
        ("events", "item,weight", "\"1,5\""),
    ] {
        let outcome = |place: usize| {
            let value = |row: usize| if row == place { odd } else { "25" };
            let rows: String = (0..ROWS)
                .map(|row| format!("i{row},{}\n", value(row)))
                .collect();
            let desk = Desk::new();
            let ran = desk
                .file("f", format!("{header}\n{rows}"))
                .run(&format!("import db --{role} f --dry-run"), "");
            (
                ran.code,
                ran.err.replace(&format!("line {}", place + 2), "line"),
            )
        };
        assert_eq!(outcome(0), outcome(ROWS - 1));
    }
}

#[test]
fn the_whole_column_says_what_a_cell_of_tags_is() {
    reads(
        "items",
        "id\ttags\n1\t[a, b]\n2\t[c]\n",
        &[r#"id=1 tags:["a","b"]"#, r#"id=2 tags:["c"]"#],
    );
    reads(
        "items",
        "id\ttags\n1\t<b>\n2\t[c]\n3\tR / B\n",
        &[
            r#"id=1 tags:["<b>"]"#,
            r#"id=2 tags:["[c]"]"#,
            r#"id=3 tags:["R / B"]"#,
        ],
    );
    reads(
        "items",
        "{\"id\":1,\"tags\":\"Paris, Texas\"}\n{\"id\":2,\"tags\":[\"x\"]}",
        &[r#"id=1 tags:["Paris, Texas"]"#, r#"id=2 tags:["x"]"#],
    );
    stops(
        "items",
        "id\ttags\n1\ta, b\n2\tb, c\n3\ta, tl;dr\n",
        &["--tag-separator ','"],
    );
}

#[test]
fn a_word_for_null_may_be_for_one_column_and_is_pointed_out() {
    let events = "user,item,time\n0,a,1709251200\nNULL,b,0\n";
    reads(
        "events --null time=0",
        events,
        &["item=a time=2024-03-01 user=0", "item=b"],
    );
    let said = reads("items", "id,title\n1,NaN\n", &["id=1"]);
    assert!(said.contains("\"NaN\" in column \"title\""), "{said}");

    let desk = Desk::new();
    desk.file("items", "id,title\n1,Null and void\n")
        .file("queries", "text\nnull\n")
        .ok("import db --items items");
    assert_eq!(desk.ids("search db --queries-from queries"), ["1"]);
}

#[test]
fn a_point_in_euros_may_mark_thousands() {
    let prices = "id,price\n1,1.200 €\n";
    stops("items", prices, &["--decimal"]);
    reads("items --decimal comma", prices, &["id=1 price:1200.0"]);
}
