//! Doing ahead of its turn whatever part of a handover a later change depends on.
//!
//! So every change has the effect that it would have if each merge and purge had ended at its own
//! record, wherever the steps fall in the log.

use crate::ingest::apply::{ApplyResult, GroupApplier};
use crate::ingest::record::Logged;
use crate::model::{ItemOrd, KindId, Mutation, UserOrd};
use crate::state::UserState;

impl GroupApplier<'_, '_> {
    pub(in crate::ingest::apply) fn settle_before(
        &mut self,
        mutation: &Mutation<Logged<'_>>,
    ) -> ApplyResult<()> {
        if self.writer.handovers.is_empty() {
            return Ok(());
        }
        match *mutation {
            Mutation::Retract { item, user, .. } | Mutation::RetractWithId { item, user, .. } => {
                self.settle_signals(user, item)
            }
            Mutation::PutUser { user, .. } => self.settle_if_handed_over(user),
            Mutation::SetEdge { ref edge } => self.settle_if_handed_over(edge.user),
            Mutation::EraseUser { user }
            | Mutation::ForgetIdle { user, .. }
            | Mutation::PurgeUser { user } => self.settle_person(user),
            Mutation::MergeUsers { from, into } => {
                self.settle_person(from)?;
                self.settle_if_handed_over(into)
            }
            Mutation::Define { ref schema } if !self.layout.registry.counts_alike(schema) => {
                self.settle_all()
            }
            Mutation::Define { .. }
            | Mutation::Undefine { .. }
            | Mutation::PutItem { .. }
            | Mutation::UpdateItem { .. }
            | Mutation::ActOnItem { .. }
            | Mutation::DeleteExpired { .. }
            | Mutation::StepHandover { .. } => Ok(()),
        }
    }

    /// Ends every handover.
    pub(in crate::ingest::apply) fn settle_all(&mut self) -> ApplyResult<()> {
        let numbers = self.writer.handovers.iter().map(|it| it.number).collect();
        self.end_each(numbers)
    }

    /// Comes before a user's signal on an item, or a retraction of one. Signals of every kind are
    /// settled, since one kind can answer another, as a like does an impression.
    #[cold]
    pub(in crate::ingest::apply) fn settle_signals(
        &mut self,
        user: &str,
        item: &str,
    ) -> ApplyResult<()> {
        let state = self.state;
        let Some(person) = state.people.ids.find(user, self.guard) else {
            return Ok(());
        };
        let involved = self.writer.handovers.involving(person);
        let merges: Vec<(u64, UserOrd)> = involved.map(|it| (it.number, it.from)).collect();
        for (number, from) in merges {
            if from == person {
                return self.settle_if_handed_over(user);
            }
            let Some(item) = state.items.find(item, self.guard) else {
                break;
            };
            if !self.kinds_on(from, item).is_empty() {
                self.finish_signals()?;
                let events = self.writer.handovers.take_item(number, item, state)?;
                self.hand_over(from, Some(person), &events)?;
                for kind in self.kinds_on(from, item) {
                    self.hand_over_dropped(from, Some(person), kind, item);
                }
            }
        }
        Ok(())
    }

    /// The kinds of a user's signals on an item.
    fn kinds_on(&self, user: UserOrd, item: ItemOrd) -> Vec<KindId> {
        let kinds = 0..self.layout.registry.kinds.len() as KindId;
        let find = |known: &UserState| kinds.filter(|&kind| known.has_signal(kind, item)).collect();
        self.state
            .people
            .read(user, self.guard, find)
            .unwrap_or_default()
    }

    /// Ends the merge of a creator, who has kept their id, before they act again.
    fn settle_if_handed_over(&mut self, id: &str) -> ApplyResult<()> {
        let handovers = &self.writer.handovers;
        let person = self.state.people.ids.find(id, self.guard);
        let own =
            person.and_then(|person| handovers.involving(person).find(|it| it.from == person));
        let Some((number, Some(heir))) = own.map(|own| (own.number, own.heir)) else {
            return Ok(());
        };
        let of_heir = handovers.involving(heir).map(|it| it.number);
        self.end_each(of_heir.filter(|&earlier| earlier <= number).collect())
    }

    /// Ends every handover that someone is part of.
    fn settle_person(&mut self, id: &str) -> ApplyResult<()> {
        self.settle_if_handed_over(id)?;
        let Some(person) = self.state.people.ids.find(id, self.guard) else {
            return Ok(());
        };
        let numbers = self.writer.handovers.involving(person).map(|it| it.number);
        self.end_each(numbers.collect())
    }

    fn end_each(&mut self, numbers: Vec<u64>) -> ApplyResult<()> {
        for number in numbers {
            self.finish_signals()?;
            self.advance_pending(number, usize::MAX)?;
        }
        Ok(())
    }
}
