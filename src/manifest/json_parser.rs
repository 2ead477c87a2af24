//! JSON, which allows what YAML does not: objects one after another, and surrogate pairs.

use std::cell::{Cell, RefCell};
use std::{fmt, io};

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::syntax_tree::{Field, LimitTracker, Node, ParseError};
use super::yaml_scalar;

pub enum JsonError {
    /// It may yet be YAML.
    Syntax(ParseError),
    Limit(ParseError),
}

/// What the reader and the visitor share. serde_json reads a byte at a time, so the line is that of the value in hand.
struct ParserState<'a> {
    rest: Cell<&'a [u8]>,
    line: Cell<usize>,
    /// A line break counts from the byte after it, since the end of a number shows only by that.
    is_after_break: Cell<bool>,
    limits: RefCell<&'a mut LimitTracker>,
    limit_error: Cell<Option<ParseError>>,
}

pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, JsonError> {
    let (rest, limits) = (text.as_bytes().into(), limits.into());
    let state = ParserState { rest, line: 1.into(), is_after_break: false.into(), limits, limit_error: None.into() };
    let (mut input, mut documents) = (serde_json::Deserializer::from_reader(&state), Vec::new());
    while input.end().is_err() {
        let document = NodeSeed { state: &state, depth: 0 }.deserialize(&mut input);
        documents.push(document.map_err(|error| match state.limit_error.take() {
            Some(limit) => JsonError::Limit(limit),
            None => JsonError::Syntax((error.line(), format!("not valid JSON: {error}"))),
        })?);
    }
    Ok(documents)
}

impl io::Read for &ParserState<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(slot), Some((&byte, rest))) = (buffer.first_mut(), self.rest.get().split_first()) else {
            return Ok(0);
        };
        self.line.set(self.line.get() + usize::from(self.is_after_break.replace(byte == b'\n')));
        self.rest.set(rest);
        *slot = byte;
        Ok(1)
    }
}

#[derive(Clone, Copy)]
struct NodeSeed<'a, 'b> {
    state: &'a ParserState<'b>,
    depth: u32,
}

impl NodeSeed<'_, '_> {
    fn inner(self) -> Self {
        Self { depth: self.depth + 1, ..self }
    }

    fn scalar<E>(self, value: impl Into<Value>) -> Result<Node, E> {
        Ok(Node::scalar(self.state.line.get(), value.into()))
    }
}

impl<'de> DeserializeSeed<'de> for NodeSeed<'_, '_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<Node, D::Error> {
        if let Err(limit) = self.state.limits.borrow_mut().count_value(self.state.line.get(), self.depth) {
            self.state.limit_error.set(Some(limit));
            return Err(de::Error::custom("a limit is passed"));
        }
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for NodeSeed<'_, '_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        self.scalar(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        self.scalar(yaml_scalar::from_float(value))
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Node, A::Error> {
        let (line, mut items) = (self.state.line.get(), Vec::new());
        while let Some(item) = input.next_element_seed(self.inner())? {
            items.push(item);
        }
        Ok(Node::list(line, items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Node, A::Error> {
        let (line, mut fields) = (self.state.line.get(), Vec::new());
        while let Some((key, value)) = input.next_entry_seed(self.inner(), self.inner())? {
            fields.push(Field::explicit(key.as_scalar().and_then(Value::as_str).unwrap_or_default(), key.line, value));
        }
        Ok(Node::map(line, fields))
    }
}
