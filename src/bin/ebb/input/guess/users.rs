//! Which column holds the user of an event.

use super::{Guesser, Unused, doubt};
use crate::input::columns::Role;
use crate::input::layout::Layout;
use crate::input::survey::Look;
use crate::output;
use anyhow::Result;

/// A name with one of these, and otherwise only [`IDS`], is that of a user.
const USERS: &str = "\
    user usr customer cust visitor distinct anonymous anon reviewer member buyer shopper \
    listener viewer usuario utilisateur benutzer nutzer kunde kunden cliente utente";
/// With these, it may be.
const PERHAPS_USERS: &str = "\
    client profile player person account actor subscriber reader student learner guest contact \
    consumer author";
/// These may be, with no word for an id.
const PERHAPS_ALONE: &str = "who email mail login subscriber account steam";
/// These could stand in for a user, but are not one.
const STAND_INS: &str = "session visit device cookie ip browser";
const IDS: &str = "\
    id uid uuid guid key no nr num number idx index ref pseudo unique hash hashed name login \
    email code full external domain network";
const NO_USERS: &str = "if the events have no users";

impl Unused<'_> {
    pub(super) fn is_named_as_user(&self) -> bool {
        self.leaf_is_made_of(USERS, IDS)
    }

    fn may_be_user(&self) -> bool {
        let has_id =
            self.leaf_is_made_of(PERHAPS_USERS, IDS) && !self.leaf_is_made_of(PERHAPS_USERS, "");
        has_id || self.leaf_is_made_of(PERHAPS_ALONE, IDS) || self.survey.mostly(is_like_user_id)
    }
}

/// Whether `text` is like `u17`, `user_17` or an email address.
fn is_like_user_id(text: &str) -> bool {
    let prefix = text.trim_end_matches(|c: char| c.is_ascii_digit());
    let word = prefix.trim_end_matches(['_', '-']).to_lowercase();
    let is_numbered =
        prefix.len() < text.len() && ["u", "usr", "user", "cust", "customer"].contains(&&*word);
    let has_domain = text
        .split_once('@')
        .is_some_and(|(_, domain)| domain.contains('.'));
    is_numbered || (has_domain && !text.contains([' ', '/']))
}

impl Guesser<'_> {
    pub(super) fn choose_user(&self, layout: &mut Layout) -> Result<()> {
        let named = self.chosen(layout, "user");
        let has_users = named
            .as_ref()
            .is_some_and(|named| named.look != Look::Empty);
        if has_users || self.is_mapped(Role::Events, "user") {
            return Ok(());
        }
        let mut unused = self.unused(layout);
        unused.retain(|it| !matches!(it.look, Look::Dates | Look::Clocks | Look::Lists));
        unused.retain(|it| it.look != Look::Flags || it.has_word_of(IDS));
        let likely: Vec<&Unused<'_>> = unused.iter().filter(|it| it.is_named_as_user()).collect();
        let possible: Vec<&Unused<'_>> = unused.iter().filter(|it| it.may_be_user()).collect();
        match (&likely[..], &possible[..]) {
            ([only], _) => layout.assign("user", Some(only.column)),
            ([], []) => self.say_there_are_no_users(&unused),
            ([], columns) | (columns, _) => return Err(doubt("user", columns, NO_USERS)),
        }
        Ok(())
    }

    fn say_there_are_no_users(&self, unused: &[Unused<'_>]) {
        let consequence = "no event has a user, so no feed will be personal";
        let stand_in = unused.iter().find(|it| it.leaf_is_made_of(STAND_INS, IDS));
        if let Some(stand_in) = stand_in {
            self.hint("user", stand_in, consequence);
        } else if !unused.is_empty() {
            output::warn_once(
                self.file,
                format!("{consequence}; --map user=COLUMN names one"),
            );
        }
    }
}
