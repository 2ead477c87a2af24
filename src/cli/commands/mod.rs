//! Each command has a file or folder here, with its flags and a `run` function that returns its exit code.
//!
//! The doc comments on a command's `Args` and on its fields are the text of `--help`.

pub mod apply;
pub mod crds;
pub mod delete;
pub mod doctor;
pub mod events;
pub mod import;
pub mod list;
pub mod plan;
pub mod resend;
pub mod test;
pub mod validate;
