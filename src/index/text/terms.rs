//! Handing tantivy terms that are ready to be indexed.
//!
//! Its own form for those goes through JSON. This one is a string, with a control character before
//! each term.

use tantivy::tokenizer::{Token, TokenStream, Tokenizer};

/// The name under which [`TermTokenizer`] is registered.
pub(super) const TOKENIZER: &str = "terms";
/// What comes before a term with a position of its own, and before one that shares the last.
const NEXT: char = '\n';
const BESIDE: char = '\t';
/// The positions between two values of a field, so that words of different parts are never near.
const VALUE_GAP: usize = 16;

/// One value of a field.
#[derive(Default)]
pub(super) struct Terms(String);

impl Terms {
    pub(super) fn push(&mut self, term: &str) {
        self.0.push(NEXT);
        self.0.push_str(term);
    }

    /// Adds a term at the position of the last.
    pub(super) fn push_beside(&mut self, term: &str) {
        self.0.push(BESIDE);
        self.0.push_str(term);
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

/// Reads [`Terms`] back.
#[derive(Clone, Default)]
pub(super) struct TermTokenizer(Token);

pub(super) struct TermStream<'t> {
    rest: &'t str,
    token: &'t mut Token,
}

impl Tokenizer for TermTokenizer {
    type TokenStream<'t> = TermStream<'t>;

    fn token_stream<'t>(&'t mut self, text: &'t str) -> TermStream<'t> {
        self.0.position = 0;
        self.0.position_length = VALUE_GAP;
        TermStream {
            rest: text,
            token: &mut self.0,
        }
    }
}

impl TokenStream for TermStream<'_> {
    fn advance(&mut self) -> bool {
        let Some((mark, rest)) = self.rest.split_at_checked(1) else {
            return false;
        };
        let is_mark = |byte: u8| byte == NEXT as u8 || byte == BESIDE as u8;
        let (term, rest) = rest.split_at(rest.bytes().position(is_mark).unwrap_or(rest.len()));
        self.rest = rest;
        self.token.position += usize::from(mark.starts_with(NEXT));
        self.token.text.clear();
        self.token.text.push_str(term);
        true
    }

    fn token(&self) -> &Token {
        self.token
    }

    fn token_mut(&mut self) -> &mut Token {
        self.token
    }
}
