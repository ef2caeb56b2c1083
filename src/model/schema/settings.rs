//! The stored settings of search and of `for_you`.

use crate::model::{Error, Result, limits, nearest};

/// How vectors are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// By the angle between them.
    #[default]
    Cosine,
    /// By their dot product.
    Dot,
    /// By Euclidean distance.
    L2,
}

impl Metric {
    /// In the order of their stored codes, with their names in a schema file.
    pub(super) const NAMED: [(Self, &str); 3] = [
        (Self::Cosine, "cosine"),
        (Self::Dot, "dot"),
        (Self::L2, "l2"),
    ];
}

/// How the vector index holds each component. The catalogue keeps the vectors as given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum VectorStorage {
    /// Four bytes.
    F32,
    /// Two bytes, which keep three digits. Components must be within ±65,504, and those a
    /// hundred thousand times smaller than the other vectors' keep fewer digits.
    #[default]
    F16,
    /// One byte, which keeps only a vector's direction, so it needs [`Metric::Cosine`].
    I8,
}

impl VectorStorage {
    /// In the order of their stored codes, with their names in a schema file.
    pub(super) const NAMED: [(Self, &str); 3] =
        [(Self::F32, "f32"), (Self::F16, "f16"), (Self::I8, "i8")];
}

const LANGUAGES: [&str; 19] = [
    "none",
    "arabic",
    "danish",
    "dutch",
    "english",
    "finnish",
    "french",
    "german",
    "greek",
    "hungarian",
    "italian",
    "norwegian",
    "portuguese",
    "romanian",
    "russian",
    "spanish",
    "swedish",
    "tamil",
    "turkish",
];

/// The largest half float, which is the most that a vector's component may be.
const MAX_COMPONENT: f32 = 65_504.0;
const DEFAULT_EXPLORATION: f64 = 0.05;

/// How many times a word counts in each part of an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TextWeights {
    pub(crate) title: u8,
    pub(crate) text: u8,
    pub(crate) tags: u8,
}

impl TextWeights {
    pub(super) const DEFAULT: Self = Self {
        title: 2,
        text: 1,
        tags: 2,
    };
    pub(super) const MAX: u8 = 10;

    pub(crate) fn to_bytes(self) -> [u8; 3] {
        [self.title, self.text, self.tags]
    }

    pub(super) fn from_bytes([title, text, tags]: [u8; 3]) -> Self {
        Self { title, text, tags }
    }

    fn is_valid(self) -> bool {
        let greatest = self.title.max(self.text).max(self.tags);
        (1..=Self::MAX).contains(&greatest)
    }
}

/// The settings that are part of the schema. Each is `None` until it is set.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Settings {
    pub(super) language: Option<String>,
    pub(super) text_weights: Option<TextWeights>,
    pub(crate) dimensions: Option<usize>,
    pub(super) metric: Option<Metric>,
    pub(super) storage: Option<VectorStorage>,
    pub(super) exploration: Option<f64>,
    pub(super) frozen: Option<bool>,
}

impl Settings {
    #[cfg(feature = "text")]
    pub(crate) fn language(&self) -> &str {
        self.language.as_deref().unwrap_or("english")
    }

    #[cfg(feature = "text")]
    pub(crate) fn text_weights(&self) -> TextWeights {
        self.text_weights.unwrap_or(TextWeights::DEFAULT)
    }

    pub(crate) fn metric(&self) -> Metric {
        self.metric.unwrap_or_default()
    }

    pub(crate) fn storage(&self) -> VectorStorage {
        self.storage.unwrap_or_default()
    }

    pub(crate) fn exploration(&self) -> f64 {
        self.exploration.unwrap_or(DEFAULT_EXPLORATION)
    }

    pub(crate) fn frozen(&self) -> bool {
        self.frozen.unwrap_or(false)
    }

    /// Takes what `newer` sets.
    pub(super) fn merge(&mut self, newer: &Self) -> Result<()> {
        if let (Some(fixed), Some(asked)) = (self.dimensions, newer.dimensions)
            && fixed != asked
        {
            return Err(Error::invalid(
                "vector dimensions",
                format!(
                    "this database has {fixed}, which cannot change to {asked}; import into a new \
                     one"
                ),
            ));
        }
        *self = Self {
            language: newer.language.clone().or(self.language.take()),
            text_weights: newer.text_weights.or(self.text_weights),
            dimensions: newer.dimensions.or(self.dimensions),
            metric: newer.metric.or(self.metric),
            storage: newer.storage.or(self.storage),
            exploration: newer.exploration.or(self.exploration),
            frozen: newer.frozen.or(self.frozen),
        };
        self.check()
    }

    fn check(&self) -> Result<()> {
        if let Some(language) = self.language.as_deref()
            && !LANGUAGES.contains(&language)
        {
            let advice = match nearest(language, LANGUAGES) {
                Some(near) => format!("did you mean {near:?}?"),
                None => format!("use one of {}", LANGUAGES.join(", ")),
            };
            return Err(Error::invalid(
                "language",
                format!("{language:?} has no stemmer; {advice}"),
            ));
        }
        if self.text_weights.is_some_and(|weights| !weights.is_valid()) {
            return Err(Error::invalid(
                "text weights",
                "each must be from 0 to 10, and one above 0",
            ));
        }
        if self.dimensions == Some(0) {
            return Err(Error::invalid(
                "vector",
                "it is empty; leave it out instead",
            ));
        }
        Error::bound(
            "the number of vector dimensions",
            self.dimensions.unwrap_or(0),
            limits::DIMENSIONS,
        )?;
        if self.storage() == VectorStorage::I8 && self.metric() != Metric::Cosine {
            return Err(Error::invalid(
                "vector storage",
                "i8 keeps only direction; use the cosine metric, or f16",
            ));
        }
        if !(0.0..=0.5).contains(&self.exploration()) {
            return Err(Error::invalid("exploration", "give a share from 0 to 0.5"));
        }
        Ok(())
    }

    /// Refuses a vector that would pollute or crash the index.
    pub(crate) fn check_vector(&self, vector: &[f32]) -> Result<()> {
        let problem = match self.dimensions {
            Some(dimensions) if dimensions != vector.len() => {
                format!(
                    "it has {} dimensions, and this database's vectors have {dimensions}",
                    vector.len()
                )
            }
            _ if !vector.iter().all(|value| value.is_finite()) => {
                "it holds NaN or infinity; every component must be finite".to_owned()
            }
            _ if vector.iter().any(|value| value.abs() > MAX_COMPONENT) => {
                "a component is beyond ±65,504; scale the vectors down".to_owned()
            }
            _ if vector.iter().all(|value| *value == 0.0) => {
                "it is all zeros, which has no direction; leave it out instead".to_owned()
            }
            _ => return Ok(()),
        };
        Err(Error::invalid("vector", problem))
    }
}
