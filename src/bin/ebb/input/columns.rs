//! Which column of a file is which field.

use unicode_normalization::UnicodeNormalization;

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Events,
    Items,
    Users,
    Edges,
    Queries,
}

/// Spellings are in lower case with only letters and digits, and the likelier come first.
const ITEM: &str = "item itemid movieid postid productid articleid videoid contentid trackid \
                    songid bookid filmid questionid documentid docid objectid entityid sku asin \
                    isbn movie post product article video";
const USER: &str = "user userid customerid visitorid memberid accountid viewerid reviewerid \
                    personid uid username customer visitor";
/// A field's name, and the lists of its other spellings.
type Field = (&'static str, &'static [&'static str]);

const EVENTS: &[Field] = &[
    ("item", &[ITEM]),
    ("user", &[USER]),
    (
        "kind",
        &[
            "eventtype eventname event signaltype signal action actiontype interactiontype \
             interaction type",
        ],
    ),
    (
        "time",
        &[
            "timestamp eventtime eventtimestamp datetime ts occurredat createdat unixtime \
             timestampms timems date eventdate created when",
        ],
    ),
    ("weight", &[]),
    ("id", &["eventid"]),
    (crate::import::COHORTS, &[]),
];
const ITEMS: &[Field] = &[
    ("id", &[ITEM]),
    ("title", &["name headline productname itemname movietitle"]),
    (
        "text",
        &["description body content summary abstract overview"],
    ),
    (
        "creator",
        &["creatorid author authorid owner ownerid artist artistid channel channelid userid"],
    ),
    (
        "tags",
        &["genres tag genre categories keywords labels topics"],
    ),
    (
        "created_at",
        &[
            "created createdtime creationdate creationtime createddate publishedat published \
             publishdate releasedate postedat timestamp date time",
        ],
    ),
    ("expires_at", &["expires expiry"]),
    ("vector", &["embedding embeddings"]),
    (crate::import::ARCHIVED, &[]),
];
const USERS: &[Field] = &[("id", &[USER])];
const EDGES: &[Field] = &[
    ("user", &[USER, "follower followerid from source"]),
    ("kind", &["type edgetype edge relation relationship action"]),
    (
        "target",
        &["targetid creator creatorid followee followeeid to", ITEM],
    ),
];
const QUERIES: &[Field] = &[("text", &["query q"]), ("vector", &["embedding"])];

impl Role {
    /// Its fields. The first is required, except of a query.
    pub(super) fn fields(self) -> &'static [Field] {
        [EVENTS, ITEMS, USERS, EDGES, QUERIES][self as usize]
    }

    pub(crate) fn name(self) -> &'static str {
        ["events", "items", "users", "edges", "queries"][self as usize]
    }

    /// Whether columns that are no field of its own become fields or attributes.
    pub(crate) fn keeps_others(self) -> bool {
        matches!(self, Self::Items | Self::Users)
    }

    /// The field that `--map` calls `name`: plain, or after this role's name and a dot.
    pub(crate) fn mapped(self, name: &str) -> Option<usize> {
        let name = squash(
            name.strip_prefix(self.name())
                .and_then(|rest| rest.strip_prefix('.'))
                .unwrap_or(name),
        );
        self.fields()
            .iter()
            .position(|(field, _)| squash(field) == name)
    }

    /// The column of each field. A column in `declared` is a field of the schema, and no other's
    /// spelling.
    pub(super) fn assign(
        self,
        header: &[String],
        map: &[(String, String)],
        declared: &[String],
    ) -> Vec<Option<usize>> {
        let squashed: Vec<String> = header.iter().map(|name| squash(name)).collect();
        let mut columns = vec![None; self.fields().len()];
        let mut settled = vec![false; self.fields().len()];
        for (field, column) in map
            .iter()
            .filter_map(|(field, column)| Some((self.mapped(field)?, column)))
        {
            let found = header.iter().position(|name| name == column).or_else(|| {
                squashed
                    .iter()
                    .position(|name| !name.is_empty() && *name == squash(column))
            });
            if found.is_some() || column.is_empty() {
                columns[field] = found.filter(|_| !column.is_empty());
                settled[field] = true;
            }
        }
        // Every field's own name comes before any field's other spellings.
        for own_names in [true, false] {
            for (field, (name, spellings)) in self
                .fields()
                .iter()
                .enumerate()
                .filter(|(field, _)| !settled[*field])
            {
                let wanted: Vec<String> = if own_names {
                    vec![squash(name)]
                } else {
                    spellings
                        .iter()
                        .flat_map(|list| list.split(' '))
                        .map(str::to_owned)
                        .collect()
                };
                let is_free =
                    |at: usize| !columns.contains(&Some(at)) && !declared.contains(&header[at]);
                columns[field] = columns[field].or_else(|| {
                    wanted.iter().find_map(|wanted| {
                        (0..header.len()).find(|&at| squashed[at] == *wanted && is_free(at))
                    })
                });
            }
        }
        columns
    }
}

/// A name without its case, spaces and punctuation.
pub(super) fn squash(name: &str) -> String {
    name.nfkc()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// `Release Year` and `releaseYear` as `release_year`.
pub(super) fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    let mut previous = ' ';
    for c in name.nfkc() {
        let is_kept = |c: char| c.is_alphanumeric() || c == '.';
        if is_kept(c)
            && !snake.is_empty()
            && (!is_kept(previous) || previous.is_lowercase() && c.is_uppercase())
        {
            snake.push('_');
        }
        snake.extend(c.to_lowercase().filter(|_| is_kept(c)));
        previous = c;
    }
    snake
}
