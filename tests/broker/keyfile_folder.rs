//! A key-file folder, for the tests of `keyward keyfile`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

pub const KEY: &str = "ca-key.enc";
pub const TABLE: &str = "unlock-slots.json";
pub const PASSPHRASE: &str = "café au lait";

pub struct Ca {
    pub pair: Pair,
    pub dir: PathBuf,
    scratch: TempDir,
}

impl Ca {
    pub fn unprotected() -> Self {
        Self::of(Pair::new())
    }

    fn of(pair: Pair) -> Self {
        let scratch = TempDir::new().unwrap();
        Self { pair, dir: scratch.path().join("ca"), scratch }
    }

    /// A key protected by one auto unlock slot, which avoids the cost of Argon2.
    pub fn auto() -> Self {
        let ca = Self::unprotected();
        ca.protect().args(["--type", "auto"]).succeeds();
        ca
    }

    pub fn koi(form: &str) -> Self {
        let ca = Self::unprotected();
        python("keyfile_koi.py").arg(&ca.dir).args([form, PASSPHRASE]).feed(&ca.pair.key_der).succeeds();
        ca
    }

    pub fn copy(&self) -> Self {
        let copy = Self::of(self.pair.clone());
        if self.dir.exists() {
            tool("cp").arg("-a").args([&self.dir, &copy.dir]).succeeds();
        }
        copy
    }

    pub fn two_files_alone(&self) -> Self {
        let copy = Self::of(self.pair.clone());
        fs::create_dir(&copy.dir).unwrap();
        for name in [KEY, TABLE] {
            copy.take(name, self);
        }
        copy
    }

    pub fn take(&self, name: &str, from: &Self) {
        fs::copy(from.dir.join(name), self.dir.join(name)).unwrap();
    }

    /// Writes a scratch file outside the key-file folder.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.scratch.path().join(name);
        fs::write(&path, contents).unwrap();
        path
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = keyward();
        command.arg("keyfile").args(words.split(' ')).arg("--dir").arg(&self.dir);
        command
    }

    pub fn by_passphrase(&self, words: &str) -> Command {
        let mut command = self.command(words);
        command.env("KEYWARD_PASSPHRASE", PASSPHRASE);
        command
    }

    pub fn protect(&self) -> Command {
        let mut command = self.by_passphrase("protect");
        command.arg("--key").arg(self.file("key.pem", &self.pair.key_pem));
        command
    }

    /// Returns the PRF output.
    pub fn add_fido2(&self, credential_id: &str) -> String {
        let output = random_prf_output();
        let mut add = self.command(&format!("add --type fido2 --new-credential-id {credential_id}"));
        add.env("KEYWARD_NEW_PRF_OUTPUT", &output).succeeds();
        output
    }

    /// Returns three shares, of which two open it.
    pub fn add_quorum(&self) -> Vec<String> {
        let added = self.command("add --type quorum --threshold 2 --shares 3").json();
        serde_json::from_value(added["shares"].clone()).unwrap()
    }

    pub fn listed(&self, field: &str) -> Vec<String> {
        self.command("list").json().list("slots").iter().map(|slot| slot.text(field)).collect()
    }

    #[track_caller]
    pub fn opens(&self, open: &mut Command) {
        assert_eq!(open.succeeds(), self.pair.key_pem);
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.dir.join(name)).unwrap()).unwrap()
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut json = self.json(name);
        change(&mut json);
        fs::write(self.dir.join(name), json.to_string()).unwrap();
    }

    pub fn secret_files(&self) -> Vec<PathBuf> {
        let is_secret = |path: &PathBuf| path.parent() != Some(&self.dir) && !path.ends_with(".lock");
        self.snapshot().into_keys().filter(is_secret).collect()
    }

    pub fn snapshot(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        fn walk(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
            match fs::read_dir(path) {
                Ok(entries) => entries.flat_map(|entry| walk(&entry.unwrap().path())).collect(),
                Err(_) => vec![(path.into(), fs::read(path).unwrap())],
            }
        }
        walk(&self.dir).into_iter().collect()
    }

    /// Asserts that the command fails with `words`, prints nothing to standard output and changes no file.
    #[track_caller]
    pub fn refuses(&self, command: &mut Command, words: &str) {
        let before = self.snapshot();
        assert_eq!(command.fails(words).stdout, "");
        assert!(self.snapshot() == before, "a refusal changed the files");
    }
}

pub fn random_prf_output() -> String {
    base64(std::array::from_fn::<u8, 32, _>(|_| fastrand::u8(..)))
}

/// The TOTP codes for the current and the next time step.
pub fn totp_codes(added: &Value) -> [String; 2] {
    let codes = python("keyfile_totp.py").feed(added.text("otpauth_uri")).succeeds();
    codes.split_whitespace().map(String::from).collect::<Vec<_>>().try_into().unwrap()
}
