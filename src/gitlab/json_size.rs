//! Finds the punctuation in JSON without parsing it, and estimates from that how much memory parsing would take.
//!
//! A limit on a body's length is not enough, because the eight bytes of `{"a":0},` become some 700 in a
//! `serde_json::Value`.

use memchr::{memchr_iter, memchr2};

/// These are the bytes that `serde_json::Value` allocates at most for one more item, one array and one object.
const COSTS: [(u8, usize); 3] = [(b',', 64), (b'[', 128), (b'{', 640)];

/// `Punctuation` finds the brackets, braces, commas and colons that are outside strings, in JSON that may arrive in
/// pieces.
#[derive(Default)]
pub(super) struct Punctuation {
    is_in_string: bool,
    is_escaped: bool,
}

impl Punctuation {
    /// Returns the position of the next such byte at or after `at`. Each call must go on after the byte that the last
    /// one found, or with the next piece if it found none.
    pub fn find(&mut self, json: &[u8], mut at: usize) -> Option<usize> {
        while at < json.len() {
            if self.is_escaped {
                self.is_escaped = false;
            } else if self.is_in_string {
                at += memchr2(b'"', b'\\', &json[at..])?;
                self.is_escaped = json[at] == b'\\';
                self.is_in_string = self.is_escaped;
            } else {
                match json[at] {
                    b'"' => self.is_in_string = true,
                    b'{' | b'}' | b'[' | b']' | b',' | b':' => return Some(at),
                    _ => {}
                }
            }
            at += 1;
        }
        None
    }
}

/// Estimates how many bytes `json` takes once it is parsed.
pub(super) fn parsed_size(json: &[u8]) -> usize {
    let mut punctuation = Punctuation::default();
    let mut size = json.len();
    let mut next = 0;
    while let Some(at) = punctuation.find(json, next) {
        size += COSTS.iter().find(|(byte, _)| *byte == json[at]).map_or(0, |(_, cost)| *cost);
        next = at + 1;
    }
    size
}

/// Tells whether `json` would take more than `limit` bytes once it is parsed.
pub fn is_parsed_size_over(json: &[u8], limit: usize) -> bool {
    // Counting without regard to strings is much faster, and can only come out too high.
    let costs = COSTS.iter().map(|(byte, cost)| memchr_iter(*byte, json).count() * cost);
    let upper_bound = json.len() + costs.sum::<usize>();
    upper_bound > limit && parsed_size(json) > limit
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_punctuation_outside_strings_adds_to_the_size() {
        for (json, added) in [(r#""{[,\"{""#, 0), (r#"["\\",{}]"#, 128 + 64 + 640), ("[0,0]", 128 + 64)] {
            let size = json.len() + added;
            assert!(is_parsed_size_over(json.as_bytes(), size - 1), "{json}");
            assert!(!is_parsed_size_over(json.as_bytes(), size), "{json}");
        }
    }
}
