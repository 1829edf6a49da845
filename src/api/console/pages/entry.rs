//! The ways in and out: signing in, signing out and unsealing.

use super::prelude::*;
use crate::access::{Anyone, Permit, PresentedCredential};
use crate::api::console::request::redirect;
use crate::api::console::routes;
use crate::audit::Call;
use crate::broker::{Unsealed, WorkerPool};
use crate::crypto::secret::{Bearer, SecretText};
use crate::store::CredentialKind;
use crate::support::error::Result;
use crate::unlock::{Proof, SlotKind, SlotView};

const HOME: &str = "/dashboard";

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn<'a> {
    cx: &'a Context,
}

#[derive(Template)]
#[template(path = "unseal.html")]
struct Unseal<'a> {
    cx: &'a Context,
    slots: Vec<SlotView>,
    /// Shares given, and needed.
    progress: Option<(u8, u8)>,
}

impl Unseal<'_> {
    fn takes(&self, kind: SlotKind) -> bool {
        self.slots.iter().any(|slot| slot.kind == kind)
    }
}

pub async fn home(_: Request) -> Reply {
    Ok(redirect(HOME))
}

pub async fn sign_in(request: Request) -> Reply {
    request.unsealed()?;
    html(SignIn { cx: &request.cx })
}

pub async fn by_password(request: Request) -> Reply {
    let login = request.form().parse()?;
    let issued =
        request.run_on(WorkerPool::Passwords, move |broker, call| broker.access.log_in(call, &login)).await?;
    end_earlier_login(&request).await?;
    request.cx.session.begin(&issued.token, issued.expires_at);
    Ok(redirect(destination(&request.cx)))
}

pub async fn by_token(request: Request) -> Reply {
    let token = Bearer::new(request.form().text("token").trim());
    let shown = PresentedCredential::Bearer(token.clone());
    let identity = request.run(move |broker, _| broker.access.authenticate(&shown)).await?;
    request.call().made_by(identity.actor());
    request.cx.session.begin(&token, Anyone::obtain(&identity)?.describe().credential.expires_at);
    Ok(redirect(destination(&request.cx)))
}

/// Its cookie is about to be replaced, after which signing out would leave it valid.
async fn end_earlier_login(request: &Request) -> Result<()> {
    let Some(shown) = request.cx.session.shown() else { return Ok(()) };
    let call = Call::unattached("auth.logout", request.cx.head.origin.clone());
    let work = move |broker: &Unsealed, _: &Call| {
        let Ok(identity) = broker.access.authenticate(&shown) else { return Ok(()) };
        match Anyone::obtain(&identity) {
            Ok(caller) if caller.describe().credential.kind == CredentialKind::Login => {
                broker.access.log_out(call.made_by(identity.actor()), &caller)
            }
            _ => Ok(()),
        }
    };
    request.run(work).await
}

/// Only a page of the console, so that a link cannot lead through the sign-in to another site.
fn destination(cx: &Context) -> &str {
    let is_page =
        |path: &&str| path.bytes().all(|byte| byte.is_ascii_graphic()) && routes::find(path).is_some();
    cx.query.given("next").filter(is_page).unwrap_or(HOME)
}

/// An API token has other users, so it is forgotten here and not revoked.
pub async fn sign_out(request: Request) -> Reply {
    let caller: Anyone = request.permit()?;
    if caller.describe().credential.kind == CredentialKind::Login {
        request.run(move |broker, call| broker.access.log_out(call, &caller)).await?;
    } else {
        request.call().note("revoked", false);
    }
    request.cx.session.end();
    request.done_at("/sign-in")
}

pub async fn sealed(request: Request) -> Reply {
    let options = request.broker.unseal_options().await?;
    let cx = &request.cx;
    if !options.sealed {
        return Ok(redirect(HOME));
    }
    let count = |name| cx.query.text(name).parse().ok();
    html(Unseal { cx, slots: options.slots, progress: count("have").zip(count("need")) })
}

pub async fn unseal(request: Request) -> Reply {
    let form = request.form();
    let proof = if form.given("prf_output").is_some() { Proof::Fido2(form.parse()?) } else { form.parse()? };
    match request.unseal(proof).await?.progress {
        Some(shares) => Ok(redirect(&format!("/unseal?have={}&need={}", shares.have, shares.need))),
        None => request.done_at(HOME),
    }
}
