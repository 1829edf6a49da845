//! Signing sets and their keys.

use super::prelude::*;
use crate::access::{Action, Owner, Resource};
use crate::crypto::secret::SecretText;
use crate::engines::signing::{SetList, SetView};
use crate::operations::signing;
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
    let may_create = request.permit::<Owner>()?.may(Action::Write, Resource::Signing("*"))?;
    let list = request.execute::<signing::List>((), request.cx.page(), ()).await?;
    html(Sets { cx: &request.cx, list, may_create })
}

pub async fn show(request: Request) -> Reply {
    let mut set = request.on::<signing::Show>(request.name()).await?;
    set.keys.sort_by_key(|key| std::cmp::Reverse(key.created_at));
    let next_cursor = request.cx.keep_one_page(&mut set.keys);
    html(Set { cx: &request.cx, caller: request.permit()?, set, next_cursor })
}

pub async fn create(request: Request) -> Reply {
    let set = request.submit::<signing::Create>(Name::new(request.form().text("_name").trim())).await?;
    request.done_at(&format!("/signing/{}", set.name))
}

pub async fn sign(request: Request) -> Reply {
    let signed = request.submit::<signing::Sign>(request.name()).await?;

    let lead = format!("It is good until {}, and is not shown again.", words::moment(&signed.expires_at));
    Outcome::new(&request.cx, "Signed token", lead).value("Token", signed.token.expose()).show()
}

pub async fn verify(request: Request) -> Reply {
    let verdict = request.submit::<signing::Verify>(request.name()).await?;

    if !verdict.valid {
        let lead = format!("The reason: {}.", words::plain(verdict.reason).replace('_', " "));
        return Outcome::new(&request.cx, "The token is not valid", lead).show();
    }
    let claims = serde_json::to_string_pretty(&verdict.claims).map_err(Error::internal)?;
    let lead = format!("It was signed by the key {}.", words::plain(verdict.kid));
    Outcome::new(&request.cx, "The token is valid", lead).value("Claims", claims).show()
}

pub async fn change(request: Request) -> Reply {
    request.submit::<signing::Change>(request.name()).await?;
    request.done()
}

pub async fn rotate(request: Request) -> Reply {
    request.submit::<signing::Rotate>(request.name()).await?;
    request.done()
}

pub async fn revoke(request: Request) -> Reply {
    request.form().confirmation().require("revoke")?;
    request.submit::<signing::Revoke>(request.name()).await?;
    request.done()
}

pub async fn delete(request: Request) -> Reply {
    let target = request.name();
    request.form().confirmation().require(&target.name)?;
    request.on::<signing::Delete>(target).await?;
    request.done_at("/signing")
}
