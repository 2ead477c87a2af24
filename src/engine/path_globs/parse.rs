//! Splits a glob into tokens, and finds what any path that it matches must have.

use std::iter::Peekable;
use std::str::Chars;

/// The CRDs allow 1,024 characters, each of which takes up to four bytes.
const MAX_BYTES: usize = 4096;
const MAX_NESTING: usize = 100;

/// A `Token` matches some bytes of a path that is in lower case.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Token {
    /// A literal byte, in lower case. It is a slash only if the glob has escaped that.
    Byte(u8),
    Slash,
    /// `[a-z]`, `[!a-z]` or `?` matches one byte, which is never a slash.
    Class {
        is_negated: bool,
        ranges: Vec<(u8, u8)>,
    },
    /// `*` matches any text within one segment.
    Star,
    /// `**/` matches nothing, or any text that ends in a slash.
    Groups,
    /// `**` after a slash, at the end of the glob or of an alternative, matches any text.
    AnyText,
    /// `{a,b}` matches what any of its alternatives matches.
    Either(Vec<Vec<Token>>),
}

/// Returns the tokens of a glob, or what is wrong with it.
pub fn parse(pattern: &str) -> Result<Vec<Token>, String> {
    if pattern.len() > MAX_BYTES {
        return Err("it is too long".into());
    }
    let mut parser = Parser { rest: pattern.chars().peekable(), previous: None };
    let (tokens, _) = parser.sequence(0)?;
    Ok(if tokens == [Token::Groups] { vec![Token::AnyText] } else { tokens })
}

struct Parser<'a> {
    rest: Peekable<Chars<'a>>,
    previous: Option<char>,
}

impl Parser<'_> {
    fn next(&mut self) -> Option<char> {
        self.previous = self.rest.next();
        self.previous
    }

    /// Reads tokens up to the end of the glob, or inside `depth` braces up to the end of an alternative. Returns them
    /// with the character that ended them.
    fn sequence(&mut self, depth: usize) -> Result<(Vec<Token>, Option<char>), String> {
        let mut tokens = Vec::new();
        loop {
            let previous = self.previous;
            match self.next() {
                None => return Ok((tokens, None)),
                end @ Some(',' | '}') if depth > 0 => return Ok((tokens, end)),
                Some('}') => return Err("unopened alternate group; missing '{'".into()),
                Some('{') => match self.alternatives(depth + 1)? {
                    alternatives if is_same_as_star(&alternatives) => push_star(&mut tokens),
                    alternatives => tokens.push(Token::Either(alternatives)),
                },
                Some('[') => tokens.push(self.class()?),
                Some('?') => tokens.push(Token::Class { is_negated: true, ranges: Vec::new() }),
                Some('/') => tokens.push(Token::Slash),
                Some('*') if self.rest.peek() == Some(&'*') => self.double_star(&mut tokens, previous, depth),
                Some('*') => push_star(&mut tokens),
                Some('\\') => push_literal(&mut tokens, self.next().ok_or("dangling '\\'")?),
                Some(literal) => push_literal(&mut tokens, literal),
            }
        }
    }

    /// Reads what follows a `{`. An alternative that is empty is left out, so `a{b,}` does not match `a`.
    fn alternatives(&mut self, depth: usize) -> Result<Vec<Vec<Token>>, String> {
        if depth > MAX_NESTING {
            return Err("too many nested alternate groups".into());
        }
        let mut alternatives = Vec::new();
        loop {
            let (tokens, end) = self.sequence(depth)?;
            let is_empty = tokens.iter().all(|token| matches!(token, Token::Either(inner) if inner.is_empty()));
            if !is_empty {
                alternatives.push(tokens);
            }
            match end {
                Some(',') => {}
                Some(_) => return Ok(alternatives),
                None => return Err("unclosed alternate group; missing '}'".into()),
            }
        }
    }

    /// Reads the second star of `**`, which follows the character `previous`. Two stars cross segments only if they are
    /// a whole segment. Anywhere else they are the same as one.
    fn double_star(&mut self, tokens: &mut Vec<Token>, previous: Option<char>, depth: usize) {
        self.next();
        let following = self.rest.peek().copied();
        if tokens.is_empty() {
            if matches!(following, None | Some('/')) {
                self.next();
                tokens.push(Token::Groups);
            } else {
                tokens.push(Token::Star);
            }
            return;
        }
        let begins_segment = previous == Some('/') || (depth > 0 && matches!(previous, Some(',' | '{')));
        let token = match following {
            Some('/') if begins_segment => {
                self.next();
                Token::Groups
            }
            None if begins_segment => Token::AnyText,
            Some(',' | '}') if begins_segment && depth > 0 => Token::AnyText,
            _ => return push_star(tokens),
        };
        match tokens.as_mut_slice() {
            [Token::Groups] => {}
            [.., last @ Token::Groups] => *last = token,
            // `globset` takes an escaped comma or brace before the stars for a slash.
            [.., last @ Token::Byte(b',' | b'{')] => {
                *last = Token::Slash;
                tokens.push(token);
            }
            _ => tokens.push(token),
        }
    }

    /// Reads what follows a `[`.
    fn class(&mut self) -> Result<Token, String> {
        let is_negated = self.rest.next_if(|next| matches!(next, '!' | '^')).is_some();
        let mut ranges: Vec<(char, char)> = Vec::new();
        let mut is_in_range = false;
        loop {
            let next = self.next().ok_or("unclosed character class; missing ']'")?;
            match (next, ranges.last_mut()) {
                (']', Some(_)) => break,
                (_, Some((start, end))) if is_in_range => {
                    if next < *start {
                        return Err(format!("invalid range; '{start}' > '{next}'"));
                    }
                    *end = next;
                    is_in_range = false;
                }
                ('-', Some(_)) => is_in_range = true,
                _ => ranges.push((next, next)),
            }
        }
        if is_in_range {
            ranges.push(('-', '-'));
        }
        Ok(Token::Class { is_negated, ranges: byte_ranges(&ranges) })
    }
}

/// Tells whether one of `alternatives` is `*`, and the others match nothing more than that.
fn is_same_as_star(alternatives: &[Vec<Token>]) -> bool {
    let is_within_segment = |token: &Token| match token {
        Token::Byte(byte) => *byte != b'/',
        Token::Class { .. } | Token::Star => true,
        Token::Slash | Token::Groups | Token::AnyText | Token::Either(_) => false,
    };
    alternatives.iter().any(|tokens| *tokens == [Token::Star]) && alternatives.iter().flatten().all(is_within_segment)
}

fn push_star(tokens: &mut Vec<Token>) {
    if tokens.last() != Some(&Token::Star) {
        tokens.push(Token::Star);
    }
}

fn push_literal(tokens: &mut Vec<Token>, literal: char) {
    tokens.extend(literal.to_ascii_lowercase().encode_utf8(&mut [0; 4]).bytes().map(Token::Byte));
}

/// Returns the bytes that a class matches in a path that is in lower case. A class matches one byte and not one
/// character, so a character outside ASCII stands for each of its bytes.
fn byte_ranges(ranges: &[(char, char)]) -> Vec<(u8, u8)> {
    let mut bytes = Vec::new();
    for (start, end) in ranges {
        let mut buffers = [[0; 4]; 2];
        let [start_buffer, end_buffer] = &mut buffers;
        let start = start.encode_utf8(start_buffer).as_bytes();
        let end = end.encode_utf8(end_buffer).as_bytes();
        bytes.extend(start.iter().chain(end).map(|byte| (*byte, *byte)));
        let (low, high) = if start == end { (start[0], start[0]) } else { (start[start.len() - 1], end[0]) };
        bytes.push((low, high));
        if low <= b'Z' && high >= b'A' {
            bytes.push((low.max(b'A').to_ascii_lowercase(), high.min(b'Z').to_ascii_lowercase()));
        }
    }
    bytes.sort_unstable();
    bytes.dedup_by(|(low, high), (_, earlier_high)| {
        let overlaps = *low <= earlier_high.saturating_add(1);
        if overlaps {
            *earlier_high = (*earlier_high).max(*high);
        }
        overlaps
    });
    bytes
}

/// Returns a set with a bit for each of `bytes` in lower case. All bytes outside ASCII share one bit.
fn byte_set(bytes: impl IntoIterator<Item = u8>) -> u128 {
    bytes.into_iter().fold(0, |set, byte| set | 1 << byte.to_ascii_lowercase().min(127))
}

/// `Requirements` holds what every path that a glob matches has, so that most other paths are ruled out at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requirements {
    min_length: usize,
    /// The path has every byte in this [`byte_set`].
    bytes: u128,
    /// Unless the path is empty, its last byte is in this [`byte_set`].
    last_bytes: u128,
}

impl Requirements {
    pub fn of(tokens: &[Token]) -> Self {
        tokens.iter().map(Self::of_token).fold(Self::default(), Self::followed_by)
    }

    fn of_token(token: &Token) -> Self {
        let one_of = |last_bytes| Self { min_length: 1, bytes: 0, last_bytes };
        match token {
            Token::Byte(byte) => Self { bytes: byte_set([*byte]), ..one_of(byte_set([*byte])) },
            Token::Slash => one_of(byte_set(*b"/")),
            Token::Class { .. } => one_of(u128::MAX),
            Token::Groups => Self { last_bytes: byte_set(*b"/"), ..Self::default() },
            Token::Star | Token::AnyText => Self { last_bytes: u128::MAX, ..Self::default() },
            Token::Either(alternatives) => {
                alternatives.iter().map(|tokens| Self::of(tokens)).reduce(Self::or).unwrap_or_default()
            }
        }
    }

    fn followed_by(self, next: Self) -> Self {
        Self {
            min_length: self.min_length + next.min_length,
            bytes: self.bytes | next.bytes,
            last_bytes: if next.min_length > 0 { next.last_bytes } else { self.last_bytes | next.last_bytes },
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            min_length: self.min_length.min(other.min_length),
            bytes: self.bytes & other.bytes,
            last_bytes: self.last_bytes | other.last_bytes,
        }
    }

    /// Returns a test of whether `path` meets a glob's requirements.
    pub fn test_for(path: &str) -> impl Fn(&Self) -> bool {
        let bytes = byte_set(path.bytes());
        let last_byte = byte_set(path.bytes().next_back());
        move |required| {
            path.len() >= required.min_length && required.bytes & !bytes == 0 && last_byte & !required.last_bytes == 0
        }
    }
}
