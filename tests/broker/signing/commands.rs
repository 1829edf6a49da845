//! `keyward signing` and `keyward policy`.

use super::*;

#[test]
fn the_manuals_commands_run_in_order() {
    let broker = Broker::start();
    broker.site.write("keys.json", json!([OutsideKey::new().record("old", "active")]).to_string());
    let pages =
        [include_str!("../../../docs/signing.md"), include_str!("../../../docs/policies.md")].concat();
    let printed = broker.follow_manual(&pages);
    for words in
        [r#""sub":"alice""#, "Would import 1 key(s)", "Imported 1 key(s)", "revoked", "signing/shop-*"]
    {
        assert!(printed.contains(words), "{words}: {printed}");
    }
}

#[test]
fn input_files_may_be_utf16_and_ambiguous_input_is_refused() {
    let broker = Broker::start();
    let set = Set::create(&broker, "api", json!({"alg": "ES256"}));
    let signing = |verb| broker.cli(&["signing", verb, "api"]);
    let utf16 = |text: &str| {
        format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let token = signing("sign").feed(utf16("{\"sub\": \"Zoë\u{202e}\",\r\n\"a\": [\r\n1]}")).succeeds();
    let printed = signing("verify").feed(utf16(&token)).succeeds();
    assert!(!printed.contains('\u{202e}'));
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap()["sub"], "Zoë\u{202e}");
    signing("sign").feed(b" {\"sub\": \"Zo\xeb\"}").fails("save them as UTF-8");
    signing("sign").feed("\n").fails("not one JSON object");

    let refused =
        signing("verify").args(["--audience", "shop", "--json"]).feed(&token).fails("another audience");
    assert_eq!(serde_json::from_str::<Value>(&refused.stdout).unwrap()["reason"], "wrong_audience");

    let [one, other] = ["one", "-other"].map(|kid| json!([OutsideKey::new().record(kid, "overlap")]));
    signing("import").arg("-").feed(format!("{one}\n{other}")).fails("more than one JSON value");
    assert_eq!(signing("import").arg("-").feed(utf16(&other.to_string())).json()["imported"], 1);
    signing("revoke").arg("-other").succeeds();
    assert_eq!(set.key("-other")["state"], "revoked");
}
