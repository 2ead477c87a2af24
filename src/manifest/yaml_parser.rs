//! YAML, by libyaml's grammar, which is kubectl's.
//!
//! serde_yaml cannot serve here: it reads `yes` as a string, keeps no lines, and holds a whole document before any limit.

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

/// In one document. Each takes more memory than a value does.
const MAX_ANCHORS: usize = 100_000;
const IN_QUOTES: &str = "put the value in quotes";
/// The last character for private use.
const SENTINEL: char = '\u{10fffd}';

pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, ParseError> {
    let (text, has_sentinels) = &with_sentinels(text);
    // kubectl ends the last line too.
    let ending: &[u8] = if text.ends_with('\n') { b"" } else { b"\n" };
    let mut parser = Parser::new();
    parser.set_input(BufReader::new(text.as_bytes().chain(ending)));
    let mut builder = Builder { parser, text, has_sentinels: *has_sentinels, line: 1, anchors: HashMap::new(), limits };
    without_panic(|| builder.documents()).unwrap_or_else(|| {
        Err((builder.line, "not valid YAML, here or just below; is there a !tag with no value?".into()))
    })
}

/// In double quotes kubectl takes `\'` and refuses `\/`, and libyaml does the opposite. Which quotes they are in shows only
/// by parsing, so their backslashes get a stand-in until then.
fn with_sentinels(text: &str) -> (Cow<'_, str>, bool) {
    if text.contains(SENTINEL) || !text.contains(r"\'") && !text.contains(r"\/") {
        return (text.into(), false);
    }
    let (mut marked, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, after)) = rest.split_once('\\') {
        marked += before;
        marked.push(if after.starts_with(['\'', '/']) { SENTINEL } else { '\\' });
        let (escaped_backslash, after) = after.split_at(usize::from(after.starts_with('\\')));
        marked += escaped_backslash;
        rest = after;
    }
    ((marked + rest).into(), true)
}

fn without_sentinels(value: &str, style: ScalarStyle) -> Result<String, &'static str> {
    match style {
        ScalarStyle::DoubleQuoted if value.split(SENTINEL).skip(1).any(|rest| rest.starts_with('/')) => {
            Err(r"not valid YAML: kubectl knows no escape \/; write the slash alone, or use single quotes")
        }
        ScalarStyle::DoubleQuoted => Ok(value.replace(SENTINEL, "")),
        _ => Ok(value.replace(SENTINEL, r"\")),
    }
}

/// The parser panics on a tag that a comma follows, where libyaml reads on.
fn without_panic<T>(parse: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IS_PARSING: Cell<bool> = const { Cell::new(false) });
    static SILENCE: Once = Once::new();
    SILENCE.call_once(|| {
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

struct Builder<'a> {
    parser: Parser<BufReader<Chain<&'a [u8], &'a [u8]>>>,
    text: &'a str,
    has_sentinels: bool,
    /// Of the latest event.
    line: usize,
    anchors: HashMap<String, Node>,
    limits: &'a mut LimitTracker,
}

impl Builder<'_> {
    fn documents(&mut self) -> Result<Vec<Node>, ParseError> {
        let mut documents = Vec::new();
        loop {
            match self.next()? {
                EventData::StreamEnd => return Ok(documents),
                EventData::StreamStart { .. } | EventData::DocumentStart { .. } | EventData::DocumentEnd { .. } => {
                    self.anchors = HashMap::new();
                }
                event => documents.push(self.node(event, 0)?),
            }
        }
    }

    fn next(&mut self) -> Result<EventData, ParseError> {
        let event = self.parser.parse().map_err(|error| explain(&error, self.text))?;
        self.line = event.start_mark.line as usize + 1;
        Ok(event.data)
    }

    fn node(&mut self, event: EventData, depth: u32) -> Result<Node, ParseError> {
        let line = self.line;
        self.limits.count_value(line, depth)?;
        let (anchor, node) = match event {
            EventData::Alias { anchor } => {
                let unknown = || {
                    (
                        line,
                        format!(
                            "a value that starts with * is an alias, and no anchor before it has that name; {IN_QUOTES}"
                        ),
                    )
                };
                return self.limits.expand_alias(line, depth, self.anchors.get(&anchor).ok_or_else(unknown)?);
            }
            EventData::Scalar { anchor, tag, mut value, style, .. } => {
                if self.has_sentinels {
                    value = without_sentinels(&value, style).map_err(|why| (line, why.into()))?;
                }
                let resolved = match tag.as_deref().map(|tag| tag.strip_prefix("tag:yaml.org,2002:")) {
                    Some(Some("int" | "float" | "bool" | "null")) => yaml_scalar::resolve(&value),
                    Some(Some("binary")) => {
                        return Err((line, "!!binary is not supported; write the text itself".into()));
                    }
                    None if style == ScalarStyle::Plain => yaml_scalar::resolve(&value),
                    _ => None,
                };
                (anchor, Node::scalar(line, resolved.unwrap_or(value.into())))
            }
            EventData::SequenceStart { anchor, .. } => {
                let mut items = Vec::new();
                while let Some(event) = Some(self.next()?).filter(|event| *event != EventData::SequenceEnd) {
                    items.push(self.node(event, depth + 1)?);
                }
                (anchor, Node::list(line, items))
            }
            EventData::MappingStart { anchor, .. } => (anchor, Node::map(line, self.fields(depth + 1)?)),
            _ => return Err((line, "not valid YAML: it ends too soon".into())),
        };
        self.anchors.extend(anchor.map(|anchor| (anchor, node.clone())));
        if self.anchors.len() > MAX_ANCHORS {
            return Err((line, format!("the document is over the limit of {MAX_ANCHORS} anchors")));
        }
        Ok(node)
    }

    fn fields(&mut self, depth: u32) -> Result<Vec<Field>, ParseError> {
        let mut fields = Vec::new();
        while let Some(event) = Some(self.next()?).filter(|event| *event != EventData::MappingEnd) {
            let merges = matches!(&event, EventData::Scalar { value, style: ScalarStyle::Plain, .. } if value == "<<");
            let key = self.node(event, depth)?;
            let value = self.next().and_then(|event| self.node(event, depth))?;
            match key.as_scalar() {
                // Of several maps, the first wins.
                _ if merges => {
                    for source in value.items().unwrap_or(std::slice::from_ref(&value)).iter().rev() {
                        let merged = source.fields().ok_or((key.line, "<< takes a map or a list of maps".into()))?;
                        fields.extend(merged.iter().map(|field| Field { is_merged: true, ..field.clone() }));
                    }
                }
                Some(Value::String(text)) => fields.push(Field::explicit(text, key.line, value)),
                Some(other @ (Value::Bool(_) | Value::Number(_))) => {
                    fields.push(Field::explicit(&other.to_string(), key.line, value))
                }
                _ => return Err((key.line, "a key must be text; put a value that starts with { in quotes".into())),
            }
        }
        Ok(fields)
    }
}

/// It quotes nothing, since the line can be a Secret's.
fn explain(error: &libyaml_safer::Error, text: &str) -> ParseError {
    let Some(at) = error.problem_mark() else {
        let is_refused = |letter: char| {
            letter.is_control() && !"\t\r\u{85}".contains(letter) || matches!(letter, '\u{fffe}' | '\u{ffff}')
        };
        let line = text.lines().position(|line| line.contains(is_refused)).map_or(0, |index| index + 1);
        return (line, "not valid YAML: it has a control character; remove it, or escape it in double quotes".into());
    };
    let (problem, context, line) = (error.problem(), error.context().unwrap_or_default(), at.line as usize + 1);
    let began = error.context_mark().map_or(line, |mark| mark.line as usize + 1);
    let is_at_tab = text.as_bytes().get(at.index as usize) == Some(&b'\t');
    let (line, advice) = match context {
        _ if is_at_tab || problem.contains("tab character") => (line, "indent with spaces, not tabs".into()),
        "while scanning an alias" | "while scanning an anchor" | "while scanning for the next token" => {
            (line, IN_QUOTES.into())
        }
        "while scanning a quoted scalar" => (began, "close the quote that opens here".into()),
        "while parsing a quoted scalar" => {
            (line, "in double quotes, write a backslash twice; or use single quotes".into())
        }
        "while scanning a simple key" => (began, "write a key as `key: value`, and indent the rest of a value".into()),
        _ if problem.starts_with("mapping values") => {
            (line, format!("check the indentation, or if it has a colon, {IN_QUOTES}"))
        }
        _ if context.contains("flow") => (line, format!("check the commas and brackets from line {began} on")),
        _ => (line, format!("check the indentation, or {IN_QUOTES}")),
    };
    (line, format!("not valid YAML: {problem}; {advice}"))
}
