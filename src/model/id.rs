//! Ids of items, users, creators and events.

use super::{Error, Result, limits};
use std::fmt;

/// A string that is stored inline up to 15 bytes, and shared beyond that.
pub(crate) type Text = ecow::EcoString;

/// An id: 1 to 512 bytes of text, returned exactly as given.
///
/// An integer stands for its decimal spelling, so `42` and `"42"` are one id, while `7` and
/// `"007"` are two. Ids are ordered by their bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(crate) Text);

impl Id {
    /// The id as text.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The text, if it is valid as the sort of id that `what` names.
    pub(crate) fn checked(&self, what: &'static str) -> Result<&str> {
        self.check(what)?;
        Ok(self.as_str())
    }

    #[inline]
    pub(crate) fn check(&self, what: &'static str) -> Result<()> {
        if self.0.is_empty() {
            return Err(Error::invalid(
                what,
                "it is empty; give at least one character",
            ));
        }
        Error::bound(what, self.0.len(), limits::ID_BYTES)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.as_str())
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), out)
    }
}

impl AsRef<str> for Id {
    fn as_ref(&self) -> &str {
        self.as_str()
    }
}

impl PartialEq<&str> for Id {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

impl From<&Id> for Id {
    fn from(id: &Id) -> Self {
        id.clone()
    }
}

macro_rules! id_from {
    ($($source:ty),+ => |$value:ident| $text:expr) => {$(
        impl From<$source> for Id {
            #[inline]
            fn from($value: $source) -> Self {
                Self(Text::from($text))
            }
        }
    )+};
}

id_from!(&str, &&str, String, &String => |text| AsRef::<str>::as_ref(&text));
id_from!(i32, i64, i128, u32, u64, u128, usize => |number| itoa::Buffer::new().format(number));
