//! Signing sets and their keys.

use super::prelude::*;
use crate::access::{Action, Owner, Resource};
use crate::broker::WorkerPool;
use crate::crypto::secret::SecretText;
use crate::engines::signing::{SetList, SetView};
use crate::store::SigningKeyState;
use crate::support::error::Error;

#[derive(Template)]
#[template(path = "signing_sets.html")]
struct Sets<'a> {
    cx: &'a Context,
    list: SetList,
    may_create: bool,
}

#[derive(Template)]
#[template(path = "signing_set.html")]
struct Set<'a> {
    cx: &'a Context,
    caller: Owner,
    set: SetView,
    next_cursor: Option<String>,
}

impl Set<'_> {
    fn may(&self, action: Action) -> bool {
        self.caller.may(action, Resource::Signing(&self.set.name)).unwrap_or(false)
    }

    fn revocable(&self) -> Vec<&str> {
        let is_over = |state| matches!(state, SigningKeyState::Revoked | SigningKeyState::Expired);
        self.set.keys.iter().filter(|key| !is_over(key.state)).map(|key| key.kid.as_str()).collect()
    }
}

pub async fn list(request: Request) -> Reply {
    let (caller, page): (Owner, _) = (request.permit()?, request.cx.page());
    let may_create = caller.may(Action::Write, Resource::Signing("*"))?;
    let list = request.run(move |broker, _| broker.signing.list(&caller, &page)).await?;
    html(Sets { cx: &request.cx, list, may_create })
}

pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let mut set = request.run(move |broker, call| broker.signing.show(call, &caller, &name)).await?;
    set.keys.sort_by_key(|key| std::cmp::Reverse(key.created_at));
    let next_cursor = request.cx.keep_one_page(&mut set.keys);
    html(Set { cx: &request.cx, caller: request.permit()?, set, next_cursor })
}

pub async fn create(request: Request) -> Reply {
    let caller = request.permit()?;
    let new = request.form().parse()?;
    let name = request.form().text("_name").trim().to_owned();
    let set = request
        .run_on(WorkerPool::KeyFiles, move |broker, call| broker.signing.create(call, &caller, &name, &new))
        .await?;
    request.done_at(&format!("/signing/{}", set.name))
}

pub async fn sign(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let claims = request.form().parse()?;
    let signed = request.run(move |broker, call| broker.signing.sign(call, &caller, &name, &claims)).await?;
    let lead = format!("It is good until {}, and is not shown again.", words::moment(&signed.expires_at));
    Outcome::new(&request.cx, "Signed token", lead).value("Token", signed.token.expose()).show()
}

pub async fn verify(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let token = request.form().parse()?;
    let verdict =
        request.run(move |broker, call| broker.signing.verify(call, &caller, &name, &token)).await?;
    if !verdict.valid {
        let lead = format!("The reason: {}.", words::plain(verdict.reason).replace('_', " "));
        return Outcome::new(&request.cx, "The token is not valid", lead).show();
    }
    let claims = serde_json::to_string_pretty(&verdict.claims).map_err(Error::internal)?;
    let lead = format!("It was signed by the key {}.", words::plain(verdict.kid));
    Outcome::new(&request.cx, "The token is valid", lead).value("Claims", claims).show()
}

pub async fn change(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let change = request.form().parse()?;
    request.change(move |broker, call| broker.signing.change(call, &caller, &name, &change)).await
}

pub async fn rotate(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let rotation = request.form().parse()?;
    request
        .run_on(WorkerPool::KeyFiles, move |broker, call| {
            broker.signing.rotate(call, &caller, &name, &rotation)
        })
        .await?;
    request.done_at(&request.cx.here())
}

pub async fn revoke(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let revocation = request.form().parse()?;
    request.form().confirmation().require("revoke")?;
    request
        .run_on(WorkerPool::KeyFiles, move |broker, call| {
            broker.signing.revoke(call, &caller, &name, &revocation)
        })
        .await?;
    request.done_at(&request.cx.here())
}

pub async fn delete(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.form().confirmation().require(&name)?;
    request.run(move |broker, call| broker.signing.delete(call, &caller, &name)).await?;
    request.done_at("/signing")
}
