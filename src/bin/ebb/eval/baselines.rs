//! The baselines that no profile provides: item kNN, and a user's own history.

use ebbdb::Id;
use std::collections::HashMap;

/// How many of a user's last items their neighbours are taken from.
const SEEDS: usize = 8;
/// Each of those weighs this much of the one after it.
const RECENCY: f64 = 0.8;
/// How many of a seed's latest users are read.
const USERS_READ: usize = 500;

/// One item of a user's, by its number.
struct Liked {
    item: usize,
    times: u32,
    /// The number of their last event on it.
    last_event: u64,
}

/// Who has liked what so far. Users and items are numbered in the order of their first event.
#[derive(Default)]
pub(super) struct Likes {
    user_numbers: HashMap<Id, usize>,
    item_numbers: HashMap<Id, usize>,
    item_ids: Vec<Id>,
    /// Each user's items, in the order in which they first had them.
    of_user: Vec<Vec<Liked>>,
    /// Each item's users, with its place in each one's list.
    of_item: Vec<Vec<(usize, usize)>>,
    /// That place, by user and item.
    places: HashMap<(usize, usize), usize>,
    events: u64,
}

fn number_of(id: &Id, numbers: &mut HashMap<Id, usize>) -> usize {
    let next = numbers.len();
    *numbers.entry(id.clone()).or_insert(next)
}

impl Likes {
    pub(super) fn add(&mut self, user_id: &Id, item_id: &Id) {
        let user = number_of(user_id, &mut self.user_numbers);
        if user == self.of_user.len() {
            self.of_user.push(Vec::new());
        }
        let item = number_of(item_id, &mut self.item_numbers);
        if item == self.of_item.len() {
            self.of_item.push(Vec::new());
            self.item_ids.push(item_id.clone());
        }
        let list = &mut self.of_user[user];
        let place = *self.places.entry((user, item)).or_insert(list.len());
        if place == list.len() {
            self.of_item[item].push((user, place));
            list.push(Liked {
                item,
                times: 0,
                last_event: 0,
            });
        }
        self.events += 1;
        list[place].times += 1;
        list[place].last_event = self.events;
    }

    fn items_of(&self, user: &Id) -> &[Liked] {
        let number = self.user_numbers.get(user);
        number.map_or(&[], |&number| &self.of_user[number])
    }

    /// The user's own items, by how often they have had each, and then by how lately.
    pub(super) fn own_history(&self, user: &Id) -> Vec<&Id> {
        let mut liked: Vec<&Liked> = self.items_of(user).iter().collect();
        liked.sort_by_key(|liked| std::cmp::Reverse((liked.times, liked.last_event)));
        let id_of = |liked: &Liked| &self.item_ids[liked.item];
        liked.into_iter().map(id_of).collect()
    }

    /// Items by the sum of their cosine similarities to the user's last few. Two items have a user
    /// in common if they are within `window` places of each other in that user's list.
    pub(super) fn nearest(&self, user: &Id, window: usize) -> Vec<&Id> {
        let mut scores = vec![0.0; self.of_item.len()];
        let mut recency = 1.0;
        for seed in self.items_of(user).iter().rev().take(SEEDS) {
            let users = &self.of_item[seed.item];
            let read = &users[users.len().saturating_sub(USERS_READ)..];
            let weight = recency * (users.len() as f64).sqrt() / read.len() as f64;
            for &(other_user, place) in read {
                let list = &self.of_user[other_user];
                let before = &list[place.saturating_sub(window)..place];
                let after = list[place + 1..].iter().take(window);
                for near in before.iter().chain(after) {
                    scores[near.item] += weight;
                }
            }
            recency *= RECENCY;
        }
        let mut found: Vec<(f64, &Id)> = Vec::new();
        for (item, &score) in scores.iter().enumerate().filter(|(_, score)| **score > 0.0) {
            let users = self.of_item[item].len() as f64;
            found.push((score / users.sqrt(), &self.item_ids[item]));
        }
        found.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        found.into_iter().map(|(_, id)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn likes(lists: &[&str]) -> Likes {
        let mut likes = Likes::default();
        for (user, list) in lists.iter().enumerate() {
            for item in list.split(' ') {
                likes.add(&user.into(), &item.into());
            }
        }
        likes
    }

    fn words(ids: Vec<&Id>) -> String {
        Vec::from_iter(ids.into_iter().map(Id::as_str)).join(" ")
    }

    #[test]
    fn neighbours_are_within_the_window_and_popularity_is_divided_out() {
        let likes = likes(&["a", "hit a niche far", "hit", "hit", "far"]);
        assert_eq!(words(likes.nearest(&0.into(), 1)), "niche hit");
        assert_eq!(words(likes.nearest(&0.into(), 2)), "niche far hit");
        assert_eq!(words(likes.nearest(&"stranger".into(), 2)), "");
    }

    #[test]
    fn own_history_goes_by_count_and_then_by_recency() {
        let likes = likes(&["a b a c d"]);
        assert_eq!(words(likes.own_history(&0.into())), "a d c b");
    }
}
