//! Principals, logins and tokens.

use super::reply::{Reply, created, no_content, ok};
use super::request::{Force, Request};
use crate::access::{
    Anyone, CreatedPrincipal, IssuedToken, LoginRequest, NewPrincipal, NewToken, PasswordChange,
    PrincipalChange, PrincipalList, PrincipalView, TokenList, TokenView, WhoAmI, Workload,
};
use crate::broker::WorkerPool;
use crate::support::page::Page;

/// Trade a password for a token, which counts as fresh for 5 minutes.
#[utoipa::path(post, path = "/v1/auth/login", request_body = LoginRequest, responses((status = 200, description = "Logged in", body = IssuedToken)))]
pub async fn log_in(mut request: Request) -> Reply {
    let login = request.json().await?;
    request
        .run_on(WorkerPool::Passwords, move |broker, call| broker.access.log_in(call, &login))
        .await
        .map(ok)
}

/// Revoke the token that this call is made with.
#[utoipa::path(post, path = "/v1/auth/logout", responses((status = 204, description = "Revoked")))]
pub async fn log_out(request: Request) -> Reply {
    let caller = request.permit()?;
    request.run(move |broker, call| broker.access.log_out(call, &caller)).await.map(no_content)
}

/// The caller and its token.
#[utoipa::path(get, path = "/v1/auth/whoami", responses((status = 200, description = "The caller", body = WhoAmI)))]
pub async fn who_am_i(request: Request) -> Reply {
    Ok(ok(request.permit::<Anyone>()?.describe()))
}

/// Create a principal and its first token. For admins.
#[utoipa::path(post, path = "/v1/principals", request_body = NewPrincipal, responses((status = 201, description = "Created", body = CreatedPrincipal)))]
pub async fn create(mut request: Request) -> Reply {
    let admin = request.permit()?;
    let new = request.json::<NewPrincipal>().await?;
    let pool = if new.password.is_some() { WorkerPool::Passwords } else { WorkerPool::Calls };
    request
        .run_on(pool, move |broker, call| broker.access.create_principal(call, &admin, new))
        .await
        .map(created)
}

/// List the principals. For admins.
#[utoipa::path(get, path = "/v1/principals", params(Page), responses((status = 200, description = "A page", body = PrincipalList)))]
pub async fn list(request: Request) -> Reply {
    let admin = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.access.list_principals(&admin, &page)).await.map(ok)
}

/// Show a principal, to itself or an admin.
#[utoipa::path(get, path = "/v1/principals/{name}", responses((status = 200, description = "The principal", body = PrincipalView)))]
pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.run(move |broker, call| broker.access.show_principal(call, &caller, &name)).await.map(ok)
}

/// Replace a principal's roles. For admins.
#[utoipa::path(patch, path = "/v1/principals/{name}", request_body = PrincipalChange, responses((status = 200, description = "Changed", body = PrincipalView)))]
pub async fn change(mut request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    let change = request.json().await?;
    request
        .run(move |broker, call| broker.access.change_principal(call, &admin, &name, &change))
        .await
        .map(ok)
}

/// Delete a principal, its credentials and its devices. Its certificates stay. For admins.
#[utoipa::path(delete, path = "/v1/principals/{name}", params(Force), responses((status = 204, description = "Deleted")))]
pub async fn delete(request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    let force = request.force()?;
    request.run(move |broker, call| broker.delete_principal(call, &admin, &name, force)).await.map(no_content)
}

/// Set a password, which ends the principal's logins and its lockout.
#[utoipa::path(put, path = "/v1/principals/{name}/password", request_body = PasswordChange, responses((status = 204, description = "Set")))]
pub async fn set_password(mut request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let change = request.json().await?;
    request
        .run_on(WorkerPool::Passwords, move |broker, call| {
            broker.access.set_password(call, &caller, &name, &change)
        })
        .await
        .map(no_content)
}

/// Let a locked-out principal try again. For admins.
#[utoipa::path(delete, path = "/v1/principals/{name}/lockout", responses((status = 204, description = "Lifted")))]
pub async fn lift_lockout(request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    request.run(move |broker, call| broker.access.lift_lockout(call, &admin, &name)).await.map(no_content)
}

/// Make another token, for oneself or as an admin.
#[utoipa::path(post, path = "/v1/principals/{name}/tokens", request_body = NewToken, responses((status = 201, description = "Created", body = IssuedToken)))]
pub async fn issue_token(mut request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let new = request.json().await?;
    request.run(move |broker, call| broker.access.issue_token(call, &caller, &name, new)).await.map(created)
}

/// List a principal's tokens, logins and enrolment codes.
#[utoipa::path(get, path = "/v1/principals/{name}/tokens", params(Page), responses((status = 200, description = "A page", body = TokenList)))]
pub async fn list_tokens(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let page = request.query()?;
    request.run(move |broker, call| broker.access.list_tokens(call, &caller, &name, &page)).await.map(ok)
}

/// Show a token, login or enrolment code, without its secret.
#[utoipa::path(get, path = "/v1/principals/{name}/tokens/{id}", responses((status = 200, description = "The token", body = TokenView)))]
pub async fn show_token(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let id = request.path("id");
    request.run(move |broker, call| broker.access.show_token(call, &caller, &name, &id)).await.map(ok)
}

/// Revoke a token at once.
#[utoipa::path(delete, path = "/v1/principals/{name}/tokens/{id}", responses((status = 204, description = "Revoked")))]
pub async fn revoke_token(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let id = request.path("id");
    request
        .run(move |broker, call| broker.access.revoke_token(call, &caller, &name, &id))
        .await
        .map(no_content)
}

/// Let a client certificate or an outside JWT stand for a principal. It is listed and revoked as a token is. For admins.
#[utoipa::path(post, path = "/v1/principals/{name}/identities", request_body = Workload, responses((status = 201, description = "Bound", body = TokenView)))]
pub async fn bind(mut request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    let workload = request.json().await?;
    request.run(move |broker, call| broker.access.bind(call, &admin, &name, &workload)).await.map(created)
}
