//! Arguments, prompts and printing for unlock slots, whether the broker's or a key file's.

use std::path::PathBuf;

use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde::Serialize;
use zeroize::Zeroizing;

use super::output::{Output, or_dash};
use super::secret_output::SecretOutput;
use super::{init, input, log, security_key};
use crate::crypto::secret::{Passphrase, SecretText};
use crate::crypto::shares::{Quorum, ShareText};
use crate::support::encoding::{Base64, from_base64, to_base64};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::{files, text};
use crate::unlock::{AddedSlot, Fido2Proof, NewSlot, PrfOutput, Proof, SlotKind, SlotView};

pub const PASSPHRASE: &str = "KEYWARD_PASSPHRASE";
const NEW_PASSPHRASE: &str = "KEYWARD_NEW_PASSPHRASE";
const TOTP: &str = "KEYWARD_TOTP";
const SHARES: &str = "KEYWARD_SHARES";
const PRF_OUTPUT: &str = "KEYWARD_PRF_OUTPUT";
const NEW_PRF_OUTPUT: &str = "KEYWARD_NEW_PRF_OUTPUT";

impl ValueEnum for SlotKind {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()))
    }
}

/// The unlock slot to add.
#[derive(Args)]
pub struct NewSlotArgs {
    /// The kind of unlock slot
    #[arg(long = "type", value_name = "KIND", default_value = "passphrase", ignore_case = true)]
    kind: SlotKind,
    /// A note that tells it from the others, such as its holder's name
    #[arg(long)]
    label: Option<String>,
    /// passphrase: read it from this file instead of KEYWARD_NEW_PASSPHRASE
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
    /// quorum: how many shares open it [default: 3]
    #[arg(long)]
    threshold: Option<u8>,
    /// quorum: how many shares to make [default: 5]
    #[arg(long)]
    shares: Option<u8>,
    /// fido2: enrol a security key through the browser [default on a terminal]
    #[arg(long, conflicts_with_all = ["new_credential_id", "new_prf_file", "prf_salt"])]
    new_security_key: bool,
    /// fido2: the id of a credential that was made elsewhere
    #[arg(long, value_name = "BASE64", value_parser = base64, allow_hyphen_values = true)]
    new_credential_id: Option<Base64>,
    /// fido2: read the PRF output from this file instead of KEYWARD_NEW_PRF_OUTPUT
    #[arg(long, value_name = "FILE")]
    new_prf_file: Option<PathBuf>,
    /// fido2: the PRF input that gave that output, to keep with the unlock slot
    #[arg(long, value_name = "BASE64", value_parser = base64, allow_hyphen_values = true)]
    prf_salt: Option<Base64>,
}

impl NewSlotArgs {
    /// If no new passphrase is set, `fallback` is used instead of prompting.
    pub fn read(self, fallback: Option<Passphrase>) -> Result<NewSlot> {
        self.check()?;
        let label = self.label;
        Ok(match self.kind {
            SlotKind::Passphrase => {
                let passphrase =
                    match input::stored(self.new_passphrase_file.as_deref(), NEW_PASSPHRASE)?.or(fallback) {
                        Some(passphrase) => passphrase,
                        None => input::new_secret(None, NEW_PASSPHRASE, "New passphrase")?,
                    };
                NewSlot::Passphrase { passphrase, label }
            }
            SlotKind::Auto => NewSlot::Auto { label },
            SlotKind::Totp => NewSlot::Totp { label },
            SlotKind::Fido2 => {
                let Some(credential_id) = self.new_credential_id else {
                    if !self.new_security_key && (self.new_prf_file.is_some() || !input::is_interactive()) {
                        refuse!(
                            Misuse,
                            "a fido2 unlock slot needs a credential; pass --new-security-key, or --new-credential-id"
                        );
                    }
                    let security_key::AuthenticatorResponse { credential_id, prf_output, prf_salt } =
                        security_key::enrol()?;
                    return Ok(NewSlot::Fido2 { credential_id, prf_output, prf_salt, label });
                };
                let prf_output =
                    input::secret(self.new_prf_file.as_deref(), NEW_PRF_OUTPUT, "New PRF output")?;
                NewSlot::Fido2 { credential_id, prf_output, prf_salt: self.prf_salt, label }
            }
            SlotKind::Quorum => {
                let Quorum { threshold, shares } = init::quorum(
                    self.threshold.unwrap_or(Quorum::DEFAULT.threshold),
                    self.shares.unwrap_or(Quorum::DEFAULT.shares),
                )?;
                NewSlot::Quorum { threshold, shares, label }
            }
        })
    }

    /// Refuses options for another kind, so that a forgotten `--type` does not add the wrong kind of slot.
    fn check(&self) -> Result<()> {
        let options = [
            ("--new-passphrase-file", self.new_passphrase_file.is_some(), SlotKind::Passphrase),
            ("--threshold", self.threshold.is_some(), SlotKind::Quorum),
            ("--shares", self.shares.is_some(), SlotKind::Quorum),
            ("--new-security-key", self.new_security_key, SlotKind::Fido2),
            ("--new-credential-id", self.new_credential_id.is_some(), SlotKind::Fido2),
            ("--new-prf-file", self.new_prf_file.is_some(), SlotKind::Fido2),
            ("--prf-salt", self.prf_salt.is_some(), SlotKind::Fido2),
        ];
        match options.into_iter().find(|&(_, given, kind)| given && kind != self.kind) {
            Some((option, _, kind)) => {
                refuse!(Misuse, "{option} is for another kind; pass --type {kind}, or leave it out")
            }
            None => Ok(()),
        }
    }
}

/// The secrets that open unlock slots.
#[derive(Args)]
pub struct ProofArgs {
    /// Use only this kind, and ask for its secret if none is set; may be repeated
    #[arg(long = "with", value_name = "KIND", ignore_case = true)]
    kinds: Vec<SlotKind>,
    /// Read a passphrase from this file instead of KEYWARD_PASSPHRASE; may be repeated
    #[arg(long, value_name = "FILE")]
    passphrase_file: Vec<PathBuf>,
    /// Read a TOTP code from this file instead of KEYWARD_TOTP; may be repeated
    #[arg(long, value_name = "FILE")]
    totp_file: Vec<PathBuf>,
    /// Read shares from this file instead of KEYWARD_SHARES; may be repeated
    #[arg(long, value_name = "FILE")]
    shares_file: Vec<PathBuf>,
    /// Use a security key through the browser [default for fido2 on a terminal]
    #[arg(long)]
    security_key: bool,
    /// Read a PRF output from this file instead of KEYWARD_PRF_OUTPUT; may be repeated
    #[arg(long, value_name = "FILE")]
    prf_file: Vec<PathBuf>,
    /// The credential of each PRF output, in order [default: the only one]
    #[arg(long, value_name = "BASE64", value_parser = base64, allow_hyphen_values = true)]
    credential_id: Vec<Base64>,
}

impl ProofArgs {
    /// Whether `--with auto` was passed.
    pub fn wants_auto(&self) -> bool {
        self.kinds.contains(&SlotKind::Auto)
    }

    /// The secrets in files and the environment, and those that `--with` asks for. There may be none.
    pub fn given(&self, slots: &[SlotView]) -> Result<Vec<Proof>> {
        self.warn_of_unused_files();
        let mut proofs = Vec::new();
        if self.security_key && !self.kinds.contains(&SlotKind::Fido2) {
            proofs.extend(self.ask(SlotKind::Fido2, 0, slots)?);
        }
        if self.kinds.is_empty() {
            for kind in SlotKind::ALL {
                proofs.extend(self.stored(kind, slots)?);
            }
        }
        for (index, &kind) in self.kinds.iter().enumerate() {
            // A repeated `--with` prompts for one more secret of that kind.
            let stored = if self.kinds[..index].contains(&kind) { vec![] } else { self.stored(kind, slots)? };
            let earlier = proofs.iter().filter(|proof| proof.kind() == kind).count();
            proofs.extend(if stored.is_empty() { self.ask(kind, earlier, slots)? } else { stored });
        }
        Ok(proofs)
    }

    /// A rekey drops the unlock slot of a secret that it does not read.
    fn warn_of_unused_files(&self) {
        let options = [
            ("--passphrase-file", &self.passphrase_file, SlotKind::Passphrase),
            ("--totp-file", &self.totp_file, SlotKind::Totp),
            ("--shares-file", &self.shares_file, SlotKind::Quorum),
            ("--prf-file", &self.prf_file, SlotKind::Fido2),
        ];
        for (option, paths, kind) in options {
            if !paths.is_empty() && !self.kinds.is_empty() && !self.kinds.contains(&kind) {
                log::warning(&format!(
                    "{option} is not read, as --with names other kinds; add --with {kind}"
                ));
            }
        }
    }

    /// Prompts for one secret: a passphrase if a slot takes one, or else that of the first slot that is not
    /// auto.
    pub fn ask_for_one(&self, slots: &[SlotView]) -> Result<Vec<Proof>> {
        let kinds = slots.iter().map(|slot| slot.kind).filter(|&kind| kind != SlotKind::Auto);
        let kind = kinds.min_by_key(|&kind| kind != SlotKind::Passphrase);
        self.ask(kind.unwrap_or(SlotKind::Passphrase), 0, slots)
    }

    fn stored(&self, kind: SlotKind, slots: &[SlotView]) -> Result<Vec<Proof>> {
        match kind {
            SlotKind::Auto => Ok(vec![]),
            SlotKind::Passphrase => {
                Ok(read_secrets(&self.passphrase_file, PASSPHRASE)?.map(Proof::Passphrase).collect())
            }
            SlotKind::Totp => Ok(read_secrets(&self.totp_file, TOTP)?.map(Proof::Totp).collect()),
            SlotKind::Fido2 => {
                let outputs = read_secrets(&self.prf_file, PRF_OUTPUT)?.enumerate();
                outputs.map(|(index, output)| self.fido2(index, output, slots)).collect()
            }
            SlotKind::Quorum if self.shares_file.is_empty() => {
                input::variable(SHARES).map_or(Ok(vec![]), |text| parse_shares(&Zeroizing::new(text), SHARES))
            }
            SlotKind::Quorum => {
                let read = |path: &PathBuf| {
                    input::warn_if_exposed(path);
                    parse_shares(&text::decode(&files::read(path)?), &path.display().to_string())
                };
                Ok(self.shares_file.iter().map(read).collect::<Result<Vec<_>>>()?.concat())
            }
        }
    }

    fn ask(&self, kind: SlotKind, earlier: usize, slots: &[SlotView]) -> Result<Vec<Proof>> {
        Ok(match kind {
            SlotKind::Auto => vec![],
            SlotKind::Passphrase => vec![Proof::Passphrase(input::ask("Passphrase", PASSPHRASE)?)],
            SlotKind::Totp => vec![Proof::Totp(input::ask("TOTP code", TOTP)?)],
            SlotKind::Fido2
                if self.security_key
                    || (input::is_interactive() && slots.iter().any(|slot| slot.prf_salt.is_some())) =>
            {
                vec![Proof::Fido2(security_key::prove(slots)?)]
            }
            SlotKind::Fido2 => vec![self.fido2(earlier, input::ask("PRF output", PRF_OUTPUT)?, slots)?],
            SlotKind::Quorum => {
                parse_shares(&input::SharesSource { shares_file: None }.read()?, "standard input")?
            }
        })
    }

    fn fido2(&self, index: usize, prf_output: PrfOutput, slots: &[SlotView]) -> Result<Proof> {
        let enrolled: Vec<_> = slots.iter().filter_map(|slot| slot.credential_id.as_ref()).collect();
        match (self.credential_id.get(index), &enrolled[..]) {
            (Some(id), _) | (None, &[id]) => {
                Ok(Proof::Fido2(Fido2Proof { credential_id: id.clone(), prf_output }))
            }
            _ => refuse!(
                Misuse,
                "it is not clear which credential the PRF output is from; pass --credential-id"
            ),
        }
    }
}

fn read_secrets<T: SecretText>(paths: &[PathBuf], variable: &str) -> Result<impl Iterator<Item = T>> {
    let from_files = paths.iter().map(|path| input::secret_in(path)).collect::<Result<Vec<_>>>()?;
    let from_environment = if paths.is_empty() { input::stored(None, variable)? } else { None };
    Ok(from_files.into_iter().chain(from_environment))
}

/// Splits at each share's prefix, so that any separators and line wrapping are accepted.
fn parse_shares(text: &str, source: &str) -> Result<Vec<Proof>> {
    let lower = Zeroizing::new(text.to_ascii_lowercase());
    let shares = lower.split("kws1").skip(1).map(|rest| Proof::Share(ShareText::new(format!("kws1{rest}"))));
    let shares: Vec<_> = shares.collect();
    if shares.is_empty() {
        refuse!(
            WrongSecret,
            "{source} holds no share, or only those of a newer release; give some, each starting with kws1"
        );
    }
    Ok(shares)
}

fn base64(text: &str) -> Result<Base64> {
    from_base64(text).map(Base64).ok_or_else(|| Code::Misuse.with_message("not base64"))
}

/// `json` is what `--json` prints in place of the table.
pub fn print_list(output: Output, json: &impl Serialize, slots: &[SlotView]) -> Result<()> {
    output.table(json, slots, ["ID", "TYPE", "LABEL", "CREATED", "DETAILS"], |slot| {
        let quorum =
            slot.threshold.zip(slot.share_count).map(|(need, all)| format!("{need} of {all} shares"));
        let credential = slot.credential_id.as_ref().map(|id| format!("credential {}", to_base64(id)));
        let label = or_dash(slot.label.as_ref());
        [
            slot.id.clone(),
            slot.kind.to_string(),
            label,
            slot.created_at.to_string(),
            or_dash(quorum.or(credential)),
        ]
    })
}

pub fn print_added(output: &SecretOutput, added: &AddedSlot) -> Result<()> {
    let mut plain = format!("New {} unlock slot: {}\n", added.slot.kind, text::printable(&added.slot.id));
    if let Some(uri) = &added.otpauth_uri {
        plain += &format!(
            "\nScan this with an authenticator app, or give it the URI. Neither is shown again.\n\n{}\n{}\n",
            qr_code(uri.expose(), output.is_terminal())?,
            text::printable(uri.expose())
        );
    }
    if let Some(threshold) = added.slot.threshold {
        plain += &format!(
            "\nAny {threshold} of these shares open it. Give each to a different person. They are not shown again.\n\n"
        );
        plain.extend(added.shares.iter().map(|share| format!("  {}\n", text::printable(share.expose()))));
    }
    output.json_or(added, || plain)
}

pub fn print_rekeyed(output: Output, kept: &[SlotView], dropped: &[SlotView]) -> Result<()> {
    let sentence = format!("Rekeyed. Unlock slots kept: {}. Dropped: {}.", names(kept), names(dropped));
    output.sentence(&serde_json::json!({"kept": kept, "dropped": dropped}), &sentence)
}

/// Such as `3f… (passphrase, Ann), 9c… (auto)`, or `none`.
pub fn names(slots: &[SlotView]) -> String {
    let name = |slot: &SlotView| match &slot.label {
        Some(label) => format!("{} ({}, {label})", slot.id, slot.kind),
        None => format!("{} ({})", slot.id, slot.kind),
    };
    if slots.is_empty() { "none".into() } else { slots.iter().map(name).collect::<Vec<_>>().join(", ") }
}

fn qr_code(uri: &str, is_for_terminal: bool) -> Result<String> {
    let code = QrCode::with_error_correction_level(uri, EcLevel::L).map_err(Error::internal)?;
    // Black on white whatever the theme, since many scanners cannot read a negative.
    let (start, end) = if is_for_terminal { ("\x1b[30;107m", "\x1b[0m") } else { ("", "") };
    Ok(code.render::<Dense1x2>().build().lines().map(|line| format!("{start}{line}{end}\n")).collect())
}
