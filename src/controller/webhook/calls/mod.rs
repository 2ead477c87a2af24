//! The calls of a pass: `reconcile` leads to `converge` and `withdraw`, and `reconciliation` is what they share.

mod converge;
mod journal;
mod pass;
mod reconcile;
mod situation;
mod spare;
mod withdraw;

pub use self::pass::Reconciler;
