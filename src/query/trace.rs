//! What a query did on its way to a page, for `explain` and for partial pages.

use super::{QueryPlan, Stage};
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};

/// A way of finding items. [`QueryPlan::methods`] describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Cache,
    Tree,
    Timeline,
    Shuffle,
    Bitmap,
    Scan,
    Neighbours,
    #[cfg(feature = "text")]
    Text,
    #[cfg(feature = "vector")]
    VectorScan,
    #[cfg(feature = "vector")]
    VectorGraph,
}

impl Method {
    fn name(self) -> &'static str {
        match self {
            Self::Cache => "cache",
            Self::Tree => "tree",
            Self::Timeline => "timeline",
            Self::Shuffle => "shuffle",
            Self::Bitmap => "bitmap",
            Self::Scan => "scan",
            Self::Neighbours => "neighbours",
            #[cfg(feature = "text")]
            Self::Text => "text",
            #[cfg(feature = "vector")]
            Self::VectorScan => "vector_scan",
            #[cfg(feature = "vector")]
            Self::VectorGraph => "vector_graph",
        }
    }
}

/// A set of stages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stages(u8);

impl Stages {
    pub(super) fn contains(self, stage: Stage) -> bool {
        self.0 & (1 << stage as u8) != 0
    }
}

#[derive(Default)]
pub(super) struct Trace {
    /// In the order of their first use.
    methods: RefCell<SmallVec<[Method; 8]>>,
    examined: Cell<u64>,
    stages: Cell<Stages>,
}

impl Trace {
    #[inline]
    pub(super) fn uses(&self, method: Method) {
        let mut methods = self.methods.borrow_mut();
        if !methods.contains(&method) {
            methods.push(method);
        }
    }

    #[inline]
    pub(super) fn examine(&self, items: usize) {
        self.examined.set(self.examined.get() + items as u64);
    }

    #[inline]
    pub(super) fn reach(&self, stage: Stage) {
        self.stages
            .set(Stages(self.stages.get().0 | (1 << stage as u8)));
    }

    /// The stages that have begun. Every query starts with its candidates.
    pub(super) fn stages(&self) -> Stages {
        self.reach(Stage::Candidates);
        self.stages.get()
    }

    pub(super) fn plan(&self) -> QueryPlan {
        QueryPlan {
            methods: self
                .methods
                .borrow()
                .iter()
                .map(|method| method.name())
                .collect(),
            examined: self.examined.get(),
        }
    }
}
