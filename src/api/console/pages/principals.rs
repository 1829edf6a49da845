//! Principals and their credentials. A principal's own entry is its account page.

use super::prelude::*;
use crate::access::{PrincipalList, PrincipalView, Role, TokenList};
use crate::broker::WorkerPool;
use crate::crypto::secret::{Bearer, SecretText};
use crate::support::time::Time;

#[derive(Template)]
#[template(path = "principals.html")]
struct Principals<'a> {
    cx: &'a Context,
    list: PrincipalList,
}

#[derive(Template)]
#[template(path = "principal.html")]
struct Principal<'a> {
    cx: &'a Context,
    principal: PrincipalView,
    list: TokenList,
}

impl Principal<'_> {
    fn is_in_use(&self, credential_id: &str) -> bool {
        self.cx.viewer.get().is_some_and(|viewer| viewer.who.credential.id == credential_id)
    }
}

pub async fn list(request: Request) -> Reply {
    let admin = request.permit()?;
    let page = request.cx.page();
    let list = request.run(move |broker, _| broker.access.list_principals(&admin, &page)).await?;
    html(Principals { cx: &request.cx, list })
}

pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let page = request.cx.page();
    let (principal, list) = request
        .run(move |broker, call| {
            let tokens = broker.access.list_tokens(call, &caller, &name, &page)?;
            Ok((broker.access.show_principal(call, &caller, &name)?, tokens))
        })
        .await?;
    html(Principal { cx: &request.cx, principal, list })
}

pub async fn create(request: Request) -> Reply {
    let admin = request.permit()?;
    let new = request.form().parse()?;
    request.form().require_repeated("password")?;
    let created = request
        .run_on(WorkerPool::Passwords, move |broker, call| broker.access.create_principal(call, &admin, new))
        .await?;
    show_token(
        &request,
        &format!("The first token of {}", created.principal.name),
        &created.token,
        created.expires_at,
    )
}

pub async fn issue_token(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let new = request.form().parse()?;
    let issued =
        request.run(move |broker, call| broker.access.issue_token(call, &caller, &name, new)).await?;
    show_token(&request, "New token", &issued.token, issued.expires_at)
}

fn show_token(request: &Request, title: &str, token: &Bearer, expires_at: Option<Time>) -> Reply {
    let life =
        expires_at.map_or("never expires".into(), |end| format!("is good until {}", words::moment(&end)));
    let lead = format!("It {life}. Copy it now: only its hash is kept, so it is not shown again.");
    Outcome::new(&request.cx, title, lead).value("Token", token.expose()).show()
}

pub async fn revoke_token(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let id = request.form().text("_subject").to_owned();
    request.change(move |broker, call| broker.access.revoke_token(call, &caller, &name, &id)).await
}

pub async fn change(request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    let change = request.form().parse()?;
    request.change(move |broker, call| broker.access.change_principal(call, &admin, &name, &change)).await
}

pub async fn set_password(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let change = request.form().parse()?;
    request.form().require_repeated("password")?;
    request
        .run_on(WorkerPool::Passwords, move |broker, call| {
            broker.access.set_password(call, &caller, &name, &change)
        })
        .await?;
    request.done_at(&request.cx.here())
}

pub async fn lift_lockout(request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    request.change(move |broker, call| broker.access.lift_lockout(call, &admin, &name)).await
}

pub async fn delete(request: Request) -> Reply {
    let admin = request.permit()?;
    let name = request.path("name");
    let force = request.form().is_set("_force");
    request.form().confirmation().require(&name)?;
    request.run(move |broker, call| broker.delete_principal(call, &admin, &name, force)).await?;
    request.done_at("/principals")
}
