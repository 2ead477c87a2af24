//! Sets of positions in a path, as the bits of a number. Position 0 is before the first byte.

/// `Positions` is an unsigned number with a bit for each position in one path.
pub trait Positions: Clone {
    /// Returns the empty set for a path of `length` bytes.
    fn none(length: usize) -> Self;
    fn insert(&mut self, position: usize);
    fn is_empty(&self) -> bool;
    fn and(&self, other: &Self) -> Self;
    fn or(&self, other: &Self) -> Self;
    fn xor(&self, other: &Self) -> Self;
    /// Adds two sets as numbers.
    fn plus(&self, other: &Self) -> Self;

    /// Returns the positions that are reached by passing one byte, where `passable` has the positions of the bytes that
    /// may be passed.
    fn past_one(&self, passable: &Self) -> Self {
        let before = self.and(passable);
        before.plus(&before)
    }

    /// Returns the positions that are reached by passing any number of bytes. The carry of the addition runs through
    /// each stretch of passable bytes.
    fn past_any(&self, passable: &Self) -> Self {
        self.and(passable).plus(passable).xor(passable).or(self)
    }
}

/// Nearly every path is short enough for one machine number.
impl Positions for u128 {
    fn none(_: usize) -> Self {
        0
    }

    fn insert(&mut self, position: usize) {
        *self |= 1 << position;
    }

    fn is_empty(&self) -> bool {
        *self == 0
    }

    fn and(&self, other: &Self) -> Self {
        *self & *other
    }

    fn or(&self, other: &Self) -> Self {
        *self | *other
    }

    fn xor(&self, other: &Self) -> Self {
        *self ^ *other
    }

    fn plus(&self, other: &Self) -> Self {
        self.wrapping_add(*other)
    }
}

/// A `Wide` holds the positions in a path of any length, with the lowest word first.
#[derive(Clone)]
pub struct Wide(Vec<u64>);

impl Wide {
    fn combine(&self, other: &Self, mut words: impl FnMut(u64, u64) -> u64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| words(*own, *other)).collect())
    }
}

impl Positions for Wide {
    fn none(length: usize) -> Self {
        Self(vec![0; length / 64 + 1])
    }

    fn insert(&mut self, position: usize) {
        self.0[position / 64] |= 1 << (position % 64);
    }

    fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    fn and(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own & other)
    }

    fn or(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own | other)
    }

    fn xor(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own ^ other)
    }

    fn plus(&self, other: &Self) -> Self {
        let mut carry = false;
        self.combine(other, |own, other| {
            let (sum, overflows) = own.carrying_add(other, carry);
            carry = overflows;
            sum
        })
    }
}
