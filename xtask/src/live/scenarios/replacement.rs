//! Scenarios in which a hook is replaced, for a new value of its URL variable, while GitLab's queue is behind.
//!
//! GitLab drops a queued delivery whose hook is gone when its turn comes. The API does not show the queue, nor how many
//! workers serve it. So the receiver answers slowly, and pushes go on until one of them is seen to wait.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;

use crate::live::gitlab::{GitLab, id_of};
use crate::live::project::{Project, mark_of};
use crate::live::receiver::Inbox;
use crate::live::sandbox::Sandbox;
use crate::live::webhook::{Webhook, secret_value};

/// GitLab gives up on a receiver after 10 s.
const RECEIVER_DELAY: Duration = Duration::from_secs(8);
/// The queue counts as behind once a push has waited this long.
const LAG: Duration = Duration::from_secs(3);
const PUSHES_AT_ONCE: usize = 8;
const PUSH_INTERVAL: Duration = Duration::from_millis(500);

pub async fn by_operator(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator_with(sandbox.env.drain_period).await?;
    let apply = async |webhook: &Webhook| sandbox.apply_and_wait(webhook).await.map(drop);
    replace(sandbox, &project, apply).await
}

pub async fn by_apply(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let apply = async |webhook: &Webhook| {
        sandbox.glhook_on(&webhook.manifests(), &["apply"]).await?;
        // `apply` waits for the drain period itself, so it leaves no retired hook.
        project.only_hook().await.map(drop)
    };
    replace(sandbox, &project, apply).await
}

async fn replace(
    sandbox: &Sandbox<'_>,
    project: &Project<'_>,
    apply: impl AsyncFn(&Webhook) -> Result<()>,
) -> Result<()> {
    let gitlab = sandbox.gitlab;
    let old = sandbox.webhook("ci", project);
    let new = Webhook { variable: secret_value("second-variable"), ..old.clone() };
    apply(&old).await?;
    let old_hook = id_of(&project.only_hook().await?)?;

    let turn = sandbox.env.slow_queue.lock().await;
    let mut pushes = Pushes::new(project, &sandbox.inbox);
    let is_behind = pushes.continue_until(gitlab.timeout, async |pushes| pushes.check_that_one_waits()).await;
    is_behind.context("GitLab's queue does not fall behind, so this can prove nothing")?;
    let count_through_old_hook = || sandbox.inbox.deliveries().iter().filter(|sent| old.check(sent).is_ok()).count();
    let follow_pushes = async {
        pushes.continue_until(gitlab.timeout, async |_| check_out_of_use(project, old_hook).await).await?;
        let arrived_in_time = count_through_old_hook();
        pushes.wait_for_all(gitlab).await?;
        drop(turn);
        ensure!(
            count_through_old_hook() > arrived_in_time,
            "nothing was queued for the old hook, so this proves nothing"
        );
        Ok(())
    };
    tokio::try_join!(apply(&new), follow_pushes)?;

    for delivery in sandbox.inbox.deliveries() {
        old.check(&delivery).or_else(|_| new.check(&delivery))?;
    }
    sandbox.expect_delivery(project, &new).await?;
    let is_deleted = gitlab.wait_longer_for(sandbox.env.drain_period, async || project.only_hook().await).await;
    is_deleted.map(drop).context("the retired hook is not deleted")
}

/// Succeeds if the hook is retired or deleted, so that GitLab queues nothing more for it.
async fn check_out_of_use(project: &Project<'_>, id: u64) -> Result<()> {
    if let Some(hook) = project.hooks().await?.iter().find(|hook| hook["id"] == id) {
        ensure!(mark_of(hook).is_some_and(|mark| mark.contains(" retired=")), "the old hook is not retired");
        ensure!(hook["push_events"] == false, "the retired hook still takes pushes");
    }
    Ok(())
}

/// `Pushes` is a stream of pushes to a receiver that is slow for as long as the stream lasts.
struct Pushes<'a> {
    project: &'a Project<'a>,
    inbox: &'a Inbox,
    made: Vec<Push>,
}

struct Push {
    commit: String,
    made_at: Instant,
}

impl<'a> Pushes<'a> {
    fn new(project: &'a Project<'a>, inbox: &'a Inbox) -> Self {
        inbox.delay(RECEIVER_DELAY);
        Self { project, inbox, made: Vec::new() }
    }

    /// Pushes until `probe` succeeds, and gives its last error after `limit`.
    async fn continue_until(&mut self, limit: Duration, probe: impl AsyncFn(&Self) -> Result<()>) -> Result<()> {
        let began = Instant::now();
        let mut pace = tokio::time::interval(PUSH_INTERVAL);
        loop {
            pace.tick().await;
            let commits = try_join_all((0..PUSHES_AT_ONCE).map(|_| self.project.push())).await?;
            self.made.extend(commits.into_iter().map(|commit| Push { commit, made_at: Instant::now() }));
            let result = probe(self).await;
            if result.is_ok() || began.elapsed() > limit {
                return result;
            }
        }
    }

    fn missing(&self) -> impl Iterator<Item = &Push> {
        self.made.iter().filter(|push| self.inbox.deliveries_of(&push.commit).is_empty())
    }

    fn check_that_one_waits(&self) -> Result<()> {
        ensure!(self.missing().any(|push| push.made_at.elapsed() > LAG), "no push has waited for {LAG:?}");
        Ok(())
    }

    /// Ends the stream, lets the queue catch up, and succeeds once every push has arrived.
    async fn wait_for_all(self, gitlab: &GitLab) -> Result<()> {
        self.inbox.delay(Duration::ZERO);
        let have_arrived = async || {
            let missing = self.missing().count();
            ensure!(missing == 0, "{missing} of {} pushes have not arrived", self.made.len());
            Ok(())
        };
        let arrived = gitlab.wait_for(have_arrived).await;
        arrived.context("pushes were lost; if GitLab's queue was further behind than --drain-period, raise that")
    }
}

/// A scenario that fails must not leave a queue of slow deliveries to the next.
impl Drop for Pushes<'_> {
    fn drop(&mut self) {
        self.inbox.delay(Duration::ZERO);
    }
}
