//! The few routes beside transit that clients of Vault and OpenBao call.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::reply::{Reply, no_content, ok};
use super::request::Request;
use super::vault::{Response, reply};
use crate::access::{Admin, Anyone};
use crate::engines::transit::{Answer, unsupported};
use crate::support::error::refuse;
use crate::support::time::Time;

#[derive(Default, Serialize, ToSchema)]
struct SealStatus {
    #[serde(rename = "type")]
    kind: &'static str,
    initialized: bool,
    sealed: bool,
    t: u8,
    n: u8,
    progress: u8,
    nonce: &'static str,
    version: &'static str,
    migration: bool,
    recovery_seal: bool,
    storage_type: &'static str,
}

#[derive(Serialize, ToSchema)]
struct Leader {
    ha_enabled: bool,
}

#[derive(Default, Serialize, ToSchema)]
struct TokenLookup {
    /// The credential's id. The token itself is never sent back.
    id: String,
    accessor: String,
    display_name: String,
    entity_id: String,
    /// The principal's roles.
    policies: Vec<&'static str>,
    creation_time: i64,
    creation_ttl: u64,
    issue_time: Option<Time>,
    expire_time: Option<Time>,
    ttl: u64,
    explicit_max_ttl: u64,
    num_uses: u64,
    orphan: bool,
    renewable: bool,
    path: &'static str,
    #[schema(value_type = Option<Object>)]
    meta: (),
    #[serde(rename = "type")]
    kind: &'static str,
}

#[derive(Deserialize, ToSchema)]
struct EngineKind {
    #[serde(rename = "type")]
    kind: String,
}

/// Whether the broker is sealed.
#[utoipa::path(get, path = "/v1/sys/seal-status", responses((status = 200, description = "The state", body = SealStatus)))]
pub async fn seal_status(request: Request) -> Reply {
    Ok(ok(SealStatus {
        kind: "pkcs11",
        initialized: true,
        sealed: request.unsealed().is_err(),
        t: 1,
        n: 1,
        version: env!("CARGO_PKG_VERSION"),
        storage_type: request.broker.config.database.kind(),
        ..SealStatus::default()
    }))
}

/// There is no leader: every replica serves every call.
#[utoipa::path(get, path = "/v1/sys/leader", responses((status = 200, description = "No leader", body = Leader)))]
pub async fn leader(_: Request) -> Reply {
    Ok(ok(Leader { ha_enabled: false }))
}

/// The caller's token.
#[utoipa::path(get, path = "/v1/auth/token/lookup-self", responses((status = 200, description = "The token", body = Response<TokenLookup>)))]
pub async fn look_up_self(request: Request) -> Reply {
    let caller = request.permit::<Anyone>()?.describe();
    let created_at = caller.credential.created_at;
    let expires_at = caller.credential.expires_at;
    let seconds_from = |start| expires_at.map_or(0, |end| end.since(start).as_secs());
    let lookup = TokenLookup {
        id: caller.credential.id.clone(),
        accessor: caller.credential.id,
        display_name: caller.name,
        entity_id: caller.id,
        policies: caller.roles.iter().map(|role| role.name()).collect(),
        creation_time: created_at.seconds(),
        creation_ttl: seconds_from(created_at),
        issue_time: Some(created_at),
        expire_time: expires_at,
        ttl: seconds_from(Time::now()),
        orphan: true,
        path: "auth/token/create",
        kind: "service",
        ..TokenLookup::default()
    };
    reply(&request, Answer::ok(lookup), &[])
}

/// Always a 400, as for any of their tokens that is not renewable. A transit seal accepts that.
#[utoipa::path(post, path = "/v1/auth/token/renew-self", responses())]
pub async fn renew_self(request: Request) -> Reply {
    request.permit::<Anyone>()?;
    refuse!(
        Unsupported,
        "lease is not renewable: a token lasts as long as it was made for; get another with `keyward principal new-token`"
    )
}

/// Transit is always mounted, so this only lets set-up scripts run unchanged. For admins.
#[utoipa::path(post, path = "/v1/sys/mounts/transit", request_body = EngineKind, responses((status = 204, description = "It is mounted")))]
pub async fn mount_transit(mut request: Request) -> Reply {
    let (_, EngineKind { kind }): (Admin, _) = request.permit_and_json().await?;
    if kind == "transit" { Ok(no_content(())) } else { Err(unsupported("any other engine at that path")) }
}
