//! Search at 100K items with 384 dimensions, beside bare tantivy.

use crate::support::embeddings::Embeddings;
use crate::support::*;
use ebbdb::{Db, Item, Search, Signal, Suggest};
use std::time::Instant;
use tantivy::collector::TopDocs;
use tantivy::schema::{IndexRecordOption, TextFieldIndexing, TextOptions};

const COUNT: usize = 100_000;
const QUERIES: usize = 200;
/// The matches that a search ranks for its first page, and so what bare tantivy is asked for
/// too.
const DEPTH: usize = 64;

const VOCABULARY: u32 = 50_000;
/// The commonest words are left out, as stop words would be.
const STOP_WORDS: u32 = 20;

struct Query {
    text: String,
    vector: Vec<f32>,
}

/// Makes synthetic texts and embeddings.
struct Corpus {
    rng: fastrand::Rng,
    embeddings: Embeddings,
}

impl Corpus {
    fn new() -> Self {
        Self {
            rng: fastrand::Rng::with_seed(7),
            embeddings: Embeddings::new(),
        }
    }

    /// Words of Zipf frequency, with a space after each.
    fn words(&mut self, count: usize) -> String {
        let mut text = String::new();
        for _ in 0..count {
            let mut rank = 0;
            while rank < STOP_WORDS {
                rank = zipf(&mut self.rng, VOCABULARY);
            }
            let mut letters = seeded_by(rank.into());
            for _ in 0..letters.usize(4..9) {
                text.push(letters.lowercase());
            }
            text.push(' ');
        }
        text
    }

    fn item(&mut self, id: usize) -> Item {
        Item::new(id)
            .title(self.words(6))
            .text(self.words(60))
            .vector(self.embeddings.vector())
    }

    fn query(&mut self) -> Query {
        Query {
            text: self.words(3),
            vector: self.embeddings.vector(),
        }
    }
}

pub(crate) fn run() -> Outcome {
    heading("100K items, 384 dimensions, top 10; medians");
    let mut corpus = Corpus::new();
    let items: Vec<Item> = (0..COUNT).map(|id| corpus.item(id)).collect();
    let queries: Vec<Query> = (0..QUERIES).map(|_| corpus.query()).collect();
    let directory = scratch()?;
    let db = Db::open(directory.path().join("db"))?;
    let indexing = seconds(|| {
        for batch in items.chunks(1000) {
            db.put_items(batch.to_vec())?;
        }
        Ok(db.flush()?)
    })?;
    row("Items put and indexed", per_second(COUNT as f64 / indexing));
    db.checkpoint()?;
    let population = Population {
        items: COUNT as u32,
        users: USERS,
    };
    let traffic: Vec<Event> = events(1_000_000, population, Popularity::Zipf).collect();
    ingest(&db, &traffic, Senders::Anonymous)?;
    let hybrid = Timings::of(1000, |run| {
        let query = &queries[run % QUERIES];
        Ok(db.search(Search::hybrid(&query.text, &query.vector[..]))?)
    })?;
    row("Hybrid", hybrid);
    let suggesting = Timings::of(1000, |run| {
        let letters = 1 + run / QUERIES;
        Ok(db.suggest(Suggest::prefix(&queries[run % QUERIES].text[..letters]))?)
    })?;
    row("`suggest`, 1 to 5 letters", suggesting);

    beside_tantivy(&db, &items, &queries, directory.path())?;
    time_until_searchable(&db, &mut corpus)
}

fn time_until_searchable(db: &Db, corpus: &mut Corpus) -> Outcome {
    let mut millis = Vec::new();
    for number in 0..20 {
        let word = format!("novelty{number} ");
        let started = Instant::now();
        db.put_item(
            Item::new(&word)
                .title(&word)
                .vector(corpus.embeddings.vector()),
        )?;
        while db.search(Search::text(&word))?.items.is_empty() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        db.signal(Signal::new("view", &word))?;
        millis.push(started.elapsed().as_secs_f64() * 1e3);
    }
    let delays = Timings::new(millis);
    row(
        "From `put_item` to searchable",
        format_args!(
            "{:.0} ms, at most {:.0} ms",
            delays.median(),
            delays.at(1.0)
        ),
    );
    Ok(())
}

/// Alternates the two, so that the machine's noise falls on both alike.
fn compare(
    name: &str,
    mut ours: impl FnMut(usize) -> Outcome,
    mut bare: impl FnMut(usize) -> Outcome,
) -> Outcome {
    let mut our_best = f64::MAX;
    let mut their_best = f64::MAX;
    for _ in 0..3 {
        our_best = our_best.min(Timings::of(600, |run| ours(run % QUERIES))?.median());
        their_best = their_best.min(Timings::of(600, |run| bare(run % QUERIES))?.median());
    }
    let ratio = our_best / their_best;
    row(
        name,
        format_args!("{our_best:.0} µs against {their_best:.0} µs: {ratio:.2} times"),
    );
    Ok(())
}

fn beside_tantivy(
    db: &Db,
    items: &[Item],
    queries: &[Query],
    directory: &std::path::Path,
) -> Outcome {
    let mut schema = tantivy::schema::Schema::builder();
    let indexing = TextFieldIndexing::default()
        .set_tokenizer("en_stem")
        .set_index_option(IndexRecordOption::WithFreqsAndPositions);
    let options = TextOptions::default().set_indexing_options(indexing);
    let title = schema.add_text_field("title", options.clone());
    let text = schema.add_text_field("text", options);
    let index = tantivy::Index::create_in_dir(directory, schema.build())?;
    let mut writer: tantivy::IndexWriter = index.writer_with_num_threads(1, 200 << 20)?;
    for item in items {
        let mut document = tantivy::TantivyDocument::new();
        document.add_text(title, item.title.as_deref().unwrap_or(""));
        document.add_text(text, item.text.as_deref().unwrap_or(""));
        writer.add_document(document)?;
    }
    writer.commit()?;
    writer.wait_merging_threads()?;
    let searcher = index.reader()?.searcher();
    let parser = tantivy::query::QueryParser::for_index(&index, vec![title, text]);
    let bare = |at: usize| {
        let query = parser.parse_query(&queries[at].text)?;
        searcher.search(&query, &TopDocs::with_limit(DEPTH).order_by_score())?;
        Ok(())
    };
    compare(
        "Text, against bare tantivy",
        |at| Ok(db.search(Search::text(&queries[at].text)).map(drop)?),
        bare,
    )
}
