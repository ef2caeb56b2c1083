//! The words of the whole index, in memory, to complete and correct typed ones from.

mod list;
mod near;

#[cfg(test)]
use near::Extent;
