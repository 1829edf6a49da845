//! Where a secret that is shown only once goes: standard output, or the new file that `--out` names.

use std::cell::Cell;
use std::fs::{self, File, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;
use zeroize::Zeroizing;

use super::log;
use super::output::{Output, print};
use crate::support::error::{Result, refuse};
use crate::support::{files, permissions, text};

#[derive(Args)]
pub struct SecretOutputArgs {
    /// Write the secrets to this new, owner-only file instead of printing them. It never overwrites
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub struct SecretOutput<'a> {
    output: Output,
    file: Option<(File, &'a Path)>,
    is_written: Cell<bool>,
}

impl SecretOutputArgs {
    /// Creates the file before `command` runs, so that no secret is made that has nowhere to go. If the
    /// command fails before it has written the file, the file is removed.
    pub fn run(&self, output: Output, command: impl FnOnce(&SecretOutput) -> Result<()>) -> Result<()> {
        let Some(path) = self.out.as_deref().filter(|path| *path != Path::new("-")) else {
            return command(&SecretOutput { output, file: None, is_written: false.into() });
        };
        let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let file = created.map_err(|cause| files::failure("create", path, cause))?;
        let secrets = SecretOutput { output, file: Some((file, path)), is_written: false.into() };
        match command(&secrets) {
            Ok(()) => output.done(&format!("Wrote {}.", path.display())),
            // The change may have taken effect all the same, and then the file is the only copy.
            Err(error) if secrets.is_written.get() => {
                Err(error.context(format!("{} is written, but what followed failed", path.display())))
            }
            Err(error) => {
                // If this fails, the next run names the file that is in its way.
                let _ = fs::remove_file(path);
                Err(error)
            }
        }
    }
}

impl SecretOutput<'_> {
    pub fn is_terminal(&self) -> bool {
        self.file.is_none() && io::stdout().is_terminal()
    }

    pub fn line(&self, json: &impl Serialize, line: &str) -> Result<()> {
        self.json_or(json, || text::printable(line))
    }

    /// The file gets what [`Output::json_or`] would print, and is on disk before this returns.
    pub fn json_or(&self, json: &impl Serialize, plain: impl FnOnce() -> String) -> Result<()> {
        let text = Zeroizing::new(self.output.render(json, plain)?);
        let Some((file, path)) = &self.file else {
            if permissions::exposure(Path::new("/dev/stdout")).is_some() {
                log::warning(
                    "standard output is a file that is open to other users; use --out to keep a secret private",
                );
            }
            return print(&text);
        };
        let failed = |cause| files::failure("write", path, cause);
        // As when `init` is given the path of its own database.
        if file.metadata().map_err(failed)?.len() > 0 {
            refuse!(Failed, "something else has written to {}; give --out another name", path.display());
        }
        let mut writer: &File = file;
        writeln!(writer, "{}", text.trim_end_matches('\n')).map_err(failed)?;
        file.sync_all().map_err(failed)?;
        self.is_written.set(true);
        files::sync_folder(files::folder_of(path))
    }
}
