//! Splits a page of the delivery log into its entries as it arrives, and leaves out their long values.
//!
//! An entry has its delivery's whole payload, which can be 25 MB in a single string. The incremental JSON parsers on
//! offer either block the thread or hold each string whole. So this file only finds where values begin and end, and
//! leaves the parsing of what it keeps to `serde_json`.
//!
//! A value that is left out is replaced by a placeholder of the same type, which is unlike any other in its entry. The
//! placeholder contains [`REDACTED`] if the value did, because that decides whether a delivery may be resent.

use memchr::memmem;

use super::GitLabError;
use super::json_size::Punctuation;

/// GitLab's delivery log stores this JSON string in place of an e-mail address.
const REDACTED: &str = r#""[REDACTED]""#;
/// A field of an entry, such as its payload, is left out if it is longer than this without its long members.
const MAX_FIELD_BYTES: usize = 128 << 10;
/// A member of a field, such as the commits in a payload, is left out if it is longer than this.
const MAX_MEMBER_BYTES: usize = 32 << 10;
const MAX_ABRIDGED_ENTRY_BYTES: usize = 256 << 10;
/// GitLab's largest payload is 25 MB, and escaping can make it six times as long.
const MAX_ENTRY_BYTES: usize = 160 << 20;
/// The limits are checked after each piece of at most this length.
const PIECE_BYTES: usize = 16 << 10;

/// These are the depths of nesting inside the page's array, inside an entry, and inside one of its fields.
const IN_PAGE: usize = 1;
const IN_ENTRY: usize = 2;
const IN_FIELD: usize = 3;

/// `Payloads` says how much of each entry in the delivery log is kept.
#[derive(Clone, Copy, PartialEq)]
pub enum Payloads {
    /// Long values are replaced by placeholders, so an entry takes little memory whatever was delivered.
    Abridged,
    Whole,
}

/// An `OpenValue` is a field or a member whose end has yet to arrive.
struct OpenValue {
    /// This is the value's position in the entry's buffer.
    start: usize,
    /// This is the value's first byte, which tells its type. It is set once the value is being left out.
    left_out_as: Option<u8>,
    has_redaction: bool,
}

impl OpenValue {
    fn at(start: usize) -> Self {
        Self { start, left_out_as: None, has_redaction: false }
    }

    /// Removes what has arrived of the value from `entry`, but for an end that could be the start of [`REDACTED`].
    fn leave_out(&mut self, entry: &mut Vec<u8>) {
        let value = &entry[self.start..];
        self.left_out_as = self.left_out_as.or(value.trim_ascii_start().first().copied());
        self.has_redaction = self.has_redaction || memmem::find(value, REDACTED.as_bytes()).is_some();
        let end = entry.len().saturating_sub(REDACTED.len()).max(self.start);
        entry.drain(self.start..end);
    }

    fn close(mut self, entry: &mut Vec<u8>) {
        let Some(first_byte) = self.left_out_as else { return };
        self.leave_out(entry);
        entry.truncate(self.start);
        let name = format!(r#""left out at {}""#, self.start);
        let content = if self.has_redaction { REDACTED } else { "null" };
        let placeholder = match first_byte {
            b'{' => format!("{{{name}:{content}}}"),
            b'[' => format!("[{name},{content}]"),
            _ => name,
        };
        entry.extend_from_slice(placeholder.as_bytes());
    }
}

pub(super) struct LogScanner {
    payloads: Payloads,
    punctuation: Punctuation,
    depth: usize,
    has_ended: bool,
    /// This holds what is kept of the current entry.
    entry: Vec<u8>,
    bytes_since_last_entry: usize,
    field: Option<OpenValue>,
    member: Option<OpenValue>,
}

impl LogScanner {
    pub fn new(payloads: Payloads) -> Self {
        Self {
            payloads,
            punctuation: Punctuation::default(),
            depth: 0,
            has_ended: false,
            entry: Vec::new(),
            bytes_since_last_entry: 0,
            field: None,
            member: None,
        }
    }

    /// Tells whether the page's array has been closed.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Consumes `input` up to the end of the next entry, and returns that entry's JSON. Returns `None` if all of
    /// `input` is consumed first.
    pub fn next_entry(&mut self, input: &mut &[u8]) -> Result<Option<Vec<u8>>, GitLabError> {
        while !input.is_empty() {
            let piece = &input[..input.len().min(PIECE_BYTES)];
            let boundary = self.find_boundary(piece);
            let consumed = boundary.map_or(piece.len(), |at| at + 1);
            *input = &input[consumed..];
            self.bytes_since_last_entry += consumed;
            self.keep(&piece[..boundary.unwrap_or(consumed)])?;
            let Some(at) = boundary else { continue };
            if self.depth < IN_ENTRY {
                self.pass_between_entries(piece[at])?;
                continue;
            }
            self.pass_in_entry(piece[at])?;
            if self.depth == IN_PAGE {
                self.bytes_since_last_entry = 0;
                return Ok(Some(std::mem::take(&mut self.entry)));
            }
        }
        Ok(None)
    }

    /// Returns the position of the next punctuation that is not inside a member.
    fn find_boundary(&mut self, piece: &[u8]) -> Option<usize> {
        let mut at = self.punctuation.find(piece, 0)?;
        while self.depth > IN_FIELD {
            self.follow_nesting(piece[at]);
            at = self.punctuation.find(piece, at + 1)?;
        }
        Some(at)
    }

    fn follow_nesting(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth -= 1,
            _ => {}
        }
    }

    fn pass_between_entries(&mut self, byte: u8) -> Result<(), GitLabError> {
        match (self.depth, byte) {
            (0, b'[') if !self.has_ended => {}
            (IN_PAGE, b',') => {}
            (IN_PAGE, b'{') => self.entry.push(byte),
            (IN_PAGE, b']') => self.has_ended = true,
            _ => return Err(GitLabError::unexpected_reply()),
        }
        self.follow_nesting(byte);
        Ok(())
    }

    fn pass_in_entry(&mut self, byte: u8) -> Result<(), GitLabError> {
        if matches!(byte, b',' | b'}' | b']') {
            let ended = if self.depth == IN_ENTRY { self.field.take() } else { self.member.take() };
            if let Some(value) = ended {
                value.close(&mut self.entry);
            }
        }
        self.keep(&[byte])?;
        if byte == b':' && self.payloads == Payloads::Abridged {
            let value = Some(OpenValue::at(self.entry.len()));
            if self.depth == IN_ENTRY {
                self.field = value;
            } else if self.field.as_ref().is_some_and(|field| field.left_out_as.is_none()) {
                self.member = value;
            }
        }
        self.follow_nesting(byte);
        Ok(())
    }

    /// Adds `bytes` to the current entry, and leaves out the value that they make too long.
    fn keep(&mut self, bytes: &[u8]) -> Result<(), GitLabError> {
        let too_large = || GitLabError::TooLarge("an entry in the delivery log is too large".into());
        if self.bytes_since_last_entry > MAX_ENTRY_BYTES {
            return Err(too_large());
        }
        if self.depth < IN_ENTRY {
            return if bytes.trim_ascii().is_empty() { Ok(()) } else { Err(GitLabError::unexpected_reply()) };
        }
        self.entry.extend_from_slice(bytes);
        let (value, limit) = match &mut self.member {
            Some(member) => (Some(member), MAX_MEMBER_BYTES),
            None => (self.field.as_mut(), MAX_FIELD_BYTES),
        };
        if let Some(value) = value
            && self.entry.len() - value.start > limit
        {
            value.leave_out(&mut self.entry);
        }
        if self.payloads == Payloads::Abridged && self.entry.len() > MAX_ABRIDGED_ENTRY_BYTES {
            return Err(too_large());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn scan(page: &str, payloads: Payloads, chunk_bytes: usize) -> Result<Vec<Value>, GitLabError> {
        let mut scanner = LogScanner::new(payloads);
        let mut entries = Vec::new();
        for mut chunk in page.as_bytes().chunks(chunk_bytes) {
            while let Some(entry) = scanner.next_entry(&mut chunk)? {
                entries.push(serde_json::from_slice(&entry).map_err(|_| GitLabError::unexpected_reply())?);
            }
        }
        if scanner.has_ended() { Ok(entries) } else { Err(GitLabError::unexpected_reply()) }
    }

    #[test]
    fn long_values_become_placeholders_wherever_the_chunks_end() {
        let long = "\"]}\\".repeat(MAX_MEMBER_BYTES / 4);
        let wide = Value::from_iter((0..MAX_FIELD_BYTES / 8).map(|key| (key.to_string(), json!([key]))));
        let payload = json!({"a": long, "b": [long, "[REDACTED]", long], "c": {"d": long}, "ref": {"e": ["main"]}});
        let page = json!([{"id": 2, "request_data": payload, "z": 1}, {"id": 1, "request_data": wide, "z": 1}]);
        let whole = scan(&page.to_string(), Payloads::Abridged, usize::MAX).unwrap();
        assert!(json!(whole).to_string().len() < 300);
        let kept = &whole[0]["request_data"];
        assert!(kept["a"].is_string() && kept["c"].is_object() && whole[1]["request_data"].is_object());
        assert_eq!(kept["b"][1], "[REDACTED]");
        assert_eq!(kept["ref"], payload["ref"]);
        assert!(whole.iter().all(|entry| entry["z"] == 1));
        for chunk_bytes in [1, 7, 5000] {
            assert_eq!(scan(&page.to_string(), Payloads::Abridged, chunk_bytes).unwrap(), whole);
        }
        assert_eq!(json!(scan(&page.to_string(), Payloads::Whole, 5000).unwrap()), page);
    }

    #[test]
    fn what_is_no_list_of_entries_is_refused() {
        for page in ["", "<html>", "{}", "[1]", "[[]]", r#"["a"]"#, "[{}", "[][]", "]", r#"[{"a":]]"#] {
            assert_eq!(scan(page, Payloads::Abridged, 3), Err(GitLabError::unexpected_reply()), "{page}");
        }
        let endless_key = format!(r#"[{{"{}"#, "k".repeat(MAX_ABRIDGED_ENTRY_BYTES));
        assert!(matches!(scan(&endless_key, Payloads::Abridged, 5000), Err(GitLabError::TooLarge(_))));
    }

    fn values() -> impl Strategy<Value = Value> {
        let text = r#"[a\\"\[\]{},:é]{0,6}"#;
        prop_oneof![Just(Value::Null), text.prop_map(Value::from)].prop_recursive(5, 40, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #[test]
        fn short_entries_come_out_as_they_went_in(payloads in prop::collection::vec(values(), 0..4), chunk in 1..40_usize) {
            let page = Vec::from_iter(payloads.into_iter().map(|payload| json!({"request_data": payload})));
            prop_assert_eq!(scan(&format!("{:#}", json!(page)), Payloads::Abridged, chunk).unwrap(), page);
        }

        #[test]
        fn no_input_panics(page in r#"\[\{[a\\"\[\]{},: ]{0,30}"#, chunk in 1..10_usize) {
            let _ = scan(&page, Payloads::Abridged, chunk);
        }
    }
}
