//! Cookies, and the proof that a form came from one of our pages. The browser holds all of it, so a
//! session outlives a restart and may move between replicas.

use std::cell::RefCell;

use actix_web::HttpResponse;
use actix_web::http::header::{COOKIE, HOST, HeaderValue, ORIGIN, SET_COOKIE};

use crate::access::PresentedCredential;
use crate::api::rest::head::Head;
use crate::broker::Config;
use crate::crypto::mac::{Frame, MacKey, hkdf};
use crate::crypto::random;
use crate::crypto::secret::{Bearer, SecretText};
use crate::support::error::{Result, refuse};
use crate::support::time::Time;

const CREDENTIAL: &str = "keyward_session";
/// Ties the forms for signing in and unsealing to one browser, which has no credential yet.
const VISITOR: &str = "keyward_visitor";
/// The action that the last form carried out, for the page after it to confirm.
const DONE: &str = "keyward_done";

pub struct Session {
    secure: bool,
    credential: Option<Bearer>,
    visitor: String,
    done: Option<String>,
    outgoing: RefCell<Vec<String>>,
}

impl Session {
    pub fn read(config: &Config, head: &Head) -> Self {
        let secure = config.tls.is_some() || config.behind_tls_proxy;
        let cookie = |name: &str| {
            let lines = head.headers.get_all(COOKIE).map(|line| String::from_utf8_lossy(line.as_bytes()));
            let start = format!("{}{name}=", prefix(secure));
            let find = |line: &str| {
                line.split(';').find_map(|pair| Some(pair.trim().strip_prefix(&start)?.to_owned()))
            };
            lines.filter_map(|line| find(&line)).find(|value| !value.is_empty())
        };
        let known = cookie(VISITOR);
        let session = Self {
            secure,
            credential: cookie(CREDENTIAL).map(Bearer::new),
            visitor: known.clone().unwrap_or_else(|| hex::encode(random::bytes::<32>())),
            done: cookie(DONE),
            outgoing: RefCell::default(),
        };
        if known.is_none() {
            session.set(VISITOR, &session.visitor, None);
        }
        session
    }

    pub fn credential(&self) -> Option<PresentedCredential> {
        self.credential.clone().map(PresentedCredential::Bearer)
    }

    pub fn begin(&self, credential: &Bearer, expires_at: Option<Time>) {
        self.set(CREDENTIAL, credential.expose(), expires_at.map(|end| end.since(Time::now()).as_secs()));
    }

    /// Another site's request comes without the cookie, and so cannot sign anyone out.
    pub fn end(&self) {
        if self.credential.is_some() {
            self.set(CREDENTIAL, "", Some(0));
        }
    }

    pub fn note_done(&self, action: &str) {
        self.set(DONE, action, Some(60));
    }

    pub fn take_done(&self) -> Option<&str> {
        self.done.as_deref().inspect(|_| self.set(DONE, "", Some(0)))
    }

    pub fn form_token(&self, signed_in: bool) -> String {
        hex::encode(self.form_key(signed_in).sign(&Frame::new("form")))
    }

    pub fn check_form_token(&self, signed_in: bool, token: &str) -> Result<()> {
        if !hex::decode(token).is_ok_and(|tag| self.form_key(signed_in).verifies(&Frame::new("form"), &tag)) {
            refuse!(Forbidden, "the form is from another session, or cookies are blocked; fill it in again");
        }
        Ok(())
    }

    pub fn write_cookies(&self, response: &mut HttpResponse) {
        for cookie in self.outgoing.take().into_iter().filter_map(|cookie| HeaderValue::try_from(cookie).ok())
        {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
    }

    fn form_key(&self, signed_in: bool) -> MacKey {
        let secret = self.credential.as_ref().filter(|_| signed_in).map_or(&*self.visitor, Bearer::expose);
        hkdf(secret.as_bytes(), None, b"keyward console form 1")
    }

    fn set(&self, name: &str, value: &str, seconds: Option<u64>) {
        let prefix = prefix(self.secure);
        let secure = if self.secure { "; Secure" } else { "" };
        let age = seconds.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
        let cookie = format!("{prefix}{name}={value}; Path=/; HttpOnly; SameSite=Strict{secure}{age}");
        self.outgoing.borrow_mut().push(cookie);
    }
}

/// With it, no other host of the same site can plant one of our cookies.
fn prefix(secure: bool) -> &'static str {
    if secure { "__Host-" } else { "" }
}

/// The browser's own verdict comes first, since a proxy may have rewritten `Host`.
pub fn require_same_origin(head: &Head) -> Result<()> {
    let origin = head.header(ORIGIN).and_then(|origin| origin.split_once("://")).map(|(_, host)| host);
    match head.header("sec-fetch-site") {
        Some("same-origin") => Ok(()),
        None if origin.is_some() && origin == head.header(HOST) => Ok(()),
        // Browsers send `Sec-Fetch-Site` only over HTTPS and to loopback.
        None if origin.is_some() => refuse!(
            Forbidden,
            "the form was not sent from this console, or a proxy changed the Host header; use HTTPS, or have \
             the proxy pass Host on (in nginx: proxy_set_header Host $http_host)"
        ),
        _ => refuse!(
            Forbidden,
            "the form was not sent from this console; open the page here and fill it in again"
        ),
    }
}
