//! The device agent, against the real broker.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use crate::certificate_helpers::*;
use crate::support::*;

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

fn named(name: &str) -> Value {
    json!({"name": name})
}

#[test]
fn sync_writes_private_files_and_runs_the_command_only_on_a_change() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let pair = Pair::new();
    let renewed = Pair::new();
    let id = broker.root.store(&pair, named("web"));
    broker.root.store(&Pair::new(), named("mail"));
    let sync = || agent.sync(&["--on-change", "test ! -e broken && echo $KEYWARD_CHANGED >> told"]);

    sync().succeeds();
    assert!(agent.has("web", &pair));
    let key_file = agent.out("web/privkey.pem");
    assert_eq!(
        [mode(&key_file), mode(&site.path("d/device.json")), mode(&site.path("d"))],
        [0o600, 0o600, 0o700]
    );
    sync().succeeds();
    // A renewal with identical files must not count as a change.
    broker.root.renew(&id, &pair, json!({})).is(200);
    sync().succeeds();
    assert_eq!(site.read("told"), "mail web\n");

    broker.root.renew(&id, &renewed, json!({})).is(200);
    site.write("broken", "");
    sync().fails("the next sync runs it again");
    fs::remove_file(site.path("broken")).unwrap();
    sync().succeeds();
    sync().succeeds();
    assert_eq!(site.read("told"), "mail web\nweb\n");

    fs::set_permissions(&key_file, fs::Permissions::from_mode(0o644)).unwrap();
    sync().succeeds();
    assert!(agent.has("web", &renewed) && mode(&key_file) == 0o600);
    assert_eq!(agent.files("web"), CLEAN_FOLDER);
    broker.cli(&["device", "enroll", "--dir", "d"]).fails("never overwritten");
}

#[test]
fn the_key_and_certificate_files_are_replaced_atomically() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], named("web"));
    agent.sync(&[]).succeeds();
    // A container's mount holds on to the folder just as this handle does.
    let folder = File::open(agent.out("web")).unwrap();
    let read = |name| fs::read_to_string(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd())).unwrap();
    let mut seen = [false; 2];
    std::thread::scope(|scope| {
        let renewing = scope.spawn(|| {
            for pair in pairs.iter().cycle().skip(1).take(9) {
                broker.root.renew(&id, pair, json!({})).is(200);
                agent.sync(&[]).succeeds();
            }
        });
        while !renewing.is_finished() {
            // Both files must exist at every moment. Unless the link has moved meanwhile, they must match.
            let version = || fs::read_link(agent.out("web/..data")).unwrap();
            let before = version();
            let key = read("privkey.pem");
            let chain = read("fullchain.pem");
            if version() == before {
                seen[pairs
                    .iter()
                    .position(|pair| pair.key_pem == key && pair.certificate_pem == chain)
                    .unwrap()] = true;
            }
            std::thread::yield_now();
        }
    });
    assert!(seen.contains(&true) && agent.has("web", &pairs[1]));
    assert_eq!(read("privkey.pem"), pairs[1].key_pem);
}

#[test]
fn no_name_or_symlink_makes_sync_write_outside_the_output_folder() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let pair = Pair::new();
    let absolute = site.path("elsewhere/x").display().to_string();
    let long = "é".repeat(400);
    let hostile = [
        "..",
        ".",
        "../elsewhere/x",
        &absolute,
        "a/b",
        "-rf",
        "$(touch elsewhere/x)\n",
        ".keyward-staging",
        &long,
    ];
    let planted = ["linked-folder", "linked-key", "pipe"];
    for name in hostile.iter().chain(&planted) {
        broker.root.store(&pair, named(name));
    }
    for folder in [site.path("elsewhere"), agent.out("linked-key"), agent.out("pipe")] {
        fs::create_dir_all(folder).unwrap();
    }
    site.write("elsewhere/privkey.pem", "untouched");
    symlink(site.path("elsewhere"), agent.out("linked-folder")).unwrap();
    symlink(site.path("elsewhere"), agent.out(".keyward-staging")).unwrap();
    symlink(site.path("elsewhere/privkey.pem"), agent.out("linked-key/privkey.pem")).unwrap();
    tool("mkfifo").arg(agent.out("pipe/privkey.pem")).succeeds();
    let before = entries(&site.path(""));

    agent.sync(&["--on-change", "true"]).succeeds();
    let folders = entries(&agent.out(""));
    assert_eq!(folders.len(), hostile.len() + planted.len());
    assert!(folders.iter().all(|folder| agent.has(folder, &pair) && !agent.out(folder).is_symlink()));
    assert_eq!(
        (entries(&site.path("")), entries(&site.path("elsewhere"))),
        (before, vec!["privkey.pem".into()])
    );
    assert_eq!(site.read("elsewhere/privkey.pem"), "untouched");
}

#[test]
fn a_key_that_the_agent_did_not_write_is_never_destroyed() {
    let broker = Broker::start();
    let owner = &broker.root;
    let agent = Agent::enroll(&broker, "d");
    let pair = Pair::new();
    let [_, plain, edited] = ["kept", "plain", "edited"].map(|name| owner.store(&pair, named(name)));
    agent.sync(&[]).succeeds();
    for file in ["kept/privkey.pem", "kept/notes", "edited/privkey.pem"] {
        fs::write(agent.out(file), "the operator's").unwrap();
    }
    for id in [plain, edited] {
        owner.unassign(&id, &agent.id).is(204);
    }

    agent.sync(&[]).succeeds();
    assert!(agent.has("kept", &pair) && agent.has("plain", &pair));
    let kept = entries(&agent.out("kept"));
    let aside = kept.iter().find(|name| name.starts_with("privkey.pem.replaced-")).unwrap();
    agent.sync(&["--prune"]).succeeds();
    assert_eq!(entries(&agent.out("")), ["edited", "kept"]);
    for file in [&format!("kept/{aside}"), "kept/notes", "edited/privkey.pem"] {
        assert_eq!(fs::read_to_string(agent.out(file)).unwrap(), "the operator's");
    }
}

#[test]
fn sync_after_a_crash_reports_every_folder_as_changed_and_cleans_up() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    for name in ["a", "b"] {
        broker.root.store(&Pair::new(), named(name));
    }
    agent.sync(&[]).succeeds();
    // Recreate the state left by a kill just after the last folder was swapped into place.
    site.write(&agent.state_file(), json!({"format": 1, "installed": {}, "untold": ["a"]}).to_string());
    fs::create_dir(agent.out(".keyward-staging")).unwrap();
    fs::write(agent.out(".keyward-staging/privkey.pem"), "the previous key").unwrap();

    agent.sync(&["--on-change", "echo $KEYWARD_CHANGED > told"]).succeeds();
    assert_eq!(site.read("told"), "a b\n");
    assert_eq!(entries(&agent.out("")), ["a", "b"]);
}

#[test]
fn watch_follows_changes_and_a_key_rotation_and_ends_at_revocation() {
    let broker = Broker::start();
    let owner = &broker.root;
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = owner.store(&pairs[0], json!({"name": "web", "key_dist_policy": "DEVICE_REQUIRED"}));
    let mut watch = Background::start(&mut agent.sync(&["--watch", "--prune"]));
    wait_until("the first files", || agent.has("web", &pairs[0]));
    agent.command("rotate-key", &[]).succeeds();
    owner.renew(&id, &pairs[1], json!({})).is(200);
    wait_until("the renewal", || agent.has("web", &pairs[1]));
    owner.delete(&format!("/v1/certificates/{id}")).is(204);
    wait_until("the pruning", || !agent.out("web").exists());
    owner.revoke(&agent.id).is(204);
    assert_eq!(wait_for("the watch to end", || watch.exit_status()).code(), Some(1));
}

#[test]
fn watch_ends_at_once_if_it_is_set_up_wrongly() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    broker.site.keyward(&["device", "sync", "--dir", "none", "--out", "o", "--watch"]).fails("no enrolled");
    assert_eq!(agent.sync(&["--watch"]).env("KEYWARD_ADDR", "ftp://x").run().status.code(), Some(2));
    broker.site.write("d-out", "a file");
    agent.sync(&["--watch"]).fails("cannot create");
}

#[test]
fn a_command_that_hangs_is_reported_and_holds_up_no_renewal() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], named("web"));
    site.write("hang", "");
    site.write("told", "");
    let command = "cat d-out/web/fullchain.pem >> told; while test -e hang; do sleep 0.1; done";
    let watch = Background::start(&mut agent.sync(&["--watch", "--on-change", command]));
    wait_until("the command", || site.read("told") == pairs[0].certificate_pem);
    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    wait_until("the renewal", || agent.has("web", &pairs[1]));
    wait_until("the first warning", || watch.log().contains("it runs again when it ends"));
    wait_until("the second warning", || watch.log().contains("is still running after 10s"));
    assert_eq!(site.read("told"), pairs[0].certificate_pem);

    // The run that now succeeds began before the renewal, so it does not count for that.
    fs::remove_file(site.path("hang")).unwrap();
    let both = format!("{}{}", pairs[0].certificate_pem, pairs[1].certificate_pem);
    wait_until("the second run", || site.read("told") == both);
}

#[test]
fn a_timeout_ends_the_command_with_its_children_but_not_what_a_finished_one_left_running() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    broker.root.store(&Pair::new(), named("web"));
    let sync = |child: &str, then: &str, timeout| {
        let command = format!(
            "({child}; while test -e hang; do sleep 0.1; done) >/dev/null 2>&1 & echo $! > pid; {then}"
        );
        agent.sync(&["--on-change", &command, "--on-change-timeout", timeout])
    };
    let child_runs = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", site.read("pid").trim()));
        stat.is_ok_and(|stat| !stat.contains(") Z "))
    };
    site.write("hang", "");
    sync("trap '' TERM", "wait", "2s").fails("timed out after 2s");
    wait_until("the child to end", || !child_runs());

    sync("true", "true", "1m").succeeds();
    // The child holds none of the agent's locks.
    agent.sync(&["--on-change", "false"]).succeeds();
    assert!(child_runs());
}
