//! The user engine, and its mounts.

use super::reply::{Reply, created, no_content, ok};
use super::request::{Force, Request};
use crate::engines::user::{
    Decrypt, Decrypted, Dropped, Encrypt, KeyRotation, MountList, MountView, Named, NewMount, ReEncrypt,
    Sealed, UserKey, UserList,
};
use crate::support::page::Page;

/// Mount a user engine. For admins.
#[utoipa::path(post, path = "/v1/engine/mount", request_body = NewMount, responses((status = 201, description = "Mounted", body = MountView)))]
pub async fn mount(mut request: Request) -> Reply {
    let (admin, new) = request.permit_and_json().await?;
    request.run(move |broker, call| broker.users.mount(call, &admin, new)).await.map(created)
}

/// List the mounts.
#[utoipa::path(get, path = "/v1/engine/mounts", params(Page), responses((status = 200, description = "A page", body = MountList)))]
pub async fn mounts(request: Request) -> Reply {
    let caller = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.users.list_mounts(&caller, &page)).await.map(ok)
}

/// Show a mount.
#[utoipa::path(get, path = "/v1/engine/mounts/{mount}", responses((status = 200, description = "The mount", body = MountView)))]
pub async fn show_mount(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.show_mount(call, &caller, &mount)).await.map(ok)
}

/// Delete a mount; with `force`, even if it holds private keys. For admins.
#[utoipa::path(delete, path = "/v1/engine/mounts/{mount}", params(Force), responses((status = 204, description = "Deleted")))]
pub async fn unmount(request: Request) -> Reply {
    let admin = request.permit()?;
    let mount = request.path("mount");
    let force = request.force()?;
    request.run(move |broker, call| broker.users.unmount(call, &admin, &mount, force)).await.map(no_content)
}

/// Get a key pair, unless one has one.
#[utoipa::path(post, path = "/v1/user/{mount}/register", responses((status = 200, description = "The public key", body = UserKey)))]
pub async fn register(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.register(call, &caller, &mount)).await.map(ok)
}

/// Give a principal a key pair, unless it has one. For admins.
#[utoipa::path(post, path = "/v1/user/{mount}/provision", request_body = Named, responses((status = 200, description = "The public key", body = UserKey)))]
pub async fn provision(mut request: Request) -> Reply {
    let (admin, Named { username }) = request.permit_and_json().await?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.provision(call, &admin, &mount, &username)).await.map(ok)
}

/// List the users who have a key pair.
#[utoipa::path(get, path = "/v1/user/{mount}/keys", params(Page), responses((status = 200, description = "A page", body = UserList)))]
pub async fn list(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = request.path("mount");
    let page = request.query()?;
    request.run(move |broker, call| broker.users.list(call, &caller, &mount, &page)).await.map(ok)
}

/// A user's public key.
#[utoipa::path(get, path = "/v1/user/{mount}/keys/{username}", responses((status = 200, description = "The public key", body = UserKey)))]
pub async fn public_key(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = request.path("mount");
    let username = request.path("username");
    request.run(move |broker, call| broker.users.public_key(call, &caller, &mount, &username)).await.map(ok)
}

/// Destroy a user's private keys. The envelopes that it sent still open. For admins.
#[utoipa::path(delete, path = "/v1/user/{mount}/keys/{username}", responses((status = 200, description = "Destroyed", body = Dropped)))]
pub async fn delete_user(request: Request) -> Reply {
    let admin = request.permit()?;
    let mount = request.path("mount");
    let username = request.path("username");
    request.run(move |broker, call| broker.users.delete_user(call, &admin, &mount, &username)).await.map(ok)
}

/// Encrypt to principals by name. Those without a key pair get one.
#[utoipa::path(post, path = "/v1/user/{mount}/encrypt", request_body = Encrypt, responses((status = 200, description = "The envelope", body = Sealed)))]
pub async fn encrypt(mut request: Request) -> Reply {
    let (caller, message) = request.permit_and_json().await?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.encrypt(call, &caller, &mount, &message)).await.map(ok)
}

/// Open an envelope that is addressed to the caller.
#[utoipa::path(post, path = "/v1/user/{mount}/decrypt", request_body = Decrypt, responses((status = 200, description = "The message", body = Decrypted)))]
pub async fn decrypt(mut request: Request) -> Reply {
    let (caller, envelope) = request.permit_and_json().await?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.decrypt(call, &caller, &mount, &envelope)).await.map(ok)
}

/// Make an envelope anew for its recipients' current keys, with the caller as its sender.
#[utoipa::path(post, path = "/v1/user/{mount}/re-encrypt", request_body = ReEncrypt, responses((status = 200, description = "The new envelope", body = Sealed)))]
pub async fn re_encrypt(mut request: Request) -> Reply {
    let (caller, envelope) = request.permit_and_json().await?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.re_encrypt(call, &caller, &mount, &envelope)).await.map(ok)
}

/// Replace the caller's key pair.
#[utoipa::path(post, path = "/v1/user/{mount}/rotate", request_body = KeyRotation, responses((status = 200, description = "The new public key", body = UserKey)))]
pub async fn rotate(mut request: Request) -> Reply {
    let (caller, rotation) = request.permit_and_json().await?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.rotate(call, &caller, &mount, &rotation)).await.map(ok)
}

/// Destroy the private keys that the caller's rotations retained.
#[utoipa::path(delete, path = "/v1/user/{mount}/retired", responses((status = 200, description = "Destroyed", body = Dropped)))]
pub async fn drop_retained(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = request.path("mount");
    request.run(move |broker, call| broker.users.drop_retained(call, &caller, &mount)).await.map(ok)
}
