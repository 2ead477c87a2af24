//! Manifests in files: read as kubectl and the API server would read them, and written so that they will.
//!
//! ```text
//! input --> parse (yaml, json) --> Node --> reader --> schema, rules --> Manifests
//! ```

mod contents;
mod hints;
mod input;
mod json;
mod node;
mod parse;
mod reader;
mod rules;
mod scalar;
mod schema;
mod secrets;
mod write;
mod yaml;

pub use self::contents::{ManifestError, Manifests, Resource};
pub use self::reader::{MAX_FAULTS, read};
pub use self::schema::Validator;
pub use self::secrets::ValueError;
pub use self::write::to_yaml;
