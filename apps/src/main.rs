//! The `carousel` command.
//!
//! Each subcommand has a module of its name. `serve`, `proxy` and `demo` run a tower service (`files`,
//! `cmcd`) in the `server`. Every command that runs a stack takes its settings from `flags`, and those
//! that keep running are steered through `operation`, which starts `admin` and `fleet`. The rest are
//! small helpers that import none of these.

#![forbid(unsafe_code)]

mod admin;
mod bridge;
mod check;
mod cmcd;
mod completions;
mod demo;
mod fairness;
mod files;
mod flags;
mod fleet;
mod get;
mod huge_pages;
mod log;
mod operation;
mod proxy;
#[cfg(test)]
mod released;
mod serve;
mod server;
mod signals;
mod sink;
mod spool;
mod stderr;

use std::process::ExitCode;

use carousel_net::BoxError;
use clap::{Parser, Subcommand};

/// Serves and fetches over HTTP/1.1, HTTP/2 and HTTP/3, with every packet paced
#[derive(Parser)]
#[command(name = "carousel", version, propagate_version = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play a video in your browser, and watch its pacing
    Demo(demo::Demo),
    /// Serve a folder over HTTP/1.1, HTTP/2 and HTTP/3, paced
    Serve(serve::Serve),
    /// Pace the responses of other HTTP servers
    Proxy(proxy::Proxy),
    /// Download, or put load on a server
    Get(get::Get),
    /// Receive and discard TCP, printing each sender's rate
    Sink(sink::Sink),
    /// Apply a policy to other hosts' traffic, between two interfaces
    Bridge(bridge::Bridge),
    /// Validate a policy file and print its tree
    Check(check::Check),
    /// Print a script that completes these commands in a shell
    Completions(completions::Completions),
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    if !matches!(command, Command::Check(_) | Command::Completions(_)) {
        huge_pages::restart_to_use();
    }
    let log = log::start();
    let result = match command {
        Command::Demo(demo) => demo.run(),
        Command::Serve(serve) => serve.run(),
        Command::Proxy(proxy) => proxy.run(),
        Command::Get(get) => get.run(),
        Command::Sink(sink) => sink.run(),
        Command::Bridge(bridge) => bridge.run(),
        Command::Check(check) => check.run(),
        Command::Completions(completions) => completions.run(),
    };
    log.iter().for_each(spool::Spool::flush);
    result.unwrap_or_else(|error| {
        stderr::say(format_args!("error: {error}"));
        ExitCode::from(if is_usage_error(&error) { 2 } else { 1 })
    })
}

/// An error in the command line that clap cannot see, because it takes several arguments to make.
fn usage_error(message: impl std::fmt::Display) -> BoxError {
    UsageError(message.to_string()).into()
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct UsageError(String);

fn is_usage_error(error: &BoxError) -> bool {
    error.is::<UsageError>()
        || matches!(error.downcast_ref(), Some(carousel_net::Error::Settings(_)))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
