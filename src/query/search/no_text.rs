//! What stands in for `by_text.rs` in a build without the `text` feature. It matches nothing.

use crate::model::{ItemMask, ItemOrd, Result};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;

#[derive(Default)]
pub(super) struct TextMatches {}

impl TextMatches {
    pub(super) fn new(_: &QueryContext<'_>, _: &str) -> Result<Self> {
        Ok(Self {})
    }

    pub(super) fn best(
        &self,
        _: &HardFilters<'_>,
        _: usize,
        _: Option<&ItemMask>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        Ok(Vec::new())
    }

    pub(super) fn all(&self, items: u32) -> Result<ItemMask> {
        Ok(ItemMask::empty(items))
    }

    pub(super) fn correct_rare_words(&mut self) -> Result<()> {
        Ok(())
    }

    pub(super) fn narrow_to_every_word(
        &self,
        items: u32,
        _: impl Fn(ItemOrd) -> bool,
    ) -> Result<ItemMask> {
        self.all(items)
    }
}
