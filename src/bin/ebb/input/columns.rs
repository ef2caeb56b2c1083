//! Which column of a file is which field.

use ebbdb::{FieldType, Schema};
use unicode_normalization::UnicodeNormalization;

/// The column in which an export marks archived items.
pub(crate) const ARCHIVED: &str = "ebb:archived";
/// The column in which an export lists the cohorts of an event that would otherwise count
/// differently on import.
pub(crate) const COHORTS: &str = "ebb:cohorts";

/// The fields that hold times.
pub(super) const TIME_FIELDS: [&str; 4] = ["time", "created_at", "publish_at", "expires_at"];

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
    (COHORTS, &[]),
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
    ("publish_at", &[]),
    ("expires_at", &["expires expiry"]),
    ("vector", &["embedding embeddings"]),
    (ARCHIVED, &[]),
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
    /// Its fields, the required ones first.
    pub(super) fn fields(self) -> &'static [Field] {
        match self {
            Self::Events => EVENTS,
            Self::Items => ITEMS,
            Self::Users => USERS,
            Self::Edges => EDGES,
            Self::Queries => QUERIES,
        }
    }

    /// How many of its fields a file must have.
    pub(super) fn required_fields(self) -> usize {
        match self {
            Self::Events | Self::Items | Self::Users => 1,
            Self::Edges => EDGES.len(),
            Self::Queries => 0,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Events => "events",
            Self::Items => "items",
            Self::Users => "users",
            Self::Edges => "edges",
            Self::Queries => "queries",
        }
    }

    /// Whether columns that are no field of its own become fields or attributes.
    pub(crate) fn keeps_others(self) -> bool {
        matches!(self, Self::Items | Self::Users)
    }

    /// The fields that `schema` has for items, or its attributes for users.
    pub(crate) fn declared(self, schema: &Schema) -> &[(String, FieldType)] {
        match self {
            Self::Items => &schema.fields,
            Self::Users => &schema.attributes,
            Self::Events | Self::Edges | Self::Queries => &[],
        }
    }

    pub(crate) fn declared_type(self, schema: &Schema, name: &str) -> Option<FieldType> {
        type_among(self.declared(schema), name)
    }

    /// The place of the field that `--map` calls `name`: plain, or after this role's name and a
    /// dot.
    pub(crate) fn mapped(self, name: &str) -> Option<usize> {
        let after_role = name
            .strip_prefix(self.name())
            .and_then(|rest| rest.strip_prefix('.'));
        let name = squash(after_role.unwrap_or(name));
        self.fields()
            .iter()
            .position(|(field, _)| squash(field) == name)
    }

    /// The field that a column of this name would be, if it had no rival.
    pub(super) fn field_named(self, name: &str) -> Option<&'static str> {
        let columns = self.assign(&[name.to_owned()], &[], &[]);
        let place = columns.iter().position(Option::is_some)?;
        Some(self.fields()[place].0)
    }

    /// The column of each field. A column in `declared` is a field of the schema, and no other's
    /// spelling.
    pub(super) fn assign(
        self,
        header: &[String],
        map: &[(String, String)],
        declared: &[(String, FieldType)],
    ) -> Vec<Option<usize>> {
        let squashed: Vec<String> = header.iter().map(|name| squash(untyped(name))).collect();
        let mut columns = vec![None; self.fields().len()];
        let mut is_mapped = vec![false; self.fields().len()];
        let mut later_parts = Vec::new();
        for (field, column) in map {
            let Some(field) = self.mapped(field) else {
                continue;
            };
            if column.is_empty() {
                // `--map weight=` leaves the field out.
                columns[field] = None;
                is_mapped[field] = true;
            } else if let Some(parts) = find_parts(header, column) {
                columns[field] = Some(parts[0]);
                is_mapped[field] = true;
                later_parts.extend_from_slice(&parts[1..]);
            }
        }

        let mut assign_if_found = |field: usize, spelling: &str| {
            if is_mapped[field] || columns[field].is_some() {
                return;
            }
            let is_declared = |at: usize| type_among(declared, &header[at]).is_some();
            let is_free = |at: usize| {
                !columns.contains(&Some(at)) && !later_parts.contains(&at) && !is_declared(at)
            };
            columns[field] = (0..header.len()).find(|&at| squashed[at] == spelling && is_free(at));
        };
        // Every field's own name comes before any field's other spellings.
        for (field, (name, _)) in self.fields().iter().enumerate() {
            assign_if_found(field, &squash(name));
        }
        for (field, (_, lists)) in self.fields().iter().enumerate() {
            for spelling in lists.iter().flat_map(|list| list.split(' ')) {
                assign_if_found(field, spelling);
            }
        }
        if self.required_fields() > 0 && columns[0].is_none() && !is_mapped[0] {
            columns[0] = self.find_nested(header);
        }
        columns
    }

    /// The one nested key whose last part is a name for this role's first field, as that of
    /// `properties.item_id` is.
    fn find_nested(self, header: &[String]) -> Option<usize> {
        let (_, lists) = self.fields()[0];
        let ends_so = |name: &str| {
            let parts: Vec<&str> = untyped(name).rsplit('.').collect();
            let is_spelling = |text: &str| lists.iter().any(|list| is_among(list, &squash(text)));
            let is_key = !name.contains([' ', '/']);
            match parts[..] {
                [leaf, parent, ..] if is_key => {
                    is_spelling(leaf) || is_spelling(&format!("{parent}{leaf}"))
                }
                _ => false,
            }
        };
        let mut found = (0..header.len()).filter(|&column| ends_so(&header[column]));
        found.next().filter(|_| found.next().is_none())
    }
}

pub(super) fn type_among(declared: &[(String, FieldType)], name: &str) -> Option<FieldType> {
    let (_, field_type) = declared.iter().find(|(known, _)| known == name)?;
    Some(*field_type)
}

/// The types that a header may give after a colon, as RecBole's and Neo4j's do.
const TYPES: &str = "\
    token token_seq float float_seq int integer long double number string str text boolean \
    bool date datetime timestamp";

/// A name and its type, from a header such as `item_id:token`.
pub(super) fn split_type(name: &str) -> Option<(&str, &str)> {
    name.rsplit_once(':')
        .filter(|(bare, written_type)| !bare.is_empty() && is_among(TYPES, written_type))
}

/// A name without its type, which MongoDB and DynamoDB give as an inner key, as in `user.$oid`.
pub(super) fn untyped(name: &str) -> &str {
    let is_type = |key: &str| is_among("$oid $date $numberLong $numberInt S N", key);
    let mut outer = name;
    while let Some((rest, _)) = outer.rsplit_once('.').filter(|(_, key)| is_type(key)) {
        outer = rest;
    }
    split_type(outer).map_or(outer, |(bare, _)| bare)
}

/// The column of this name, in any case and spacing.
pub(super) fn find(header: &[String], name: &str) -> Option<usize> {
    let exactly = header.iter().position(|known| known == name);
    let wanted = squash(name);
    let is_loosely = |known: &String| {
        !wanted.is_empty() && [squash(known), squash(untyped(known))].contains(&wanted)
    };
    exactly.or_else(|| header.iter().position(is_loosely))
}

/// The column that a `--map` names, or the several of a time such as `date+time`.
pub(super) fn find_parts(header: &[String], name: &str) -> Option<Vec<usize>> {
    let whole = || Some(vec![find(header, name)?]);
    if header.iter().any(|known| known == name) {
        return whole();
    }
    let parts = name.split('+').map(|part| find(header, part));
    parts.collect::<Option<Vec<usize>>>().or_else(whole)
}

/// The words of a name, in lower case.
pub(super) fn words(name: &str) -> Vec<String> {
    let snake = snake_case(name);
    let words = snake.split(['_', '.']).filter(|word| !word.is_empty());
    words.map(str::to_owned).collect()
}

/// Whether `word` is in a list with spaces between its words.
pub(super) fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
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
    let is_kept = |c: char| c.is_alphanumeric() || c == '.';
    let mut snake = String::new();
    let mut previous = ' ';
    for c in name.nfkc() {
        if is_kept(c) {
            let starts_word = !is_kept(previous) || (previous.is_lowercase() && c.is_uppercase());
            if starts_word && !snake.is_empty() {
                snake.push('_');
            }
            snake.extend(c.to_lowercase());
        }
        previous = c;
    }
    snake
}
