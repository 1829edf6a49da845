//! Transit keys and their versions.

use super::prelude::*;
use crate::access::{Action, Owner, Resource};
use crate::engines::transit::{KeyList, TransitKeyView};
use crate::support::error::Code;
use crate::support::time::{Span, Time};

#[derive(Template)]
#[template(path = "transit_keys.html")]
struct Keys<'a> {
    cx: &'a Context,
    list: KeyList,
    may_create: bool,
}

#[derive(Template)]
#[template(path = "transit_key.html")]
struct Key<'a> {
    cx: &'a Context,
    key: TransitKeyView,
    rotate_every: Span,
    cache_ttl: Span,
    versions: Vec<(i64, Time)>,
    next_cursor: Option<String>,
    may_write: bool,
}

pub async fn list(request: Request) -> Reply {
    let (caller, page): (Owner, _) = (request.permit()?, request.cx.page());
    let may_create = caller.may(Action::Write, Resource::Transit("*"))?;
    let list = match request.run(move |broker, _| broker.transit.list(&caller, &page)).await {
        // Vault's way to say that the list is empty.
        Err(error) if error.code == Code::TransitKeyNotFound => {
            KeyList { keys: Vec::new(), next_cursor: None }
        }
        list => list?,
    };
    html(Keys { cx: &request.cx, list, may_create })
}

pub async fn show(request: Request) -> Reply {
    let (caller, name): (Owner, _) = (request.permit()?, request.path("name"));
    let may_write = caller.may(Action::Write, Resource::Transit(&name))?;
    let key = request.run(move |broker, call| broker.transit.read(call, &caller, &name)).await?;
    let mut versions =
        key.keys.iter().rev().map(|(version, made)| (*version, Time::from_seconds(*made))).collect();
    let next_cursor = request.cx.keep_one_page(&mut versions);
    let rotate_every = Span::seconds(key.auto_rotate_period.unsigned_abs());
    let cache_ttl = Span::seconds(key.cache_ttl.unsigned_abs());
    html(Key { cx: &request.cx, key, rotate_every, cache_ttl, versions, next_cursor, may_write })
}

pub async fn create(request: Request) -> Reply {
    let caller = request.permit()?;
    let new = request.form().parse()?;
    let name = request.form().text("_name").trim().to_owned();
    let key = request.run(move |broker, call| broker.transit.create(call, &caller, &name, &new)).await?.data;
    request.done_at(&format!("/transit/{}", key.name))
}

pub async fn configure(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let config = request.form().parse()?;
    request.change(move |broker, call| broker.transit.configure(call, &caller, &name, &config)).await
}

pub async fn rotate(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.change(move |broker, call| broker.transit.rotate(call, &caller, &name)).await
}

pub async fn trim(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    let trim = request.form().parse()?;
    request.form().confirmation().require(&name)?;
    request.change(move |broker, call| broker.transit.trim(call, &caller, &name, &trim)).await
}

pub async fn delete(request: Request) -> Reply {
    let caller = request.permit()?;
    let name = request.path("name");
    request.form().confirmation().require(&name)?;
    request.run(move |broker, call| broker.transit.delete(call, &caller, &name)).await?;
    request.done_at("/transit")
}
