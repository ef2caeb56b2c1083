//! Rows that are short, run on, continue each other or share an id.

use super::{reads, stops};

#[test]
fn lines_that_look_like_rows_are_not_swallowed_in_silence() {
    let commas = "id,title,year\n1,\"Open,1990\n2,Single 12\",1991\n";
    stops("items --skip-bad", commas, &["line 2", "--quotes one-line"]);
    reads(
        "items --quotes one-line",
        commas,
        &[
            "id=1 title=\"Open year:1990.0",
            "id=2 title=Single 12\" year:1991.0",
        ],
    );
    reads(
        "items --quotes multiline",
        commas,
        &["id=1 title=Open,1990\n2,Single 12 year:1991.0"],
    );
    reads(
        "items",
        "id,title\n1,\"Hello\nworld, again\"\n2,B\n",
        &["id=1 title=Hello\nworld, again", "id=2 title=B"],
    );
    reads(
        "items --quotes none",
        "id\ttitle\n1\t\"Heroes\"\n",
        &["id=1 title=\"Heroes\""],
    );
}

#[test]
fn a_short_row_has_empty_cells_unless_it_is_no_row() {
    reads(
        "events",
        "item,user,time\na,bo\nb\nc,cy",
        &["item=a user=bo", "item=b", "item=c user=cy"],
    );
    reads("users", "id,age\n1\n", &["id=1"]);
    stops(
        "edges",
        "user,kind,target\nbo,follow\n",
        &["line 2", "target is missing"],
    );
    stops(
        "items",
        "id,title,year\n1,Hello\nworld,1990\n",
        &["line 3", "short", "line break"],
    );
    stops(
        "items",
        "id,title\n1,A\nExported on Monday\n",
        &["line 3", "remark"],
    );
    stops(
        "items",
        "id,title,year\n1,A,1990\n2,B",
        &["line 3", "cut short"],
    );
    stops("items", "id,title\n1,A,B\n", &["line 2", "needs quotes"]);
}

#[test]
fn a_table_that_a_database_has_printed_is_read() {
    for table in [
        "+----+-------+\n| id | title |\n+----+-------+\n|  1 | A     |\n+----+-------+\n1 row in set (0.00 sec)\n",
        "| id | title |\n|---:|:------|\n| 1 | A |\n",
        "id,title\n--,-----\n1,A\n\n(1 rows affected)\n",
    ] {
        reads("items", table, &["id=1 title=A"]);
    }
}

#[test]
fn a_row_that_would_wipe_an_item_continues_it() {
    let variants = "id,title,tags,size,image\n1,Mug,a,S,\n2,Cap,,,\n1,,b,L,x.png\n1,,,XL,y.png\n";
    reads(
        "items",
        variants,
        &[
            r#"id=1 title=Mug tags:["a","b"] image=x.png size=S"#,
            "id=2 title=Cap",
        ],
    );
    reads(
        "items --same-id replace",
        variants,
        &["id=1 image=y.png size=XL", "id=2 title=Cap"],
    );
    reads(
        "items",
        "id,title,genre\n1,Up,a\n1,Up,b\n",
        &[r#"id=1 title=Up tags:["a","b"]"#],
    );
    reads(
        "users",
        "id,town,age,pet\n1,Rome,30,\n1,,,cat\n",
        &["id=1 age:30.0 pet=cat town=Rome"],
    );
    let many: String = (0..1100).map(|n| format!("1,,t{n}\n")).collect();
    stops(
        "items",
        &format!("id,title,tags\n1,Mug,a\n{many}"),
        &["\"1\" cannot be merged"],
    );
}

#[test]
fn a_whole_row_still_replaces_an_item() {
    let edits = "id,title,price,discount\n1,Mug,5,1\n1,Big mug,6,\n";
    reads("items", edits, &["id=1 title=Big mug price:6.0"]);
    reads(
        "items --same-id merge",
        edits,
        &["id=1 title=Mug discount:1.0 price:5.0"],
    );
}

#[test]
fn rows_that_share_an_id_are_retries_only_if_they_are_alike() {
    reads(
        "events",
        "id,item,time\n1,a,2024-03-01\n1,a,2024-03-01\n",
        &["item=a time=2024-03-01"],
    );
    let later = "id,item,time\n1,a,2024-03-01\n1,a,2024-03-02\n";
    stops("events", later, &["line 3", "line 2", "--map events.id=id"]);
    reads(
        "events --map events.id=id",
        later,
        &["item=a time=2024-03-01"],
    );
    let order = "order,item\n1,a\n1,b\n";
    stops(
        "events --map id=order --skip-bad",
        order,
        &["column \"order\"", "--map id="],
    );
    reads(
        "events --map id=",
        &order.replace("order", "id"),
        &["item=a", "item=b"],
    );
}

#[test]
fn a_row_that_may_be_a_new_version_or_is_in_another_file_is_asked_about() {
    let update = "id,town,plan,age\n1,Rome,pro,3\n1,Bonn,,\n";
    stops("users", update, &["--same-id replace"]);
    reads("users --same-id replace", update, &["id=1 town=Bonn"]);
    reads(
        "items",
        "id,title,tags\n1,Mug,a\n1,Mug,\n",
        &[r#"id=1 title=Mug tags:["a"]"#],
    );
    reads(
        "items",
        "id,title,genre,price\n1,Mug,a,1\n1,Mug,a,2\n",
        &[r#"id=1 title=Mug tags:["a"] price:2.0"#],
    );

    let desk = crate::Desk::new();
    desk.file("movies", "id,title\n1,Up\n")
        .file("links", "id,imdb\n1,7\n");
    desk.fails(
        "import db --items movies links --skip-bad",
        1,
        &["links line 2", "movies", "--same-id replace"],
    );
}

#[test]
fn a_bar_inside_a_printed_table_shifts_nothing() {
    stops(
        "items",
        "| id | title | price |\n|---|---|---|\n| 1 | Mug | Acme | 3 |\n",
        &["line 3", "psql --csv"],
    );
}
