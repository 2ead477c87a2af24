//! A document as a tree that remembers its lines, and the limits that hold while one is built from any syntax.

use std::rc::Rc;

use serde_json::Value;

const MAX_DEPTH: u32 = 100;
const MAX_VALUES: usize = 4_000_000;
/// What aliases may add to the whole input.
const MAX_ALIAS_WEIGHT: usize = 64 << 20;
/// For an object that is read and not skipped. The API server takes far less.
const MAX_OBJECT_WEIGHT: usize = 16 << 20;
/// A value weighs its text and this.
const VALUE_OVERHEAD: usize = 64;

/// A line, and what is wrong there.
pub type Error = (usize, String);

/// What the input has used of its limits, over all of its files.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    alias_weight: usize,
    values: usize,
}

impl Allowance {
    /// Before each value or key is read, below so many lists and maps.
    pub fn take_value(&mut self, line: usize, depth: u32) -> Result<(), Error> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err((line, format!("the input is over the limit of {MAX_VALUES} values; split it")));
        }
        require_depth(line, depth + 1)
    }

    pub fn take_alias(&mut self, line: usize, depth: u32, node: &Node) -> Result<Node, Error> {
        self.alias_weight += node.weight;
        if self.alias_weight > MAX_ALIAS_WEIGHT {
            return Err((line, format!("aliases expand past the limit of {} MiB", MAX_ALIAS_WEIGHT >> 20)));
        }
        require_depth(line, depth + node.depth).map(|()| Node { line, ..node.clone() })
    }

    /// No later file can be read either.
    pub fn is_spent(self) -> bool {
        self.values > MAX_VALUES
    }
}

fn require_depth(line: usize, depth: u32) -> Result<(), Error> {
    if depth > MAX_DEPTH { Err((line, format!("nesting is over the limit of {MAX_DEPTH} levels"))) } else { Ok(()) }
}

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    shape: Shape,
    /// With aliases expanded.
    weight: usize,
    depth: u32,
    repeat: Option<Rc<Repeat>>,
}

/// A key that one map has twice.
pub struct Repeat {
    pub key: Rc<str>,
    pub line: usize,
    /// In a map somewhere below the node that has this. One of the node's own comes first.
    pub is_below: bool,
}

#[derive(Clone)]
enum Shape {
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
    pub fn written(key: &str, line: usize, value: Node) -> Self {
        Self { key: key.into(), value: Node { line, ..value }, is_merged: false }
    }
}

impl Node {
    pub fn scalar(line: usize, value: Value) -> Self {
        let weight = VALUE_OVERHEAD + value.as_str().map_or(0, str::len);
        Self { line, shape: Shape::Scalar(value), weight, depth: 1, repeat: None }
    }

    pub fn list(line: usize, mut items: Vec<Self>) -> Self {
        items.shrink_to_fit();
        let around = Self::around(line, items.iter());
        Self { shape: Shape::List(items.into()), ..around }
    }

    /// As in kubectl, the last field with a key wins, a merged one too.
    pub fn map(line: usize, mut fields: Vec<Field>) -> Self {
        fields.reverse();
        fields.sort_by(|one, other| one.key.cmp(&other.key));
        let second_written = |same: &[Field]| {
            let field = same.iter().rev().filter(|field| !field.is_merged).nth(1)?;
            Some(Repeat { key: field.key.clone(), line: field.value.line, is_below: false })
        };
        let repeat = fields
            .chunk_by(|one, other| one.key == other.key)
            .filter_map(second_written)
            .min_by_key(|repeat| repeat.line);
        fields.dedup_by(|later, kept| later.key == kept.key);
        fields.shrink_to_fit();
        let around = Self::around(line, fields.iter().map(|field| &field.value));
        let weight = around.weight + fields.iter().map(|field| field.key.len()).sum::<usize>();
        Self { shape: Shape::Map(fields.into()), weight, repeat: repeat.map(Rc::new).or(around.repeat), ..around }
    }

    /// The measures of a list or map with these values.
    fn around<'a>(line: usize, values: impl Iterator<Item = &'a Self>) -> Self {
        values.fold(Self::scalar(line, Value::Null), |mut whole, value| {
            whole.weight += value.weight;
            whole.depth = whole.depth.max(value.depth + 1);
            let below =
                |Repeat { key, line, .. }: &Repeat| Repeat { key: key.clone(), line: *line, is_below: true }.into();
            whole.repeat = whole.repeat.or_else(|| value.repeat().map(below));
            whole
        })
    }

    pub fn repeat(&self) -> Option<&Repeat> {
        self.repeat.as_deref()
    }

    pub fn as_scalar(&self) -> Option<&Value> {
        if let Shape::Scalar(value) = &self.shape { Some(value) } else { None }
    }

    pub fn is_null(&self) -> bool {
        self.as_scalar().is_some_and(Value::is_null)
    }

    pub fn fields(&self) -> Option<&[Field]> {
        if let Shape::Map(fields) = &self.shape { Some(fields) } else { None }
    }

    pub fn field(&self, name: &str) -> Option<&Self> {
        let fields = self.fields()?;
        fields.binary_search_by(|field| (*field.key).cmp(name)).ok().map(|index| &fields[index].value)
    }

    pub fn items(&self) -> Option<&[Self]> {
        if let Shape::List(items) = &self.shape { Some(items) } else { None }
    }

    /// The string at a path of fields, or with none its own; empty if there is none.
    pub fn text(&self, path: &str) -> &str {
        let found = path.split_terminator('.').try_fold(self, Self::field);
        found.and_then(Self::as_scalar).and_then(Value::as_str).unwrap_or_default()
    }

    /// JSON takes ten times the memory, so there is a limit of its own.
    pub fn to_json(&self) -> Result<Value, String> {
        if self.weight > MAX_OBJECT_WEIGHT {
            return Err(format!("the object is over the limit of {} MiB", MAX_OBJECT_WEIGHT >> 20));
        }
        match &self.shape {
            Shape::Scalar(value) => Ok(value.clone()),
            Shape::List(items) => items.iter().map(Self::to_json).collect(),
            Shape::Map(fields) => fields.iter().map(|field| Ok((&*field.key, field.value.to_json()?))).collect(),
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
