//! Diversity, by choosing each place of a page afresh from all that is left.

use crate::db::tests::model::ItemState;
use crate::{Item, Retrieve};
use std::cmp::Ordering;

#[derive(Clone, Copy)]
pub(super) struct Scored<'m> {
    pub(super) state: &'m ItemState,
    pub(super) score: f64,
}

impl Scored<'_> {
    /// Ties go to the newer item, and then to the lower id.
    fn compare(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap();
        let by_date = self.state.created.cmp(&other.state.created);
        let by_id = other.state.item.id.cmp(&self.state.item.id);
        by_score.then(by_date).then(by_id)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Diversity {
    pub(super) per_creator: Option<usize>,
    pub(super) per_tag: Option<usize>,
    /// A field with one value, and its cap.
    pub(super) per_value: Option<(&'static str, usize)>,
    pub(super) discount: bool,
}

fn count(page: &[Scored<'_>], counts: impl Fn(&Item) -> bool) -> usize {
    page.iter().filter(|hit| counts(&hit.state.item)).count()
}

fn by_same_creator(page: &[Scored<'_>], item: &Item) -> usize {
    count(page, |other| {
        item.creator.is_some() && other.creator == item.creator
    })
}

impl Diversity {
    pub(super) fn add_to(self, mut query: Retrieve) -> Retrieve {
        if let Some(most) = self.per_creator {
            query = query.max_per("creator", most);
        }
        if let Some(most) = self.per_tag {
            query = query.max_per("tags", most);
        }
        if let Some((field, most)) = self.per_value {
            query = query.max_per(field, most);
        }
        query.creator_discount(self.discount)
    }

    fn allows(self, page: &[Scored<'_>], item: &Item) -> bool {
        let tag_has_room = |tag: &String| {
            let with_tag = count(page, |other| other.tags.contains(tag));
            self.per_tag.is_none_or(|most| with_tag < most)
        };
        let by_creator = by_same_creator(page, item);
        let value_has_room = self.per_value.is_none_or(|(field, most)| {
            let value = item.fields.get(field);
            value.is_none() || count(page, |other| other.fields.get(field) == value) < most
        });
        value_has_room
            && self.per_creator.is_none_or(|most| by_creator < most)
            && item.tags.iter().all(tag_has_room)
    }

    fn discounted<'m>(self, page: &[Scored<'_>], mut candidate: Scored<'m>) -> Scored<'m> {
        if self.discount {
            let repeats = by_same_creator(page, &candidate.state.item);
            let factor = 0.75 * 0.5_f64.powi(repeats as i32) + 0.25;
            if candidate.score < 0.0 {
                candidate.score /= factor;
            } else {
                candidate.score *= factor;
            }
        }
        candidate
    }

    /// Takes the best item that the caps allow, again and again.
    pub(super) fn page(self, mut rest: Vec<Scored<'_>>, limit: usize) -> Vec<Scored<'_>> {
        let mut page = Vec::new();
        while page.len() < limit {
            rest.retain(|candidate| self.allows(&page, &candidate.state.item));
            let discounted = rest
                .iter()
                .map(|&candidate| self.discounted(&page, candidate));
            let Some(best) = discounted.max_by(Scored::compare) else {
                break;
            };
            rest.retain(|candidate| candidate.state.item.id != best.state.item.id);
            page.push(best);
        }
        page
    }
}
