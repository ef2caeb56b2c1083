//! Splitting filters and score expressions into tokens, and walking through them.

use crate::model::{Error, Micros, Result, Text, limits, parse_duration};
use std::borrow::Cow;

/// Words that have a meaning of their own in some places, so [`spell_name`] backquotes them.
const RESERVED: [&str; 10] = [
    "and",
    "or",
    "not",
    "in",
    "true",
    "false",
    "age",
    "net",
    "all",
    "relevance",
];
const SYMBOLS: [&str; 17] = [
    "<=", ">=", "!=", "==", "=", "<", ">", "(", ")", "[", "]", ",", "+", "-", "*", "/", "^",
];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    /// In backquotes: a name, and never a reserved word.
    Name(Cow<'a, str>),
    Text(Cow<'a, str>),
    Number(f64),
    Duration(Micros),
    Symbol(&'static str),
    End,
}

/// `text` between two `mark`s, escaped so that it reads back unchanged.
pub(in crate::model) fn quote(text: &str, mark: char) -> String {
    let mut quoted = String::from(mark);
    for c in text.chars() {
        if c == mark || c == '\\' {
            quoted.push('\\');
        }
        quoted.push(c);
    }
    quoted.push(mark);
    quoted
}

fn starts_word(c: char) -> bool {
    c.is_alphabetic() || c == '_'
}

fn continues_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '.'
}

/// `name` as an expression must spell it.
pub(in crate::model) fn spell_name(name: &str) -> String {
    let plain = name.starts_with(starts_word)
        && name.chars().all(continues_word)
        && !RESERVED.iter().any(|word| word.eq_ignore_ascii_case(name));
    if plain {
        name.to_owned()
    } else {
        quote(name, '`')
    }
}

/// Checks that `text` can be put in parentheses without escaping from them.
pub(in crate::model) fn check_balance(text: &str) -> Result<()> {
    let mut tokens = Tokens::new(text)?;
    let mut open = Vec::new();
    while tokens.current != Token::End {
        match tokens.current {
            Token::Symbol("(") => open.push(tokens.start),
            Token::Symbol(")") if open.pop().is_none() => {
                return Err(tokens.error("this parenthesis closes nothing"));
            }
            _ => {}
        }
        tokens.advance()?;
    }
    match open.pop() {
        Some(at) => Err(tokens.error_at(at, "this parenthesis is never closed")),
        None => Ok(()),
    }
}

/// The named numbers of a score.
#[derive(Default)]
pub(super) struct Parameters<'a> {
    /// The values that take the place of their defaults.
    pub(super) given: &'a [(Text, f64)],
    /// The names that have been read so far.
    pub(super) met: Vec<Text>,
}

/// A place in an expression, with the bounds on how deep and how long it may be.
pub(super) struct Tokens<'a> {
    text: &'a str,
    pub(super) current: Token<'a>,
    /// Where the current token starts and ends.
    pub(super) start: usize,
    end: usize,
    /// Where the token before it ended.
    previous_end: usize,
    depth: usize,
    terms: usize,
    /// `None` outside a score.
    pub(super) parameters: Option<Parameters<'a>>,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(text: &'a str) -> Result<Self> {
        Error::bound(
            "an expression's length",
            text.len(),
            limits::EXPRESSION_BYTES,
        )?;
        let mut tokens = Self {
            text,
            current: Token::End,
            start: 0,
            end: 0,
            previous_end: 0,
            depth: 0,
            terms: 0,
            parameters: None,
        };
        tokens.advance()?;
        Ok(tokens)
    }

    /// Moves on, returning the token that was current.
    pub(super) fn advance(&mut self) -> Result<Token<'a>> {
        let rest = self.text[self.end..].trim_start();
        self.previous_end = self.end;
        self.start = self.text.len() - rest.len();
        let (token, len) = match rest.chars().next() {
            None => (Token::End, 0),
            Some(mark @ ('"' | '\'')) => {
                let (text, len) = self.quoted(rest, mark)?;
                (Token::Text(text), len)
            }
            Some('`') => {
                let (name, len) = self.quoted(rest, '`')?;
                (Token::Name(name), len)
            }
            Some('0'..='9' | '.') => self.number(rest)?,
            Some(first) if starts_word(first) => {
                let len = rest.find(|c| !continues_word(c)).unwrap_or(rest.len());
                (Token::Word(&rest[..len]), len)
            }
            Some(other) => match SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
                Some(symbol) => (Token::Symbol(symbol), symbol.len()),
                None if "&|!".contains(other) => {
                    return Err(self.error("write the words `and`, `or` and `not`"));
                }
                None => {
                    return Err(
                        self.error(format!("unexpected {other:?}; text goes in double quotes"))
                    );
                }
            },
        };
        self.end = self.start + len;
        Ok(std::mem::replace(&mut self.current, token))
    }

    /// Reads the quoted text at the start of `rest`. Returns it unescaped, and its length in
    /// `rest`.
    fn quoted(&self, rest: &'a str, mark: char) -> Result<(Cow<'a, str>, usize)> {
        let mut unescaped: Option<String> = None;
        let mut chars = rest.char_indices().skip(1);
        while let Some((at, c)) = chars.next() {
            if c == mark {
                let text = unescaped.map_or(Cow::Borrowed(&rest[1..at]), Cow::Owned);
                return Ok((text, at + 1));
            } else if c == '\\' {
                let text = unescaped.get_or_insert_with(|| rest[1..at].to_owned());
                if let Some((_, escaped)) = chars.next() {
                    text.push(escaped);
                }
            } else if let Some(text) = &mut unescaped {
                text.push(c);
            }
        }
        Err(self.error("this quote is never closed"))
    }

    /// Reads the number or the duration at the start of `rest`. Returns it, and its length.
    fn number(&self, rest: &'a str) -> Result<(Token<'a>, usize)> {
        let bytes = rest.as_bytes();
        let continues_number = |at: usize| match bytes[at] {
            b'+' | b'-' => bytes[at - 1].eq_ignore_ascii_case(&b'e'),
            other => other.is_ascii_alphanumeric() || other == b'.',
        };
        let end = (1..bytes.len()).find(|&at| !continues_number(at));
        let text = &rest[..end.unwrap_or(bytes.len())];
        if let Ok(number) = text.parse::<f64>()
            && number.is_finite()
        {
            return Ok((Token::Number(number), text.len()));
        }
        match parse_duration(text) {
            Ok(length) => Ok((Token::Duration(Micros::of(length)), text.len())),
            Err(_) => Err(self.error("expected a number, or a duration such as 7d")),
        }
    }

    /// Takes the current token if it is this symbol or word.
    pub(super) fn eat(&mut self, wanted: &str) -> Result<bool> {
        let found = match self.current {
            Token::Symbol(symbol) => symbol == wanted,
            Token::Word(word) => word.eq_ignore_ascii_case(wanted),
            _ => false,
        };
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    pub(super) fn expect(&mut self, wanted: &str) -> Result<()> {
        if self.eat(wanted)? {
            Ok(())
        } else {
            Err(self.error(format!("expected `{wanted}`")))
        }
    }

    pub(super) fn expect_end(&self, otherwise: &str) -> Result<()> {
        if self.current == Token::End {
            Ok(())
        } else {
            Err(self.error(format!("expected {otherwise}, or the end")))
        }
    }

    /// The function whose name and opening parenthesis come next, if one does.
    pub(super) fn function(&self) -> Option<&'a str> {
        match self.current {
            Token::Word(word) if self.text[self.end..].trim_start().starts_with('(') => Some(word),
            _ => None,
        }
    }

    /// Takes a name, and finds it with `find`. If that fails, suggests one of `known`.
    pub(super) fn name<'k, T>(
        &mut self,
        what: &'static str,
        find: impl Fn(&str) -> Option<T>,
        known: impl Iterator<Item = &'k str>,
    ) -> Result<T> {
        let name = match &self.current {
            Token::Word(word) => word,
            Token::Name(name) => &**name,
            _ => return Err(self.error(format!("expected the name of a {what}"))),
        };
        let Some(found) = find(name) else {
            let unknown = Error::unknown(what, name, known);
            return Err(self.error(unknown.to_string()));
        };
        self.advance()?;
        Ok(found)
    }

    /// Takes a number or a parameter, with its sign.
    pub(super) fn signed(&mut self) -> Result<f64> {
        let sign = self.sign()?;
        if self.function() != Some("param") {
            return Ok(sign * self.unsigned()?);
        }
        self.advance()?;
        self.expect("(")?;
        let value = self.parameter()?;
        self.expect(")")?;
        Ok(sign * value)
    }

    fn sign(&mut self) -> Result<f64> {
        Ok(if self.eat("-")? { -1.0 } else { 1.0 })
    }

    fn unsigned(&mut self) -> Result<f64> {
        let Token::Number(number) = self.current else {
            return Err(self.error("expected a number"));
        };
        self.advance()?;
        Ok(number)
    }

    /// Takes the name and the default of a parameter, and returns its value.
    pub(super) fn parameter(&mut self) -> Result<f64> {
        let start = self.start;
        let name = self.name(
            "parameter",
            |name| Some(Text::from(name)),
            std::iter::empty(),
        )?;
        if !self.eat(",")? {
            return Err(self.error("expected `,` and the parameter's default"));
        }
        let default = self.sign()? * self.unsigned()?;
        let Some(parameters) = &mut self.parameters else {
            let problem = "only a profile's score has parameters; write the number itself";
            return Err(self.error_at(start, problem));
        };
        let given = parameters.given.iter().find(|(given, _)| *given == name);
        parameters.met.push(name);
        Ok(given.map_or(default, |&(_, value)| value))
    }

    pub(super) fn duration(&mut self) -> Result<Micros> {
        let Token::Duration(length) = self.current else {
            return Err(self.error("expected a duration such as 24h or 7d"));
        };
        self.advance()?;
        Ok(length)
    }

    /// The text from `start` to the end of the last token taken.
    pub(super) fn since(&self, start: usize) -> &'a str {
        &self.text[start..self.previous_end]
    }

    /// Goes one level deeper. [`Self::leave`] comes back.
    pub(super) fn enter(&mut self) -> Result<()> {
        self.depth += 1;
        Error::bound("an expression's nesting", self.depth, limits::NESTING)
    }

    pub(super) fn leave(&mut self) {
        self.depth -= 1;
    }

    pub(super) fn count_term(&mut self) -> Result<()> {
        self.terms += 1;
        Error::bound(
            "the number of terms in an expression",
            self.terms,
            limits::EXPRESSION_TERMS,
        )
    }

    pub(super) fn error(&self, problem: impl Into<String>) -> Error {
        self.error_at(self.start, problem)
    }

    pub(super) fn error_at(&self, offset: usize, problem: impl Into<String>) -> Error {
        Error::syntax(self.text, offset, problem)
    }
}
