//! Parsing filters.

use super::score;
use super::tokens::{Token, Tokens};
use crate::model::number::INTEGERS;
use crate::model::{
    Comparison, FieldId, FieldTest, FieldType, Formula, ItemTest, Number, Operator, Predicate,
    Registry, Result, SECOND, Text, Timestamp,
};

/// Compiles a filter on items, or with `users`, a cohort's filter on attributes.
pub(crate) fn parse_filter(text: &str, registry: &Registry, users: bool) -> Result<Predicate> {
    let mut parser = Parser {
        tokens: Tokens::new(text)?,
        registry,
        users,
    };
    let predicate = parser.any()?;
    parser.tokens.expect_end("`and`, `or`")?;
    Ok(predicate)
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

struct Parser<'p, 'a> {
    tokens: Tokens<'a>,
    registry: &'p Registry,
    users: bool,
}

fn negate(predicate: Predicate) -> Predicate {
    Predicate::Not(Box::new(predicate))
}

impl Parser<'_, '_> {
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

    fn any(&mut self) -> Result<Predicate> {
        self.joined(
            "or",
            |parser| parser.joined("and", Self::single, Predicate::All),
            Predicate::Any,
        )
    }

    fn single(&mut self) -> Result<Predicate> {
        let negated = self.tokens.eat("not")?;
        if !negated && !self.tokens.eat("(")? {
            return self.comparison();
        }
        self.tokens.enter()?;
        let inner = if negated {
            negate(self.single()?)
        } else {
            self.any()?
        };
        if !negated {
            self.tokens.expect(")")?;
        }
        self.tokens.leave();
        Ok(inner)
    }

    fn left(&mut self) -> Result<Left> {
        if let Some(function) = self.tokens.function() {
            if self.users {
                return Err(self
                    .tokens
                    .error("a cohort is defined on user attributes, not on signals"));
            }
            return score::Parser {
                tokens: &mut self.tokens,
                registry: self.registry,
            }
            .call(function)
            .map(Left::Signal);
        }
        self.tokens.count_term()?;
        if !self.users && self.tokens.eat("age")? {
            return Ok(Left::Age);
        }
        let (what, declared, built_in): (_, _, &[&str]) = if self.users {
            ("user attribute", &self.registry.attributes, &[])
        } else {
            (
                "field",
                &self.registry.fields,
                &["id", "creator", "created_at", "age"],
            )
        };
        let find = |name: &str| match (Registry::find(declared, name), name) {
            (Some((field, FieldType::Keyword | FieldType::Keywords)), _) => {
                Some(Left::Keyword(Subject::Field(field)))
            }
            (Some((field, field_type)), _) => Some(Left::Field(field, field_type)),
            (None, "id") if !self.users => Some(Left::Keyword(Subject::Id)),
            (None, "creator") if !self.users => Some(Left::Keyword(Subject::Creator)),
            (None, "created_at") if !self.users => Some(Left::Created),
            (None, _) => None,
        };
        self.tokens.name(
            what,
            find,
            declared
                .iter()
                .map(|(name, _)| name.as_str())
                .chain(built_in.iter().copied()),
        )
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
            return Ok(left.if_present(negate(self.equals(&left, true)?)));
        } else if self.tokens.eat("in")? {
            return self.equals(&left, true);
        } else if self.tokens.eat("=")? || self.tokens.eat("==")? {
            return self.equals(&left, false);
        } else if self.tokens.eat("!=")? {
            return Ok(left.if_present(negate(self.equals(&left, false)?)));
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

    fn equals(&mut self, left: &Left, list: bool) -> Result<Predicate> {
        if let Left::Keyword(subject) = *left {
            let mut words = self.values(list, Self::keyword)?;
            words.sort_unstable();
            return Ok(match subject {
                Subject::Field(field) => Predicate::Field(field, FieldTest::Keywords(words)),
                Subject::Creator => Predicate::Item(ItemTest::Creator(words)),
                Subject::Id => Predicate::Item(ItemTest::Id(words)),
            });
        }
        let mut numbers = self.values(list, |parser| parser.number(left))?;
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

    /// One value, or with `list`, any number of them in brackets.
    fn values<T>(&mut self, list: bool, value: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if !list {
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
                self.tokens.advance().map(|_| text)
            }
            Token::Number(_) | Token::Symbol("-") => self
                .tokens
                .signed()
                .map(|_| self.tokens.since(start).into()),
            _ => Err(self.tokens.error("expected text in double quotes")),
        }
    }

    /// A literal of the type that `left` is compared with.
    fn number(&mut self, left: &Left) -> Result<Number> {
        match (left, &self.tokens.current) {
            (Left::Age, _) => Ok(Number::float(self.tokens.duration()?.in_units_of(SECOND))),
            (Left::Field(_, FieldType::Boolean), _) => {
                match (self.tokens.eat("true")?, &self.tokens.current) {
                    (true, _) => Ok(Number::float(1.0)),
                    (false, Token::Word(word)) if word.eq_ignore_ascii_case("false") => {
                        self.tokens.advance().map(|_| Number::float(0.0))
                    }
                    _ => Err(self.tokens.error("expected true or false")),
                }
            }
            (Left::Created | Left::Field(_, FieldType::Time), Token::Text(text)) => {
                let time = text
                    .parse::<Timestamp>()
                    .map_err(|error| self.tokens.error(error.to_string()))?;
                self.tokens.advance().map(|_| Number::time(time))
            }
            (Left::Created | Left::Field(_, FieldType::Time), _) => {
                let start = self.tokens.start;
                let seconds = self.tokens.signed()?;
                if self.tokens.current == Token::Symbol("-") {
                    return Err(self.tokens.error_at(start, "a date goes in double quotes"));
                }
                Ok(Number::float(seconds))
            }
            _ => {
                let start = self.tokens.start;
                let float = self.tokens.signed()?;
                let digits = self.tokens.since(start).replace(char::is_whitespace, "");
                let whole = digits
                    .trim_end_matches('0')
                    .strip_suffix('.')
                    .unwrap_or(&digits);
                let integer = whole
                    .parse()
                    .ok()
                    .filter(|integer| INTEGERS.contains(integer));
                Ok(integer.map_or(Number::float(float), Number::integer))
            }
        }
    }
}
