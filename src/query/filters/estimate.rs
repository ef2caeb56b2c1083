//! Estimating what share of the items a query's filters keep, to choose a plan by.
//!
//! Conditions are taken to be independent. A wrong estimate costs only time, and not much of that,
//! since a plan that is not paying gives way to a scan.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::numbers::codes_listed;
use super::{Cover, HardFilters};
use crate::index::{FieldKey, creator_term};
use crate::model::{CreatorOrd, EdgeKind, FieldTest, ItemTest, Predicate, Result};

/// The share that is assumed where nothing is known.
const UNKNOWN: f64 = 0.5;
/// About how many of the followed creators have their items counted.
const SAMPLED_CREATORS: usize = 64;

impl HardFilters<'_> {
    /// The share that the filter keeps.
    pub(in crate::query) fn filter_share(&self) -> f64 {
        let Some(filter) = &self.filter else {
            return 1.0;
        };
        *self
            .filter_share
            .get_or_init(|| self.share_passing(filter).unwrap_or(UNKNOWN))
    }

    /// The share that is by the creators whom the user follows.
    pub(in crate::query) fn followed_share(&self) -> f64 {
        let followed = self.viewer.edge_count(EdgeKind::Follow);
        let stride = followed.div_ceil(SAMPLED_CREATORS).max(1);
        let of_sample = self.share_of_creators(self.followed().step_by(stride));
        of_sample.map_or(UNKNOWN, |share| (share * stride as f64).min(1.0))
    }

    pub(in crate::query) fn share_of(&self, items: u64) -> f64 {
        (items as f64 / f64::from(self.items.max(1))).min(1.0)
    }

    fn share_of_creators(&self, creators: impl Iterator<Item = CreatorOrd>) -> Result<f64> {
        let postings = self.context.postings(FieldKey::Creator)?;
        Ok(self.share_of(postings.count(creators.map(creator_term))))
    }

    fn share_passing(&self, predicate: &Predicate) -> Result<f64> {
        let conjunction = self.conjunction(predicate, Cover::Superset)?;
        let mut share = 1.0;
        for range in conjunction.ranges {
            share *= range
                .index
                .share(self.items, |code| range.codes.contains(&code));
        }
        for part in conjunction.others {
            share *= self.share_of_part(part)?;
        }
        Ok(share)
    }

    fn share_of_part(&self, part: &Predicate) -> Result<f64> {
        let context = self.context;
        let with_any = |key: FieldKey| Ok(self.share_of(context.postings(key)?.with_any().len()));
        match part {
            Predicate::Any(alternatives) => {
                let mut refused = 1.0;
                for alternative in alternatives {
                    refused *= 1.0 - self.share_passing(alternative)?;
                }
                Ok(1.0 - refused)
            }
            Predicate::Not(inner) => Ok(1.0 - self.share_passing(inner)?),
            Predicate::Field(field, test) if let Some(terms) = self.terms(*field, test) => {
                let postings = context.postings(FieldKey::Field(*field))?;
                Ok(self.share_of(postings.count(terms.into_iter())))
            }

            Predicate::Field(field, FieldTest::Numbers(numbers)) => {
                let index = context.numbers(FieldKey::Field(*field))?;
                let codes = codes_listed(index, numbers, Cover::Superset);
                Ok(index.share(self.items, |code| codes.binary_search(&code).is_ok()))
            }
            Predicate::Field(field, FieldTest::Exists) => with_any(FieldKey::Field(*field)),
            Predicate::Item(ItemTest::HasCreator) => with_any(FieldKey::Creator),
            Predicate::Item(ItemTest::Creator(ids)) => {
                self.share_of_creators(self.find_creators(ids))
            }
            Predicate::Item(ItemTest::Id(ids)) => Ok(self.share_of(ids.len() as u64)),
            Predicate::Item(ItemTest::Signal(..)) => Ok(UNKNOWN),
            // These have been dealt with above, or by `conjunction`.
            Predicate::All(_)
            | Predicate::Field(_, FieldTest::Keywords(_) | FieldTest::Compare(_))
            | Predicate::Item(ItemTest::Created(_) | ItemTest::Age(_)) => Ok(UNKNOWN),
        }
    }
}
