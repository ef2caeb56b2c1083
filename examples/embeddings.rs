//! Search by text, by vector and by both, with embeddings that the application supplies.
//!
//!     cargo run --release --example embeddings

use ebbdb::{Db, Item, Page, Retrieve, Search, Signal};

/// Stands in for an embedding model, which goes here. Each dimension is a topic, and counts that
/// topic's words.
fn embed(text: &str) -> Vec<f32> {
    let topics = [
        "jazz bebop saxophone trumpet",
        "bread sourdough baking oven",
        "hiking trail mountain boots",
    ];
    let text = text.to_lowercase();
    let count = |topic: &&str| topic.split(' ').filter(|word| text.contains(word)).count();
    // The 0.1 keeps a text with none of the words from being a vector of zeros.
    topics
        .iter()
        .map(|topic| 0.1 + count(topic) as f32)
        .collect()
}

fn show(name: &str, page: &Page) {
    let titles: Vec<&str> = page.items.iter().filter_map(|hit| hit.title()).collect();
    println!("{name}: {titles:?}");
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
    for (id, title) in (1_u32..).zip(titles) {
        db.put_item(Item::new(id).title(title).vector(embed(title)))?;
    }
    db.signal(Signal::new("like", 2).user("bo"))?;
    // Search follows writes within moments. This waits for it.
    db.flush()?;

    let query = "jazz for beginners";
    show("by text", &db.search(Search::text(query).limit(3))?);
    let by_vector = Search::vector(embed(query));
    show("by vector", &db.search(by_vector.limit(3))?);
    let by_both = Search::hybrid(query, embed(query));
    show("by both", &db.search(by_both.limit(3))?);
    let related = Retrieve::profile("related").item(1);
    show("like item 1", &db.retrieve(related.limit(2))?);
    Ok(db.shutdown()?)
}
