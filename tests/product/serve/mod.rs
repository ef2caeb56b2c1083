//! `ebb serve`, as its clients meet it. `tests/server` has the console and a generated client.

mod access;
mod limits;
mod queries;
mod stopping;
mod writes;
