//! A user's own history with each of the items that they have had, for feeds that allow repeats.

use super::Taste;
use crate::model::{DISLIKE, ItemOrd};
use crate::state::UserState;

/// What one user has made of one item that they have had.
#[derive(Clone, Copy, Default)]
pub(super) struct Habit {
    /// Their positive signals on it, faded.
    pub(super) count: f32,
    /// `None` if it is not among the liked items of their taste.
    pub(super) last_liked: Option<LastLiked>,
    /// Whether their last word on it was against it, or they have disliked it.
    pub(super) is_turned_down: bool,
}

/// How long ago a user last liked an item.
#[derive(Clone, Copy)]
pub(super) struct LastLiked {
    pub(super) minutes: u32,
    /// The other items that they have liked since.
    pub(super) items: u32,
}

/// The habits of the items in one taste.
#[derive(Default)]
pub(super) struct Habits(foldhash::HashMap<ItemOrd, Habit>);

impl Habits {
    pub(super) fn new(taste: &Taste, now: i32) -> Self {
        let mut habits = Self::default();
        for (items, liked) in (0..).zip(taste.liked().iter().rev()) {
            let minutes = now.saturating_sub(liked.minute).max(0).unsigned_abs();
            let habit = Habit {
                count: liked.count_at(now),
                last_liked: Some(LastLiked { minutes, items }),
                is_turned_down: false,
            };
            habits.0.insert(liked.item, habit);
        }
        for disliked in taste.disliked() {
            let habit = Habit {
                count: disliked.count_at(now),
                last_liked: None,
                is_turned_down: true,
            };
            habits.0.insert(disliked.item, habit);
        }
        habits
    }

    /// The habit of an item that `user` has had.
    pub(super) fn of(&self, item: ItemOrd, user: &UserState) -> Habit {
        let mut habit = self.0.get(&item).copied().unwrap_or_default();
        habit.is_turned_down |= user.has_signal(DISLIKE, item);
        habit
    }
}
