//! Bringing keys in from another system, all or none, so that the tokens that it issued still verify.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::keys::{destroy_private_half, in_state, jwk_of, public_row};
use super::stored_key::{OpenedKey, Standing, StoredKey};
use super::{SetChange, Signing, authorise};
use crate::access::{Action, Owner, Resource};
use crate::audit::Call;
use crate::crypto::asymmetric::KeyKind;
use crate::crypto::jws::RSA_SIZES;
use crate::crypto::secret::{Passphrase, reveal_optional};
use crate::custody::{raced, retry_on_race};
use crate::store::SigningKeyState::{Active, Next, Retired, Revoked};
use crate::store::{Change, SigningKeyRow, SigningSetRow, Tx};
use crate::support::error::{Error, Result, refuse};
use crate::support::limits::MAX_KDF_ROUNDS;
use crate::support::text;
use crate::support::time::{Span, Time};

const MAX_ROUNDS_IN_ALL: u64 = 20 * MAX_KDF_ROUNDS;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Import {
    pub keys: Vec<StoredKey>,
    #[serde(default, serialize_with = "reveal_optional")]
    pub master_password: Option<Passphrase>,
    /// Check everything, and store nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// How long the tokens that are already out may live. Without it, the keys stay until revoked.
    pub verify_for: Option<Span>,
    /// For a set that this creates.
    pub max_token_ttl: Option<Span>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Imported {
    pub imported: usize,
    /// Those that the set already had.
    pub skipped: usize,
    /// The kids of skipped keys that were still in the JWKS, and that the export has as revoked.
    pub revoked: Vec<String>,
    /// Of the key that signs. A set that existed keeps its own.
    pub kid: Option<String>,
    pub dry_run: bool,
}

/// What an import does to the set as it was found.
struct Plan<'a> {
    set: SigningSetRow,
    had: Option<Vec<SigningKeyRow>>,
    arriving: Vec<&'a OpenedKey>,
    to_revoke: Vec<SigningKeyRow>,
}

impl Signing {
    pub fn import(&self, call: &Call, caller: &Owner, name: &str, import: &Import) -> Result<Imported> {
        authorise(call, caller, Action::Write, name)?;
        let keys = open_all(call, import)?;
        retry_on_race(|| {
            let plan = self.db.read(|tx| self.plan(tx, name, &keys, import))?;
            // Whoever adds a key of its own to a live set can make its tokens.
            if plan.had.is_some() && !plan.arriving.is_empty() {
                caller.require_until_commit(call, Action::Sign, |name| Resource::Signing(name), name)?;
            }
            let signer = plan
                .arriving
                .iter()
                .find(|key| key.standing == Standing::Active)
                .filter(|_| plan.had.is_none());
            let kids: Vec<_> = plan.arriving.iter().map(|key| key.jwk.kid.clone()).collect();
            let mut reply = Imported {
                imported: kids.len(),
                skipped: keys.len() - kids.len(),
                revoked: plan.to_revoke.iter().map(|row| row.kid.clone()).collect(),
                kid: match &plan.had {
                    Some(had) => in_state(had, Active).ok().map(|key| key.kid.clone()),
                    None => signer.and_then(|key| key.jwk.kid.clone()),
                },
                dry_run: import.dry_run,
            };
            call.note("kids", kids)
                .note("skipped", reply.skipped)
                .note("revoked", reply.revoked.clone())
                .note("dry_run", import.dry_run);
            if !import.dry_run {
                let tokens_until = import.verify_for.map(|span| Time::now().plus(span.0));
                reply.kid = self.carry_out(call, &plan, reply.kid, tokens_until)?;
            }
            Ok(reply)
        })
    }

    fn plan<'a>(&self, tx: &mut Tx, name: &str, keys: &'a [OpenedKey], import: &Import) -> Result<Plan<'a>> {
        let Some(set) = tx.signing_set(name)? else {
            let model = keys.iter().find(|key| key.standing == Standing::Active).unwrap_or(&keys[0]);
            let bits = match model.private.kind() {
                KeyKind::Rsa { bits } => RSA_SIZES.into_iter().rfind(|size| *size <= bits),
                _ => None,
            };
            let settings =
                SetChange { max_token_ttl: import.max_token_ttl, rotate_every: None, cache_ttl: None };
            let set = settings.applied_to(self.new_set(name, model.algorithm, bits))?;
            return Ok(Plan { set, had: None, arriving: keys.iter().collect(), to_revoke: Vec::new() });
        };
        let had = tx.signing_keys(&set.id)?;
        let mut arriving = Vec::new();
        let mut to_revoke = Vec::new();
        for key in keys {
            match had.iter().find(|row| Some(&row.kid) == key.jwk.kid.as_ref()) {
                None => arriving.push(key),
                Some(row) if !jwk_of(row)?.is_same_key(&key.jwk) => {
                    refuse!(
                        BadImport,
                        "key {}: the set has a different key with that kid; import into another set",
                        row.kid
                    );
                }
                Some(row) if key.standing == Standing::Revoked && row.state == Active => {
                    refuse!(
                        BadImport,
                        "key {}: the export has it revoked, and here it signs; revoke it first",
                        row.kid
                    );
                }
                Some(row) if key.standing == Standing::Revoked && row.state == Retired => {
                    to_revoke.push(row.clone())
                }
                Some(_) => {}
            }
        }
        Ok(Plan { set, had: Some(had), arriving, to_revoke })
    }

    /// Returns the kid that signs.
    fn carry_out(
        &self,
        call: &Call,
        plan: &Plan,
        signer: Option<String>,
        tokens_until: Option<Time>,
    ) -> Result<Option<String>> {
        let as_imported = |row, key: &OpenedKey| SigningKeyRow {
            imported: true,
            tokens_until,
            created_at: key.created_at,
            ..row
        };
        let mut live = Vec::new();
        let mut revoked = plan.to_revoke.clone();
        for key in &plan.arriving {
            if key.standing == Standing::Revoked {
                revoked.push(as_imported(public_row(&plan.set, &key.jwk)?, key));
                continue;
            }
            let mut new = self.new_key(&plan.set, &key.private, &key.jwk)?;
            new.row = as_imported(new.row, key);
            live.push((new, if key.jwk.kid == signer { Active } else { Retired }));
        }
        if plan.had.is_none() {
            for state in [Next].into_iter().chain(signer.is_none().then_some(Active)) {
                live.push((self.generate(&plan.set)?, state));
            }
        }
        call.commit(&self.db, |tx| {
            let kids = |keys: &[SigningKeyRow]| keys.iter().map(|key| key.kid.clone()).collect::<Vec<_>>();
            match (&plan.had, tx.signing_set(&plan.set.name)?) {
                (None, None) => tx.insert(&plan.set)?,
                (Some(had), Some(set))
                    if set.id == plan.set.id && kids(&tx.signing_keys(&set.id)?) == kids(had) => {}
                _ => return Err(raced()),
            }
            tx.announce(Change::SigningSet(plan.set.name.clone()));
            live.iter().try_for_each(|(key, state)| key.store(tx, *state, Time::now()))?;
            for row in revoked {
                let reason = Some("revoked in the system that it was imported from".into());
                destroy_private_half(tx, SigningKeyRow { state: Revoked, reason, ..row })
                    .and_then(|row| tx.save(&row))?;
            }
            Ok(signer.or_else(|| {
                live.iter().find(|(_, state)| *state == Active).map(|(key, _)| key.row.kid.clone())
            }))
        })
    }
}

/// Newest first, and at least one.
fn open_all(call: &Call, import: &Import) -> Result<Vec<OpenedKey>> {
    let naming = |key: &StoredKey, error: Error| {
        let kid = text::printable(text::truncated(&key.kid, 256));
        call.note("kid", kid.as_str());
        error.context(format!("key {kid}"))
    };
    let mut rounds = 0;
    let mut kids = HashSet::new();
    for key in &import.keys {
        rounds += key.cost().map_err(|error| naming(key, error))?;
        if !kids.insert(&key.kid) {
            refuse!(BadImport, "key {}: it is listed twice; keep one", key.kid);
        }
    }
    if import.keys.is_empty() || rounds > MAX_ROUNDS_IN_ALL {
        refuse!(
            BadImport,
            "keys is empty, or needs over {MAX_ROUNDS_IN_ALL} PBKDF2 rounds in all; send some keys, in several calls if need be"
        );
    }
    let opened = import
        .keys
        .iter()
        .map(|key| key.open(import.master_password.as_ref()).map_err(|error| naming(key, error)));
    let mut opened = opened.collect::<Result<Vec<_>>>()?;
    opened.sort_by_key(|key| std::cmp::Reverse(key.created_at));
    Ok(opened)
}
