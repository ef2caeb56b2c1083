//! What a text says, apart from any index: its words, their stems and a title's names.

mod analyzer;
mod equivalents;
mod fold;
pub(super) mod hangul;
mod title;
mod variants;
mod words;

pub(super) use analyzer::{Analyzer, Language};
pub(super) use title::{Name, NameKind, Title};
pub(super) use words::{AND, Form, Gap, Word, is_digit, is_plain, query_words, split};
