//! What an installed keyward offers beside the broker: completions, man pages, and the recipe for CI.

use std::fs;

use crate::support::*;

#[test]
fn bash_completes_commands_and_flags() {
    let script = keyward().args(["completions", "bash"]).succeeds();
    let complete = r#"source /dev/stdin; COMP_WORDS=(keyward transit ro); COMP_CWORD=2; _keyward keyward ro transit; echo "${COMPREPLY[@]}""#;
    assert_eq!(tool("bash").args(["-c", complete]).feed(script).succeeds(), "rotate\n");
    for shell in ["zsh", "fish"] {
        assert!(keyward().args(["completions", shell]).succeeds().contains("auto-rotate-period"));
    }
}

#[test]
fn each_command_has_a_man_page_with_its_example() {
    let folder = tempfile::tempdir().unwrap();
    assert!(keyward().arg("man").succeeds().contains(".TH keyward 1"));
    keyward().args(["man", "--out"]).arg(folder.path()).succeeds();
    let page = fs::read_to_string(folder.path().join("keyward-envelope-rotate.1")).unwrap();
    assert!(page.contains("keyward envelope rotate") && !page.contains("keyward master rotate"), "{page}");
}

#[test]
fn the_ci_recipe_returns_the_jobs_exit_status_and_cleans_up() {
    let page = project_file("docs/ci.md");
    let job = tempfile::tempdir().unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let block = |fence: &str| page.split_once(fence).unwrap().1.split_once("```").unwrap().0;
    let step =
        block("```yaml\n").lines().find_map(|line| line.trim().strip_prefix("- run: keyward ")).unwrap();

    for (ending, status) in [("", 0), ("exit 7", 7)] {
        fs::write(job.path().join("integration.sh"), format!("{}{ending}", block("```sh\n"))).unwrap();
        let mut command = keyward();
        command.args(step.split(' ')).current_dir(&job).env("TMPDIR", temporary.path());
        let ran = command.env("PATH", search_path()).run();
        assert_eq!((ran.status.code(), ran.stdout.lines().last()), (Some(status), Some("hello")), "{ran:?}");
        assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
    }
}
