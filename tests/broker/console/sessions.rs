//! Who gets in, for how long, and what each role is shown.

use super::PAGES;
use super::visitor::*;
use crate::support::*;

#[test]
fn every_page_leads_a_stranger_to_sign_in_or_to_unseal() {
    let broker = Broker::start();
    let mut stranger = Visitor::new(&broker);
    // The API's way to show a token is not the console's.
    stranger.headers.insert("authorization", format!("Bearer {}", broker.site.root_token));
    assert_eq!(stranger.get("/").leads_to(), "/dashboard");
    for (page, _) in PAGES {
        assert_eq!(stranger.get(page).leads_to(), format!("/sign-in?next=%2F{}", &page[1..]));
    }
    stranger.get("/no-such-page").refused(404, "REQUEST::NO_ROUTE");

    broker.root.post("/v1/sys/unlock-slots", json!({"type": "quorum"})).is(201);
    broker.root.post("/v1/sys/seal", json!({})).is(200);
    for page in PAGES.map(|(page, _)| page).into_iter().chain(["/sign-in"]) {
        assert_eq!(stranger.get(page).leads_to(), "/unseal");
    }
    assert!(
        stranger.post("/unseal", "sys.unseal", &[("share", "kws1")]).page(403).contains("another session")
    );
}

#[test]
fn a_session_is_its_credential_and_outlives_a_restart() {
    let mut broker = Broker::start();
    let alice = broker.user("alice");
    let mut visitor = Visitor::new(&broker);
    let signed_in = visitor.sign_in("/sign-in?next=/devices", &alice);
    assert_eq!(signed_in.leads_to(), "/devices");
    let (flags, age) = signed_in.session_cookie().split_once("; Max-Age=").unwrap();
    assert!(flags.ends_with("; Path=/; HttpOnly; SameSite=Strict"), "{flags}");
    assert!((1..=8 * 3600).contains(&age.parse::<u32>().unwrap()));
    visitor.get("/v1/auth/whoami").refused(401, "AUTH::UNAUTHENTICATED");

    let mut earlier = visitor.clone();
    visitor.sign_in("/sign-in", &alice);
    assert!(earlier.get("/devices").leads_to().starts_with("/sign-in"));

    let token = visitor.form_token("/devices");
    broker.restart();
    visitor = Visitor { cookies: visitor.cookies, ..Visitor::new(&broker) };
    let mut copy = visitor.clone();
    assert_eq!(visitor.post("/", "auth.logout", &[("_csrf", &token)]).leads_to(), "/sign-in");
    assert!(copy.get("/devices").leads_to().starts_with("/sign-in"));
    assert!([visitor, copy].iter().all(|each| !each.cookies.contains_key("keyward_session")));

    let mut root = Visitor::with_token_of(&broker, &broker.root);
    let token = root.form_token("/dashboard");
    assert_eq!(root.post("/", "auth.logout", &[("_csrf", &token)]).leads_to(), "/sign-in");
    broker.root.get("/v1/auth/whoami").is(200);
    for elsewhere in ["//example.test", "https://example.test/dashboard", "/%5Cexample.test"] {
        assert_eq!(root.sign_in(&format!("/sign-in?next={elsewhere}"), &alice).leads_to(), "/dashboard");
    }
}

#[test]
fn behind_tls_the_cookies_are_secure_and_bound_to_the_host() {
    let site = Site::new();
    site.configure_with("behind_tls_proxy = true", "");
    let broker = site.init(&[]).serve();
    let reply =
        Visitor::new(&broker).submit("/sign-in", "auth.whoami", &[("token", &broker.site.root_token)]);
    let cookie = reply.session_cookie();
    assert!(cookie.starts_with("__Host-keyward_session=") && cookie.ends_with("; Secure"), "{cookie}");
}

#[test]
fn each_role_is_offered_the_pages_that_it_may_use_and_all_are_confined() {
    let broker = Broker::start();
    for role in ["user", "officer", "auditor", "admin"] {
        let mut visitor = Visitor::with_token_of(&broker, &broker.principal(role, &[role]));
        let dashboard = visitor.get("/dashboard").body;
        assert_eq!(dashboard.contains("Key hierarchy"), role == "officer");
        assert_eq!(dashboard.contains("Last backup"), role != "user");
        assert_eq!(dashboard.contains("do=mount.create"), role == "admin");
        for (page, needs) in PAGES {
            let may = needs == "any" || needs == role || (needs, role) == ("user", "admin");
            assert_eq!(dashboard.contains(&format!("href=\"{page}\"")), may, "{role} {page}");
            let reply = visitor.get(page);
            let body = reply.page(if may { 200 } else { 403 });
            assert!(
                ["<script>", "<style", " style=", "=\"http"].iter().all(|text| !body.contains(text)),
                "{page}"
            );
            let policy = reply.header("content-security-policy").unwrap();
            assert!(policy.starts_with("default-src 'none'") && policy.ends_with("frame-ancestors 'none'"));
            assert!(!policy.contains("unsafe"));
            assert_eq!(reply.header("cache-control"), Some("no-store"));
        }
        let token = visitor.form_token("/dashboard");
        let rotated = visitor.post("/keys", "master.rotate", &[("_csrf", &token), ("_confirm", "rotate")]);
        rotated.page(if role == "officer" { 303 } else { 403 });
    }
    assert_eq!(broker.masters()["active"], 2);
}

#[test]
fn an_export_takes_a_fresh_sign_in_and_another_owners_certificate_stays_hidden() {
    let broker = Broker::start();
    let pair = Pair::new();
    let alice = broker.user("alice");
    let page = format!("/certificates/{}", alice.store(&pair, json!({"server_decrypt_export": true})));
    let mut visitor = Visitor::with_token_of(&broker, &alice);
    assert!(visitor.get(&page).page(200).contains("Sign in again to export"));
    let refused = visitor.submit(&page, "certificate.export", &[]);
    assert_eq!(visitor.sign_in(refused.leads_to(), &alice).leads_to(), page);
    let exported = visitor.submit(&page, "certificate.export", &[]);
    assert!(exported.page(200).starts_with(&pair.key_pem));
    assert_eq!(exported.header("cache-control"), Some("no-store"));

    let mut bob = Visitor::with_token_of(&broker, &broker.user("bob"));
    assert!(visitor.get("/dashboard").page(200).contains(&pair.name), "it is near its expiry");
    for (page, status) in [(page.as_str(), 404), ("/dashboard", 200), ("/certificates", 200)] {
        assert!(!bob.get(page).page(status).contains(&pair.name));
    }
}
