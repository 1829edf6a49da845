//! `keyward token list|init|objects`.

use cryptoki_sys::{CKF_SO_PIN_FINAL_TRY, CKF_USER_PIN_FINAL_TRY, CKF_USER_PIN_LOCKED};

use crate::support::*;

fn with_module(site: &Site, arguments: &[&str]) -> std::process::Command {
    let mut command = site.keyward(&[&["token"], arguments].concat());
    command.arg("--module").arg(softhsm_module());
    command
}

#[test]
fn a_token_is_selected_by_label_serial_or_uri_and_never_by_guess() {
    let site = Site::new().init(&[]);
    site.add_token(Site::LABEL);
    let slots = with_module(&site, &["list"]).json().list("slots");
    assert_eq!(
        slots.iter().map(|slot| slot.text("label")).collect::<Vec<_>>(),
        [Site::LABEL, Site::LABEL, ""]
    );
    site.offline(&["serve"]).fails("several tokens match");

    let count =
        |flag, value: &str| with_module(&site, &["objects", flag, value]).json().list("objects").len();
    let by_serial = [0, 1].map(|index| count("--serial", &slots[index].text("serial")));
    assert_eq!([0, 1].map(|index| count("--uri", &slots[index].text("uri"))), by_serial);
    assert!(by_serial == [2, 0] || by_serial == [0, 2]);

    let ours = &slots[usize::from(by_serial[0] == 0)];
    site.write(
        "keyward.toml",
        site.read("keyward.toml")
            .replace(&format!("label = {:?}", Site::LABEL), &format!("uri = {}", ours["uri"])),
    );
    assert!(site.serve().is_healthy());
}

#[test]
fn init_makes_a_token_and_erases_one_only_when_its_label_is_typed() {
    let site = Site::new().init(&[]);
    let made = with_module(&site, &["init", "--label", "second"]).json();
    assert_eq!((&made["slots"][0]["label"], &made["slots"][0]["user_pin"]), (&json!("second"), &json!("ok")));
    with_module(&site, &["login", "--label", "second"]).succeeds();
    with_module(&site, &["init", "--label", &"x".repeat(33)]).fails("1 to 32 bytes");
    with_module(&site, &["init", "--label", "third"]).env("KEYWARD_PIN", "1").fails("takes PINs of 4 to");
    assert_eq!(with_module(&site, &["list"]).json().list("slots").len(), 3);

    let erase = || with_module(&site, &["init", "--label", Site::LABEL]);
    erase().fails("nothing was erased");
    erase().feed("yes\n").fails("nothing was erased");
    erase().args(["--confirm", "second"]).fails("nothing was erased");
    erase().args(["--confirm", Site::LABEL]).env("KEYWARD_SO_PIN", "not the one").fails("refused the SO PIN");
    assert_eq!(site.token_labels().len(), 2);

    let mut broker = site.serve();
    broker.site.offline(&["token", "init", "--confirm", Site::LABEL]).fails("in use by a running broker");
    broker.stop();
    broker.site.offline(&["token", "init"]).feed(format!("{}\r\n", Site::LABEL)).succeeds();
    assert_eq!(broker.site.token_labels().len(), 0);
}

#[test]
fn the_state_of_the_pins_and_the_tries_left_are_shown() {
    let site = Site::behind_proxy();
    let shown = || {
        let slot = site.offline(&["token", "list", "--label", Site::LABEL]).json()["slots"][0].clone();
        ["user_pin", "user_tries_left", "so_pin", "so_tries_left"].map(|field| slot.text(field))
    };
    assert_eq!(shown(), ["ok", "all", "ok", "all"]);
    site.offline(&["token", "objects"]).env("KEYWARD_PIN", "not the one").fails("refused the PIN");
    assert_eq!(shown(), ["count_low", "some used", "ok", "all"]);
    site.inject(|faults| faults.token_flags = CKF_USER_PIN_FINAL_TRY | CKF_SO_PIN_FINAL_TRY);
    assert_eq!(shown(), ["final_try", "1", "final_try", "1"]);
    site.inject(|faults| faults.token_flags = CKF_USER_PIN_LOCKED);
    assert_eq!(shown(), ["locked", "0", "ok", "all"]);
}

#[test]
fn foreign_unreadable_and_same_label_objects_are_listed_and_do_no_harm() {
    let site = Site::behind_proxy().init(&[]);
    let master = site.sql("SELECT label FROM master_keys");
    for label in [master.as_str(), "odd"] {
        site.pkcs11_tool(&["--keygen", "--key-type", "aes:32", "--label", label]).succeeds();
    }
    site.pkcs11_tool(&["--keypairgen", "--key-type", "EC:prime256v1", "--label", "payroll"]).succeeds();
    site.inject(|faults| faults.unreadable_label = Some("odd".into()));

    let broker = site.serve();
    StoredKeys::with_keys(&broker, 1).assert_whole(&broker);
    let objects = broker.cli(&["token", "objects"]).json().list("objects");
    let count = |test: &dyn Fn(&Value) -> bool| objects.iter().filter(|object| test(object)).count();
    assert_eq!(objects.len(), 6);
    assert_eq!(count(&|object| !object["problem"].is_null()), 1);
    assert_eq!(count(&|object| object["label"] == master), 2);
    assert_eq!(count(&|object| object["role"] == "master key 1 (active)"), 1);
    assert!(broker.cli(&["token", "list"]).succeeds().contains(Site::LABEL));

    broker.rotate("master-keys");
    broker.wait_for_rewrap();
    broker.cli(&["master", "destroy", "1"]).succeeds();
    assert_eq!(
        broker
            .cli(&["token", "objects"])
            .json()
            .list("objects")
            .iter()
            .filter(|object| object["role"].is_null())
            .count(),
        4
    );
}
