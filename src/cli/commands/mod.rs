//! A file or folder for each command.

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
