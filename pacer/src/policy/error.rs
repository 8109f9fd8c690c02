//! What can be wrong with a policy.

use std::fmt;
use std::path::PathBuf;

/// A policy that cannot be used. Its message has the cause and, where known, the file and line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyError {
    pub(super) file: Option<PathBuf>,
    pub(super) line: Option<usize>,
    message: String,
}

impl PolicyError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            message: message.into(),
        }
    }

    /// The line at fault, counting from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for PolicyError {}

/// The policy in force has no class of the name that was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the policy has no class named {0}")]
pub struct UnknownClass(String);

impl UnknownClass {
    /// For carousel-net. It may change in any release.
    #[doc(hidden)]
    pub fn new(name: &str) -> Self {
        Self(quote(name))
    }
}

/// What is wrong with one class, in terms that a file's reader can turn into a line.
#[derive(Debug)]
#[cfg_attr(not(feature = "policy-file"), expect(dead_code))]
pub(super) struct Fault {
    pub(super) class: usize,
    pub(super) key: &'static str,
    pub(super) message: String,
}

/// A user's text as a message repeats it: escaped, and of bounded length.
pub(super) fn quote(text: &str) -> String {
    match text.char_indices().nth(64) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
