//! Items in, signals in, feeds out.
//!
//!     cargo run --release --example quick_start

use ebbdb::{Db, Edge, Filter, Item, Profile, Retrieve, Signal, Window};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open(directory.path().join("feed.ebb"))?;
    db.put_items([
        Item::new("post-1")
            .creator("ana")
            .title("Modal jazz")
            .tags(["jazz"])
            .created_at(db.now()),
        Item::new("post-2")
            .creator("ana")
            .title("Hard bop")
            .tags(["jazz"])
            .created_at(db.now()),
        Item::new("post-3")
            .creator("dee")
            .title("Dub techno")
            .tags(["techno"])
            .created_at(db.now()),
    ])?;

    db.signal(Signal::new("like", "post-1").user("bo"))?;
    db.signal_batch((0..3).map(|_| Signal::new("view", "post-3")))?;
    let views = db.signal_count("post-3", "view", Window::Hour)?;
    println!("post-3 has {views} views this hour");

    db.define_profile(Profile::new(
        "front_page",
        "decayed(view) + 5 * decayed(like)",
    ))?;
    db.add_edge(Edge::follow("bo", "dee"))?;
    db.flush()?;
    let feeds = [
        ("trending", Retrieve::profile("trending")),
        (
            "trending jazz",
            Retrieve::profile("trending").filter(Filter::field("tags").is("jazz")),
        ),
        ("the front page", Retrieve::profile("front_page")),
        ("bo's follows", Retrieve::profile("following").user("bo")),
        ("for bo", Retrieve::profile("for_you").user("bo")),
    ];
    for (name, query) in feeds {
        let page = db.retrieve(query)?;
        let titles: Vec<&str> = page.items.iter().filter_map(|hit| hit.title()).collect();
        println!("{name}: {titles:?}");
    }
    Ok(db.shutdown()?)
}
