//! A file's text into documents. As in kubectl, what looks like JSON is tried as that first.

use super::json_parser::{self, JsonError};
use super::syntax_tree::{LimitTracker, Node, ParseError};
use super::yaml_parser;

pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, ParseError> {
    let Some(rest) = text.trim_start().strip_prefix(['{', '[']) else { return yaml_parser::documents(text, limits) };
    let before = *limits;
    let as_json = match json_parser::documents(text, limits) {
        Ok(documents) => return Ok(documents),
        Err(JsonError::Limit(error)) => return Err(error),
        Err(JsonError::Syntax(error)) => error,
    };
    *limits = before;
    // The syntax that got further is the one that was meant.
    let has_quoted_key = rest.trim_start().starts_with('"');
    yaml_parser::documents(text, limits).map_err(|as_yaml| {
        let is_syntax = as_yaml.1.starts_with("not valid");
        if is_syntax && has_quoted_key && as_json.0 >= as_yaml.0 { as_json } else { as_yaml }
    })
}

/// The first trace of pasting from a web page or a chat: a space that YAML takes for a letter, or a code fence.
pub fn paste_artifact(text: &str) -> Option<ParseError> {
    text.lines().zip(1..).find_map(|(line, number)| Some((number, paste_artifact_in(line)?)))
}

fn paste_artifact_in(line: &str) -> Option<String> {
    if line.starts_with("```") {
        return Some("is a Markdown code fence; remove it".into());
    }
    let odd_space_before = |text: &str| text.chars().next().filter(|first| first.is_whitespace() && !first.is_ascii());
    let start = line.trim_start_matches([' ', '\t', '-']);
    let after_key = start.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric()).strip_prefix(':');
    let (place, space) = match odd_space_before(start) {
        Some(space) => ("is indented with", space),
        None => ("has after its colon", odd_space_before(after_key?)?),
    };
    Some(format!("{place} no-break or other special spaces (U+{:04X}); use plain spaces", u32::from(space)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of(text: &str) -> ParseError {
        documents(text, &mut LimitTracker::default()).err().unwrap_or_default()
    }

    #[test]
    fn input_past_a_limit_is_refused_in_every_syntax() {
        let mut laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
        let mut tower = laughs.clone();
        for level in 1..200 {
            laughs += &format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(", "));
            tower += &format!("a{level}: &a{level} [*a{}]\n", level - 1);
        }
        assert_eq!(error_of(&laughs).1, "aliases expand past the limit of 64 MiB");
        let anchors = String::from_iter((0..=100_000).map(|name| format!("- &{name} a\n")));
        assert_eq!(error_of(&anchors).1, "the document is over the limit of 100000 anchors");
        let nested =
            |depth: usize| format!("{}{}", r#"{"\ud83d\ude42":"#.repeat(depth - 1) + "1", "}".repeat(depth - 1));
        for deep in [tower, "- ".repeat(100_000), "a: ".to_owned() + &"[".repeat(100_000), nested(101), nested(100_000)]
        {
            assert_eq!(error_of(&deep).1, "nesting is over the limit of 100 levels");
        }
        assert_eq!(error_of(&nested(100)).1, "");

        for text in [r#"{"a": "\ud83d\ude42", "b": [0, 0, 0]}"#, "{a: [0, 0, 0, 0]}", "a:\n- 0\n- 0\n- 0\n- 0"] {
            let mut nearly_spent = LimitTracker::default();
            (0..4_000_000 - 6).for_each(|_| nearly_spent.count_value(0, 0).unwrap());
            assert!(documents(text, &mut nearly_spent).err().unwrap().1.contains("limit of 4000000 values"), "{text}");
        }
    }

    #[test]
    fn a_syntax_error_has_its_line_and_advice() {
        for (text, line, says) in [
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
            let (at, message) = error_of(text);
            assert!(at == line && message.contains(says), "{text:?}: {at}: {message}");
        }
    }

    #[test]
    fn paste_artifacts_are_reported() {
        for (text, says) in [
            ("a:\n\u{a0}b: 1", "indented with no-break"),
            ("a:\n  -\u{2003}b", "U+2003"),
            ("a:\n  b:\u{a0}1", "after its colon"),
            ("\n```yaml\na: 1\n```", "code fence"),
        ] {
            assert!(paste_artifact(text).is_some_and(|(line, said)| line == 2 && said.contains(says)), "{text:?}");
        }
        assert_eq!(paste_artifact("a: Note:\u{a0}this\nb: |\n  ```"), None);
    }

    #[test]
    fn json_keeps_its_lines() {
        let text = "{\"a\": \"\\ud83d\\ude42\"}\n{\n \"b\": [\n  1,\n  2\n]}";
        let documents = documents(text, &mut LimitTracker::default()).unwrap();
        assert_eq!([documents[0].line_of("a"), documents[1].line, documents[1].line_of("b[1]")], [1, 2, 5]);
    }

    #[test]
    fn no_text_panics() {
        let pieces = Vec::from_iter(
            "a|: |- |\n| |\t|[|]|{|}|,|'|\"|\\|!|!!|&a|*a|>|#|?|%|---|...|\r|\u{85}|\u{2028}|é|<<|\\ud83d|0"
                .split('|')
                .chain(["|"]),
        );
        let mut random = fastrand::Rng::with_seed(1);
        let texts = (0..20_000)
            .map(|_| String::from_iter((0..random.usize(..10)).map(|_| pieces[random.usize(..pieces.len())])));
        let (read, refused): (Vec<_>, Vec<_>) = texts.map(|text| error_of(&text).1).partition(String::is_empty);
        assert!(read.len() > 1000 && refused.len() > 1000);
    }
}
