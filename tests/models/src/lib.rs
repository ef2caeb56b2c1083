//! The real `lockfree` folder with its own tests, small enough to build with a sanitizer.
#![allow(dead_code, unused_imports)]

#[path = "../../../src/lockfree/mod.rs"]
mod lockfree;
