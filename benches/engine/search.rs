//! Search at 100K items with 384 dimensions, beside the bare libraries.

use crate::support::*;
use ebbdb::{Db, Filter, Item, Search, Signal, Suggest};
use std::time::Instant;
use tantivy::collector::TopDocs;
use tantivy::schema::{IndexRecordOption, TextFieldIndexing, TextOptions};

const COUNT: usize = 100_000;
const DIMENSIONS: usize = 384;
/// Like real embeddings, the vectors vary in far fewer directions than they have dimensions.
const FACTORS: usize = 32;
const TOPICS: u64 = 500;
const QUERIES: usize = 200;
/// The matches that a search ranks for its first page, and so what the bare libraries are asked for
/// too.
const DEPTH: usize = 64;

struct Corpus {
    rng: fastrand::Rng,
    basis: Vec<Vec<f32>>,
}

impl Corpus {
    fn words(&mut self, count: usize) -> String {
        let word = |rank: u32| {
            let mut letters =
                fastrand::Rng::with_seed(u64::from(rank).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            (0..letters.usize(4..9))
                .map(|_| letters.lowercase())
                .collect::<String>()
                + " "
        };
        // The commonest ranks are left out, as stop words would be.
        (0..count)
            .map(|_| {
                word(
                    std::iter::repeat_with(|| zipf(&mut self.rng, 50_000))
                        .find(|&rank| rank >= 20)
                        .unwrap_or(0),
                )
            })
            .collect()
    }

    fn vector(&mut self) -> Vec<f32> {
        let mut topic =
            fastrand::Rng::with_seed(self.rng.u64(..TOPICS).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let mut vector: Vec<f32> = (0..DIMENSIONS)
            .map(|_| 0.5 * (self.rng.f32() - 0.5))
            .collect();
        for direction in &self.basis {
            let weight = topic.f32() + self.rng.f32() - 1.0;
            for (component, along) in vector.iter_mut().zip(direction) {
                *component += weight * along;
            }
        }
        let length = dot(&vector, &vector).sqrt();
        vector.iter().map(|component| component / length).collect()
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub(crate) fn run() -> Outcome {
    heading("100K items, 384 dimensions, top 10; medians");
    let mut rng = fastrand::Rng::with_seed(6);
    let mut corpus = Corpus {
        basis: (0..FACTORS)
            .map(|_| (0..DIMENSIONS).map(|_| rng.f32() - 0.5).collect())
            .collect(),
        rng,
    };
    let item = |id: usize| {
        Item::new(id)
            .title(corpus.words(6))
            .text(corpus.words(60))
            .vector(corpus.vector())
            .field("share", id * 7919 % 1000)
    };
    let items: Vec<Item> = (0..COUNT).map(item).collect();
    let queries: Vec<(String, Vec<f32>)> = (0..QUERIES)
        .map(|_| (corpus.words(3), corpus.vector()))
        .collect();
    let directory = scratch()?;
    let db = Db::open(directory.path().join("db"))?;
    let (_, indexing) = seconds(|| {
        Ok(items
            .chunks(1000)
            .try_for_each(|items| db.put_items(items.to_vec()))
            .and_then(|()| db.flush())?)
    })?;
    row("Items put and indexed", per_second(COUNT as f64 / indexing));
    db.checkpoint()?;

    for kept in [1000, 100, 10, 1] {
        let filtered = |search: Search| {
            if kept < 1000 {
                search.filter(Filter::field("share").below(kept))
            } else {
                search
            }
        };
        let mut right = 0;
        for (_, query) in &queries {
            let passing = items
                .iter()
                .enumerate()
                .filter(|(id, _)| id * 7919 % 1000 < kept);
            let mut exact: Vec<_> = passing
                .filter_map(|(_, item)| Some((dot(item.vector.as_ref()?, query), &item.id)))
                .collect();
            exact.select_nth_unstable_by(10, |a, b| b.0.total_cmp(&a.0));
            right += db
                .search(filtered(Search::vector(&query[..])))?
                .items
                .iter()
                .filter(|hit| exact[..10].iter().any(|(_, id)| **id == hit.id))
                .count();
        }
        let timings = Timings::of(1000, |run| {
            Ok(db.search(filtered(Search::vector(&queries[run % QUERIES].1[..])))?)
        })?;
        row(
            &format!("Vectors, keeping {}%", kept as f64 / 10.0),
            format_args!(
                "recall {:.3}; {timings}",
                right as f64 / (10 * QUERIES) as f64
            ),
        );
    }
    ingest(
        &db,
        &events(1_000_000, (COUNT as u32, USERS), Popularity::Zipf).collect::<Vec<_>>(),
        false,
    )?;
    row(
        "Hybrid",
        Timings::of(1000, |run| {
            Ok(db.search(Search::hybrid(
                &queries[run % QUERIES].0,
                &queries[run % QUERIES].1[..],
            ))?)
        })?,
    );
    row(
        "`suggest`, 1 to 5 letters",
        Timings::of(1000, |run| {
            Ok(db.suggest(Suggest::prefix(&queries[run % QUERIES].0[..=run / QUERIES]))?)
        })?,
    );
    beside_usearch(&db, &items, &queries)?;
    beside_tantivy(&db, &items, &queries, directory.path())?;

    let delays = (0..20).map(|number| {
        let word = format!("novelty{number} ");
        let started = Instant::now();
        db.put_item(Item::new(&word).title(&word).vector(corpus.vector()))?;
        while db.search(Search::text(&word))?.items.is_empty() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        db.signal(Signal::new("view", &word))?;
        Ok(started.elapsed().as_secs_f64() * 1e3)
    });
    let delays = Timings::new(delays.collect::<Outcome<_>>()?);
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
    let mut medians = [f64::MAX; 2];
    for _ in 0..3 {
        medians = [
            medians[0].min(Timings::of(600, |run| ours(run % QUERIES))?.median()),
            medians[1].min(Timings::of(600, |run| bare(run % QUERIES))?.median()),
        ];
    }
    row(
        name,
        format_args!(
            "{:.0} µs against {:.0} µs: {:.2} times",
            medians[0],
            medians[1],
            medians[0] / medians[1]
        ),
    );
    Ok(())
}

fn beside_usearch(db: &Db, items: &[Item], queries: &[(String, Vec<f32>)]) -> Outcome {
    let metric = usearch::MetricKind::Cos;
    let quantization = usearch::ScalarKind::F16;
    let index = usearch::Index::new(&usearch::IndexOptions {
        dimensions: DIMENSIONS,
        metric,
        quantization,
        connectivity: 16,
        expansion_add: 128,
        expansion_search: 128,
        multi: false,
    })?;
    index.reserve(COUNT)?;
    for (key, item) in (0..).zip(items) {
        index.add(key, item.vector.as_deref().unwrap_or_default())?;
    }
    compare(
        "Vectors, against bare usearch",
        |at| Ok(db.search(Search::vector(&queries[at].1[..])).map(drop)?),
        |at| Ok(index.search(&queries[at].1, DEPTH).map(drop)?),
    )
}

fn beside_tantivy(
    db: &Db,
    items: &[Item],
    queries: &[(String, Vec<f32>)],
    directory: &std::path::Path,
) -> Outcome {
    let mut schema = tantivy::schema::Schema::builder();
    let indexing = TextFieldIndexing::default()
        .set_tokenizer("en_stem")
        .set_index_option(IndexRecordOption::WithFreqsAndPositions);
    let fields = ["title", "text"].map(|name| {
        schema.add_text_field(
            name,
            TextOptions::default().set_indexing_options(indexing.clone()),
        )
    });
    let index = tantivy::Index::create_in_dir(directory, schema.build())?;
    let mut writer: tantivy::IndexWriter = index.writer_with_num_threads(1, 200 << 20)?;
    for item in items {
        writer.add_document(tantivy::doc!(fields[0] => item.title.as_deref().unwrap_or(""), fields[1] => item.text.as_deref().unwrap_or("")))?;
    }
    writer.commit()?;
    writer.wait_merging_threads()?;
    let searcher = index.reader()?.searcher();
    let parser = tantivy::query::QueryParser::for_index(&index, fields.to_vec());
    let bare = |at: usize| {
        Ok(searcher
            .search(
                &parser.parse_query(&queries[at].0)?,
                &TopDocs::with_limit(DEPTH).order_by_score(),
            )
            .map(drop)?)
    };
    compare(
        "Text, against bare tantivy",
        |at| Ok(db.search(Search::text(&queries[at].0)).map(drop)?),
        bare,
    )
}
