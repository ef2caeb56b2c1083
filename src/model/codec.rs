//! The bytes that every stored form is made of: varints, floats and length-prefixed strings.

use super::{Ordinal, Timestamp};

/// The bytes are not what the encoder writes. The caller knows which file to blame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

pub(crate) type Decoded<T> = Result<T, Malformed>;

/// `bit` if `condition` holds, and otherwise nothing, for building a byte of flags.
#[inline]
pub(crate) fn flag_if(condition: bool, bit: u8) -> u8 {
    if condition { bit } else { 0 }
}

/// Appending encoded values.
pub(crate) trait Encode {
    fn put_varint(&mut self, value: u64);
    fn put_raw(&mut self, bytes: &[u8]);

    /// Writes the zigzag form, in which numbers near zero are short whatever their sign.
    #[inline]
    fn put_signed(&mut self, value: i64) {
        let zigzag = (value << 1) ^ (value >> 63);
        self.put_varint(zigzag as u64);
    }

    #[inline]
    fn put_len(&mut self, len: usize) {
        self.put_varint(len as u64);
    }

    #[inline]
    fn put_ordinal(&mut self, ordinal: impl Ordinal) {
        self.put_varint(ordinal.get().into());
    }

    #[inline]
    fn put_time(&mut self, time: Timestamp) {
        self.put_signed(time.0);
    }

    #[inline]
    fn put_f64(&mut self, value: f64) {
        self.put_raw(&value.to_le_bytes());
    }

    #[inline]
    fn put_f32(&mut self, value: f32) {
        self.put_raw(&value.to_le_bytes());
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_len(bytes.len());
        self.put_raw(bytes);
    }

    #[inline]
    fn put_str(&mut self, text: &str) {
        self.put_bytes(text.as_bytes());
    }

    fn put_option<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Self, T)) {
        self.put_varint(value.is_some().into());
        if let Some(value) = value {
            put(self, value);
        }
    }

    /// Writes a list of `len` numbers that only rise, each as its distance past the one before.
    #[inline]
    fn put_ascending(&mut self, len: usize, numbers: impl Iterator<Item = u64>) {
        self.put_len(len);
        let mut next = 0;
        for number in numbers {
            self.put_varint(number - next);
            next = number + 1;
        }
    }

    fn put_list<T>(
        &mut self,
        values: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        mut put: impl FnMut(&mut Self, T),
    ) {
        let values = values.into_iter();
        self.put_len(values.len());
        for value in values {
            put(self, value);
        }
    }
}

impl Encode for Vec<u8> {
    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn put_raw(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Reads what [`Encode`] wrote. Never panics, and never allocates more than its input justifies.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Decodes all of `bytes` with `read`.
    pub(crate) fn whole<T>(
        bytes: &'a [u8],
        read: impl FnOnce(&mut Self) -> Decoded<T>,
    ) -> Decoded<T> {
        let mut reader = Self(bytes);
        let value = read(&mut reader)?;
        if reader.is_empty() {
            Ok(value)
        } else {
            Err(Malformed)
        }
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    /// The next byte, which stays to be read.
    #[inline]
    pub(crate) fn peek(&self) -> Decoded<u8> {
        self.0.first().copied().ok_or(Malformed)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Decoded<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A little-endian `u32`.
    pub(crate) fn fixed_u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// A little-endian `u64`.
    #[inline]
    pub(crate) fn fixed_u64(&mut self) -> Decoded<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A number in groups of seven bits, lowest first. The top bit of a byte says that another
    /// follows.
    #[inline]
    pub(crate) fn varint(&mut self) -> Decoded<u64> {
        let mut value = 0;
        let mut shift = 0;
        while shift < 64 {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
            shift += 7;
        }
        Err(Malformed)
    }

    /// A varint that must fit `T`.
    #[inline]
    pub(crate) fn int<T: TryFrom<u64>>(&mut self) -> Decoded<T> {
        self.varint()?.try_into().map_err(|_| Malformed)
    }

    #[inline]
    pub(crate) fn signed(&mut self) -> Decoded<i64> {
        let zigzag = self.varint()?;
        let magnitude = (zigzag >> 1) as i64;
        let sign = -((zigzag & 1) as i64);
        Ok(magnitude ^ sign)
    }

    pub(crate) fn ordinal<O: Ordinal>(&mut self) -> Decoded<O> {
        self.int().map(O::new)
    }

    pub(crate) fn time(&mut self) -> Decoded<Timestamp> {
        self.signed().map(Timestamp)
    }

    pub(crate) fn flag(&mut self) -> Decoded<bool> {
        self.choice(&[false, true])
    }

    /// The one of `choices` whose index comes next.
    pub(crate) fn choice<T: Copy>(&mut self, choices: &[T]) -> Decoded<T> {
        let index: usize = self.int()?;
        choices.get(index).copied().ok_or(Malformed)
    }

    /// A finite `f64`.
    #[inline]
    pub(crate) fn f64(&mut self) -> Decoded<f64> {
        let value = f64::from_le_bytes(self.array()?);
        value.is_finite().then_some(value).ok_or(Malformed)
    }

    /// A finite `f32`.
    #[inline]
    pub(crate) fn f32(&mut self) -> Decoded<f32> {
        let value = f32::from_le_bytes(self.array()?);
        value.is_finite().then_some(value).ok_or(Malformed)
    }

    #[inline]
    pub(crate) fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let len = self.int()?;
        self.raw(len)
    }

    /// The next `len` bytes.
    #[inline]
    pub(crate) fn raw(&mut self, len: usize) -> Decoded<&'a [u8]> {
        self.0.split_off(..len).ok_or(Malformed)
    }

    #[inline]
    pub(crate) fn str(&mut self) -> Decoded<&'a str> {
        std::str::from_utf8(self.bytes()?).map_err(|_| Malformed)
    }

    pub(crate) fn option<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Decoded<T>,
    ) -> Decoded<Option<T>> {
        let present = self.flag()?;
        self.only_if(present, read)
    }

    /// A value that is stored only if a flag elsewhere says that it is `present`.
    #[inline]
    pub(crate) fn only_if<T>(
        &mut self,
        present: bool,
        read: impl FnOnce(&mut Self) -> Decoded<T>,
    ) -> Decoded<Option<T>> {
        if present {
            read(self).map(Some)
        } else {
            Ok(None)
        }
    }

    /// A list whose elements each take at least one byte.
    pub(crate) fn list<T, C: FromIterator<T>>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> Decoded<C> {
        let len: usize = self.int()?;
        if len > self.0.len() {
            return Err(Malformed);
        }
        (0..len).map(|_| read(self)).collect()
    }

    /// Reads what [`Encode::put_ascending`] wrote, and has `convert` make a value of each number.
    pub(crate) fn ascending<T, C: FromIterator<T>>(
        &mut self,
        convert: impl Fn(u64) -> Decoded<T>,
    ) -> Decoded<C> {
        let mut next = 0_u64;
        self.list(|reader| {
            let number = next.saturating_add(reader.varint()?);
            next = number.checked_add(1).ok_or(Malformed)?;
            convert(number)
        })
    }
}
