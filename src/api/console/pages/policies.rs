//! Policies.

use super::prelude::*;
use crate::access::{PolicyList, PolicyView, Role};
use crate::support::error::{ErrorClass, refuse};

const ACTIONS: [&str; 6] = ["read", "write", "encrypt", "decrypt", "sign", "verify"];

#[derive(Template)]
#[template(path = "policies.html")]
struct Policies<'a> {
    cx: &'a Context,
    list: PolicyList,
}

#[derive(Template)]
#[template(path = "policy.html")]
struct Policy<'a> {
    cx: &'a Context,
    policy: PolicyView,
}

pub async fn list(request: Request) -> Reply {
    let admin = request.permit()?;
    let page = request.cx.page();
    let list = request.run(move |broker, _| broker.access.list_policies(&admin, &page)).await?;
    html(Policies { cx: &request.cx, list })
}

pub async fn show(request: Request) -> Reply {
    let admin = request.permit()?;
    let id = request.path("name");
    let policy = request.run(move |broker, call| broker.access.show_policy(call, &admin, &id)).await?;
    html(Policy { cx: &request.cx, policy })
}

pub async fn put(request: Request) -> Reply {
    let admin = request.permit()?;
    let rule = request.form().parse()?;
    let new = request.form().given("_name");
    let id = new.map_or_else(|| request.path("name"), Into::into);
    let is_new = new.is_some();
    request
        .run(move |broker, call| {
            // A form that says "create" must not quietly replace a deny rule.
            match is_new.then(|| broker.access.show_policy(call, &admin, &id)) {
                Some(Ok(_)) => refuse!(Invalid, "there is a policy of that name; open it to change it"),
                Some(Err(error)) if error.code.class() != ErrorClass::NotFound => Err(error),
                _ => broker.access.put_policy(call, &admin, &id, rule, false),
            }
        })
        .await?;
    request.done_at("/policies")
}

pub async fn delete(request: Request) -> Reply {
    let admin = request.permit()?;
    let id = request.path("name");
    request.form().confirmation().require(&id)?;
    request.run(move |broker, call| broker.access.delete_policy(call, &admin, &id, false)).await?;
    request.done_at("/policies")
}
