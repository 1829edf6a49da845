//! Where a command's data goes: standard output, or a file that appears only once it is complete.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::output::{Output, stdout_failure};
use super::serve::Signals;
use crate::support::error::{Error, Result, refuse};
use crate::support::files::{self, AtomicFile};
use crate::support::workers;

#[derive(Args)]
pub struct Sink {
    /// Write to this owner-only file [default: standard output]
    #[arg(long, short, alias = "output", value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

impl Sink {
    pub fn path(&self) -> Option<&Path> {
        self.out.as_deref().filter(|path| *path != Path::new("-"))
    }

    /// Fails if the file may not be replaced. Commands call this early, to fail before doing any work.
    pub fn check(&self) -> Result<()> {
        if let Some(path) = self.path()
            && path.metadata().is_ok_and(|found| !found.is_file() || (found.len() > 0 && !self.force))
        {
            refuse!(
                Failed,
                "{} exists; choose another name, or pass --force to replace a file",
                path.display()
            );
        }
        Ok(())
    }

    /// With `--json` and no file, the whole reply is printed instead.
    pub fn put(&self, output: Output, reply: &impl Serialize, bytes: &[u8]) -> Result<()> {
        if output.json && self.path().is_none() {
            return output.json_or(reply, String::new);
        }
        self.write(|sink, name| {
            sink.write_all(bytes).map_err(|cause| files::failure("write to", name, cause))
        })
    }

    /// `produce` gets the sink's name, for messages.
    pub fn write(&self, produce: impl FnOnce(&mut dyn Write, &Path) -> Result<()>) -> Result<()> {
        let Some(path) = self.path() else {
            let mut stdout = io::stdout().lock();
            let produced = produce(&mut stdout, Path::new("standard output"));
            // Flush even after a failure, but report the first error.
            let flushed = stdout.flush().map_err(stdout_failure);
            produced?;
            return flushed;
        };
        let mut draft = AtomicFile::beside(path)?;
        remove_on_signal(draft.path().into())?;
        produce(&mut draft, path)?;
        // Check again, because the file may have been created in the meantime.
        self.check()?;
        draft.replace()
    }
}

/// Ctrl-C runs no destructors, so without this it would leave partial plaintext in the temporary file.
fn remove_on_signal(draft: PathBuf) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_io().build().map_err(Error::internal)?;
    let mut signals = runtime.block_on(async { Signals::new() })?;
    let watch = move || {
        runtime.block_on(signals.next());
        // The file is already gone if the output was completed and renamed.
        let _ = std::fs::remove_file(draft);
        std::process::exit(130)
    };
    workers::spawn::<()>("signals", watch)?;
    Ok(())
}
