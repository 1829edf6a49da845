//! The name of a certificate's folder.

use sha2::{Digest, Sha256};

use crate::support::text;

const MAX_FOLDER_NAME_LEN: usize = 200;

/// Maps each certificate name to a distinct, safe path component. Characters that are special in a path, on
/// a command line or to a terminal are percent-encoded.
pub fn folder_name(name: &str) -> String {
    let mut folder = String::new();
    for (index, character) in name.char_indices() {
        if matches!(character, '/' | '\\' | '%')
            || text::is_display_control(character)
            || (index == 0 && matches!(character, '.' | '-'))
        {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                folder.push_str(&format!("%{byte:02X}"));
            }
        } else {
            folder.push(character);
        }
    }
    if folder.is_empty() || folder.len() > MAX_FOLDER_NAME_LEN {
        folder = format!(
            "{}%%{}",
            text::truncated(&folder, MAX_FOLDER_NAME_LEN),
            hex::encode(&Sha256::digest(name)[..16])
        );
    }
    folder
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::path::{Component, Path};

    use super::*;

    #[test]
    fn every_name_gives_one_plain_component_of_its_own() {
        assert_eq!(folder_name("*.example.com"), "*.example.com");
        assert_eq!(folder_name("../a"), "%2E.%2Fa");
        let pieces = ["..", ".", "/", "\\", "%", "%2F", "-", "\n", "\0", "é", "a", " ", &"x".repeat(120)];
        let mut rng = fastrand::Rng::with_seed(3);
        let mut seen = HashMap::new();
        for _ in 0..20_000 {
            let name: String = (0..rng.usize(..5)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            let folder = folder_name(&name);
            assert!(
                matches!(Path::new(&folder).components().collect::<Vec<_>>()[..], [Component::Normal(_)]),
                "{folder}"
            );
            assert!(
                folder.len() <= 255 && !folder.starts_with(['.', '-']) && !folder.contains(char::is_control)
            );
            assert_eq!(*seen.entry(folder).or_insert(name.clone()), name);
        }
    }
}
