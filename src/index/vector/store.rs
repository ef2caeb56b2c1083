//! The vectors of one configuration: a table of them all, and a graph once they are many.

use super::codes::Codes;
use super::config::{VectorConfig, dot, scaled};
use super::graph::Graph;
use super::stored::StoredVector;
use super::table::{Row, Table, key_of};
use crate::model::{ItemOrd, Result};
use arc_swap::ArcSwap;
use parking_lot::RwLock;

/// How many vectors are averaged to find a centre. With fewer in all, none is needed.
const SAMPLE: usize = if cfg!(test) { 32 } else { 256 };
/// The centre is moved once its squared distance from the mean is this share of the variance.
const DRIFT: f32 = 0.15;

pub(super) struct VectorStore {
    pub(super) graph: ArcSwap<Graph>,
    /// The graph has the vector of every row that does not hold its own.
    pub(super) table: RwLock<Table>,
}

/// The components of a row's vector, in the graph's units.
fn components(row: &Row, graph: &Graph) -> Result<Vec<f32>> {
    let mut components = vec![0.0; graph.config.dimensions];
    match &row.vector {
        Some(vector) => vector.widen(&mut components),
        None => graph.get(row.key)?.widen(&mut components),
    }
    Ok(components)
}

impl VectorStore {
    pub(super) fn new(graph: Graph, table: Table) -> Self {
        Self {
            graph: ArcSwap::from_pointee(graph),
            table: RwLock::new(table),
        }
    }

    pub(super) fn empty(config: VectorConfig, scale: f32) -> Result<Self> {
        let codes = Codes::new(config, vec![0.0; config.dimensions]);
        Ok(Self::new(
            Graph::new(config, scale, None)?,
            Table::new(codes),
        ))
    }

    pub(super) fn len(&self) -> usize {
        self.table.read().rows().len()
    }

    pub(super) fn bytes(&self) -> usize {
        let graph = self.graph.load();
        graph.bytes() + self.table.read().bytes(graph.config.vector_bytes())
    }

    pub(super) fn config(&self) -> VectorConfig {
        self.graph.load().config
    }

    /// An item's vector, as it was prepared.
    pub(super) fn vector(&self, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        let table = self.table.read();
        let graph = self.graph.load();
        let Some(row) = table.row_of(item) else {
            return Ok(None);
        };
        Ok(Some(scaled(&components(row, &graph)?, graph.scale.recip())))
    }

    /// Gives each of `items` its prepared vector, or none. They can be found at once.
    pub(super) fn set(&self, items: &[ItemOrd], vectors: &[Option<Vec<f32>>], database: u64) {
        let graph = self.graph.load_full();
        let table = self.table.read();
        let mut rows = Vec::with_capacity(items.len());
        for (&item, vector) in items.iter().zip(vectors) {
            rows.push(vector.as_ref().map(|vector| {
                let mut components = scaled(vector, graph.scale);
                let stored = StoredVector::new(graph.config.storage, &components);
                stored.widen(&mut components);
                let row = Row {
                    item,
                    key: key_of(vector, database),
                    vector: Some(stored),
                };
                (row, table.codes.encode(&components))
            }));
        }
        drop(table);

        let mut table = self.table.write();
        for (&item, row) in items.iter().zip(rows) {
            match row {
                Some((row, code)) => table.insert(row, &code),
                None => table.remove(item),
            }
        }
    }

    /// Makes the codes anew if the vectors have drifted far from their centre. Nothing else may
    /// change the table meanwhile.
    pub(super) fn follow_drift(&self) -> Result<()> {
        let graph = self.graph.load_full();
        let table = self.table.read();
        let Some(centre) = better_centre(&table, &graph)? else {
            return Ok(());
        };
        let mut codes = Codes::new(graph.config, centre);
        for row in table.rows() {
            codes.push(&codes.encode(&components(row, &graph)?));
        }
        drop(table);
        self.table.write().codes = codes;
        Ok(())
    }
}

/// The mean of a sample of the vectors, unless the present centre is nearly as good.
fn better_centre(table: &Table, graph: &Graph) -> Result<Option<Vec<f32>>> {
    let stride = table.rows().len() / SAMPLE;
    if stride == 0 {
        return Ok(None);
    }
    let mut sample = Vec::with_capacity(SAMPLE);
    for row in table.rows().iter().step_by(stride).take(SAMPLE) {
        sample.push(components(row, graph)?);
    }
    let mean_of = |at: usize| sample.iter().map(|vector| vector[at]).sum::<f32>() / SAMPLE as f32;
    let mean: Vec<f32> = (0..graph.config.dimensions).map(mean_of).collect();
    let squared_distance = |point: &[f32]| {
        let offset: Vec<f32> = point.iter().zip(&mean).map(|(a, b)| a - b).collect();
        dot(&offset, &offset)
    };
    let variance = sample
        .iter()
        .map(|vector| squared_distance(vector))
        .sum::<f32>()
        / SAMPLE as f32;
    let has_drifted = squared_distance(table.codes.centre()) > DRIFT * variance;
    Ok(has_drifted.then_some(mean))
}
