//! An open directory, whose entries are reached without following symbolic links. The agent may run as root
//! in a folder that a service owns. With plain paths, that service could swap an entry for a link and so
//! redirect the agent's reads and writes.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use zeroize::Zeroizing;

/// No key or chain is larger, so a longer file differs from ours within this many bytes.
const MAX_READ_LEN: u64 = 16 << 20;

pub struct Dir {
    pub file: File,
    pub path: PathBuf,
}

impl Dir {
    /// `None` if nothing is there, or something other than a directory.
    pub fn open(path: &Path) -> io::Result<Option<Self>> {
        Ok(open_directory(CWD, path)?.map(|file| Self { file, path: path.into() }))
    }

    pub fn child(&self, name: &Path) -> io::Result<Option<Self>> {
        Ok(open_directory(&self.file, name)?.map(|file| Self { file, path: self.path.join(name) }))
    }

    /// The new directory is owner-only.
    pub fn create_child(&self, name: &Path) -> io::Result<Self> {
        fs::mkdirat(&self.file, name, Mode::RWXU)?;
        self.child(name)?.ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn stat(&self, name: &str) -> io::Result<Option<Stat>> {
        match fs::statat(&self.file, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    pub fn file_type(&self, name: &str) -> io::Result<Option<FileType>> {
        Ok(self.stat(name)?.map(|found| FileType::from_raw_mode(found.st_mode)))
    }

    /// `None` if there is no symbolic link of that name.
    pub fn link_target(&self, name: &str) -> io::Result<Option<PathBuf>> {
        match fs::readlinkat(&self.file, name, Vec::new()) {
            Err(Errno::NOENT | Errno::INVAL) => Ok(None),
            target => Ok(Some(OsString::from_vec(target?.into_bytes()).into())),
        }
    }

    pub fn read(&self, name: &str) -> io::Result<Zeroizing<Vec<u8>>> {
        // Without NONBLOCK, opening a pipe would wait for a writer.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(fs::openat(&self.file, name, flags, Mode::empty())?);
        let mut bytes = Zeroizing::new(Vec::new());
        file.take(MAX_READ_LEN).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// The new file is owner-only, and not yet synced.
    pub fn create_file(&self, name: &str, bytes: &[u8]) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(&self.file, name, flags, Mode::RUSR | Mode::WUSR)?);
        file.write_all(bytes)?;
        Ok(file)
    }

    pub fn create_link(&self, name: &str, target: &Path) -> io::Result<()> {
        Ok(fs::symlinkat(target, &self.file, name)?)
    }

    pub fn hard_link(&self, name: &str, to: &Self, new_name: &str) -> io::Result<()> {
        Ok(fs::linkat(&self.file, name, &to.file, new_name, AtFlags::empty())?)
    }

    pub fn rename(&self, name: &str, new_name: &str) -> io::Result<()> {
        Ok(fs::renameat(&self.file, name, &self.file, new_name)?)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}

fn open_directory(parent: impl AsFd, path: &Path) -> io::Result<Option<File>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat(parent, path, flags, Mode::empty()) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        opened => Ok(Some(opened?.into())),
    }
}
