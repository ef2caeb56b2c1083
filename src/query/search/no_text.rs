//! What stands in for `by_text.rs` in a build without the `text` feature. It matches nothing.

use crate::model::{ItemMask, ItemOrd, Result};
use crate::query::Highlight;
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::request::TextOptions;

pub(super) fn close_gaps(_: &mut [(ItemOrd, f64)]) {}

#[derive(Default)]
pub(super) struct TextMatches {}

impl TextMatches {
    pub(super) fn new(_: &HardFilters<'_>, _: &str, _: &TextOptions) -> Result<Self> {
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

    pub(super) fn highlights(&self, _: &QueryContext<'_>, _: ItemOrd, _: usize) -> Vec<Highlight> {
        Vec::new()
    }

    pub(super) fn all(&self, items: u32) -> Result<ItemMask> {
        Ok(ItemMask::empty(items))
    }

    pub(super) fn admitted(&self) -> Option<&ItemMask> {
        None
    }

    pub(super) fn narrow_to_every_word(
        &self,
        items: u32,
        _: impl Fn(ItemOrd) -> bool,
    ) -> Result<Vec<ItemMask>> {
        Ok(vec![self.all(items)?])
    }
}
