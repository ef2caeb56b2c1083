//! Answering queries. Each may block, so it runs on a pool's thread.

use super::app::App;
use super::error::{ApiError, Result};
use crate::args::options::{FollowerQuery, GroupQuery, SignalsQuery};
use crate::args::{At, Audience, Feed, HistoryQuery, Matching, Mode, SuggestQuery};
use crate::input::edge_kind;
use crate::json;
use crate::request::{self, Missing, Sought};
use ebbdb::{Id, Retrieve};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The checks that clap or the command makes of these options.
fn check_audience(audience: &Audience, profile: Option<&str>) -> Result<()> {
    if audience.unseen && audience.with_signal.is_some() {
        return Err(ApiError::invalid(
            "no item is both unseen and with_signal; give one of them",
        ));
    }
    Ok(request::check_user(audience, profile)?)
}

fn feed_query(app: &App, options: &Feed) -> Result<Retrieve> {
    check_audience(&options.audience, options.ordering.profile.as_deref())?;
    Ok(request::feed(&app.db, options)?)
}

pub(super) fn retrieve(app: &App, options: Feed) -> Result<json::Page> {
    let page = app.db.retrieve(feed_query(app, &options)?)?;
    let user = options.audience.user.as_deref();
    Ok(json::Page::new(
        &page,
        user,
        &options.ordering.fields,
        &app.db,
    ))
}

pub(super) fn groups(app: &App, options: GroupQuery) -> Result<json::Page> {
    let query = feed_query(app, &options.feed)?.group_by(&options.field);
    let page = app.db.retrieve(query)?;
    let user = options.feed.audience.user.as_deref();
    Ok(json::Page::new(&page, user, &[], &app.db))
}

/// A search by text, by vector, or by both.
#[derive(Deserialize, JsonSchema)]
pub(super) struct SearchQuery {
    /// Any text; words in double quotes are a phrase, and -word excludes a word
    text: Option<String>,
    /// An embedding, as long as those of the items
    vector: Option<Vec<f32>>,
    #[serde(flatten)]
    matching: Matching,
}

pub(super) fn search(app: &App, options: SearchQuery) -> Result<json::Page> {
    let matching = &options.matching;
    let sought = Sought {
        text: options.text.as_deref(),
        vector: options.vector,
    };
    match (matching.mode, &sought.text, &sought.vector) {
        (Some(Mode::Vector), _, None) => return Err(ApiError::invalid("that mode needs a vector")),
        (_, None, None) => return Err(ApiError::invalid("give a text, a vector or both")),
        _ => {}
    }
    check_audience(&matching.audience, matching.ordering.profile.as_deref())?;
    let ignores_mode = sought.ignores(matching.mode);
    let mut page = app.db.search(request::search(&app.db, matching, sought)?)?;
    if ignores_mode {
        page.ignored.push("mode");
    }
    let user = matching.audience.user.as_deref();
    Ok(json::Page::new(
        &page,
        user,
        &matching.ordering.fields,
        &app.db,
    ))
}

pub(super) fn suggest(app: &App, options: SuggestQuery) -> Result<json::SuggestionPage> {
    check_audience(&options.audience, None)?;
    let page = app.db.suggest(request::suggest(&app.db, &options)?)?;
    Ok(json::SuggestionPage::new(
        &page,
        options.audience.user.as_deref(),
    ))
}

pub(super) fn history(app: &App, options: HistoryQuery) -> Result<json::HistoryPage> {
    let page = app.db.history(request::history(&options)?)?;
    Ok(json::HistoryPage::new(&page, &options.fields))
}

pub(super) fn followers(app: &App, options: FollowerQuery) -> Result<json::FollowerPage> {
    let listing = &options.listing;
    let page = app
        .db
        .followers(&options.creator, listing.limit, listing.cursor.as_deref())?;
    Ok(json::FollowerPage::new(&page))
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct ItemQuery {
    item: String,
}

pub(super) fn item(app: &App, options: ItemQuery) -> Result<json::Item> {
    let item = request::existing_item(&app.db, &options.item)?;
    let is_archived = app.db.is_archived(&item.id)?;
    Ok(json::Item::new(item, is_archived, &app.db.schema()))
}

pub(super) fn item_signals(app: &App, options: SignalsQuery) -> Result<json::ItemSignals> {
    let item = request::existing_item(&app.db, &options.item)?;
    let time = At::resolve(options.at, &app.db);
    Ok(json::ItemSignals::read(
        &app.db,
        &item.id,
        time,
        options.days,
    )?)
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct UserQuery {
    user: String,
}

pub(super) fn user(app: &App, options: UserQuery) -> Result<json::User> {
    let user = app.db.user(&options.user)?;
    let missing = || {
        ApiError::not_found(Missing {
            what: "user",
            id: options.user,
        })
    };
    Ok(json::User::new(&user.ok_or_else(missing)?))
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Ids {
    ids: Vec<String>,
}

impl FromIterator<Id> for Ids {
    fn from_iter<I: IntoIterator<Item = Id>>(ids: I) -> Self {
        let ids = ids.into_iter().map(|id| id.to_string()).collect();
        Self { ids }
    }
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct SampleQuery {
    /// How many to give, up to 1,000
    limit: usize,
}

pub(super) fn sample_users(app: &App, options: SampleQuery) -> Result<Ids> {
    Ok(app.db.sample_users(options.limit)?.into_iter().collect())
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct EdgeQuery {
    user: String,
    /// follow, block, mute or hide
    kind: String,
}

pub(super) fn edge_targets(app: &App, options: EdgeQuery) -> Result<Ids> {
    let kind = edge_kind(&options.kind).map_err(ApiError::invalid)?;
    let mut targets: Ids = app
        .db
        .edge_targets(&options.user, kind)?
        .into_iter()
        .collect();
    targets.ids.sort();
    Ok(targets)
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct HasSignalsQuery {
    user: String,
    kind: String,
    items: Vec<String>,
}

pub(super) fn has_signals(app: &App, options: HasSignalsQuery) -> Result<Ids> {
    let answers = app
        .db
        .has_signals(&options.kind, &options.items, &options.user)?;
    let answered = options.items.into_iter().zip(answers);
    let ids = answered.filter_map(|(item, has_signal)| has_signal.then_some(item));
    Ok(Ids { ids: ids.collect() })
}
