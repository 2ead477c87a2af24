//! Lets the caller of the engine act just before a risky write is sent to GitLab.

use super::SyncError;
use crate::gitlab::{Hook, Hooks};

/// A `JournaledWrite` is a kind of write to GitLab that must be recorded before it is sent. If its reply is lost, the
/// next read cannot show that it is still under way, and it does harm if it lands after a later write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JournaledWrite {
    /// The write creates a hook. If it took effect only after glhook had retried it, GitLab would have two hooks.
    Create,
    /// The write sets one header or URL variable. GitLab never shows such a value, so glhook keeps a digest of it in
    /// the hook's description. That digest takes a separate request, so a late write could leave a value that it does
    /// not match.
    SetKey,
    /// The write adopts a hook, by putting the object's ownership mark in its description. If the object is then
    /// deleted with `deletionPolicy: Orphan`, which leaves the hook unmarked, a late write would mark it again.
    Mark,
}

/// A `Journal` is a write-ahead log for risky writes to GitLab. The operator keeps it in the object's status.
pub trait Journal {
    /// Records that `write` is about to be sent to GitLab. If this fails, the write is not sent.
    async fn record_intent(&mut self, write: JournaledWrite) -> Result<(), SyncError>;

    /// Records that the hook `id` is about to be retired. If that request gets no answer, it can still switch the
    /// hook's events off later, so a later plan should not choose to keep this hook.
    fn record_retirement(&mut self, id: u64);

    /// Records that `hook`, whose place another hook has taken, is about to be deleted. This is the last chance to read
    /// its delivery log. It can be the retired hook of another object, whose place is needed.
    async fn record_deletion(&mut self, hooks: &mut Hooks, hook: &Hook);
}

/// `NoJournal` keeps no write-ahead log of the writes to GitLab. It is for callers such as the command line, which have
/// nowhere to keep one.
pub struct NoJournal;

impl Journal for NoJournal {
    async fn record_intent(&mut self, _: JournaledWrite) -> Result<(), SyncError> {
        Ok(())
    }

    fn record_retirement(&mut self, _: u64) {}

    async fn record_deletion(&mut self, _: &mut Hooks, _: &Hook) {}
}
