//! The files that are built into the binary, and the headers that confine a page to them.

use std::sync::LazyLock;

use actix_web::HttpResponse;
use actix_web::http::Uri;
use actix_web::http::header::{CACHE_CONTROL, HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use sha2::{Digest, Sha256};

pub const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 4] = [
    (
        "console.css",
        CSS,
        concat!(
            include_str!("assets/frame.css"),
            include_str!("assets/parts.css"),
            include_str!("assets/forms.css"),
            include_str!("assets/figures.css")
        ),
    ),
    ("console.js", SCRIPT, include_str!("assets/console.js")),
    ("security-key.js", SCRIPT, include_str!("assets/security-key.js")),
    ("mark.svg", "image/svg+xml", include_str!("assets/mark.svg")),
];

const CONFINEMENT: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    // Under `no-referrer` a form's `Origin` would be `null`.
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
];

/// It changes with the files, so that a browser may keep them for good.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let hash = FILES.iter().fold(Sha256::new(), |hash, (_, _, text)| hash.chain_update(text));
    format!("v={}", hex::encode(&hash.finalize()[..6]))
});

pub fn link(name: &str) -> String {
    format!("/assets/{name}?{}", *VERSION)
}

pub fn at(address: &Uri) -> Option<HttpResponse> {
    let wanted = address.path().strip_prefix("/assets/")?;
    let (_, kind, text) = FILES.into_iter().find(|(name, _, _)| *name == wanted)?;
    // During an upgrade, a replica may be asked for another release's file.
    let is_ours = address.query() == Some(&VERSION);
    Some(
        HttpResponse::Ok()
            .content_type(kind)
            .insert_header((
                CACHE_CONTROL,
                if is_ours { "public, max-age=31536000, immutable" } else { "no-store" },
            ))
            .insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"))
            .body(text),
    )
}

pub fn add_security_headers(response: &mut HttpResponse) {
    for (name, value) in CONFINEMENT {
        response.headers_mut().insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
}
