//! Reads the sources and checks the import rules in `docs/architecture.md`. It matches text rather
//! than parsing Rust, which is enough for code that rustfmt has formatted.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// Folders whose `mod.rs` lists its files with callers first, as `lib.rs` lists the top-level modules.
const ORDERED_FOLDERS: &[&str] = &["broker", "token"];

/// Each of these crates, and the only top-level module that may name it.
const CONFINED_CRATES: &[(&str, &str)] = &[("cryptoki", "token"), ("diesel", "store")];

/// The code of each file, by its path under `src/`.
type Sources = BTreeMap<String, String>;

#[test]
fn the_sources_follow_the_import_rules() {
    let mut sources = Sources::new();
    read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut sources);
    let violations = violations(&sources, ORDERED_FOLDERS);
    assert!(violations.is_empty(), "move the shared code down, or the caller up:\n{}", violations.join("\n"));
}

#[test]
fn each_kind_of_violation_is_reported() {
    let check = |file: &str, code: &str| {
        let files = [
            ("lib.rs", "mod api;\nmod token;\nmod store;"),
            ("token/mod.rs", "mod pool;\npub mod session;\npub use pool::Token;"),
            ("token/pool.rs", "use super::session::Session; use cryptoki::Slot; fn run() {}"),
            (file, code),
        ];
        let sources = files.into_iter().map(|(file, code)| (file.into(), without_comments(code))).collect();
        violations(&sources, &["token"]).join("\n")
    };
    let session = "token/session.rs";
    assert_eq!(check(session, "use crate::store::Row; // crate::api, diesel::Table"), "");
    assert_eq!(check(session, "mod tests {\n    use super::*;\n}"), "");
    for (file, code, expected) in [
        (session, "use crate::api::Request;", "uses api, which is above it"),
        (session, "use crate::{store::{Row, Table as T}, api};", "uses api, which is above it"),
        ("store/mod.rs", "fn f() { super::token::open() }", "uses token, which is above it"),
        (session, "use super::pool::Token;", "uses pool, which is above it"),
        (session, "fn f(&self) { self\n.run() }", "calls run, which is defined above it"),
        (session, "use super::{Token};", "imports Token through mod.rs"),
        (session, "use crate::token::Token;", "imports Token through mod.rs"),
        (session, "use diesel::prelude::*;", "names diesel outside store"),
        ("api/mod.rs", "use cryptoki_sys::CK_RV;", "names cryptoki outside token"),
    ] {
        assert_eq!(check(file, code), format!("{file} {expected}"));
    }
}

fn violations(sources: &Sources, ordered_folders: &[&str]) -> Vec<String> {
    let mut found = Vec::new();
    for (file, code) in sources {
        if file == "lib.rs" || file == "main.rs" {
            continue;
        }
        let module = module_of(file);
        let paths = paths_in(code, &module);
        let mut faults = upward_imports(&sources["lib.rs"], &[], &module, &paths);
        if module.len() > 1 && ordered_folders.contains(&module[0]) {
            let mod_rs = &sources[&format!("{}/mod.rs", module[0])];
            faults.extend(upward_imports(mod_rs, &module[..1], &module, &paths));
            faults.extend(upward_calls(sources, mod_rs, &module, code));
        }
        for (name, owner) in CONFINED_CRATES {
            if module[0] != *owner && words(code).any(|word| word.split('_').next() == Some(name)) {
                faults.push(format!("names {name} outside {owner}"));
            }
        }
        found.extend(faults.iter().map(|fault| format!("{file} {fault}")));
    }
    found
}

/// Checks the `paths` that lead into `parent` against the order of the `mod` lines in `parent_code`.
fn upward_imports(parent_code: &str, parent: &[&str], module: &[&str], paths: &[Vec<&str>]) -> Vec<String> {
    let order = declared_modules(parent_code);
    let position = |name: &str| order.iter().position(|listed| *listed == name);
    let own_position = position(module[parent.len()]).expect("every file is declared by a `mod` line");
    let mut faults = Vec::new();
    for path in paths {
        let Some([target, ..]) = path.strip_prefix(parent) else { continue };
        match position(target) {
            Some(above) if above < own_position => faults.push(format!("uses {target}, which is above it")),
            None if !parent.is_empty() => faults.push(format!("imports {target} through mod.rs")),
            _ => {}
        }
    }
    faults
}

/// A type's `impl` blocks may be spread over files, and calling a method needs no import. This finds
/// calls on `self` to a function that only files higher in the folder define.
fn upward_calls(sources: &Sources, mod_rs: &str, module: &[&str], code: &str) -> Vec<String> {
    let order = declared_modules(mod_rs);
    let above: Vec<_> = order.into_iter().take_while(|name| *name != module[1]).collect();
    let compact: String = code.split_whitespace().collect();
    let mut faults = Vec::new();
    for after_self in compact.split("self.").skip(1) {
        let (name, rest) = split_word(after_self);
        if !rest.starts_with('(') {
            continue;
        }
        let signatures = [format!("fn {name}("), format!("fn {name}<")];
        let defined_in: Vec<_> = sources
            .iter()
            .filter(|(file, _)| module_of(file)[0] == module[0])
            .filter(|(_, code)| signatures.iter().any(|signature| code.contains(signature)))
            .map(|(file, _)| module_of(file))
            .collect();
        let is_above = |other: &Vec<&str>| other.get(1).is_none_or(|file| above.contains(file));
        if !defined_in.is_empty() && defined_in.iter().all(is_above) {
            faults.push(format!("calls {name}, which is defined above it"));
        }
    }
    faults
}

/// Every path in `code` that starts with `crate::` or `super::`, as segments from the crate's root.
fn paths_in<'a>(code: &'a str, module: &[&'a str]) -> Vec<Vec<&'a str>> {
    // By convention an inline test module ends its file. Inside it, `super` is the file itself.
    let tests_start = code.find("mod tests {").unwrap_or(code.len());
    let mut paths = Vec::new();
    for (start, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        if code[..start].ends_with(|before| before == ':' || is_word_character(before)) {
            continue;
        }
        let mut base = module.to_vec();
        if start > tests_start {
            base.push("tests");
        }
        parse_path(&code[start..], base, &mut paths);
    }
    paths
}

/// Reads one path, or a `use` tree such as `a::{b, c::d}`, into `paths`. Returns the text after it.
fn parse_path<'a>(text: &'a str, mut path: Vec<&'a str>, paths: &mut Vec<Vec<&'a str>>) -> &'a str {
    let mut text = text.trim_start();
    if text.starts_with('{') {
        while !text.starts_with('}') {
            text = parse_path(&text[1..], path.clone(), paths);
            text = text.trim_start_matches(|character| character != ',' && character != '}');
        }
        return &text[1..];
    }
    let (segment, rest) = split_word(text);
    match segment {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "" | "self" => {}
        _ => path.push(segment),
    }
    if let Some(rest) = rest.strip_prefix("::") {
        return parse_path(rest, path, paths);
    }
    paths.push(path);
    rest
}

fn declared_modules(code: &str) -> Vec<&str> {
    code.lines().filter_map(|line| line.split_once("mod ")?.1.strip_suffix(';')).collect()
}

/// `token/pool.rs` is `["token", "pool"]`, and `token/mod.rs` is `["token"]`.
fn module_of(file: &str) -> Vec<&str> {
    file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect()
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|character| !is_word_character(character))
}

/// Splits after the identifier at the start of `text`. A glob counts as one.
fn split_word(text: &str) -> (&str, &str) {
    let rest = text.trim_start_matches(|character| character == '*' || is_word_character(character));
    text.split_at(text.len() - rest.len())
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn without_comments(code: &str) -> String {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    lines.map(|line| line.split_once(" // ").map_or(line, |(code, _)| code)).collect::<Vec<_>>().join("\n")
}

fn read_folder(folder: &Path, prefix: &str, sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = format!("{prefix}{}", path.file_name().unwrap().display());
        if path.is_dir() {
            read_folder(&path, &format!("{name}/"), sources);
        } else if name.ends_with(".rs") {
            sources.insert(name, without_comments(&fs::read_to_string(path).unwrap()));
        }
    }
}
