//! Users, and their ties to creators and items.

use super::{Id, Value};
use std::collections::BTreeMap;

/// A user's attributes, which place them in cohorts. A user needs none to send signals.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct User {
    /// The user's id.
    pub id: Id,
    /// Values that cohorts are defined on.
    pub attributes: BTreeMap<String, Value>,
}

impl User {
    /// A user with no attributes.
    pub fn new(id: impl Into<Id>) -> Self {
        Self {
            id: id.into(),
            attributes: BTreeMap::new(),
        }
    }

    /// Sets an attribute. An attribute's first value fixes its type.
    #[must_use]
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }
}

/// What an [`Edge`] means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EdgeKind {
    /// The creator's items make up the user's `following` feed, and count in `for_you`.
    Follow,
    /// The creator's items are gone from everything the user asks for.
    Block,
    /// The creator's items are gone from the user's feeds, but can still be searched for.
    Mute,
    /// The item is gone from everything the user asks for.
    Hide,
}

impl EdgeKind {
    /// In the order of their stored codes.
    pub(crate) const ALL: [Self; 4] = [Self::Follow, Self::Block, Self::Mute, Self::Hide];
}

/// A user's tie to a creator or an item.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Edge {
    /// Whose tie it is.
    pub user: Id,
    /// What it means.
    pub kind: EdgeKind,
    /// An item for [`EdgeKind::Hide`], and otherwise a creator.
    pub target: Id,
}

impl Edge {
    /// An edge of any kind.
    pub fn new(user: impl Into<Id>, kind: EdgeKind, target: impl Into<Id>) -> Self {
        Self {
            user: user.into(),
            kind,
            target: target.into(),
        }
    }

    /// `user` follows `creator`.
    pub fn follow(user: impl Into<Id>, creator: impl Into<Id>) -> Self {
        Self::new(user, EdgeKind::Follow, creator)
    }

    /// `user` blocks `creator`.
    pub fn block(user: impl Into<Id>, creator: impl Into<Id>) -> Self {
        Self::new(user, EdgeKind::Block, creator)
    }

    /// `user` mutes `creator`.
    pub fn mute(user: impl Into<Id>, creator: impl Into<Id>) -> Self {
        Self::new(user, EdgeKind::Mute, creator)
    }

    /// `user` hides `item`.
    pub fn hide(user: impl Into<Id>, item: impl Into<Id>) -> Self {
        Self::new(user, EdgeKind::Hide, item)
    }
}
