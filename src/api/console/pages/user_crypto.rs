//! Encrypting to people by name.

use super::prelude::*;
use crate::access::Owner;
use crate::engines::user::{KeyRotation, Sealed, UserKey, UserList};
use crate::support::encoding::to_base64;
use crate::support::error::Code;
use crate::support::page::Page;

#[derive(Template)]
#[template(path = "user_crypto.html")]
struct UserCrypto<'a> {
    cx: &'a Context,
    mounts: Vec<String>,
    mount: Option<Mount>,
}

struct Mount {
    name: String,
    key: Option<UserKey>,
    users: UserList,
}

pub async fn show(request: Request) -> Reply {
    let (caller, page): (Owner, _) = (request.permit()?, request.cx.page());
    let chosen = request.cx.query.given("mount").map(String::from);
    let (mounts, mount) = request
        .run(move |broker, call| {
            let mounts = broker.users.list_mounts(&caller, &Page::default())?.mounts;
            let mounts: Vec<_> = mounts.into_iter().map(|mount| mount.name).collect();
            let Some(name) = chosen.or_else(|| mounts.first().cloned()) else { return Ok((mounts, None)) };
            let key = match broker.users.public_key(call, &caller, &name, &caller.actor.name) {
                Err(error) if error.code == Code::UserKeyNotFound => None,
                key => Some(key?),
            };
            let users = broker.users.list(call, &caller, &name, &page)?;
            Ok((mounts, Some(Mount { name, key, users })))
        })
        .await?;
    html(UserCrypto { cx: &request.cx, mounts, mount })
}

/// From the form, since the first mount may be another by the time it is sent.
fn mount_in(request: &Request) -> String {
    request.form().text("_subject").into()
}

pub async fn register(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    request.change(move |broker, call| broker.users.register(call, &caller, &mount)).await
}

pub async fn encrypt(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    let message = request.form().parse()?;
    show_envelope(
        &request,
        request.run(move |broker, call| broker.users.encrypt(call, &caller, &mount, &message)).await?,
    )
}

pub async fn re_encrypt(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    let old = request.form().parse()?;
    show_envelope(
        &request,
        request.run(move |broker, call| broker.users.re_encrypt(call, &caller, &mount, &old)).await?,
    )
}

fn show_envelope(request: &Request, sealed: Sealed) -> Reply {
    let mut lead = format!(
        "It opens for {}. The broker keeps no copy, so send or save it now.",
        sealed.recipients.join(", ")
    );
    if !sealed.dropped.is_empty() {
        lead += &format!(
            " Left out, as deleted or not shown to be genuine recipients: {}.",
            sealed.dropped.join(", ")
        );
    }
    Outcome::new(&request.cx, "Encrypted message", lead).value("Envelope", to_base64(&sealed.envelope)).show()
}

pub async fn decrypt(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    let envelope = request.form().parse()?;
    let opened =
        request.run(move |broker, call| broker.users.decrypt(call, &caller, &mount, &envelope)).await?;
    let outcome = Outcome::new(&request.cx, "Decrypted message", format!("From {}.", opened.sender));
    let outcome = match str::from_utf8(&opened.plaintext.0) {
        Ok(text) => outcome.value("Message", text),
        Err(_) => outcome.value("Message, in base64 because it is not text", to_base64(&opened.plaintext.0)),
    };
    opened.metadata.into_iter().fold(outcome, |outcome, metadata| outcome.value("Metadata", metadata)).show()
}

pub async fn rotate(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    let form = request.form();
    form.confirmation().require("rotate")?;
    let rotation =
        KeyRotation { confirm: form.text("_old") == "destroy", retain: form.text("_old") == "retain" };
    request.change(move |broker, call| broker.users.rotate(call, &caller, &mount, &rotation)).await
}

pub async fn drop_retained(request: Request) -> Reply {
    let caller = request.permit()?;
    let mount = mount_in(&request);
    request.form().confirmation().require("destroy")?;
    request.change(move |broker, call| broker.users.drop_retained(call, &caller, &mount)).await
}
