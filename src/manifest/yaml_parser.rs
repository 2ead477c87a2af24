//! This file parses YAML into syntax trees with line numbers. It uses a port of libyaml, whose grammar kubectl shares.
//!
//! serde_yaml cannot do this job. It reads `yes` as a string where kubectl reads a boolean, it keeps no line numbers,
//! and it loads a whole document into memory before any limit can be checked.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::HashMap;
use std::io::{BufReader, Chain, Read};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use libyaml_safer::{EventData, Parser, ScalarStyle};
use serde_json::Value;

use super::syntax_tree::{Field, LimitTracker, Node, ParseError};
use super::yaml_scalar;

/// One YAML document may define at most this many anchors. They have a limit of their own, because an anchor takes more
/// memory than a value does.
const MAX_ANCHORS: usize = 100_000;
const USE_QUOTES: &str = "put the value in quotes";
/// This character replaces the backslash of `\'` and `\/` while libyaml parses the text. It is the last of Unicode's
/// private-use characters, so real input is unlikely to contain it.
const SENTINEL: char = '\u{10fffd}';

/// Parses all documents of a YAML stream.
pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, ParseError> {
    let text = with_sentinels(text);
    let has_sentinels = matches!(text, Cow::Owned(_));
    // kubectl adds a line break to a last line that has none, which changes the value of a block scalar there.
    let ending: &[u8] = if text.ends_with('\n') { b"" } else { b"\n" };
    let mut parser = Parser::new();
    parser.set_input(BufReader::new(text.as_bytes().chain(ending)));
    let mut builder = TreeBuilder { parser, text: &text, has_sentinels, line: 1, anchors: HashMap::new(), limits };
    catch_parser_panic(|| builder.read_documents()).unwrap_or_else(|| {
        Err(ParseError::new(builder.line, "not valid YAML, here or just below; is there a !tag with no value?"))
    })
}

/// Replaces the backslash of each `\'` and `\/` by [`SENTINEL`]. Returns the text borrowed and unchanged if it has no
/// such escape, or if it already contains the sentinel.
///
/// Inside double quotes, kubectl accepts `\'` and refuses `\/`, while libyaml does the opposite. Only parsing shows
/// whether a backslash is inside double quotes, so these are hidden from libyaml, and [`without_sentinels`] applies
/// kubectl's rule afterwards.
fn with_sentinels(text: &str) -> Cow<'_, str> {
    let has_such_escape = text.contains(r"\'") || text.contains(r"\/");
    if !has_such_escape || text.contains(SENTINEL) {
        return Cow::Borrowed(text);
    }
    let mut replaced = String::with_capacity(text.len());
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('\\') {
        replaced += before;
        if let Some(after_pair) = after.strip_prefix('\\') {
            // Two backslashes are one escape, so the second must not be taken for the start of `\'` or `\/`.
            replaced += r"\\";
            rest = after_pair;
        } else {
            replaced.push(if after.starts_with(['\'', '/']) { SENTINEL } else { '\\' });
            rest = after;
        }
    }
    Cow::Owned(replaced + rest)
}

/// Takes a parsed scalar in which sentinel characters hid backslashes from libyaml, and treats those backslashes as
/// kubectl would. Inside double quotes `\'` becomes `'`, and `\/` is an error. In any other style of scalar, a
/// backslash is an ordinary character and is put back.
fn without_sentinels(value: &str, style: ScalarStyle) -> Result<String, &'static str> {
    match style {
        ScalarStyle::DoubleQuoted if value.split(SENTINEL).skip(1).any(|rest| rest.starts_with('/')) => {
            Err(r"not valid YAML: kubectl does not accept the escape \/; write the slash alone, or use single quotes")
        }
        ScalarStyle::DoubleQuoted => Ok(value.replace(SENTINEL, "")),
        _ => Ok(value.replace(SENTINEL, r"\")),
    }
}

/// Runs `parse`, and returns `None` without printing anything if it panics. The `libyaml_safer` crate panics on a tag
/// that is followed by a comma, as in `[!!str, a]`, although the original libyaml accepts that.
fn catch_parser_panic<T>(parse: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IS_PARSING: Cell<bool> = const { Cell::new(false) });
    static INSTALL_PANIC_HOOK: Once = Once::new();
    INSTALL_PANIC_HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_PARSING.get() {
                report(panic);
            }
        }));
    });
    IS_PARSING.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(parse));
    IS_PARSING.set(false);
    result.ok()
}

/// A `TreeBuilder` turns libyaml's stream of events into one [`Node`] for each document.
struct TreeBuilder<'a> {
    parser: Parser<BufReader<Chain<&'a [u8], &'a [u8]>>>,
    text: &'a str,
    has_sentinels: bool,
    /// This is the number of the input line on which libyaml's most recent event starts.
    line: usize,
    /// The anchors that the current document has defined so far are kept by name, for aliases to refer to.
    anchors: HashMap<String, Node>,
    limits: &'a mut LimitTracker,
}

impl TreeBuilder<'_> {
    fn read_documents(&mut self) -> Result<Vec<Node>, ParseError> {
        let mut documents = Vec::new();
        loop {
            match self.next_event()? {
                EventData::StreamEnd => return Ok(documents),
                EventData::StreamStart { .. } | EventData::DocumentStart { .. } | EventData::DocumentEnd { .. } => {
                    self.anchors = HashMap::new();
                }
                event => documents.push(self.read_node(event, 0)?),
            }
        }
    }

    fn next_event(&mut self) -> Result<EventData, ParseError> {
        let event = self.parser.parse().map_err(|error| explain(&error, self.text))?;
        self.line = event.start_mark.line as usize + 1;
        Ok(event.data)
    }

    /// Reads the YAML value that starts with the parser event `event`. `depth` is the number of lists and maps that
    /// enclose the value.
    fn read_node(&mut self, event: EventData, depth: u32) -> Result<Node, ParseError> {
        let line = self.line;
        self.limits.count_value(line, depth)?;
        let (anchor, node) = match event {
            EventData::Alias { anchor } => return self.expand_alias(&anchor, depth),
            EventData::Scalar { anchor, tag, value, style, .. } => {
                let value =
                    self.scalar_value(value, tag.as_deref(), style).map_err(|why| ParseError::new(line, why))?;
                (anchor, Node::scalar(line, value))
            }
            EventData::SequenceStart { anchor, .. } => (anchor, Node::list(line, self.read_items(depth + 1)?)),
            EventData::MappingStart { anchor, .. } => (anchor, Node::map(line, self.read_fields(depth + 1)?)),
            _ => return Err(ParseError::new(line, "not valid YAML: the document ends unexpectedly")),
        };
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, node.clone());
        }
        if self.anchors.len() > MAX_ANCHORS {
            return Err(ParseError::new(line, format!("the document is over the limit of {MAX_ANCHORS} anchors")));
        }
        Ok(node)
    }

    fn expand_alias(&mut self, anchor: &str, depth: u32) -> Result<Node, ParseError> {
        let Some(anchored) = self.anchors.get(anchor) else {
            let message =
                format!("a value that starts with * is an alias, and no anchor before it has that name; {USE_QUOTES}");
            return Err(ParseError::new(self.line, message));
        };
        self.limits.expand_alias(self.line, depth, anchored)
    }

    /// Returns the JSON value of a scalar. The scalar can be a number, a boolean or null only if it has a tag for one
    /// of those types, or has neither a tag nor quotes. Every other scalar is a string.
    fn scalar_value(&self, text: String, tag: Option<&str>, style: ScalarStyle) -> Result<Value, &'static str> {
        let text = if self.has_sentinels { without_sentinels(&text, style)? } else { text };
        let resolved = match tag {
            Some(tag) => match tag.strip_prefix("tag:yaml.org,2002:") {
                Some("int" | "float" | "bool" | "null") => yaml_scalar::resolve(&text),
                Some("binary") => return Err("!!binary is not supported; write the text itself"),
                _ => None,
            },
            None if style == ScalarStyle::Plain => yaml_scalar::resolve(&text),
            None => None,
        };
        Ok(resolved.unwrap_or(Value::String(text)))
    }

    fn read_items(&mut self, depth: u32) -> Result<Vec<Node>, ParseError> {
        let mut items = Vec::new();
        loop {
            match self.next_event()? {
                EventData::SequenceEnd => return Ok(items),
                event => items.push(self.read_node(event, depth)?),
            }
        }
    }

    fn read_fields(&mut self, depth: u32) -> Result<Vec<Field>, ParseError> {
        let mut fields = Vec::new();
        loop {
            let key_event = self.next_event()?;
            if key_event == EventData::MappingEnd {
                return Ok(fields);
            }
            let is_merge_key =
                matches!(&key_event, EventData::Scalar { value, style: ScalarStyle::Plain, .. } if value == "<<");
            let key = self.read_node(key_event, depth)?;
            let value_event = self.next_event()?;
            let value = self.read_node(value_event, depth)?;
            if is_merge_key {
                merge_into(&mut fields, &value, key.line)?;
            } else {
                fields.push(explicit_field(&key, value)?);
            }
        }
    }
}

/// Appends the fields that YAML's merge key `<<` brings in. Its `value` is one map or a list of maps.
fn merge_into(fields: &mut Vec<Field>, value: &Node, key_line: usize) -> Result<(), ParseError> {
    let maps = value.items().unwrap_or(std::slice::from_ref(value));
    // When several merged maps have the same key, YAML lets the first map win. `Node::map` keeps the last field with
    // each key, so the maps are appended in reverse.
    for map in maps.iter().rev() {
        let merged = map.fields().ok_or_else(|| ParseError::new(key_line, "<< takes a map or a list of maps"))?;
        fields.extend(merged.iter().map(|field| Field { is_merged: true, ..field.clone() }));
    }
    Ok(())
}

/// Returns a field whose name is `key`. As in kubectl, a key that is a boolean or a number is converted to a string.
fn explicit_field(key: &Node, value: Node) -> Result<Field, ParseError> {
    match key.as_scalar() {
        Some(Value::String(name)) => Ok(Field::explicit(name, key.line, value)),
        Some(name @ (Value::Bool(_) | Value::Number(_))) => Ok(Field::explicit(&name.to_string(), key.line, value)),
        _ => Err(ParseError::new(key.line, "a key must be text; put a value that starts with { in quotes")),
    }
}

/// Turns an error of libyaml into one with a line and advice on how to fix it. The message quotes nothing from the
/// file, because the line may belong to a Secret.
fn explain(error: &libyaml_safer::Error, text: &str) -> ParseError {
    // libyaml reports no position when it refuses a character before parsing.
    let Some(position) = error.problem_mark() else { return control_character_error(text) };
    let problem = error.problem();
    let context = error.context().unwrap_or_default();
    let line = position.line as usize + 1;
    let context_line = error.context_mark().map_or(line, |start| start.line as usize + 1);
    let is_at_tab = text.as_bytes().get(position.index as usize) == Some(&b'\t');
    let (line, advice) = match context {
        _ if is_at_tab || problem.contains("tab character") => (line, "indent with spaces, not tabs".into()),
        "while scanning an alias" | "while scanning an anchor" | "while scanning for the next token" => {
            (line, USE_QUOTES.into())
        }
        "while scanning a quoted scalar" => (context_line, "close the quote that opens here".into()),
        "while parsing a quoted scalar" => {
            (line, "in double quotes, write a backslash twice; or use single quotes".into())
        }
        "while scanning a simple key" => {
            (context_line, "write a key as `key: value`, and indent the rest of a value".into())
        }
        _ if problem.starts_with("mapping values") => {
            (line, format!("check the indentation, or if it has a colon, {USE_QUOTES}"))
        }
        _ if context.contains("flow") => (line, format!("check the commas and brackets from line {context_line} on")),
        _ => (line, format!("check the indentation, or {USE_QUOTES}")),
    };
    ParseError::new(line, format!("not valid YAML: {problem}; {advice}"))
}

/// Returns an error at the first line with a character that YAML forbids, or for the whole file if no line has one.
fn control_character_error(text: &str) -> ParseError {
    let is_forbidden = |character: char| match character {
        '\t' | '\r' | '\u{85}' => false,
        '\u{fffe}' | '\u{ffff}' => true,
        _ => character.is_control(),
    };
    let line = text.lines().position(|line| line.contains(is_forbidden)).map_or(0, |index| index + 1);
    ParseError::new(line, "not valid YAML: it has a control character; remove it, or escape it in double quotes")
}
