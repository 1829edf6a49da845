//! The files that the device agent writes: their permissions, and what a crash or a failing call leaves.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use rustix::process::{getegid, geteuid, getgroups};

use crate::certificate_helpers::*;
use crate::support::*;

/// A user and a group that this process may give a file to. Only root can choose another user.
fn service_ids() -> (u32, u32) {
    if geteuid().is_root() {
        return (4242, 4343);
    }
    let group = getgroups().unwrap().into_iter().find(|group| *group != getegid());
    (geteuid().as_raw(), group.expect("the tests' user is root, or in a second group").as_raw())
}

fn permissions(path: &Path) -> (u32, u32, u32) {
    let found = path.metadata().unwrap();
    (found.uid(), found.gid(), found.mode() & 0o777)
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn acl(path: &Path) -> String {
    tool("getfacl").args(["--omit-header", "--numeric"]).arg(path).succeeds()
}

/// `command` under strace, which writes its trace to `strace.log`.
fn traced(site: &Site, command: &Command, options: &[&str]) -> Command {
    let mut strace = site.tool("strace");
    strace.args(["-o", "strace.log"]).args(options).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => strace.env(name, value),
            None => strace.env_remove(name),
        };
    }
    strace
}

/// Replaces the folder with one as 0.1.0 wrote it, with plain files.
fn write_plain_folder(agent: &Agent, pair: &Pair) {
    fs::remove_dir_all(agent.out("web")).unwrap();
    fs::create_dir(agent.out("web")).unwrap();
    fs::write(agent.out("web/fullchain.pem"), &pair.certificate_pem).unwrap();
    fs::write(agent.out("web/privkey.pem"), &pair.key_pem).unwrap();
    chmod(&agent.out("web/privkey.pem"), 0o640);
}

#[test]
fn owner_group_mode_and_acl_outlast_a_renewal() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let id = broker.root.store(&Pair::new(), json!({"name": "web"}));
    agent.sync(&[]).succeeds();
    let (user, group) = service_ids();
    let paths = ["web", "web/privkey.pem", "web/fullchain.pem"].map(|path| agent.out(path));
    let [folder, key, _] = &paths;
    let all = || paths.each_ref().map(|path| (permissions(path), acl(path)));
    let renewal_changes_nothing = || {
        let before = all();
        let pair = Pair::new();
        broker.root.renew(&id, &pair, json!({})).is(200);
        assert_eq!(agent.sync(&[]).run().stderr, "");
        assert!(agent.has("web", &pair));
        assert_eq!(all(), before);
        assert!(acl(&agent.out("web/..data/")).starts_with("user::rwx\ngroup::r-x\nother::r-x\n"));
    };
    for (path, mode) in paths.iter().zip([0o750, 0o660, 0o440]) {
        chown(path, Some(user), Some(group)).unwrap();
        chmod(path, mode);
    }
    renewal_changes_nothing();
    // New files would inherit this entry, and so gain a reader.
    tool("setfacl").args(["-m", "default:user:77:r"]).arg(folder).succeeds();
    renewal_changes_nothing();
    tool("setfacl").args(["-m", "user:78:r,group::-"]).arg(key).succeeds();
    renewal_changes_nothing();

    chmod(key, 0o644);
    assert!(agent.sync(&[]).run().stderr.contains("was open to all users"));
    assert_eq!(permissions(key), (user, group, 0o640));
}

#[test]
fn flags_set_the_permissions_at_first_and_when_they_change() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let id = broker.root.store(&Pair::new(), json!({"name": "web"}));
    let (user, group) = service_ids();
    let ids = ["--owner", &user.to_string(), "--group", &group.to_string()];
    let sync = |more: &[&str]| agent.sync(&[&ids, more].concat()).succeeds();
    let key = agent.out("web/privkey.pem");
    sync(&[]);
    assert_eq!(permissions(&key), (user, group, 0o640));
    assert_eq!(permissions(&agent.out("web/fullchain.pem")), (user, group, 0o644));
    let (folder_user, folder_group, folder_mode) = permissions(&agent.out("web"));
    assert_eq!((folder_user, folder_group, folder_mode & 0o750), (user, group, 0o750));
    assert_eq!(permissions(&agent.out("")).2, 0o711);

    chmod(&key, 0o400);
    broker.root.renew(&id, &Pair::new(), json!({})).is(200);
    sync(&[]);
    assert_eq!(permissions(&key), (user, group, 0o400));
    assert!(sync(&["--mode", "644"]).contains("written"));
    assert!(sync(&["--mode", "644"]).contains("unchanged"));
    assert_eq!(permissions(&key), (user, group, 0o644));

    fs::create_dir(broker.site.path("closed")).unwrap();
    chmod(&broker.site.path("closed"), 0o700);
    let ran = agent.command("sync", &["--out", "closed", "--group", &group.to_string()]).run();
    assert!(ran.status.success() && ran.stderr.contains("chmod o+x"), "{ran:?}");
}

#[test]
fn an_agent_that_cannot_chown_keeps_access_by_an_acl_or_keeps_the_old_files() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], json!({"name": "web"}));
    let (_, group) = service_ids();
    let no_chown = ["-e", "inject=fchown:error=EPERM"];
    let ran = traced(site, &agent.sync(&["--group", &group.to_string()]), &no_chown).run();
    assert!(
        ran.status.code() == Some(1) && ran.stdout.contains("cannot apply --owner or --group"),
        "{ran:?}"
    );
    assert!(entries(&agent.out("")).is_empty());

    agent.sync(&["--group", &group.to_string()]).succeeds();
    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    let ran = traced(site, &agent.sync(&[]), &["-e", "inject=fchown,fsetxattr:error=EOPNOTSUPP"]).run();
    assert!(ran.status.code() == Some(1) && ran.stdout.contains("the old files stay"), "{ran:?}");
    assert!(agent.has("web", &pairs[0]) && agent.files("web") == CLEAN_FOLDER);

    let ran = traced(site, &agent.sync(&[]), &no_chown).run();
    assert!(ran.status.success() && ran.stderr.contains("an ACL lets them in"), "{ran:?}");
    assert!(agent.has("web", &pairs[1]));
    assert_eq!(
        acl(&agent.out("web/privkey.pem")).trim(),
        format!("user::rw-\ngroup::---\ngroup:{group}:r--\nmask::r--\nother::---")
    );
}

#[test]
fn a_file_system_with_few_features_still_gets_its_files() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], json!({"name": "web"}));
    let no_links = ["-e", "inject=symlinkat,linkat:error=EPERM"];
    traced(site, &agent.sync(&[]), &no_links).succeeds();
    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    assert!(traced(site, &agent.sync(&[]), &no_links).run().stdout.contains("cannot make a symbolic link"));
    assert!(agent.has("web", &pairs[0]) && agent.files("web") == ["fullchain.pem", "privkey.pem"]);

    let no_hard_links_or_acls = ["-e", "inject=linkat,lgetxattr,fsetxattr,fremovexattr:error=EOPNOTSUPP"];
    traced(site, &agent.sync(&[]), &no_hard_links_or_acls).succeeds();
    assert!(agent.has("web", &pairs[1]) && agent.files("web") == CLEAN_FOLDER);
    assert!(!site.read("strace.log").contains("RENAME_EXCHANGE"));
}

#[test]
fn a_kill_or_a_full_disk_at_any_step_of_taking_over_plain_files_leaves_a_matching_pair() {
    let broker = Broker::start();
    let site = &broker.site;
    // Several devices, because each may log in only 30 times in a row.
    let agents = ["a", "b", "c", "d", "e"].map(|name| Agent::enroll(&broker, name));
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], json!({"name": "web"}));
    for agent in &agents {
        agent.sync(&[]).succeeds();
    }
    let agent = &agents[0];
    let mut state: Value = serde_json::from_str(&site.read(&agent.state_file())).unwrap();
    state["installed"]["web"].as_object_mut().unwrap().remove("key_stamp");
    let reset = |agent: &Agent| {
        write_plain_folder(agent, &pairs[0]);
        site.write(&agent.state_file(), state.to_string());
        site.write("told", "");
    };
    let sync = |agent: &Agent| agent.sync(&["--on-change", "cat $KEYWARD_OUT/web/fullchain.pem > told"]);
    reset(agent);
    assert!(sync(agent).succeeds().contains("unchanged") && !agent.out("web/privkey.pem").is_symlink());

    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    // A pattern, because the calls' names depend on the architecture.
    let changes = "trace=/^(rename|unlink|symlink|link|mkdir|fchmod)(at2?)?$";
    traced(site, &sync(agent), &["-e", changes]).succeeds();
    let calls = site.read("strace.log");
    let mut counts = HashMap::<&str, u32>::new();
    for ((call, _), agent) in calls.lines().filter_map(|line| line.split_once('(')).zip(agents.iter().cycle())
    {
        let count = counts.entry(call).and_modify(|count| *count += 1).or_insert(1);
        let needs_space = ["mkdir", "link", "rename"].iter().any(|start| call.starts_with(start));
        for fault in ["signal=KILL"].into_iter().chain(needs_space.then_some("error=ENOSPC")) {
            reset(agent);
            let folder = agent.out("web").metadata().unwrap().ino();
            let injection = format!("inject={call}:{fault}:when={count}");
            traced(site, &sync(agent), &["-e", changes, "-e", &injection]).run();
            let trace = site.read("strace.log");
            assert!(trace.contains("INJECTED") || trace.contains("SIGKILL"), "{injection}: {trace}");
            assert!(pairs.iter().any(|pair| agent.has("web", pair)), "{injection}");
            assert_eq!(permissions(&agent.out("web/privkey.pem")).2, 0o640, "{injection}");

            sync(agent).succeeds();
            assert!(agent.has("web", &pairs[1]), "{injection}");
            assert_eq!(site.read("told"), pairs[1].certificate_pem, "{injection}");
            assert_eq!(agent.files("web"), CLEAN_FOLDER, "{injection}");
            assert_eq!(agent.out("web").metadata().unwrap().ino(), folder);
        }
    }
    assert!(counts.values().sum::<u32>() >= 15, "{calls}");
}

#[test]
fn a_folder_that_was_copied_or_edited_is_still_renewed() {
    let broker = Broker::start();
    let site = &broker.site;
    let agent = Agent::enroll(&broker, "d");
    let id = broker.root.store(&Pair::new(), json!({"name": "web"}));
    agent.sync(&[]).succeeds();
    for edit in [
        "sed -i 1d web/fullchain.pem",
        "rm web/privkey.pem",
        "rm web/..data",
        "rm -r web/..keyward-*",
        "cp -pRL web copy && rm -r web && mv copy web",
        "rm web/privkey.pem && mkdir web/privkey.pem",
    ] {
        site.tool("sh").args(["-c", &format!("cd d-out && {edit}")]).succeeds();
        let pair = Pair::new();
        broker.root.renew(&id, &pair, json!({})).is(200);
        agent.sync(&[]).succeeds();
        assert!(agent.has("web", &pair), "{edit}");
        assert_eq!(permissions(&agent.out("web/privkey.pem")).2, 0o600, "{edit}");
    }
}
