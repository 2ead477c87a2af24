//! [`Node`] is the tree that the YAML parser and the JSON parser both build. Unlike a `serde_json::Value`, it keeps the
//! line of each value for error messages. [`LimitTracker`] bounds the memory and the stack that the trees can take.

use std::rc::Rc;

use serde_json::Value;

const MAX_DEPTH: u32 = 100;
/// All input files together may hold at most this many keys and values.
const MAX_VALUES: usize = 4_000_000;
/// Expanding YAML aliases may add at most this many bytes to all input files together.
const MAX_ALIAS_BYTES: usize = 64 << 20;
/// A Kubernetes object in an input file may have at most this size when it is converted to JSON. Objects of kinds that
/// glhook ignores are never converted. The API server's own limit is far lower, so no object that a cluster would
/// accept is refused.
const MAX_OBJECT_BYTES: usize = 16 << 20;
/// The memory that a parsed YAML or JSON value takes is estimated as the length of its text plus this many bytes.
const VALUE_OVERHEAD: usize = 64;

/// A `ParseError` says why the text of a file cannot be turned into documents, and at which line.
#[derive(Debug, PartialEq)]
pub struct ParseError {
    pub line: usize,
    pub message: String,
}

impl ParseError {
    pub fn new(line: usize, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

/// A `LimitTracker` counts the values and the expanded aliases of all input files together, and fails the parse when
/// one of them goes over its limit.
#[derive(Clone, Copy, Default)]
pub struct LimitTracker {
    alias_bytes: usize,
    values: usize,
}

impl LimitTracker {
    /// Counts one key or value, and fails if there are too many or if it is nested too deeply. A parser calls this
    /// before it reads the key or value. `depth` is the number of lists and maps that enclose it.
    pub fn count_value(&mut self, line: usize, depth: u32) -> Result<(), ParseError> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err(ParseError::new(line, format!("the input is over the limit of {MAX_VALUES} values; split it")));
        }
        check_depth(line, depth + 1)
    }

    /// Returns a copy of the node that a YAML alias refers to. The copy shares its memory with the original, but its
    /// full size is counted, because aliases of aliases grow exponentially once they are converted to JSON.
    pub fn expand_alias(&mut self, line: usize, depth: u32, anchored: &Node) -> Result<Node, ParseError> {
        self.alias_bytes += anchored.size;
        if self.alias_bytes > MAX_ALIAS_BYTES {
            let message = format!("aliases expand past the limit of {} MiB", MAX_ALIAS_BYTES >> 20);
            return Err(ParseError::new(line, message));
        }
        check_depth(line, depth + anchored.height)?;
        Ok(Node { line, ..anchored.clone() })
    }

    /// Tells whether the input files together hold more keys and values than the limit allows, in which case every
    /// later file would fail too.
    pub fn is_exhausted(self) -> bool {
        self.values > MAX_VALUES
    }
}

fn check_depth(line: usize, depth: u32) -> Result<(), ParseError> {
    if depth > MAX_DEPTH {
        return Err(ParseError::new(line, format!("nesting is over the limit of {MAX_DEPTH} levels")));
    }
    Ok(())
}

/// A `Node` is a scalar, a list or a map in a document. Cloning a list or map shares its contents.
#[derive(Clone)]
pub struct Node {
    pub line: usize,
    content: Content,
    /// The size is an estimate in bytes for the node and everything below it, with all aliases expanded.
    size: usize,
    /// The height is the number of levels in the node's subtree, which is 1 for a scalar.
    height: u32,
    duplicate_key: Option<Rc<DuplicateKey>>,
}

/// A `DuplicateKey` records that a key is written twice in one map.
pub struct DuplicateKey {
    pub key: Rc<str>,
    /// The line is that of the duplicate key's second occurrence in its map.
    pub line: usize,
    /// This flag is true if the duplicate key is in a map somewhere below the node that reports it, and false if the
    /// duplicate is among that node's own keys.
    pub is_nested: bool,
}

#[derive(Clone)]
enum Content {
    Scalar(Value),
    List(Rc<Vec<Node>>),
    /// The fields of a map are a vector sorted by key, because even the smallest `BTreeMap` takes most of a kilobyte.
    Map(Rc<Vec<Field>>),
}

#[derive(Clone)]
pub struct Field {
    pub key: Rc<str>,
    pub value: Node,
    /// This flag is true for a field that YAML's merge key `<<` brought in. Such a field never counts as a duplicate.
    pub is_merged: bool,
}

impl Field {
    /// Returns a field that is written out in its map, as opposed to merged in with `<<`. The value takes the line of
    /// the key, so that an error in the value is reported where the field's name is.
    pub fn explicit(key: &str, key_line: usize, value: Node) -> Self {
        Self { key: key.into(), value: Node { line: key_line, ..value }, is_merged: false }
    }
}

impl Node {
    pub fn scalar(line: usize, value: Value) -> Self {
        let size = VALUE_OVERHEAD + value.as_str().map_or(0, str::len);
        Self { line, content: Content::Scalar(value), size, height: 1, duplicate_key: None }
    }

    pub fn list(line: usize, mut items: Vec<Self>) -> Self {
        items.shrink_to_fit();
        let mut list = Self::parent_of(line, items.iter());
        list.content = Content::List(items.into());
        list
    }

    /// Returns a map of `fields`, which must be in document order. If several fields have the same key, the last one
    /// wins, as it does in kubectl. That holds even if the last one was merged in with `<<`.
    pub fn map(line: usize, mut fields: Vec<Field>) -> Self {
        // The sort is stable, so after the reversal the last field with each key comes first, and `dedup_by` keeps it.
        fields.reverse();
        fields.sort_by(|one, other| one.key.cmp(&other.key));
        let own_duplicate = first_duplicate(&fields);
        fields.dedup_by(|later, kept| later.key == kept.key);
        fields.shrink_to_fit();

        let mut map = Self::parent_of(line, fields.iter().map(|field| &field.value));
        map.size += fields.iter().map(|field| field.key.len()).sum::<usize>();
        if let Some(duplicate) = own_duplicate {
            map.duplicate_key = Some(Rc::new(duplicate));
        }
        map.content = Content::Map(fields.into());
        map
    }

    /// Starts the node for a list or map whose children are `values`. It adds up their sizes, works out the height of
    /// the subtree, and notes the first child that has a duplicate key. The content is left null for the caller to fill
    /// in.
    fn parent_of<'a>(line: usize, values: impl Iterator<Item = &'a Self>) -> Self {
        let mut parent = Self::scalar(line, Value::Null);
        for value in values {
            parent.size += value.size;
            parent.height = parent.height.max(value.height + 1);
            if parent.duplicate_key.is_none()
                && let Some(DuplicateKey { key, line, .. }) = value.duplicate_key()
            {
                parent.duplicate_key = Some(Rc::new(DuplicateKey { key: key.clone(), line: *line, is_nested: true }));
            }
        }
        parent
    }

    /// Returns a key that is written twice in this node or below it. A duplicate among the node's own keys is preferred
    /// to one in a nested map.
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
        let index = fields.binary_search_by(|field| (*field.key).cmp(name)).ok()?;
        Some(&fields[index].value)
    }

    pub fn items(&self) -> Option<&[Self]> {
        if let Content::List(items) = &self.content { Some(items) } else { None }
    }

    /// Returns the node's string, or the empty string if the node is not a string.
    pub fn text(&self) -> &str {
        self.as_scalar().and_then(Value::as_str).unwrap_or_default()
    }

    /// Returns the string at a path such as `metadata.name`, or the empty string if the path leads to no string.
    pub fn text_at(&self, path: &str) -> &str {
        self.node_at(path).map_or("", Self::text)
    }

    /// Returns the fields of the map at a path such as `metadata.labels`. There are none if the path leads to no map.
    pub fn fields_at(&self, path: &str) -> &[Field] {
        self.node_at(path).and_then(Self::fields).unwrap_or_default()
    }

    fn node_at(&self, path: &str) -> Option<&Self> {
        path.split('.').try_fold(self, Self::field)
    }

    /// Converts the node to JSON, with aliases expanded. A JSON value takes ten times the memory of a node, so the
    /// conversion has a size limit of its own, and fails with a message for the user above it.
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

    /// Returns the line of a field such as `spec.events[1]`. If that field is missing, returns the line of its nearest
    /// ancestor that exists.
    pub fn line_of(&self, path: &str) -> usize {
        let mut node = self;
        for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let Some(child) = node.field_or_item(step) else { break };
            node = child;
        }
        node.line
    }

    fn field_or_item(&self, name_or_index: &str) -> Option<&Self> {
        match self.items() {
            Some(items) => items.get(name_or_index.parse::<usize>().ok()?),
            None => self.field(name_or_index),
        }
    }
}

/// Returns the duplicate key of a map that comes earliest in the file. `sorted_fields` must be sorted by key, with the
/// fields of each key in reverse document order.
fn first_duplicate(sorted_fields: &[Field]) -> Option<DuplicateKey> {
    let by_key = sorted_fields.chunk_by(|one, other| one.key == other.key);
    let second_occurrences = by_key.filter_map(|fields| fields.iter().rev().filter(|field| !field.is_merged).nth(1));
    let field = second_occurrences.min_by_key(|field| field.value.line)?;
    Some(DuplicateKey { key: field.key.clone(), line: field.value.line, is_nested: false })
}
