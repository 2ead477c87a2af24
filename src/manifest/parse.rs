//! This file chooses between the JSON parser and the YAML parser for the text of a file. As in kubectl, text that looks
//! like JSON is tried as JSON first. The file also spots what does not belong in a manifest, to explain an error.

use std::sync::LazyLock;

use regex::Regex;

use super::json_parser::{self, JsonError};
use super::syntax_tree::{LimitTracker, Node, ParseError};
use super::yaml_parser;

/// This pattern matches a line of JSON in which a comment starts outside any string.
static COMMENT_AFTER_JSON: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"^(?:"(?:[^"\\]|\\.)*"|[\s\[\]{},:.+0-9-]|true|false|null)*/[/*]"#).expect("a valid regex")
});

/// Parses the text of one file, which may be YAML or JSON, into its documents.
pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, ParseError> {
    let Some(after_bracket) = text.trim_start().strip_prefix(['{', '[']) else {
        return yaml_parser::documents(text, limits);
    };
    let limits_before = *limits;
    let json_error = match json_parser::documents(text, limits) {
        Ok(documents) => return Ok(documents),
        Err(JsonError::Limit(error)) => return Err(error),
        Err(JsonError::Syntax(error)) => error,
    };
    // The text is not JSON, so it is parsed again as YAML. Its values must not count twice against the limits on the
    // size of the input.
    *limits = limits_before;
    let yaml_error = match yaml_parser::documents(text, limits) {
        Ok(documents) => return Ok(documents),
        Err(error) => error,
    };
    // The JSON parser and the YAML parser both failed, so only the error for the syntax that the user meant is
    // reported. That is taken to be JSON if the first key is in double quotes and the JSON parser got at least as far
    // as the YAML parser.
    let is_yaml_syntax_error = yaml_error.message.starts_with("not valid");
    let has_quoted_key = after_bracket.trim_start().starts_with('"');
    let was_meant_as_json = is_yaml_syntax_error && has_quoted_key && json_error.line >= yaml_error.line;
    Err(if was_meant_as_json { json_error } else { yaml_error })
}

/// Returns the first line with text that belongs in no manifest, and that is the likely cause of a file's errors. That
/// is the marker of a merge conflict, a comment as JavaScript has them, or a sign of pasting from a web page or a chat.
pub fn foreign_text(text: &str) -> Option<ParseError> {
    let first_line = |find: fn(&str) -> Option<String>| {
        text.lines().zip(1..).find_map(|(line, number)| Some(ParseError::new(number, find(line)?)))
    };
    let find_comment = if is_json_with_comments(text) { comment_in_json } else { unindented_comment };
    first_line(conflict_marker_in).or_else(|| first_line(find_comment)).or_else(|| first_line(paste_artifact_in))
}

fn conflict_marker_in(line: &str) -> Option<String> {
    let is_marker = ["<<<<<<<", "|||||||", "=======", ">>>>>>>"].iter().any(|marker| line.starts_with(marker));
    is_marker.then(|| "is a marker of a merge conflict; resolve the conflict".into())
}

/// Tells whether the text starts as JSON does, apart from any comments.
fn is_json_with_comments(text: &str) -> bool {
    let mut rest = text.trim_start();
    while starts_with_comment(rest) {
        let end = if rest.starts_with("//") { "\n" } else { "*/" };
        rest = rest.split_once(end).map_or("", |(_, after)| after.trim_start());
    }
    rest.starts_with(['{', '['])
}

fn starts_with_comment(text: &str) -> bool {
    text.starts_with("//") || text.starts_with("/*")
}

fn comment_in_json(line: &str) -> Option<String> {
    const ADVICE: &str = "a comment, which JSON does not allow; remove it, or write the file as YAML";
    if starts_with_comment(line.trim_start()) {
        return Some(format!("is {ADVICE}"));
    }
    COMMENT_AFTER_JSON.is_match(line).then(|| format!("ends in {ADVICE}"))
}

/// Only an unindented line counts in YAML, because an indented one may be part of a script in a ConfigMap.
fn unindented_comment(line: &str) -> Option<String> {
    starts_with_comment(line).then(|| "is a comment that YAML does not allow; start it with #".into())
}

/// Finds a Markdown code fence, or a special space such as a no-break space, which YAML treats as a letter and not as
/// whitespace.
fn paste_artifact_in(line: &str) -> Option<String> {
    if line.starts_with("```") {
        return Some("is a Markdown code fence; remove it".into());
    }
    let message = |how: &str, space: char| {
        format!("{how} no-break or other special spaces (U+{:04X}); use plain spaces", u32::from(space))
    };
    let after_indent = line.trim_start_matches([' ', '\t', '-']);
    if let Some(space) = leading_special_space(after_indent) {
        return Some(message("is indented with", space));
    }
    let after_key = after_indent.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric());
    let space = leading_special_space(after_key.strip_prefix(':')?)?;
    Some(message("its colon is followed by", space))
}

fn leading_special_space(text: &str) -> Option<char> {
    text.chars().next().filter(|first| first.is_whitespace() && !first.is_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<Node>, ParseError> {
        documents(text, &mut LimitTracker::default())
    }

    fn error_of(text: &str) -> ParseError {
        parse(text).err().expect("an error")
    }

    /// Returns JSON with `depth` levels. Its keys are surrogate pairs, so that it cannot be read as YAML.
    fn nested_json(depth: usize) -> String {
        let opening = r#"{"\ud83d\ude42":"#.repeat(depth - 1);
        let closing = "}".repeat(depth - 1);
        format!("{opening}1{closing}")
    }

    #[test]
    fn input_past_a_limit_is_refused_in_every_syntax() {
        let mut wide_aliases = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
        let mut deep_aliases = wide_aliases.clone();
        for level in 1..200 {
            let alias = format!("*a{}", level - 1);
            wide_aliases += &format!("a{level}: &a{level} [{}]\n", [alias.as_str(); 9].join(", "));
            deep_aliases += &format!("a{level}: &a{level} [{alias}]\n");
        }
        assert_eq!(error_of(&wide_aliases).message, "aliases expand past the limit of 64 MiB");

        let anchors = String::from_iter((0..=100_000).map(|name| format!("- &{name} a\n")));
        assert_eq!(error_of(&anchors).message, "the document is over the limit of 100000 anchors");

        let block_lists = "- ".repeat(100_000);
        let flow_lists = format!("a: {}", "[".repeat(100_000));
        for deep in [deep_aliases, block_lists, flow_lists, nested_json(101), nested_json(100_000)] {
            assert_eq!(error_of(&deep).message, "nesting is over the limit of 100 levels");
        }
        assert!(parse(&nested_json(100)).is_ok());

        for text in [r#"{"a": "\ud83d\ude42", "b": [0, 0, 0]}"#, "{a: [0, 0, 0, 0]}", "a:\n- 0\n- 0\n- 0\n- 0"] {
            let mut nearly_exhausted = LimitTracker::default();
            for _ in 0..4_000_000 - 6 {
                nearly_exhausted.count_value(0, 0).unwrap();
            }
            let error = documents(text, &mut nearly_exhausted).err().unwrap();
            assert!(error.message.contains("limit of 4000000 values"), "{text}");
        }
    }

    #[test]
    fn a_syntax_error_has_its_line_and_advice() {
        for (text, line, advice) in [
            ("a: 1\nb: *-stable", 2, "in quotes"),
            ("a: 1\nb: */main", 2, "in quotes"),
            ("a: &a [*a]", 1, "no anchor before it"),
            ("a: 1\nb: @me", 2, "in quotes"),
            ("a:\n\tb: 1", 2, "not tabs"),
            ("a: 'open\nb: 1\nc: 2", 1, "close the quote"),
            ("a: 1\nb: \"\\d+\"", 2, "backslash"),
            ("a: 1\nb: Note: this", 2, "colon"),
            ("a: 1\nb: \x1b", 2, "control character"),
            ("a: 1\nb: [!!str, a]", 2, "not valid YAML"),
            ("{\"a\": \"\\ud83d\\ude42\",\n\"b\": 1\n\"c\": 2}", 3, "not valid JSON"),
        ] {
            let error = error_of(text);
            assert_eq!(error.line, line, "{text:?}: {error:?}");
            assert!(error.message.contains(advice), "{text:?}: {error:?}");
        }
    }

    #[test]
    fn foreign_text_is_reported() {
        for (text, expected) in [
            ("a:\n\u{a0}b: 1", "indented with no-break"),
            ("a:\n  -\u{2003}b", "U+2003"),
            ("a:\n  b:\u{a0}1", "colon is followed by"),
            ("\n```yaml\na: 1\n```", "code fence"),
            ("a: 1\n=======\na: 2", "merge conflict"),
            ("a: 1\n// b: 2", "start it with #"),
            ("{\"a\": \"https://a.test/*\",\n\"b\": 1 /* c */}", "ends in a comment"),
        ] {
            let artifact = foreign_text(text).expect(text);
            assert_eq!(artifact.line, 2, "{text:?}");
            assert!(artifact.message.contains(expected), "{text:?}");
        }
        assert_eq!(foreign_text("a: Note:\u{a0}this\nb: |\n  ```\n  // c\n  ======="), None);
    }

    #[test]
    fn json_keeps_its_lines() {
        let documents = parse("{\"a\": \"\\ud83d\\ude42\"}\n{\n \"b\": [\n  1,\n  2\n]}").unwrap();
        assert_eq!(documents[0].line_of("a"), 1);
        assert_eq!(documents[1].line, 2);
        assert_eq!(documents[1].line_of("b[1]"), 5);
    }

    #[test]
    fn no_text_panics() {
        let separated =
            "a|: |- |\n| |\t|[|]|{|}|,|'|\"|\\|!|!!|&a|*a|>|#|?|%|---|...|\r|\u{85}|\u{2028}|é|<<|\\ud83d|0";
        let pieces = Vec::from_iter(separated.split('|').chain(["|"]));
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        let mut refused = 0;
        for _ in 0..20_000 {
            let length = random.usize(..10);
            let text = String::from_iter((0..length).map(|_| pieces[random.usize(..pieces.len())]));
            match parse(&text) {
                Ok(_) => accepted += 1,
                Err(_) => refused += 1,
            }
        }
        assert!(accepted > 1000 && refused > 1000);
    }
}
