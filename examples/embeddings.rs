//! Search by text, by vector and by both, with embeddings that the application supplies.
//!
//!     cargo run --release --example embeddings

use ebbdb::{Db, Item, Retrieve, Search, Signal};

/// Stands in for an embedding model, which goes here. Each dimension is a topic, and counts that
/// topic's words.
fn embed(text: &str) -> Vec<f32> {
    let topics = [
        "jazz bebop saxophone trumpet",
        "bread sourdough baking oven",
        "hiking trail mountain boots",
    ];
    let text = text.to_lowercase();
    topics
        .iter()
        .map(|topic| 0.1 + topic.split(' ').filter(|word| text.contains(word)).count() as f32)
        .collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let db = Db::open(directory.path().join("posts.ebb"))?;
    let titles = [
        "A first saxophone",
        "Bebop for beginners",
        "Jazz in the mountains",
        "Sourdough for beginners",
    ];
    db.put_items(
        (1_u32..)
            .zip(titles)
            .map(|(id, title)| Item::new(id).title(title).vector(embed(title))),
    )?;
    db.signal(Signal::new("like", 2).user("bo"))?;
    // Search follows writes within moments. This waits for it.
    db.flush()?;

    let query = "jazz for beginners";
    let pages = [
        ("by text", db.search(Search::text(query).limit(3))?),
        (
            "by vector",
            db.search(Search::vector(embed(query)).limit(3))?,
        ),
        (
            "by both",
            db.search(Search::hybrid(query, embed(query)).limit(3))?,
        ),
        (
            "like item 1",
            db.retrieve(Retrieve::profile("related").item(1).limit(2))?,
        ),
    ];
    for (name, page) in pages {
        println!(
            "{name}: {:?}",
            page.items
                .iter()
                .filter_map(|hit| hit.title())
                .collect::<Vec<_>>()
        );
    }
    Ok(db.shutdown()?)
}
