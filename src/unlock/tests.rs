//! Cases that need one table to live across several calls. The commands' tests cover the rest.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::crypto::secret::{SecretKey, SecretText};
use crate::crypto::shares::{self, Quorum, Share, ShareText};
use crate::support::error::{Code, Result};
use crate::support::time::Time;

struct Fixture {
    key: UnlockKey,
    table: SlotTable,
    files: SecretFiles,
    progress: QuorumProgress,
    _folder: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let key = UnlockKey::random();
        let folder = TempDir::new().unwrap();
        let table = SlotTable::new(&key);
        let files = SecretFiles(folder.path().into());
        Self { key, table, files, progress: QuorumProgress::default(), _folder: folder }
    }

    fn add(&mut self, body: Value) -> Result<AddedSlot> {
        self.table.add(&self.key, serde_json::from_value(body).unwrap(), &self.files)
    }

    /// How many shares count so far; `None` once it has opened.
    fn submit_share(&mut self, share: &ShareText) -> Result<Option<u8>> {
        Ok(match self.table.open(&Proof::Share(share.clone()), &self.files, &mut self.progress)? {
            UnlockOutcome::MoreShares { have, .. } => Some(have),
            UnlockOutcome::Opened { key, slot_id } => {
                assert_eq!(key.expose(), self.key.expose());
                assert_eq!(hex::decode(slot_id).unwrap(), Share::find_in(share.expose()).unwrap()?.set());
                None
            }
        })
    }
}

#[test]
fn no_bad_or_repeated_share_resets_poisons_or_advances_a_quorum() {
    let mut fixture = Fixture::new();
    let ours = fixture.add(json!({"type": "quorum"})).unwrap();
    let second = fixture.add(json!({"type": "quorum"})).unwrap();
    let set = hex::decode(&ours.slot.id).unwrap().try_into().unwrap();
    let mut bad = shares::split(&UnlockKey::random(), set, Quorum::DEFAULT);
    bad.extend(shares::split(&UnlockKey::random(), set, Quorum::new(1, 1).unwrap()));
    bad.extend([ShareText::new("hello"), ShareText::new(&ours.shares[2].expose()[..40])]);

    assert_eq!(fixture.submit_share(&ours.shares[0]).unwrap(), Some(1));
    assert_eq!(
        fixture.submit_share(&ShareText::new(ours.shares[0].expose().to_lowercase())).unwrap(),
        Some(1)
    );
    assert_eq!(fixture.submit_share(&second.shares[1]).unwrap(), Some(1));
    assert_eq!(fixture.submit_share(&ours.shares[4]).unwrap(), Some(2));
    for share in &bad {
        assert_eq!(fixture.submit_share(share).unwrap_err().code, Code::WrongSecret);
    }
    assert_eq!(fixture.submit_share(&ours.shares[2]).unwrap(), None);
    assert_eq!(fixture.submit_share(&ours.shares[3]).unwrap(), Some(1), "opening forgets the shares");
    assert_eq!(fixture.submit_share(&second.shares[0]).unwrap(), Some(1));
}

#[test]
fn old_shares_stop_counting() {
    let mut fixture = Fixture::new();
    let shares = fixture.add(json!({"type": "quorum"})).unwrap().shares;
    fixture.submit_share(&shares[0]).unwrap();
    fixture.progress.expire(Time::now().plus(Duration::from_secs(60)));
    assert_eq!(fixture.submit_share(&shares[1]).unwrap(), Some(2));
    fixture.progress.expire(Time::now().plus(Duration::from_secs(1800)));
    assert_eq!(fixture.submit_share(&shares[2]).unwrap(), Some(1));
}

#[test]
fn a_sweep_deletes_only_the_files_that_its_own_table_retired() {
    let mut fixture = Fixture::new();
    let first = fixture.add(json!({"type": "auto"})).unwrap();
    let old_copy = fixture.table.clone();
    let mut neighbour = SlotTable::new(&fixture.key);
    neighbour.add(&fixture.key, NewSlot::Auto { label: None }, &fixture.files).unwrap();
    fixture.add(json!({"type": "auto"})).unwrap();
    fixture.table.remove(&first.slot.id).unwrap();

    old_copy.sweep(&fixture.files).unwrap();
    assert!(old_copy.can_open_here(&fixture.files));
    fixture.table.sweep(&fixture.files).unwrap();
    let opens = [&old_copy, &fixture.table, &neighbour].map(|table| table.can_open_here(&fixture.files));
    assert_eq!(opens, [false, true, true]);
}

#[test]
fn a_table_refuses_another_key_and_an_unlock_slot_too_many() {
    let mut fixture = Fixture::new();
    let with_other_key =
        fixture.table.add(&UnlockKey::random(), NewSlot::Auto { label: None }, &fixture.files);
    assert_eq!(with_other_key.err().unwrap().code, Code::UnlockDamaged);
    let mut add = || fixture.add(json!({"type": "quorum", "threshold": 1, "shares": 1}));
    for _ in 0..32 {
        add().unwrap();
    }
    assert_eq!(add().err().unwrap().code, Code::TooManyUnlockSlots);
}

#[test]
fn a_protected_secret_opens_only_for_its_key_and_purpose() {
    let key = UnlockKey::random();
    let protected = Protected::seal(&key, "pin", b"1234").unwrap();
    assert_eq!(*protected.open(&key, "pin").unwrap(), b"1234");
    assert!(protected.open(&key, "ca-key").is_err());
    assert!(protected.open(&UnlockKey::random(), "pin").is_err());
}

#[test]
fn a_proof_is_exactly_one_secret_and_is_never_quoted() {
    let fido2 = json!({"fido2": {"credential_id": "AQ==", "prf_output": "Ag=="}});
    for body in [json!({"passphrase": "p"}), json!({"share": "s"}), json!({"totp": "1"}), fido2] {
        assert_eq!(json!(serde_json::from_value::<Proof>(body.clone()).unwrap()), body);
    }
    let refusal = |body| serde_json::from_value::<Proof>(body).err().unwrap().to_string();
    assert!(refusal(json!({})).contains("exactly one"));
    assert!(refusal(json!({"passphrase": "p", "totp": "1"})).contains("exactly one"));
    assert!(!refusal(json!({"totp": 123456})).contains("123456"));
}

#[test]
fn an_unknown_format_is_refused_wherever_it_is_read() {
    for (format, is_newer) in [(0, false), (2, true)] {
        let code = |if_damaged| if is_newer { Code::UnlockNewerFormat } else { if_damaged };
        let mut fixture = Fixture::new();
        fixture.add(json!({"type": "auto"})).unwrap();

        let mut table = json!(fixture.table);
        table["format"] = format.into();
        assert_eq!(SlotTable::parse(&table.to_string()).err().unwrap().code, code(Code::UnlockDamaged));

        let mut secret = json!(Protected::seal(&fixture.key, "pin", b"1234").unwrap());
        secret["format"] = format.into();
        for parsed in [Protected::parse(&secret.to_string(), "it"), Protected::from_json(&secret, "it")] {
            assert_eq!(parsed.is_err(), is_newer);
            assert!(!matches!(parsed, Ok(Some(_))));
        }

        let mut paths = fs::read_dir(&fixture.files.0).unwrap().map(|entry| entry.unwrap().path());
        let path = paths.find(|path| path.extension().is_some_and(|ending| ending == "json")).unwrap();
        let mut file: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        file["format"] = format.into();
        fs::write(&path, file.to_string()).unwrap();
        let error = fixture.table.open_unattended(&fixture.files).err().unwrap();
        assert_eq!(error.code, code(Code::SecretFileUnusable));
    }
}
