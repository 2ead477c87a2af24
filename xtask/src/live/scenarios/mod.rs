//! The list of scenarios. Each variant's doc comment is what `--help` and the report say about it.

mod command_line;
mod hidden_values;
mod lifecycle;
mod other_kinds;
mod ownership;
mod projects;
mod replacement;

use anyhow::Result;
use clap::ValueEnum;

use super::environment::Environment;
use super::sandbox::Sandbox;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// Every rule of doctor --probe holds
    Doctor,
    /// A second apply, later checks and a restart write nothing
    Quiet,
    /// An operator that is killed while it creates hooks leaves one for each object
    Crash,
    /// Changes that somebody makes in GitLab are repaired
    Drift,
    /// A project that is deleted and made again gets a hook
    RecreatedProject,
    /// A renamed project keeps its hook
    RenamedProject,
    /// A Set follows a new and an archived project
    Set,
    /// A hook moves to the project that its spec names
    Move,
    /// A new hook delivers its token, headers and URL variable
    CompleteHook,
    /// A new token and a new header value reach the same hook
    Rotation,
    /// A header that leaves the spec is no longer sent
    HeaderRemoval,
    /// A signing token signs each delivery
    SigningToken,
    /// Somebody else's hook is a Conflict, is adopted with its ID, and is orphaned
    Adoption,
    /// An imported manifest takes its hook over
    Import,
    /// Deletion removes an object's hook, and no other
    Deletion,
    /// A test arrives, and a failed delivery is resent
    Resend,
    /// A group hook delivers the pushes of a project in the group
    GroupHook,
    /// A system hook delivers pushes, and goes with its object
    SystemHook,
    /// The operator replaces a hook while GitLab's queue is behind, and every push arrives
    ReplacementByOperator,
    /// The command line replaces a hook while GitLab's queue is behind, and every push arrives
    ReplacementByApply,
}

impl Scenario {
    pub async fn run(self, sandbox: &Sandbox<'_>) -> Result<()> {
        match self {
            Self::Doctor => command_line::doctor(sandbox).await,
            Self::Quiet => lifecycle::quiet(sandbox).await,
            Self::Crash => lifecycle::crash(sandbox).await,
            Self::Drift => lifecycle::drift(sandbox).await,
            Self::RecreatedProject => projects::recreated(sandbox).await,
            Self::RenamedProject => projects::renamed(sandbox).await,
            Self::Set => other_kinds::set(sandbox).await,
            Self::Move => projects::moved(sandbox).await,
            Self::CompleteHook => hidden_values::complete_hook(sandbox).await,
            Self::Rotation => hidden_values::rotation(sandbox).await,
            Self::HeaderRemoval => hidden_values::header_removal(sandbox).await,
            Self::SigningToken => hidden_values::signing_token(sandbox).await,
            Self::Adoption => ownership::adoption(sandbox).await,
            Self::Import => ownership::import(sandbox).await,
            Self::Deletion => ownership::deletion(sandbox).await,
            Self::Resend => command_line::test_and_resend(sandbox).await,
            Self::GroupHook => other_kinds::group_hook(sandbox).await,
            Self::SystemHook => other_kinds::system_hook(sandbox).await,
            Self::ReplacementByOperator => replacement::by_operator(sandbox).await,
            Self::ReplacementByApply => replacement::by_apply(sandbox).await,
        }
    }

    /// Returns what this GitLab's release or edition lacks for the scenario.
    pub fn reason_to_skip(self, env: &Environment) -> Option<&'static str> {
        match self {
            Self::Resend if env.release < (17, 4) => Some("resending needs GitLab 17.4"),
            Self::SigningToken if env.release < (19, 0) => Some("signing tokens need GitLab 19.0"),
            Self::GroupHook if !env.is_licensed => Some("group hooks need a licensed Enterprise Edition"),
            _ => None,
        }
    }

    pub fn slows_the_queue(self) -> bool {
        matches!(self, Self::ReplacementByOperator | Self::ReplacementByApply)
    }

    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn claim(self) -> String {
        self.to_possible_value().and_then(|value| value.get_help().map(ToString::to_string)).unwrap_or_default()
    }
}
