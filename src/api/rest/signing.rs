//! Signing key sets.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, ETAG, IF_NONE_MATCH};

use super::reply::{Reply, created, no_content, ok, respond};
use super::request::Request;
use crate::broker::WorkerPool;
use crate::crypto::jws::Jwks;
use crate::engines::signing::{
    Import, Imported, NewSet, Published, Revocation, Rotation, SetChange, SetList, SetView, SignRequest,
    SignedToken, SigningKid, Verdict, VerifyRequest,
};
use crate::support::page::Page;

/// Create a key set. Needs `write`.
#[utoipa::path(post, path = "/v1/signing/{name}", request_body = NewSet, responses((status = 201, description = "Created", body = SetView)))]
pub async fn create(mut request: Request) -> Reply {
    let (caller, new) = request.permit_and_json().await?;
    let name = request.path("name");
    request
        .run_on(WorkerPool::KeyFiles, move |broker, call| broker.signing.create(call, &caller, &name, &new))
        .await
        .map(created)
}

/// List the key sets that the caller may `read`.
#[utoipa::path(get, path = "/v1/signing", params(Page), responses((status = 200, description = "A page", body = SetList)))]
pub async fn list(request: Request) -> Reply {
    let caller = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.signing.list(&caller, &page)).await.map(ok)
}

/// Show a key set and its keys. Needs `read`.
#[utoipa::path(get, path = "/v1/signing/{name}", responses((status = 200, description = "The set", body = SetView)))]
pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.run(move |broker, call| broker.signing.show(call, &caller, &name)).await.map(ok)
}

/// Change a key set's settings. Needs `write`.
#[utoipa::path(patch, path = "/v1/signing/{name}", request_body = SetChange, responses((status = 200, description = "Changed", body = SetView)))]
pub async fn change(mut request: Request) -> Reply {
    let (caller, change) = request.permit_and_json().await?;
    let name = request.path("name");
    request.run(move |broker, call| broker.signing.change(call, &caller, &name, &change)).await.map(ok)
}

/// Destroy a key set, after which none of its tokens verifies. Needs `write`.
#[utoipa::path(delete, path = "/v1/signing/{name}", responses((status = 204, description = "Deleted")))]
pub async fn delete(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.run(move |broker, call| broker.signing.delete(call, &caller, &name)).await.map(no_content)
}

/// Sign a JWT. Needs `sign`.
#[utoipa::path(post, path = "/v1/signing/{name}/sign", request_body = SignRequest, responses((status = 200, description = "The token", body = SignedToken)))]
pub async fn sign(mut request: Request) -> Reply {
    let (caller, claims) = request.permit_and_json().await?;
    let name = request.path("name");
    request.run_briefly(move |broker, call| broker.signing.sign(call, &caller, &name, &claims)).await.map(ok)
}

/// Verify a JWT. A bad one is a 200 with `valid` false. Needs `verify`.
#[utoipa::path(post, path = "/v1/signing/{name}/verify", request_body = VerifyRequest, responses((status = 200, description = "The verdict", body = Verdict)))]
pub async fn verify(mut request: Request) -> Reply {
    let (caller, token) = request.permit_and_json().await?;
    let name = request.path("name");
    request.run_briefly(move |broker, call| broker.signing.verify(call, &caller, &name, &token)).await.map(ok)
}

/// Let the next key sign, and publish a new next key. Needs `write`.
#[utoipa::path(post, path = "/v1/signing/{name}/rotate", request_body = Option<Rotation>, responses((status = 200, description = "Rotated", body = SigningKid)))]
pub async fn rotate(mut request: Request) -> Reply {
    let (caller, rotation) = request.permit_and_json().await?;
    let name = request.path("name");
    request
        .run_on(WorkerPool::KeyFiles, move |broker, call| {
            broker.signing.rotate(call, &caller, &name, &rotation)
        })
        .await
        .map(ok)
}

/// Take a key out of the JWKS at once, and destroy it. Needs `write`.
#[utoipa::path(post, path = "/v1/signing/{name}/revoke", request_body = Revocation, responses((status = 200, description = "Revoked", body = SigningKid)))]
pub async fn revoke(mut request: Request) -> Reply {
    let (caller, revocation) = request.permit_and_json().await?;
    let name = request.path("name");
    request.run(move |broker, call| broker.signing.revoke(call, &caller, &name, &revocation)).await.map(ok)
}

/// Import keys with their kids, all or none. It creates the set if there is none. Needs `write`.
#[utoipa::path(post, path = "/v1/signing/{name}/import", request_body = Import, responses((status = 200, description = "Imported", body = Imported)))]
pub async fn import(mut request: Request) -> Reply {
    let (caller, import) = request.permit_and_json().await?;
    let name = request.path("name");
    request
        .run_on(WorkerPool::KeyFiles, move |broker, call| {
            broker.signing.import(call, &caller, &name, &import)
        })
        .await
        .map(ok)
}

/// The set's public keys.
#[utoipa::path(get, path = "/v1/signing/{name}/jwks.json", responses((status = 200, description = "The JWKS", body = Jwks), (status = 304, description = "As in `If-None-Match`")))]
pub async fn jwks(request: Request) -> Reply {
    publish(request.path("name"), &request).await
}

/// The public keys of the set named `default`.
#[utoipa::path(get, path = "/.well-known/jwks.json", responses((status = 200, description = "The JWKS", body = Jwks), (status = 304, description = "As in `If-None-Match`")))]
pub async fn default_jwks(request: Request) -> Reply {
    publish("default".into(), &request).await
}

async fn publish(name: String, request: &Request) -> Reply {
    let published = request.run_briefly(move |broker, _| broker.signing.jwks(&name)).await?;
    Ok(cacheable(&published, request.head.header(IF_NONE_MATCH).unwrap_or_default()))
}

fn cacheable(published: &Published, held: &str) -> HttpResponse {
    let unchanged = held.trim() == "*" || held.contains(&published.etag);
    let mut response = respond(if unchanged { StatusCode::NOT_MODIFIED } else { StatusCode::OK });
    response
        .insert_header((CACHE_CONTROL, format!("public, max-age={}", published.max_age.as_secs())))
        .insert_header((ETAG, format!("\"{}\"", published.etag)))
        .insert_header((ACCESS_CONTROL_ALLOW_ORIGIN, "*"));
    if unchanged {
        response.finish()
    } else {
        response.content_type("application/json").body(published.json.clone())
    }
}
