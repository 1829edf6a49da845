//! Every page and its forms, under the names that the REST routes have in the audit trail.

use std::pin::Pin;
use std::sync::LazyLock;

use super::pages::*;
use super::request::Request;
use crate::api::rest::reply::Reply;
use crate::api::visit::Guard;
use crate::support::limits::{MAX_BODY_LEN, MAX_DATA_BODY_LEN};

pub type Parameters = Vec<(String, String)>;

pub struct Route {
    path: &'static str,
    pub page: Operation,
    pub forms: &'static [Operation],
}

pub struct Operation {
    pub guard: Guard,
    pub action: &'static str,
    pub largest_body: usize,
    pub handler: fn(Request) -> Pin<Box<dyn Future<Output = Reply>>>,
    /// What the next page says when it has worked.
    notice: Option<&'static str>,
}

impl Operation {
    /// An envelope is larger than the message that a form could carry.
    const fn data(self) -> Self {
        Self { largest_body: MAX_DATA_BODY_LEN, ..self }
    }

    const fn says(self, notice: &'static str) -> Self {
        Self { notice: Some(notice), ..self }
    }
}

pub fn find(path: &str) -> Option<(&'static Route, Parameters)> {
    static ROUTER: LazyLock<matchit::Router<&Route>> = LazyLock::new(|| {
        let mut router = matchit::Router::new();
        ROUTES.iter().for_each(|route| router.insert(route.path, route).expect("no two pages have one path"));
        router
    });
    let found = ROUTER.at(path).ok()?;
    let decoded = |value| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned();
    Some((found.value, found.params.iter().map(|(name, value)| (name.into(), decoded(value))).collect()))
}

pub fn notice_of(action: &str) -> Option<&'static str> {
    ROUTES.iter().flat_map(|route| route.forms).find(|form| form.action == action)?.notice
}

macro_rules! operation {
    ($guard:ident $action:literal $handler:path) => {
        Operation {
            guard: Guard::$guard,
            action: $action,
            largest_body: MAX_BODY_LEN,
            handler: |request| Box::pin($handler(request)),
            notice: None,
        }
    };
}

macro_rules! routes {
    ($($path:literal $guard:ident $action:literal $page:path {
        $($form_guard:ident $form_action:literal $module:ident::$form:ident $($quality:ident)? $($notice:literal)?,)*
    })+) => {
        static ROUTES: &[Route] = &[$(Route {
            path: $path,
            page: operation!($guard $action $page),
            forms: &[$(operation!($form_guard $form_action $module::$form)$(.$quality())?$(.says($notice))?,)*],
        },)+];
    };
}

routes! {
    "/" Probe "console.home" entry::home {
        Token "auth.logout" entry::sign_out "You are signed out.",
    }
    "/sign-in" Probe "console.sign_in" entry::sign_in {
        Open "auth.login" entry::by_password,
        Open "auth.whoami" entry::by_token,
    }
    "/unseal" Probe "sys.seal_state" entry::sealed {
        Unsealing "sys.unseal" entry::unseal "The broker is unsealed.",
    }
    "/dashboard" Token "sys.status" dashboard::show {
        Token "mount.create" dashboard::mount "The user engine is mounted.",
    }

    "/token" Token "token.list" token::show {
        Token "token.set_pin" token::set_pin "The PIN is changed.",
        Token "token.login" token::give_pin "The broker is logged in to the token.",
    }
    "/keys" Token "master.list" keys::list {
        Token "master.rotate" keys::rotate_master "A new master key is active. Records move to it in the background.",
        Token "envelope.rotate" keys::rotate_envelope "A new envelope key is active.",
    }
    "/keys/master/{version}" Token "master.destroy" keys::weigh {
        Token "master.destroy" keys::destroy "The master key is destroyed.",
    }
    "/keys/envelope/{version}" Token "envelope.destroy" keys::weigh {
        Token "envelope.destroy" keys::destroy "The envelope key is destroyed.",
    }
    "/unlock-slots" Token "unlock.list" unlock::list {
        Token "unlock.add" unlock::add "The unlock slot is added.",
        Token "sys.seal" unlock::seal,
    }
    "/unlock-slots/{id}" Token "unlock.show" unlock::show {
        Token "unlock.remove" unlock::remove "The unlock slot is removed.",
    }

    "/certificates" Token "certificate.list" certificates::list {
        Token "certificate.create" certificates::create "The certificate is stored.",
    }
    "/certificates/{id}" Token "certificate.show" certificates::show {
        Token "certificate.change" certificates::change "The settings are saved.",
        Token "certificate.renew" certificates::renew "The certificate is renewed.",
        Token "certificate.assign" certificates::assign "The device is assigned.",
        Token "certificate.unassign" certificates::unassign "The device is unassigned.",
        Token "certificate.bundle" certificates::bundle,
        Token "certificate.export" certificates::export,
        Token "certificate.delete" certificates::delete "The certificate and its key are deleted.",
    }
    "/devices" Token "device.list" devices::list {
        Token "device.code" devices::issue_code,
    }
    "/devices/{id}" Token "device.show" devices::show {
        Token "device.revoke" devices::revoke "The device is revoked.",
    }

    "/user-crypto" Token "user.list" user_crypto::show {
        Token "user.register" user_crypto::register "You have a key pair.",
        Token "user.encrypt" user_crypto::encrypt,
        Token "user.decrypt" user_crypto::decrypt data,
        Token "user.re_encrypt" user_crypto::re_encrypt data,
        Token "user.rotate" user_crypto::rotate "You have a new key pair.",
        Token "user.drop_retained" user_crypto::drop_retained "Your earlier keys are destroyed.",
    }
    "/signing" Token "signing.list" signing::list {
        Token "signing.create" signing::create "The signing set is created.",
    }
    "/signing/{name}" Token "signing.show" signing::show {
        Token "signing.sign" signing::sign,
        Token "signing.verify" signing::verify,
        Token "signing.change" signing::change "The settings are saved.",
        Token "signing.rotate" signing::rotate "The next key signs now.",
        Token "signing.revoke" signing::revoke "The key is revoked.",
        Token "signing.delete" signing::delete "The signing set is deleted.",
    }
    "/transit" Token "transit.list" transit::list {
        Token "transit.create" transit::create "The transit key is ready.",
    }
    "/transit/{name}" Token "transit.show" transit::show {
        Token "transit.configure" transit::configure "The settings are saved.",
        Token "transit.rotate" transit::rotate "A new version encrypts now.",
        Token "transit.trim" transit::trim "The old versions are destroyed.",
        Token "transit.delete" transit::delete "The transit key is destroyed.",
    }

    "/principals" Token "principal.list" principals::list {
        Token "principal.create" principals::create,
    }
    "/principals/{name}" Token "principal.show" principals::show {
        Token "principal.change" principals::change "The roles are saved.",
        Token "principal.set_password" principals::set_password "The password is set, and its sign-ins have ended.",
        Token "principal.lift_lockout" principals::lift_lockout "The lockout is lifted.",
        Token "principal.delete" principals::delete "The principal is deleted.",
        Token "credential.create" principals::issue_token,
        Token "credential.revoke" principals::revoke_token "The credential is revoked.",
    }
    "/policies" Token "policy.list" policies::list {
        Token "policy.put" policies::put "The policy applies from the next call.",
    }
    "/policies/{name}" Token "policy.show" policies::show {
        Token "policy.put" policies::put,
        Token "policy.delete" policies::delete "The policy is deleted.",
    }
    "/audit" Token "audit.list" audit::list {
        Token "audit.export" audit::verify,
    }
    "/reference" Token "sys.openapi" reference::show {}
}
