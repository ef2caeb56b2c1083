//! How a query holds on-demand indexes without writing to memory that other queries read.

use super::on_demand::{Index, OnDemand, Shared};
use crate::model::Result;
use crate::state::State;
use arc_swap::Guard;
use std::cell::OnceCell;
use std::sync::Arc;

/// The indexes of one type that one query has borrowed. They stay alive for as long as this does.
///
/// Cloning the `Arc` of each would have every query write to the same few counters.
pub(crate) struct Borrowed<T: Index> {
    /// All that there were when the query first asked for one.
    listed: OnceCell<Guard<Arc<Vec<Shared<T>>>>>,
    built: Built<T>,
}

/// A list of the indexes that the query has waited for. It grows while they are lent out.
struct Built<T: Index>(OnceCell<Box<(Vec<Shared<T>>, Self)>>);

impl<T: Index> Default for Borrowed<T> {
    fn default() -> Self {
        Self {
            listed: OnceCell::new(),
            built: Built(OnceCell::new()),
        }
    }
}

impl<T: Index> Borrowed<T> {
    /// The index for `key`, unless it has to be built.
    #[inline]
    pub(crate) fn ready(&self, source: &OnDemand<T>, key: T::Key) -> Option<&T> {
        let mut indexes: &[Shared<T>] = self.listed.get_or_init(|| source.all.load());
        let mut rest = &self.built;
        loop {
            if let Some(index) = source.ready_among(indexes, key) {
                return Some(index);
            }
            let (built, later) = &**rest.0.get()?;
            indexes = built;
            rest = later;
        }
    }

    /// Builds the indexes for `keys` together, and returns them in that order.
    #[cold]
    pub(crate) fn build(
        &self,
        source: &OnDemand<T>,
        keys: &[T::Key],
        state: &State,
    ) -> Result<Vec<&T>> {
        let indexes = source.build_all(keys, state)?;
        let mut end = &self.built;
        while let Some(link) = end.0.get() {
            end = &link.1;
        }
        let link = end
            .0
            .get_or_init(|| Box::new((indexes, Built(OnceCell::new()))));
        Ok(link.0.iter().map(|built| &***built).collect())
    }
}
