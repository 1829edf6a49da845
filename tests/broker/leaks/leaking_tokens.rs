//! Tokens that accept every protective attribute, and give keys out all the same.

use super::*;

type Fault = fn(&mut Faults);

const LEAKS: [Fault; 4] = [
    |faults| faults.readable = Some(Keys::Unwrapped),
    |faults| faults.wrappable = Some(Keys::Unwrapped),
    |faults| faults.readable = Some(Keys::UnwrappedTokenObjects),
    |faults| faults.wrappable = Some(Keys::UnwrappedTokenObjects),
];

#[track_caller]
fn assert_says_readable(broker: &Broker) {
    let health = broker.anonymous().get("/v1/sys/health").is(200);
    assert!(health["warnings"][0].as_str().is_some_and(|warning| warning.contains("readable")), "{health}");
    for said in [broker.cli(&["status"]).succeeds(), broker.log()] {
        assert!(
            said.contains("master key") && said.contains("readable") && said.contains("keyward recover"),
            "{said}"
        );
    }
    assert!(broker.metric("keyward_readable_keys") > 0);
}

#[test]
fn a_locked_store_is_refused_with_the_reason_and_leaves_no_object() {
    for leak in LEAKS {
        let site = Site::behind_proxy();
        site.inject(leak);
        site.offline(&["token", "check"]).fails("unfit");
        let refusal = site.offline(&["init"]).fails("token");
        assert!(
            refusal.stderr.contains("readable") || refusal.stderr.contains("take any key out"),
            "{refusal:?}"
        );
        assert_eq!((refusal.stdout, site.token_labels()), (String::new(), vec![]));

        // The refusal leaves nothing in the way, and a rewrappable key promises less.
        let broker = site.init(&["--envelope", "rewrappable"]).serve();
        assert_says_readable(&broker);
        broker.root.post(ROTATE, json!({"kind": "locked"})).refused(409, "TOKEN::UNFIT");
        broker.assert_no_orphans();
        assert_eq!(key_status(&broker)["envelope_kind"], "rewrappable");
    }
}

#[test]
fn an_imported_envelope_key_that_leaks_is_not_kept() {
    let site = Site::behind_proxy();
    site.inject(|faults| faults.readable = Some(Keys::Imported));
    importing(site.offline(&["init"])).fails("envelope key is readable");
    assert_eq!(site.token_labels(), [""; 0]);

    let broker = site.init(&[]).serve();
    let mut import = importing(broker.cli(&["envelope", "rotate", "--shares-file", "-"]));
    import.feed(broker.site.shares.join("\n")).fails("envelope key is readable");
    broker.assert_no_orphans();
    assert_eq!(key_status(&broker)["readable_keys"], json!([]));
}

#[test]
fn an_existing_store_starts_restores_says_so_and_can_move() {
    for leak in [LEAKS[0], LEAKS[3]] {
        let site = Site::behind_proxy();
        site.configure(UNLIMITED_EXPORT);
        let mut broker = site.init(&[]).serve();
        let mut vault = Vault::with_keys(&broker, 1);
        assert_eq!(
            broker.anonymous().get("/v1/sys/health").is(200),
            json!({"initialized": true, "sealed": false})
        );

        broker.site.inject(leak);
        broker.restart();
        assert_says_readable(&broker);
        broker.cli(&["backup", "backup"]).succeeds();
        broker.stop();
        broker.site.delete_database();
        broker.site.offline(&["restore", "backup"]).succeeds();
        broker.resume();
        vault.add(&broker);
        assert_says_readable(&broker);
        broker.cli(&["backup", "last"]).succeeds();

        broker.stop();
        broker.site.delete_database();
        broker.site.replace_token();
        let mut recover = broker.site.offline(&["recover", "--from", "last"]);
        recover.feed(broker.site.shares.join("\n")).fails("token");
        assert_eq!(broker.site.token_labels(), [""; 0]);
        broker.site.inject(|faults| *faults = Faults::default());
        recover.feed(broker.site.shares.join("\n")).succeeds();
        broker.resume();
        vault.assert_whole(&broker);
        assert_eq!(key_status(&broker)["warnings"], json!([]));
    }
}

#[test]
fn a_token_without_protected_session_objects_is_tried_on_token_objects() {
    let site = Site::behind_proxy();
    site.inject(|faults| faults.no_session_objects = true);
    site.inject(|faults| faults.readable = Some(Keys::Unwrapped));
    site.offline(&["init"]).fails("readable");
    assert_eq!(site.token_labels(), [""; 0]);
    assert!(!site.has_database());
}
