//! What a text says, apart from any index: its words, their stems and a title's names.

mod fold;
