//! A taste as an entry of a checkpoint page.

use super::{DISLIKED, Engagement, KindBits, LIKED, MAX_COUNT, Taste};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal, UserOrd};
use crate::state::pages::Entry;
use crate::state::{ALLOCATION_OVERHEAD, Era};
use parking_lot::RwLock;

impl Entry for RwLock<Taste> {
    type Key = UserOrd;

    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let taste = self.read();
        out.put_varint(taste.liked.into());
        out.put_varint(taste.in_sitting.into());
        out.put_varint(taste.sittings.into());
        let mut previous = 0;
        out.put_list(&taste.engagements, |out, engagement| {
            let minute = i64::from(engagement.minute);
            out.put_raw(&engagement.item.get().to_le_bytes());
            out.put_signed(minute - previous);
            previous = minute;
        });
        // Format 1 ends here.
        out.put_varint(taste.era.0.into());
        out.push(taste.repeats_in_sitting);
        for engagement in &taste.engagements {
            // Most counts are 1, so the lowest bit says whether one follows.
            let has_count = engagement.count != 1.0;
            out.put_varint((u64::from(engagement.kinds.0) << 1) | u64::from(has_count));
            if has_count {
                out.put_f32(engagement.count);
            }
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let liked: u8 = reader.int()?;
        let in_sitting: u32 = reader.int()?;
        let sittings: u32 = reader.int()?;
        let mut minute = 0_i32;
        let mut engagements: Vec<Engagement> = reader.list(|reader| {
            let item = ItemOrd::new(reader.fixed_u32()?);
            let next = i64::from(minute).saturating_add(reader.signed()?);
            minute = next.try_into().map_err(|_| Malformed)?;
            Ok(Engagement {
                item,
                minute,
                count: 1.0,
                kinds: KindBits::default(),
            })
        })?;
        engagements.shrink_to_fit();
        let disliked = engagements
            .len()
            .checked_sub(liked.into())
            .ok_or(Malformed)?;
        if usize::from(liked) > LIKED || disliked > DISLIKED || in_sitting.max(sittings) > MAX_COUNT
        {
            return Err(Malformed);
        }
        let mut taste = Taste {
            engagements,
            liked,
            in_sitting,
            sittings,
            ..Taste::default()
        };
        if !reader.is_empty() {
            taste.read_format_2(reader)?;
        }
        Ok(Self::new(taste))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        self.read().engagements.capacity() * size_of::<Engagement>() + ALLOCATION_OVERHEAD
    }
}

impl Taste {
    /// Reads what format 2 adds at the end.
    fn read_format_2(&mut self, reader: &mut Reader<'_>) -> Decoded<()> {
        self.era = Era(reader.int()?);
        self.repeats_in_sitting = reader.byte()?;
        for engagement in &mut self.engagements {
            let word = reader.varint()?;
            engagement.kinds = KindBits((word >> 1).try_into().map_err(|_| Malformed)?);
            let count = reader.only_if(word & 1 == 1, Reader::f32)?;
            engagement.count = count.unwrap_or(1.0);
            if engagement.count < 0.0 {
                return Err(Malformed);
            }
        }
        Ok(())
    }
}
