//! Learning from the retained history what format 1 did not keep.
//!
//! The newest events are played into a second set of tables, with a learner of its own, while feeds
//! go on with the weights that they had. What that finds is then merged in. A merge raises
//! counts to what the history shows and adds nothing twice, so after a crash it can start again.

mod merge;
mod reading;
mod replay;

use super::Personal;
use crate::model::{ItemOrd, Result, UserOrd};
use crate::state::{Era, ReadGuard, State};
use reading::Reading;
use replay::Replay;

/// How many events one step plays, or how many items or users it merges.
const STEP: usize = 512;

enum Stage {
    Reading(Reading),
    Replaying,
    /// These have yet to be merged.
    Merging {
        items: Vec<ItemOrd>,
        users: Vec<UserOrd>,
    },
}

/// A relearning that is under way. None of it is stored.
pub(crate) struct Relearning {
    stage: Stage,
    replay: Replay,
    /// An ordinal that has been freed since this era is left alone.
    era: Era,
}

fn take_some<T>(list: &mut Vec<T>) -> Vec<T> {
    list.split_off(list.len().saturating_sub(STEP))
}

impl Relearning {
    /// It plays at most `most_events`.
    pub(crate) fn new(state: &State, most_events: usize) -> Self {
        let eras = &state.items.numbering.eras;
        Self {
            era: eras.current(),
            stage: Stage::Reading(Reading::new(state, most_events)),
            replay: Replay::new(Personal::new(&state.store, 1, 0, eras)),
        }
    }

    /// Does a little of the work, and returns the rest if there is any.
    pub(crate) fn step(mut self, state: &State) -> Result<Option<Self>> {
        let has_more = ReadGuard::scope(|guard| self.advance(state, guard))?;
        if has_more {
            return Ok(Some(self));
        }
        self.hand_over_weights(state);
        Ok(None)
    }

    fn advance(&mut self, state: &State, guard: &ReadGuard) -> Result<bool> {
        match &mut self.stage {
            Stage::Reading(reading) => {
                if let Some(events) = reading.step(state, self.era, guard)? {
                    self.replay.events = events;
                    self.stage = Stage::Replaying;
                }
            }
            Stage::Replaying if self.replay.events.is_empty() => {
                self.stage = Stage::Merging {
                    items: self.replay.items.iter().collect(),
                    users: self.replay.users.keys().copied().collect(),
                };
            }
            Stage::Replaying => self.replay.step(state, self.era, guard),
            Stage::Merging { items, users } => {
                if items.is_empty() && users.is_empty() {
                    return Ok(false);
                }
                let items = take_some(items);
                let users = take_some(users);
                self.merge(&items, &users, state, guard);
            }
        }
        Ok(true)
    }

    /// About how much memory it holds.
    pub(crate) fn bytes(&self) -> usize {
        match &self.stage {
            Stage::Reading(reading) => reading.bytes(),
            Stage::Replaying | Stage::Merging { .. } => self.replay.bytes(),
        }
    }
}
