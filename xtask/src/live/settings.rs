//! The application settings that a run changes, and puts back.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::gitlab::{GitLab, Refusal};
use super::report::note;

const PATH: &str = "application/settings";
/// Without these, GitLab refuses a receiver on a loopback or private address.
const NEEDED: [&str; 2] =
    ["allow_local_requests_from_web_hooks_and_services", "allow_local_requests_from_system_hooks"];

/// A `SettingsChange` names the settings that were off, and must be on during the run.
pub struct SettingsChange(Vec<&'static str>);

impl SettingsChange {
    /// Reads the settings, and changes none.
    pub async fn plan(gitlab: &GitLab) -> Result<Self> {
        let current = gitlab.get(PATH).await.map_err(|error| match Refusal::status_of(&error) {
            Some(401 | 403) => error.context(
                "GITLAB_TOKEN must be an administrator's token with the scope api, and in Admin Mode admin_mode too",
            ),
            _ => error.context("cannot read GitLab's settings; check --gitlab-url"),
        })?;
        let mut off = Vec::new();
        for name in NEEDED {
            if !current[name].as_bool().with_context(|| format!("GitLab does not show the setting {name}"))? {
                off.push(name);
            }
        }
        Ok(Self(off))
    }

    pub fn announcement(&self) -> String {
        if self.0.is_empty() {
            return "This run changes no application setting, since GitLab already allows local requests.".into();
        }
        format!("This run will switch on these application settings, and restore them at the end: {}", self.names())
    }

    pub async fn apply(&self, gitlab: &GitLab) -> Result<()> {
        if !self.0.is_empty() {
            gitlab.put(PATH, self.set_to(true)).await?;
        }
        Ok(())
    }

    pub async fn restore(&self, gitlab: &GitLab) -> Result<()> {
        if !self.0.is_empty() {
            let restored = gitlab.put(PATH, self.set_to(false)).await;
            restored.with_context(|| format!("switch off {} by hand", self.names()))?;
            note(&format!("These settings are off again: {}", self.names()));
        }
        Ok(())
    }

    fn set_to(&self, is_on: bool) -> Value {
        self.0.iter().map(|name| (*name, json!(is_on))).collect()
    }

    fn names(&self) -> String {
        self.0.join(", ")
    }
}
