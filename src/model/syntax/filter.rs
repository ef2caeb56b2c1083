//! Parsing filters.

use super::score;
use super::tokens::{Token, Tokens};
use crate::model::number::INTEGERS;
use crate::model::{
    Comparison, FieldId, FieldOwner, FieldTest, FieldType, Formula, ItemTest, Number, Operator,
    PUBLISH_AT, Predicate, Registry, Result, SECOND, Text, Timestamp,
};

/// Compiles a filter on items, or a cohort's filter on users.
pub(crate) fn parse_filter(
    text: &str,
    registry: &Registry,
    owner: FieldOwner,
) -> Result<Predicate> {
    let mut tokens = Tokens::new(text)?;
    let predicate = read_filter(&mut tokens, registry, owner)?;
    tokens.expect_end("`and`, `or`")?;
    Ok(predicate)
}

/// Reads a filter, for as far as it goes.
pub(super) fn read_filter(
    tokens: &mut Tokens<'_>,
    registry: &Registry,
    owner: FieldOwner,
) -> Result<Predicate> {
    let mut parser = Parser {
        tokens,
        registry,
        owner,
    };
    parser.disjunction()
}

/// What a list of keywords is compared with.
#[derive(Clone, Copy)]
enum Subject {
    Field(FieldId),
    Creator,
    Id,
}

/// The left side of a comparison.
enum Left {
    Keyword(Subject),
    Field(FieldId, FieldType),
    Created,
    Age,
    Signal(Formula),
}

impl Left {
    /// The condition that an item has a value for it.
    fn exists(&self) -> Predicate {
        let has = |field: FieldId| Predicate::Field(field, FieldTest::Exists);
        match self {
            Self::Keyword(Subject::Field(field)) | Self::Field(field, _) => has(*field),
            Self::Keyword(Subject::Creator) => Predicate::Item(ItemTest::HasCreator),
            Self::Keyword(Subject::Id) => Predicate::All(Vec::new()),
            Self::Created | Self::Age => {
                Self::Created.compared(Operator::Above, Number::float(f64::NEG_INFINITY))
            }
            Self::Signal(formula) => {
                let mut conditions = Vec::new();
                formula.add_requirements(&mut conditions);
                Predicate::All(conditions)
            }
        }
    }

    /// What else counts as equal to `number`.
    fn twin_of(&self, number: Number) -> Option<Number> {
        number
            .f32_twin()
            .filter(|_| matches!(self, Self::Field(_, FieldType::Number)))
    }

    fn compared(&self, operator: Operator, bound: Number) -> Predicate {
        let comparison = Comparison {
            operator,
            bound,
            twin: self.twin_of(bound),
        };
        match self {
            Self::Field(field, _) => Predicate::Field(*field, FieldTest::Compare(comparison)),
            Self::Created => Predicate::Item(ItemTest::Created(comparison)),
            Self::Age => Predicate::Item(ItemTest::Age(comparison.floats())),
            Self::Signal(formula) => self.if_present(Predicate::Item(ItemTest::Signal(
                formula.clone(),
                comparison.floats(),
            ))),
            Self::Keyword(_) => Predicate::Any(Vec::new()),
        }
    }

    /// `comparison`, made false for an item that has no value to compare.
    fn if_present(&self, comparison: Predicate) -> Predicate {
        match self.exists() {
            Predicate::All(needed) if needed.is_empty() => comparison,
            exists => Predicate::All(vec![exists, comparison]),
        }
    }
}

/// The right side of a test for equality.
#[derive(Clone, Copy)]
enum Right {
    OneValue,
    /// Any number of values, in brackets.
    List,
}

/// A recursive descent parser. Each method reads the part of the grammar that it is named for.
struct Parser<'p, 'a> {
    tokens: &'p mut Tokens<'a>,
    registry: &'p Registry,
    owner: FieldOwner,
}

fn negate(predicate: Predicate) -> Predicate {
    Predicate::Not(Box::new(predicate))
}

impl Parser<'_, '_> {
    /// One or more of `part`, with `word` between them.
    fn joined(
        &mut self,
        word: &str,
        part: fn(&mut Self) -> Result<Predicate>,
        join: fn(Vec<Predicate>) -> Predicate,
    ) -> Result<Predicate> {
        let mut parts = vec![part(self)?];
        while self.tokens.eat(word)? {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 {
            parts.remove(0)
        } else {
            join(parts)
        })
    }

    fn disjunction(&mut self) -> Result<Predicate> {
        self.joined("or", Self::conjunction, Predicate::Any)
    }

    fn conjunction(&mut self) -> Result<Predicate> {
        self.joined("and", Self::condition, Predicate::All)
    }

    /// A negation, a filter in parentheses, or a comparison.
    fn condition(&mut self) -> Result<Predicate> {
        if self.tokens.eat("not")? {
            self.tokens.enter()?;
            let inner = self.condition()?;
            self.tokens.leave();
            return Ok(negate(inner));
        }
        if self.tokens.eat("(")? {
            self.tokens.enter()?;
            let inner = self.disjunction()?;
            self.tokens.expect(")")?;
            self.tokens.leave();
            return Ok(inner);
        }
        self.comparison()
    }

    fn left(&mut self) -> Result<Left> {
        let of_items = self.owner == FieldOwner::Item;
        if let Some(function) = self.tokens.function() {
            if !of_items {
                return Err(self
                    .tokens
                    .error("a cohort is defined on user attributes, not on signals"));
            }
            let start = self.tokens.start;
            let mut score_parser = score::Parser {
                tokens: self.tokens,
                registry: self.registry,
                is_in_filter: true,
            };
            let formula = score_parser.call(function)?;
            if formula.reads_learned() {
                let problem = "a filter cannot use for_you(); put it in a profile's score";
                return Err(self.tokens.error_at(start, problem));
            }
            return Ok(Left::Signal(formula));
        }
        self.tokens.count_term()?;
        if of_items && self.tokens.eat("age")? {
            return Ok(Left::Age);
        }
        let declared = self.registry.fields_of(self.owner);
        let (what, built_in): (&str, &[&str]) = match self.owner {
            FieldOwner::Item => (
                "field",
                &["id", "creator", "created_at", "publish_at", "age"],
            ),
            FieldOwner::User => ("user attribute", &[]),
        };
        let find = |name: &str| match (Registry::find(declared, name), name) {
            (Some((field, FieldType::Keyword | FieldType::Keywords)), _) => {
                Some(Left::Keyword(Subject::Field(field)))
            }
            (Some((field, field_type)), _) => Some(Left::Field(field, field_type)),
            (None, "id") if of_items => Some(Left::Keyword(Subject::Id)),
            (None, "creator") if of_items => Some(Left::Keyword(Subject::Creator)),
            (None, "created_at") if of_items => Some(Left::Created),
            (None, "publish_at") if of_items => Some(Left::Field(PUBLISH_AT, FieldType::Time)),
            (None, _) => None,
        };
        let declared_names = declared.iter().map(|(name, _)| name.as_str());
        let known = declared_names.chain(built_in.iter().copied());
        self.tokens.name(what, find, known)
    }

    fn has(&mut self) -> Result<Predicate> {
        self.tokens.advance()?;
        self.tokens.expect("(")?;
        let left = self.left()?;
        self.tokens.expect(")")?;
        Ok(left.exists())
    }

    fn comparison(&mut self) -> Result<Predicate> {
        if self.tokens.function() == Some("has") {
            return self.has();
        }
        let left = self.left()?;
        let start = self.tokens.start;
        if self.tokens.eat("not")? {
            self.tokens.expect("in")?;
            return Ok(left.if_present(negate(self.equals(&left, Right::List)?)));
        } else if self.tokens.eat("in")? {
            return self.equals(&left, Right::List);
        } else if self.tokens.eat("=")? || self.tokens.eat("==")? {
            return self.equals(&left, Right::OneValue);
        } else if self.tokens.eat("!=")? {
            return Ok(left.if_present(negate(self.equals(&left, Right::OneValue)?)));
        }
        let Token::Symbol(operator @ ("<" | "<=" | ">" | ">=")) = self.tokens.current else {
            return match left {
                Left::Field(field, FieldType::Boolean) => Ok(Predicate::Field(
                    field,
                    FieldTest::Numbers(vec![Number::float(1.0)]),
                )),
                _ => Err(self.tokens.error("expected =, !=, <, <=, >, >= or `in`")),
            };
        };
        if matches!(left, Left::Keyword(_) | Left::Field(_, FieldType::Boolean)) {
            return Err(self.tokens.error_at(
                start,
                "only numbers and times have an order; use =, != or `in`",
            ));
        }
        self.tokens.advance()?;
        let bound = self.number(&left)?;
        let operator = match operator {
            "<" => Operator::Below,
            "<=" => Operator::AtMost,
            ">" => Operator::Above,
            _ => Operator::AtLeast,
        };
        Ok(left.compared(operator, bound))
    }

    fn equals(&mut self, left: &Left, right: Right) -> Result<Predicate> {
        if let Left::Keyword(subject) = *left {
            let mut words = self.values(right, Self::keyword)?;
            words.sort_unstable();
            return Ok(match subject {
                Subject::Field(field) => Predicate::Field(field, FieldTest::Keywords(words)),
                Subject::Creator => Predicate::Item(ItemTest::Creator(words)),
                Subject::Id => Predicate::Item(ItemTest::Id(words)),
            });
        }
        let mut numbers = self.values(right, |parser| parser.number(left))?;
        if let Left::Field(field, _) = *left {
            let twins: Vec<Number> = numbers
                .iter()
                .filter_map(|&number| left.twin_of(number))
                .collect();
            numbers.extend(twins);
            numbers.sort_by(|a, b| a.nearest.total_cmp(&b.nearest));
            return Ok(Predicate::Field(field, FieldTest::Numbers(numbers)));
        }
        // Each of these is evaluated on its own, so each counts toward the bound.
        for _ in 1..numbers.len() {
            self.tokens.count_term()?;
        }
        Ok(Predicate::Any(
            numbers
                .into_iter()
                .map(|number| left.compared(Operator::Equal, number))
                .collect(),
        ))
    }

    /// The values on the right side, each read by `value`.
    fn values<T>(
        &mut self,
        right: Right,
        value: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        if let Right::OneValue = right {
            return Ok(vec![value(self)?]);
        }
        self.tokens.expect("[")?;
        let mut values = Vec::new();
        while !self.tokens.eat("]")? {
            if !values.is_empty() && !self.tokens.eat(",")? {
                return Err(self.tokens.error("expected `,` or `]`"));
            }
            values.push(value(self)?);
        }
        Ok(values)
    }

    /// Text, or a number as it is spelled, since ids are often numbers.
    fn keyword(&mut self) -> Result<Text> {
        let start = self.tokens.start;
        match &self.tokens.current {
            Token::Text(text) => {
                let text = Text::from(&**text);
                self.tokens.advance()?;
                Ok(text)
            }
            Token::Number(_) | Token::Symbol("-") => {
                self.tokens.signed()?;
                Ok(self.tokens.since(start).into())
            }
            _ => Err(self.tokens.error("expected text in double quotes")),
        }
    }

    /// A literal of the type that `left` is compared with.
    fn number(&mut self, left: &Left) -> Result<Number> {
        match left {
            Left::Age => Ok(Number::float(self.tokens.duration()?.in_units_of(SECOND))),
            Left::Field(_, FieldType::Boolean) => self.boolean(),
            Left::Created | Left::Field(_, FieldType::Time) => self.time(),
            _ => self.exact_number(),
        }
    }

    fn boolean(&mut self) -> Result<Number> {
        if self.tokens.eat("true")? {
            Ok(Number::float(1.0))
        } else if self.tokens.eat("false")? {
            Ok(Number::float(0.0))
        } else {
            Err(self.tokens.error("expected true or false"))
        }
    }

    /// A date in quotes, or Unix seconds.
    fn time(&mut self) -> Result<Number> {
        if let Token::Text(text) = &self.tokens.current {
            let parsed = text.parse::<Timestamp>();
            let time = parsed.map_err(|error| self.tokens.error(error.to_string()))?;
            self.tokens.advance()?;
            return Ok(Number::time(time));
        }
        let start = self.tokens.start;
        let seconds = self.tokens.signed()?;
        if self.tokens.current == Token::Symbol("-") {
            return Err(self.tokens.error_at(start, "a date goes in double quotes"));
        }
        Ok(Number::float(seconds))
    }

    /// A number. An integer is read from its digits, since a float could round it.
    fn exact_number(&mut self) -> Result<Number> {
        let start = self.tokens.start;
        let float = self.tokens.signed()?;
        let digits = self.tokens.since(start).replace(char::is_whitespace, "");
        let without_zero_fraction = digits.trim_end_matches('0').strip_suffix('.');
        match without_zero_fraction.unwrap_or(&digits).parse() {
            Ok(integer) if INTEGERS.contains(&integer) => Ok(Number::integer(integer)),
            _ => Ok(Number::float(float)),
        }
    }
}
