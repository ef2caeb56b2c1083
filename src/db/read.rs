//! The methods that ask for feeds, searches and stored values.

use super::Db;
use super::engine::{Engine, Job};
use crate::ingest::WhenFull;
use crate::model::{
    Error, Fields, Id, Item, ItemOrd, Result, Schema, Ticket, Timestamp, User, UserOrd, Value,
    catch_panic, limits,
};
use crate::query::{Event, History, Page, QueryRunner, Retrieve, Search, Suggest, Suggestion};
use crate::state::{ReadGuard, Serial, Status};
use crossbeam_channel::TrySendError;

/// # Queries
///
/// The blocking ones run on the caller's thread, since handing one over would take longer than it
/// does.
impl Db {
    /// Returns a page of a feed.
    pub fn retrieve(&self, query: Retrieve) -> Result<Page> {
        self.engine().run_query(|runner| runner.retrieve(&query))
    }

    /// Returns a page of matches. Needs the `text` or the `vector` feature.
    pub fn search(&self, query: Search) -> Result<Page> {
        self.engine().run_query(|runner| runner.search(&query))
    }

    /// Completes a prefix with titles and tags. Needs the `text` feature.
    pub fn suggest(&self, query: Suggest) -> Result<Page<Suggestion>> {
        self.engine().run_query(|runner| runner.suggest(&query))
    }

    /// Returns a page of a user's own signals. It reads them from disk.
    pub fn history(&self, query: History) -> Result<Page<Event>> {
        self.engine().run_query(|runner| runner.history(&query))
    }

    /// Returns up to `limit` of a creator's followers, and at most 1,000, after the page that gave
    /// `cursor`. The page's [`total`](Page::total) counts them all, also with a limit of 0.
    ///
    /// They come in the order in which the database first heard of each. A user who has blocked the
    /// creator, or whom the creator has blocked, is left out.
    pub fn followers(
        &self,
        creator: impl Into<Id>,
        limit: usize,
        cursor: Option<&str>,
    ) -> Result<Page<Id>> {
        let creator = creator.into();
        self.engine()
            .run_query(|runner| runner.followers(&creator, limit, cursor))
    }

    /// How many [followers](Db::followers) a creator has.
    pub fn follower_count(&self, creator: impl Into<Id>) -> Result<u64> {
        Ok(self.followers(creator, 0, None)?.total.unwrap_or(0))
    }

    /// Runs [`Db::retrieve`] on the executor pool. If 1,024 queries are waiting, it is refused.
    pub fn retrieve_async(&self, query: Retrieve) -> Result<Ticket<Page>> {
        self.engine()
            .run_on_executor(WhenFull::Refuse, move |runner| runner.retrieve(&query))
    }

    /// Runs [`Db::search`] on the executor pool. If 1,024 queries are waiting, it is refused.
    pub fn search_async(&self, query: Search) -> Result<Ticket<Page>> {
        self.engine()
            .run_on_executor(WhenFull::Refuse, move |runner| runner.search(&query))
    }

    /// Runs many queries on the executor pool, and returns their results in order.
    pub fn retrieve_batch(&self, queries: impl IntoIterator<Item = Retrieve>) -> Vec<Result<Page>> {
        let mut tickets = Vec::new();
        for query in queries {
            let run = move |runner: QueryRunner<'_>| runner.retrieve(&query);
            tickets.push(self.engine().run_on_executor(WhenFull::Wait, run));
        }
        tickets.into_iter().map(|ticket| ticket?.wait()).collect()
    }
}

/// # Stored values
impl Db {
    /// The item as it was put, whether it is live, archived or expired.
    pub fn item(&self, id: impl Into<Id>) -> Result<Option<Item>> {
        let engine = self.running()?;
        let end = engine.state.items.numbering.end();
        ReadGuard::scope(|guard| match engine.state.items.find(id.into(), guard) {
            Some(item) => engine.item(item, end, guard),
            None => Ok(None),
        })
    }

    /// Whether there is such an item, and it is [archived](Db::archive_item).
    pub fn is_archived(&self, id: impl Into<Id>) -> Result<bool> {
        let items = &self.running()?.state.items;
        ReadGuard::scope(|guard| {
            let found = items.find(id.into(), guard);
            Ok(found.is_some_and(|item| items.header(item).status == Status::Archived))
        })
    }

    /// The user's attributes. `None` for someone who has never been put, sent a signal or made an
    /// edge.
    pub fn user(&self, id: impl Into<Id>) -> Result<Option<User>> {
        let engine = self.running()?;
        ReadGuard::scope(|guard| {
            let user = engine.state.people.ids.find(id.into(), guard);
            Ok(user.and_then(|user| engine.user(user, guard)))
        })
    }

    /// The ids of up to `count` users, and at most 1,000, as examples to try feeds on. They are
    /// mostly those whom the database has known longest.
    pub fn sample_users(&self, count: usize) -> Result<Vec<Id>> {
        let people = &self.running()?.state.people;
        ReadGuard::scope(|guard| {
            let ids = people.users().filter_map(|user| people.ids.id(user, guard));
            Ok(ids.take(count.min(limits::PAGE)).collect())
        })
    }

    /// Every definition in force, the built-in kinds included.
    pub fn schema(&self) -> Schema {
        self.engine().state.layout.load().registry.to_schema()
    }

    /// The time of the newest event that has counted, even if it has been retracted or purged since.
    pub fn latest_event_time(&self) -> Option<Timestamp> {
        self.engine().state.latest()
    }
}

impl Engine {
    /// Runs a query on this thread.
    #[inline]
    fn run_query<T>(
        &self,
        query: impl FnOnce(QueryRunner<'_>) -> Result<Page<T>>,
    ) -> Result<Page<T>> {
        self.check_open()?;
        let runner = QueryRunner {
            state: &self.state,
            indexes: &self.indexes,
            cursors: &self.cursors,
            clock: &*self.config.clock,
            database: self.directory.id,
            load: self.load(),
            budget: self.config.query_budget,
        };
        let page = query(runner)?;
        self.query_latencies.record(page.budgeted);
        // The search indexes close during a shutdown, and a query that overlapped that may have
        // found nothing.
        self.check_open()?;
        Ok(page)
    }

    /// Queues a query for the executor pool.
    fn run_on_executor(
        &self,
        when_full: WhenFull,
        query: impl FnOnce(QueryRunner<'_>) -> Result<Page> + Send + 'static,
    ) -> Result<Ticket<Page>> {
        self.process.check()?;
        let (promise, ticket) = Ticket::new();
        let job: Job = Box::new(move |engine| {
            promise.complete(catch_panic(|| engine.run_query(query)));
        });
        let queue = self.query_queue.read();
        let queue = queue.as_ref().ok_or(Error::Closed)?;
        match queue.try_send(job) {
            Ok(()) => Ok(ticket),
            Err(TrySendError::Full(job)) if matches!(when_full, WhenFull::Wait) => {
                queue.send(job).map_err(|_| Error::Closed)?;
                Ok(ticket)
            }
            Err(TrySendError::Full(_)) => Err(Error::Overloaded {
                what: "the query queue",
                remedy: "wait for earlier tickets, then try again",
            }),
            Err(TrySendError::Disconnected(_)) => Err(Error::Closed),
        }
    }

    /// Puts an item from before `end` together again from the places that hold its parts.
    pub(super) fn item(
        &self,
        ordinal: ItemOrd,
        end: Serial,
        guard: &ReadGuard,
    ) -> Result<Option<Item>> {
        let state = &self.state;
        let Some(entry) = state.items.ids.entry(ordinal) else {
            return Ok(None);
        };
        let read_version = || (entry.header(), state.items.get_metadata(ordinal, guard));
        let (header, metadata) = state.items.read_dated(read_version);
        if !header.exists() {
            return Ok(None);
        }
        let metadata = metadata.unwrap_or_default();

        let body = if metadata.has_body() {
            state.bodies.get(ordinal)?
        } else {
            Default::default()
        };
        let mut fields = metadata
            .fields()
            .to_map(&state.layout.load().registry.fields);
        let tags = match fields.remove("tags") {
            Some(Value::Keywords(tags)) => tags,
            _ => Vec::new(),
        };
        let creator = metadata
            .creator
            .and_then(|creator| state.people.creator_id(creator, guard));
        let Some(id) = state.items.id_as_of(ordinal, end, guard) else {
            return Ok(None);
        };
        let item = Item {
            id,
            title: metadata.title.as_deref().map(str::to_owned),
            text: body.text().map(str::to_owned),
            creator,
            tags,
            created_at: metadata.stated_creation(header),
            publish_at: metadata.fields().publish_at(),
            expires_at: metadata.expires.get(),
            vector: body.vector(),
            fields,
        };
        Ok(Some(item))
    }

    pub(super) fn user(&self, ordinal: UserOrd, guard: &ReadGuard) -> Option<User> {
        let people = &self.state.people;
        if !people.is_user(ordinal) {
            return None;
        }
        let id = people.ids.id(ordinal, guard)?;
        let attributes = people.read(ordinal, guard, |user| {
            let attributes = user.attributes.as_ref()?;
            let layout = self.state.layout.load();
            Some(Fields(&attributes.values).to_map(&layout.registry.attributes))
        });
        Some(User {
            id,
            attributes: attributes.flatten().unwrap_or_default(),
        })
    }
}
