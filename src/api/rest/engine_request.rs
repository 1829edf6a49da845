//! Every operation of a mount through one route.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::reply::{Reply, ok};
use super::request::Request;
use crate::access::{Owner, Permit};
use crate::audit::Call;
use crate::engines::user::{Named, Users};
use crate::support::error::Result;
use crate::support::json;

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum Operation {
    Register,
    Provision,
    GetPublicKey,
    ListUsers,
    Encrypt,
    Decrypt,
    ReEncrypt,
    RotateKey,
    DropRetired,
    DeleteUser,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct EngineRequest {
    mount: String,
    operation: Operation,
    /// The body of the operation's own route, with `username`, `limit` and `cursor` in it too.
    #[schema(value_type = Option<Object>)]
    data: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

/// Run an operation on a mount. The reply is that of the operation's own route.
#[utoipa::path(post, path = "/v1/engine/request", request_body = EngineRequest, responses((status = 200, description = "Done", body = Object)))]
pub async fn handle(mut request: Request) -> Reply {
    let (_, asked): (Owner, EngineRequest) = request.permit_and_json().await?;
    let operation = asked.operation;
    let door = Door(request, asked);
    match operation {
        Operation::Register => {
            door.run("user.register", |users, call, caller, mount, Nothing {}| {
                users.register(call, caller, mount)
            })
            .await
        }
        Operation::Provision => {
            door.run("user.provision", |users, call, admin, mount, Named { username }| {
                users.provision(call, admin, mount, username)
            })
            .await
        }
        Operation::GetPublicKey => {
            door.run("user.public_key", |users, call, caller, mount, Named { username }| {
                users.public_key(call, caller, mount, username)
            })
            .await
        }
        Operation::ListUsers => door.run("user.list", Users::list).await,
        Operation::Encrypt => door.run("user.encrypt", Users::encrypt).await,
        Operation::Decrypt => door.run("user.decrypt", Users::decrypt).await,
        Operation::ReEncrypt => door.run("user.re_encrypt", Users::re_encrypt).await,
        Operation::RotateKey => door.run("user.rotate", Users::rotate).await,
        Operation::DropRetired => {
            door.run("user.drop_retained", |users, call, caller, mount, Nothing {}| {
                users.drop_retained(call, caller, mount)
            })
            .await
        }
        Operation::DeleteUser => {
            door.run("user.delete", |users, call, admin, mount, Named { username }| {
                users.delete_user(call, admin, mount, username)
            })
            .await
        }
    }
}

struct Door(Request, EngineRequest);

impl Door {
    async fn run<P: Permit + Send + 'static, D: DeserializeOwned + 'static, T: Serialize + Send + 'static>(
        self,
        action: &'static str,
        operation: fn(&Users, &Call, &P, &str, &D) -> Result<T>,
    ) -> Reply {
        let Self(request, EngineRequest { mount, data, .. }) = self;
        request.call().set_action(action);
        let permit = request.permit()?;
        let work = request.run(move |broker, call| {
            let fields = json::object(data.as_ref().map_or("", |data| data.get()).as_bytes())
                .map_err(|error| error.context("data"))?;
            drop(data);
            operation(&broker.users, call, &permit, &mount, &fields)
        });
        work.await.map(ok)
    }
}
