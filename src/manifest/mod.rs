//! Manifests in files: read as kubectl and the API server would read them, and written so that they will.
//!
//! ```text
//! files --> parse (yaml_parser, json_parser) --> Node --> reader --> validator, cel_rules --> Manifests
//! ```

mod cel_rules;
mod error;
mod error_hints;
mod files;
mod json_parser;
mod manifests;
mod parse;
mod reader;
mod secrets;
mod syntax_tree;
mod validator;
mod yaml_parser;
mod yaml_scalar;
mod yaml_writer;

pub use self::error::ManifestError;
pub use self::manifests::{Manifests, Resource};
pub use self::reader::{MAX_FAULTS, read};
pub use self::secrets::ValueError;
pub use self::validator::Validator;
pub use self::yaml_writer::to_yaml;
