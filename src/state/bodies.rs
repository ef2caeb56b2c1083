//! Items' texts and vectors, which are in memory only until the next checkpoint has them.

use super::pages::PageSink;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal, Result};
use crate::storage::{CheckpointStore, Table};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;

/// An item's text and vector, encoded. Empty if it has neither.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Body(Arc<[u8]>);

impl Body {
    pub(crate) fn encode(text: Option<&str>, vector: Option<&[f32]>) -> Vec<u8> {
        let mut bytes = Vec::new();
        if text.is_some() || vector.is_some() {
            bytes.put_len(vector.map_or(0, size_of_val));
            for &component in vector.into_iter().flatten() {
                bytes.put_f32(component);
            }
            bytes.put_option(text, Encode::put_str);
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Decoded<Self> {
        if !bytes.is_empty() {
            Self::parts(bytes)?;
        }
        Ok(Self(bytes.into()))
    }

    /// The vector's bytes, and the text.
    fn parts(bytes: &[u8]) -> Decoded<(&[u8], Option<&str>)> {
        Reader::whole(bytes, |reader| {
            Ok((reader.bytes()?, reader.option(Reader::str)?))
        })
    }

    pub(crate) fn text(&self) -> Option<&str> {
        let (_vector, text) = Self::parts(&self.0).ok()?;
        text
    }

    pub(crate) fn vector(&self) -> Option<Vec<f32>> {
        let (components, _) = Reader(&self.0).bytes().ok()?.as_chunks();
        if components.is_empty() {
            return None;
        }
        Some(components.iter().copied().map(f32::from_le_bytes).collect())
    }
}

#[derive(Default)]
struct Unsaved {
    /// Changed since the last cut.
    current: BTreeMap<ItemOrd, Body>,
    /// Being written by a checkpoint.
    cut: Arc<BTreeMap<ItemOrd, Body>>,
}

/// Every item's [`Body`], from memory if it has changed since the last checkpoint.
pub(crate) struct Bodies {
    store: Arc<CheckpointStore>,
    unsaved: Mutex<Unsaved>,
}

impl Bodies {
    pub(super) fn new(store: &Arc<CheckpointStore>) -> Self {
        Self {
            store: Arc::clone(store),
            unsaved: Mutex::default(),
        }
    }

    pub(crate) fn set(&self, item: ItemOrd, body: Body) {
        self.unsaved.lock().current.insert(item, body);
    }

    pub(crate) fn get(&self, item: ItemOrd) -> Result<Body> {
        let unsaved = self.unsaved.lock();
        if let Some(body) = unsaved
            .current
            .get(&item)
            .or_else(|| unsaved.cut.get(&item))
        {
            return Ok(body.clone());
        }
        drop(unsaved);
        let key = Table::Bodies.page(item.get());
        let bytes = self.store.read(key)?.unwrap_or_default();
        Body::decode(&bytes).map_err(|Malformed| self.store.malformed(key))
    }

    pub(super) fn cut(&self) {
        let mut unsaved = self.unsaved.lock();
        // Empty, unless the last checkpoint was given up.
        let mut cut = Arc::unwrap_or_clone(std::mem::take(&mut unsaved.cut));
        cut.append(&mut unsaved.current);
        unsaved.cut = Arc::new(cut);
    }

    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        let cut = Arc::clone(&self.unsaved.lock().cut);
        for (&item, body) in cut.iter() {
            put(Table::Bodies.page(item.get()), &body.0)?;
        }
        Ok(())
    }

    pub(super) fn committed(&self) {
        self.unsaved.lock().cut = Arc::default();
    }
}
