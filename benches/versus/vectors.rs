//! Filtered vector search, beside embedded Qdrant.
//!
//! Qdrant's side is `qdrant.py`, which needs `pip install qdrant-edge-py`. It is given the same
//! vectors, filters and true neighbours in files. `EBB_VECTORS` sets how many vectors there are.

use crate::support::embeddings::{DIMENSIONS, Embeddings, by_nearness, share_of};
use crate::support::*;
use ebbdb::{Db, Filter, Item, Search};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

const VECTORS: usize = 100_000;
const QUERIES: usize = 200;
const TOP: usize = 10;
/// How many vectors in a thousand each filter keeps.
const KEPT: [usize; 5] = [1000, 300, 100, 10, 1];

struct Data {
    vectors: Vec<Vec<f32>>,
    queries: Vec<Vec<f32>>,
    /// For each query and then each filter, the true neighbours.
    nearest: Vec<[Vec<u32>; KEPT.len()]>,
}

impl Data {
    fn new(count: usize) -> Self {
        let mut embeddings = Embeddings::new();
        let vectors: Vec<Vec<f32>> = (0..count).map(|_| embeddings.vector()).collect();
        let queries: Vec<Vec<f32>> = (0..QUERIES).map(|_| embeddings.vector()).collect();
        let under_each_filter = |query: &Vec<f32>| {
            let all = by_nearness(&vectors, query);
            KEPT.map(|kept| {
                let passing = all.iter().filter(|&&id| share_of(id as usize) < kept);
                passing.copied().take(TOP).collect()
            })
        };
        let nearest = queries.iter().map(under_each_filter).collect();
        Self {
            vectors,
            queries,
            nearest,
        }
    }

    /// Writes what `qdrant.py` reads.
    fn write(&self, directory: &Path) -> Outcome {
        let floats = self.vectors.iter().flatten();
        let bytes: Vec<u8> = floats.flat_map(|float| float.to_le_bytes()).collect();
        std::fs::write(directory.join("vectors.f32"), bytes)?;
        let task = serde_json::json!({
            "dimensions": DIMENSIONS,
            "shares": Vec::from_iter((0..self.vectors.len()).map(share_of)),
            "kept": KEPT,
            "queries": self.queries,
            "nearest": self.nearest,
        });
        Ok(std::fs::write(
            directory.join("task.json"),
            task.to_string(),
        )?)
    }
}

fn search(data: &Data, query: usize, kept: usize) -> Search {
    let search = Search::vector(&data.queries[query % QUERIES][..]).limit(TOP);
    if kept < 1000 {
        search.filter(Filter::field("share").below(kept))
    } else {
        search
    }
}

fn ours(data: &Data, directory: &Path) -> Outcome {
    let db = Db::builder(directory.join("ebb")).indexers(2).open()?;
    let item = |id: usize| {
        Item::new(id)
            .vector(data.vectors[id].clone())
            .field("share", share_of(id))
    };
    let count = data.vectors.len();
    let loading = seconds(|| {
        for first in (0..count).step_by(1000) {
            db.put_items((first..count.min(first + 1000)).map(item))?;
        }
        Ok(db.flush()?)
    })?;
    row("ebbdb, searchable after", format_args!("{loading:.1} s"));
    let linking = seconds(|| {
        while db.stats().unlinked_vectors > 0 {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    })?;
    row(
        "ebbdb, indexed after a further",
        format_args!("{linking:.1} s"),
    );
    db.checkpoint()?;

    for (filter, kept) in KEPT.into_iter().enumerate() {
        let mut right = 0;
        for (query, nearest) in data.nearest.iter().enumerate() {
            for hit in db.search(search(data, query, kept))?.items {
                right += usize::from(nearest[filter].contains(&hit.id.as_str().parse()?));
            }
        }
        let recall = right as f64 / (TOP * QUERIES) as f64;
        let timings = Timings::of(5 * QUERIES, |run| Ok(db.search(search(data, run, kept))?))?;
        row(
            &format!("ebbdb, keeping {}%", kept as f64 / 10.0),
            format_args!("{:.0} µs at a recall of {recall:.3}", timings.median()),
        );
    }
    Ok(db.shutdown()?)
}

pub(crate) fn run() -> Outcome {
    let count = std::env::var("EBB_VECTORS").map_or(Ok(VECTORS), |count| count.parse())?;
    heading(&format!(
        "{count} vectors of {DIMENSIONS} dimensions, top {TOP}; medians"
    ));
    let data = Data::new(count);
    let directory = scratch()?;
    ours(&data, directory.path())?;

    let python = |arguments: &[&std::ffi::OsStr]| Command::new("python3").args(arguments).status();
    let probe = "import importlib.util as it, sys; sys.exit(not it.find_spec('qdrant_edge'))";
    if !python(&["-c".as_ref(), probe.as_ref()]).is_ok_and(|status| status.success()) {
        println!("qdrant-edge-py is not installed, so Qdrant is left out.");
        return Ok(());
    }
    data.write(directory.path())?;
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/versus/qdrant.py");
    if !python(&[script.as_ref(), directory.path().as_ref()])?.success() {
        return Err("Qdrant's side failed".into());
    }
    Ok(())
}
