//! Transit, as clients of Vault and OpenBao call it. `PUT` does for `POST`, and `LIST` for `GET`.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::reply::{Reply, no_content};
use super::request::Request;
use super::vault::{Response, reply};
use crate::access::Owner;
use crate::engines::transit::{
    self, Answer, Answers, Checked, DataKeyKind, DataKeyRequest, DecryptRequest, EncryptRequest, Encryption,
    Hmac, HmacRequest, KeyConfig, KeyList, NewTransitKey, RandomBytes, RandomRequest, Recovered,
    RestoreRequest, RewrapRequest, TransitKeyView, Trim, VerifyHmacRequest, unsupported,
};
use crate::support::error::{Result, refuse};
use crate::support::json;
use crate::support::page::Page;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Listing {
    /// Without it, every key.
    limit: Option<u32>,
    /// The name to list from, exclusive. Also called `after`.
    #[serde(alias = "after")]
    cursor: Option<String>,
}

/// The caller, the body, and the names of the fields in it that mean nothing here.
async fn read<T: DeserializeOwned>(request: &mut Request) -> Result<(Owner, T, Vec<String>)> {
    request.permit::<Owner>()?;
    let (body, unknown) = json::object_and_unknown(&request.body().await?)?;
    Ok((request.permit()?, body, unknown))
}

/// Create a key, unless it exists. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/keys/{name}", request_body = Option<NewTransitKey>, responses((status = 200, description = "Done", body = Response<TransitKeyView>)))]
pub async fn create(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let done = request.run(move |broker, call| broker.transit.create(call, &caller, &name, &body)).await?;
    reply(&request, done, &unknown)
}

/// Read a key. Needs `read`.
#[utoipa::path(get, path = "/v1/transit/keys/{name}", responses((status = 200, description = "Done", body = Response<TransitKeyView>)))]
pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    reply(
        &request,
        Answer::ok(request.run(move |broker, call| broker.transit.read(call, &caller, &name)).await?),
        &[],
    )
}

/// List the keys that the caller may `read`. With none, it is a 404.
#[utoipa::path(get, path = "/v1/transit/keys", params(Listing), responses((status = 200, description = "Done", body = Response<KeyList>)))]
pub async fn list(request: Request) -> Reply {
    let caller = request.permit()?;
    let Listing { limit, cursor } = request.query()?;
    let page = Page { limit: limit.filter(|limit| *limit > 0), cursor };
    reply(&request, Answer::ok(request.run(move |broker, _| broker.transit.list(&caller, &page)).await?), &[])
}

/// Destroy a key whose config allows that. Needs `write`.
#[utoipa::path(delete, path = "/v1/transit/keys/{name}", responses((status = 204, description = "Done")))]
pub async fn delete(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.run(move |broker, call| broker.transit.delete(call, &caller, &name)).await.map(no_content)
}

/// Change a key's settings. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/keys/{name}/config", request_body = KeyConfig, responses((status = 200, description = "Done", body = Response<TransitKeyView>)))]
pub async fn configure(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let done = request.run(move |broker, call| broker.transit.configure(call, &caller, &name, &body)).await?;
    reply(&request, done, &unknown)
}

/// Add a version. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/keys/{name}/rotate", responses((status = 200, description = "Done", body = Response<TransitKeyView>)))]
pub async fn rotate(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    reply(
        &request,
        Answer::ok(request.run(move |broker, call| broker.transit.rotate(call, &caller, &name)).await?),
        &[],
    )
}

/// Destroy old versions. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/keys/{name}/trim", request_body = Trim, responses((status = 200, description = "Done", body = Response<TransitKeyView>)))]
pub async fn trim(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let done = request.run(move |broker, call| broker.transit.trim(call, &caller, &name, &body)).await?;
    reply(&request, Answer::ok(done), &unknown)
}

/// Encrypt. Needs `encrypt`, and `write` to create the key if there is none.
#[utoipa::path(post, path = "/v1/transit/encrypt/{name}", request_body = EncryptRequest, responses((status = 200, description = "Done", body = Response<Answers<Encryption>>), (status = 400, description = "Refused; or a batch with failed items, in the form of a 200", body = Object)))]
pub async fn encrypt(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let batch = EncryptRequest::into_batch(body);
    let answer =
        request.run_briefly(move |broker, call| broker.transit.encrypt(call, &caller, &name, &batch)).await?;
    reply(&request, answer, &unknown)
}

/// Decrypt. Needs `decrypt`.
#[utoipa::path(post, path = "/v1/transit/decrypt/{name}", request_body = DecryptRequest, responses((status = 200, description = "Done", body = Response<Answers<Recovered>>), (status = 400, description = "Refused; or a batch with failed items, in the form of a 200", body = Object)))]
pub async fn decrypt(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let batch = DecryptRequest::into_batch(body);
    let answer =
        request.run_briefly(move |broker, call| broker.transit.decrypt(call, &caller, &name, &batch)).await?;
    reply(&request, answer, &unknown)
}

/// Encrypt a ciphertext anew with the latest version. Needs `write`, or both `encrypt` and `decrypt`.
#[utoipa::path(post, path = "/v1/transit/rewrap/{name}", request_body = RewrapRequest, responses((status = 200, description = "Done", body = Response<Answers<Encryption>>)))]
pub async fn rewrap(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let batch = RewrapRequest::into_batch(body);
    let answer =
        request.run_briefly(move |broker, call| broker.transit.rewrap(call, &caller, &name, &batch)).await?;
    reply(&request, answer, &unknown)
}

/// Make a data key. `kind` is `plaintext` or `wrapped`. Needs `encrypt`.
#[utoipa::path(post, path = "/v1/transit/datakey/{kind}/{name}", request_body = Option<DataKeyRequest>, responses((status = 200, description = "Done", body = Response<Encryption>)))]
pub async fn data_key(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let kind = match request.path("kind").as_str() {
        "plaintext" => DataKeyKind::Plaintext,
        "wrapped" => DataKeyKind::Wrapped,
        _ => refuse!(Invalid, "the kind of data key is unknown; use datakey/plaintext or datakey/wrapped"),
    };
    let made = request
        .run_briefly(move |broker, call| broker.transit.data_key(call, &caller, &name, kind, &body))
        .await?;
    reply(&request, Answer::ok(made), &unknown)
}

/// Make an HMAC. Needs `sign`.
#[utoipa::path(post, path = "/v1/transit/hmac/{name}", request_body = HmacRequest, responses((status = 200, description = "Done", body = Response<Answers<Hmac>>)))]
pub async fn hmac(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let algorithm = request.path("algorithm");
    let batch = HmacRequest::into_batch(body);
    let answer = request
        .run_briefly(move |broker, call| broker.transit.hmac(call, &caller, (&name, &algorithm), &batch))
        .await?;
    reply(&request, answer, &unknown)
}

/// Make an HMAC, with the algorithm in the path. Needs `sign`.
#[utoipa::path(post, path = "/v1/transit/hmac/{name}/{algorithm}", request_body = HmacRequest, responses((status = 200, description = "Done", body = Response<Answers<Hmac>>)))]
pub async fn hmac_with(request: Request) -> Reply {
    hmac(request).await
}

/// Check an HMAC. Needs `verify`.
#[utoipa::path(post, path = "/v1/transit/verify/{name}", request_body = VerifyHmacRequest, responses((status = 200, description = "Done", body = Response<Answers<Checked>>)))]
pub async fn verify(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let name = request.path("name");
    let algorithm = request.path("algorithm");
    let batch = VerifyHmacRequest::into_batch(body);
    let answer = request
        .run_briefly(move |broker, call| {
            broker.transit.verify_hmac(call, &caller, (&name, &algorithm), &batch)
        })
        .await?;
    reply(&request, answer, &unknown)
}

/// Check an HMAC, with the algorithm in the path. Needs `verify`.
#[utoipa::path(post, path = "/v1/transit/verify/{name}/{algorithm}", request_body = VerifyHmacRequest, responses((status = 200, description = "Done", body = Response<Answers<Checked>>)))]
pub async fn verify_with(request: Request) -> Reply {
    verify(request).await
}

/// Random bytes, for any user.
#[utoipa::path(post, path = "/v1/transit/random", request_body = Option<RandomRequest>, responses((status = 200, description = "Done", body = Response<RandomBytes>)))]
pub async fn random(mut request: Request) -> Reply {
    let (caller, body, unknown) = read(&mut request).await?;
    let bytes =
        transit::random(request.call(), &caller, [&request.path("source"), &request.path("bytes")], &body)?;
    reply(&request, Answer::ok(bytes), &unknown)
}

/// Random bytes, with the source or the count in the path.
#[utoipa::path(post, path = "/v1/transit/random/{source}", request_body = Option<RandomRequest>, responses((status = 200, description = "Done", body = Response<RandomBytes>)))]
pub async fn random_from(request: Request) -> Reply {
    random(request).await
}

/// Random bytes, with the source and the count in the path.
#[utoipa::path(post, path = "/v1/transit/random/{source}/{bytes}", request_body = Option<RandomRequest>, responses((status = 200, description = "Done", body = Response<RandomBytes>)))]
pub async fn random_counted(request: Request) -> Reply {
    random(request).await
}

/// Move a key in from OpenBao's or Vault's `transit/backup`. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/restore", request_body = RestoreRequest, responses((status = 204, description = "Done")))]
pub async fn restore(mut request: Request) -> Reply {
    let (caller, body, _) = read(&mut request).await?;
    let name = request.path("name");
    request.run(move |broker, call| broker.transit.restore(call, &caller, &name, &body)).await.map(no_content)
}

/// Move a key in under another name. Needs `write`.
#[utoipa::path(post, path = "/v1/transit/restore/{name}", request_body = RestoreRequest, responses((status = 204, description = "Done")))]
pub async fn restore_as(request: Request) -> Reply {
    restore(request).await
}

/// Always refused, and audited: no transit key leaves the broker.
#[utoipa::path(get, path = "/v1/transit/export/{kind}/{name}", responses())]
pub async fn export(request: Request) -> Reply {
    request.call().on_name(&request.path("name"));
    request.permit::<Owner>().and(Err(unsupported("the export of a transit key")))
}

/// Always refused, and audited: no transit key leaves the broker.
#[utoipa::path(get, path = "/v1/transit/backup/{name}", responses())]
pub async fn backup(request: Request) -> Reply {
    request.call().on_name(&request.path("name"));
    request.permit::<Owner>().and(Err(unsupported("the backup of a transit key")))
}
