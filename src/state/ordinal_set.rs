//! A set of ordinals that is small for the many users who do little.

use crate::lockfree::{CACHE_LINE, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use roaring::RoaringBitmap;
use smallvec::SmallVec;

/// Above this, inserting into a sorted list costs more than a bitmap does.
const FEW: usize = 2048;

/// A set of ordinals of one sort: a sorted list while it is small, and then a bitmap.
#[derive(Clone, Debug)]
pub(crate) enum OrdinalSet {
    /// Sorted.
    Few(SmallVec<[u32; 4]>),
    Many(Box<RoaringBitmap>),
}

impl Default for OrdinalSet {
    fn default() -> Self {
        Self::Few(SmallVec::new())
    }
}

impl OrdinalSet {
    #[inline]
    pub(crate) fn contains(&self, ordinal: u32) -> bool {
        match self {
            Self::Few(list) => list.binary_search(&ordinal).is_ok(),
            Self::Many(bitmap) => bitmap.contains(ordinal),
        }
    }

    /// True if `ordinal` was not there.
    pub(crate) fn insert(&mut self, ordinal: u32) -> bool {
        let list = match self {
            Self::Many(bitmap) => return bitmap.insert(ordinal),
            Self::Few(list) => list,
        };
        let Err(at) = list.binary_search(&ordinal) else {
            return false;
        };
        if list.len() < FEW {
            list.insert(at, ordinal);
        } else {
            let bitmap = list.iter().copied().chain([ordinal]).collect();
            *self = Self::Many(Box::new(bitmap));
        }
        true
    }

    /// True if `ordinal` was there.
    pub(crate) fn remove(&mut self, ordinal: u32) -> bool {
        match self {
            Self::Many(bitmap) => bitmap.remove(ordinal),
            Self::Few(list) => {
                let Ok(at) = list.binary_search(&ordinal) else {
                    return false;
                };
                list.remove(at);
                true
            }
        }
    }

    /// Keeps the ordinals that are `wanted`, and gives back the room of the others.
    pub(super) fn retain(&mut self, wanted: impl Fn(u32) -> bool) {
        if self.iter().all(&wanted) {
            return;
        }
        let mut kept: SmallVec<[u32; 4]> = self.iter().filter(|&ordinal| wanted(ordinal)).collect();
        kept.shrink_to_fit();
        *self = Self::of_sorted(kept);
    }

    fn of_sorted(list: SmallVec<[u32; 4]>) -> Self {
        if list.len() > FEW {
            Self::Many(Box::new(list.into_iter().collect()))
        } else {
            Self::Few(list)
        }
    }

    /// Starts loading the first few cache lines of a sorted list.
    #[inline]
    pub(super) fn prefetch(&self) {
        const PER_LINE: usize = CACHE_LINE / size_of::<u32>();
        const LINES: usize = 8;
        if let Self::Few(list) = self {
            for line in list.chunks(PER_LINE).take(LINES) {
                prefetch(line.as_ptr());
            }
        }
    }

    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Few(list) => list.len(),
            Self::Many(bitmap) => bitmap.len() as usize,
        }
    }

    pub(super) fn to_bitmap(&self) -> RoaringBitmap {
        match self {
            Self::Few(list) => list.iter().collect(),
            Self::Many(bitmap) => RoaringBitmap::clone(bitmap),
        }
    }

    /// In ascending order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = u32> {
        let (few, many) = match self {
            Self::Few(list) => (&list[..], None),
            Self::Many(bitmap) => (&[][..], Some(bitmap.iter())),
        };
        few.iter().copied().chain(many.into_iter().flatten())
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Few(list) if list.spilled() => {
                list.capacity() * size_of::<u32>() + super::ALLOCATION_OVERHEAD
            }
            Self::Few(_) => 0,
            // A bitmap's lists grow by doubling, so on average a third of their room is spare.
            Self::Many(bitmap) => bitmap.serialized_size() * 3 / 2,
        }
    }

    /// The count, then each ordinal's distance past the one before.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        // Not through `iter`, whose iterator is larger than most sets and is copied for each.
        match self {
            Self::Few(list) => out.put_ascending(list.len(), list.iter().copied().map(u64::from)),
            Self::Many(bitmap) => out.put_ascending(self.len(), bitmap.iter().map(u64::from)),
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let list = reader.ascending(|ordinal| u32::try_from(ordinal).map_err(|_| Malformed))?;
        Ok(Self::of_sorted(list))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_and_a_bitmap_are_both_stored_as_a_count_and_gaps() {
        for len in [0, 1, FEW, FEW + 1] {
            let mut set = OrdinalSet::default();
            let mut expected = Vec::new();
            expected.put_len(len);
            for place in 0..len as u32 {
                set.insert(place * 3 + 2);
                expected.push(2);
            }
            assert_eq!(matches!(set, OrdinalSet::Many(_)), len > FEW);

            let mut stored = Vec::new();
            set.encode(&mut stored);
            assert_eq!(stored, expected, "{len} ordinals");
        }
    }
}
