//! The few routes beside transit that these clients call.

use actix_web::http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::call::{Answer, VaultCall};
use crate::api::rest::description::Description;
use crate::api::rest::reply::ok;
use crate::api::rest::request::Request;
use crate::api::rest::route::Route;
use crate::engines::transit::unsupported;
use crate::operations::{Declaration, auth, transit};
use crate::support::error::Result;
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
pub struct TokenLookup {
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
pub struct EngineKind {
    #[serde(rename = "type")]
    kind: String,
}

pub fn seal_status() -> Route {
    let declared = Declaration::probe("sys.seal_status", "Whether the broker is sealed.");
    let describe = |description: &mut Description| description.json_reply::<SealStatus>(StatusCode::OK);
    Route::new(Method::GET, "/v1/sys/seal-status", declared, describe, async |request: &mut Request| {
        Ok(ok(SealStatus {
            kind: "pkcs11",
            initialized: true,
            sealed: request.context.is_sealed(),
            t: 1,
            n: 1,
            version: env!("CARGO_PKG_VERSION"),
            storage_type: request.context.broker.config.database.kind(),
            ..SealStatus::default()
        }))
    })
}

pub fn leader() -> Route {
    let declared = Declaration::probe("sys.leader", "There is no leader: every replica serves every call.");
    let describe = |description: &mut Description| description.json_reply::<Leader>(StatusCode::OK);
    Route::new(Method::GET, "/v1/sys/leader", declared, describe, async |_: &mut Request| {
        Ok(ok(Leader { ha_enabled: false }))
    })
}

pub async fn look_up_self(call: VaultCall<'_, auth::WhoAmI>, (): ()) -> Result<Answer<TokenLookup>> {
    let caller = call.run(()).await?;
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
    Ok(Answer::ok(lookup))
}

pub async fn mount_transit(
    call: VaultCall<'_, transit::EnsureMounted>,
    body: EngineKind,
) -> Result<Answer<()>> {
    if body.kind != "transit" {
        return Err(unsupported("any other engine at that path"));
    }
    call.run(()).await.map(Answer::ok)
}
