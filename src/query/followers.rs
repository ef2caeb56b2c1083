//! Counting and listing a creator's followers.

use super::context::{QueryContext, QueryRunner};
use super::cursor::{self, Fingerprint};
use super::facets::Counts;
use super::request::{CommonOptions, RankOptions};
use super::{Page, Stage};
use crate::model::{Id, Ordinal, Result, UserOrd};
use crate::state::OrdinalSet;
use std::collections::BinaryHeap;

impl QueryRunner<'_> {
    pub(crate) fn followers(
        self,
        creator: &Id,
        limit: usize,
        cursor: Option<&str>,
    ) -> Result<Page<Id>> {
        creator.check("creator id")?;
        let common = CommonOptions {
            limit: Some(limit),
            ..CommonOptions::default()
        };
        self.run(&common, |context| {
            let mut fingerprint =
                Fingerprint::new(context.database, &common, &RankOptions::default());
            fingerprint.add(b"followers");
            fingerprint.add(creator.as_str().as_bytes());
            page(context, creator, cursor, fingerprint.finish())
        })
    }
}

/// Those who follow `creator`, less any who have blocked them or whom they have blocked.
fn followers_of(context: &QueryContext<'_>, creator: &Id) -> Result<OrdinalSet> {
    let people = &context.state.people;
    let Some(creator) = people.find_creator(creator.as_str(), context.guard) else {
        return Ok(OrdinalSet::default());
    };
    let mut followers = context.followers()?.of(creator);
    people.read(creator.as_user(), context.guard, |known| {
        for blocked in known.blocked() {
            followers.remove(blocked.get());
        }
    });
    Ok(followers)
}

fn page(
    context: &QueryContext<'_>,
    creator: &Id,
    cursor: Option<&str>,
    fingerprint: u32,
) -> Result<Page<Id>> {
    let [first] = match cursor {
        Some(cursor) => cursor::decode_position(cursor, fingerprint)?,
        None => [0],
    };
    let followers = followers_of(context, creator)?;
    let counts = Counts {
        total: Some(followers.len() as u64),
        ..Counts::default()
    };
    context.begin(Stage::Candidates);
    if context.limit == 0 {
        return Ok(context.page(Vec::new(), None, counts));
    }

    // Looking one further tells the last page from the others.
    let mut found = earliest(context, &followers, first, context.limit + 1);
    let next = found.get(context.limit);
    let cursor = next.map(|&(serial, _)| cursor::encode_position(fingerprint, &[serial]));
    found.truncate(context.limit);
    let id_of = |(_, user)| context.state.people.ids.id(user, context.guard);
    let ids = found.into_iter().filter_map(id_of).collect();
    Ok(context.page(ids, cursor, counts))
}

/// The `count` users with the least serial numbers from `first` on, after those numbers. Ordinals
/// would be quicker to go by, but differ between replicas. It gives none if time runs out.
fn earliest(
    context: &QueryContext<'_>,
    users: &OrdinalSet,
    first: u64,
    count: usize,
) -> Vec<(u64, UserOrd)> {
    let mut kept = BinaryHeap::with_capacity(count + 1);
    let mut last_place = u64::MAX;
    for user in users.iter().map(UserOrd::new) {
        // No serial number is below its ordinal, so no later user can take a place.
        if u64::from(user.get()) > last_place {
            break;
        }
        if context.out_of_time() {
            return Vec::new();
        }
        let serial = u64::from(context.state.people.serial(user));
        if (first..last_place).contains(&serial) {
            kept.push((serial, user));
            if kept.len() > count {
                kept.pop();
            }
            if kept.len() == count {
                last_place = kept.peek().map_or(last_place, |&(serial, _)| serial);
            }
        }
    }
    kept.into_sorted_vec()
}
