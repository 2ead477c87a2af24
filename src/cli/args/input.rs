//! The flags that name manifests and secret values, and the refusal of what is wrong in them.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::api::KeyRef;
use crate::cli::output::{self, Format};
use crate::decode;
use crate::engine::OwnerId;
use crate::manifest::{self, MAX_FAULTS, ManifestError, Manifests};

#[derive(clap::Args)]
pub struct InputArgs {
    /// Manifest files, directories of them, or - for stdin; repeatable
    #[arg(short, long = "filename", value_name = "PATH", required = true, num_args = 1..)]
    files: Vec<PathBuf>,

    /// The namespace of documents that name none
    #[arg(short, long, value_name = "NAME", default_value = "default", value_parser = namespace)]
    namespace: String,

    /// Format of stdout
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: Format,
}

/// For the commands that work on the hooks of the input.
#[derive(clap::Args)]
pub struct WorkArgs {
    /// Whose marks to read and write; give an operator's to see what it owns
    #[arg(long, env = "GLHOOK_OWNER_ID", value_name = "ID", default_value = "cli")]
    pub owner_id: OwnerId,

    /// How many hooks are worked on at once
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub concurrency: u16,
}

#[derive(clap::Args)]
pub struct SecretArgs {
    /// Take that key of that Secret from an environment variable; repeatable
    #[arg(long, value_name = "SECRET/KEY=VARIABLE")]
    secret_env: Vec<String>,

    /// Take it from a file; repeatable
    #[arg(long, value_name = "SECRET/KEY=PATH")]
    secret_file: Vec<String>,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    ((1..=63).contains(&text.len()) && text.bytes().all(allowed))
        .then(|| text.into())
        .ok_or("must be 1 to 63 lower-case letters, digits or hyphens")
}

/// Faults in the input. Nothing has been written.
#[derive(Debug, thiserror::Error)]
pub struct InvalidInput(pub Vec<ManifestError>);

impl InvalidInput {
    pub fn fail_if_any(mut errors: Vec<ManifestError>) -> Result<()> {
        errors.dedup();
        if errors.is_empty() { Ok(()) } else { Err(Self(errors).into()) }
    }
}

impl fmt::Display for InvalidInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at_least = if self.0.len() >= MAX_FAULTS { "at least " } else { "" };
        write!(f, "{at_least}{} in the input; nothing was written", output::counted(self.0.len(), "fault"))
    }
}

impl InputArgs {
    pub fn read(&self) -> Result<Manifests> {
        let manifests = manifest::read(&self.files, &self.namespace).map_err(InvalidInput)?;
        manifests.doubts.iter().for_each(|doubt| output::warning(&doubt.to_string()));
        Ok(manifests)
    }

    /// For a command that would have nothing to do without any.
    pub fn read_hooks(&self) -> Result<Manifests> {
        let manifests = self.read()?;
        let has_hooks = !manifests.webhooks.is_empty() || !manifests.sets.is_empty();
        ensure!(has_hooks, "the input has no ProjectWebhook, GroupWebhook, SystemWebhook or ProjectWebhookSet");
        Ok(manifests)
    }
}

impl SecretArgs {
    /// No message repeats what follows the `=`: it is the value itself when somebody has written `$VARIABLE`.
    pub fn add_to(&self, manifests: &mut Manifests) -> Result<()> {
        let mut given = Vec::new();
        let flags = [("--secret-env", "VARIABLE", &self.secret_env), ("--secret-file", "PATH", &self.secret_file)];
        for (flag, noun, text) in
            flags.iter().flat_map(|(flag, noun, texts)| texts.iter().map(move |text| (flag, noun, text)))
        {
            let (reference, source) = split(text).with_context(|| format!("{flag} takes SECRET/KEY={noun}"))?;
            let what = format!("{flag} {}/{}", reference.name, reference.key);
            ensure!(!given.contains(&reference), "{what}: that key is given twice");
            let value = match *noun {
                "VARIABLE" => decode::variable(source)?.context("no such variable is set; give its name, with no $"),
                _ if !Path::new(source).exists() => Err(anyhow::anyhow!("there is no such file")),
                _ => decode::file(source.as_ref()),
            };
            manifests.secrets.give(reference.clone(), value.context(what.clone())?.into());
            if !manifests.refers_to(&reference) {
                output::warning(&format!("{what}: nothing in the input refers to that key"));
            }
            given.push(reference);
        }
        Ok(())
    }
}

fn split(text: &str) -> Option<(KeyRef, &str)> {
    let (reference, source) = text.split_once('=').filter(|(_, source)| !source.is_empty())?;
    let (name, key) =
        reference.split_once('/').filter(|(name, key)| !name.is_empty() && !key.is_empty() && !key.contains('/'))?;
    Some((KeyRef { name: name.into(), key: key.into() }, source))
}
