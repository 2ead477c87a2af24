//! YAML and JSON into trees that remember their lines.
//!
//! serde_yaml cannot serve here: it reads YAML 1.2, where `yes` is a string, and keeps no lines.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, Span, StrInput};
use serde_json::Value;

use super::scalar;

const MAX_DEPTH: usize = 100;
/// What aliases may add to the whole input, counting each value as its text and 64 bytes.
const MAX_ALIAS_BYTES: usize = 64 << 20;
const MAX_VALUES: usize = 4_000_000;
const VALUE_OVERHEAD: usize = 64;

/// A line, and what is wrong there.
pub type Error = (usize, String);

/// What the input has used of its limits, over all of its files.
#[derive(Default)]
pub struct Allowance {
    alias_bytes: usize,
    values: usize,
}

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    shape: Rc<Shape>,
    /// With aliases expanded.
    bytes: usize,
    depth: usize,
    repeat: Option<Rc<Repeat>>,
}

/// A key that one map has twice.
pub struct Repeat {
    pub key: String,
    pub line: usize,
    /// In a map somewhere below the node that has this. One of the node's own comes first.
    pub is_below: bool,
}

enum Shape {
    Scalar(Value),
    List(Vec<Node>),
    Map(BTreeMap<String, Node>),
}

impl Node {
    fn new(line: usize, shape: Shape) -> Self {
        let measure = |(bytes, depth): (usize, usize), (key, node): (usize, &Node)| {
            (bytes + key + node.bytes, depth.max(node.depth))
        };
        let (bytes, depth) = match &shape {
            Shape::Scalar(value) => (value.as_str().map_or(0, str::len), 0),
            Shape::List(items) => items.iter().map(|item| (0, item)).fold((0, 0), measure),
            Shape::Map(fields) => fields.iter().map(|(key, node)| (key.len(), node)).fold((0, 0), measure),
        };
        let below = match &shape {
            Shape::Scalar(_) => None,
            Shape::List(items) => items.iter().find_map(Node::repeat),
            Shape::Map(fields) => fields.values().find_map(Node::repeat),
        };
        let repeat =
            below.map(|Repeat { key, line, .. }| Rc::new(Repeat { key: key.clone(), line: *line, is_below: true }));
        Self { line, shape: Rc::new(shape), bytes: bytes + VALUE_OVERHEAD, depth: depth + 1, repeat }
    }

    /// `value`, with the lines of `layout` where that has the same form.
    fn from_json(value: Value, layout: Option<&Node>, line: usize) -> Self {
        let line = layout.map_or(line, |layout| layout.line);
        let item = |(index, item)| Self::from_json(item, layout.and_then(|layout| layout.items()?.get(index)), line);
        let field = |(key, field): (String, _)| {
            let field = Self::from_json(field, layout.and_then(|layout| layout.field(&key)), line);
            (key, field)
        };
        let shape = match value {
            Value::Array(items) => Shape::List(items.into_iter().enumerate().map(item).collect()),
            Value::Object(fields) => Shape::Map(fields.into_iter().map(field).collect()),
            scalar => Shape::Scalar(scalar),
        };
        Self { repeat: layout.and_then(|layout| layout.repeat.clone()), ..Self::new(line, shape) }
    }

    pub fn repeat(&self) -> Option<&Repeat> {
        self.repeat.as_deref()
    }

    pub fn is_null(&self) -> bool {
        matches!(*self.shape, Shape::Scalar(Value::Null))
    }

    pub fn field(&self, name: &str) -> Option<&Node> {
        if let Shape::Map(fields) = &*self.shape { fields.get(name) } else { None }
    }

    pub fn items(&self) -> Option<&[Node]> {
        if let Shape::List(items) = &*self.shape { Some(items) } else { None }
    }

    /// A string field; empty if there is none.
    pub fn text(&self, name: &str) -> &str {
        match self.field(name).map(|field| &*field.shape) {
            Some(Shape::Scalar(Value::String(text))) => text,
            _ => "",
        }
    }

    pub fn to_json(&self) -> Value {
        match &*self.shape {
            Shape::Scalar(value) => value.clone(),
            Shape::List(items) => items.iter().map(Self::to_json).collect(),
            Shape::Map(fields) => fields.iter().map(|(key, field)| (key.clone(), field.to_json())).collect(),
        }
    }

    /// The line of a field such as `spec.events[1]`, or of the nearest one above it that exists.
    pub fn line_of(&self, path: &str) -> usize {
        let mut node = self;
        for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let Some(next) = node.field(step).or_else(|| node.items()?.get(step.parse::<usize>().ok()?)) else { break };
            node = next;
        }
        node.line
    }
}

pub fn documents(text: &str, allowance: &mut Allowance) -> Result<Vec<Node>, Error> {
    if text.trim_start().starts_with('{')
        && let Some(documents) = json_documents(text, allowance)
    {
        return documents;
    }
    yaml_documents(text, 0, allowance)
}

/// JSON allows what YAML does not, such as objects one after another and surrogate pairs.
fn json_documents(text: &str, allowance: &mut Allowance) -> Option<Result<Vec<Node>, Error>> {
    let (mut documents, mut lines_before, mut start) = (Vec::new(), 0, 0);
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<&serde_json::value::RawValue>();
    while let Some(raw) = values.next() {
        let (raw, source) = (raw.ok()?, &text[start..values.byte_offset()]);
        let layout = yaml_documents(source, lines_before, allowance);
        if allowance.values > MAX_VALUES {
            return Some(layout);
        }
        let layout = layout.ok().and_then(|mut documents| documents.pop());
        documents.push(Node::from_json(serde_json::from_str(raw.get()).ok()?, layout.as_ref(), lines_before + 1));
        (lines_before, start) = (lines_before + source.matches('\n').count(), values.byte_offset());
    }
    Some(Ok(documents))
}

fn yaml_documents(text: &str, lines_before: usize, allowance: &mut Allowance) -> Result<Vec<Node>, Error> {
    let mut builder = Builder { events: Parser::new_from_str(text), anchors: HashMap::new(), lines_before, allowance };
    let mut documents = Vec::new();
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => builder.anchors.clear(),
            (event, line) => documents.push(builder.node(event, line, 0)?),
        }
    }
}

struct Builder<'a> {
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    lines_before: usize,
    allowance: &'a mut Allowance,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), Error> {
        match self.events.next().unwrap_or(Ok((Event::StreamEnd, Span::default()))) {
            Ok((event, span)) => Ok((event, self.lines_before + span.start.line())),
            Err(error) => Err((self.lines_before + error.marker().line(), format!("not valid YAML: {}", error.info()))),
        }
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, Error> {
        let too_deep = || Err((line, format!("nesting is over the limit of {MAX_DEPTH} levels")));
        self.allowance.values += 1;
        if self.allowance.values > MAX_VALUES {
            return Err((line, format!("the input is over the limit of {MAX_VALUES} values; split it")));
        } else if depth >= MAX_DEPTH {
            return too_deep();
        }
        let mut repeat = None;
        let (anchor, shape) = match event {
            Event::Alias(anchor) => {
                let node = self
                    .anchors
                    .get(&anchor)
                    .ok_or((line, "an alias must follow its anchor, in the same document".into()))?;
                self.allowance.alias_bytes += node.bytes;
                if self.allowance.alias_bytes > MAX_ALIAS_BYTES {
                    return Err((line, format!("aliases expand past the limit of {} MiB", MAX_ALIAS_BYTES >> 20)));
                }
                return if depth + node.depth > MAX_DEPTH { too_deep() } else { Ok(Node { line, ..node.clone() }) };
            }
            Event::Scalar(text, style, anchor, tag) => {
                let resolved = match tag.as_ref().map(|tag| &*tag.suffix) {
                    Some("int" | "float" | "bool" | "null") => scalar::resolve(&text),
                    Some("binary") => return Err((line, "!!binary is not supported; write the text itself".into())),
                    None if style == ScalarStyle::Plain => scalar::resolve(&text),
                    _ => None,
                };
                (anchor, Shape::Scalar(resolved.unwrap_or_else(|| text.into())))
            }
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                while let Some((event, line)) = Some(self.next()?).filter(|(event, _)| *event != Event::SequenceEnd) {
                    items.push(self.node(event, line, depth + 1)?);
                }
                (anchor, Shape::List(items))
            }
            Event::MappingStart(anchor, _) => (anchor, Shape::Map(self.fields(depth + 1, &mut repeat)?)),
            _ => return Err((line, "not valid YAML: it ends too soon".into())),
        };
        let mut node = Node::new(line, shape);
        node.repeat = repeat.map(Rc::new).or(node.repeat);
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    /// As in kubectl, whatever comes later wins, a merge key too. The first key that is written twice goes in `repeat`.
    fn fields(&mut self, depth: usize, repeat: &mut Option<Repeat>) -> Result<BTreeMap<String, Node>, Error> {
        let (mut fields, mut written) = (BTreeMap::new(), BTreeSet::new());
        while let Some((event, line)) = Some(self.next()?).filter(|(event, _)| *event != Event::MappingEnd) {
            let merges = matches!(&event, Event::Scalar(text, ScalarStyle::Plain, ..) if text == "<<");
            let key = self.node(event, line, depth)?;
            let (event, value_line) = self.next()?;
            let value = self.node(event, value_line, depth)?;
            if merges {
                // Of several maps, the first wins.
                for source in value.items().unwrap_or(std::slice::from_ref(&value)).iter().rev() {
                    let Shape::Map(merged) = &*source.shape else {
                        return Err((line, "<< takes a map or a list of maps".into()));
                    };
                    fields.extend(merged.clone());
                }
                continue;
            }
            let key = match &*key.shape {
                Shape::Scalar(Value::String(key)) => key.clone(),
                Shape::Scalar(key @ (Value::Bool(_) | Value::Number(_))) => key.to_string(),
                _ => return Err((line, "a key must be text; put a value that starts with { in quotes".into())),
            };
            if !written.insert(key.clone()) {
                repeat.get_or_insert(Repeat { key: key.clone(), line, is_below: false });
            }
            fields.insert(key, Node { line, ..value });
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of(text: &str) -> String {
        documents(text, &mut Allowance::default()).err().map(|(_, message)| message).unwrap_or_default()
    }

    #[test]
    fn input_past_a_limit_is_refused() {
        let mut laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
        let mut tower = laughs.clone();
        for level in 1..200 {
            laughs += &format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(", "));
            tower += &format!("a{level}: &a{level} [*a{}]\n", level - 1);
        }
        assert_eq!(error_of(&laughs), "aliases expand past the limit of 64 MiB");
        assert_eq!(error_of(&tower), "nesting is over the limit of 100 levels");
        assert_eq!(error_of(&"- ".repeat(100_000)), "nesting is over the limit of 100 levels");
        assert_eq!(error_of("a: &a [*a]"), "an alias must follow its anchor, in the same document");
    }

    #[test]
    fn json_keeps_its_lines() {
        let documents = documents("{\"a\": 1}\n{\n \"b\": [\n  1,\n  2]}", &mut Allowance::default()).unwrap();
        assert_eq!((documents[0].line_of("a"), documents[1].line_of("b[1]")), (1, 5));
    }
}
