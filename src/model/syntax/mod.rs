//! The text forms of filters and score expressions.

mod filter;
mod score;
mod tokens;

pub(crate) use filter::parse_filter;
pub(crate) use score::parse_score;
pub(super) use tokens::{check_balance, quote, spell_name};
