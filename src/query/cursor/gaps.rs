//! A set of numbers in nearly the fewest bits: the gaps between them, in an adaptive Rice code.
//!
//! A gap's low bits are written as they are, and the rest as a run of zeros that ends in a one. How
//! many bits count as low follows the mean of the gaps before it.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};

/// A run this long stands for a gap that follows in full, after its length.
const ESCAPE: u32 = 16;
const LENGTH_BITS: u32 = 7;
/// The mean is of about the last this many gaps.
const MEMORY: u64 = 16;

/// The size of the recent gaps.
#[derive(Default)]
struct Scale {
    /// [`MEMORY`] times their mean. `None` before the first.
    sum: Option<u64>,
}

impl Scale {
    #[inline]
    fn low_bits(&self) -> u32 {
        (self.sum.unwrap_or(0) / MEMORY).max(1).ilog2()
    }

    #[inline]
    fn add(&mut self, gap: u64) {
        let gap = gap.min(u32::MAX.into());
        self.sum = Some(match self.sum {
            // One jump between two dense stretches must not spoil the second.
            Some(sum) => sum - sum / MEMORY + gap.min(sum + MEMORY),
            None => gap * MEMORY,
        });
    }
}

/// Writes bits from the lowest of each byte.
struct BitWriter<'o> {
    out: &'o mut Vec<u8>,
    pending: u64,
    len: u32,
}

impl BitWriter<'_> {
    /// Writes the lowest `count` bits, of which there are at most 32.
    #[inline]
    fn put(&mut self, bits: u64, count: u32) {
        self.pending |= (bits & ((1 << count) - 1)) << self.len;
        self.len += count;
        if self.len >= u32::BITS {
            self.out
                .extend_from_slice(&(self.pending as u32).to_le_bytes());
            self.pending >>= u32::BITS;
            self.len -= u32::BITS;
        }
    }

    #[inline]
    fn put_gap(&mut self, gap: u64, low_bits: u32) {
        let run = gap >> low_bits;
        if run < ESCAPE.into() {
            self.put(1 << run, run as u32 + 1);
            self.put(gap, low_bits);
            return;
        }
        let length = gap.ilog2() + 1;
        self.put(u64::from(length) << ESCAPE, ESCAPE + LENGTH_BITS);
        self.put(gap, length.min(u32::BITS));
        self.put(gap >> u32::BITS, length.saturating_sub(u32::BITS));
    }

    fn finish(self) {
        let bytes = self.len.div_ceil(u8::BITS) as usize;
        self.out
            .extend_from_slice(&self.pending.to_le_bytes()[..bytes]);
    }
}

struct BitReader<'b> {
    bytes: &'b [u8],
    /// How many bits have been read.
    at: usize,
}

impl BitReader<'_> {
    /// At least the next 32 bits, with zeros for any past the end.
    fn peek(&self) -> u64 {
        let rest = self.bytes.get(self.at / 8..).unwrap_or_default();
        let mut word = [0; 8];
        let len = rest.len().min(word.len());
        word[..len].copy_from_slice(&rest[..len]);
        u64::from_le_bytes(word) >> (self.at % 8)
    }

    /// The next `count` bits, of which there are at most 32.
    fn take(&mut self, count: u32) -> u64 {
        let bits = self.peek() & ((1 << count) - 1);
        self.at += count as usize;
        bits
    }

    fn take_gap(&mut self, low_bits: u32) -> u64 {
        let run = self.peek().trailing_zeros();
        if run < ESCAPE {
            self.take(run + 1);
            return (u64::from(run) << low_bits) | self.take(low_bits);
        }
        self.take(ESCAPE);
        let length = (self.take(LENGTH_BITS) as u32).min(u64::BITS);
        let low = self.take(length.min(u32::BITS));
        (self.take(length.saturating_sub(u32::BITS)) << u32::BITS) | low
    }
}

/// Writes the count of the strictly ascending `numbers`, the first, and then the gaps.
pub(super) fn encode(numbers: &[u64], out: &mut Vec<u8>) {
    out.put_len(numbers.len());
    out.put_varint(numbers.first().copied().unwrap_or(0));
    let mut writer = BitWriter {
        out,
        pending: 0,
        len: 0,
    };
    let mut scale = Scale::default();
    for pair in numbers.windows(2) {
        let gap = pair[1] - pair[0] - 1;
        writer.put_gap(gap, scale.low_bits());
        scale.add(gap);
    }
    writer.finish();
}

/// Reads up to `most` numbers, which take up the rest of `reader`.
pub(super) fn decode(reader: &mut Reader<'_>, most: usize) -> Decoded<Vec<u64>> {
    let count: usize = reader.int()?;
    let mut number = reader.varint()?;
    if count > most {
        return Err(Malformed);
    }
    let mut bits = BitReader {
        bytes: reader.0,
        at: 0,
    };
    let mut scale = Scale::default();
    let mut numbers = Vec::with_capacity(count);
    for at in 0..count {
        if at > 0 {
            let gap = bits.take_gap(scale.low_bits());
            scale.add(gap);
            let next = number.checked_add(gap).and_then(|sum| sum.checked_add(1));
            number = next.ok_or(Malformed)?;
        }
        numbers.push(number);
    }
    reader.raw(bits.at.div_ceil(8))?;
    Ok(numbers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    /// The size of the encoding in bytes, once it has been read back.
    fn round_trip(numbers: &BTreeSet<u64>) -> usize {
        let numbers = Vec::from_iter(numbers.iter().copied());
        let mut bytes = Vec::new();
        encode(&numbers, &mut bytes);
        let decoded = Reader::whole(&bytes, |reader| decode(reader, numbers.len()));
        assert_eq!(decoded.ok(), Some(numbers));
        bytes.len()
    }

    #[test]
    fn any_set_comes_back_and_any_bytes_are_safe_to_read() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let least_shift = rng.u32(..64);
            let count = rng.usize(..60);
            let mut number = || rng.u64(..) >> rng.u32(least_shift..64);
            round_trip(&(0..count).map(|_| number()).collect());

            let noise: Vec<u8> = (0..count).map(|_| rng.u8(..) & rng.u8(..)).collect();
            if let Ok(numbers) = decode(&mut Reader(&noise), 1000) {
                assert!(numbers.is_sorted_by(|a, b| a < b));
            }
        }
        round_trip(&[0, u64::MAX].into());
    }

    #[test]
    fn a_set_takes_little_more_than_the_information_in_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        // There are 2^45,400 ways to choose these, which is 5,675 bytes.
        let mut scattered = BTreeSet::new();
        while scattered.len() < 5000 {
            scattered.insert(rng.u64(..1_000_000));
        }
        assert!(round_trip(&scattered) < 5800);
        assert!(round_trip(&(0..2500).chain(900_000..902_500).collect()) < 650);
    }
}
