//! Runs a glob on a path. Each step takes all the positions in the path that the steps before it can reach, and gives
//! those that it can reach in turn. So no step is taken twice, and nothing backtracks.
//!
//! The release build optimises for size, so the functions of the inner loop are inlined by hand, which halves its time.

use super::parse::Token;
use super::positions::Positions;

/// This byte is in no UTF-8 text.
const PADDING: u8 = 0xFF;

/// A `Step` is a [`Token`] in four bytes. A number is the count of the steps that follow and belong to this one.
#[derive(Clone, Copy, Debug)]
enum Step {
    /// Up to three literal bytes, and then [`PADDING`].
    Bytes([u8; 3]),
    Slash,
    Class {
        is_negated: bool,
        ranges: u16,
    },
    Range(u8, u8),
    Star,
    Groups,
    AnyText,
    Either(u16),
    Alternative(u16),
}

#[derive(Clone, Debug)]
pub struct Program(Box<[Step]>);

impl Program {
    pub fn new(tokens: &[Token]) -> Self {
        let mut steps = Vec::new();
        push_sequence(&mut steps, tokens);
        Self(steps.into())
    }

    pub fn matches<P: Positions>(&self, path: &IndexedPath<P>) -> bool {
        path.is_at_end(&path.run(&self.0, path.start.clone()))
    }

    /// Tells whether the glob matches `path`, either whole or cut short at one of its slashes outside braces.
    pub fn could_match_within<P: Positions>(&self, path: &IndexedPath<P>) -> bool {
        let mut reached = path.start.clone();
        let mut steps = &*self.0;
        while !steps.is_empty() && !reached.is_empty() {
            match steps[0] {
                Step::Slash if path.is_at_end(&reached) => return true,
                // Cut at the slash of this `**/`, the glob ends in `**`.
                Step::Groups => return true,
                _ => reached = path.step(&mut steps, &reached),
            }
        }
        path.is_at_end(&reached)
    }
}

fn push_sequence(steps: &mut Vec<Step>, tokens: &[Token]) {
    let is_literal = |token: &Token| matches!(token, Token::Byte(_));
    for chunk in tokens.chunk_by(|one, next| is_literal(one) && is_literal(next)).flat_map(|run| run.chunks(3)) {
        match &chunk[0] {
            Token::Byte(_) => steps.push(Step::Bytes([0, 1, 2].map(|index| match chunk.get(index) {
                Some(Token::Byte(byte)) => *byte,
                _ => PADDING,
            }))),
            Token::Slash => steps.push(Step::Slash),
            Token::Star => steps.push(Step::Star),
            Token::Groups => steps.push(Step::Groups),
            Token::AnyText => steps.push(Step::AnyText),
            Token::Class { is_negated, ranges } => {
                steps.push(Step::Class { is_negated: *is_negated, ranges: count(ranges.len()) });
                steps.extend(ranges.iter().map(|(low, high)| Step::Range(*low, *high)));
            }
            Token::Either(alternatives) if alternatives.is_empty() => {}
            Token::Either(alternatives) => {
                let mut sorted = Vec::from_iter(alternatives.iter().map(Vec::as_slice));
                sorted.sort_unstable();
                sorted.dedup();
                push_either(steps, &sorted);
            }
        }
    }
}

/// Adds the steps for `alternatives`, which are sorted and distinct. Those that begin alike share the steps for that, so
/// `{ab,ac}` becomes `{a{b,c}}`, and a path that fails there is not tried on each of them.
fn push_either(steps: &mut Vec<Step>, alternatives: &[&[Token]]) {
    push_counted(steps, Step::Either, |steps| {
        for alike in alternatives.chunk_by(|one, next| one.first() == next.first()) {
            push_counted(steps, Step::Alternative, |steps| match alike {
                [first, .., last] => {
                    let shared = first.iter().zip(*last).take_while(|(one, other)| one == other).count();
                    push_sequence(steps, &first[..shared]);
                    push_either(steps, &Vec::from_iter(alike.iter().map(|tokens| &tokens[shared..])));
                }
                _ => push_sequence(steps, alike[0]),
            });
        }
    });
}

/// Adds the step that `header` makes from a count, and then the steps that belong to it.
fn push_counted(steps: &mut Vec<Step>, header: fn(u16) -> Step, push_body: impl FnOnce(&mut Vec<Step>)) {
    let position = steps.len();
    steps.push(header(0));
    push_body(steps);
    steps[position] = header(count(steps.len() - position - 1));
}

fn count(steps: usize) -> u16 {
    steps.try_into().expect("a glob has at most 4,096 bytes, and each gives a few steps")
}

/// An `IndexedPath` is a path in lower case, in a form that gives the positions of any range of bytes at once.
pub struct IndexedPath<P> {
    /// The item at each index has the positions of the bytes that are less than that index.
    below: Vec<P>,
    start: P,
    end: P,
    nowhere: P,
    slashes: P,
    not_slashes: P,
}

impl<P: Positions> IndexedPath<P> {
    pub fn new(path: &str) -> Self {
        let nowhere = P::none(path.len());
        let mut below = vec![nowhere.clone(); 257];
        for (position, byte) in path.bytes().enumerate() {
            below[usize::from(byte.to_ascii_lowercase()) + 1].insert(position);
        }
        let slashes = below[usize::from(b'/') + 1].clone();
        for index in 1..below.len() {
            below[index] = below[index].or(&below[index - 1]);
        }
        let [start, end] = [0, path.len()].map(|position| {
            let mut only = nowhere.clone();
            only.insert(position);
            only
        });
        Self { start, end, nowhere, not_slashes: below[256].xor(&slashes), slashes, below }
    }

    #[inline(always)]
    fn between(&self, low: u8, high: u8) -> P {
        self.below[usize::from(high) + 1].xor(&self.below[usize::from(low)])
    }

    fn everywhere(&self) -> &P {
        &self.below[256]
    }

    fn is_at_end(&self, reached: &P) -> bool {
        !reached.and(&self.end).is_empty()
    }

    fn run(&self, mut steps: &[Step], mut reached: P) -> P {
        while !steps.is_empty() && !reached.is_empty() {
            reached = self.step(&mut steps, &reached);
        }
        reached
    }

    /// Takes the first step off `steps`, with those that belong to it, and returns where it leads from `from`.
    #[inline(always)]
    fn step(&self, steps: &mut &[Step], from: &P) -> P {
        let (step, body) = take_step(steps);
        match step {
            Step::Bytes([first, second, third]) => {
                let mut reached = from.past_one(&self.between(first, first));
                for byte in [second, third] {
                    if byte == PADDING || reached.is_empty() {
                        break;
                    }
                    reached = reached.past_one(&self.between(byte, byte));
                }
                reached
            }
            Step::Slash => from.past_one(&self.slashes),
            Step::Star => from.past_any(&self.not_slashes),
            Step::AnyText => from.past_any(self.everywhere()),
            Step::Groups => from.past_any(self.everywhere()).past_one(&self.slashes).or(from),
            Step::Range(low, high) => from.past_one(&self.between(low, high)),
            Step::Class { is_negated, .. } => {
                let from = from.and(&self.not_slashes);
                let listed = self.run_each(body, &from);
                if is_negated { from.plus(&from).xor(&listed) } else { listed }
            }
            Step::Either(_) => self.run_each(body, from),
            Step::Alternative(_) => self.run(body, from.clone()),
        }
    }

    /// Returns where any one of `steps` leads from `from`.
    fn run_each(&self, mut steps: &[Step], from: &P) -> P {
        let mut reached = self.nowhere.clone();
        while !steps.is_empty() {
            reached = reached.or(&self.step(&mut steps, from));
        }
        reached
    }
}

/// Takes the first step off `steps`, which is not empty, and returns it with the steps that belong to it.
#[inline(always)]
fn take_step<'a>(steps: &mut &'a [Step]) -> (Step, &'a [Step]) {
    let step = steps[0];
    let length = match step {
        Step::Class { ranges: length, .. } | Step::Either(length) | Step::Alternative(length) => length,
        Step::Bytes(_) | Step::Slash | Step::Range(..) | Step::Star | Step::Groups | Step::AnyText => 0,
    };
    let (body, rest) = steps[1..].split_at(length.into());
    *steps = rest;
    (step, body)
}

#[cfg(test)]
impl Program {
    pub fn size(&self) -> usize {
        size_of_val(&*self.0)
    }
}
