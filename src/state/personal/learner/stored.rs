//! The learner as a checkpoint page.
//!
//! The page names its features, so that a release with other features can still read it. A weight
//! whose feature is gone is dropped, and a new feature starts from its prior.

use super::strength_fit::LARGEST_STRENGTH;
use super::{Fit, Learner};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::state::personal::{FEATURES, WeightSet};

/// Format 1 stored no names. These are its features, in its order.
const FORMAT_1_FEATURES: [&str; 12] = [
    "trending_1h",
    "trending_24h",
    "trending_7d",
    "trending_30d",
    "trending_365d",
    "co_engagement",
    "log_co_engagement",
    "tags",
    "creator",
    "following",
    "cohort",
    "embedding",
];

impl Learner {
    /// The count of examples and the features' names. Then for each set that has left its priors,
    /// the examples offered to it, its weights, and the lower triangle of its curvature. Then each
    /// kind's strength and curvature, and whether it awaits relearning.
    pub(in crate::state::personal) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_varint(self.examples);
        out.put_list(FEATURES, |out, feature| out.put_str(feature.name));
        for fit in &self.fits {
            let used = Some(fit).filter(|fit| **fit != Fit::new(fit.set));
            out.put_option(used, |out, fit| fit.encode(out));
        }
        for (&strength, &curvature) in self.kinds.strengths.0.iter().zip(&self.kinds.curvature) {
            out.put_f64(strength);
            out.put_f64(curvature);
        }
        out.push(self.awaits_relearning.into());
        out
    }

    pub(in crate::state::personal) fn decode(bytes: &[u8], format_version: u32) -> Decoded<Self> {
        Reader::whole(bytes, |reader| {
            let mut learner = Self {
                examples: reader.varint()?,
                ..Self::default()
            };
            match format_version {
                1 => learner.read_format_1(reader)?,
                _ => learner.read_sets(reader)?,
            }
            Ok(learner)
        })
    }

    fn read_sets(&mut self, reader: &mut Reader<'_>) -> Decoded<()> {
        let names: Vec<&str> = reader.list(Reader::str)?;
        for fit in &mut self.fits {
            reader.option(|reader| {
                fit.offered = reader.f64()?;
                fit.read_values(&names, Shape::Triangle, reader)
            })?;
            if fit.offered < 0.0 {
                return Err(Malformed);
            }
        }
        let kinds = &mut self.kinds;
        for (strength, curvature) in kinds.strengths.0.iter_mut().zip(&mut kinds.curvature) {
            *strength = reader.f64()?;
            *curvature = reader.f64()?;
            if strength.abs() > LARGEST_STRENGTH {
                return Err(Malformed);
            }
        }
        self.awaits_relearning = reader.byte()? != 0;
        Ok(())
    }

    /// Format 1 had one set of weights for everyone. Its feeds stay as they were if each set starts
    /// from those, and gives no weight to the features that it lacked.
    fn read_format_1(&mut self, reader: &mut Reader<'_>) -> Decoded<()> {
        let mut only = Fit::new(WeightSet::Returning);
        for (weight, feature) in only.weights.iter_mut().zip(FEATURES) {
            *weight = feature.allowed(0.0, only.set);
        }
        only.read_values(&FORMAT_1_FEATURES, Shape::Square, reader)?;
        for set in [WeightSet::Returning, WeightSet::Live, WeightSet::Newcomer] {
            self.fits[set as usize] = Fit {
                set,
                ..only.clone()
            };
        }
        Ok(())
    }
}

/// How much of the curvature is stored.
#[derive(Clone, Copy)]
enum Shape {
    Square,
    Triangle,
}

impl Fit {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_f64(self.offered);
        let rows = self.curvature.iter().enumerate();
        let triangle = rows.flat_map(|(row, entries)| &entries[..=row]);
        for &value in self.weights.iter().chain(triangle) {
            out.put_f64(value);
        }
    }

    fn read_values(
        &mut self,
        names: &[&str],
        shape: Shape,
        reader: &mut Reader<'_>,
    ) -> Decoded<()> {
        let place_now = |name: &&str| FEATURES.iter().position(|feature| feature.name == *name);
        let places: Vec<Option<usize>> = names.iter().map(place_now).collect();
        for place in &places {
            let weight = reader.f64()?;
            if let Some(place) = *place {
                self.weights[place] = weight;
            }
        }
        for (stored_row, row) in places.iter().enumerate() {
            let columns = match shape {
                Shape::Square => &places[..],
                Shape::Triangle => &places[..=stored_row],
            };
            for (stored_column, column) in columns.iter().enumerate() {
                let value = reader.f64()?;
                // Only the lower triangle is used, and two features may have changed their order.
                if stored_column <= stored_row
                    && let (Some(row), Some(column)) = (*row, *column)
                {
                    self.curvature[row.max(column)][row.min(column)] = value;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place_of(name: &str) -> usize {
        FEATURES
            .iter()
            .position(|feature| feature.name == name)
            .unwrap()
    }

    #[test]
    fn weights_follow_their_names_when_features_are_added_removed_or_reordered() {
        let mut page = Vec::new();
        page.put_varint(7);
        page.put_list(["embedding", "retired", "tags"], Encode::put_str);
        let weights = [1.0, 2.0, 3.0];
        let curvature = [10.0, 20.0, 21.0, 30.0, 31.0, 32.0];
        let mut expected = Learner::default();
        let embedding = place_of("embedding");
        let tags = place_of("tags");
        for (fit, offered) in expected.fits.iter_mut().zip(40..) {
            page.push(1);
            page.put_f64(offered.into());
            for &value in weights.iter().chain(&curvature) {
                page.put_f64(value);
            }
            fit.offered = offered.into();
            fit.weights[embedding] = 1.0;
            fit.weights[tags] = 3.0;
            fit.curvature[embedding][embedding] = 10.0;
            fit.curvature[embedding.max(tags)][embedding.min(tags)] = 30.0;
            fit.curvature[tags][tags] = 32.0;
        }
        for place in 0..expected.kinds.curvature.len() {
            page.put_f64(0.5);
            page.put_f64(place as f64);
            expected.kinds.strengths.0[place] = 0.5;
            expected.kinds.curvature[place] = place as f64;
        }
        page.push(0);
        expected.examples = 7;
        assert_eq!(Learner::decode(&page, 2), Ok(expected.clone()));
        assert_eq!(Learner::decode(&expected.encode(), 2), Ok(expected));
    }

    #[test]
    fn a_page_of_format_1_gives_each_weight_to_its_feature() {
        let mut page = Vec::new();
        page.put_varint(1);
        for value in 0..12 + 12 * 12 {
            page.put_f64(value.into());
        }
        let weights = Learner::decode(&page, 1).unwrap().weights();
        for set in [WeightSet::Returning, WeightSet::Live, WeightSet::Newcomer] {
            let weight = |name: &str| weights.of(set)[place_of(name)];
            assert_eq!(weight("trending_1h"), 0.0);
            assert_eq!(weight("tags"), 7.0);
            assert_eq!(weight("embedding"), 11.0);
            assert_eq!(weight("close_matches"), 0.0);
        }
    }

    #[test]
    fn no_two_features_share_a_name() {
        for (place, feature) in FEATURES.iter().enumerate() {
            assert_eq!(place_of(feature.name), place);
        }
    }
}
