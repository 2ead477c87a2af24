//! A document as a tree that remembers its lines, and the limits that hold while one is built from any syntax.

use std::rc::Rc;

use serde_json::Value;

const MAX_DEPTH: u32 = 100;
const MAX_VALUES: usize = 4_000_000;
/// What aliases may add to the whole input.
const MAX_ALIAS_BYTES: usize = 64 << 20;
/// For an object that is read and not skipped. The API server takes far less.
const MAX_OBJECT_BYTES: usize = 16 << 20;
/// A value weighs its text and this.
const VALUE_OVERHEAD: usize = 64;

/// A line, and what is wrong there.
pub type ParseError = (usize, String);

/// What the input has used of its limits, over all of its files.
#[derive(Clone, Copy, Default)]
pub struct LimitTracker {
    alias_bytes: usize,
    values: usize,
}

impl LimitTracker {
    /// Before each value or key is read, below so many lists and maps.
    pub fn count_value(&mut self, line: usize, depth: u32) -> Result<(), ParseError> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err((line, format!("the input is over the limit of {MAX_VALUES} values; split it")));
        }
        require_depth(line, depth + 1)
    }

    pub fn expand_alias(&mut self, line: usize, depth: u32, node: &Node) -> Result<Node, ParseError> {
        self.alias_bytes += node.size;
        if self.alias_bytes > MAX_ALIAS_BYTES {
            return Err((line, format!("aliases expand past the limit of {} MiB", MAX_ALIAS_BYTES >> 20)));
        }
        require_depth(line, depth + node.depth).map(|()| Node { line, ..node.clone() })
    }

    /// No later file can be read either.
    pub fn is_exhausted(self) -> bool {
        self.values > MAX_VALUES
    }
}

fn require_depth(line: usize, depth: u32) -> Result<(), ParseError> {
    if depth > MAX_DEPTH { Err((line, format!("nesting is over the limit of {MAX_DEPTH} levels"))) } else { Ok(()) }
}

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    content: Content,
    /// With aliases expanded.
    size: usize,
    depth: u32,
    duplicate_key: Option<Rc<DuplicateKey>>,
}

/// A key that one map has twice.
pub struct DuplicateKey {
    pub key: Rc<str>,
    pub line: usize,
    /// In a map somewhere below the node that has this. One of the node's own comes first.
    pub is_nested: bool,
}

#[derive(Clone)]
enum Content {
    Scalar(Value),
    List(Rc<Vec<Node>>),
    /// Sorted by key. A `BTreeMap` would take most of a kilobyte for the smallest.
    Map(Rc<Vec<Field>>),
}

#[derive(Clone)]
pub struct Field {
    pub key: Rc<str>,
    pub value: Node,
    /// It came by `<<`, and so repeats nothing.
    pub is_merged: bool,
}

impl Field {
    /// A fault in the value is told at the line of its key.
    pub fn explicit(key: &str, line: usize, value: Node) -> Self {
        Self { key: key.into(), value: Node { line, ..value }, is_merged: false }
    }
}

impl Node {
    pub fn scalar(line: usize, value: Value) -> Self {
        let size = VALUE_OVERHEAD + value.as_str().map_or(0, str::len);
        Self { line, content: Content::Scalar(value), size, depth: 1, duplicate_key: None }
    }

    pub fn list(line: usize, mut items: Vec<Self>) -> Self {
        items.shrink_to_fit();
        let around = Self::around(line, items.iter());
        Self { content: Content::List(items.into()), ..around }
    }

    /// As in kubectl, the last field with a key wins, a merged one too.
    pub fn map(line: usize, mut fields: Vec<Field>) -> Self {
        fields.reverse();
        fields.sort_by(|one, other| one.key.cmp(&other.key));
        let second_written = |same: &[Field]| {
            let field = same.iter().rev().filter(|field| !field.is_merged).nth(1)?;
            Some(DuplicateKey { key: field.key.clone(), line: field.value.line, is_nested: false })
        };
        let duplicate_key = fields
            .chunk_by(|one, other| one.key == other.key)
            .filter_map(second_written)
            .min_by_key(|duplicate_key| duplicate_key.line);
        fields.dedup_by(|later, kept| later.key == kept.key);
        fields.shrink_to_fit();
        let around = Self::around(line, fields.iter().map(|field| &field.value));
        let size = around.size + fields.iter().map(|field| field.key.len()).sum::<usize>();
        Self {
            content: Content::Map(fields.into()),
            size,
            duplicate_key: duplicate_key.map(Rc::new).or(around.duplicate_key),
            ..around
        }
    }

    /// The measures of a list or map with these values.
    fn around<'a>(line: usize, values: impl Iterator<Item = &'a Self>) -> Self {
        values.fold(Self::scalar(line, Value::Null), |mut whole, value| {
            whole.size += value.size;
            whole.depth = whole.depth.max(value.depth + 1);
            let below = |DuplicateKey { key, line, .. }: &DuplicateKey| {
                DuplicateKey { key: key.clone(), line: *line, is_nested: true }.into()
            };
            whole.duplicate_key = whole.duplicate_key.or_else(|| value.duplicate_key().map(below));
            whole
        })
    }

    pub fn duplicate_key(&self) -> Option<&DuplicateKey> {
        self.duplicate_key.as_deref()
    }

    pub fn as_scalar(&self) -> Option<&Value> {
        if let Content::Scalar(value) = &self.content { Some(value) } else { None }
    }

    pub fn is_null(&self) -> bool {
        self.as_scalar().is_some_and(Value::is_null)
    }

    pub fn fields(&self) -> Option<&[Field]> {
        if let Content::Map(fields) = &self.content { Some(fields) } else { None }
    }

    pub fn field(&self, name: &str) -> Option<&Self> {
        let fields = self.fields()?;
        fields.binary_search_by(|field| (*field.key).cmp(name)).ok().map(|index| &fields[index].value)
    }

    pub fn items(&self) -> Option<&[Self]> {
        if let Content::List(items) = &self.content { Some(items) } else { None }
    }

    /// The string at a path of fields, or with none its own; empty if there is none.
    pub fn text(&self, path: &str) -> &str {
        let found = path.split_terminator('.').try_fold(self, Self::field);
        found.and_then(Self::as_scalar).and_then(Value::as_str).unwrap_or_default()
    }

    /// JSON takes ten times the memory, so there is a limit of its own.
    pub fn to_json(&self) -> Result<Value, String> {
        if self.size > MAX_OBJECT_BYTES {
            return Err(format!("the object is over the limit of {} MiB", MAX_OBJECT_BYTES >> 20));
        }
        match &self.content {
            Content::Scalar(value) => Ok(value.clone()),
            Content::List(items) => items.iter().map(Self::to_json).collect(),
            Content::Map(fields) => fields.iter().map(|field| Ok((&*field.key, field.value.to_json()?))).collect(),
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
