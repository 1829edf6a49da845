//! `metacrypt.v2.UserService`.

use std::sync::Arc;

use prost::encoding::{DecodeContext, decode_key, skip_field};
use tonic::{Request, Response, Status};

use super::door::status_of;
use super::proto::user_service_server::{SERVICE_NAME, UserService};
use super::proto::*;
use crate::access::{Admin, Owner, Permit};
use crate::api::visit::RequestContext;
use crate::audit::Call;
use crate::crypto::secret::PlainBytes;
use crate::engines::user::{Decrypt, Encrypt, KeyRotation, ReEncrypt, Users};
use crate::support::encoding::{Base64, from_base64, to_base64};
use crate::support::error::{Code, Error, Result};
use crate::support::json::AtMost;
use crate::support::limits::{MAX_BODY_LEN, MAX_DATA_BODY_LEN, MAX_RECIPIENTS};
use crate::support::page::Page;

pub struct Service;

type Reply<T> = Result<Response<T>, Status>;

/// What the door must know of a method before it reads the message. All of it is as over REST.
pub struct Method {
    pub action: &'static str,
    pub admits: fn(&RequestContext) -> Result<()>,
    pub largest_message: usize,
}

impl Method {
    /// Any method that is not listed here has no visit, and is refused.
    pub fn at(path: &str) -> Option<Self> {
        Some(match path.strip_prefix('/')?.strip_prefix(SERVICE_NAME)? {
            "/Register" => Self::of::<Owner>("user.register", MAX_BODY_LEN),
            "/Provision" => Self::of::<Admin>("user.provision", MAX_BODY_LEN),
            "/GetPublicKey" => Self::of::<Owner>("user.public_key", MAX_BODY_LEN),
            "/ListUsers" => Self::of::<Owner>("user.list", MAX_BODY_LEN),
            "/Encrypt" => Self::of::<Owner>("user.encrypt", MAX_DATA_BODY_LEN),
            "/Decrypt" => Self::of::<Owner>("user.decrypt", MAX_DATA_BODY_LEN),
            "/ReEncrypt" => Self::of::<Owner>("user.re_encrypt", MAX_DATA_BODY_LEN),
            "/RotateKey" => Self::of::<Owner>("user.rotate", MAX_BODY_LEN),
            "/DropRetired" => Self::of::<Owner>("user.drop_retained", MAX_BODY_LEN),
            "/DeleteUser" => Self::of::<Admin>("user.delete", MAX_BODY_LEN),
            _ => return None,
        })
    }

    fn of<P: Permit>(action: &'static str, largest_message: usize) -> Self {
        Self { action, admits: |visit| visit.permit::<P>().map(drop), largest_message }
    }
}

/// Two bytes on the wire make a recipient, which takes a dozen times as much once it is decoded.
pub fn has_too_many_fields(mut message: &[u8]) -> bool {
    let mut skip = || {
        let (tag, wire_type) = decode_key(&mut message).ok()?;
        skip_field(wire_type, tag, &mut message, DecodeContext::default()).ok()
    };
    (0..10 * MAX_RECIPIENTS).all(|_| skip().is_some())
}

#[tonic::async_trait]
impl UserService for Service {
    async fn register(&self, request: Request<UserRegisterRequest>) -> Reply<UserRegisterResponse> {
        run(request, |users, call, caller, asked| {
            Ok(UserRegisterResponse {
                public_key: to_base64(&users.register(call, caller, &asked.mount)?.public_key),
            })
        })
        .await
    }

    async fn provision(&self, request: Request<UserProvisionRequest>) -> Reply<UserProvisionResponse> {
        run(request, |users, call, admin, asked| {
            let key = users.provision(call, admin, &asked.mount, &asked.username)?;
            Ok(UserProvisionResponse { public_key: to_base64(&key.public_key) })
        })
        .await
    }

    async fn get_public_key(
        &self,
        request: Request<UserGetPublicKeyRequest>,
    ) -> Reply<UserGetPublicKeyResponse> {
        run(request, |users, call, caller, asked| {
            let key = users.public_key(call, caller, &asked.mount, &asked.username)?;
            Ok(UserGetPublicKeyResponse {
                public_key: to_base64(&key.public_key),
                username: key.username,
                algorithm: key.algorithm.name().into(),
                auto_provisioned: key.auto_provisioned,
            })
        })
        .await
    }

    async fn list_users(&self, request: Request<UserListUsersRequest>) -> Reply<UserListUsersResponse> {
        run(request, |users, call, caller, asked| {
            let page = Page { limit: (asked.limit > 0).then_some(asked.limit), cursor: Some(asked.cursor) };
            let list = users.list(call, caller, &asked.mount, &page)?;
            Ok(UserListUsersResponse { users: list.users, next_cursor: list.next_cursor.unwrap_or_default() })
        })
        .await
    }

    async fn encrypt(&self, request: Request<UserEncryptRequest>) -> Reply<UserEncryptResponse> {
        run(request, |users, call, caller, asked| {
            let message = Encrypt {
                recipients: AtMost(asked.recipients),
                plaintext: PlainBytes(asked.plaintext.into()),
                metadata: Some(asked.metadata),
            };
            let sealed = users.encrypt(call, caller, &asked.mount, &message)?;
            Ok(UserEncryptResponse { envelope: to_base64(&sealed.envelope), recipients: sealed.recipients })
        })
        .await
    }

    async fn decrypt(&self, request: Request<UserDecryptRequest>) -> Reply<UserDecryptResponse> {
        run(request, |users, call, caller, asked| {
            let mut opened =
                users.decrypt(call, caller, &asked.mount, &Decrypt { envelope: decoded(asked.envelope)? })?;
            Ok(UserDecryptResponse {
                plaintext: std::mem::take(&mut *opened.plaintext.0),
                sender: opened.sender,
                metadata: opened.metadata.unwrap_or_default(),
            })
        })
        .await
    }

    async fn re_encrypt(&self, request: Request<UserReEncryptRequest>) -> Reply<UserReEncryptResponse> {
        run(request, |users, call, caller, asked| {
            let recipients = (!asked.recipients.is_empty()).then_some(AtMost(asked.recipients));
            let sealed = users.re_encrypt(
                call,
                caller,
                &asked.mount,
                &ReEncrypt { envelope: decoded(asked.envelope)?, recipients },
            )?;
            Ok(UserReEncryptResponse {
                envelope: to_base64(&sealed.envelope),
                recipients: sealed.recipients,
                dropped: sealed.dropped,
            })
        })
        .await
    }

    async fn rotate_key(&self, request: Request<UserRotateKeyRequest>) -> Reply<UserRotateKeyResponse> {
        run(request, |users, call, caller, asked| {
            let key = users.rotate(
                call,
                caller,
                &asked.mount,
                &KeyRotation { confirm: asked.confirm, retain: asked.retain },
            )?;
            Ok(UserRotateKeyResponse { public_key: to_base64(&key.public_key) })
        })
        .await
    }

    async fn drop_retired(&self, request: Request<UserDropRetiredRequest>) -> Reply<UserDropRetiredResponse> {
        run(request, |users, call, caller, asked| {
            Ok(UserDropRetiredResponse {
                destroyed: users.drop_retained(call, caller, &asked.mount)?.destroyed as u64,
            })
        })
        .await
    }

    async fn delete_user(&self, request: Request<UserDeleteUserRequest>) -> Reply<UserDeleteUserResponse> {
        run(request, |users, call, admin, asked| {
            let dropped = users.delete_user(call, admin, &asked.mount, &asked.username)?;
            Ok(UserDeleteUserResponse { destroyed: dropped.destroyed as u64 })
        })
        .await
    }
}

async fn run<P: Permit + Send + 'static, M: Send + 'static, T: Send + 'static>(
    request: Request<M>,
    operation: fn(&Users, &Call, &P, M) -> Result<T>,
) -> Reply<T> {
    let (_, mut extensions, message) = request.into_parts();
    let outcome = async {
        let visit = extensions
            .remove::<Arc<RequestContext>>()
            .ok_or_else(|| Error::internal("an RPC bypassed the door"))?;
        let permit = visit.permit()?;
        visit.run(move |broker, call| operation(&broker.users, call, &permit, message)).await
    };
    outcome.await.map(Response::new).map_err(status_of)
}

fn decoded(envelope: String) -> Result<Base64> {
    from_base64(&envelope)
        .map(Base64)
        .ok_or_else(|| Code::Invalid.with_message("the envelope is not base64; send it as Encrypt gave it"))
}
