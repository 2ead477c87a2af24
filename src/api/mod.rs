//! The resource types of `glhook.dev/v1alpha1`.
//!
//! Doc comments on these types become the text of `kubectl explain`.

mod cel_rules;
mod connection;
mod connection_ref;
mod crd;
mod duration;
mod gitops;
mod kind;
mod path_or_id;
mod set;
mod status;
mod value_source;
mod webhook;

pub use connection::{ClusterGitLabConnectionSpec, GitLabConnectionSpec, Grant, RESERVED_HEADERS};
pub use connection_ref::ConnectionRef;
pub use duration::Period;
pub use gitops::GitOpsKind;
pub use kind::Kind;
pub use path_or_id::Reference;
pub use set::{DeployedBy, ProjectScope, ProjectSelector, ProjectSource, ProjectWebhookSetSpec};
pub use status::{
    ConnectionStatus, DeliveryStatus, PendingWrites, Placement, SetFailure, SetStatus, SparedHook, WebhookStatus,
};
pub use value_source::{KeyRef, ValueRef};
pub use webhook::{
    ConflictPolicy, DeletionPolicy, DeletionSettings, Delivery, Event, HookSettings, ResendFailed, Strategy,
    WebhookSpec,
};

pub const GROUP: &str = "glhook.dev";
pub const API_VERSION: &str = "glhook.dev/v1alpha1";

pub const FINALIZER: &str = "glhook.dev/finalizer";
/// Annotation: a new value asks for a check now, hidden values included.
pub const RECONCILE_REQUESTED_AT: &str = "glhook.dev/reconcile-requested-at";
/// Annotation: the one hook that `onConflict: Adopt` may take over.
pub const IMPORTED_FROM: &str = "glhook.dev/imported-from";
/// Annotation: a JSON list of every [`Placement`] that may hold a hook of this object.
pub const PLACEMENTS: &str = "glhook.dev/placements";
/// Label on a Set's children: the Set's name.
pub const SET_LABEL: &str = "glhook.dev/set";
/// Annotation on a Set's children, which name their project by ID: its path.
pub const PROJECT_PATH: &str = "glhook.dev/project-path";
/// Annotation on a Set's children: the keys of the labels that the Set put there.
pub const SET_LABEL_KEYS: &str = "glhook.dev/set-label-keys";
/// Annotation on a Set's children: the project's name, so that a template can be filled in with no call to GitLab.
pub const PROJECT_NAME: &str = "glhook.dev/project-name";
/// Annotation on a Set's children: the GitLab on which the Set listed the project, and so whose ID they have.
pub const GITLAB_URL: &str = "glhook.dev/gitlab-url";
/// Annotation on a Set's children: the Set's [`RECONCILE_REQUESTED_AT`] that they have been given.
pub const SET_REQUEST: &str = "glhook.dev/set-request";
