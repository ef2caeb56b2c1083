//! Ordinals: the dense numbers that stand for ids inside the engine.
//!
//! Ids are numbered from 0 in the order in which the log first names them, so an ordinal can index
//! an array or a bitmap. Each sort has a type of its own, so that mixing them does not compile.

use std::hash::Hash;
use std::ops::Range;

pub(crate) trait Ordinal: Copy + Ord + Hash + Send + Sync + 'static {
    fn new(number: u32) -> Self;

    fn get(self) -> u32;

    /// The ordinals with these numbers, in order.
    #[inline]
    fn range(numbers: Range<u32>) -> impl DoubleEndedIterator<Item = Self> + Clone {
        numbers.map(Self::new)
    }
}

macro_rules! ordinal {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(u32);

        impl Ordinal for $name {
            #[inline(always)]
            fn new(number: u32) -> Self {
                Self(number)
            }

            #[inline(always)]
            fn get(self) -> u32 {
                self.0
            }
        }
    };
}

ordinal! {
    /// An item's ordinal. An item that is deleted and put again gets a new one.
    ItemOrd
}

ordinal! {
    /// A person's ordinal, where the person acts as a user.
    UserOrd
}

ordinal! {
    /// A person's ordinal, where the person is the creator of items.
    CreatorOrd
}

ordinal! {
    /// The number of a block of consecutive items that share one entry of a table.
    BlockOrd
}

// Users and creators share one table of ids, so one person has the same number in both roles.
impl UserOrd {
    #[inline]
    pub(crate) fn as_creator(self) -> CreatorOrd {
        CreatorOrd(self.0)
    }
}

impl CreatorOrd {
    #[inline]
    pub(crate) fn as_user(self) -> UserOrd {
        UserOrd(self.0)
    }
}
