//! `carousel check`.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use carousel_net::{BoxError, Policy};
use clap::Args;

#[derive(Args)]
pub(crate) struct Check {
    /// The policy file
    file: PathBuf,
}

impl Check {
    pub(crate) fn run(self) -> Result<ExitCode, BoxError> {
        let policy = Policy::from_file(&self.file)?;
        let mut output = BufWriter::new(io::stdout().lock());
        match writeln!(output, "{policy}").and_then(|()| output.flush()) {
            // A reader such as `head` may stop early.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(format!("cannot print the tree: {error}").into())
            }
            _ => Ok(ExitCode::SUCCESS),
        }
    }
}
