//! Parsing the config's TOML as people save it, with errors that name the line and never quote it.

use serde::de::DeserializeOwned;

use crate::support::error::{Code, Result, refuse};
use crate::support::text;

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = without_paste_marks(&text::decode(bytes));
    let is_garbled = |line: &str| line.split('#').next().is_some_and(text::is_garbled);
    if let Some(index) = text.lines().position(is_garbled) {
        refuse!(Invalid, "line {} is not UTF-8; save the file as UTF-8", index + 1);
    }
    toml::from_str(&text).map_err(|fault: toml::de::Error| {
        // Its `Display` form would quote the line, and people do write PINs there.
        let start = fault.span().map_or(0, |span| span.start);
        let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
        let cause = match text::without_value(fault.message()).as_str() {
            _ if text.get(start..).is_some_and(|rest| rest.starts_with(['“', '”', '‘', '’'])) => {
                "expected straight quotes, and found curly ones".into()
            }
            "expected u8" | "expected u16" | "expected u32" | "expected u64" | "expected usize" => {
                "expected a whole number that is in range, without quotes".into()
            }
            other => other.to_owned(),
        };
        Code::Invalid.with_message(format!("line {line}: {cause}; docs/configuration.md lists the settings"))
    })
}

/// Removes what copying from a web page adds: Markdown's code fences, and no-break spaces outside strings.
/// TOML allows neither, so a valid file keeps its meaning. Line numbers stay the same.
fn without_paste_marks(text: &str) -> String {
    // A multi-line string may hold anything, and no setting needs one.
    if text.contains("\"\"\"") || text.contains("'''") {
        return text.into();
    }
    let clean = |line: &str| {
        if line.trim_start().starts_with("```") { String::new() } else { with_plain_spaces(line) }
    };
    text.split('\n').map(clean).collect::<Vec<_>>().join("\n")
}

fn with_plain_spaces(line: &str) -> String {
    let mut plain = String::with_capacity(line.len());
    let mut open_quote = None;
    let mut is_escaped = false;
    for character in line.chars() {
        match open_quote {
            None if matches!(character, '"' | '\'') => open_quote = Some(character),
            Some(quote) if character == quote && !is_escaped => open_quote = None,
            _ => {}
        }
        is_escaped = open_quote == Some('"') && character == '\\' && !is_escaped;
        plain.push(if open_quote.is_none() && character.is_whitespace() { ' ' } else { character });
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    struct Sample {
        label: String,
        sessions: usize,
    }

    #[test]
    fn a_config_copied_from_a_web_page_keeps_its_values() {
        let pasted = "```toml\n\u{a0}label\u{a0}=\u{a0}\"a\\\"\u{a0}b\"\nsessions =\u{202f}4\u{a0}\n```\n";
        let sample: Sample = parse(pasted.as_bytes()).unwrap();
        assert_eq!(sample.label, "a\"\u{a0}b");
        assert_eq!(sample.sessions, 4);
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        let error = |text: &str| parse::<Sample>(text.as_bytes()).unwrap_err().message;
        assert!(error("label = 'a'\nsessions = \"4\"").starts_with("line 2: expected a whole number"));
        assert!(error("```\nsessions = 4\nlabel = “a”").starts_with("line 3: expected straight quotes"));
    }
}
