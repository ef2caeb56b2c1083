//! Columns are chosen by their values as well as their names.

use super::{reads, stops};

#[test]
fn a_time_is_found_under_any_name_or_asked_for() {
    let at_ten = ["item=a time=2024-03-01T10:00:00Z"];
    for (name, value) in [
        ("viewed_at", "2024-03-01 10:00"),
        ("Fecha", "01.03.2024 10:00"),
        ("clickTs", "1709287200000"),
    ] {
        reads("events", &format!("item,{name}\na,{value}\n"), &at_ten);
    }
    reads(
        "events",
        r#"{"data":{"item":{"id":"a"},"sent":"2024-03-01T10:00Z"}}"#,
        &at_ten,
    );
    let unnamed = "item,c3\na,1709287200\n";
    stops("events", unnamed, &["--map time=c3", "--map time= "]);
    reads("events --map time=c3", unnamed, &at_ten);
    reads("events --map time=", unnamed, &["item=a"]);
    stops(
        "events",
        "item,Start Date,end_date\na,2024-03-01,2024-03-02\n",
        &["'time=Start Date'", "time=end_date"],
    );
    stops(
        "events",
        "item,log_date\na,01MAR2024\n",
        &["--map time=log_date"],
    );
    stops(
        "events",
        "item,time,shipped\na,35,2024-03-01\n",
        &["time=shipped", "time=time"],
    );
}

#[test]
fn what_only_looks_like_a_time_is_left_alone() {
    let others =
        "item,order_id,birth_date,watch_time,length\na,1709287200,1990-01-01,35,00:03:20\n";
    assert!(reads("events", others, &["item=a"]).contains("count as now"));
    reads(
        "events",
        "item,date,watch_time\na,2024-03-01,00:03:20\n",
        &["item=a time=2024-03-01"],
    );
    reads("items", "id,time\na,35\n", &["id=a time:35.0"]);
    reads(
        "items",
        "id,published,date\na,yes,2024-03-01\n",
        &["id=a created_at=2024-03-01 published:true"],
    );
}

#[test]
fn a_time_may_be_compact_or_in_parts() {
    let half_past = ["item=a time=2024-03-01T10:30:00Z"];
    for time in [
        "20240301103000",
        "20240301103000000",
        "20240301T103000Z",
        "20240301 10:30",
        "01.03.2024 10h30",
    ] {
        reads("events", &format!("item,time\na,{time}\n"), &half_past);
    }
    reads(
        "events",
        "item,time\na,2024030110\n",
        &["item=a time=2024-03-01T10:00:00Z"],
    );
    reads(
        "events",
        "item,time\na,2024-03\n",
        &["item=a time=2024-03-01"],
    );
    reads(
        "items",
        "id,expires_at\na,2024030110\n",
        &["id=a expires_at=2034-02-20T06:35:10Z"],
    );
    for columns in [
        "order_date,order_time\na,20240301,10:30 AM",
        "Time,Date\na,11:30+01:00,01.03.2024",
        "year,month,day,hour,minute\na,2024,3,1,10,30",
        "date_day,date_month,date_year,date_hour,date_minute\na,1,3,2024,10,30",
        "date,time,half,tz\na,2024-03-01,03:30,PM,+05:00",
    ] {
        reads("events", &format!("item,{columns}\n"), &half_past);
    }
    reads(
        "events --map time=d+c",
        "item,d,c\na,2024-03-01,10:30\n",
        &half_past,
    );
    stops("events", "item,time\na,10:30\n", &["line 2", "no date"]);
    let rows = "a,2024-03-01,10:30\n".repeat(5);
    stops(
        "events",
        &format!("item,date,time\n{rows}a,2024-03-01,noon\n"),
        &["line 7", "\"noon\" in column \"time\""],
    );
}

#[test]
fn times_that_land_in_1970_must_be_meant() {
    let counted = "item,time\na,1\nb,2\n";
    stops(
        "events --skip-bad",
        counted,
        &["\"time\"", "1970", "--time-unit s"],
    );
    reads(
        "events --time-unit s",
        counted,
        &[
            "item=a time=1970-01-01T00:00:01Z",
            "item=b time=1970-01-01T00:00:02Z",
        ],
    );
    let one_zero = "id,created_at\na,1709251200\nb,0\n";
    stops(
        "items",
        one_zero,
        &["line 3", "created_at", "--null created_at=0"],
    );
    reads(
        "items --null created_at=0",
        one_zero,
        &["id=a created_at=2024-03-01", "id=b"],
    );
    stops(
        "events --time-unit ms",
        "item,time\na,1709251200\n",
        &["1970", "--time-unit"],
    );
    reads(
        "items",
        "id,created_at\na,1970-01-01\n",
        &["id=a created_at=1970-01-01"],
    );
}

#[test]
fn a_user_is_found_under_any_name_or_asked_for() {
    for name in [
        "fullVisitorId",
        "cust_no",
        "anonymous_id",
        "Kunde",
        "user_idx",
    ] {
        reads("events", &format!("item,{name}\na,7\n"), &["item=a user=7"]);
    }
    reads(
        "events",
        r#"{"item":"a","userId":null,"anonymousId":"x"}"#,
        &["item=a user=x"],
    );
    stops("events", "item,client_id\na,7\n", &["--map user=client_id"]);
    stops("events", "item,c2\na,bo@example.com\n", &["--map user=c2"]);
    stops(
        "events",
        "item,user_key,user_hash\na,1,2\n",
        &["user=user_key", "user=user_hash"],
    );
    let said = reads(
        "events",
        "item,session_id,user_agent,client,anonymous\na,7,curl,ios,true\n",
        &["item=a"],
    );
    assert!(
        said.contains("no event has a user") && said.contains("user=session_id"),
        "{said}"
    );
}

#[test]
fn a_kind_is_found_under_any_name_or_asked_for() {
    reads(
        "events",
        "item,behavior_type\na,pv\nb,buy\n",
        &["item=a kind=pv", "item=b kind=buy"],
    );
    reads(
        "events",
        r#"{"item":"a","payload":{"op":"Like"}}"#,
        &["item=a kind=like"],
    );
    reads(
        "events",
        r#"{"type":"track","event":"Product Viewed","item":"a"}"#,
        &["item=a kind=product viewed"],
    );
    stops("events", "item,behavior\na,4\n", &["--map kind=behavior"]);
    stops("events", "item,c2\na,like\nb,dislike\n", &["--map kind=c2"]);
    reads(
        "events --kind like",
        "item,c2\na,click\n",
        &["item=a kind=like"],
    );
    reads(
        "events",
        "item,device_type,page_type,status\na,mobile,cart,ok\n",
        &["item=a"],
    );
}

#[test]
fn a_kind_that_sounds_negative_is_not_made_positive_unasked() {
    for kind in [
        "unlike",
        "Downvoted",
        "thumbs_down",
        "RemoveFromCart",
        "not interested",
        "refund",
        "report",
        "item_impression",
    ] {
        stops(
            "events --skip-bad",
            &format!("item,kind\na,{kind}\n"),
            &["--polarity", &kind.to_lowercase()],
        );
    }
    stops(
        "events --kind unfollow",
        "item\na\n",
        &["--polarity unfollow=negative"],
    );
    reads(
        "events",
        "item,kind\na,unbox\nb,report_view\nc,note\n",
        &[
            "item=a kind=unbox",
            "item=b kind=report_view",
            "item=c kind=note",
        ],
    );
    stops(
        "events --polarity like=negative",
        "item\na\n",
        &["like is positive already"],
    );

    let desk = crate::Desk::new();
    desk.file("f", "item,kind\na,like\na,unlike\na,unlike\nb,like\n")
        .ok("import db --events f --polarity Unlike=negative");
    assert_eq!(
        desk.json("retrieve db --profile top")["items"][1]["score"],
        -1.0
    );
    desk.file("g", "item,kind\nc,unlike\n")
        .ok("import db --events g");
}

#[test]
fn the_content_of_items_is_found_only_where_names_leave_no_doubt() {
    let tracks = "track_id,album_name,track_name,artist_name,track_tags\n1,LP,Song,Bo,a|b\n";
    reads(
        "items",
        tracks,
        &[r#"id=1 title=Song creator=Bo tags:["a","b"] album_name=LP"#],
    );
    reads(
        "items",
        r#"{"id":"1","snippet":{"title":"T","description":"D"}}"#,
        &["id=1 title=T text=D"],
    );
    let said = reads("items", "id,seo_title\n1,T\n", &["id=1 seo_title=T"]);
    assert!(said.contains("--map title=seo_title"), "{said}");
}

#[test]
fn typed_headers_give_names_and_types() {
    let items = "item_id:token\tmovie_title:token_seq\tyear:token\tclass:token_seq\tprice:float\n1\tToy Story\t1995\tA B\t2\n";
    let row = [r#"id=1 title=Toy Story class:["A","B"] price:2.0 year=1995"#];
    reads("items", items, &row);
    reads("items --map id=item_id:token", items, &row);
    reads(
        "users",
        "user_id:token,age:float\n1,30\n",
        &["id=1 age:30.0"],
    );
    reads(
        "edges",
        "user:token,kind:token,target:token\n1,follow,2\n",
        &["user=1 kind=follow target=2"],
    );
}

#[test]
fn named_columns_notice_a_header() {
    let columns = "events --columns user,item,time";
    let row = ["item=a time=2024-03-01 user=bo"];
    reads(columns, "who,what,at\nbo,a,2024-03-01\n", &row);
    reads(columns, "bo,a,2024-03-01\n", &row);
    let unclear = "who,what\n1,10\n2,11\n";
    stops("events --columns user,item", unclear, &["--first-row"]);
    reads(
        "events --columns user,item --first-row header",
        unclear,
        &["item=10 user=1", "item=11 user=2"],
    );
    reads(
        "events --columns user,item --first-row data",
        unclear,
        &["item=10 user=1", "item=11 user=2", "item=what user=who"],
    );
    let rated = "userId,movieId,rating\n1,2,4\n";
    stops("events --columns user,item,weight", rated, &["--first-row"]);
    reads(
        "events --columns user,item,weight --first-row header",
        rated,
        &["item=2 user=1 weight:4.0"],
    );
    reads(
        "events --columns user,item,rating",
        rated,
        &["item=2 user=1"],
    );
}

#[test]
fn messages_name_the_column_and_the_cause() {
    let long = format!("id,title,Notes Field\na,T,{}\n", "word ".repeat(1000));
    stops(
        "items",
        &long,
        &[
            "line 2",
            "column \"Notes Field\"",
            "--map 'text=Notes Field'",
            "--ignore",
        ],
    );
    reads("items --ignore notes_field", &long, &["id=a title=T"]);
    stops("users", &long, &["column \"Notes Field\"", "--ignore"]);
    stops(
        "items",
        &long.replace("Notes Field", "tags"),
        &["line 2", "column \"tags\""],
    );
    stops(
        "items --ignore nots",
        "id\na\n",
        &["no column called \"nots\""],
    );
    stops(
        "edges --map target=whom",
        "user,kind,who\na,follow,b\n",
        &["no column called \"whom\""],
    );
    stops(
        "events --map item=thng",
        r#"{"thing":"a"}"#,
        &["no column called \"thng\""],
    );
    let wide: String = (0..100_000).map(|n| format!(",c{n}")).collect();
    stops(
        "items",
        &format!("id{wide}\n"),
        &["line 1", "16384 columns"],
    );
}

#[test]
fn an_hour_joins_its_day_and_a_year_may_come_first() {
    reads(
        "events",
        "item,date,hour\na,2024-03-01,10\n",
        &["item=a time=2024-03-01T10:00:00Z"],
    );
    stops(
        "events --map time=date+time",
        "item,date,time\na,2024-03-01T05:00,10:30\n",
        &["time of day already"],
    );
    let short = "item,date\na,24/03/01\nb,24/03/15\n";
    stops("events", short, &["--date-order ymd"]);
    reads(
        "events --date-order ymd",
        short,
        &["item=a time=2024-03-01", "item=b time=2024-03-15"],
    );
    reads(
        "events",
        "item,date\na,24/03/24\nb,25/03/24\n",
        &["item=a time=2024-03-24", "item=b time=2024-03-25"],
    );
    for column in [
        "visit_time\na,45352.4375",
        "played\na,2024-03-01 10:00:00 PST",
    ] {
        stops("events", &format!("item,{column}\n"), &["--map time="]);
    }
}

#[test]
fn a_column_that_starts_late_or_changes_its_name_is_noticed() {
    let early = "a,\n".repeat(1500);
    stops(
        "events",
        &format!("item,FeedbackType\n{early}a,unlike\n"),
        &["--polarity unlike"],
    );
    let renamed =
        "{\"item\":\"a\",\"time\":\"2024-03-01\"}\n{\"item\":\"b\",\"ts\":\"2024-03-02\"}\n";
    stops("events --skip-bad", renamed, &["line 2", "\"ts\""]);
    let said = reads(
        "events",
        "item,user_id,user_pseudo_id\na,bo,1\nb,,2\n",
        &["item=a user=bo", "item=b"],
    );
    assert!(said.contains("--map user=user_pseudo_id"), "{said}");
    stops(
        "events",
        "item,kind,time\na,like,2024-03-01\nb,2024-03-02\n",
        &["line 3", "no kind"],
    );
}

#[test]
fn votes_against_do_not_become_views() {
    for column in [
        "vote_type\na,up\nb,down",
        "vote\na,1\nb,-1",
        "swipe\na,right\nb,left",
        "Aktion\na,Retoure",
    ] {
        stops("events", &format!("item,{column}\n"), &["--map kind="]);
    }
    stops(
        "events --map kind=vote",
        "item,vote\na,1\nb,-1\n",
        &["--polarity -1=negative"],
    );
    reads(
        "events --map kind=vote --polarity -1=negative",
        "item,vote\nb,-1\n",
        &["item=b kind=-1"],
    );
    stops(
        "events",
        "item,event,se_action\na,struct,dislike\n",
        &["--map kind=se_action"],
    );
    reads(
        "events",
        "item,vote,align,delta\na,5,left,-1\n",
        &["item=a"],
    );
}

#[test]
fn keys_that_carry_their_types_are_understood() {
    let mongo = r#"{"itemId":{"$oid":"a"},"userId":{"$oid":"b"},"createdAt":{"$date":"2024-03-01T00:00:00Z"}}"#;
    reads("events", mongo, &["item=a time=2024-03-01 user=b"]);
    stops("items", r#"{"data":[{"id":1}]}"#, &["jq -c '.data[]'"]);
}

#[test]
fn headers_that_tools_make_up_are_headers() {
    reads(
        "events --columns user,item",
        "V1,V2\nU1,P2\n",
        &["item=P2 user=U1"],
    );
    reads(
        "events --columns user,item,time --delimiter space",
        "0 1 2\n7 8 1709251200\n",
        &["item=8 time=2024-03-01 user=7"],
    );
    reads("events --columns user,item", "0,1\n", &["item=1 user=0"]);
    stops(
        "events --columns user,item",
        "visitor,thing\nbo,mug\n",
        &["--first-row"],
    );
    stops("events", "user item\nbo a\n", &["--delimiter"]);
}

#[test]
fn edges_may_all_be_of_one_kind() {
    let follows = "follower_id,followee_id\nbo,cy\n";
    stops("edges", follows, &["--kind follow"]);
    reads(
        "edges --kind follow",
        follows,
        &["user=bo kind=follow target=cy"],
    );
}
