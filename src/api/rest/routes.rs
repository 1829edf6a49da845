//! The one table from which both the router and the OpenAPI document are made.

use std::pin::Pin;

use actix_web::http::Method;
use utoipa::openapi::HttpMethod;
use utoipa::{OpenApi, Path};

use super::reply::Reply;
use super::request::Request;
use super::*;
use crate::api::visit::Guard;
use crate::support::limits::{MAX_BODY_LEN, MAX_DATA_BODY_LEN};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Keyward,
    /// Its methods and errors are those of Vault and OpenBao.
    Vault,
}

#[derive(Clone, Copy)]
pub struct Route {
    pub guard: Guard,
    /// Names the operation in the audit trail, the metrics and the OpenAPI document.
    pub action: &'static str,
    pub dialect: Dialect,
    pub largest_body: usize,
    pub path: fn() -> String,
    methods: fn() -> Vec<HttpMethod>,
    /// A document with this one operation in it.
    pub document: fn() -> utoipa::openapi::OpenApi,
    pub handler: fn(Request) -> Pin<Box<dyn Future<Output = Reply>>>,
}

impl Route {
    pub fn methods(&self) -> impl Iterator<Item = Method> {
        (self.methods)().into_iter().map(|method| match method {
            HttpMethod::Get => Method::GET,
            HttpMethod::Post => Method::POST,
            HttpMethod::Put => Method::PUT,
            HttpMethod::Patch => Method::PATCH,
            HttpMethod::Delete => Method::DELETE,
            _ => unreachable!("no route has another method"),
        })
    }

    const fn vault(self) -> Self {
        Self { dialect: Dialect::Vault, ..self }
    }

    /// A plaintext or a ciphertext travels in its body.
    const fn data(self) -> Self {
        Self { largest_body: MAX_DATA_BODY_LEN, ..self }
    }
}

macro_rules! routes {
    ($($guard:ident $action:literal $module:ident::$handler:ident $($quality:ident)*,)+) => {
        // As a `const`, every handler would be compiled again for each place that uses it.
        pub static ROUTES: &[Route] = &[$({
            #[derive(OpenApi)]
            #[openapi(paths($module::$handler))]
            struct One;
            type Described = pastey::paste!($module::[<__path_ $handler>]);
            Route {
                guard: Guard::$guard,
                action: $action,
                dialect: Dialect::Keyward,
                largest_body: MAX_BODY_LEN,
                path: Described::path,
                methods: Described::methods,
                document: One::openapi,
                handler: |request| Box::pin($module::$handler(request)),
            }$(.$quality())*
        },)+];
    };
}

routes! {
    Probe "sys.live" system::live,
    Probe "sys.health" system::health,
    Probe "sys.openapi" system::openapi,
    Token "sys.status" system::status,
    Token "sys.activity" system::activity,
    Token "sys.metrics" system::metrics,

    Token "sys.seal" sealing::seal,
    Probe "sys.seal_state" sealing::options,
    Unsealing "sys.unseal" sealing::unseal,
    Token "unlock.list" sealing::list,
    Token "unlock.show" sealing::show,
    Token "unlock.add" sealing::add,
    Token "unlock.remove" sealing::remove,
    Token "unlock.rekey" sealing::rekey,

    Open "auth.login" principals::log_in,
    Token "auth.logout" principals::log_out,
    Token "auth.whoami" principals::who_am_i,
    Token "principal.create" principals::create,
    Token "principal.list" principals::list,
    Token "principal.show" principals::show,
    Token "principal.change" principals::change,
    Token "principal.delete" principals::delete,
    Token "principal.set_password" principals::set_password,
    Token "principal.lift_lockout" principals::lift_lockout,
    Token "credential.create" principals::issue_token,
    Token "credential.bind" principals::bind,
    Token "credential.list" principals::list_tokens,
    Token "credential.show" principals::show_token,
    Token "credential.revoke" principals::revoke_token,

    Token "policy.put" policies::put,
    Token "policy.list" policies::list,
    Token "policy.show" policies::show,
    Token "policy.delete" policies::delete,

    Token "audit.list" audit::list,
    Token "audit.export" audit::export,
    Token "audit.public_key" audit::public_key,

    Token "token.list" keys::token_slots,
    Token "token.objects" keys::token_objects,
    Token "token.set_pin" keys::set_pin,
    Token "token.login" keys::give_pin,
    Token "master.list" keys::masters,
    Token "master.show" keys::master,
    Token "master.rotate" keys::rotate_master,
    Token "master.destroy" keys::destroy_master,
    Token "envelope.list" keys::envelopes,
    Token "envelope.show" keys::envelope,
    Token "envelope.rotate" keys::rotate_envelope,
    Token "envelope.destroy" keys::destroy_envelope,
    Token "store.backup" keys::backup,
    Token "store.verify" keys::verify,
    Token "recovery.show" keys::recovery,
    Token "recovery.challenge" keys::challenge,
    Token "recovery.reissue" keys::reissue,

    Token "certificate.create" certificates::create,
    Token "certificate.list" certificates::list,
    Token "certificate.show" certificates::show,
    Token "certificate.renew" certificates::renew,
    Token "certificate.change" certificates::change,
    Token "certificate.delete" certificates::delete,
    Token "certificate.assign" certificates::assign,
    Token "certificate.unassign" certificates::unassign,
    Token "certificate.bundle" certificates::bundle,
    Token "certificate.export" certificates::export,

    Token "device.enroll" devices::enroll,
    Token "device.code" devices::issue_code,
    Token "device.list" devices::list,
    Token "device.show" devices::show,
    Token "device.revoke" devices::revoke,
    Open "device.login" devices::log_in,

    Token "device.certificates" device_self::certificates,
    Token "device.bundle" device_self::bundle,
    Token "device.updates" device_self::updates,
    Token "device.requests" device_self::requests,
    Token "device.grant" device_self::grant,
    Token "device.hand_back" device_self::hand_back,
    Token "device.prove" device_self::prove,
    Token "device.challenge" device_self::challenge,
    Token "device.rotate_key" device_self::rotate_key,

    Token "signing.create" signing::create,
    Token "signing.list" signing::list,
    Token "signing.show" signing::show,
    Token "signing.change" signing::change,
    Token "signing.delete" signing::delete,
    Token "signing.sign" signing::sign,
    Token "signing.verify" signing::verify,
    Token "signing.rotate" signing::rotate,
    Token "signing.revoke" signing::revoke,
    Token "signing.import" signing::import,
    Probe "signing.jwks" signing::jwks,
    Probe "signing.default_jwks" signing::default_jwks,

    Token "mount.create" user::mount,
    Token "mount.list" user::mounts,
    Token "mount.show" user::show_mount,
    Token "mount.delete" user::unmount,
    Token "user.register" user::register,
    Token "user.provision" user::provision,
    Token "user.list" user::list,
    Token "user.public_key" user::public_key,
    Token "user.delete" user::delete_user,
    Token "user.encrypt" user::encrypt data,
    Token "user.decrypt" user::decrypt data,
    Token "user.re_encrypt" user::re_encrypt data,
    Token "user.rotate" user::rotate,
    Token "user.drop_retained" user::drop_retained,
    Token "user.request" engine_request::handle data,

    Token "transit.create" transit::create vault,
    Token "transit.show" transit::show vault,
    Token "transit.list" transit::list vault,
    Token "transit.delete" transit::delete vault,
    Token "transit.configure" transit::configure vault,
    Token "transit.rotate" transit::rotate vault,
    Token "transit.trim" transit::trim vault,
    Token "transit.encrypt" transit::encrypt vault data,
    Token "transit.decrypt" transit::decrypt vault data,
    Token "transit.rewrap" transit::rewrap vault data,
    Token "transit.data_key" transit::data_key vault,
    Token "transit.hmac" transit::hmac vault data,
    Token "transit.hmac_with" transit::hmac_with vault data,
    Token "transit.verify" transit::verify vault data,
    Token "transit.verify_with" transit::verify_with vault data,
    Token "transit.random" transit::random vault,
    Token "transit.random_from" transit::random_from vault,
    Token "transit.random_counted" transit::random_counted vault,
    Token "transit.restore" transit::restore vault data,
    Token "transit.restore_as" transit::restore_as vault data,
    Token "transit.export" transit::export vault,
    Token "transit.backup" transit::backup vault,
    Token "transit.mount" vault_system::mount_transit vault,
    Probe "sys.seal_status" vault_system::seal_status vault,
    Probe "sys.leader" vault_system::leader vault,
    Token "auth.lookup_self" vault_system::look_up_self vault,
    Token "auth.renew_self" vault_system::renew_self vault,
}
