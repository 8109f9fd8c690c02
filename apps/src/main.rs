//! The `carousel` command.

#![forbid(unsafe_code)]

#[allow(dead_code, unused_imports)]
mod files;

fn main() {}
