//! The files that a server sends and a client saves.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use crate::{Request, Settings};

/// A file under `WWW`, read a block at a time.
pub struct Body {
    file: File,
    block: Bytes,
    /// What is yet to be taken, the block included.
    remaining: u64,
}

impl Body {
    pub fn open(settings: &Settings, path: &str) -> Result<Self> {
        let file = File::open(inside(&settings.www, path)?).context(path.to_owned())?;
        Ok(Self {
            remaining: file.metadata()?.len(),
            file,
            block: Bytes::new(),
        })
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// The next `most` bytes, or fewer at the end or if that is more than a block.
    pub fn take(&mut self, most: usize) -> io::Result<Bytes> {
        if self.block.is_empty() {
            // Whole bursts, so that none is split in two.
            let length = MIN_BLOCK.next_multiple_of(most.min(MAX_BLOCK));
            let mut block = vec![0; self.remaining.min(length as u64) as usize];
            self.file.read_exact(&mut block)?;
            self.block = block.into();
        }
        let taken = self.block.split_to(most.min(self.block.len()));
        self.remaining -= taken.len() as u64;
        Ok(taken)
    }
}

/// A file under `DOWNLOADS`.
pub struct Download(File);

impl Download {
    pub fn create(settings: &Settings, request: &Request) -> Result<Self> {
        let path = inside(&settings.downloads, request.0.path())?;
        let file = File::create(&path).with_context(|| path.display().to_string())?;
        Ok(Self(file))
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes)
    }
}

fn inside(folder: &Path, path: &str) -> Result<PathBuf> {
    let relative = Path::new(path.trim_start_matches('/'));
    let plain = |part| matches!(part, Component::Normal(_));
    ensure!(relative.components().all(plain), "{path} leaves the folder");
    Ok(folder.join(relative))
}

/// What `carousel serve` reads at once for a slow connection, and for a fast one.
const MIN_BLOCK: usize = 16 << 10;
const MAX_BLOCK: usize = 64 << 10;
