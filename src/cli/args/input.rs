//! Declares the flags that name manifest files and secret values, and reads both. `-f` and `-n` work as in kubectl.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::api::KeyRef;
use crate::cli::output::{self, Format};
use crate::engine::OwnerId;
use crate::manifest::{self, MAX_ERRORS, ManifestError, Manifests};
use crate::utf_decoding;

#[derive(clap::Args)]
pub struct InputArgs {
    /// Manifest files, directories of them, or - for stdin; repeatable
    #[arg(short, long = "filename", value_name = "PATH", required = true, num_args = 1..)]
    files: Vec<PathBuf>,

    /// The namespace for documents that do not specify one
    #[arg(short, long, value_name = "NAME", default_value = "default", value_parser = namespace)]
    namespace: String,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,
}

/// `WorkArgs` holds the flags of the commands that work on the hooks of the manifests: `plan`, `apply` and `delete`.
#[derive(clap::Args)]
pub struct WorkArgs {
    /// Names the hooks' owner in each hook's description; give an operator's ID to see the hooks that it owns
    #[arg(long, env = "GLHOOK_OWNER_ID", value_name = "ID", default_value = "cli")]
    pub owner_id: OwnerId,

    /// How many hooks are worked on at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub concurrency: u16,
}

#[derive(clap::Args)]
pub struct SecretArgs {
    /// Read the value of a Secret's key from an environment variable; repeatable
    #[arg(long, value_name = "SECRET/KEY=VARIABLE")]
    secret_env: Vec<String>,

    /// Read the value of a Secret's key from a file; repeatable
    #[arg(long, value_name = "SECRET/KEY=PATH")]
    secret_file: Vec<String>,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if (1..=63).contains(&text.len()) && text.bytes().all(is_allowed) {
        Ok(text.into())
    } else {
        Err("must be 1 to 63 lower-case letters, digits or hyphens")
    }
}

/// `InvalidInput` lists the errors in the manifests. A command returns it before it has written anything to GitLab.
#[derive(Debug, thiserror::Error)]
pub struct InvalidInput(pub Vec<ManifestError>);

impl InvalidInput {
    /// Returns an `InvalidInput` error unless `errors` is empty. An error that is repeated in a row is kept once.
    pub fn fail_if_any(mut errors: Vec<ManifestError>) -> Result<()> {
        errors.dedup();
        if errors.is_empty() { Ok(()) } else { Err(Self(errors).into()) }
    }
}

impl fmt::Display for InvalidInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Reading stops at a maximum number of errors, so the input may have more than were counted.
        let at_least = if self.0.len() >= MAX_ERRORS { "at least " } else { "" };
        write!(f, "{at_least}{} in the input; nothing was written", output::counted(self.0.len(), "error"))
    }
}

impl InputArgs {
    /// Reads the manifests, and warns of each skipped file or document that may have been meant for glhook.
    pub fn read(&self) -> Result<Manifests> {
        let manifests = manifest::read(&self.files, &self.namespace).map_err(InvalidInput)?;
        for skipped in &manifests.warnings {
            output::warning(&skipped.to_string());
        }
        Ok(manifests)
    }

    /// Reads the manifests, and fails if they have no webhook and no Set, since the command would have nothing to do.
    pub fn read_hooks(&self) -> Result<Manifests> {
        let manifests = self.read()?;
        let has_hooks = !manifests.webhooks.is_empty() || !manifests.sets.is_empty();
        ensure!(has_hooks, "the input has no ProjectWebhook, GroupWebhook, SystemWebhook or ProjectWebhookSet");
        Ok(manifests)
    }
}

/// `SecretSource` says whether a secret value is supplied by `--secret-env` or by `--secret-file`.
#[derive(Clone, Copy)]
enum SecretSource {
    Variable,
    File,
}

impl SecretSource {
    fn flag(self) -> &'static str {
        match self {
            Self::Variable => "--secret-env",
            Self::File => "--secret-file",
        }
    }

    fn value_name(self) -> &'static str {
        match self {
            Self::Variable => "VARIABLE",
            Self::File => "PATH",
        }
    }
}

impl SecretArgs {
    /// Reads the values that `--secret-env` and `--secret-file` name, and adds them to the Secrets of `manifests`.
    ///
    /// An error must not repeat what follows the `=` of a flag. If the user wrote `$VARIABLE` there by mistake, the
    /// shell has replaced it with the secret itself.
    pub fn add_to(&self, manifests: &mut Manifests) -> Result<()> {
        let from_variables = self.secret_env.iter().map(|text| (SecretSource::Variable, text));
        let from_files = self.secret_file.iter().map(|text| (SecretSource::File, text));
        let mut given = Vec::new();
        for (source, text) in from_variables.chain(from_files) {
            let flag = source.flag();
            let (reference, name) =
                parse_secret_flag(text).with_context(|| format!("{flag} takes SECRET/KEY={}", source.value_name()))?;
            let label = format!("{flag} {}/{}", reference.name, reference.key);
            ensure!(!given.contains(&reference), "{label}: that key is given twice");
            let value = match source {
                SecretSource::Variable => {
                    utf_decoding::variable(name)?.context("no such variable is set; give its name, with no $")
                }
                SecretSource::File if !Path::new(name).exists() => Err(anyhow::anyhow!("there is no such file")),
                SecretSource::File => utf_decoding::file(name.as_ref()),
            };
            let value = value.context(label.clone())?;
            manifests.secrets.set_override(reference.clone(), value.into());
            if !manifests.refers_to(&reference) {
                output::warning(&format!("{label}: nothing in the input refers to that key"));
            }
            given.push(reference);
        }
        Ok(())
    }
}

/// Splits `SECRET/KEY=NAME` into the key of a Secret and the name of the variable or file that holds its value.
fn parse_secret_flag(text: &str) -> Option<(KeyRef, &str)> {
    let (reference, name) = text.split_once('=')?;
    let (secret, key) = reference.split_once('/')?;
    if name.is_empty() || secret.is_empty() || key.is_empty() || key.contains('/') {
        return None;
    }
    Some((KeyRef { name: secret.into(), key: key.into() }, name))
}
