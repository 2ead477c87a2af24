//! This file parses JSON into syntax trees with line numbers. The YAML parser cannot do that job, because JSON input
//! may have two things that YAML rejects: several objects one after another, and escaped surrogate pairs.

use std::cell::{Cell, RefCell};
use std::{fmt, io};

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::syntax_tree::{Field, LimitTracker, Node, ParseError};
use super::yaml_scalar;

pub enum JsonError {
    /// The text is not valid JSON, but it may still be valid YAML.
    Syntax(ParseError),
    /// The input is too large or too deeply nested, so there is no point in trying it as YAML.
    Limit(ParseError),
}

/// `ParserState` is both the byte source that serde_json reads from and the context of the visitor that builds nodes.
/// serde_json tells a visitor no position, but it reads one byte at a time, so the line of the last byte read is the
/// line of the value being visited.
struct ParserState<'a> {
    unread: Cell<&'a [u8]>,
    line: Cell<usize>,
    /// The line number advances on the byte after a line break, not on the break itself. serde_json has to read the
    /// break to see that a number has ended, and that number still belongs to the earlier line.
    is_after_break: Cell<bool>,
    limits: RefCell<&'a mut LimitTracker>,
    /// The error for input that is too large or too deeply nested is kept here, because a visitor can pass only a
    /// string through serde's error type.
    limit_error: Cell<Option<ParseError>>,
}

/// Parses each top-level JSON value in `text` as one document.
pub fn documents(text: &str, limits: &mut LimitTracker) -> Result<Vec<Node>, JsonError> {
    let state = ParserState {
        unread: Cell::new(text.as_bytes()),
        line: Cell::new(1),
        is_after_break: Cell::new(false),
        limits: RefCell::new(limits),
        limit_error: Cell::new(None),
    };
    let mut input = serde_json::Deserializer::from_reader(&state);
    let mut documents = Vec::new();
    // serde_json's `end` fails as long as anything but whitespace is left to read.
    while input.end().is_err() {
        let seed = NodeSeed { state: &state, depth: 0 };
        match seed.deserialize(&mut input) {
            Ok(document) => documents.push(document),
            Err(error) => {
                return Err(match state.limit_error.take() {
                    Some(limit_error) => JsonError::Limit(limit_error),
                    None => JsonError::Syntax(ParseError::new(error.line(), format!("not valid JSON: {error}"))),
                });
            }
        }
    }
    Ok(documents)
}

impl io::Read for &ParserState<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(slot) = buffer.first_mut() else { return Ok(0) };
        let Some((&byte, rest)) = self.unread.get().split_first() else { return Ok(0) };
        if self.is_after_break.get() {
            self.line.set(self.line.get() + 1);
        }
        self.is_after_break.set(byte == b'\n');
        self.unread.set(rest);
        *slot = byte;
        Ok(1)
    }
}

/// A `NodeSeed` deserializes one JSON value into a [`Node`], and counts the value against the limits on the input.
#[derive(Clone, Copy)]
struct NodeSeed<'a, 'b> {
    state: &'a ParserState<'b>,
    /// The depth is the number of arrays and objects that enclose the value.
    depth: u32,
}

impl NodeSeed<'_, '_> {
    fn nested(self) -> Self {
        Self { depth: self.depth + 1, ..self }
    }

    fn scalar<E>(self, value: impl Into<Value>) -> Result<Node, E> {
        Ok(Node::scalar(self.state.line.get(), value.into()))
    }
}

impl<'de> DeserializeSeed<'de> for NodeSeed<'_, '_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<Node, D::Error> {
        let counted = self.state.limits.borrow_mut().count_value(self.state.line.get(), self.depth);
        if let Err(limit_error) = counted {
            self.state.limit_error.set(Some(limit_error));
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
        let line = self.state.line.get();
        let mut items = Vec::new();
        while let Some(item) = input.next_element_seed(self.nested())? {
            items.push(item);
        }
        Ok(Node::list(line, items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Node, A::Error> {
        let line = self.state.line.get();
        let mut fields = Vec::new();
        while let Some((key, value)) = input.next_entry_seed(self.nested(), self.nested())? {
            fields.push(Field::explicit(key.text(), key.line, value));
        }
        Ok(Node::map(line, fields))
    }
}
