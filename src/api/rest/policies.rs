//! Policies, for admins.

use serde::Deserialize;
use utoipa::IntoParams;

use super::reply::{Reply, no_content, ok};
use super::request::Request;
use crate::access::{PolicyList, PolicyView, Rule};
use crate::support::page::Page;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Mend {
    /// Also accept the rules that are left after someone has changed them in the database.
    #[param(default = false)]
    force: Option<bool>,
}

impl Mend {
    fn of(request: &Request) -> crate::support::error::Result<bool> {
        Ok(request.query::<Self>()?.force.unwrap_or(false))
    }
}

/// Create or replace a policy. It applies from the next call.
#[utoipa::path(put, path = "/v1/policies/{id}", params(Mend), request_body = Rule, responses((status = 200, description = "Stored", body = PolicyView)))]
pub async fn put(mut request: Request) -> Reply {
    let admin = request.permit()?;
    let id = request.path("id");
    let force = Mend::of(&request)?;
    let rule = request.json().await?;
    request.run(move |broker, call| broker.access.put_policy(call, &admin, &id, rule, force)).await.map(ok)
}

/// List the policies.
#[utoipa::path(get, path = "/v1/policies", params(Page), responses((status = 200, description = "A page", body = PolicyList)))]
pub async fn list(request: Request) -> Reply {
    let admin = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.access.list_policies(&admin, &page)).await.map(ok)
}

/// Show a policy.
#[utoipa::path(get, path = "/v1/policies/{id}", responses((status = 200, description = "The policy", body = PolicyView)))]
pub async fn show(request: Request) -> Reply {
    let admin = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, call| broker.access.show_policy(call, &admin, &id)).await.map(ok)
}

/// Delete a policy.
#[utoipa::path(delete, path = "/v1/policies/{id}", params(Mend), responses((status = 204, description = "Deleted")))]
pub async fn delete(request: Request) -> Reply {
    let admin = request.permit()?;
    let id = request.path("id");
    let force = Mend::of(&request)?;
    request
        .run(move |broker, call| broker.access.delete_policy(call, &admin, &id, force))
        .await
        .map(no_content)
}
