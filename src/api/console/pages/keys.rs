//! Master and envelope keys: rotating and destroying them.

use std::cmp::Reverse;

use super::prelude::*;
use crate::custody::{Destruction, EnvelopeKeys, KeyRole, MasterKeys};
use crate::store::KeyState;
use crate::support::error::{Code, Result};

#[derive(Template)]
#[template(path = "keys.html")]
struct Keys<'a> {
    cx: &'a Context,
    masters: MasterKeys,
    envelopes: EnvelopeKeys,
    next_cursor: Option<String>,
}

#[derive(Template)]
#[template(path = "destroy_key.html")]
struct Destroy<'a> {
    cx: &'a Context,
    action: &'a str,
    name: String,
    destruction: Destruction,
}

pub async fn list(request: Request) -> Reply {
    let officer = request.permit()?;
    let cx = &request.cx;
    let (mut masters, mut envelopes) = request
        .run(move |broker, _| Ok((broker.master_keys(&officer)?, broker.envelope_keys(&officer)?)))
        .await?;
    masters.versions.sort_by_key(|key| Reverse(key.version));
    envelopes.versions.sort_by_key(|key| Reverse(key.version));
    let next_cursor = cx.keep_one_page(&mut masters.versions).or(cx.keep_one_page(&mut envelopes.versions));
    html(Keys { cx, masters, envelopes, next_cursor })
}

pub async fn rotate_master(request: Request) -> Reply {
    let officer = request.permit()?;
    request.form().confirmation().require("rotate")?;
    request.change(move |broker, call| broker.rotate_master(call, &officer)).await
}

pub async fn rotate_envelope(request: Request) -> Reply {
    let officer = request.permit()?;
    let rotation = request.form().parse()?;
    request.form().confirmation().require("rotate")?;
    request.change(move |broker, call| broker.rotate_envelope(call, &officer, &rotation)).await
}

/// A dry run, so that the consequences are the broker's own account.
pub async fn weigh(request: Request) -> Reply {
    let officer = request.permit()?;
    let (role, version, name) = key_of(&request)?;
    let destruction =
        request.run(move |broker, call| broker.destroy_key(call, &officer, role, version, true)).await?;
    html(Destroy { cx: &request.cx, action: request.call().action(), name, destruction })
}

pub async fn destroy(request: Request) -> Reply {
    let officer = request.permit()?;
    let (role, version, name) = key_of(&request)?;
    request.form().confirmation().require(&name)?;
    request.run(move |broker, call| broker.destroy_key(call, &officer, role, version, false)).await?;
    request.done_at("/keys")
}

fn key_of(request: &Request) -> Result<(KeyRole, i64, String)> {
    let role = if request.call().action() == "master.destroy" { KeyRole::Master } else { KeyRole::Envelope };
    let version = request.path("version").parse();
    let version = version
        .map_err(|_| Code::Invalid.with_message("the version is not a number; pick a key from the list"))?;
    Ok((role, version, format!("{} key {version}", role.name())))
}
