//! This module reads manifest files for the command line, with the results that kubectl and the API server would give,
//! and with a file and line in each error. It also writes YAML that kubectl reads back unchanged.
//!
//! Input passes through these files in order:
//!
//! | File | Job |
//! |---|---|
//! | `files` | Finds the files and decodes their text |
//! | `parse` | Turns the text into a `syntax_tree` for each document, with `yaml_parser` or `json_parser` |
//! | `document_loader` | Picks out the documents that concern glhook, and collects them in [`Manifests`] |
//! | `validator` | Applies the defaults, the schema and the `cel_rules` of the CRD to each glhook resource |

mod cel_rules;
mod document_loader;
mod error;
mod error_hints;
mod files;
mod json_parser;
mod manifests;
mod parse;
mod secrets;
mod syntax_tree;
mod validator;
mod yaml_parser;
mod yaml_scalar;
mod yaml_writer;

pub use self::document_loader::{MAX_ERRORS, read};
pub use self::error::ManifestError;
pub use self::manifests::{Manifests, Resource};
pub use self::secrets::ValueError;
pub use self::validator::Validator;
pub use self::yaml_writer::to_yaml;
