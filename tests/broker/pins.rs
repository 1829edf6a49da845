//! Changing, resetting and mistyping the token's PIN.

use cryptoki_sys::{CKF_SO_PIN_FINAL_TRY, CKF_USER_PIN_FINAL_TRY, CKR_DEVICE_ERROR, CKR_PIN_INCORRECT};

use crate::sealing::PASSPHRASE;
use crate::support::*;

const NEW_PIN: &str = "a new pin";

fn logged_site() -> Site {
    let site = Site::behind_proxy().init(&[]);
    site.inject(|faults| faults.log = true);
    site.write("proxy/calls.log", "");
    site
}

fn calls(site: &Site, start: &str) -> usize {
    site.read("proxy/calls.log").lines().filter(|line| line.starts_with(start)).count()
}

fn failed_logins(site: &Site) -> usize {
    calls(site, &format!("C_Login {CKR_PIN_INCORRECT}"))
}

/// A broker whose only source of the PIN is a file.
fn with_pin_file() -> Broker {
    let site = logged_site();
    site.configure("pin_file = \"pin\"");
    site.write("pin", &site.pin);
    let mut broker = site.serve();
    broker.stop();
    broker.resume_without_pin();
    broker
}

fn change_pin_externally(broker: &Broker) {
    broker.site.pkcs11_tool(&["--change-pin", "--new-pin", NEW_PIN]).succeeds();
    broker.site.inject(|faults| {
        faults.restarts += 1;
        faults.needs_reinitialize = true;
    });
}

#[test]
fn a_pin_changed_through_the_broker_survives_a_reconnect_and_a_restart() {
    let mut broker = with_pin_file();
    let stored_keys = StoredKeys::with_keys(&broker, 1);
    let set_pin = || broker.cli(&["token", "set-pin"]);
    set_pin()
        .env("KEYWARD_PIN", "a typing mistake")
        .env("KEYWARD_NEW_PIN", NEW_PIN)
        .fails("not the current PIN");
    set_pin().env("KEYWARD_NEW_PIN", "1").fails("takes PINs of 4 to");
    broker
        .site
        .offline(&["token", "set-pin"])
        .env("KEYWARD_NEW_PIN", NEW_PIN)
        .fails("in use by a running broker");
    assert_eq!(calls(&broker.site, "C_SetPIN"), 0);

    assert_eq!(set_pin().env("KEYWARD_NEW_PIN", NEW_PIN).json()["warnings"], json!([]));
    assert_eq!(broker.site.read("pin"), NEW_PIN);
    broker.site.inject(|faults| faults.restarts += 1);
    stored_keys.assert_whole(&broker);
    broker.stop();
    broker.resume_without_pin();
    stored_keys.assert_whole(&broker);
    assert_eq!(failed_logins(&broker.site), 0);
    assert_eq!(broker.events("token.set_pin").iter().filter(|event| event["outcome"] == "ok").count(), 1);
}

#[test]
fn set_pin_warns_that_a_pin_from_the_environment_must_be_updated() {
    let broker = Broker::start();
    assert!(
        broker
            .cli(&["token", "set-pin"])
            .env("KEYWARD_NEW_PIN", NEW_PIN)
            .run()
            .stderr
            .contains("KEYWARD_PIN at the next start")
    );
}

#[test]
fn the_broker_starts_after_a_crash_just_before_or_after_a_pin_change() {
    for after in [false, true] {
        let mut broker = with_pin_file();
        broker.site.inject(|faults| {
            faults.only = vec!["C_SetPIN".into()];
            faults.kill_at = Some(KillAt { call: 1, after });
        });
        broker.cli(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", NEW_PIN).fails("cannot reach");
        broker.wait_for_exit();
        broker.resume_without_pin();
        wait_until("the PIN file to settle", || !broker.site.path("pin.new").exists());
        assert_eq!(broker.site.read("pin"), if after { NEW_PIN } else { &broker.site.pin });
    }
}

#[test]
fn a_pin_change_completes_even_if_the_tokens_reply_is_lost() {
    let broker = with_pin_file();
    broker.site.inject(|faults| {
        faults.only = vec!["C_SetPIN".into()];
        faults.fail = Some(CKR_DEVICE_ERROR);
        faults.fail_after_effect = true;
    });
    broker.cli(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", NEW_PIN).succeeds();
    assert!(broker.is_healthy());
    assert_eq!((broker.site.read("pin").as_str(), calls(&broker.site, "C_SetPIN")), (NEW_PIN, 1));
}

#[test]
fn after_one_failed_login_there_is_no_other_until_an_officer_gives_a_pin() {
    let broker = logged_site().serve();
    change_pin_externally(&broker);
    wait_until("the refusal", || !broker.is_healthy() && broker.log().contains("so none was made"));
    assert_eq!(failed_logins(&broker.site), 1);

    broker.cli(&["token", "login"]).env("KEYWARD_PIN", "still wrong").fails("refused the PIN");
    assert_eq!(failed_logins(&broker.site), 2);
    broker.cli(&["token", "login"]).env("KEYWARD_PIN", NEW_PIN).succeeds();
    assert!(broker.is_healthy());

    // An existing login must not make a wrong PIN look right, and the attempt must not cause an outage.
    broker
        .cli(&["token", "login"])
        .env("KEYWARD_PIN", "wrong again")
        .fails("goes on with the one that it had");
    assert!(broker.is_healthy());
}

#[test]
fn a_running_broker_picks_a_new_pin_up_from_its_file() {
    let broker = with_pin_file();
    change_pin_externally(&broker);
    wait_until("the refusal", || !broker.is_healthy() && failed_logins(&broker.site) == 1);
    broker.site.write("pin", NEW_PIN);
    wait_until("health", || broker.is_healthy());
    assert_eq!(failed_logins(&broker.site), 1);
}

#[test]
fn repeated_starts_with_the_same_wrong_pin_use_one_login_attempt() {
    let site = logged_site();
    for _ in 0..3 {
        site.offline(&["serve"]).env("KEYWARD_PIN", "wrong").fails("until an officer gives a PIN");
    }
    assert_eq!(failed_logins(&site), 1);
    assert!(!site.read("keyward.db.refused-pin").contains("wrong"));
    let broker = site.serve();
    assert!(broker.is_healthy() && !broker.site.path("keyward.db.refused-pin").exists());
}

#[test]
fn the_final_pin_try_is_used_only_on_request_and_an_so_login_is_never_retried() {
    let site = logged_site();
    site.inject(|faults| faults.token_flags = CKF_USER_PIN_FINAL_TRY | CKF_SO_PIN_FINAL_TRY);
    site.offline(&["serve"]).fails("one final try");
    site.offline(&["token", "login"]).fails("one final try");
    site.offline(&["token", "reset-pin"]).fails("one final try");
    assert_eq!(calls(&site, "C_Login"), 0);
    site.offline(&["token", "login", "--final-try"]).succeeds();

    site.inject(|faults| faults.token_flags = 0);
    site.offline(&["token", "reset-pin"]).env("KEYWARD_SO_PIN", "wrong").fails("refused the SO PIN");
    site.inject(|faults| {
        faults.only = vec!["C_Login".into()];
        faults.fail = Some(CKR_DEVICE_ERROR);
    });
    site.offline(&["token", "reset-pin"]).fails("DeviceError");
    assert_eq!(calls(&site, "C_Login(SO)"), 2);
}

#[test]
fn an_expired_pin_is_changed_before_any_key_is_used() {
    let mut broker = logged_site().serve();
    broker.add_passphrase(PASSPHRASE);
    broker.stop();
    broker.site.inject(|faults| faults.token_flags = cryptoki_sys::CKF_USER_PIN_TO_BE_CHANGED);
    broker.site.write("proxy/calls.log", "");
    broker.site.offline(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", NEW_PIN).succeeds();
    let log = broker.site.read("proxy/calls.log");
    assert!(!log.split_once("C_SetPIN").unwrap().0.contains("C_FindObjects"), "{log}");
    broker.site.inject(|faults| faults.token_flags = 0);
    broker.resume_without_pin();
    broker.unseals_by(json!({"passphrase": PASSPHRASE}));
}

#[test]
fn a_pin_is_changed_or_reset_offline_and_the_keys_stay() {
    let mut broker = with_pin_file();
    let stored_keys = StoredKeys::with_keys(&broker, 1);
    for (command, pin) in [("set-pin", NEW_PIN), ("reset-pin", "another pin")] {
        broker.stop();
        broker
            .site
            .offline(&["token", command])
            .env_remove("KEYWARD_PIN")
            .env("KEYWARD_NEW_PIN", pin)
            .succeeds();
        assert_eq!(broker.site.read("pin"), pin);
        broker.resume_without_pin();
        stored_keys.assert_whole(&broker);
    }
}

#[test]
fn a_pin_file_rewritten_by_the_broker_is_not_mistaken_for_an_officers_edit() {
    let broker = with_pin_file();
    broker.cli(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", NEW_PIN).succeeds();
    broker.site.inject(|faults| {
        faults.only = vec!["C_SetPIN".into()];
        faults.fail = Some(CKR_DEVICE_ERROR);
        faults.fail_after_effect = true;
    });
    broker
        .cli(&["token", "set-pin"])
        .env("KEYWARD_PIN", NEW_PIN)
        .env("KEYWARD_NEW_PIN", "a third pin")
        .succeeds();
    assert!(broker.is_healthy());
    assert_eq!(broker.site.read("pin"), "a third pin");
}

#[test]
fn a_pin_given_during_a_token_outage_is_saved_once_it_logs_in() {
    let broker = with_pin_file();
    broker.site.inject(|faults| faults.fail = Some(CKR_DEVICE_ERROR));
    change_pin_externally(&broker);
    broker.cli(&["token", "login"]).env("KEYWARD_PIN", NEW_PIN).fails("DeviceError");
    broker.site.inject(|faults| faults.fail = None);
    wait_until("the PIN file", || broker.site.read("pin") == NEW_PIN);
}

#[test]
fn a_change_that_hangs_and_then_succeeds_reaches_the_pin_file_and_the_unlock_slots() {
    let mut broker = with_pin_file();
    broker.add_passphrase(PASSPHRASE);
    broker.site.inject(|faults| {
        faults.only = vec!["C_SetPIN".into()];
        faults.hang = true;
    });
    broker.cli(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", NEW_PIN).fails("no answer");
    wait_until("the old PIN to be proven", || !broker.site.path("pin.new").exists());
    broker.site.inject(|faults| faults.hang = false);
    wait_until("the PIN file", || broker.site.read("pin") == NEW_PIN);
    broker.site.configure("");
    broker.restart_without_pin();
    broker.unseals_by(json!({"passphrase": PASSPHRASE}));
}

#[test]
fn repeated_offline_commands_use_one_login_attempt_on_a_stale_pin_file() {
    let mut broker = with_pin_file();
    broker.cli(&["backup", "b"]).succeeds();
    broker.stop();
    let site = &broker.site;
    site.write("pin", "a stale pin");
    for command in [&["token", "check"][..], &["token", "objects"], &["restore", "b", "--dry-run"]].repeat(2)
    {
        site.offline(command).env_remove("KEYWARD_PIN").fails("until an officer gives a PIN");
    }
    assert_eq!(failed_logins(site), 1);

    site.offline(&["token", "login"]).env_remove("KEYWARD_PIN").fails("refused the PIN");
    site.offline(&["restore", "b", "--dry-run"]).env("KEYWARD_PIN", "a stale pin").fails("refused the PIN");
    assert_eq!(failed_logins(site), 3, "an officer's word is always tried");
}
