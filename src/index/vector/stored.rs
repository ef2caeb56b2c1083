//! A vector at the precision that the schema asks for.

use super::config::VectorConfig;
use crate::lockfree::{CACHE_LINE, prefetch};
use crate::model::VectorStorage;
use std::sync::Arc;

/// A component of 1 is stored as this byte, as usearch has it.
const BYTE_ONE: f32 = 127.0;

/// Items with the same vector share one.
#[derive(Clone)]
pub(super) enum StoredVector {
    F32(Arc<[f32]>),
    /// The bits of half floats.
    F16(Arc<[i16]>),
    I8(Arc<[i8]>),
}

impl StoredVector {
    pub(super) fn new(storage: VectorStorage, vector: &[f32]) -> Self {
        let to_half = |&component: &f32| half::f16::from_f32(component).to_bits().cast_signed();
        let to_byte = |&component: &f32| (component * BYTE_ONE).round() as i8;
        match storage {
            VectorStorage::F32 => Self::F32(vector.into()),
            VectorStorage::F16 => Self::F16(vector.iter().map(to_half).collect()),
            VectorStorage::I8 => Self::I8(vector.iter().map(to_byte).collect()),
        }
    }

    /// Writes the components to `out`.
    #[inline(always)]
    pub(super) fn widen(&self, out: &mut [f32]) {
        match self {
            Self::F32(components) => out.copy_from_slice(components),
            Self::F16(halves) => widen_halves(halves, out),
            Self::I8(bytes) => {
                for (to, &byte) in out.iter_mut().zip(bytes.iter()) {
                    *to = f32::from(byte) * BYTE_ONE.recip();
                }
            }
        }
    }

    /// Starts loading its first kilobyte. The processor sees to the rest.
    #[inline]
    pub(super) fn prefetch(&self) {
        fn lines<T>(components: &[T]) {
            for line in components.chunks(CACHE_LINE / size_of::<T>()).take(16) {
                prefetch(line.as_ptr());
            }
        }
        match self {
            Self::F32(components) => lines(components),
            Self::F16(halves) => lines(halves),
            Self::I8(bytes) => lines(bytes),
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::F32(components) => out.extend(components.iter().flat_map(|it| it.to_le_bytes())),
            Self::F16(halves) => out.extend(halves.iter().flat_map(|it| it.to_le_bytes())),
            Self::I8(bytes) => out.extend(bytes.iter().map(|it| it.cast_unsigned())),
        }
    }

    /// `bytes` must be as many as [`VectorConfig::vector_bytes`].
    pub(super) fn decode(config: VectorConfig, bytes: &[u8]) -> Self {
        fn components<T, const N: usize>(bytes: &[u8], read: fn([u8; N]) -> T) -> Arc<[T]> {
            bytes.as_chunks().0.iter().copied().map(read).collect()
        }
        match config.storage {
            VectorStorage::F32 => Self::F32(components(bytes, f32::from_le_bytes)),
            VectorStorage::F16 => Self::F16(components(bytes, i16::from_le_bytes)),
            VectorStorage::I8 => Self::I8(components(bytes, i8::from_le_bytes)),
        }
    }
}

/// The values of finite half floats.
#[inline(always)]
pub(super) fn widen_halves(halves: &[i16], out: &mut [f32]) {
    /// A float has this many more bits of fraction than a half float.
    const EXTRA_FRACTION_BITS: u32 = 13;
    /// Clears the three bits of the exponent that the sign was extended into.
    const MASK: u32 = 0x8fff_ffff;
    /// 2^112, the difference between the biases of the two exponents.
    const REBIAS: f32 = f32::from_bits((127 + 112) << 23);
    for (to, &half) in out.iter_mut().zip(halves) {
        // Its bits in a float's places give its value over 2^112, even if it is subnormal.
        let bits = (i32::from(half) << EXTRA_FRACTION_BITS) as u32 & MASK;
        *to = f32::from_bits(bits) * REBIAS;
    }
}
